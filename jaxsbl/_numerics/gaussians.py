"""Gaussians that are cut off or mixed with zero: their moments, which keep their digits in the tails, and intervals."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Inexact, Int
from numpy.typing import ArrayLike

from .arrays import Scalar, as_numbers, divide, gamma_variates, is_complex, is_traced, on_device, real_dtype, sqrt
from .compile import compiled

Reals = Float[Array, "..."]
Bounds = tuple[Inexact[Array, "n ..."], Inexact[Array, "n ..."]]

# From this many deviations out, Laplace's continued fraction is within 1e-9 after so many terms.
FAR = 5.0
FRACTION_TERMS = 14
# An interval of this width, in deviations, holds a nearly level density.
NARROW = 0.03


class Truncated(NamedTuple):
    log_mass: Reals
    mean: Reals
    variance: Reals


def above_zero(mean: Reals, variance: Reals) -> Truncated:
    """A Gaussian, given that it is not negative. A variance of zero gives zeros, and half the mass."""
    deviation = sqrt(variance)
    log_mass, excess, kept = _beyond(divide(-mean, deviation))
    return Truncated(log_mass, deviation * excess, variance * kept)


def between(low: Reals, high: Reals) -> tuple[Reals, Reals]:
    """The mean and variance of a standard normal within finite bounds."""
    middle = (low + high) / 2
    width = high - low
    narrow = width * (1 + jnp.abs(middle)) < NARROW
    level = jnp.where(narrow, width, 0) ** 2 / 12

    # What lies beyond the near bound, less what lies beyond the far one.
    sign = jnp.where(low < -high, -1, 1)
    near = jnp.where(sign > 0, low, -high)
    far = jnp.where(sign > 0, high, -low) + narrow
    bounds = jnp.maximum(jnp.stack([near, far]), -3 * FAR)
    log_mass, excess, kept = _beyond(bounds)
    near_mean, far_mean = bounds + excess
    log_ratio = log_mass[0] - log_mass[1]
    ratio = divide(1, jnp.expm1(jnp.minimum(log_ratio, 80)))
    gap = jnp.where(log_ratio < 80, far_mean - near_mean, 0)
    mean = near_mean - ratio * gap
    variance = kept[0] + ratio * (kept[0] - kept[1] - (1 + ratio) * gap**2)
    return jnp.where(narrow, middle * (1 - level), sign * mean), jnp.where(narrow, level, jnp.clip(variance, 0, 1))


def _beyond(bound: Reals) -> Truncated:
    """A standard normal, given that it exceeds the bound. The mean is counted from there."""
    is_far = bound > FAR
    near = jnp.where(is_far, 0, bound)
    mass = lax.erfc(near * math.sqrt(0.5)) / 2
    hazard = jnp.exp(-(near**2) / 2) / (math.sqrt(2 * math.pi) * mass)

    far = jnp.where(is_far, bound, FAR)
    rest = jnp.zeros_like(far)
    for term in range(FRACTION_TERMS, 1, -1):
        rest = term / (far + rest)
    excess = 1 / (far + rest)
    factor = jnp.where(is_far, 1 / math.sqrt(2 * math.pi) / (far + excess), mass)
    return Truncated(
        log_mass=jnp.where(is_far, -(far**2) / 2, 0) + jnp.log(factor),
        mean=jnp.where(is_far, excess, hazard - near),
        variance=jnp.where(is_far, excess * (rest - excess), 1 - hazard * (hazard - near)),
    )


def mark_unbounded(variance: Float[Array, "n ..."], index: Int[Array, " k"]) -> Float[Array, "n ..."]:
    """Tell `credible_interval` that x ≥ 0 does not hold for some coefficients.

    A saved solution can gain no array, so the sign of their slab's variance says so.
    """
    return variance.at[index].multiply(-1)


def credible_interval(
    level: Any,
    estimate: Any,
    inclusion: ArrayLike,
    mean: ArrayLike,
    variance: ArrayLike,
    positive: ArrayLike,
) -> Bounds:
    """Equal tails of a Gaussian that has the probability `inclusion`, stretched to reach the `estimate`.

    Where x is `positive`, a gamma distribution takes the Gaussian's place. A traced level outside (0, 1) gives NaN.
    """
    level = as_numbers("level", level)
    if level.size != 1 or is_complex(level.dtype) or not (is_traced(level) or 0 < np.asarray(level).item() < 1):
        raise ValueError(f"level must be one probability strictly between 0 and 1, such as 0.9; got {level}.")
    real = real_dtype(estimate.dtype)
    tail = ((1 - level.reshape(())) / 2).astype(real)
    return _find_bounds(*jax.tree.map(on_device, (tail, estimate, inclusion, mean, variance, positive)))


@compiled
def _find_bounds(
    tail: Scalar,
    estimate: Inexact[Array, "n ..."],
    inclusion: Float[Array, " n"],
    mean: Inexact[Array, "n ..."],
    variance: Float[Array, "n ..."],
    positive: Bool[Array, "*batch"],
) -> Bounds:
    inclusion = jnp.expand_dims(inclusion.astype(tail.dtype), range(inclusion.ndim, mean.ndim))
    is_bounded = jnp.expand_dims(positive, range(positive.ndim, mean.ndim)) & (variance >= 0)
    variance = jnp.abs(variance)
    deviation = sqrt(variance / 2 if is_complex(mean.dtype) else variance)
    spoilt = jnp.where((tail > 0) & (tail < 0.5), 0, jnp.full_like(tail, jnp.nan))

    def lower(estimate: Float[Array, "n ..."], mean: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        # The quantile lies below zero, where the Gaussian alone fills the tail, or above, or else at zero.
        below = divide(tail, inclusion, 1.0)
        above = divide(tail - (1 - inclusion), inclusion)
        negative = jnp.where(below < 1, mean + deviation * ndtri(jnp.where(below < 1, below, 0.5)), 0)
        beyond = jnp.where(above > 0, mean + deviation * ndtri(jnp.where(above > 0, above, 0.5)), 0)
        return jnp.minimum(jnp.minimum(negative, 0) + jnp.maximum(beyond, 0), estimate) + spoilt

    def skewed(share: Scalar) -> Float[Array, "n ..."]:
        """The quantile below which that `share` lies."""
        within = divide(share - (1 - inclusion), inclusion)
        centre = jnp.maximum(mean, deviation)
        normal = ndtri(jnp.where(within > 0, within, 0.5))
        return jnp.where(within > 0, centre * gamma_variates(divide(centre, deviation, 1.0) ** 2, normal), 0) + spoilt

    def by_parts(sign: int) -> Inexact[Array, "n ..."]:
        real = sign * lower(sign * estimate.real, sign * mean.real)
        if is_complex(mean.dtype):
            return lax.complex(real, sign * lower(sign * estimate.imag, sign * mean.imag))
        bounded = sign * jnp.minimum(sign * skewed(tail if sign > 0 else 1 - tail), sign * estimate)
        return jnp.where(is_bounded, bounded, real)

    return by_parts(1), by_parts(-1)
