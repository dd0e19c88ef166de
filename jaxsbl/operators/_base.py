"""The interface of a linear operator, and what its products show: its norms, its rounding, and a wrong adjoint."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int
from numpy.typing import ArrayLike

from .._numerics.arrays import Flag, Scalar, divide, frozen, is_complex, norm, real_dtype, sqrt
from .._numerics.compile import full_precision
from .._numerics.memory import require_memory
from .._pickling import Pickled

# Each squared column norm comes out within about √(2/32) = 25%, which is all that scaling columns needs.
NORM_PROBES = 32
# This many probes are repeated at another scale, to show how large their rounding is.
REPEATED_PROBES = 8
# A column within this factor of the repeated probes' changes is only rounding.
LEAST_NORM = 300
# The power method is then within a few percent, inside the damping rule's margin of ten.
POWER_METHOD_STEPS = 24
# A product's rounding changes when its input is scaled by this, which is no power of two. Its true part does not.
RESCALING = 0.7
# Rounding is at most this many times the largest such change.
ROUNDING_MARGIN = 8
# Inner products through the operator and through its adjoint must agree to this share.
ADJOINT_TOL = 1e-3
# An operator tabulates up to this many numbers to give its Gram entries.
MOST_GRAM_ENTRIES = 2**22

GramEntries = Callable[[Int[Array, "..."], Int[Array, "..."]], Inexact[Array, "..."]]

WRONG_ADJOINT = (
    "A's rmatvec is not the adjoint of its matvec, or one of them gives NaN. It must be the conjugate transpose, "
    "with the same scale."
)


class Operator(eqx.Module):
    """A linear map from N to M numbers. A subclass sets `shape` and `dtype` and defines `matvec`.

    `A @ x` applies it to a vector or to the columns of a matrix, and `A @ B` composes two operators.

    Attributes:
        shape: (M, N).
        dtype: The type of the vectors that it takes and returns.
    """

    shape: tuple[int, int] = eqx.field(static=True)
    dtype: jnp.dtype = eqx.field(static=True)
    keeps_products: ClassVar[bool] = False  # whether AᴴA = I

    @abc.abstractmethod
    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        """Apply the operator to a vector.

        Args:
            x: A vector of length N, of the operator's dtype.

        Returns:
            A x.
        """

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        """Apply the adjoint to a vector; by default JAX's transpose of `matvec`.

        Args:
            y: A vector of length M, of the operator's dtype.

        Returns:
            Aᴴ y.
        """
        _, transpose = jax.vjp(self.matvec, jnp.zeros_like(y, shape=self.shape[1]))
        return transpose(y.conj())[0].conj()

    @full_precision
    def forward(self, x: Inexact[Array, "t n"]) -> Inexact[Array, "t m"]:
        """Apply the operator to each row of an array.

        Args:
            x: (T, N). A real operator takes complex rows too.

        Returns:
            (T, M): A times each row.
        """
        return self._apply_to_rows(jax.vmap(self.matvec), x)

    @full_precision
    def adjoint(self, y: Inexact[Array, "t m"]) -> Inexact[Array, "t n"]:
        """Apply the adjoint to each row of an array.

        Args:
            y: (T, M). A real operator takes complex rows too.

        Returns:
            (T, N): Aᴴ times each row.
        """
        return self._apply_to_rows(jax.vmap(self.rmatvec), y)

    @full_precision
    def column_norms(self) -> Float[Array, " n"]:
        """Find the norm of each column; by default from random probes.

        Returns:
            (N,): the norms, or estimates of them.
        """

        def probe(key: Array, scale: float = 1.0) -> Float[Array, " n"]:
            signs = jax.random.rademacher(key, (1, self.shape[0]), real_dtype(self.dtype))
            return jnp.abs(self.adjoint(scale * signs)[0]) / scale

        def add_probe(sums: Float[Array, "2 n"], inputs: tuple[Array, Array]) -> tuple[Float[Array, "2 n"], None]:
            key, is_repeated = inputs
            sizes = probe(key)
            again = lax.cond(is_repeated, lambda: probe(key, RESCALING), lambda: sizes)
            change = lax.stop_gradient(sizes - again)
            return sums + (jnp.stack([sizes, change]) / unit) ** 2, None

        keys = jax.random.split(jax.random.key(0), NORM_PROBES)
        first = probe(keys[0])
        unit = lax.stop_gradient(jnp.max(first)) + jnp.finfo(self.dtype).tiny  # keeps the squares in range
        sums = jnp.stack([(first / unit) ** 2, jnp.zeros_like(first)])
        is_repeated = jnp.arange(NORM_PROBES - 1) < REPEATED_PROBES
        (squares, changes), _ = lax.scan(jax.checkpoint(add_probe), sums, (keys[1:], is_repeated))
        squares = jnp.where(squares < LEAST_NORM**2 * changes, 0, squares / NORM_PROBES)

        # Columns that differ no more than the probes' own scatter are taken to be equal.
        average = jnp.mean(squares)
        scatter = (1 if is_complex(self.dtype) else 2) / NORM_PROBES * average**2
        are_equal = (jnp.var(squares) < 1.5 * scatter) & (jnp.min(squares) > 0.02 * average)
        return unit * sqrt(jnp.where(are_equal, average, squares))

    def column_bands(self) -> Int[np.ndarray, " n"] | None:
        """Tell which columns are of one kind, such as a wavelet's level. The solvers take these as `Prior.bands`.

        Returns:
            (N,): labels that count up from 0, or None if all columns are alike.
        """
        return None

    @full_precision
    def find_gram(self) -> GramEntries | None:
        """Make a function that looks up entries of AᴴA. By default only a small operator has one.

        Returns:
            A function of two arrays of column numbers, which broadcast; or None, and the solvers then take probes.
        """
        if max(self.shape) * self.shape[1] > MOST_GRAM_ENTRIES:
            return None
        matrix = self.to_dense()
        gram = matrix.conj().T @ matrix
        return lambda i, j: gram[i, j]

    @full_precision
    def spectral_norm(self) -> Scalar:
        """Find the largest singular value; by default by the power method.

        Returns:
            ‖A‖₂, or an estimate of it.
        """

        def step(x: Inexact[Array, "1 n"], _: None) -> tuple[Inexact[Array, "1 n"], Scalar]:
            z = self.forward(divide(x, norm(x)))
            x = self.adjoint(divide(z, norm(z)))
            return x, norm(x)

        start = self.adjoint(jax.random.normal(jax.random.key(0), (1, self.shape[0]), self.dtype))
        _, estimates = lax.scan(jax.checkpoint(step), start, length=POWER_METHOD_STEPS)
        return estimates[-1]

    @full_precision
    def to_dense(self) -> Inexact[Array, "m n"]:
        """Form the matrix.

        Returns:
            (M, N): the operator's entries.
        """
        m, n = self.shape
        size = 2 * m * n * np.dtype(self.dtype).itemsize
        require_memory(size, f"A dense {m} x {n} matrix", "Keep it as an operator.")

        def apply_to_identity(scale: float) -> Inexact[Array, "m n"]:
            inputs = scale * jnp.eye(min(m, n), dtype=self.dtype)
            return self.adjoint(inputs).conj() if m < n else self.forward(inputs).T

        matrix, rounding = find_rounding(apply_to_identity)
        return matrix - lax.stop_gradient(rounding)

    @overload
    def __matmul__(self, other: "Operator") -> "Composition": ...

    @overload
    def __matmul__(self, other: ArrayLike) -> Inexact[Array, "m ..."]: ...

    @full_precision
    def __matmul__(self, other: "Operator | ArrayLike") -> "Composition | Array":
        """Compose with another operator, or apply to an array.

        Args:
            other: An operator with N rows, or an array of shape (N,) or (N, T).

        Returns:
            A `Composition`, or an array of shape (M,) or (M, T).
        """
        if isinstance(other, Operator):
            return Composition(self, other)
        x = jnp.asarray(other)
        if x.ndim not in (1, 2) or len(x) != self.shape[1]:
            raise ValueError(f"An operator of shape {self.shape} cannot be applied to an array of shape {x.shape}.")
        return self.forward(x[None])[0] if x.ndim == 1 else self.forward(x.T).T

    def _apply_to_rows(self, apply: Callable[[Array], Array], x: Inexact[Array, "t _"]) -> Inexact[Array, "t _"]:
        """Apply a batched product in the operator's dtype. A real operator takes each part as a row of its own."""
        if is_complex(x.dtype) and not is_complex(self.dtype):
            parts = jnp.concatenate([x.real, x.imag]).astype(self.dtype)
            real, imaginary = jnp.split(apply(parts), 2)
            return lax.complex(real, imaginary)
        return apply(x.astype(self.dtype))


class Composition(Pickled, Operator):
    """`outer @ inner`: for example a subsampled transform of a signal that is sparse in another basis.

    Args:
        outer: The operator that is applied last.
        inner: The operator that is applied first. It has as many rows as `outer` has columns.
    """

    outer: Operator
    inner: Operator

    def __init__(self, outer: Operator, inner: Operator) -> None:
        if outer.shape[1] != inner.shape[0]:
            raise ValueError(f"Operators of shapes {outer.shape} and {inner.shape} cannot be composed.")
        self.outer = outer
        self.inner = inner
        self.shape = (outer.shape[0], inner.shape[1])
        self.dtype = np.promote_types(outer.dtype, inner.dtype)

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self.outer.forward(self.inner.forward(x[None]))[0].astype(self.dtype)

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self.inner.adjoint(self.outer.adjoint(y[None]))[0].astype(self.dtype)

    def column_norms(self) -> Float[Array, " n"]:
        if self.outer.keeps_products:
            return self.inner.column_norms().astype(real_dtype(self.dtype))
        return super().column_norms()

    def column_bands(self) -> Int[np.ndarray, " n"] | None:
        return self.inner.column_bands()

    def find_gram(self) -> GramEntries | None:
        return self.inner.find_gram() if self.outer.keeps_products else super().find_gram()


def subtract_places(i: Int[Array, "..."], j: Int[Array, "..."], grid: tuple[int, ...]) -> tuple[Int[Array, "..."], ...]:
    """Find the lag along each axis between the columns i and j of a flattened `grid`."""
    return tuple(map(jnp.subtract, jnp.unravel_index(i, grid), jnp.unravel_index(j, grid)))


def find_rounding(form_matrix: Callable[[float], Any]) -> tuple[Any, Any]:
    """Return `form_matrix(1)`, and its entries that are only rounding: scaling its columns would blow those up.

    `form_matrix(c)` computes the matrix, in NumPy or JAX, from inputs that are c times as large.
    """
    matrix = form_matrix(1.0)
    change = abs(matrix - form_matrix(RESCALING) / RESCALING)
    small_in_column = abs(matrix) <= ROUNDING_MARGIN * change.max(axis=0, keepdims=True)
    small_in_row = abs(matrix) <= ROUNDING_MARGIN * change.max(axis=1, keepdims=True)
    return matrix, matrix * (small_in_column & small_in_row)


def is_adjoint(matvec: Callable[..., Any], rmatvec: Callable[..., Any], shape: tuple[int, int], dtype: Any) -> Any:
    """Whether ⟨y, matvec(x)⟩ = ⟨rmatvec(y), x⟩, for NumPy or JAX functions.

    A random y shows most faults, and y = Ax shows a small error of scale.
    """
    real, imaginary = np.random.default_rng(0).standard_normal((2, sum(shape)))
    numbers = real + 1j * imaginary if is_complex(dtype) else real
    y, x = np.split(numbers.astype(dtype), [shape[0]])
    image = matvec(x)
    scale = abs(image).max()
    scale = scale + (scale == 0)
    image = image / scale
    agrees = True
    for probe in (y, image):
        terms = probe.conj() * image
        through_adjoint = ((rmatvec(probe) / scale).conj() * x).sum()
        size = abs(terms.sum()) + (abs(terms) ** 2).sum() ** 0.5
        agrees &= abs(terms.sum() - through_adjoint) <= ADJOINT_TOL * size
    return agrees


def find_given_adjoints(a: Any) -> list[Any]:
    """List the operators within `a` whose `rmatvec` the user wrote."""
    if isinstance(a, tuple):
        return [found for part in a for found in find_given_adjoints(part)]
    if not isinstance(a, eqx.Module) or not hasattr(a, "rmatvec"):
        return []
    is_passed_in = getattr(a, "_rmatvec", None) is not None
    if is_passed_in or not type(a).rmatvec.__module__.startswith(__package__):
        return [a]
    return [part for field in dataclasses.fields(a) for part in find_given_adjoints(getattr(a, field.name))]


def has_true_adjoints(a: Any) -> Flag:
    """Whether every `rmatvec` that the user wrote within `a` is the adjoint of its `matvec`."""

    def is_true(part: Operator) -> Flag:
        return is_adjoint(
            matvec=lambda x: part.matvec(jnp.asarray(x)),
            rmatvec=lambda y: part.rmatvec(jnp.asarray(y)),
            shape=part.shape,
            dtype=part.dtype,
        )

    return jnp.all(jnp.array([is_true(part) for part in find_given_adjoints(frozen(a))], bool))
