"""Dense SBL, M-SBL and TSBL."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int

from .._model.atoms import Slots, narrowed
from .._model.frames import Chain
from .._model.hyper import Hyper, Moments
from .._model.prepared import Prepared, compressed, scaled
from .._model.problem import Problem
from .._rules import Prune
from .._solution import Method
from .._support.control import anywhere
from .._support.numerics import Scalar, single
from ..hyperpriors import Hyperprior
from ..operators import Dense
from ..operators._internal import Stack, stacked_shape
from .alternation import Alternating, named_rule
from .e_step import EStep, Outcome
from .factorisation import Factorisation
from .stacked import Stacked

# Pruning works on one column in SHED as soon as the γ of the rest add up to a NEGLIGIBLE share of σ², and on all
# at every SHED-th step. Below this M²N a step is too cheap to repay the compilation.
SHED, NEGLIGIBLE, LEAST_WORK = 8, 0.1, 2**22


class Exact(Alternating):
    """The exact E-step, by a factorisation in the smaller of M and N. Right for every matrix.

    Args:
        update: "mackay" (the default), "em" (the default with a hyperprior), or "prune", which ends
            with exact zeros in γ.
        hyperprior: A prior on γ; flat if left out.
    """

    method = Method.EXACT

    def __init__(
        self, update: Literal["em", "mackay", "prune"] | None = None, *, hyperprior: Hyperprior | None = None
    ) -> None:
        self.rule = named_rule(update or ("mackay" if hyperprior is None else "em"), hyperprior)

    def prepare(self, matrix: Prepared, rough: bool) -> Prepared:
        return matrix if isinstance(matrix.operator, Stack) else compressed(scaled(matrix))

    def e_step(self, problem: Problem) -> EStep:
        a, (count, m, n) = problem.matrix.operator, stacked_shape(problem.matrix.operator)
        matrix = dataclasses.replace(problem.matrix, operator=a if isinstance(a, Stack) else Dense(a.to_dense()))
        sheds = isinstance(self.rule, Prune) and count * m * n * min(m, n) >= LEAST_WORK
        return (Shedding if sheds else _whole)(dataclasses.replace(problem, matrix=matrix))


def _whole(problem: Problem) -> Factorisation:
    return Stacked(problem) if isinstance(problem.matrix.operator, Stack) else Factorisation(problem)


Memory = tuple[Int[Array, ""], Any]  # the steps so far, and the whole E-step's own


class Shedding(EStep):
    """Leaves out the columns whose γ has collapsed."""

    def opening(self, guess: Inexact[Array, "t n"]) -> Problem:
        return _whole(self.problem).opening(guess)

    def first_memory(self, hyper: Hyper, guess: Chain) -> Memory:
        return jnp.zeros_like(hyper.noise_var, jnp.int32), _whole(self.problem).first_memory(hyper, guess)

    def run(self, hyper: Hyper, memory: Memory, tol: Scalar, unrolled: bool) -> Outcome:
        problem, (steps, inner), (count, _, n) = self.problem, memory, stacked_shape(self.problem.matrix.operator)

        def wholly() -> tuple[Moments, Any]:
            return _whole(problem).solved(hyper, inner, shortcut=not unrolled)

        def narrowly() -> tuple[Moments, Any]:
            e_step, some = _whole(narrowed(problem, slots)), hyper._replace(gamma=hyper.gamma[index])
            moments, following = e_step.solved(some, inner, shortcut=True)
            return jax.tree.map(lambda part: slots.scatter(part, count * n) if part.ndim else part, moments), following

        if unrolled or problem.given.gamma is not None:
            moments, inner = wholly()
        else:
            largest = lax.top_k(single(problem.shared(hyper.gamma)[:n]), -(-n // SHED))[1]
            index = jnp.concatenate([largest + n * dictionary for dictionary in range(count)])
            slots = Slots(index, jnp.ones_like(index, bool))
            whole = (steps % SHED == 0) | (jnp.sum(hyper.gamma.at[index].set(0)) > NEGLIGIBLE * hyper.noise_var)
            moments, inner = lax.cond(anywhere(whole), wholly, narrowly)
        return Outcome(moments, (steps + 1, inner))

    def refresh(self, hyper: Hyper, unknowns: Any) -> tuple[Moments, Any]:
        return _whole(self.problem).refresh(hyper, unknowns)

    def unknowns(self, memory: Memory) -> Any:
        return _whole(self.problem).unknowns(memory[1])

    def units(self, noise_var: Scalar, unknowns: Any) -> Any:
        return _whole(self.problem).units(noise_var, unknowns)

    def settled(self, unknowns: Any) -> tuple[EStep, Any]:
        return _whole(self.problem).settled(unknowns)
