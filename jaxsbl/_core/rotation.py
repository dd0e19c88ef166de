"""Make A ready for message passing with scalar variances: a matrix gets orthogonal rows, and any A is surveyed."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._numerics.control import anywhere, left_out
from .._numerics.scalars import Flag, Scalar, abs2, divide, frozen, is_single, select, single
from .._numerics.spectra import rough_row_rotation, row_rotation
from ..operators import Dense, Operator, SubsampledFFT
from ..operators._transforms import _Subsampled
from ..operators._wrappers import Blocks, MixedPrecision, Scaled, Stack, Weighted
from .coherence import SAMPLES, overlaps_locally, sample_columns, sketch_coherence, sketching_matrix
from .flatness import flatness, orthogonality, subsampled_spectrum
from .prepared import Prepared, Survey, compressed, is_dense

# With fewer rows an eigendecomposition costs less than the steps that it saves.
LEAST_UNROTATED = 400
# A tolerance below this could tell float32 from float64, whose products jitter by a squared change near 1e-14.
ROUGH_TOL = 1e-12


def rotated(a: Prepared, rough: bool) -> Prepared:
    """If `rough`, float32 accuracy is enough, and a large matrix whose spectrum is flat is left as it is."""
    if isinstance(a.operator, Stack):
        a = _rotated_stack(a, a.operator, rough)
    elif a.survey is None and is_dense(a):
        a = _rotated_matrix(a, rough)
    else:
        quick = _in_single_precision(a.operator) if rough and not is_single(a.dtype) else None
        operator = a.operator if quick is None else MixedPrecision(a.operator, quick)
        a = dataclasses.replace(a, operator=operator, survey=_surveyed(a, quick or a.operator))
    return dataclasses.replace(a, rough=rough)


def _in_single_precision(a: Operator) -> Operator | None:
    if isinstance(a, Scaled) and isinstance(a.unscaled, _Subsampled):
        return Scaled(a.unscaled.in_single_precision(), single(a.weights))
    return Dense(single(a.matrix)) if isinstance(a, Dense) else None


def _surveyed(a: Prepared, quick: Operator) -> Survey:
    """The survey of an operator, or the one that `prepare` has made."""
    if a.survey is not None:
        return a.survey
    assert isinstance(a.operator, Scaled)
    (m, n), even, source = a.shape, a.operator, a.operator.unscaled
    energies = jnp.full(m, n / m, a.column_norms.dtype)
    if isinstance(source, Weighted):
        # Weights change the rows' energies, which message passing allows for, and not their angles.
        energies *= divide(source.weights**2, jnp.mean(source.weights**2))
        even, source = Scaled(source.unweighted, divide(1, source.unweighted.column_norms())), source.unweighted
    if isinstance(source, _Subsampled):
        peakiness, phi = subsampled_spectrum(source, even.weights)
    else:
        peakiness, phi = even.spectral_norm() ** 2 * min(m, n) / n, orthogonality(even)
    # Each Fourier column overlaps with the others just as every other does.
    coherence, local = sample_columns(quick, 1 if isinstance(source, SubsampledFFT) else SAMPLES)
    return Survey(energies, peakiness, coherence.astype(energies.dtype), local, phi)


def _rotated_stack(a: Prepared, stack: Stack, rough: bool) -> Prepared:
    """Each dictionary for itself. The basis and the survey gain a first axis."""

    def one(block: Inexact[Array, "m n"], norms: Float[Array, " n"]) -> Prepared:
        return _rotated_matrix(Prepared(Dense(block), None, norms, a.finite), rough)

    each = jax.vmap(one)(stack.blocks, a.column_norms.reshape(len(stack.blocks), -1))
    return Prepared(Blocks(each.operator, len(stack.blocks)), each.basis, a.column_norms, a.finite, each.survey)


class _Rows(NamedTuple):
    rotation: Inexact[Array, "m m"]
    rows: Inexact[Array, "m n"]
    mixing: Inexact[Array, "d m"]  # of those rows, for a sketch that does not depend on the rotation
    energies: Float[Array, " m"]
    peakiness: Scalar
    phi: Scalar


def _rotated_matrix(a: Prepared, rough: bool) -> Prepared:
    (m, n), a = a.shape, compressed(a)
    quick = a.operator.to_dense()
    quick = lax.optimization_barrier(single(quick)) if rough else quick  # rounded once, not by each user
    mixing = sketching_matrix(m, quick.dtype)
    mixing = mixing if a.basis is None else mixing @ frozen(a.basis).astype(quick.dtype)

    def turned() -> _Rows:
        rotation = rough_row_rotation(a.operator.to_dense, quick, a.dtype) if rough else row_rotation(quick)
        rounded, one = rotation.astype(quick.dtype), jnp.ones_like(quick.real, shape=())
        rows = rounded.conj().T @ quick
        return _Rows(rotation, rows, mixing @ rounded, jnp.sum(abs2(rows), axis=1), one, one)

    if rough and LEAST_UNROTATED <= m <= n:
        flat, peak, phi = flatness(frozen(quick))

        def unturned() -> _Rows:
            even = jnp.full(m, a.seen_columns[0] / m, phi.dtype)
            return _Rows(jnp.eye(m, dtype=a.dtype), quick, mixing, even, peak, phi)

        found = lax.cond(anywhere(~flat), lambda: select(left_out(~flat), unturned(), turned()), unturned)
    else:
        found = turned()

    rotation, rows, mixing, energies, peakiness, phi = found
    basis = rotation if a.basis is None else a.basis @ rotation
    coherence, local = _overlap(*frozen((mixing, rows, energies)), m)
    energies, peakiness, coherence, phi = (
        x.astype(a.column_norms.dtype) for x in (energies, peakiness, coherence, phi)
    )
    survey = Survey(energies, peakiness, coherence, local, phi)
    if rows.dtype == a.dtype:
        return Prepared(Dense(rows), basis, a.column_norms, a.finite, survey)
    operator = MixedPrecision(a.operator, Dense(rows), Dense(rotation))
    return Prepared(operator, basis, a.column_norms, a.finite, survey)


def _overlap(
    mixing: Inexact[Array, "d r"], rows: Inexact[Array, "r n"], energies: Float[Array, " r"], m: int
) -> tuple[Scalar, Flag]:
    """The stronger half of the rows is levelled for the coherence: a mean shared by all columns does no harm."""
    level = energies + energies[len(energies) // 2] + 1e-6 * energies[-1]
    sketch = (mixing * lax.rsqrt(level + jnp.finfo(rows.dtype).tiny).astype(rows.dtype)[None]) @ rows
    return sketch_coherence(sketch), overlaps_locally(rows, sketch, m)
