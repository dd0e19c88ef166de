"""A minimal-residual solver for the tangent system.

JAX's own GMRES fails under `shard_map`, and compiles four copies of the operator where this needs one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .kernels import sums
from .scalars import Flag, Scalar, divide, select

Vector = Float[Array, " size"]

# The directions remembered, each costing two vectors of memory, and the most iterations.
WINDOW, MOST_ITERATIONS = 32, 4096
# The updated residual drifts from the true one, which is therefore recomputed this often.
ROUND = 128


class _Search(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    size: Scalar  # of the residual, squared
    age: Int[Array, ""]  # the iterations since the residual was the true one


class _Memory(NamedTuple):
    directions: Float[Array, "window size"]
    images: Float[Array, "window size"]  # of the directions, orthonormal


def minimal_residual(apply: Callable[[Vector], Vector], b: Vector, tol: Scalar) -> tuple[Vector, Scalar]:
    """An x with apply(x) = b to a relative residual of `tol`, if one is found; and the true residual's norm.

    By truncated generalised conjugate residuals. An iteration that ends a round applies the operator to x instead.
    """
    zero = jnp.zeros_like(tol, jnp.int32)
    first, empty = _Search(jnp.zeros_like(b), b, b, b @ b, zero), jnp.zeros_like(b, shape=(WINDOW, len(b)))
    goal = tol**2 * first.size

    def going(state: tuple[_Search, _Memory, Array]) -> Flag:
        search, _, iterations = state
        return (search.age > 0) | ((search.size > 4 * goal) & (iterations < MOST_ITERATIONS))

    def step(state: tuple[_Search, _Memory, Array]) -> tuple[_Search, _Memory, Array]:
        search, memory, iterations = state
        ending = ~(search.size > goal) | (search.age == ROUND)
        image = apply(jnp.where(ending, search.x, search.direction))
        fresh = _Search(search.x, b - image, b - image, (b - image) @ (b - image), zero)
        following, memory = _moved(search, memory, image)
        return select(ending, fresh, following), memory, iterations + 1

    last, _, _ = lax.while_loop(going, step, (first, _Memory(empty, empty), zero))
    return last.x, jnp.sqrt(last.size)


def _moved(search: _Search, memory: _Memory, image: Vector) -> tuple[_Search, _Memory]:
    overlap = jnp.where(jnp.arange(WINDOW, dtype=jnp.int32) < search.age, memory.images @ image, 0)
    image, direction = image - overlap @ memory.images, search.direction - overlap @ memory.directions
    square, product = sums(image * image, image * search.residual)
    scale = divide(1, jnp.sqrt(square))
    image, direction, share = scale * image, scale * direction, scale * product
    residual, oldest = search.residual - share * image, search.age % WINDOW
    size = residual @ residual
    # After a step that gained little, the new residual would only repeat the last direction.
    following = jnp.where(share**2 > 0.01 * size, residual, image)
    memory = _Memory(memory.directions.at[oldest].set(direction), memory.images.at[oldest].set(image))
    return _Search(search.x + share * direction, residual, following, size, search.age + 1), memory
