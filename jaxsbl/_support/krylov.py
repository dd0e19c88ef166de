"""A minimal-residual solver for the tangent system.

JAX's own GMRES fails under `shard_map`, and compiles four copies of the operator where this needs two.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .numerics import Flag, Scalar, divide

Vector = Float[Array, " size"]

# The directions remembered, each costing two vectors of memory, and the most iterations.
WINDOW, MOST_ITERATIONS = 32, 4096
# The updated residual drifts from the true one, which is therefore recomputed this often.
ROUND = 128


class _Search(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    directions: Float[Array, "window size"]
    images: Float[Array, "window size"]  # of the directions, orthonormal
    iterations: Int[Array, ""]


def minimal_residual(apply: Callable[[Vector], Vector], b: Vector, tol: Scalar) -> tuple[Vector, Scalar]:
    """An x with apply(x) = b to a relative residual of `tol`, if one is found; and the true residual's norm."""
    goal = tol**2 * (b @ b)

    def going(carry: tuple[Vector, Vector, Array]) -> Flag:
        _, residual, rounds = carry
        return (residual @ residual > 4 * goal) & (rounds < MOST_ITERATIONS // ROUND)

    def refine(carry: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
        x, residual, rounds = carry
        x += _conjugate_residuals(apply, residual, goal)
        return x, b - apply(x), rounds + 1

    x, residual, _ = lax.while_loop(going, refine, (jnp.zeros_like(b), b, jnp.zeros_like(goal, jnp.int32)))
    return x, jnp.linalg.norm(residual)


def _conjugate_residuals(apply: Callable[[Vector], Vector], b: Vector, goal: Scalar) -> Vector:
    """One round of truncated generalised conjugate residuals."""

    def going(search: _Search) -> Flag:
        return (search.residual @ search.residual > goal) & (search.iterations < ROUND)

    def step(search: _Search) -> _Search:
        image = apply(search.direction)
        overlap = search.images @ image
        image, direction = image - overlap @ search.images, search.direction - overlap @ search.directions
        length = jnp.linalg.norm(image)
        image, direction = divide(image, length), divide(direction, length)
        share = image @ search.residual
        residual = search.residual - share * image
        # After a step that gained little, the new residual would only repeat the last direction.
        following = jnp.where(share**2 > 0.01 * (residual @ residual), residual, image)
        slot = search.iterations % WINDOW
        history = search.directions.at[slot].set(direction), search.images.at[slot].set(image)
        return _Search(search.x + share * direction, residual, following, *history, search.iterations + 1)

    empty = jnp.zeros_like(b, shape=(WINDOW, len(b)))
    first = _Search(jnp.zeros_like(b), b, b, empty, empty, jnp.zeros_like(goal, jnp.int32))
    return lax.while_loop(going, step, first).x
