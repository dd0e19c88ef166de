"""Every factorisation in the package, with derivatives that survive repeated and zero singular values.

On a CPU, a batched LAPACK call hands its matrices to XLA's threads and waits for them on one of those threads. As many
such calls as there are threads then wait for ever. So these take one matrix at a time, and have their own derivative
rules, since JAX's make such calls in pairs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .basics import abs2, eps, inner, is_single, sqrt
from .compile import Tree, full_precision, varying_alike
from .control import one_by_one

Rectangle = Inexact[Array, "m n"]
Square = Inexact[Array, "m m"]


def unbatched(function: Callable[..., Tree], *arrays: Array) -> Tree:
    """`function(*arrays)`, which must not need a derivative."""
    return lax.platform_dependent(*arrays, cpu=one_by_one(function), default=function)


def eigh(lower: Square) -> tuple[Float[Array, " m"], Square]:
    """Rising eigenvalues and their eigenvectors, as constants, from a Hermitian matrix's lower triangle."""
    vectors, values = unbatched(lambda a: lax.linalg.eigh(a, symmetrize_input=False), lax.stop_gradient(lower))
    return values, vectors


def solve_lower(root: Square, right: Rectangle) -> Rectangle:
    """L⁻¹ times `right`, for a lower triangular L."""

    def solver(transpose: bool) -> Callable[[Any, Rectangle], Rectangle]:
        solve = partial(lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transpose)
        return lambda _, right: unbatched(lambda *both: solve(*both), root, right)

    root, right = varying_alike((root.astype(right.dtype), right))
    return lax.custom_linear_solve(lambda x: root @ x, right, solver(False), solver(True))


@jax.custom_jvp
def cholesky(matrix: Square) -> Square:
    return unbatched(lax.linalg.cholesky, matrix)


@cholesky.defjvp
@full_precision
def _cholesky_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    root = cholesky(*primals)
    change = (tangents[0] + tangents[0].conj().T) / 2
    whitened = solve_lower(root, solve_lower(root, change).conj().T)
    return root, root @ (whitened * _lower_half(root))


def inverse_root(gram: Square, ridge: Float[Array, " m"]) -> Square:
    """L⁻¹, where LLᴴ is `gram` with the `ridge` added to its diagonal."""
    return solve_lower(cholesky(gram + jnp.diag(ridge)), jnp.eye(len(gram), dtype=gram.dtype))


@jax.custom_jvp
def qr(tall: Rectangle) -> tuple[Rectangle, Inexact[Array, "n n"]]:
    """The derivative needs independent columns."""
    q, r = unbatched(lambda a: jnp.linalg.qr(a), tall)
    return q, r


@qr.defjvp
@full_precision
def _qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # Qᴴ dA R⁻¹ is a skew part, by which Q turns, plus an upper triangle with a real diagonal, by which R grows.
    q, r = qr(*primals)
    change = solve_lower(r.conj().T, tangents[0].conj().T).conj().T
    inside = q.conj().T @ change
    growth = (inside + inside.conj().T) * _lower_half(r).T
    return (q, r), (change - q @ growth, growth @ r)


def _lower_half(like: Square) -> Square:
    """Ones below the diagonal, and halves on it."""
    return jnp.tri(len(like), dtype=like.dtype) - jnp.eye(len(like), dtype=like.dtype) / 2


@jax.custom_jvp
def pseudo_inverse(matrix: Square) -> Square:
    """The derivative is that of an inverse."""
    return unbatched(lambda a: jnp.linalg.pinv(a), matrix)


@pseudo_inverse.defjvp
@full_precision
def _pseudo_inverse_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    inverse = pseudo_inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


def row_spectrum(a: Rectangle) -> tuple[Float[Array, " m"], Square]:
    """The eigenvalues of AAᴴ in rising order, and its eigenvectors, as constants."""
    a = lax.stop_gradient(a)
    # LAPACK reads by columns. The barrier makes this transpose a change of view, and not a copy.
    return eigh(lax.optimization_barrier(jnp.einsum("in,jn->ij", a.conj(), a)).T)


def covariance_basis(a: Rectangle, gamma: Float[Array, " n"]) -> Square:
    """The eigenvectors of A Γ Aᴴ, as constants."""
    weighted = lax.stop_gradient(a * sqrt(gamma))
    if not is_single(a.dtype):
        return row_spectrum(weighted)[1]
    return unbatched(lambda tall: jnp.linalg.svd(jnp.linalg.qr(tall, "r").conj().T)[0], weighted.conj().T)


@jax.custom_jvp
def eigenvectors(matrix: Square) -> Square:
    """Of a positive semi-definite matrix, in order of rising eigenvalue."""
    return eigh(matrix)[1]


@eigenvectors.defjvp
@full_precision
def _eigenvectors_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    u = eigenvectors(*primals)
    values = jnp.sum(inner(primals[0] @ u, u), axis=0)
    return u, _turn_eigenvectors(u, values, u.conj().T @ tangents[0] @ u)


@jax.custom_jvp
def follow_rotation(a: Rectangle, u: Rectangle) -> Rectangle:
    """`u`, a constant such that UᴴA has orthogonal rows, with the derivative in A that keeps them so."""
    return u


@follow_rotation.defjvp
@full_precision
def _follow_rotation_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    u = follow_rotation(*primals)
    rows = u.conj().T @ primals[0]
    half = u.conj().T @ jnp.einsum("in,jn->ij", tangents[0], rows.conj())
    turn = _turn_eigenvectors(u, jnp.sum(abs2(rows), axis=1), half + half.conj().T)
    return u, turn + _leave_span(primals[0], tangents[0], u)


@jax.custom_jvp
def follow_span(a: Rectangle, basis: Rectangle) -> Rectangle:
    """`basis`, a constant whose orthonormal columns span those of A, with the derivative in A that keeps them so."""
    return basis


@follow_span.defjvp
@full_precision
def _follow_span_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    basis = follow_span(*primals)
    return basis, _leave_span(primals[0], tangents[0], basis)


def range_basis(a: Rectangle) -> Rectangle:
    """Orthonormal columns that span the range of a tall matrix."""
    return follow_span(a, qr(lax.stop_gradient(a))[0])


def _leave_span(a: Rectangle, change: Rectangle, basis: Rectangle) -> Rectangle:
    """How a basis of A's range moves out of its span when A changes. A square one cannot."""
    if basis.shape[0] == basis.shape[1]:
        return jnp.zeros_like(basis)
    return (change - basis @ (basis.conj().T @ change)) @ pseudo_inverse(basis.conj().T @ a)


def _turn_eigenvectors(u: Rectangle, values: Float[Array, " n"], coupling: Inexact[Array, "n n"]) -> Rectangle:
    """First-order perturbation theory, except that vectors with equal eigenvalues do not turn into each other."""
    gaps = values[None] - values[:, None]
    apart = jnp.abs(gaps) > eps(u.dtype) ** 0.5 * (values[None] + values[:, None]) + eps(u.dtype) * values[-1]
    return u @ (coupling * jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0))
