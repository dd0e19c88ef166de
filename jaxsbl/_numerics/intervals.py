"""Credible intervals of a quantity that is either zero or has known moments."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from .arrays import as_numbers, is_traced, on_device
from .compile import compiled
from .scalars import Scalar, divide, gamma_variates, is_complex, real_dtype, sqrt

Bounds = tuple[Inexact[Array, "n ..."], Inexact[Array, "n ..."]]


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
    return _bounds(*jax.tree.map(on_device, (tail, estimate, inclusion, mean, variance, positive)))


@compiled
def _bounds(
    tail: Scalar,
    estimate: Inexact[Array, "n ..."],
    inclusion: Float[Array, " n"],
    mean: Inexact[Array, "n ..."],
    variance: Float[Array, "n ..."],
    positive: Bool[Array, "*batch"],
) -> Bounds:
    inclusion = jnp.expand_dims(inclusion.astype(tail.dtype), range(inclusion.ndim, mean.ndim))
    deviation = sqrt(variance / 2 if is_complex(mean.dtype) else variance)
    spoilt = jnp.where((tail > 0) & (tail < 0.5), 0, jnp.full_like(tail, jnp.nan))

    def lower(estimate: Float[Array, "n ..."], mean: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        # The quantile lies below zero, where the Gaussian alone fills the tail, or above, or else at zero.
        below, above = divide(tail, inclusion, 1.0), divide(tail - (1 - inclusion), inclusion)
        negative = jnp.where(below < 1, mean + deviation * ndtri(jnp.where(below < 1, below, 0.5)), 0)
        beyond = jnp.where(above > 0, mean + deviation * ndtri(jnp.where(above > 0, above, 0.5)), 0)
        return jnp.minimum(jnp.minimum(negative, 0) + jnp.maximum(beyond, 0), estimate) + spoilt

    def skewed(share: Scalar) -> Float[Array, "n ..."]:
        """The quantile below which that `share` lies."""
        within, centre = divide(share - (1 - inclusion), inclusion), jnp.maximum(mean, deviation)
        normal = ndtri(jnp.where(within > 0, within, 0.5))
        return jnp.where(within > 0, centre * gamma_variates(divide(centre, deviation, 1.0) ** 2, normal), 0) + spoilt

    def by_parts(sign: int) -> Inexact[Array, "n ..."]:
        real = sign * lower(sign * estimate.real, sign * mean.real)
        if is_complex(mean.dtype):
            return lax.complex(real, sign * lower(sign * estimate.imag, sign * mean.imag))
        bounded = sign * jnp.minimum(sign * skewed(tail if sign > 0 else 1 - tail), sign * estimate)
        return jnp.where(jnp.expand_dims(positive, range(positive.ndim, mean.ndim)), bounded, real)

    return by_parts(1), by_parts(-1)
