"""How the noise differs between pools of rows, judged from a fit's residual.

A pool is either ordinary, and has the common variance, or draws its own from a broad distribution. The share of
ordinary pools is learned. So a single frame shows its outliers, many frames show each row's variance, and noise that is
the same everywhere costs nothing.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from .._model.problem import Problem
from .._support.numerics import Scalar, half_dimension

ByRow = Float[Array, " m"]

# The broad distribution is an inverse gamma with this shape: one real value's worth of the common variance.
BREADTH = 0.5
# The odds of being ordinary that are weighed.
LOG_ODDS = np.arange(-4.0, 7.0)


def next_shape(problem: Problem, misfit: ByRow, freedom: ByRow, common: Scalar) -> ByRow:
    """Each row's variance over their harmonic mean. While the `common` one is annealed, only gross outliers show."""
    pools, half = problem.structure.pools, half_dimension(problem.y.dtype)
    assert pools is not None
    squares, count = half * pools.total(misfit) / common, half * pools.total(freedom)

    # The log likelihood of a pool's own variance, over that of the common one.
    broad = gammaln(count + BREADTH) - gammaln(jnp.full_like(common, BREADTH)) + BREADTH * float(np.log(BREADTH))
    unusual = (squares + broad - (count + BREADTH) * jnp.log(squares + BREADTH))[None]
    log_odds = jnp.asarray(LOG_ODDS[:, None], common.dtype)
    evidence = jnp.logaddexp(log_odds - jnp.maximum(unusual, 0), jnp.minimum(unusual, 0)) - jax.nn.softplus(log_odds)
    ordinary = jax.nn.softmax(evidence @ (1 / pools.members(common))) @ jax.nn.sigmoid(log_odds - unusual)

    precision = ordinary + (1 - ordinary) * (count + BREADTH) / (squares + BREADTH)
    return jnp.mean(precision) / precision
