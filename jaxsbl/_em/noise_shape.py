"""How the noise differs between rows and between dictionaries, judged from a fit's residual.

Each of them is either ordinary, and has the common variance, or draws its own from a broad distribution. The share of
ordinary ones is learned. So a single frame shows its outliers, many frames show each row's variance, and noise that is
the same everywhere costs nothing.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from .._core.problem import Problem
from .._numerics.basics import Scalar, half_dimension

NoiseShape = Float[Array, " m"]

# The broad distribution is an inverse gamma with this shape: one real value's worth of the common variance.
BREADTH = 0.5
# The odds of being ordinary that are weighed.
LOG_ODDS = np.arange(-4.0, 7.0)


def update_noise_shape(
    problem: Problem, shape: NoiseShape, misfit: Array, freedom: Array, common: Scalar
) -> NoiseShape:
    """Each row's variance over their harmonic mean. While the `common` one is annealed, only gross outliers show."""
    assert problem.structure.pools is not None
    dictionaries, parts, per_row = problem.structure.pools
    half = half_dimension(problem.y.dtype)
    shape = shape.reshape(dictionaries, parts, -1)
    squares = (half * misfit / common).reshape(shape.shape)
    counts = (half * freedom).reshape(shape.shape)
    precision = jnp.ones_like(shape)
    if per_row:  # against the level of its own dictionary
        level = 1 / jnp.mean(1 / shape, axis=(1, 2), keepdims=True)
        precision *= _expect_precisions(jnp.sum(squares / level, axis=1), jnp.sum(counts, axis=1))[:, None]
        precision /= jnp.mean(precision, axis=(1, 2), keepdims=True)
    if dictionaries > 1:
        precision *= _expect_precisions(jnp.sum(squares * precision, axis=(1, 2)), jnp.sum(counts, axis=(1, 2)))[
            :, None, None
        ]
    return jnp.mean(precision) / precision.ravel()


def _expect_precisions(squares: Float[Array, "..."], counts: Float[Array, "..."]) -> Float[Array, "..."]:
    """The expected precision behind each of `squares`. At a precision of 1, that is a gamma variable of `counts`."""
    broad = gammaln(counts + BREADTH) - math.lgamma(BREADTH) + BREADTH * math.log(BREADTH)
    unusual = (squares + broad - (counts + BREADTH) * jnp.log(squares + BREADTH))[..., None]  # a log likelihood ratio
    log_odds = LOG_ODDS.astype(squares.dtype)
    evidence = jnp.logaddexp(log_odds - jnp.maximum(unusual, 0), jnp.minimum(unusual, 0)) - jax.nn.softplus(log_odds)
    ordinary = jax.nn.sigmoid(log_odds - unusual) @ jax.nn.softmax(jnp.sum(evidence.reshape(-1, len(log_odds)), axis=0))
    return ordinary + (1 - ordinary) * (counts + BREADTH) / (squares + BREADTH)
