"""Run a solver in one of its roles, and judge the run. Each role also says whether a fallback is needed."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from .._answers.answers import Answer, Run, answer, constant
from .._answers.runs import attempt
from .._loop.driver import Options
from .._model.prepared import is_dense
from .._model.problem import Estimate, Problem
from .._solvers import Solver
from .._status import verdict
from .._support.control import only_where
from .._support.numerics import Flag, frozen
from . import policy

Role = Callable[[Solver, Problem, Estimate | None, Options], tuple[Answer, Flag]]


def alone(solver: Solver, problem: Problem, guess: Estimate | None, options: Options) -> tuple[Answer, Flag]:
    e_step = solver.e_step(problem)
    run = attempt(*constant((solver, e_step, guess, options), options))
    return answer(solver, e_step, run, options), jnp.array(False)


def on_trial(solver: Solver, problem: Problem, guess: Estimate | None, options: Options) -> tuple[Answer, Flag]:
    """A matrix that does not suit the solver gets no steps."""
    e_step = solver.e_step(problem)
    run = attempt(*frozen((solver, e_step, guess, options)), picky=True)
    return answer(solver, e_step, run, options), policy.falls_back(run.state, options)


def as_fallback(solver: Solver, problem: Problem, guess: Estimate | None, options: Options) -> tuple[Answer, Flag]:
    """The members of a batch take turns, and those that are not valid take none."""

    def one(solver: Solver, problem: Problem, guess: Estimate | None, options: Options) -> Run:
        state, history = attempt(solver, solver.e_step(problem), guess, options)
        # The probes of an operator's fallback take much memory, and are of no more use.
        return Run(state if is_dense(problem.matrix) else state._replace(memory=None), history)

    run = only_where(problem.valid, one, *frozen((solver, problem, guess, options)))

    # The checkpoint keeps a branch that is not taken from filling its residuals with zeros.
    answered = jax.checkpoint(lambda: answer(solver, solver.e_step(problem), run, options, problem.valid))
    return answered(), jnp.array(False)


def if_suited(solver: Solver, problem: Problem, guess: Estimate | None, options: Options) -> tuple[Answer, Flag]:
    """The solver alone if A suits it, and else its fallback alone."""
    safe, task = policy.Auto().candidates(problem.matrix)[-1], (problem, guess, options)
    return lax.cond(verdict.suits(solver.e_step(problem)), lambda: alone(solver, *task), lambda: alone(safe, *task))
