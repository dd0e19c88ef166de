"""What a solver must provide."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._pickling import Pickled
from .._solution import Method
from .guess import Guess
from .loop import Algorithm, Options, Run
from .problem import Problem
from .report import Answer, Findings


class Found(NamedTuple):
    """What a search returns."""

    answer: Answer
    rest: Any  # where it came to rest: what the solver's `follow` needs


class Solver(Pickled, eqx.Module):
    """Settings only: the arrays of a run live elsewhere. Unless it is unrolled, no derivative meets the search."""

    max_steps: ClassVar[int] = 1000

    def turns_groups(self, options: Options) -> bool:
        """Whether it needs each group of columns in its principal axes."""
        return True

    @abc.abstractmethod
    def search(self, problem: Problem, start: Guess | None, options: Options) -> Found:
        """Solve a problem from `pose_problem`, and judge the result."""

    @abc.abstractmethod
    def follow(self, problem: Problem, rest: Any, options: Options) -> Findings:
        """The findings again, as a function of the problem that has the derivatives of the fixed point."""


class SteppingSolver(Solver):
    """A solver that is one algorithm, whose steps `init` and `step` can take by hand."""

    method: ClassVar[Method]

    @abc.abstractmethod
    def bind(self, problem: Problem, rough: bool = False) -> Algorithm:
        """Do the work on A that the algorithm needs. If `rough`, float32 will do for that."""

    @abc.abstractmethod
    def conclude(self, algorithm: Any, run: Run, options: Options) -> Found:
        """Judge a run, and say what it has found."""

    def make_answer(self, findings: Findings, support: Bool[Array, " n"], run: Run) -> Answer:
        return Answer(
            findings=findings,
            support=support,
            status=run.status,
            method=jnp.full_like(run.status, self.method.value),
            steps=run.steps,
            inner_steps=run.inner_steps,
            history=run.history,
        )
