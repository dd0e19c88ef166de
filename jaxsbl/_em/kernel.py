"""One damped GGAMP iteration: the body of Table I, and of Table II when there are several frames."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._core.frames import Chain, energy, smooth
from .._numerics.scalars import Scalar
from ..operators import Operator


class Channel(eqx.Module):
    """y = A x + noise, as GGAMP sees it.

    Mean removal appends `extra` rows without noise and as many unknowns with flat priors.
    """

    a: Operator
    squares: Operator  # S = |A|², (I1)
    y: Inexact[Array, "t m"]
    extra: int = eqx.field(static=True, default=0)


class Messages(NamedTuple):
    x: Inexact[Array, "t n"]
    s: Inexact[Array, "t m"]
    tau_x: Float[Array, "t n"]


class Belief(NamedTuple):
    """The prior combined with (r, τ_r); the rest as in `Moments`."""

    posterior: Chain
    fit: Float[Array, " n"]
    cost: Float[Array, " n"]
    precision: Float[Array, " n"]


# g_x: from r / τ_r and 1 / τ_r to a belief.
Prior = Callable[[Inexact[Array, "t n"], Float[Array, "t n"]], Belief]


def iterate(
    channel: Channel, prior: Prior, noise_var: Scalar, theta: Scalar, messages: Messages
) -> tuple[Messages, Belief]:
    """The paper's 1/τ_p, p/τ_p, 1/τ_r and r/τ_r are carried as such, so that nothing is divided by zero."""
    x, s, tau_x = messages
    noise_vars = jnp.pad(jnp.full(s.shape[1] - channel.extra, noise_var), (0, channel.extra))
    var_p = channel.squares.forward(tau_x)  # (A1)
    p = channel.a.forward(x) + var_p * s  # (A2)
    tau_s = 1 / (var_p + noise_vars)  # (A3)
    s = (1 - theta) * s + theta * tau_s * (p - channel.y)  # (A4)
    precision_r = channel.squares.adjoint(tau_s)  # (A5)
    shift_r = precision_r * x - channel.a.adjoint(s)  # (A6)
    mean, tau_x, belief = _combine(prior, shift_r, precision_r, channel.extra)  # (A7)
    x = (1 - theta) * x + theta * mean  # (A8)
    return Messages(x, s, tau_x), belief


def _combine(
    prior: Prior, shift: Inexact[Array, "t n"], precision: Float[Array, "t n"], extra: int
) -> tuple[Inexact[Array, "t n"], Float[Array, "t n"], Belief]:
    """g_x and τ_r g_x′ for all unknowns, and the belief about those that have a prior."""
    n = shift.shape[1] - extra
    belief = prior(shift[:, :n], precision[:, :n])
    mean = jnp.concatenate([belief.posterior.mean, shift[:, n:] / precision[:, n:]], axis=1)
    return mean, jnp.concatenate([belief.posterior.variance, 1 / precision[:, n:]], axis=1), belief


def chained_prior(gamma: Float[Array, " n"], beta: Scalar) -> Prior:
    """Frames that follow an AR(1) process: (D1) and (D2)."""

    def prior(shift: Inexact[Array, "t n"], precision: Float[Array, "t n"]) -> Belief:
        unit = smooth(shift, gamma * precision, beta)
        posterior = Chain(*(gamma * moment for moment in unit))
        cost = jnp.sum(unit.variance * precision, axis=0)
        return Belief(posterior, energy(unit.mean, beta), cost, jnp.mean(precision, axis=0))

    return prior


class SharedSquares(Operator):
    """S when every row spreads its energy evenly over the columns: scalar variances."""

    row_energies: Float[Array, " m"]

    def __init__(self, row_energies: Float[Array, " m"], columns: int) -> None:
        self.row_energies = row_energies
        self.shape, self.dtype = (len(row_energies), columns), row_energies.dtype

    def matvec(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.row_energies * jnp.mean(x)

    def rmatvec(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        return jnp.full(self.shape[1], jnp.sum(self.row_energies * y) / self.shape[1])
