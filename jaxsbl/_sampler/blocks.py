"""Algebra on a small matrix for each group. With one column to a group, it is plain arithmetic that XLA can fuse."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .._numerics.scalars import unrolled_sum

Blocks = Inexact[Array, "f d d g"]
Vectors = Inexact[Array, "f t d g"]


def whiteners(blocks: Blocks, least: Float[Array, ""] | float) -> Blocks:
    """L⁻¹ for each block LLᴴ. A pivot that rounding left below the `least` is raised, where LAPACK would give up."""
    d = blocks.shape[1]
    if d == 1:
        return jnp.sqrt(1 / jnp.maximum(blocks.real, least)).astype(blocks.dtype)  # XLA's rsqrt is five times slower

    def eliminate(i: Int[Array, ""], both: Inexact[Array, "f d 2*d g"]) -> Inexact[Array, "f d 2*d g"]:
        row, order = (
            both[:, i] * lax.rsqrt(jnp.maximum(both[:, i, i].real, least))[:, None],
            jnp.arange(d)[:, None, None],
        )
        below = both - jnp.where(order > i, row[:, :d, None].conj(), 0) * row[:, None]
        return jnp.where(order == i, row[:, None], below)

    identity = jnp.zeros_like(blocks) + jnp.eye(d, dtype=blocks.dtype)[..., None]
    return lax.fori_loop(0, d, eliminate, jnp.concatenate([blocks, identity], axis=2))[:, :, d:]


def with_ridge(blocks: Blocks, ridge: Float[Array, "f _ _"]) -> Blocks:
    return blocks + ridge[:, None] * jnp.eye(blocks.shape[1], dtype=ridge.dtype)[..., None]


def applied(blocks: Blocks, vectors: Vectors) -> Vectors:
    return unrolled_sum(jnp.moveaxis(blocks[:, None] * vectors[:, :, None], 3, 0))


def diagonals(blocks: Blocks) -> Float[Array, "d f g"]:
    return jnp.stack([blocks[:, i, i].real for i in range(blocks.shape[1])])


def energies(blocks: Blocks) -> Float[Array, "f g"]:
    """The blocks' traces."""
    return unrolled_sum(diagonals(blocks))


def grams(rows: Inexact[Array, "f _ c"], d: int) -> Blocks:
    """The products within each group of columns."""
    rows = rows.reshape(*rows.shape[:2], d, -1).swapaxes(0, 1)
    return unrolled_sum(rows[:, :, :, None].conj() * rows[:, :, None])


def times(a: Inexact[Array, "f i j"], b: Inexact[Array, "f j k"]) -> Inexact[Array, "f i k"]:
    return a * b if a.shape[2] == 1 else a @ b
