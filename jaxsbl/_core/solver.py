"""What the driver asks of a solver."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Int

from .._numerics.scalars import Flag, Scalar
from .._pickling import Pickled
from .._solution import Method
from .hyper import Estimate
from .prepared import Prepared
from .problem import Problem


class Step(NamedTuple):
    state: Any
    change: Scalar  # the mean's squared relative change; not finite if the run has diverged
    tol: Scalar  # the default for that change
    enough: Scalar  # what will do instead, in a run that is slow to get there
    content: Flag  # whether all else is steady too
    iterations: Int[Array, ""] | int = 1


class Algorithm(eqx.Module):
    """A solver bound to a problem. Its state is any pytree that has a `noise_var` and a `beta`."""

    @property
    @abc.abstractmethod
    def problem(self) -> Problem: ...

    @abc.abstractmethod
    def begin(self, start: Estimate | None) -> Any:
        """The state before the first step."""

    @abc.abstractmethod
    def step(self, state: Any, tol: Scalar | None, unrolled: bool) -> Step:
        """One E-step and one M-step. With `unrolled`, reverse mode must be able to pass."""


class Solver(Pickled, eqx.Module):
    """Settings only: the arrays of a run live in its algorithm and its state."""

    method: ClassVar[Method]
    max_steps: ClassVar[int] = 1000

    @abc.abstractmethod
    def prepare(self, matrix: Prepared, rough: bool) -> Prepared:
        """The matrix, `scaled_in_place`, in the form that the algorithm needs. If `rough`, float32 will do."""

    @abc.abstractmethod
    def bind(self, problem: Problem) -> Algorithm: ...
