"""A few columns of A in a fixed number of slots, and how every other column relates to them."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._support.lapack import cholesky, solve_lower
from .._support.numerics import abs2, eps, inner
from ..operators import Dense, Operator
from ..operators._internal import Stack, columns
from .problem import Problem

BySwap = Float[Array, "k n"]


class Slots(NamedTuple):
    column: Int[Array, " k"]
    used: Bool[Array, " k"]

    def gather(self, values: Inexact[Array, "... n"]) -> Inexact[Array, "... k"]:
        return jnp.where(lax.broadcast_to_rank(self.used, values.ndim), values[..., self.column], 0)

    def atoms(self, a: Operator) -> Inexact[Array, "m k"]:
        return jnp.where(self.used[None], columns(a, self.column), 0)

    def scatter(self, values: Inexact[Array, "... k"], n: int) -> Inexact[Array, "... n"]:
        zeros = jnp.zeros_like(values, shape=(*values.shape[:-1], n))
        return zeros.at[..., jnp.where(self.used, self.column, n)].set(values, mode="drop")


def narrowed(problem: Problem, slots: Slots) -> Problem:
    """The problem with a column for each slot, of zeros where that is empty, and no groups.

    Of a stack, the slots must hold the same columns of each dictionary in turn.
    """
    a, norms = problem.matrix.operator, slots.gather(problem.matrix.column_norms)
    if isinstance(a, Stack):
        a = Stack(a.blocks[:, :, slots.column[: len(norms) // len(a.blocks)]])
    else:
        a = Dense(slots.atoms(a))
    matrix = dataclasses.replace(problem.matrix, operator=a, column_norms=norms, survey=None)
    return dataclasses.replace(problem, matrix=matrix, x_unit=problem.x_unit[slots.column], weights=None)


class Overlaps(NamedTuple):
    """The ridge regression of every column on the atoms. With ridges of σ²/γ, it is the geometry of the posterior."""

    inverse: Inexact[Array, "k k"]  # of the atoms' Gram matrix with its ridges: their covariance over σ²
    loadings: Inexact[Array, "k n"]
    rest: Float[Array, " n"]  # the share of each column that the atoms leave unexplained

    @property
    def spread(self) -> Float[Array, "k 1"]:
        return jnp.diag(self.inverse).real[:, None]

    def swaps(
        self, x: Inexact[Array, "t k"], q: Inexact[Array, "t n"], ridge: Float[Array, "k 1"] | float
    ) -> tuple[BySwap, BySwap]:
        """If column j took the place of atom k: the fall in the penalised misfit, and j's precision times σ².

        `x` holds the atoms' coefficients, and `q` the residual's product with each column. Removing the atom and adding
        the column are each huge at high SNR, so their difference is taken by hand.
        """
        own, power = self.rest[None] + ridge, jnp.sum(abs2(x), axis=0)[:, None]
        agreement = inner(self.loadings, x.T * q.conj() if len(x) == 1 else x.T @ q.conj())
        precision = own + abs2(self.loadings) / self.spread
        return (jnp.sum(abs2(q), axis=0)[None] + (2 * agreement - power * own) / self.spread) / precision, precision


def overlaps(
    slots: Slots, cross: Inexact[Array, "k n"], ridge: Float[Array, " k"], energies: Float[Array, " n"] | float
) -> Overlaps:
    """From each atom's product with every column, which is zero in an empty slot, and the columns' own `energies`."""
    half = inverse_root(slots.gather(cross), jnp.where(slots.used, ridge, 1))
    whitened = half @ cross
    rest = jnp.maximum(energies - jnp.sum(abs2(whitened), axis=0), 0)
    back = lax.optimization_barrier(half.conj().T)  # a product that transposes as it goes is several times slower
    return Overlaps(back @ half, back @ whitened, rest)


def inverse_root(gram: Inexact[Array, "k k"], ridge: Float[Array, " k"]) -> Inexact[Array, "k k"]:
    """L⁻¹, where LLᴴ is the Gram matrix of unit columns plus the ridges, or enough of them to outweigh rounding."""
    root = cholesky(gram + jnp.diag(jnp.maximum(ridge, 8 * eps(gram.dtype))))
    return solve_lower(root, jnp.eye(len(gram), dtype=gram.dtype))
