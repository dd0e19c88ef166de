"""The work that depends on A alone: scaling its columns, and rotating its rows."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from ._coherence import sampled_coherence, sketch_coherence, sketching_matrix
from ._memory import require_room
from ._numerics import Flag, Scalar, abs2, all_finite, divide, frozen
from ._spectra import range_basis, row_rotation
from .operators import Dense, Diagonal, Operator

# An operator with at most this many entries (2 MiB) is solved faster and more exactly as a matrix.
SMALL_OPERATOR = 2**18


class Prepared(eqx.Module):
    """A matrix or operator with its share of the work done, from `prepare`. Its fields are private."""

    # A = basis @ operator @ diag(column_norms), where a missing basis is the identity.
    operator: Operator
    basis: Inexact[Array, "m r"] | None
    column_norms: Float[Array, " n"]
    finite: Flag
    # What message passing needs: each row's squared norm, how far the rows are from orthogonal
    # (‖A‖₂² over its least possible value), and the largest cosine between columns.
    row_energies: Float[Array, " r"] | None = None
    peakiness: Scalar | None = None
    coherence: Scalar | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[0] if self.basis is None else len(self.basis), self.operator.shape[1]

    @property
    def dtype(self) -> jnp.dtype:
        return self.operator.dtype


def is_dense(a: Operator | Prepared) -> bool:
    """Whether the solvers treat A as a matrix."""
    if isinstance(a, Prepared):
        return isinstance(a.operator, Dense)
    return isinstance(a, Dense) or a.shape[0] * a.shape[1] <= SMALL_OPERATOR


def scaled(a: Operator | Prepared) -> Prepared:
    """A with unit columns. Non-finite values are noted and left out."""
    if isinstance(a, Prepared):
        return a
    if is_dense(a):
        # The barrier keeps XLA from folding a constant matrix through the factorisation, which takes minutes.
        matrix = lax.optimization_barrier(a.to_dense())
        norms = Dense(matrix).column_norms()
        usable = jnp.isfinite(norms)
        norms = jnp.where(usable, norms, 0)
        return Prepared(Dense(divide(matrix, norms)), None, norms, jnp.all(usable))
    norms = lax.optimization_barrier(a.column_norms())
    weights = divide(1, norms)
    finite = all_finite((norms, eqx.filter(a, eqx.is_inexact_array)))
    return Prepared(_Scaled(a, Diagonal(weights)), None, norms, finite)


class _Scaled(Operator):
    """An operator times a diagonal, which keeps the operator's spectral norm if the diagonal is constant."""

    unscaled: Operator
    diagonal: Diagonal

    def __init__(self, unscaled: Operator, diagonal: Diagonal) -> None:
        self.unscaled, self.diagonal = unscaled, diagonal
        self.shape, self.dtype = unscaled.shape, unscaled.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self.unscaled.matvec(self.diagonal.weights * x)

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self.diagonal.weights * self.unscaled.rmatvec(y)

    def spectral_norm(self) -> Scalar:
        weights, estimate = self.diagonal.weights, super().spectral_norm
        return lax.cond(jnp.ptp(weights) == 0, lambda: weights[0] * self.unscaled.spectral_norm(), estimate)


def compressed(a: Prepared) -> Prepared:
    """A as a dense matrix with no more rows than columns."""
    if not is_dense(a):
        require_room(a.shape, a.dtype)
        a = Prepared(Dense(a.operator.to_dense()), None, a.column_norms, a.finite)
    rows, columns = a.operator.shape
    return a if rows <= columns else _in_basis(a, range_basis(a.operator.to_dense()))


def rotated(a: Prepared, rough: bool) -> Prepared:
    """A ready for scalar-variance message passing: a matrix gets orthogonal rows, an operator is surveyed."""
    if a.row_energies is not None:
        return a
    if not is_dense(a):
        m, n = a.shape
        energies = jnp.full(m, n / m, a.column_norms.dtype)
        peakiness = a.operator.spectral_norm() ** 2 * min(m, n) / n
        return dataclasses.replace(
            a, row_energies=energies, peakiness=peakiness, coherence=sampled_coherence(a.operator)
        )
    a = compressed(a)
    a = _in_basis(a, row_rotation(a.operator.to_dense(), rough))
    energies = jnp.sum(abs2(a.operator.to_dense()), axis=1)
    coherence = _levelled_coherence(frozen(a), frozen(energies))
    return dataclasses.replace(a, row_energies=energies, peakiness=jnp.ones_like(coherence), coherence=coherence)


def unrotated(a: Prepared) -> Prepared:
    """A with unit columns, in its original rows."""
    if a.basis is None:
        return a
    return Prepared(Dense(a.basis @ a.operator.to_dense()), None, a.column_norms, a.finite)


def _in_basis(a: Prepared, basis: Inexact[Array, "m r"]) -> Prepared:
    operator = Dense(basis.conj().T @ a.operator.to_dense())
    return Prepared(operator, basis if a.basis is None else a.basis @ basis, a.column_norms, a.finite)


def _levelled_coherence(a: Prepared, energies: Float[Array, " r"]) -> Scalar:
    """Coherence once the strongest quarter of the rows is levelled: a mean shared by all columns does no harm."""
    assert a.basis is not None
    level = energies[3 * len(energies) // 4] + 1e-6 * jnp.mean(energies)
    mixing = divide(sketching_matrix(len(a.basis), a.dtype) @ a.basis, jnp.sqrt(energies + level))
    return sketch_coherence(mixing @ a.operator.to_dense())
