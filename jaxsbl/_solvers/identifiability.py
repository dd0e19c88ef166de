"""Whether the columns on a support are far from linearly dependent.

On a structured dictionary, message passing can explain one atom by a cluster of its neighbours. The fit is
then perfect and the mean barely moves, so only the near dependence of those columns gives it away.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int

from .._support.numerics import Flag, Scalar, abs2, divide, inner

Vector = Inexact[Array, "1 n"]

# Right supports in the paper's families have a least eigenvalue above 0.04, and wrong ones mostly below 1e-4.
# Random columns reach this limit when the support takes three quarters of the measurements.
LEAST_EIGENVALUE = 0.02
# A null direction shows within this many steps, or else the residual falls to a share too small to hide one.
MOST_STEPS, NEGLIGIBLE = 20, 1e-4


class _Search(NamedTuple):
    residual: Vector
    direction: Vector
    size: Scalar
    definite: Flag
    steps: Int[Array, ""]


def is_well_posed(gram: Callable[[Vector], Vector], start: Vector) -> Flag:
    """Run conjugate gradients on `gram` − LEAST_EIGENVALUE, and watch for a direction of negative curvature."""
    first = jnp.sum(abs2(start))

    def going(search: _Search) -> Flag:
        return search.definite & (search.size > NEGLIGIBLE * first) & (search.steps < MOST_STEPS)

    def step(search: _Search) -> _Search:
        image = gram(search.direction) - LEAST_EIGENVALUE * search.direction
        curvature = jnp.sum(inner(image, search.direction))
        residual = search.residual - divide(search.size, curvature) * image
        size = jnp.sum(abs2(residual))
        return _Search(
            residual, residual + size / search.size * search.direction, size, curvature > 0, search.steps + 1
        )

    return lax.while_loop(
        going, step, _Search(start, start, first, first >= 0, jnp.zeros_like(first, jnp.int32))
    ).definite
