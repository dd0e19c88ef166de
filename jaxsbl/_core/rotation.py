"""Make A ready for message passing with scalar variances: a matrix gets orthogonal rows, and any A is surveyed."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._numerics.arrays import Scalar, abs2, inner, is_single, select, to_single
from .._numerics.compile import full_precision
from .._numerics.control import anywhere, branch
from .._numerics.linalg import Rectangle, Square, follow_rotation, follow_span, row_spectrum
from ..operators import Dense, Operator
from ..operators._transforms import SubsampledTransform
from ..operators._wrappers import BlockDiagonal, MixedPrecision, Scaled, Stack, as_blocks
from .matrix import Prepared, Survey, compress_rows, is_dense
from .survey import (
    make_probes,
    measure_coherence,
    measure_flatness,
    measure_orthogonality,
    overlaps_locally,
    survey_operator,
)

# With fewer rows an eigendecomposition costs less than the steps that it saves.
LEAST_UNROTATED = 400
# A tolerance below this could tell float32 from float64, whose products jitter by a squared change near 1e-14.
ROUGH_TOL = 1e-12
# Float32 finds eigenvalues to about 1e-7 of the largest, so it resolves those above this share to 1%.
SINGLE_PRECISION_RANGE = 1e-5


class Rotation(NamedTuple):
    """What `rotate` has found out about a matrix."""

    basis: Inexact[Array, "*f m r"]
    survey: Survey


def rotate(a: Prepared, rough: bool) -> Prepared:
    """If `rough`, float32 accuracy is enough, and a large matrix whose spectrum is flat is left as it is."""
    if isinstance(a.operator, Stack):
        a = _each_dictionary(a, partial(_rotate_matrix, rough=rough))
    elif a.survey is None and is_dense(a):
        a = _rotate_matrix(a, rough)
    else:
        quick = _round_operator(a.operator) if rough and not is_single(a.dtype) else None
        survey = survey_operator(a, quick or a.operator) if a.survey is None else a.survey
        operator = a.operator if quick is None else MixedPrecision(a.operator, quick)
        a = dataclasses.replace(a, operator=operator, survey=survey)
    return dataclasses.replace(a, rough=rough)


def rotate_again(a: Prepared, known: Rotation) -> Prepared:
    """Repeat a rotation without its factorisation, as a function of A that has a fixed point's derivatives.

    A fixed point depends on the rotation only through the rows' span and their energies, so only those move with A.
    """
    if isinstance(a.operator, Stack):
        return _each_dictionary(a, rotate_again, known)
    matrix = a.operator.to_dense()
    basis = follow_span(matrix, known.basis)
    was_rotated = known.survey.peakiness == 1
    energies = _follow_energies(matrix, known.basis, known.survey.row_energies)
    survey = known.survey._replace(row_energies=jnp.where(was_rotated, energies, known.survey.row_energies))
    if _may_stay_unrotated(a):
        orthogonality = measure_orthogonality(Dense(matrix), probes=2)
        survey = survey._replace(orthogonality=jnp.where(was_rotated, 1, orthogonality))
    return Prepared(Dense(basis.conj().T) @ Dense(matrix), basis, a.column_norms, a.finite, survey)


@jax.custom_jvp
def _follow_energies(a: Rectangle, basis: Rectangle, energies: Float[Array, " r"]) -> Float[Array, " r"]:
    """`energies`, the known eigenvalues of AAᴴ, with their derivatives in A."""
    return energies


@_follow_energies.defjvp
@full_precision
def _follow_energies_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    a, basis, _ = primals
    to_rows = follow_rotation(a, basis).conj().T  # whose turning only a second derivative sees
    return _follow_energies(*primals), 2 * jnp.sum(inner(to_rows @ tangents[0], to_rows @ a), axis=1)


def _round_operator(a: Operator) -> Operator | None:
    """A float32 copy, where one can be had."""
    if isinstance(a, Scaled) and isinstance(a.unscaled, SubsampledTransform):
        return Scaled(a.unscaled.in_single_precision(), to_single(a.weights))
    return Dense(to_single(a.matrix)) if isinstance(a, Dense) else None


def _each_dictionary(a: Prepared, function: Callable[..., Prepared], *arguments: Any) -> Prepared:
    """Rotate each of a stack's dictionaries for itself. The basis and the survey gain a first axis."""

    def one(block: Rectangle, norms: Float[Array, " n"], *own: Any) -> Prepared:
        return function(Prepared(Dense(block), None, norms, a.finite), *own)

    blocks = as_blocks(a.operator)
    each = jax.vmap(one)(blocks, a.column_norms.reshape(len(blocks), -1), *arguments)
    return Prepared(BlockDiagonal(each.operator, len(blocks)), each.basis, a.column_norms, a.finite, each.survey)


def _may_stay_unrotated(a: Prepared) -> bool:
    m, n = a.shape
    return LEAST_UNROTATED <= m <= n


class _Rotated(NamedTuple):
    rotation: Square
    rows: Rectangle
    probes: Inexact[Array, "d m"]  # in those rows, for a sketch that does not depend on the rotation
    energies: Float[Array, " m"]
    peakiness: Scalar
    orthogonality: Scalar


def _rotate_matrix(a: Prepared, rough: bool) -> Prepared:
    m, _ = a.shape
    a = compress_rows(a)
    quick = a.operator.to_dense()
    if rough:
        quick = lax.optimization_barrier(to_single(quick))  # rounded once, not by each user
    probes = make_probes(m, quick.dtype)
    if a.basis is not None:
        probes = probes @ a.basis.astype(quick.dtype)

    def turn() -> _Rotated:
        rotation = _find_rough_rotation(a.operator, quick) if rough else follow_rotation(quick, row_spectrum(quick)[1])
        rounded = rotation.astype(quick.dtype)
        rows = rounded.conj().T @ quick
        one = jnp.ones_like(quick.real, shape=())
        return _Rotated(rotation, rows, probes @ rounded, jnp.sum(abs2(rows), axis=1), peakiness=one, orthogonality=one)

    if rough and _may_stay_unrotated(a):
        flat, peakiness = measure_flatness(quick)
        orthogonality = measure_orthogonality(Dense(quick), probes=2)

        def leave() -> _Rotated:
            even = jnp.full(m, a.seen_columns[0] / m, peakiness.dtype)
            return _Rotated(jnp.eye(m, dtype=a.dtype), quick, probes, even, peakiness, orthogonality)

        found = lax.cond(anywhere(~flat), lambda: select(flat, leave(), turn()), leave)
    else:
        found = turn()

    basis = found.rotation if a.basis is None else a.basis @ found.rotation
    operator: Operator = Dense(found.rows)
    if found.rows.dtype != a.dtype:
        operator = MixedPrecision(a.operator, operator, Dense(found.rotation))
    return Prepared(operator, basis, a.column_norms, a.finite, _survey_rows(found, m, a.column_norms.dtype))


def _find_rough_rotation(a: Operator, rounded: Rectangle) -> Square:
    """The rotation as a constant, found from A `rounded` to float32 if its conditioning allows.

    It is then unitary to 1e-6, which changes the noise covariance by that share and leaves noise-free data exact.
    """
    values, vectors = row_spectrum(rounded)
    if is_single(a.dtype):
        return vectors
    blurred = values[0] < SINGLE_PRECISION_RANGE * values[-1]
    return branch(blurred, lambda: row_spectrum(a.to_dense())[1], vectors.astype(a.dtype))


def _survey_rows(found: _Rotated, m: int, real: jnp.dtype) -> Survey:
    """The stronger half of the rows is levelled for the coherence: a mean shared by all columns does no harm."""
    energies = found.energies
    level = energies + energies[len(energies) // 2] + 1e-6 * energies[-1] + jnp.finfo(energies.dtype).tiny
    sketch = (found.probes * lax.rsqrt(level).astype(found.rows.dtype)[None]) @ found.rows
    return Survey(
        row_energies=energies.astype(real),
        peakiness=found.peakiness.astype(real),
        coherence=measure_coherence(sketch).astype(real),
        local=overlaps_locally(found.rows, sketch, m),
        orthogonality=found.orthogonality.astype(real),
    )
