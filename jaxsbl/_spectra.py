"""Factorisations whose derivatives survive repeated and zero singular values."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from ._control import anywhere
from ._numerics import abs2, eps, is_single, single, sqrt

Matrix = Inexact[Array, "m n"]
Square = Inexact[Array, "m m"]

# Float32 finds eigenvalues to about 1e-7 of the largest, so it resolves those above this share to 1%.
SINGLE_PRECISION_RANGE = 1e-5


def gram(a: Matrix) -> Square:
    return jnp.einsum("in,jn->ij", a, a.conj())


def _eigh(matrix: Square) -> tuple[Float[Array, " m"], Square]:
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def row_rotation(a: Matrix, rough: bool) -> Square:
    """U such that UᴴA has orthogonal rows, in order of rising norm.

    With `rough`, U is found in float32 if A's conditioning allows. It is then unitary to 1e-6, which
    changes the noise covariance by that share and leaves noise-free data exact.
    """
    if not rough or is_single(a.dtype):
        return _eigh(gram(a))[1]
    values, vectors = _eigh(gram(single(a)))
    blurred = values[0] < SINGLE_PRECISION_RANGE * values[-1]
    vectors = vectors.astype(a.dtype)
    return lax.cond(anywhere(blurred), lambda: jnp.where(blurred, _eigh(gram(a))[1], vectors), lambda: vectors)


@row_rotation.defjvp
def _row_rotation_jvp(rough: bool, primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Square, Square]:
    # First-order perturbation theory, except that vectors with equal eigenvalues do not turn into each other.
    (a,), (da,) = primals, tangents
    u = row_rotation(a, rough)
    rows = u.conj().T @ a
    values = jnp.sum(abs2(rows), axis=1)
    gaps = values[None] - values[:, None]
    apart = jnp.abs(gaps) > eps(a.dtype) ** 0.5 * (values[None] + values[:, None]) + eps(a.dtype) * values[-1]
    half = u.conj().T @ jnp.einsum("in,jn->ij", da, rows.conj())
    return u, u @ ((half + half.conj().T) * jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0))


@jax.custom_jvp
def range_basis(a: Matrix) -> Matrix:
    """Orthonormal columns that span the range of a tall matrix."""
    return jnp.linalg.qr(a)[0]


@range_basis.defjvp
def _range_basis_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    # Only the span matters, so the basis moves out of it and never turns within it.
    (a,), (da,) = primals, tangents
    q = range_basis(a)
    return q, (da - q @ (q.conj().T @ da)) @ jnp.linalg.pinv(q.conj().T @ a)


def covariance_root(a: Matrix, gamma: Float[Array, " n"], noise_var: Float[Array, ""]) -> Square:
    """A lower triangular L with L Lᴴ = A Γ Aᴴ + σ² I."""
    identity = jnp.eye(len(a), dtype=a.dtype)
    if not is_single(a.dtype):
        return lax.linalg.cholesky(jnp.einsum("in,jn->ij", a * gamma, a.conj()) + noise_var * identity)
    # Forming that matrix in float32 would lose any noise below about −50 dB; QR works on its square root.
    widths = jnp.sqrt(gamma + eps(a.dtype) ** 2 * lax.stop_gradient(noise_var))
    return jnp.linalg.qr(jnp.concatenate([jnp.sqrt(noise_var) * identity, (a * widths).conj().T]), "r").conj().T


def covariance_basis(a: Matrix, gamma: Float[Array, " n"]) -> Square:
    """The eigenvectors of A Γ Aᴴ, as constants."""
    weighted = lax.stop_gradient(a * sqrt(gamma))
    if not is_single(a.dtype):
        return _eigh(gram(weighted))[1]
    return jnp.linalg.svd(jnp.linalg.qr(weighted.conj().T, "r").conj().T)[0]
