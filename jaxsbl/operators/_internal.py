"""Operators that preparation builds around the user's."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .._support.numerics import Flag, Scalar, divide, single
from ._base import Operator
from ._function import Linear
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


def columns(a: Operator, index: Int[Array, "..."]) -> Inexact[Array, "m ..."]:
    """Some columns of a matrix."""
    if isinstance(a, UnitColumns):
        return divide(a.unscaled.matrix[:, index], a.norms[index][None])
    return a.to_dense()[:, index]


class MixedPrecision(Operator):
    """UᴴA, multiplied out in float32 only. Its float64 products, needed for the last few steps, use both factors."""

    rotation: Dense
    unrotated: Dense
    quick: Dense
    precise: Flag | bool

    def __init__(
        self, rotation: Inexact[Array, "m m"], matrix: Inexact[Array, "m n"], quick: Inexact[Array, "m n"]
    ) -> None:
        self.rotation, self.unrotated, self.quick = Dense(rotation), Dense(matrix), Dense(quick)
        self.precise = True
        self.shape, self.dtype = self.unrotated.shape, self.unrotated.dtype

    def precise_if(self, condition: Flag | bool) -> "MixedPrecision":
        """The same operator, with float32 products unless `condition` holds."""
        return eqx.tree_at(lambda operator: operator.precise, self, condition)

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self._either(lambda x: self.rotation.rmatvec(self.unrotated.matvec(x)), self.quick.matvec, x)

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self._either(lambda y: self.unrotated.rmatvec(self.rotation.matvec(y)), self.quick.rmatvec, y)

    def to_dense(self) -> Inexact[Array, "m n"]:
        return self.rotation.matrix.conj().T @ self.unrotated.matrix

    def _either(self, precise: Linear, quick: Linear, x: Inexact[Array, " _"]) -> Inexact[Array, " _"]:
        def rounded(x: Inexact[Array, " _"]) -> Inexact[Array, " _"]:
            return quick(single(x)).astype(x.dtype)

        if isinstance(self.precise, bool):
            return precise(x) if self.precise else rounded(x)
        return lax.cond(self.precise, precise, rounded, x)
