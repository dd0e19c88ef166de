"""Krylov methods: a minimal-residual solver for the tangent system, and a test of definiteness.

JAX's own GMRES fails under `shard_map`, and compiles four copies of the operator where this needs one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .basics import Flag, Scalar, abs2, divide, inner, select

Vector = Float[Array, " size"]

# The directions remembered, each costing two vectors of memory.
REMEMBERED = 32
MOST_ITERATIONS = 4096
# The updated residual drifts from the true one, which is therefore recomputed this often.
ROUND_LENGTH = 128
# A null direction shows within this many steps, or else the residual falls to a share too small to hide one.
MOST_CURVATURE_STEPS = 20
NEGLIGIBLE_RESIDUAL = 1e-4


class _Descent(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    size: Scalar  # of the residual, squared
    age: Int[Array, ""]  # the iterations since the residual was the true one


class _Directions(NamedTuple):
    directions: Float[Array, "remembered size"]
    images: Float[Array, "remembered size"]  # of the directions, orthonormal


def solve_minimal_residual(apply: Callable[[Vector], Vector], b: Vector, tol: Scalar) -> tuple[Vector, Scalar]:
    """An x with apply(x) = b to a relative residual of `tol`, if one is found; and the true residual's norm.

    By truncated generalised conjugate residuals. An iteration that ends a round applies the operator to x instead.
    """
    zero = jnp.zeros_like(tol, jnp.int32)
    goal = tol**2 * (b @ b)

    def restart(x: Vector, residual: Vector) -> _Descent:
        return _Descent(x=x, residual=residual, direction=residual, size=residual @ residual, age=zero)

    def going(state: tuple[_Descent, _Directions, Array]) -> Flag:
        descent, _, iterations = state
        return (descent.age > 0) | ((descent.size > 4 * goal) & (iterations < MOST_ITERATIONS))

    def step(state: tuple[_Descent, _Directions, Array]) -> tuple[_Descent, _Directions, Array]:
        descent, memory, iterations = state
        ending = ~(descent.size > goal) | (descent.age == ROUND_LENGTH)
        image = apply(jnp.where(ending, descent.x, descent.direction))
        following, memory = _descend(descent, memory, image)
        return select(ending, restart(descent.x, b - image), following), memory, iterations + 1

    empty = jnp.zeros_like(b, shape=(REMEMBERED, len(b)))
    last, _, _ = lax.while_loop(going, step, (restart(jnp.zeros_like(b), b), _Directions(empty, empty), zero))
    return last.x, jnp.sqrt(last.size)


def _descend(last: _Descent, memory: _Directions, image: Vector) -> tuple[_Descent, _Directions]:
    """Move along the last direction, whose `image` is first made orthogonal to those remembered."""
    overlap = jnp.where(jnp.arange(REMEMBERED, dtype=jnp.int32) < last.age, memory.images @ image, 0)
    image -= overlap @ memory.images
    scale = divide(1, jnp.sqrt(image @ image))
    image *= scale
    direction = scale * (last.direction - overlap @ memory.directions)
    length = image @ last.residual
    residual = last.residual - length * image
    size = residual @ residual
    following = _Descent(
        x=last.x + length * direction,
        residual=residual,
        # After a step that gained little, the new residual would only repeat the last direction.
        direction=jnp.where(length**2 > 0.01 * size, residual, image),
        size=size,
        age=last.age + 1,
    )
    oldest = last.age % REMEMBERED
    return following, _Directions(memory.directions.at[oldest].set(direction), memory.images.at[oldest].set(image))


class _Curvature(NamedTuple):
    residual: Inexact[Array, "..."]
    image: Inexact[Array, "..."]  # of the last direction, which itself is not needed
    size: Scalar  # of the last residual, squared
    curvature: Scalar  # along the last direction
    steps: Int[Array, ""]


def is_definite(apply: Callable[[Array], Array], start: Inexact[Array, "..."]) -> Flag:
    """Run conjugate gradients, in Chronopoulos and Gear's form, and watch for a direction of negative curvature."""
    least_size = NEGLIGIBLE_RESIDUAL * jnp.sum(abs2(start))

    def going(last: _Curvature) -> Flag:
        return (last.curvature > 0) & (last.size > least_size) & (last.steps <= MOST_CURVATURE_STEPS)

    def step(last: _Curvature) -> _Curvature:
        image = apply(last.residual)
        size = jnp.sum(abs2(last.residual))
        kept = size / last.size
        curvature = jnp.sum(inner(image, last.residual)) - kept**2 * last.curvature
        curvature = jnp.where(size > least_size, curvature, 1)
        image += kept * last.image
        residual = last.residual - divide(size, curvature) * image
        return _Curvature(residual=residual, image=image, size=size, curvature=curvature, steps=last.steps + 1)

    first = _Curvature(
        residual=start,
        image=jnp.zeros_like(start),
        size=jnp.full_like(least_size, jnp.inf),
        curvature=jnp.ones_like(least_size),
        steps=jnp.zeros_like(least_size, jnp.int32),
    )
    return lax.while_loop(going, step, first).curvature > 0
