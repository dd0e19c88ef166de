"""One iteration of vector AMP (Rangan, Schniter and Fletcher), in two halves with the prior between them.

Each mode has one variance for all its coefficients. With φ = 1 this is VAMP, which needs orthogonal rows. With
φ = 0 it is Table I with scalar variances, which suits independent entries. Between them, φ is the share of the
Onsager correction that is made in x, and the rest is made in s. For every φ a fixed point has σ²s = y − Ax.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .._support.numerics import Scalar, abs2, divide
from ..operators import Operator

ByMode = Float[Array, "t 1"]

# The slope of the mean in r is kept off 0 and 1, where the next message's variance would vanish or be infinite.
LEAST_SLOPE, MOST_SLOPE = 1e-6, 0.99
# This share of the last step counts as error. Without it, very sparse x diverged on correlated columns.
RESTLESSNESS = 0.5
# A residual may exceed its prediction by this factor, as it does by chance, before τ is raised to match.
LEEWAY = 1.2
# The Richardson step suits eigenvalues from here to the peak. At 1, orthogonal rows would sit on a kink.
LEAST_EIGENVALUE = 0.9


class Rows(eqx.Module):
    """y = A x + noise, as VAMP sees it."""

    a: Operator
    y: Inexact[Array, "t m"]
    energies: Float[Array, " m"]  # of the rows
    phi: Scalar  # their orthogonality
    peak: Scalar  # the largest eigenvalue of AAᴴ, over what the energies predict
    seen: Bool[Array, " n"]  # the columns that are not zero

    @property
    def columns(self) -> Scalar:
        return jnp.maximum(jnp.sum(self.seen, dtype=self.phi.dtype), 1)

    def across(self, values: Float[Array, "t n"]) -> ByMode:
        """The mean over the columns."""
        return jnp.sum(jnp.where(self.seen[None], values, 0), axis=1, keepdims=True) / self.columns


class Messages(NamedTuple):
    centre: Inexact[Array, "t n"]  # the prior's message: x is about centre ± √width
    width: ByMode
    variance: ByMode  # of the posterior
    s: Inexact[Array, "t m"]
    q: Inexact[Array, "t n"]  # Aᴴs
    r: Inexact[Array, "t n"]  # the data's message: r = x + noise of variance τ
    tau: ByMode


def predicted(rows: Rows, messages: Messages) -> Float[Array, "t m"]:
    """The variance that the error in x gives to each row's residual."""
    return (rows.phi * messages.width + (1 - rows.phi) * messages.variance) * rows.energies[None]


def from_data(
    rows: Rows, noise_var: Scalar, theta: Scalar, messages: Messages, wary: bool
) -> tuple[Messages, Inexact[Array, "t m"], Float[Array, "t m"]]:
    """The linear half: new r and τ, with the undamped s and its variance. If `wary`, a large residual raises τ."""
    centre, width, variance, s, q, _, _ = messages
    phi, energies, spread = rows.phi, rows.energies[None], predicted(rows, messages)
    gain = 1 / (noise_var + spread)
    solved = gain * (rows.y - rows.a.forward(centre + phi * width * q) + spread * s)
    # On orthogonal rows `solved` is exact. On others it is a Richardson step, which must not overshoot.
    s += jnp.minimum(theta + phi * (1 - theta), 2 / (LEAST_EIGENVALUE + phi * rows.peak)) * (solved - s)
    q = rows.a.adjoint(s)

    sharpness = jnp.sum(energies * gain, axis=1, keepdims=True)
    unfitted = jnp.sum((noise_var + (1 - phi) * variance * energies) * gain, axis=1, keepdims=True)
    # τ = N / sharpness − φ · width, in a form that does not cancel.
    tau = jnp.maximum(divide(rows.columns - len(rows.energies) + unfitted, sharpness), noise_var)
    r = centre + divide(rows.columns, sharpness) * q
    if wary:
        # One factor for all modes: discounting only those that defy the prior would let the others erase x.
        surprise = divide(jnp.sum(energies * abs2(solved), axis=1, keepdims=True), sharpness)
        excess = jnp.maximum(jnp.mean(surprise) / LEEWAY, 1)
        s, q, tau = s / excess, q / excess, tau * excess
    return Messages(centre, width, variance, s, q, r, tau), solved, gain


def from_prior(
    rows: Rows, theta: Scalar, messages: Messages, mean: Inexact[Array, "t n"], variance: ByMode, step: ByMode
) -> Messages:
    """The other half: take out of the posterior what r put in. `step` is the mean's last squared change."""
    r, tau = messages.r, messages.tau
    slope = jnp.clip(variance / tau, LEAST_SLOPE, MOST_SLOPE)
    onsager = slope / (1 - slope)
    centre = mean + rows.phi * onsager * (mean - r)

    def damped(new: ByMode, old: ByMode) -> ByMode:
        return (theta * jnp.sqrt(new) + (1 - theta) * jnp.sqrt(old)) ** 2  # successive errors add in phase

    return messages._replace(
        centre=messages.centre + theta * (centre - messages.centre),
        width=damped(onsager * tau + RESTLESSNESS * step, messages.width),
        variance=damped(slope * tau, messages.variance),
    )
