"""The work that depends on A alone: scaling its columns, and rotating its rows."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._support.control import anywhere
from .._support.memory import require_room
from .._support.numerics import Flag, Scalar, abs2, all_finite, divide, frozen, select, single
from .._support.spectra import range_basis, rough_row_rotation, row_rotation
from ..operators import Dense, Operator
from ..operators._internal import MixedPrecision, Scaled, Stack, UnitColumns, Weighted
from .coherence import sample_columns, sketch_coherence, sketching_matrix
from .flatness import flatness, orthogonality

# An operator with at most this many entries (2 MiB) is solved faster and more exactly as a matrix.
SMALL_OPERATOR = 2**18
# With fewer rows an eigendecomposition costs less than the steps that it saves.
LEAST_UNROTATED = 400


class Survey(NamedTuple):
    """What message passing needs to know about a matrix."""

    row_energies: Float[Array, " r"]
    peakiness: Scalar  # ‖A‖₂² over its least possible value; 1 for rows that were made orthogonal
    coherence: Scalar  # the largest cosine between two columns
    local: Flag  # whether columns overlap with a few neighbours only
    orthogonality: Scalar | None = None  # of the rows: 0 for independent entries, up to 1. Old pickles lack it


class Prepared(eqx.Module):
    """A matrix or operator with its share of the work done, from `prepare`. Its fields are private."""

    # A = basis @ operator @ diag(column_norms), where a missing basis is the identity.
    operator: Operator
    basis: Inexact[Array, "m r"] | None
    column_norms: Float[Array, " n"]
    finite: Flag
    survey: Survey | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[0] if self.basis is None else len(self.basis), self.operator.shape[1]

    @property
    def dtype(self) -> jnp.dtype:
        return self.operator.dtype


def is_dense(a: Operator | Prepared) -> bool:
    """Whether the solvers treat A as a matrix."""
    if isinstance(a, Prepared):
        return isinstance(a.operator, Dense | MixedPrecision | UnitColumns | Stack)
    return isinstance(a, Dense | Stack) or a.shape[0] * a.shape[1] <= SMALL_OPERATOR


def scaled(a: Operator | Prepared) -> Prepared:
    """A with unit columns. Non-finite values are noted and left out."""
    a = scaled_in_place(a)
    return dataclasses.replace(a, operator=Dense(a.operator.to_dense())) if isinstance(a.operator, UnitColumns) else a


def scaled_in_place(a: Operator | Prepared) -> Prepared:
    """The same, but a matrix is not copied: that takes longer than finding a few atoms."""
    if isinstance(a, Prepared):
        return a
    if is_dense(a):
        # The barrier keeps XLA from folding a constant matrix through the factorisation, which takes minutes.
        held = lax.optimization_barrier(a if isinstance(a, Stack) else Dense(a.to_dense()))
        norms = held.column_norms()
        norms, finite = jnp.where(jnp.isfinite(norms), norms, 0), jnp.all(jnp.isfinite(norms))
        if isinstance(a, Stack):
            return Prepared(Stack(divide(a.blocks, norms.reshape(len(a.blocks), 1, -1))), None, norms, finite)
        return Prepared(UnitColumns(held.to_dense(), norms, finite), None, norms, finite)
    norms = lax.optimization_barrier(a.column_norms())
    finite = all_finite((norms, eqx.filter(a, eqx.is_inexact_array)))
    return Prepared(Scaled(a, divide(1, norms)), None, norms, finite)


def unprepared(a: Operator | Prepared) -> Operator:
    """A itself, for a model that changes its rows or columns. If it held bad values, it does again."""
    if not isinstance(a, Prepared):
        return a
    if isinstance(a.operator, Scaled):
        return a.operator.unscaled
    return Dense(unrotated(a).operator.to_dense() * jnp.where(a.finite, a.column_norms, jnp.nan)[None])


def compressed(a: Prepared) -> Prepared:
    """A as a dense matrix with no more rows than columns."""
    if not is_dense(a):
        require_room(a.shape, a.dtype)
        a = Prepared(Dense(a.operator.to_dense()), None, a.column_norms, a.finite)
    rows, columns = a.operator.shape
    if rows <= columns:
        return a
    basis = range_basis(a.operator.to_dense())
    return Prepared(Dense(basis.conj().T @ a.operator.to_dense()), basis, a.column_norms, a.finite)


def rotated(a: Prepared, rough: bool) -> Prepared:
    """A ready for scalar-variance message passing: a matrix gets orthogonal rows, an operator is surveyed.

    If `rough`, float32 accuracy is enough, and a large matrix whose spectrum is flat is left as it is.
    """
    if a.survey is None:
        return _rotated_matrix(a, rough) if is_dense(a) else _surveyed_operator(a)
    if a.survey.orthogonality is not None:
        return a
    known = jnp.ones_like(a.survey.peakiness) if is_dense(a) else orthogonality(a.operator)
    return dataclasses.replace(a, survey=a.survey._replace(orthogonality=known))


def _surveyed_operator(a: Prepared) -> Prepared:
    (m, n), even = a.shape, a.operator
    energies = jnp.full(m, n / m, a.column_norms.dtype)
    if isinstance(even, Scaled) and isinstance(weighted := even.unscaled, Weighted):
        # Weights change the rows' energies, which message passing allows for, and not their angles.
        energies *= divide(weighted.weights**2, jnp.mean(weighted.weights**2))
        even = scaled(weighted.unweighted).operator
    peakiness = even.spectral_norm() ** 2 * min(m, n) / n
    survey = Survey(energies, peakiness, *sample_columns(a.operator), orthogonality(even))
    return dataclasses.replace(a, survey=survey)


class _Rows(NamedTuple):
    rotation: Inexact[Array, "m m"]
    rows: Inexact[Array, "m n"]
    energies: Float[Array, " m"]
    sketch: Inexact[Array, "d n"]


def _rotated_matrix(a: Prepared, rough: bool) -> Prepared:
    (m, n), original, a = a.shape, a, compressed(a)
    matrix, one = a.operator.to_dense(), jnp.ones_like(a.column_norms, shape=())
    quick = lax.optimization_barrier(single(matrix)) if rough else matrix  # rounded once, not by each user
    _, local = sample_columns(Dense(quick) if m <= n else original.operator)
    mixing = sketching_matrix(m, quick.dtype)
    if a.basis is not None:
        mixing @= frozen(a.basis).astype(quick.dtype)

    def turned(flat: Flag | bool = False) -> _Rows:
        rotation = rough_row_rotation(matrix, quick) if rough else row_rotation(matrix)
        rotation = jnp.where(flat, jnp.eye(len(matrix), dtype=a.dtype), rotation)
        rows = rotation.astype(quick.dtype).conj().T @ quick
        energies = jnp.sum(abs2(rows), axis=1)
        sketch = _levelled(*frozen((mixing @ rotation.astype(quick.dtype), jnp.where(flat, 1, energies)))) @ rows
        return _Rows(rotation, rows, energies.astype(one.dtype), sketch)

    peakiness, phi = one, one
    if rough and LEAST_UNROTATED <= m <= n:
        flat, peak, roughly = flatness(frozen(quick))
        even = jnp.full(m, jnp.sum(a.column_norms > 0, dtype=one.dtype) / m)
        rotation, rows, energies, sketch = lax.cond(
            anywhere(~flat), lambda: turned(flat), lambda: _Rows(jnp.eye(m, dtype=a.dtype), quick, even, mixing @ quick)
        )
        measured = even, peak.astype(one.dtype), roughly.astype(one.dtype)
        energies, peakiness, phi = select(flat, measured, (energies, peakiness, phi))
    else:
        rotation, rows, energies, sketch = turned()
    operator = MixedPrecision(rotation, matrix, rows) if rows.dtype != matrix.dtype else Dense(rows)
    survey = Survey(energies, peakiness, sketch_coherence(sketch).astype(one.dtype), local, phi)
    return Prepared(operator, rotation if a.basis is None else a.basis @ rotation, a.column_norms, a.finite, survey)


def unrotated(a: Prepared) -> Prepared:
    """A with unit columns, in its original rows."""
    if a.basis is None:
        return a
    return Prepared(Dense(a.basis @ a.operator.to_dense()), None, a.column_norms, a.finite)


def _levelled(mixing: Inexact[Array, "d r"], energies: Float[Array, " r"]) -> Inexact[Array, "d r"]:
    """A sketch of the rows with their stronger half levelled: a mean shared by all columns does no harm."""
    level = energies[len(energies) // 2] + 1e-6 * jnp.mean(energies)
    return divide(mixing, jnp.sqrt(energies + level)[None])
