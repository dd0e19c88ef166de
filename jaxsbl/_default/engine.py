"""Carry out the policy: run a solver, fall back if need be, and attach derivatives. All in working units."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._loop import driver
from .._loop.adjoint import Inputs, Point, implicit
from .._loop.driver import Iterate, Options
from .._model.frames import Chain
from .._model.problem import Estimate, Given, Hyper, Problem
from .._rules import Hold, Rule
from .._solution import Averaging, History, Status
from .._solvers import EStep, Solver
from .._solvers.rotated import VectorAMP
from .._support.control import anywhere, only_where
from .._support.numerics import Flag, frozen, select
from . import averaging, policy


class Answer(NamedTuple):
    hyper: Hyper
    posterior: Chain
    support: Bool[Array, " n"]
    averaging: Averaging | None
    status: Int[Array, ""]
    method: Int[Array, ""]
    steps: Int[Array, ""]
    inner_steps: Int[Array, ""]
    history: History | None


class Run(NamedTuple):
    state: Iterate
    history: History | None


def solved(problem: Problem, solvers: tuple[Solver, ...], guess: Estimate | None, options: Options) -> Answer:
    """The first solver's answer, or the second's where the policy calls for it."""

    def alone(solver: Solver) -> Answer:
        e_step = solver.e_step(problem)
        return answer(solver, e_step, _attempt(*_constant((solver, e_step, guess, options), options)), options)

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


def answer(solver: Solver, e_step: EStep, run: Run, options: Options, wanted: Flag | None = None) -> Answer:
    """What a finished run says about x. Unless it is `wanted`, the answer may be anything finite."""
    problem, state = e_step.problem, run.state
    rule = _rule(problem, solver)
    point = _point(e_step, rule, state, options)

    def result(hyper: Hyper, posterior: Chain, support: Bool[Array, " n"]) -> Answer:
        counts = jnp.full_like(state.steps, solver.method.value), state.steps, state.inner_steps
        return Answer(hyper, posterior, support, None, state.status, *counts, run.history)

    # A run finds one of the two answers, the averaged or the sparse. Holding the other's γ gives the other.
    found_averaged = point.hyper.weights is not None
    if found_averaged:
        assert isinstance(e_step, VectorAMP)
        belief = averaging.from_messages(e_step, point)
    else:
        point = point._replace(posterior=_picked_posterior(e_step, point, state))
        picked = result(point.hyper, point.posterior, rule.support(problem, state.hyper, state.moments))
        if not options.averaged:
            return picked
        belief = averaging.around(problem, point)
        if options.sparse:
            return _with_doubt(picked, belief)

    hyper = Hyper(belief.gamma(options.sparse), point.hyper.noise_var, point.hyper.beta)
    support = hyper.gamma > 0 if options.sparse else belief.inclusion > 0.5
    if found_averaged and not options.sparse:
        posterior = e_step.in_frames(hyper, point.posterior, point.unknowns)._replace(mean=belief.mean)
        return _with_doubt(result(hyper, posterior, support), belief)
    posterior, held = _held(solver, e_step, state, hyper, options, wanted)
    status = jnp.where(state.status == Status.CONVERGED.value, held.status, state.status)
    both = result(hyper, posterior, support)._replace(status=status, inner_steps=state.inner_steps + held.inner_steps)
    return _with_doubt(both, belief)


def _picked_posterior(e_step: EStep, point: Point, state: Iterate) -> Chain:
    """The posterior at a γ that was picked or given. Damping only shrinks a pruned mean, so it is cut off here."""
    posterior = e_step.in_frames(point.hyper, point.posterior, point.unknowns)
    if e_step.problem.given.gamma is not None:
        return posterior
    kept = (point.hyper.gamma != 0) | (state.steps == 0)  # a run that never began keeps its NaN derivatives
    return Chain(*(jnp.where(kept[None], moment, 0) for moment in posterior))


def _with_doubt(given_gamma: Answer, belief: averaging.Belief) -> Answer:
    posterior, extra = belief.errors(given_gamma.posterior)
    return given_gamma._replace(posterior=posterior, averaging=extra)


def _held(
    solver: Solver, e_step: EStep, state: Iterate, hyper: Hyper, options: Options, wanted: Flag | None
) -> tuple[Chain, Iterate]:
    """The posterior at `hyper`, by going on from `state` with no M-step."""
    tol = driver.default_tolerance(e_step, solver.m_step(), state) if options.tol is None else options.tol
    options = Options(frozen(tol), options.max_steps, options.unrolled)
    e_step = dataclasses.replace(e_step, problem=dataclasses.replace(e_step.problem, given=Given(*hyper[:3])))
    alive = (state.steps > 0) & (state.status != Status.DIVERGED.value)
    first = driver.first_iterate(alive, hyper, *e_step.resume(hyper, state.moments, state.memory), None)

    def go_on(e_step: EStep, options: Options, first: Iterate) -> Iterate:
        return driver.run(e_step, Hold(), options, solver.max_steps, first)[0]

    arguments = _constant((e_step, options, first), options)
    last = go_on(*arguments) if wanted is None else only_where(wanted, go_on, arguments[-1], *arguments)
    point = _point(e_step, Hold(), last._replace(settled=last.settled | state.settled), options)
    return e_step.in_frames(point.hyper, point.posterior, point.unknowns), last


def _rule(problem: Problem, solver: Solver) -> Rule:
    return solver.m_step() if problem.given.gamma is None else Hold()


def _constant(tree: Any, options: Options) -> Any:
    """The loop passes derivatives only if it is unrolled."""
    return tree if options.unrolled else frozen(tree)


def _attempt(solver: Solver, e_step: EStep, guess: Estimate | None, options: Options, picky: bool = False) -> Run:
    """If `picky`, a matrix that does not suit the solver gets no steps."""
    rule = _rule(e_step.problem, solver)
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


def _point(e_step: EStep, rule: Rule, state: Iterate, options: Options) -> Point:
    """The last state's arrays, with the derivatives of their fixed point unless the loop has its own."""
    precision = state.moments.precision if options.averaged else None
    point = Point(state.hyper, state.moments.posterior, precision, e_step.unknowns(state.memory))
    if options.unrolled:
        return point
    # The map is linearised at a harmless point if the run diverged, so that its NaNs can be masked out.
    # x must come first: for an empty array `where` returns that argument, and `grad` of `vmap` needs it batched.
    harmless = jax.tree.map(lambda x: jnp.where(state.status != Status.DIVERGED.value, x, 0.5), point)
    return implicit(Inputs(e_step, rule), harmless, jnp.where(state.settled, state.change, jnp.inf))
