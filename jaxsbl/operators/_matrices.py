"""Operators held as arrays: dense, sparse and diagonal."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from .._numerics.arrays import as_inexact
from .._numerics.compile import full_precision, standard_promotion
from .._numerics.control import anywhere
from .._numerics.scalars import Scalar, abs2, all_finite, divide, inner, norm, sqrt
from .._pickling import Pickled
from ._base import Operator


class Dense(Pickled, Operator):
    """A matrix, so that it can be composed with other operators."""

    matrix: Inexact[Array, "m n"]

    def __init__(self, matrix: ArrayLike) -> None:
        self.matrix = as_inexact("matrix", matrix, ndim=2)
        self.shape, self.dtype = (self.matrix.shape[0], self.matrix.shape[1]), self.matrix.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        # Under `vmap`, the barrier stops XLA from swapping the operands, which makes the product 2 to 3 times slower.
        return jax.lax.optimization_barrier(jnp.matmul(self.matrix, x, precision="highest"))

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        # In a loop, this is several times faster than transposing the matrix.
        return jnp.matmul(y.conj(), self.matrix, precision="highest").conj()

    @standard_promotion
    def column_norms(self) -> Float[Array, " n"]:
        return _column_norms(self.matrix)

    def to_dense(self) -> Inexact[Array, "m n"]:
        return self.matrix


@jax.custom_jvp
def _column_norms(matrix: Inexact[Array, "m n"]) -> Float[Array, " n"]:
    """In one pass, unless the squares come near to overflow or underflow."""
    plain = jnp.sqrt(jnp.sum(abs2(matrix), axis=0))
    safe = all_finite(jnp.where(plain > jnp.finfo(plain.dtype).tiny ** 0.25, plain, jnp.inf))
    return jax.lax.cond(anywhere(~safe), lambda: norm(matrix, axis=0), lambda: plain)


@_column_norms.defjvp
@full_precision
def _column_norms_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    norms = _column_norms(*primals)
    unit = divide(primals[0], jnp.where(jnp.isfinite(norms), norms, 0)[None])
    return norms, jnp.sum(inner(unit, tangents[0]), axis=0)


class Sparse(Pickled, Operator):
    """A SciPy sparse matrix or a JAX `BCOO` or `BCSR`, kept sparse."""

    values: Inexact[Array, " k"]
    rows: Int[Array, " k"]
    columns: Int[Array, " k"]

    def __init__(self, matrix: Any) -> None:
        if not is_sparse(matrix) or len(matrix.shape) != 2:
            raise ValueError(f"matrix must be a two-dimensional SciPy sparse matrix, BCOO or BCSR, not {type(matrix)}.")
        if hasattr(matrix, "tocoo"):
            entries = matrix.tocoo(copy=True)
            entries.sum_duplicates()
            values, rows, columns = entries.data, entries.row, entries.col
        else:
            entries = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
            if entries.n_batch or entries.n_dense:
                entries = entries.update_layout(n_batch=0, n_dense=0)
            entries = entries.sum_duplicates(nse=entries.nse)
            values, (rows, columns) = entries.data, entries.indices.T
        self.values = as_inexact("A", values, ndim=1)
        self.rows, self.columns = jnp.asarray(rows), jnp.asarray(columns)
        self.shape, self.dtype = (int(matrix.shape[0]), int(matrix.shape[1])), self.values.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return jax.ops.segment_sum(self.values * x[self.columns], self.rows, self.shape[0])

    @standard_promotion
    def column_norms(self) -> Float[Array, " n"]:
        unit = jax.lax.stop_gradient(jnp.max(jnp.abs(self.values), initial=0))
        return unit * sqrt(jax.ops.segment_sum(abs2(divide(self.values, unit)), self.columns, self.shape[1]))

    def to_dense(self) -> Inexact[Array, "m n"]:
        return jnp.zeros(self.shape, self.dtype).at[self.rows, self.columns].add(self.values)


class Diagonal(Pickled, Operator):
    """Multiplication by a weight for each entry: a mask, a window or random signs."""

    weights: Inexact[Array, " n"]

    def __init__(self, weights: ArrayLike) -> None:
        self.weights = as_inexact("weights", weights, ndim=1)
        self.shape, self.dtype = (len(self.weights), len(self.weights)), self.weights.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        return self.weights * x

    @standard_promotion
    def column_norms(self) -> Float[Array, " n"]:
        return jnp.abs(self.weights)

    def spectral_norm(self) -> Scalar:
        return jnp.max(jnp.abs(self.weights))


def is_sparse(matrix: object) -> bool:
    return hasattr(type(matrix), "tocoo") or hasattr(type(matrix), "nse")  # a DataFrame has its columns as attributes
