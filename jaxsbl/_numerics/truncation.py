"""The moments of a Gaussian that is cut off at one end or both. They keep their digits far out in the tails."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .scalars import divide, sqrt

Values = Float[Array, "..."]

# From this many deviations out, Laplace's continued fraction is within 1e-9 after so many terms.
FAR, TERMS = 5.0, 14
# An interval of this width, in deviations, holds a nearly level density.
NARROW = 0.03


class Truncated(NamedTuple):
    log_mass: Values
    mean: Values
    variance: Values


def above_zero(mean: Values, variance: Values) -> Truncated:
    """Given that it is not negative. A variance of zero gives zeros, and half the mass."""
    deviation = sqrt(variance)
    log_mass, excess, kept = _beyond(divide(-mean, deviation))
    return Truncated(log_mass, deviation * excess, variance * kept)


def between(low: Values, high: Values) -> tuple[Values, Values]:
    """The mean and variance of a standard normal within finite bounds."""
    middle, width, sign = (low + high) / 2, high - low, jnp.where(low < -high, -1, 1)
    narrow = width * (1 + jnp.abs(middle)) < NARROW
    # What lies beyond the near bound, less what lies beyond the far one.
    near, far = jnp.where(sign > 0, low, -high), jnp.where(sign > 0, high, -low) + narrow
    bounds = jnp.maximum(jnp.stack([near, far]), -3 * FAR)
    log_mass, excess, kept = _beyond(bounds)
    ratio, (inner, outer) = divide(1, jnp.expm1(jnp.minimum(log_mass[0] - log_mass[1], 80))), bounds + excess
    gap = jnp.where(log_mass[0] - log_mass[1] < 80, outer - inner, 0)
    mean, variance = inner - ratio * gap, kept[0] + ratio * (kept[0] - kept[1] - (1 + ratio) * gap**2)
    level = jnp.where(narrow, width, 0) ** 2 / 12
    return jnp.where(narrow, middle * (1 - level), sign * mean), jnp.where(narrow, level, jnp.clip(variance, 0, 1))


def _beyond(bound: Values) -> Truncated:
    """Of a standard normal. The mean is counted from the bound."""
    is_far = bound > FAR
    near, far = jnp.where(is_far, 0, bound), jnp.where(is_far, bound, FAR)
    mass = lax.erfc(near * math.sqrt(0.5)) / 2
    hazard = jnp.exp(-(near**2) / 2) / (math.sqrt(2 * math.pi) * mass)
    rest = jnp.zeros_like(far)
    for term in range(TERMS, 1, -1):
        rest = term / (far + rest)
    excess = 1 / (far + rest)
    return Truncated(
        jnp.where(is_far, -(far**2) / 2, 0)
        + jnp.log(jnp.where(is_far, 1 / math.sqrt(2 * math.pi) / (far + excess), mass)),
        jnp.where(is_far, excess, hazard - near),
        jnp.where(is_far, excess * (rest - excess), 1 - hazard * (hazard - near)),
    )
