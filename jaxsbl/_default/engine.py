"""Run a solver in one of its roles. Each role also says whether a fallback is needed."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._answers.answer import Answer
from .._answers.runs import Attempt, answer, attempt
from .._loop.driver import Options
from .._model.hyper import Estimate
from .._model.prepared import is_dense
from .._model.problem import Problem
from .._solvers import Solver
from .._status.verdict import suits
from .._support.control import only_where
from .._support.numerics import Flag, frozen
from . import policy

Role = Callable[[Solver, Problem, Estimate | None, Options], tuple[Answer, Flag]]


def alone(solver: Solver, problem: Problem, guess: Estimate | None, options: Options) -> tuple[Answer, Flag]:
    algorithm, options = solver.bind(problem), options.for_solver(solver)
    return answer(algorithm, attempt(algorithm, guess, options), options), jnp.array(False)


def on_trial(solver: Solver, problem: Problem, guess: Estimate | None, options: Options) -> tuple[Answer, Flag]:
    algorithm, options = solver.bind(problem), options.for_solver(solver)
    tried = attempt(algorithm, guess, options, picky=True)
    return answer(algorithm, tried, options), policy.falls_back(tried.run, options)


def as_fallback(solver: Solver, problem: Problem, guess: Estimate | None, options: Options) -> tuple[Answer, Flag]:
    """The members of a batch take turns, and those that are not valid take none."""

    def one(solver: Solver, problem: Problem, guess: Estimate | None, options: Options) -> Attempt:
        run, _, history = attempt(solver.bind(problem), guess, options)
        # The probes of an operator's fallback take much memory, and are of no more use.
        state = run.state if is_dense(problem.matrix) else run.state._replace(memory=None)
        return Attempt(run._replace(state=state), None, history)

    options = options.for_solver(solver)
    tried = only_where(problem.valid, one, *frozen((solver, problem, guess, options)))
    # The checkpoint keeps a branch that is not taken from filling its residuals with zeros.
    return jax.checkpoint(lambda: answer(solver.bind(problem), tried, options, problem.valid))(), jnp.array(False)


def if_suited(solver: Solver, problem: Problem, guess: Estimate | None, options: Options) -> tuple[Answer, Flag]:
    """A few fixed steps are not meant to converge, so A alone decides whether the fallback is needed."""
    suited = suits(solver.bind(problem))
    problem = dataclasses.replace(problem, valid=problem.valid & suited)
    return alone(solver, problem, guess, options)[0], ~suited
