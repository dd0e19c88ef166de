"""Operators that preparation builds around the user's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .._numerics.arrays import Flag, Scalar, divide, norm, real_dtype
from .._numerics.compile import multiply
from .._numerics.control import anywhere
from ._base import Operator
from ._matrices import Dense


class Scaled(Operator):
    """An operator with weighted columns. It keeps the operator's own spectral norm if the weights are equal."""

    unscaled: Operator
    weights: Float[Array, " n"]

    def __init__(self, unscaled: Operator, weights: Float[Array, " n"]) -> None:
        self.unscaled = unscaled
        self.weights = weights
        self.shape = unscaled.shape
        self.dtype = unscaled.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self.unscaled.matvec(self.weights * x)

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self.weights * self.unscaled.rmatvec(y)

    def column_bands(self) -> Int[np.ndarray, " n"] | None:
        return self.unscaled.column_bands()

    def spectral_norm(self) -> Scalar:
        def scale_known_norm() -> Scalar:
            return self.weights[0] * self.unscaled.spectral_norm()

        return lax.cond(anywhere(jnp.ptp(self.weights) != 0), super().spectral_norm, scale_known_norm)


class Centred(Operator):
    """A matrix less an offset in each column, without a copy."""

    whole: Dense
    offsets: Float[Array, " n"]

    def __init__(self, whole: Dense, offsets: Float[Array, " n"]) -> None:
        self.whole = whole
        self.offsets = offsets
        self.shape = whole.shape
        self.dtype = whole.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self.whole.matvec(x) - jnp.sum(self.offsets * x)

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self.whole.rmatvec(y) - self.offsets * jnp.sum(y)

    def column_norms(self) -> Float[Array, " n"]:
        is_moved = anywhere(jnp.any(self.offsets != 0))
        return lax.cond(
            is_moved, jax.checkpoint(lambda a: norm(a.to_dense(), axis=0)), lambda a: a.whole.column_norms(), self
        )

    def to_dense(self) -> Inexact[Array, "m n"]:
        return self.whole.matrix - self.offsets


class UnitColumns(Operator):
    """A matrix over its column norms, without a copy. Unless it is `finite`, its products are zero both ways round."""

    unscaled: Dense | Centred
    norms: Float[Array, " n"]
    finite: Flag

    def __init__(self, unscaled: Dense | Centred, norms: Float[Array, " n"], finite: Flag) -> None:
        self.unscaled = unscaled
        self.norms = norms
        self.finite = finite
        self.shape = self.unscaled.shape
        self.dtype = self.unscaled.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        scaled = self._zero_unless_finite(divide(x, self.norms))
        return self._zero_unless_finite(self.unscaled.matvec(scaled))

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        product = self.unscaled.rmatvec(self._zero_unless_finite(y))
        return divide(self._zero_unless_finite(product), self.norms)

    def _zero_unless_finite(self, vector: Inexact[Array, " _"]) -> Inexact[Array, " _"]:
        return jnp.where(self.finite, vector, 0)

    def to_dense(self) -> Inexact[Array, "m n"]:
        return divide(self.unscaled.to_dense(), self.norms[None])


class RowWeighted(Operator):
    """An operator with weighted rows."""

    unweighted: Operator
    weights: Float[Array, " m"]

    def __init__(self, unweighted: Operator, weights: Float[Array, " m"]) -> None:
        self.unweighted = unweighted
        self.weights = weights
        self.shape = unweighted.shape
        self.dtype = unweighted.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self.weights * self.unweighted.matvec(x)

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self.unweighted.rmatvec(self.weights * y)

    def column_bands(self) -> Int[np.ndarray, " n"] | None:
        return self.unweighted.column_bands()


class Projected(Operator):
    """Some columns of an operator, projected off a span."""

    whole: Operator
    span: Inexact[Array, "m k"]  # orthonormal
    kept: Float[Array, " n"]  # 1 for the columns that stay, else 0

    def __init__(self, whole: Operator, span: Inexact[Array, "m k"], kept: Float[Array, " n"]) -> None:
        self.whole = whole
        self.span = span
        self.kept = kept
        self.shape = whole.shape
        self.dtype = whole.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self._project(self.whole.matvec(self.kept * x))

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self.kept * self.whole.rmatvec(self._project(y))

    def column_bands(self) -> Int[np.ndarray, " n"] | None:
        return self.whole.column_bands()

    def _project(self, y: Inexact[Array, " m"]) -> Inexact[Array, " m"]:
        return y - self.span @ (y @ self.span.conj())


class RealParts(Operator):
    """An operator on real vectors. The real parts of its rows come first, and then the imaginary ones."""

    whole: Operator

    def __init__(self, whole: Operator) -> None:
        self.whole = whole
        self.shape = (2 * whole.shape[0], whole.shape[1])
        self.dtype = real_dtype(whole.dtype)

    def matvec(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        y = self.whole.forward(x[None])[0]
        return jnp.concatenate([y.real, y.imag])

    def rmatvec(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        real, imaginary = jnp.split(y, 2)
        return self.whole.adjoint(lax.complex(real, imaginary)[None])[0].real

    def column_norms(self) -> Float[Array, " n"]:
        return self.whole.column_norms()

    def column_bands(self) -> Int[np.ndarray, " n"] | None:
        return self.whole.column_bands()


class Stack(Operator):
    """Several dictionaries, each with its own coefficients and rows: a block-diagonal matrix."""

    blocks: Inexact[Array, "f m n"]

    def __init__(self, blocks: Inexact[Array, "f m n"]) -> None:
        count, m, n = blocks.shape
        self.blocks = blocks
        self.shape = (count * m, count * n)
        self.dtype = blocks.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return jax.vmap(multiply)(self.blocks, x.reshape(len(self.blocks), -1)).ravel()

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        rows = y.conj().reshape(len(self.blocks), -1)
        return jax.vmap(multiply)(rows, self.blocks).conj().ravel()

    def column_norms(self) -> Float[Array, " n"]:
        return jax.vmap(lambda block: Dense(block).column_norms())(self.blocks).ravel()


def as_blocks(a: Operator) -> Inexact[Array, "f m n"]:
    """Return a stack's dictionaries, or any other matrix as the only one."""
    return a.blocks if isinstance(a, Stack) else a.to_dense()[None]


def stacked_shape(a: Any) -> tuple[int, ...]:
    """The shape of `as_blocks(a)`, without forming it."""
    return a.blocks.shape if isinstance(a, Stack) else (1, *a.shape)


def take_columns(a: Operator, index: Int[Array, " k"]) -> Inexact[Array, "f k m"]:
    """Take some columns of a matrix, or of each dictionary in a stack, and return them as rows."""
    if isinstance(a, UnitColumns):
        return divide(take_columns(a.unscaled, index), a.norms[index][:, None])
    if isinstance(a, Centred):
        return take_columns(a.whole, index) - a.offsets[index][:, None]
    return as_blocks(a)[:, :, index].mT


class BlockDiagonal(Operator):
    """A block-diagonal operator, from one whose arrays have a first axis for the `count` blocks."""

    each: Operator

    def __init__(self, each: Operator, count: int) -> None:
        self.each = each
        self.shape = (count * each.shape[0], count * each.shape[1])
        self.dtype = each.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return jax.vmap(lambda a, x: a.matvec(x))(self.each, x.reshape(-1, self.each.shape[1])).ravel()

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return jax.vmap(lambda a, y: a.rmatvec(y))(self.each, y.reshape(-1, self.each.shape[0])).ravel()


class MixedPrecision(Operator):
    """UᴴA in float64, beside a `quick` copy in float32. Without a `rotation`, U is I."""

    unrotated: Operator
    quick: Operator
    rotation: Dense | None

    def __init__(self, unrotated: Operator, quick: Operator, rotation: Dense | None = None) -> None:
        self.unrotated = unrotated
        self.quick = quick
        self.rotation = rotation
        self.shape = unrotated.shape
        self.dtype = unrotated.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        y = self.unrotated.matvec(x)
        return y if self.rotation is None else self.rotation.rmatvec(y)

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self.unrotated.rmatvec(y if self.rotation is None else self.rotation.matvec(y))


def get_quick_copy(a: Operator) -> Operator:
    """Return the float32 copy that `a` holds, or else `a` itself."""
    if isinstance(a, BlockDiagonal):
        count = a.shape[0] // a.each.shape[0]
        return BlockDiagonal(get_quick_copy(a.each), count)
    return a.quick if isinstance(a, MixedPrecision) else a
