"""An exact E-step that mostly leaves out the columns whose γ has collapsed."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int

from .._core.frames import Chain
from .._core.hyper import Hyper, Moments
from .._core.problem import Problem
from .._numerics.control import anywhere
from .._numerics.scalars import Scalar, single
from ..operators import Dense
from ..operators._wrappers import Stack, as_blocks, stacked_shape
from .e_step import EStep, Outcome
from .factorisation import Factorisation
from .stacked import factorisation

# It works on one column in THINNING as soon as the γ of the rest add up to a NEGLIGIBLE share of σ², and on all
# at every THINNING-th step.
THINNING, NEGLIGIBLE = 8, 0.1

Memory = tuple[Int[Array, ""], Any]  # the steps so far, and the whole E-step's own


class Screening(EStep):
    @property
    def whole(self) -> Factorisation:
        return factorisation(self.problem)

    def opening(self, guess: Inexact[Array, "t n"]) -> Problem:
        return self.whole.opening(guess)

    def first_memory(self, hyper: Hyper, guess: Chain) -> Memory:
        return jnp.zeros_like(hyper.noise_var, jnp.int32), self.whole.first_memory(hyper, guess)

    def run(self, hyper: Hyper, memory: Memory, tol: Scalar, unrolled: bool) -> Outcome:
        problem, (steps, inner), (count, _, n) = self.problem, memory, stacked_shape(self.problem.matrix.operator)

        def wholly() -> tuple[Moments, Any]:
            return self.whole.solved(hyper, inner, shortcut=not unrolled)

        def widened(part: Inexact[Array, "... k"]) -> Inexact[Array, "... n"]:
            return jnp.zeros_like(part, shape=(*part.shape[:-1], count * n)).at[..., index].set(part)

        def narrowly() -> tuple[Moments, Any]:
            e_step, some = factorisation(_narrowed(problem, index)), hyper._replace(gamma=hyper.gamma[index])
            moments, following = e_step.solved(some, inner, shortcut=True)
            return jax.tree.map(lambda part: widened(part) if part.ndim else part, moments), following

        if unrolled or problem.given.gamma is not None:
            moments, inner = wholly()
        else:
            largest = lax.top_k(single(problem.shared(hyper.gamma)[:n]), -(-n // THINNING))[1]
            index = jnp.concatenate([largest + n * dictionary for dictionary in range(count)])
            whole = (steps % THINNING == 0) | (jnp.sum(hyper.gamma.at[index].set(0)) > NEGLIGIBLE * hyper.noise_var)
            moments, inner = lax.cond(anywhere(whole), wholly, narrowly)
        return Outcome(moments, (steps + 1, inner))

    def refresh(self, hyper: Hyper, unknowns: Any) -> tuple[Moments, Any]:
        return self.whole.refresh(hyper, unknowns)

    def unknowns(self, memory: Memory) -> Any:
        return self.whole.unknowns(memory[1])

    def units(self, noise_var: Scalar, unknowns: Any) -> Any:
        return self.whole.units(noise_var, unknowns)

    def settled(self, unknowns: Any) -> tuple[EStep, Any]:
        return self.whole.settled(unknowns)


def _narrowed(problem: Problem, index: Int[Array, " k"]) -> Problem:
    """With only those columns, which are the same in each dictionary, and no groups."""
    a, blocks = problem.matrix.operator, as_blocks(problem.matrix.operator)
    blocks, norms = blocks[:, :, index[: len(index) // len(blocks)]], problem.matrix.column_norms[index]
    a = Stack(blocks) if isinstance(a, Stack) else Dense(blocks[0])
    matrix = dataclasses.replace(problem.matrix, operator=a, column_norms=norms, survey=None)
    return dataclasses.replace(problem, matrix=matrix, x_unit=problem.x_unit[index], weights=None)
