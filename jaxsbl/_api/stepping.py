"""`init` and `step`, for a loop of your own."""

import dataclasses
from typing import Any

import equinox as eqx
from jaxtyping import Array, Inexact

from .._answers import runs
from .._answers.units import to_user_units, to_working_units
from .._loop import driver
from .._loop.driver import Run
from .._model.prepared import Prepared, scaled
from .._model.problem import Given, pose
from .._solution import Solution
from .._solvers import GGAMP, Algorithm, Solver
from .._support.compile import compiled
from .._support.control import repeat
from .._support.numerics import Flag, real_dtype
from ..operators import Operator
from . import inputs
from .entry import Gradient
from .old_states import upgraded


class State(eqx.Module):
    """A run between two EM steps: a pytree that holds the problem too. Its fields are private."""

    solver: Solver
    algorithm: Algorithm
    options: driver.Options
    run: Run
    given: Given
    ndim: int = eqx.field(static=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(upgraded(state) if "iterate" in state else state)

    @property
    def running(self) -> Flag:
        """Whether the run has neither converged nor failed."""
        return self.run.running

    def solution(self) -> Solution:
        """The answer so far."""
        return _solution(self)


def init(
    A: Any,
    y: Any,
    noise_var: Any = None,
    beta: Any = None,
    *,
    solver: Solver | None = None,
    tol: float | None = None,
    gradient: Gradient | None = None,
    start: Solution | None = None,
) -> State:
    """The state before the first step, for y of shape (M,) or (M, T).

    `solver` is `GGAMP()` by default. With `gradient="unrolled"`, reverse mode can pass through `step`.
    The other arguments are those of `tsbl`.
    """
    solver = GGAMP() if solver is None else solver
    if not isinstance(solver, Solver):
        raise TypeError(f"init needs one definite solver, such as jaxsbl.GGAMP() or jaxsbl.Rotated(), not {solver!r}.")
    if gradient == "implicit":
        raise ValueError("Single steps have no fixed point to differentiate: use gradient='unrolled', or call sbl.")
    problem = inputs.white_data(A, y, noise_var, beta, "init")
    inputs.check_start(start, problem)
    options = inputs.options(tol, None, real_dtype(problem.y.dtype), gradient or "implicit")
    return _init(problem.a, problem.y, problem.given, solver, options, start)


@compiled
def step(state: State) -> State:
    """One E-step and one M-step. A state that is no longer `running` comes back unchanged."""

    def going(run: Run) -> Flag:
        return run.running & (run.steps == state.run.steps)

    def advance(run: Run) -> Run:
        return driver.advance(state.algorithm, state.options, run)

    return dataclasses.replace(state, run=repeat(going, advance, state.run, 1, state.options.unrolled))


@compiled
def _init(
    a: Operator | Prepared,
    y: Inexact[Array, "m ..."],
    given: Given,
    solver: Solver,
    options: driver.Options,
    start: Solution | None,
) -> State:
    problem = pose(solver.prepare(scaled(a), rough=False), y, given)
    algorithm = solver.bind(problem)
    run = Run.first(algorithm.begin(to_working_units(problem, start)), problem.valid)
    return State(solver, algorithm, options.for_solver(solver), run, given, y.ndim)


@compiled
def _solution(state: State) -> Solution:
    algorithm, options = state.algorithm, state.options
    answer = runs.answer(algorithm, runs.so_far(algorithm, state.run, options), options)
    return to_user_units(algorithm.problem, state.given, answer, state.solver.method, state.ndim)
