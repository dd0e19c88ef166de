"""The interface of a linear operator, with estimates of the norms it does not know."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._numerics.compile import full_precision
from .._numerics.memory import require_memory
from .._numerics.scalars import Scalar, divide, is_complex, norm, real_dtype, sqrt
from .._pickling import Pickled
from ._checks import RESCALING, rounding_in

# Each squared column norm comes out within about √(2/32) = 25%, which is all that scaling columns needs.
NORM_PROBES = 32
# This many are repeated at another scale. A column within this factor of their changes is only rounding.
REPEATED_PROBES, LEAST_NORM = 8, 300
# The power method is then within a few percent, inside the damping rule's margin of ten.
POWER_STEPS = 24


class Operator(eqx.Module):
    """A linear map from N to M numbers. A subclass sets `shape` and `dtype` and defines `matvec`.

    `A @ x` applies it to a vector or to the columns of a matrix, and `A @ B` composes two operators.
    """

    shape: tuple[int, int] = eqx.field(static=True)
    dtype: jnp.dtype = eqx.field(static=True)

    @abc.abstractmethod
    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        """A x, for x of the operator's dtype."""

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        """Aᴴ y; by default JAX's transpose of `matvec`."""
        _, transpose = jax.vjp(self.matvec, jnp.zeros_like(y, shape=self.shape[1]))
        return transpose(y.conj())[0].conj()

    @full_precision
    def forward(self, x: Inexact[Array, "t n"]) -> Inexact[Array, "t m"]:
        """A applied to each row of x. A real operator takes complex rows too."""
        return self._rowwise(jax.vmap(self.matvec), x)

    @full_precision
    def adjoint(self, y: Inexact[Array, "t m"]) -> Inexact[Array, "t n"]:
        """Aᴴ applied to each row of y."""
        return self._rowwise(jax.vmap(self.rmatvec), y)

    @full_precision
    def column_norms(self) -> Float[Array, " n"]:
        """The norm of each column; by default estimated from random probes."""

        def probe(key: Array, scale: float = 1.0) -> Float[Array, " n"]:
            signs = jax.random.rademacher(key, (1, self.shape[0]), real_dtype(self.dtype))
            return jnp.abs(self.adjoint(scale * signs)[0]) / scale

        def add(sums: Float[Array, "2 n"], inputs: tuple[Array, Array]) -> tuple[Float[Array, "2 n"], None]:
            key, repeated = inputs
            sizes = probe(key)
            again = lax.cond(repeated, lambda: probe(key, RESCALING), lambda: sizes)
            return sums + (jnp.stack([sizes, lax.stop_gradient(sizes - again)]) / unit) ** 2, None

        keys = jax.random.split(jax.random.key(0), NORM_PROBES)
        first = probe(keys[0])
        unit = lax.stop_gradient(jnp.max(first)) + jnp.finfo(self.dtype).tiny  # keeps the squares in range
        sums = jnp.stack([(first / unit) ** 2, jnp.zeros_like(first)])
        (squares, changes), _ = lax.scan(
            jax.checkpoint(add), sums, (keys[1:], jnp.arange(NORM_PROBES - 1) < REPEATED_PROBES)
        )
        squares = jnp.where(squares < LEAST_NORM**2 * changes, 0, squares / NORM_PROBES)
        # Columns that differ no more than the probes' own scatter are taken to be equal.
        scatter = (1 if is_complex(self.dtype) else 2) / NORM_PROBES * jnp.mean(squares) ** 2
        equal = (jnp.var(squares) < 1.5 * scatter) & (jnp.min(squares) > 0.02 * jnp.mean(squares))
        return unit * sqrt(jnp.where(equal, jnp.mean(squares), squares))

    @full_precision
    def spectral_norm(self) -> Scalar:
        """‖A‖₂; by default estimated by the power method."""

        def step(x: Inexact[Array, "1 n"], _: None) -> tuple[Inexact[Array, "1 n"], Scalar]:
            z = self.forward(divide(x, norm(x)))
            x = self.adjoint(divide(z, norm(z)))
            return x, norm(x)

        start = self.adjoint(jax.random.normal(jax.random.key(0), (1, self.shape[0]), self.dtype))
        return lax.scan(jax.checkpoint(step), start, length=POWER_STEPS)[1][-1]

    @full_precision
    def to_dense(self) -> Inexact[Array, "m n"]:
        """The matrix itself."""
        m, n = self.shape
        require_memory(
            2 * m * n * np.dtype(self.dtype).itemsize, f"A dense {m} x {n} matrix", "Keep it as an operator."
        )

        def products(scale: float) -> Inexact[Array, "m n"]:
            inputs = scale * jnp.eye(min(m, n), dtype=self.dtype)
            return self.adjoint(inputs).conj() if m < n else self.forward(inputs).T

        matrix, rounding = rounding_in(products)
        return matrix - lax.stop_gradient(rounding)

    @full_precision
    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return Composition(self, other)
        x = jnp.asarray(other)
        if x.ndim not in (1, 2) or len(x) != self.shape[1]:
            raise ValueError(f"An operator of shape {self.shape} cannot be applied to an array of shape {x.shape}.")
        return self.forward(x[None])[0] if x.ndim == 1 else self.forward(x.T).T

    def _rowwise(
        self, apply: Callable[[Inexact[Array, "t _"]], Inexact[Array, "t _"]], x: Inexact[Array, "t _"]
    ) -> Inexact[Array, "t _"]:
        if is_complex(x.dtype) and not is_complex(self.dtype):
            return lax.complex(*jnp.split(apply(jnp.concatenate([x.real, x.imag]).astype(self.dtype)), 2))
        return apply(x.astype(self.dtype))


class Composition(Pickled, Operator):
    """`outer @ inner`: for example a subsampled transform of a signal that is sparse in another basis."""

    outer: Operator
    inner: Operator

    def __init__(self, outer: Operator, inner: Operator) -> None:
        if outer.shape[1] != inner.shape[0]:
            raise ValueError(f"Operators of shapes {outer.shape} and {inner.shape} cannot be composed.")
        self.outer, self.inner = outer, inner
        self.shape = (outer.shape[0], inner.shape[1])
        self.dtype = np.promote_types(outer.dtype, inner.dtype)

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self.outer.forward(self.inner.forward(x[None]))[0].astype(self.dtype)

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self.inner.adjoint(self.outer.adjoint(y[None]))[0].astype(self.dtype)
