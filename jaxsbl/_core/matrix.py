"""The work that depends on A alone: scaling its columns, and cutting down its rows."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._numerics.arrays import Flag, Scalar, all_finite, divide, eps
from .._numerics.compile import Tree
from .._numerics.linalg import range_basis
from .._numerics.memory import require_room_to_factorise
from .._pickling import Fields, Pickled
from ..operators import Dense, Operator
from ..operators._base import find_given_adjoints, has_true_adjoints
from ..operators._matrix_free import host_from_plain, host_to_plain
from ..operators._wrappers import BlockDiagonal, Centred, Scaled, Stack, UnitColumns, get_quick_copy

# An operator with at most this many entries (2 MiB) is solved faster and more exactly as a matrix.
SMALL_OPERATOR = 2**18
# A rotation and its inverse change the entries of a unit column by less than this many units in the last place.
ROTATION_ULPS = 32


class Survey(NamedTuple):
    """What message passing needs to know about a matrix."""

    row_energies: Float[Array, " r"]
    peakiness: Scalar  # ‖A‖₂² over its least possible value; 1 for rows that were made orthogonal
    coherence: Scalar  # the largest cosine between two columns
    local: Flag  # whether columns overlap with a few neighbours only
    orthogonality: Scalar  # of the rows: 0 for independent entries, up to 1


class Prepared(Pickled, eqx.Module):
    """A matrix or operator with its share of the work done, from `prepare`. Its fields are private.

    Attributes:
        shape: That of A.
        dtype: The type in which it is solved.
    """

    # A = basis @ operator @ diag(column_norms), where a missing basis is the identity.
    operator: Operator
    basis: Inexact[Array, "*f m r"] | None
    column_norms: Float[Array, " n"]
    finite: Flag
    survey: Survey | None = None
    rough: bool = eqx.field(static=True, default=False)  # whether float32 accuracy is enough for this solve

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.operator.shape
        return rows if self.basis is None else math.prod(self.basis.shape[:-1]), columns

    @property
    def seen_columns(self) -> Float[Array, " f"]:
        """How many columns of each dictionary are not zero, or 1."""
        count = 1 if self.basis is None else math.prod(self.basis.shape[:-2])
        return jnp.maximum(jnp.sum(self.column_norms.reshape(count, -1) > 0, axis=1, dtype=self.column_norms.dtype), 1)

    @property
    def dtype(self) -> jnp.dtype:
        return self.operator.dtype

    def _to_plain(self) -> Fields:
        a = self.operator
        return {
            "operator": host_to_plain(a.unscaled if isinstance(a, Scaled) else a),
            "weights": a.weights if isinstance(a, Scaled) else None,
            "basis": self.basis,
            "column_norms": self.column_norms,
            "finite": self.finite,
            "survey": None if self.survey is None else self.survey._asdict(),
        }

    @classmethod
    def _from_plain(cls, saved: Fields) -> Fields:
        a = host_from_plain(saved["operator"])
        return {
            "operator": a if saved["weights"] is None else Scaled(a, saved["weights"]),
            "basis": saved["basis"],
            "column_norms": saved["column_norms"],
            "finite": saved["finite"],
            "survey": None if saved["survey"] is None else Survey(**saved["survey"]),
            "rough": False,
        }


def is_dense(a: Operator | Prepared) -> bool:
    """Whether the solvers treat A as a matrix."""
    if isinstance(a, Prepared):
        return isinstance(get_quick_copy(a.operator), Dense | UnitColumns | Stack | BlockDiagonal)
    return isinstance(a, Dense | Centred | Stack) or a.shape[0] * a.shape[1] <= SMALL_OPERATOR


def keep_from_folding(a: Tree) -> Tree:
    """Under `jit`, XLA would fold a constant matrix through the factorisation, which takes minutes."""
    return lax.optimization_barrier(a) if isinstance(a, Dense | Stack) else a


def scale_columns(a: Operator | Prepared) -> Prepared:
    """A with unit columns. Non-finite values are noted and left out.

    A matrix is not copied, which would take longer than finding a few atoms.
    """
    if isinstance(a, Prepared):
        return a
    consistent = has_true_adjoints(a) if find_given_adjoints(a) else True
    if not is_dense(a):
        norms = lax.optimization_barrier(a.column_norms())
        finite = all_finite((norms, eqx.filter(a, eqx.is_inexact_array))) & consistent
        return Prepared(Scaled(a, divide(1, norms)), None, norms, finite)
    held = a if isinstance(a, Dense | Centred | Stack) else keep_from_folding(Dense(a.to_dense()))
    norms = held.column_norms()
    finite = all_finite(norms) & consistent
    # Products with a column this small would lose their digits to underflow, so it counts as zero.
    least = float(jnp.finfo(norms.dtype).tiny) / eps(norms.dtype)
    norms = jnp.where(jnp.isfinite(norms) & (norms > least), norms, 0)
    if isinstance(held, Stack):
        return Prepared(Stack(divide(held.blocks, norms.reshape(len(held.blocks), 1, -1))), None, norms, finite)
    return Prepared(UnitColumns(held, norms, finite), None, norms, finite)


def store_unit_columns(a: Prepared) -> Prepared:
    """Make the copy that `scale_columns` has spared, for an engine that takes many products."""
    return dataclasses.replace(a, operator=Dense(a.operator.to_dense())) if isinstance(a.operator, UnitColumns) else a


def unprepare(a: Operator | Prepared) -> Operator:
    """A itself, for a model that changes its rows or columns. If it held bad values, it does again."""
    if not isinstance(a, Prepared):
        return a
    if isinstance(a.operator, Scaled | UnitColumns):
        return a.operator.unscaled
    norms = jnp.where(a.finite, a.column_norms, jnp.nan)
    if isinstance(a.operator, Stack):
        return Stack(a.operator.blocks * norms.reshape(len(a.operator.blocks), 1, -1))
    matrix = unrotate(a).operator.to_dense()
    # Undoing the rotation leaves rounding where A had zeros, which may be all that the model keeps of a column.
    matrix -= lax.stop_gradient(jnp.where(jnp.abs(matrix) < ROTATION_ULPS * eps(a.dtype), matrix, 0))
    return Dense(matrix * norms[None])


def compress_rows(a: Prepared) -> Prepared:
    """A as a dense matrix with no more rows than columns."""
    if not is_dense(a):
        require_room_to_factorise(a.shape, a.dtype)
        a = Prepared(Dense(a.operator.to_dense()), None, a.column_norms, a.finite)
    rows, columns = a.operator.shape
    if rows <= columns:
        return a
    basis = range_basis(a.operator.to_dense())
    return Prepared(Dense(basis.conj().T @ a.operator.to_dense()), basis, a.column_norms, a.finite)


def unrotate(a: Prepared) -> Prepared:
    """A with unit columns, in its original rows."""
    if a.basis is None:
        return a
    return Prepared(Dense(a.basis @ a.operator.to_dense()), None, a.column_norms, a.finite)
