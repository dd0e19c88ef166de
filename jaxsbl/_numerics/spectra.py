"""Factorisations whose derivatives survive repeated and zero singular values."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact

from . import lapack
from .compile import full_precision
from .control import anywhere, left_out
from .scalars import abs2, eps, inner, is_single, sqrt

Matrix = Inexact[Array, "m n"]
Square = Inexact[Array, "m m"]

# Float32 finds eigenvalues to about 1e-7 of the largest, so it resolves those above this share to 1%.
SINGLE_PRECISION_RANGE = 1e-5


def row_spectrum(a: Matrix) -> tuple[Float[Array, " m"], Square]:
    """The eigenvalues of AAᴴ in rising order, and its eigenvectors, as constants."""
    a = lax.stop_gradient(a)
    # LAPACK reads by columns. The barrier makes this transpose a change of view, and not a copy.
    return lapack.eigh(lax.optimization_barrier(jnp.einsum("in,jn->ij", a.conj(), a)).T)


def rough_row_rotation(a: Callable[[], Matrix], rounded: Matrix, dtype: DTypeLike) -> Square:
    """`row_rotation` of `a()` as a constant, found from that matrix `rounded` to float32 if its conditioning allows.

    It is then unitary to 1e-6, which changes the noise covariance by that share and leaves noise-free
    data exact. A fixed point's first derivatives do not depend on how the rotation moves.
    """
    values, vectors = row_spectrum(rounded)
    if is_single(dtype):
        return vectors
    blurred, vectors = values[0] < SINGLE_PRECISION_RANGE * values[-1], vectors.astype(dtype)
    return lax.cond(
        anywhere(blurred), lambda: jnp.where(left_out(blurred), vectors, row_spectrum(a())[1]), lambda: vectors
    )


@jax.custom_jvp
def row_rotation(a: Matrix) -> Square:
    """U such that UᴴA has orthogonal rows, in order of rising norm."""
    return row_spectrum(a)[1]


@row_rotation.defjvp
@full_precision
def _row_rotation_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Square, Square]:
    (a,), (da,) = primals, tangents
    u = row_rotation(a)
    rows = u.conj().T @ a
    half = u.conj().T @ jnp.einsum("in,jn->ij", da, rows.conj())
    return u, _turning(u, jnp.sum(abs2(rows), axis=1), half + half.conj().T)


@jax.custom_jvp
def eigenvectors(matrix: Square) -> Square:
    """Of a positive semi-definite matrix, in order of rising eigenvalue."""
    return lapack.eigh(matrix)[1]


@eigenvectors.defjvp
@full_precision
def _eigenvectors_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    u = eigenvectors(*primals)
    return u, _turning(u, jnp.sum(inner(primals[0] @ u, u), axis=0), u.conj().T @ tangents[0] @ u)


def _turning(u: Square, values: Float[Array, " m"], coupling: Square) -> Square:
    """First-order perturbation theory, except that vectors with equal eigenvalues do not turn into each other."""
    gaps = values[None] - values[:, None]
    apart = jnp.abs(gaps) > eps(u.dtype) ** 0.5 * (values[None] + values[:, None]) + eps(u.dtype) * values[-1]
    return u @ (coupling * jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0))


@jax.custom_jvp
def range_basis(a: Matrix) -> Matrix:
    """Orthonormal columns that span the range of a tall matrix."""
    return lapack.qr(a)[0]


@range_basis.defjvp
@full_precision
def _range_basis_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    # Only the span matters, so the basis moves out of it and never turns within it.
    (a,), (da,) = primals, tangents
    q = range_basis(a)
    return q, (da - q @ (q.conj().T @ da)) @ lapack.pseudo_inverse(q.conj().T @ a)


def whiten(
    a: Matrix, gamma: Float[Array, " n"], noise_var: Float[Array, ""]
) -> tuple[Square, Matrix, Float[Array, " n"]]:
    """The Cholesky factor L of A Γ Aᴴ + σ² I, then L⁻¹A, and each posterior variance over its γ."""
    m, identity = len(a), jnp.eye(len(a), dtype=a.dtype)
    if not is_single(a.dtype):
        covariance = jnp.einsum("in,jn->ij", a * gamma, a.conj()) + noise_var * identity
        root = lapack.cholesky(covariance)
        whitened = lapack.solve_lower(root, a)
        return root, whitened, jnp.maximum(1 - gamma * jnp.sum(abs2(whitened), axis=0), eps(a.dtype))

    # In float32 that matrix would lose any noise below about −50 dB. QR works on its square root, and
    # with the noise's rows first, the rows of tiny γ keep their relative accuracy.
    widths = jnp.sqrt(gamma + eps(a.dtype) ** 2 * lax.stop_gradient(noise_var))
    q, r = lapack.qr(jnp.concatenate([jnp.sqrt(noise_var) * identity, (a * widths).conj().T]))
    determined = jnp.sum(abs2(q[m:]), axis=1)
    # For up to M coefficients 1 − determined cancels. QQᴴ is a projection, so the rest of their rows gives it.
    _, best = lax.top_k(determined, min(a.shape))
    others = jnp.sum(abs2(q[m + best] @ q.conj().T).at[jnp.arange(len(best)), m + best].set(0), axis=1)
    sharp = determined[best] > 0.5
    kept = jnp.where(sharp, others / jnp.where(sharp, determined[best], 1), 1 - determined[best])
    return r.conj().T, q[m:].conj().T / widths, (1 - determined).at[best].set(kept)


def inverse_root(gram: Square, ridge: Float[Array, " m"]) -> Square:
    """L⁻¹, where LLᴴ is `gram` with the `ridge` added to its diagonal."""
    return lapack.solve_lower(lapack.cholesky(gram + jnp.diag(ridge)), jnp.eye(len(gram), dtype=gram.dtype))


def covariance_basis(a: Matrix, gamma: Float[Array, " n"]) -> Square:
    """The eigenvectors of A Γ Aᴴ, as constants."""
    weighted = lax.stop_gradient(a * sqrt(gamma))
    if not is_single(a.dtype):
        return row_spectrum(weighted)[1]
    return lapack.unbatched(lambda tall: jnp.linalg.svd(jnp.linalg.qr(tall, "r").conj().T)[0], weighted.conj().T)
