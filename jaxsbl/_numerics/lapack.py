"""Every factorisation in the package, and their derivatives, one matrix at a time.

On a CPU, a batched LAPACK call hands its matrices to XLA's threads and waits for them on one of those threads. As many
such calls as there are threads then wait for ever. JAX's own derivative rules make them in pairs, so these have theirs.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .batches import one_by_one
from .compile import full_precision, varying_alike
from .scalars import Tree

Matrix = Inexact[Array, "m n"]
Square = Inexact[Array, "m m"]


def unbatched(function: Callable[..., Tree], *arrays: Array) -> Tree:
    """`function(*arrays)`, which must not need a derivative."""
    return lax.platform_dependent(*arrays, cpu=one_by_one(function), default=function)


def eigh(lower: Square) -> tuple[Float[Array, " m"], Square]:
    """Rising eigenvalues and their eigenvectors, as constants, from a Hermitian matrix's lower triangle."""
    vectors, values = unbatched(lambda a: lax.linalg.eigh(a, symmetrize_input=False), lax.stop_gradient(lower))
    return values, vectors


def solve_lower(root: Square, right: Matrix) -> Matrix:
    """L⁻¹ times `right`, for a lower triangular L."""

    def solver(transpose: bool) -> Callable[[Any, Matrix], Matrix]:
        def solve(root: Square, right: Matrix) -> Matrix:
            return lax.linalg.triangular_solve(root, right, left_side=True, lower=True, transpose_a=transpose)

        return lambda _, right: unbatched(solve, root, right)

    root, right = varying_alike((root.astype(right.dtype), right))
    return lax.custom_linear_solve(lambda x: root @ x, right, solver(False), solver(True))


@jax.custom_jvp
def cholesky(matrix: Square) -> Square:
    return unbatched(lax.linalg.cholesky, matrix)


@cholesky.defjvp
@full_precision
def _cholesky_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    root, change = cholesky(*primals), (tangents[0] + tangents[0].conj().T) / 2
    whitened = solve_lower(root, solve_lower(root, change).conj().T)
    return root, root @ (whitened * (jnp.tri(len(root), dtype=root.dtype) - jnp.eye(len(root), dtype=root.dtype) / 2))


@jax.custom_jvp
def qr(tall: Matrix) -> tuple[Matrix, Inexact[Array, "n n"]]:
    """The derivative needs independent columns."""
    q, r = unbatched(lambda a: jnp.linalg.qr(a), tall)
    return q, r


@qr.defjvp
@full_precision
def _qr_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[tuple[Matrix, Matrix], tuple[Matrix, Matrix]]:
    # Qᴴ dA R⁻¹ is a skew part, by which Q turns, plus an upper triangle with a real diagonal, by which R grows.
    q, r = qr(*primals)
    change = solve_lower(r.conj().T, tangents[0].conj().T).conj().T
    inside = q.conj().T @ change
    growth = (inside + inside.conj().T) * (jnp.tri(len(r), dtype=r.dtype).T - jnp.eye(len(r), dtype=r.dtype) / 2)
    return (q, r), (change - q @ growth, growth @ r)


@jax.custom_jvp
def pseudo_inverse(matrix: Square) -> Square:
    """The derivative is that of an inverse."""
    return unbatched(lambda a: jnp.linalg.pinv(a), matrix)


@pseudo_inverse.defjvp
@full_precision
def _pseudo_inverse_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    inverse = pseudo_inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse
