"""`init` and `step`, for a loop of your own."""

import dataclasses
from typing import Any

import equinox as eqx
from jaxtyping import Array, Inexact

from .._answers import answers, runs
from .._loop import driver
from .._model.prepared import Prepared, scaled
from .._model.problem import Given, pose
from .._solution import Solution
from .._solvers import GGAMP, EStep, Solver
from .._support.compile import compiled
from .._support.control import repeat
from .._support.numerics import Flag, real_dtype
from ..operators import Operator
from . import inputs
from .entry import Gradient
from .units import to_user_units, to_working_units


class State(eqx.Module):
    """A run between two EM steps: a pytree that holds the problem too. Its fields are private."""

    solver: Solver
    e_step: EStep
    options: driver.Options
    iterate: driver.Iterate
    given: Given
    ndim: int = eqx.field(static=True)

    @property
    def running(self) -> Flag:
        """Whether the run has neither converged nor failed."""
        return driver.is_running(self.iterate)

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

    def going(iterate: driver.Iterate) -> Flag:
        return driver.is_running(iterate) & (iterate.steps == state.iterate.steps)

    def advance(iterate: driver.Iterate) -> driver.Iterate:
        return driver.advance(state.e_step, state.solver.m_step(), state.options, iterate)

    return dataclasses.replace(state, iterate=repeat(going, advance, state.iterate, 1, state.options.unrolled))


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
    e_step = solver.e_step(problem)
    iterate = driver.begin(e_step, solver.m_step(), to_working_units(problem, start))
    return State(solver, e_step, options, iterate, given, y.ndim)


@compiled
def _solution(state: State) -> Solution:
    run = answers.Run(runs.judged(state.e_step, state.solver.m_step(), state.iterate), None)
    answer = answers.answer(state.solver, state.e_step, run, state.options)
    return to_user_units(state.e_step.problem, state.given, answer, state.ndim)
