"""Every factorisation in the package, and two Krylov methods.

On a CPU, a batched LAPACK call hands its matrices to XLA's threads and waits for them on one of those threads. As many
such calls as there are threads then wait for ever. So the factorisations take one matrix at a time, and have their own
derivative rules, since JAX's make such calls in pairs.

JAX's own GMRES fails under `shard_map`, and compiles four copies of the operator where this needs one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .arrays import Flag, Scalar, abs2, divide, eps, frozen, inner, is_single, select, sqrt
from .compile import Tree, full_precision, varying_alike
from .control import one_by_one

Rectangle = Inexact[Array, "m n"]
Square = Inexact[Array, "m m"]

Vector = Float[Array, " size"]

# The directions remembered, each costing two vectors of memory.
REMEMBERED = 32
MOST_ITERATIONS = 4096
# The updated residual drifts from the true one, which is therefore recomputed this often.
ROUND_LENGTH = 128
# A null direction shows within this many steps, or else the residual falls to a share too small to hide one.
MOST_CURVATURE_STEPS = 20
NEGLIGIBLE_RESIDUAL = 1e-4


def unbatched(function: Callable[..., Tree], *arrays: Array) -> Tree:
    """`function(*arrays)`, which must not need a derivative."""
    return lax.platform_dependent(*arrays, cpu=one_by_one(function), default=function)


def multiply_small(a: Inexact[Array, "... i j"], b: Inexact[Array, "... j k"]) -> Inexact[Array, "... i k"]:
    """a @ b. If j is 1 it is written as a plain product, which XLA fuses."""
    return a * b if a.shape[-1] == 1 else a @ b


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
    """It drops only the singular values that rounding could have made. The derivative is that of an inverse."""
    return unbatched(lambda a: jnp.linalg.pinv(a, rtol=100 * eps(a.dtype)), matrix)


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
    rows = basis.conj().T @ a
    inverse = pseudo_inverse(rows)
    change = _without_derivative(change, _find_dependent_columns(*frozen((rows, inverse))))
    return (change - basis @ (basis.conj().T @ change)) @ inverse


def _find_dependent_columns(a: Square, inverse: Square) -> Bool[Array, " n"]:
    """The columns, other than zeros, that the rest can make up. If one of them changes, the range gains a dimension."""
    in_null_space = jnp.where(jnp.any(a != 0, axis=0), 1 - jnp.sum(inverse.T * a, axis=0).real, 0)
    return (jnp.sum(in_null_space) > 0.5) & (in_null_space > eps(a.dtype) ** 0.5)


def _without_derivative(change: Rectangle, columns: Bool[Array, " n"]) -> Rectangle:
    """A tangent, with NaN in these `columns` unless they are no more than rounding. Its transpose does the same."""

    def mark(_: Any, values: Rectangle) -> Rectangle:
        counts = jnp.abs(values) > eps(values.dtype) ** 0.5 * jnp.max(jnp.abs(values))
        return jnp.where(columns & counts, jnp.nan, values)

    return lax.custom_linear_solve(lambda values: values, change, mark, symmetric=True)


def are_apart(value: Array, other: Array, largest: Array) -> Bool[Array, "..."]:
    """Whether two eigenvalues differ by enough for their eigenvectors to have derivatives."""
    return jnp.abs(value - other) > eps(value.dtype) ** 0.5 * (value + other) + eps(value.dtype) * largest


def _turn_eigenvectors(u: Rectangle, values: Float[Array, " n"], coupling: Inexact[Array, "n n"]) -> Rectangle:
    """First-order perturbation theory, except that vectors with equal eigenvalues do not turn into each other."""
    gaps = values[None] - values[:, None]
    apart = are_apart(values[None], values[:, None], values[-1])
    return u @ (coupling * jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0))


class _Descent(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    size: Scalar  # of the residual, squared
    age: Int[Array, ""]  # the iterations since the residual was the true one


class _Directions(NamedTuple):
    directions: Float[Array, "remembered size"]
    images: Float[Array, "remembered size"]  # of the directions, orthonormal


def solve_minimal_residual(apply: Callable[[Vector], Vector], b: Vector, tol: Scalar) -> tuple[Vector, Scalar]:
    """An x with apply(x) = b to a relative residual of `tol`, if one is found; and the true residual's norm.

    By truncated generalised conjugate residuals. An iteration that ends a round applies the operator to x instead.
    """
    zero = jnp.zeros_like(tol, jnp.int32)
    goal = tol**2 * (b @ b)

    def restart(x: Vector, residual: Vector) -> _Descent:
        return _Descent(x=x, residual=residual, direction=residual, size=residual @ residual, age=zero)

    def going(state: tuple[_Descent, _Directions, Array]) -> Flag:
        descent, _, iterations = state
        return (descent.age > 0) | ((descent.size > 4 * goal) & (iterations < MOST_ITERATIONS))

    def step(state: tuple[_Descent, _Directions, Array]) -> tuple[_Descent, _Directions, Array]:
        descent, memory, iterations = state
        ending = ~(descent.size > goal) | (descent.age == ROUND_LENGTH)
        image = apply(jnp.where(ending, descent.x, descent.direction))
        following, memory = _descend(descent, memory, image)
        return select(ending, restart(descent.x, b - image), following), memory, iterations + 1

    empty = jnp.zeros_like(b, shape=(REMEMBERED, len(b)))
    last, _, _ = lax.while_loop(going, step, (restart(jnp.zeros_like(b), b), _Directions(empty, empty), zero))
    return last.x, jnp.sqrt(last.size)


def _descend(last: _Descent, memory: _Directions, image: Vector) -> tuple[_Descent, _Directions]:
    """Move along the last direction, whose `image` is first made orthogonal to those remembered."""
    overlap = jnp.where(jnp.arange(REMEMBERED, dtype=jnp.int32) < last.age, memory.images @ image, 0)
    image -= overlap @ memory.images
    scale = divide(1, jnp.sqrt(image @ image))
    image *= scale
    direction = scale * (last.direction - overlap @ memory.directions)
    length = image @ last.residual
    residual = last.residual - length * image
    size = residual @ residual
    following = _Descent(
        x=last.x + length * direction,
        residual=residual,
        # After a step that gained little, the new residual would only repeat the last direction.
        direction=jnp.where(length**2 > 0.01 * size, residual, image),
        size=size,
        age=last.age + 1,
    )
    oldest = last.age % REMEMBERED
    return following, _Directions(memory.directions.at[oldest].set(direction), memory.images.at[oldest].set(image))


class _Curvature(NamedTuple):
    residual: Inexact[Array, "..."]
    image: Inexact[Array, "..."]  # of the last direction, which itself is not needed
    size: Scalar  # of the last residual, squared
    curvature: Scalar  # along the last direction
    steps: Int[Array, ""]


def is_definite(apply: Callable[[Array], Array], start: Inexact[Array, "..."]) -> Flag:
    """Run conjugate gradients, in Chronopoulos and Gear's form, and watch for a direction of negative curvature."""
    least_size = NEGLIGIBLE_RESIDUAL * jnp.sum(abs2(start))

    def going(last: _Curvature) -> Flag:
        return (last.curvature > 0) & (last.size > least_size) & (last.steps <= MOST_CURVATURE_STEPS)

    def step(last: _Curvature) -> _Curvature:
        image = apply(last.residual)
        size = jnp.sum(abs2(last.residual))
        kept = size / last.size
        curvature = jnp.sum(inner(image, last.residual)) - kept**2 * last.curvature
        curvature = jnp.where(size > least_size, curvature, 1)
        image += kept * last.image
        residual = last.residual - divide(size, curvature) * image
        return _Curvature(residual=residual, image=image, size=size, curvature=curvature, steps=last.steps + 1)

    first = _Curvature(
        residual=start,
        image=jnp.zeros_like(start),
        size=jnp.full_like(least_size, jnp.inf),
        curvature=jnp.ones_like(least_size),
        steps=jnp.zeros_like(least_size, jnp.int32),
    )
    return lax.while_loop(going, step, first).curvature > 0
