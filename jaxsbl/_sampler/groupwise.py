"""Algebra on a small matrix for each group. With one column to a group, it is plain arithmetic that XLA can fuse."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._numerics.arrays import Scalar, unrolled_sum
from .layout import Count

GroupMatrices = Inexact[Array, "f b d d g"]
GroupVectors = Inexact[Array, "f t d g"]


def invert_roots(matrices: GroupMatrices, least: Scalar | float) -> GroupMatrices:
    """Return L⁻¹ for each LLᴴ. A pivot that rounding left below the `least` is raised, where LAPACK would give up."""
    d = matrices.shape[2]
    if d == 1:
        return jnp.sqrt(1 / jnp.maximum(matrices.real, least)).astype(matrices.dtype)  # XLA's rsqrt is 5 times slower
    order = jnp.arange(d)[:, None, None]

    def eliminate(i: Count, both: Inexact[Array, "f b d 2*d g"]) -> Inexact[Array, "f b d 2*d g"]:
        row = both[:, :, i] * lax.rsqrt(jnp.maximum(both[:, :, i, i].real, least))[:, :, None]
        below = both - jnp.where(order > i, row[:, :, :d, None].conj(), 0) * row[:, :, None]
        return jnp.where(order == i, row[:, :, None], below)

    identity = jnp.zeros_like(matrices) + jnp.eye(d, dtype=matrices.dtype)[..., None]
    return lax.fori_loop(0, d, eliminate, jnp.concatenate([matrices, identity], axis=3), unroll=d <= 2)[:, :, :, d:]


def add_ridge(matrices: GroupMatrices, ridge: Float[Array, "f b #d #g"]) -> GroupMatrices:
    return matrices + ridge[:, :, None] * jnp.eye(matrices.shape[2], dtype=ridge.dtype)[..., None]


def apply_matrices(matrices: Inexact[Array, "f t d d g"], vectors: GroupVectors) -> GroupVectors:
    return unrolled_sum(jnp.moveaxis(matrices * vectors[:, :, None], 3, 0))


def take_diagonals(matrices: GroupMatrices) -> Float[Array, "d f b g"]:
    return jnp.stack([matrices[:, :, i, i].real for i in range(matrices.shape[2])])


def take_traces(matrices: GroupMatrices) -> Float[Array, "f b g"]:
    return unrolled_sum(take_diagonals(matrices))


def multiply_within_groups(rows: Inexact[Array, "f b i c"], d: int) -> GroupMatrices:
    """Return the blocks on the diagonal of rowsᴴ · rows."""
    rows = rows.reshape(*rows.shape[:3], d, -1)
    return unrolled_sum(jnp.moveaxis(rows[..., None, :].conj() * rows[..., None, :, :], 2, 0))
