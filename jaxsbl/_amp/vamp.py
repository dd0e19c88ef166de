"""One iteration of vector AMP (Rangan, Schniter and Fletcher), in two halves with the prior between them.

Arrays run over modes, dictionaries, and rows or columns. Each mode of each dictionary has one variance for all its
coefficients. With φ = 1 this is VAMP, which needs orthogonal rows. With φ = 0 it is Table I with scalar variances,
which suits independent entries. Between them, φ is the share of the Onsager correction that is made in x, and the
rest is made in s. For every φ a fixed point has σ²s = y − Ax.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .._likelihoods.sites import Sites
from .._numerics.control import anywhere
from .._numerics.kernels import in_one_kernel, sums
from .._numerics.scalars import Flag, Scalar, abs2, divide
from ..operators import Operator
from ..operators._wrappers import rounded
from .mixture import Mixture

Columns = Inexact[Array, "t f n"]
ByRow = Inexact[Array, "t f m"]
ByMode = Float[Array, "t f 1"]
ByDictionary = Float[Array, "f 1"]

# The slope of the mean in r is kept off 0 and 1, where the next message's variance would vanish or be infinite.
LEAST_SLOPE, MOST_SLOPE = 1e-6, 0.99
# On correlated columns this share of the last step counts as error. Without it, very sparse x diverged.
RESTLESSNESS = 0.5
# A residual may exceed its prediction by this factor, as it does by chance, before τ is raised to match.
LEEWAY = 1.2
# The Richardson step suits eigenvalues from here to the peak. At 1, orthogonal rows would sit on a kink.
LEAST_EIGENVALUE = 0.9


class Rows(eqx.Module):
    """y = A x + noise, as VAMP sees it."""

    a: Operator
    y: ByRow
    energies: Float[Array, "f m"]  # of the rows
    phi: ByDictionary  # their orthogonality
    peak: ByDictionary  # the largest eigenvalue of AAᴴ, over what the energies predict
    overlap: Scalar  # of the columns: from 0, to 1 for those that count as correlated
    seen: Bool[Array, "f n"]  # the columns that are not zero
    columns: ByDictionary  # their number, or 1

    def forward(self, x: Columns, precise: Flag | bool = False) -> ByRow:
        """In float32 where that is an option, unless `precise`."""

        def by(a: Operator) -> ByRow:
            return a.forward(side_by_side(x)).astype(x.dtype).reshape(*x.shape[:2], -1)

        if isinstance(precise, bool) or rounded(self.a).dtype == self.a.dtype:
            return by(self.a if precise is True else rounded(self.a))
        return lax.cond(anywhere(precise), lambda: by(self.a), lambda: by(rounded(self.a)))

    def adjoint(self, s: ByRow, precise: bool = False) -> Columns:
        """Nothing cancels against this product, so float32 serves at any noise level."""
        a = self.a if precise else rounded(self.a)
        return a.adjoint(side_by_side(s)).astype(s.dtype).reshape(*s.shape[:2], -1)


class Messages(NamedTuple):
    centre: Columns  # the prior's message: x is about centre ± √width
    width: ByMode
    variance: ByMode  # of the posterior
    s: ByRow
    q: Columns  # Aᴴs
    r: Columns  # the data's message: r = x + noise of variance τ
    tau: ByMode


class Unknowns(NamedTuple):
    """What one iteration hands to the next."""

    messages: Messages
    prior: Mixture
    noise_vars: ByDictionary
    beta: Scalar
    sites: Sites | None = None

    @property
    def noise_var(self) -> Scalar:
        return jnp.mean(self.noise_vars)


class Residual(NamedTuple):
    """What the linear half leaves of y, over σ⁴, and the degrees of freedom that it has, over σ²."""

    misfit: ByMode
    freedom: ByMode
    s: ByRow  # the residual over σ², undamped
    taken: ByRow  # each row's leverage


def side_by_side(x: Inexact[Array, "t f n"]) -> Inexact[Array, "t f*n"]:
    """One long vector for each mode, as the prior and the operator see it."""
    return x.reshape(len(x), -1)


def by_mode(*terms: Float[Array, "t f _"]) -> tuple[ByMode, ...]:
    return tuple(total[..., None] for total in sums(*terms))


def predicted(rows: Rows, messages: Messages) -> Float[Array, "t f m"]:
    """The variance that the error in x gives to each row's residual."""
    return (rows.phi * messages.width + (1 - rows.phi) * messages.variance) * rows.energies


def from_data(
    rows: Rows, noise_var: ByDictionary, theta: Scalar, messages: Messages, holding: Flag | bool, precise: Flag | bool
) -> tuple[Messages, Residual]:
    """The linear half: new s, r and τ. Unless γ is held, a large residual raises τ."""
    centre, width, variance, s, q, _, _ = messages
    energies, (lean, rest, step_size) = rows.energies, _gains(rows.phi, rows.peak, theta, width, variance)
    spread = (lean + rest) * energies
    gain = 1 / (noise_var + spread)
    solved = gain * (rows.y - rows.forward(centre + lean * q, precise) + spread * s)
    s += step_size * (solved - s)
    q = rows.adjoint(s, precise is True)

    sharpness, surprise, misfit, freedom = by_mode(energies * gain, energies * abs2(solved), abs2(solved), gain)
    reach, trust, tau = _precision(rows.columns, s.shape[2], noise_var, rest, sharpness, freedom, surprise, holding)
    residual = Residual(misfit, freedom, solved, spread * gain)
    return Messages(centre, width, variance, trust * s, trust * q, centre + reach * q, tau), residual


@in_one_kernel
def _gains(
    phi: ByDictionary, peak: ByDictionary, theta: Scalar, width: ByMode, variance: ByMode
) -> tuple[ByMode, ByMode, ByDictionary]:
    """The weights of the Onsager term in x and in s, and how far s moves to its solution.

    On orthogonal rows that solution is exact. On others the move is a Richardson step, which must not overshoot.
    """
    step_size = jnp.minimum(theta + phi * (1 - theta), 2 / (LEAST_EIGENVALUE + phi * peak))
    return phi * width, (1 - phi) * variance, step_size


@in_one_kernel
def _precision(
    n: ByDictionary,
    m: int,
    noise_var: ByDictionary,
    rest: ByMode,
    sharpness: ByMode,
    freedom: ByMode,
    surprise: ByMode,
    holding: Flag | bool,
) -> tuple[ByMode, ByDictionary, ByMode]:
    """How far r lies along q; the share of its precision that the residual bears out; and τ."""
    # τ = N / sharpness − φ · width, in a form that does not cancel.
    tau = jnp.maximum(divide(n - m + noise_var * freedom, sharpness) + rest, noise_var)
    # One factor for all modes: discounting only those that defy the prior would let the others erase x.
    excess = jnp.where(holding, 1, jnp.maximum(jnp.mean(divide(surprise, sharpness), axis=0) / LEEWAY, 1))
    return divide(n, sharpness), 1 / excess, tau * excess


def from_prior(
    rows: Rows, theta: Scalar, messages: Messages, mean: Columns, error: ByMode, step: ByMode | float
) -> Messages:
    """The other half: take out of the posterior what r put in.

    `error` is the posterior's variance and `step` the mean's last squared change, both summed over the columns.
    """
    centre, width, variance, _, _, r, tau = messages
    onsager, width, variance = _variances(theta, width, variance, tau, error, step, rows.columns, rows.overlap)
    centre += theta * (mean + rows.phi * onsager * (mean - r) - centre)
    return messages._replace(centre=centre, width=width, variance=variance)


@in_one_kernel
def _variances(
    theta: Scalar,
    width: ByMode,
    variance: ByMode,
    tau: ByMode,
    error: ByMode,
    step: ByMode | float,
    columns: ByDictionary,
    overlap: Scalar,
) -> tuple[ByMode, ByMode, ByMode]:
    def damped(new: ByMode, old: ByMode) -> ByMode:
        return (theta * jnp.sqrt(new) + (1 - theta) * jnp.sqrt(old)) ** 2  # successive errors add in phase

    slope = jnp.clip(error / (columns * tau), LEAST_SLOPE, MOST_SLOPE)
    onsager = slope / (1 - slope)
    return (
        onsager,
        damped(onsager * tau + RESTLESSNESS * overlap * step / columns, width),
        damped(slope * tau, variance),
    )
