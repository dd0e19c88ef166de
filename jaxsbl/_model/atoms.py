"""A few columns of A in a fixed number of slots."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from ..operators import Dense, Operator
from ..operators._internal import Stack, columns
from .problem import Problem


class Slots(NamedTuple):
    column: Int[Array, " k"]
    used: Bool[Array, " k"]

    def gather(self, values: Inexact[Array, "... n"]) -> Inexact[Array, "... k"]:
        return jnp.where(lax.broadcast_to_rank(self.used, values.ndim), values[..., self.column], 0)

    def atoms(self, a: Operator) -> Inexact[Array, "m k"]:
        return jnp.where(self.used[None], columns(a, self.column)[0].T, 0)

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
