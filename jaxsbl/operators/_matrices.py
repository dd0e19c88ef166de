"""Operators held as arrays: dense, sparse and diagonal."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int
from numpy.typing import ArrayLike

from .._numerics.arrays import Scalar, abs2, all_finite, as_inexact, divide, inner, norm, sqrt
from .._numerics.compile import full_precision, multiply, standard_promotion
from .._numerics.control import anywhere
from .._pickling import Pickled
from ._base import Operator

if TYPE_CHECKING:
    from .._api.inputs import SparseMatrix


class Dense(Pickled, Operator):
    """A matrix, so that it can be composed with other operators.

    Args:
        matrix: (M, N), real or complex.
    """

    matrix: Inexact[Array, "m n"]

    def __init__(self, matrix: ArrayLike) -> None:
        self.matrix = as_inexact("matrix", matrix, ndim=2)
        self.shape = (self.matrix.shape[0], self.matrix.shape[1])
        self.dtype = self.matrix.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        # Under `vmap`, the barrier stops XLA from swapping the operands, which makes the product 2 to 3 times slower.
        return jax.lax.optimization_barrier(multiply(self.matrix, x))

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        # In a loop, this is several times faster than transposing the matrix.
        return multiply(y.conj(), self.matrix).conj()

    @standard_promotion
    def column_norms(self) -> Float[Array, " n"]:
        return _measure_columns(self.matrix)

    def to_dense(self) -> Inexact[Array, "m n"]:
        return self.matrix


@jax.custom_jvp
def _measure_columns(matrix: Inexact[Array, "m n"]) -> Float[Array, " n"]:
    """Compute the column norms in one pass, unless the squares come near to overflow or underflow."""
    plain = jnp.sqrt(jnp.sum(abs2(matrix), axis=0))
    least = jnp.finfo(plain.dtype).tiny ** 0.25
    is_safe = all_finite(jnp.where(plain > least, plain, jnp.inf))
    return jax.lax.cond(anywhere(~is_safe), lambda: norm(matrix, axis=0), lambda: plain)


@_measure_columns.defjvp
@full_precision
def _measure_columns_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (matrix,) = primals
    norms = _measure_columns(matrix)
    unit_columns = divide(matrix, jnp.where(jnp.isfinite(norms), norms, 0)[None])
    return norms, jnp.sum(inner(unit_columns, tangents[0]), axis=0)


class Sparse(Pickled, Operator):
    """A sparse matrix, kept sparse.

    Args:
        matrix: (M, N): a SciPy sparse matrix, or a JAX `BCOO` or `BCSR`.
    """

    values: Inexact[Array, " k"]
    rows: Int[Array, " k"]
    columns: Int[Array, " k"]

    def __init__(self, matrix: "SparseMatrix") -> None:
        if not is_sparse(matrix) or len(matrix.shape) != 2:
            raise ValueError(f"matrix must be a two-dimensional SciPy sparse matrix, BCOO or BCSR, not {type(matrix)}.")
        values, rows, columns = _list_entries(matrix)
        self.values = as_inexact("A", values, ndim=1)
        self.rows = jnp.asarray(rows)
        self.columns = jnp.asarray(columns)
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))
        self.dtype = self.values.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return jax.ops.segment_sum(self.values * x[self.columns], self.rows, self.shape[0])

    @standard_promotion
    def column_norms(self) -> Float[Array, " n"]:
        unit = jax.lax.stop_gradient(jnp.max(jnp.abs(self.values), initial=0))
        squares = abs2(divide(self.values, unit))
        return unit * sqrt(jax.ops.segment_sum(squares, self.columns, self.shape[1]))

    def to_dense(self) -> Inexact[Array, "m n"]:
        return jnp.zeros(self.shape, self.dtype).at[self.rows, self.columns].add(self.values)


def is_sparse(matrix: object) -> bool:
    return hasattr(type(matrix), "tocoo") or hasattr(type(matrix), "nse")  # a DataFrame has its columns as attributes


def _list_entries(matrix: Any) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
    """Return a sparse matrix's values, rows and columns, with duplicates summed."""
    if hasattr(matrix, "tocoo"):
        entries = matrix.tocoo(copy=True)
        entries.sum_duplicates()
        return entries.data, entries.row, entries.col
    entries = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if entries.n_batch or entries.n_dense:
        entries = entries.update_layout(n_batch=0, n_dense=0)
    entries = entries.sum_duplicates(nse=entries.nse)
    rows, columns = entries.indices.T
    return entries.data, rows, columns


class Diagonal(Pickled, Operator):
    """Multiplication by a weight for each entry: a mask, a window or random signs.

    Args:
        weights: (N,), real or complex.
    """

    weights: Inexact[Array, " n"]

    def __init__(self, weights: ArrayLike) -> None:
        self.weights = as_inexact("weights", weights, ndim=1)
        self.shape = (len(self.weights), len(self.weights))
        self.dtype = self.weights.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        return self.weights * x

    @standard_promotion
    def column_norms(self) -> Float[Array, " n"]:
        return jnp.abs(self.weights)

    def spectral_norm(self) -> Scalar:
        return jnp.max(jnp.abs(self.weights))
