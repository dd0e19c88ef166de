"""Operators that preparation builds around the user's."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .._numerics.scalars import Flag, Scalar, divide, real_dtype
from ._base import Operator
from ._matrices import Dense


class Scaled(Operator):
    """An operator with weighted columns. It keeps the operator's own spectral norm if the weights are equal."""

    unscaled: Operator
    weights: Float[Array, " n"]

    def __init__(self, unscaled: Operator, weights: Float[Array, " n"]) -> None:
        self.unscaled, self.weights = unscaled, weights
        self.shape, self.dtype = unscaled.shape, unscaled.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self.unscaled.matvec(self.weights * x)

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self.weights * self.unscaled.rmatvec(y)

    def spectral_norm(self) -> Scalar:
        known, estimated = lambda: self.weights[0] * self.unscaled.spectral_norm(), super().spectral_norm
        return lax.cond(jnp.ptp(self.weights) == 0, known, estimated)


class UnitColumns(Operator):
    """A matrix over its column norms, without a copy. Unless it is `finite`, its products are zero both ways round."""

    unscaled: Dense
    norms: Float[Array, " n"]
    finite: Flag

    def __init__(self, matrix: Inexact[Array, "m n"], norms: Float[Array, " n"], finite: Flag) -> None:
        self.unscaled, self.norms, self.finite = Dense(matrix), norms, finite
        self.shape, self.dtype = self.unscaled.shape, self.unscaled.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self._masked(self.unscaled.matvec(self._masked(divide(x, self.norms))))

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return divide(self._masked(self.unscaled.rmatvec(self._masked(y))), self.norms)

    def _masked(self, vector: Inexact[Array, " _"]) -> Inexact[Array, " _"]:
        return jnp.where(self.finite, vector, 0)

    def to_dense(self) -> Inexact[Array, "m n"]:
        return divide(self.unscaled.matrix, self.norms[None])


class Weighted(Operator):
    """An operator with weighted rows."""

    unweighted: Operator
    weights: Float[Array, " m"]

    def __init__(self, unweighted: Operator, weights: Float[Array, " m"]) -> None:
        self.unweighted, self.weights = unweighted, weights
        self.shape, self.dtype = unweighted.shape, unweighted.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self.weights * self.unweighted.matvec(x)

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self.unweighted.rmatvec(self.weights * y)


class RealParts(Operator):
    """An operator on real vectors. The real parts of its rows come first, and then the imaginary ones."""

    whole: Operator

    def __init__(self, whole: Operator) -> None:
        self.whole = whole
        self.shape, self.dtype = (2 * whole.shape[0], whole.shape[1]), real_dtype(whole.dtype)

    def matvec(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        y = self.whole.forward(x[None])[0]
        return jnp.concatenate([y.real, y.imag])

    def rmatvec(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        return self.whole.adjoint(lax.complex(*jnp.split(y, 2))[None])[0].real

    def column_norms(self) -> Float[Array, " n"]:
        return self.whole.column_norms()


class Stack(Operator):
    """Several dictionaries, each with its own coefficients and rows: a block-diagonal matrix."""

    blocks: Inexact[Array, "f m n"]

    def __init__(self, blocks: Inexact[Array, "f m n"]) -> None:
        self.blocks, (count, m, n) = blocks, blocks.shape
        self.shape, self.dtype = (count * m, count * n), blocks.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return jnp.einsum("fmn,fn->fm", self.blocks, x.reshape(len(self.blocks), -1)).ravel()

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return jnp.einsum("fm,fmn->fn", y.conj().reshape(len(self.blocks), -1), self.blocks).conj().ravel()

    def column_norms(self) -> Float[Array, " n"]:
        return jax.vmap(lambda block: Dense(block).column_norms())(self.blocks).ravel()


def as_blocks(a: Operator) -> Inexact[Array, "f m n"]:
    """A stack's dictionaries, or any other matrix as the only one."""
    return a.blocks if isinstance(a, Stack) else a.to_dense()[None]


def stacked_shape(a: Any) -> tuple[int, ...]:
    return a.blocks.shape if isinstance(a, Stack) else (1, *a.shape)


def side_by_side(blocks: Inexact[Array, "f m n"]) -> Inexact[Array, "m f*n"]:
    return blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1)


def columns(a: Operator, index: Int[Array, " k"]) -> Inexact[Array, "f k m"]:
    """Some columns of a matrix, or of each dictionary in a stack."""
    if isinstance(a, UnitColumns):
        return divide(a.unscaled.matrix[:, index], a.norms[index][None]).T[None]
    return as_blocks(a)[:, :, index].mT


class Blocks(Operator):
    """A block-diagonal operator, from one whose arrays have a first axis for the `count` blocks."""

    each: Operator

    def __init__(self, each: Operator, count: int) -> None:
        self.each = each
        self.shape, self.dtype = (count * each.shape[0], count * each.shape[1]), each.dtype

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
        self.unrotated, self.quick, self.rotation = unrotated, quick, rotation
        self.shape, self.dtype = unrotated.shape, unrotated.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        y = self.unrotated.matvec(x)
        return y if self.rotation is None else self.rotation.rmatvec(y)

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self.unrotated.rmatvec(y if self.rotation is None else self.rotation.matvec(y))


def rounded(a: Operator) -> Operator:
    """The float32 copy that `a` holds, or else `a` itself."""
    if isinstance(a, Blocks):
        return Blocks(rounded(a.each), a.shape[0] // a.each.shape[0])
    return a.quick if isinstance(a, MixedPrecision) else a
