"""Run a solver, and judge the run."""

import jax.numpy as jnp

from .._loop import driver
from .._loop.driver import Iterate, Options
from .._model.problem import Estimate
from .._rules import Rule
from .._solution import Status
from .._solvers import EStep, Solver
from .._status import verdict
from .._support.numerics import frozen
from .answers import Run, rule_of


def attempt(solver: Solver, e_step: EStep, guess: Estimate | None, options: Options, picky: bool = False) -> Run:
    rule = rule_of(e_step.problem, solver)
    state = driver.begin(e_step, rule, guess)
    if picky:
        refused = e_step.problem.valid & ~verdict.suits(e_step)
        state = state._replace(status=jnp.where(refused, Status.UNRELIABLE.value, state.status))
    state, history = driver.run(e_step, rule, options, solver.max_steps, state)
    return Run(judged(e_step, rule, state), history)


def judged(e_step: EStep, rule: Rule, state: Iterate) -> Iterate:
    last = verdict.judged(*frozen((e_step, rule, state)))
    return state._replace(status=last.status, settled=last.settled)
