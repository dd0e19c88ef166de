"""low ≤ z + Gaussian noise ≤ high. Signs are the case in which one bound is zero and the other infinite."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics.scalars import Flag, Scalar, divide, noise_floor, norm, over_square, sqrt
from .._numerics.truncation import between
from .base import Likelihood, Logs, Parts, Scores, noise_step

# An infinite bound stands this many deviations off.
ENDLESS = 1e10


class Bounded(Likelihood):
    low: Parts
    high: Parts
    noise_vars: Float[Array, " #m"]  # if σ² is learned, as multiples of it
    weights: Float[Array, " m"] | None = None  # how many times each row counts towards σ²
    learns: bool = eqx.field(static=True, default=False)
    signs: bool = eqx.field(static=True, default=False)

    @property
    def has_scale(self) -> bool:
        return not self.signs

    def scores(self, mean: Parts, variance: Parts, logs: Logs) -> Scores:
        level = self._level(logs)
        precision = 1 / (variance + level * self.noise_vars)

        def standard(bound: Parts) -> Parts:
            finite = jnp.isfinite(bound)
            distance = (jnp.where(finite, bound, 0) - mean) * jnp.sqrt(precision)
            return jnp.clip(jnp.where(finite, distance, bound), -ENDLESS, ENDLESS)

        shift, kept = between(standard(self.low), standard(self.high))
        slope, curvature = shift * jnp.sqrt(precision), (1 - kept) * precision
        if self.learns:
            weights = self.noise_vars * (1 if self.weights is None else self.weights)
            excess, information = weights * (slope**2 - curvature), weights * self.noise_vars * curvature * precision
            step = noise_step(level, jnp.sum(excess), jnp.sum(information))
            logs = jnp.maximum(logs + step, math.log(noise_floor(logs.dtype)))
        return Scores(slope, curvature, logs, level * jnp.mean(self.noise_vars))

    def least_curvature(self, mean: Parts, variance: Parts, logs: Logs) -> Parts | float:
        """Well within its bounds the likelihood is flat, but a z as far off as the nearer one costs ln 2.

        Without that, supports would cross the bounds at no cost, and separable classes would lose all their atoms.
        """
        below, above = (jnp.where(jnp.isfinite(bound), bound, ENDLESS) - mean for bound in (self.low, self.high))
        return 1 / (jnp.minimum(below**2, above**2) + 2 * (variance + self._level(logs) * self.noise_vars))

    def _level(self, logs: Logs) -> Scalar:
        return jnp.exp(logs[0]) if self.learns else jnp.ones_like(self.unit)


def intervals(low: Parts, high: Parts, noise_var: Float[Array, "..."] | None) -> Bounded:
    """`noise_var` is for each part, and None if it is to be learned."""
    valid = jnp.all((low <= high) & (low < jnp.inf) & (high > -jnp.inf))
    low, high, noise_vars, fine = _with_noise(jnp.where(valid, low, 0), jnp.where(valid, high, 0), noise_var)
    # The least z that the bounds allow, so that a huge one that stands for infinity does no harm.
    unit, widths = norm(jnp.clip(0, low, high)) / low.size**0.5, jnp.maximum(-low, high)
    unit = jnp.where(unit > 0, unit, jnp.nan_to_num(jnp.min(widths), posinf=0))
    unit = unit if noise_var is None else jnp.maximum(unit, sqrt(jnp.min(noise_vars)))
    unit = lax.stop_gradient(jnp.where(unit > 0, unit, 1))
    if noise_var is not None:
        noise_vars = jnp.maximum(over_square(noise_vars, unit), noise_floor(low.dtype))
    return Bounded(unit, valid & fine, low / unit, high / unit, noise_vars, learns=noise_var is None)


def signs(values: Parts, noise_var: Float[Array, "..."], weights: Float[Array, " m"] | None = None) -> Bounded:
    """The `values` are all ±1, or all 0 or 1."""
    valid = jnp.all(jnp.abs(values) == 1) | jnp.all((values == 0) | (values == 1))
    zero = jnp.zeros_like(values)
    low, high, noise_vars, fine = _with_noise(
        jnp.where(values > 0, zero, -jnp.inf), jnp.where(values > 0, jnp.inf, zero), noise_var
    )
    level = jnp.mean(noise_vars)
    unit, valid = jnp.where(level > 0, sqrt(level), 1), valid & fine & (level > 0)
    return Bounded(unit, valid, low, high, divide(noise_vars, level, 1.0), weights, learns=True, signs=True)


def _with_noise(
    low: Parts, high: Parts, noise_var: Float[Array, "..."] | None
) -> tuple[Parts, Parts, Float[Array, " #m"], Flag]:
    """A row with an infinite variance loses its bounds. Also whether the variances are valid."""
    given = jnp.ones_like(low, shape=1) if noise_var is None else noise_var.reshape(-1)
    present = (given >= 0) & (given < jnp.inf)
    typical = divide(jnp.sum(jnp.where(present, given, 0)), jnp.sum(present, dtype=low.dtype), 1.0)
    low, high = jnp.where(present, low, -jnp.inf), jnp.where(present, high, jnp.inf)
    return low, high, jnp.where(present, given, typical), jnp.all(given >= 0) & jnp.any(present)
