"""Carry out the policy: try a few atoms, run a solver, and fall back if need be. All in working units."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from .._loop import driver
from .._loop.driver import Iterate, Options
from .._model.prepared import Prepared, scaled
from .._model.problem import Estimate, Problem
from .._rules import Rule
from .._solution import Status
from .._solvers import EStep, Solver
from .._support.control import anywhere, only_where
from .._support.numerics import Flag, frozen, select
from . import few, policy
from .answers import Answer, Run, answer, constant, rule_of


def solved(
    problem: Problem,
    posed: Callable[[Prepared], Problem],
    solver: Solver | policy.Auto,
    guess: Estimate | None,
    options: Options,
    rough: bool,
) -> Answer:
    """`problem` is posed for a few atoms, and `posed` poses it again for the matrix as a solver prepares it."""
    solvers = solver.candidates(problem.matrix) if isinstance(solver, policy.Auto) else (solver,)

    def by_solvers(wanted: Flag | bool = True) -> Answer:
        whole = posed(solvers[0].prepare(scaled(problem.matrix), rough))
        return _in_turn(dataclasses.replace(whole, valid=whole.valid & wanted), solvers, guess, options)

    if not policy.tries_few_atoms(solver, problem, options):
        return by_solvers()
    first, trusted = few.attempted(problem, options)
    return lax.cond(anywhere(~trusted), lambda: select(trusted, first, by_solvers(~trusted)), lambda: first)


def _in_turn(problem: Problem, solvers: tuple[Solver, ...], guess: Estimate | None, options: Options) -> Answer:
    """The first solver's answer, or the second's where the policy calls for it."""

    def alone(solver: Solver) -> Answer:
        e_step = solver.e_step(problem)
        return answer(solver, e_step, _attempt(*constant((solver, e_step, guess, options), options)), options)

    if len(solvers) == 1:
        return alone(solvers[0])
    fast, safe = solvers
    fast_step = fast.e_step(problem)
    if options.unrolled:  # a few fixed steps are not meant to converge, so A alone decides
        return lax.cond(policy.suits(fast_step), lambda: alone(fast), lambda: alone(safe))

    run = _attempt(*frozen((fast, fast_step, guess, options)), picky=True)
    first, failed = answer(fast, fast_step, run, options), policy.falls_back(run.state, options)
    # The second E-step is set up inside each branch, since that can cost more than the whole first run.
    unused = driver.begin(safe.e_step(frozen(problem)), safe.m_step(), None)._replace(memory=None)
    last = only_where(failed, _second_attempt, Run(unused, run.history), *frozen((safe, problem, guess, options)))

    # The checkpoint keeps a branch that is not taken from filling its residuals with zeros.
    @jax.checkpoint
    def second() -> Answer:
        return answer(safe, safe.e_step(problem), last, options, failed)

    return lax.cond(anywhere(failed), lambda: select(failed, second(), first), lambda: first)


def _attempt(solver: Solver, e_step: EStep, guess: Estimate | None, options: Options, picky: bool = False) -> Run:
    """If `picky`, a matrix that does not suit the solver gets no steps."""
    rule = rule_of(e_step.problem, solver)
    state = driver.begin(e_step, rule, guess)
    if picky:
        refused = e_step.problem.valid & ~policy.suits(e_step)
        state = state._replace(status=jnp.where(refused, Status.UNRELIABLE.value, state.status))
    state, history = driver.run(e_step, rule, options, solver.max_steps, state)
    return Run(judged(e_step, rule, state), history)


def _second_attempt(solver: Solver, problem: Problem, guess: Estimate | None, options: Options) -> Run:
    state, history = _attempt(solver, solver.e_step(problem), guess, options)
    return Run(state._replace(memory=None), history)  # it has no unknowns, and its memory can be large


def judged(e_step: EStep, rule: Rule, state: Iterate) -> Iterate:
    verdict = policy.judged(*frozen((e_step, rule, state)))
    return state._replace(status=verdict.status, settled=verdict.settled)
