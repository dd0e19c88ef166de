"""What a finished run says about x, with derivatives attached. All in working units."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._loop import driver
from .._loop.adjoint import Inputs, Point, implicit
from .._loop.driver import Iterate, Options
from .._model.frames import Chain
from .._model.prepared import is_dense
from .._model.problem import Given, Hyper, Problem
from .._rules import Hold, Prune, Rule, for_groups
from .._solution import Averaging, History, Status
from .._solvers import EStep, Solver
from .._solvers.rotated import VectorAMP
from .._support.control import only_where
from .._support.numerics import Flag, frozen
from . import averaging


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
    noise_shape: Float[Array, " m"] | None = None  # each row's variance over σ², if that was learned


class Run(NamedTuple):
    state: Iterate
    history: History | None


def answer(solver: Solver, e_step: EStep, run: Run, options: Options, wanted: Flag | None = None) -> Answer:
    """What a finished run says about x. Unless it is `wanted`, the answer may be anything finite."""
    state, rule = run.state, rule_of(e_step.problem, solver)
    point = fixed_point(e_step, rule, state, options)
    e_step, noise_shape = e_step.settled(point.unknowns)
    problem = e_step.problem

    def result(hyper: Hyper, posterior: Chain, support: Bool[Array, " n"]) -> Answer:
        counts = jnp.full_like(state.steps, solver.method.value), state.steps, state.inner_steps
        return Answer(hyper, posterior, support, None, state.status, *counts, run.history, noise_shape)

    # A run finds one of the two answers, the averaged or the sparse. Holding the other's γ gives the other.
    found_averaged = point.hyper.weights is not None
    if found_averaged:
        assert isinstance(e_step, VectorAMP)
        belief = averaging.from_messages(e_step, point, options.sparse)
    else:
        point = point._replace(posterior=_picked_posterior(e_step, point, state))
        support = for_groups(rule, problem).support(problem, state.hyper, state.moments)
        picked = result(point.hyper, point.posterior, support)
        if not options.averaged:
            return picked
        belief = averaging.around(problem, point, atoms=isinstance(rule, Prune) and is_dense(problem.matrix))
        if options.sparse:
            return with_doubt(picked, belief)

    hyper = Hyper(belief.gamma, point.hyper.noise_var, point.hyper.beta)
    support = hyper.gamma > 0 if options.sparse else belief.inclusion > 0.5
    if found_averaged and not options.sparse:
        posterior = e_step.in_frames(hyper, point.posterior, point.unknowns)._replace(mean=belief.mean)
        return with_doubt(result(hyper, posterior, support), belief)
    posterior, held = _held(solver, e_step, state, hyper, options, wanted)
    status = jnp.where(state.status == Status.CONVERGED.value, held.status, state.status)
    both = result(hyper, posterior, support)._replace(status=status, inner_steps=state.inner_steps + held.inner_steps)
    return with_doubt(both, belief)


def _picked_posterior(e_step: EStep, point: Point, state: Iterate) -> Chain:
    """The posterior at a γ that was picked or given. Damping only shrinks a pruned mean, so it is cut off here."""
    posterior = e_step.in_frames(point.hyper, point.posterior, point.unknowns)
    if e_step.problem.given.gamma is not None:
        return posterior
    kept = (point.hyper.gamma != 0) | (state.steps == 0)  # a run that never began keeps its NaN derivatives
    return Chain(*(jnp.where(kept[None], moment, 0) for moment in posterior))


def with_doubt(given_gamma: Answer, belief: averaging.Belief) -> Answer:
    posterior, extra = belief.errors(given_gamma.posterior)
    return given_gamma._replace(posterior=posterior, averaging=extra)


def _held(
    solver: Solver, e_step: EStep, state: Iterate, hyper: Hyper, options: Options, wanted: Flag | None
) -> tuple[Chain, Iterate]:
    """The posterior at `hyper`, by going on from `state` with no M-step."""
    tol = driver.tolerance(driver.default_tolerance(e_step, solver.m_step(), state), solver.m_step(), options)
    options = Options(frozen(tol), options.max_steps, options.unrolled)
    e_step = dataclasses.replace(e_step, problem=dataclasses.replace(e_step.problem, given=Given(*hyper[:3])))
    alive = (state.steps > 0) & (state.status != Status.DIVERGED.value)
    first = driver.first_iterate(alive, hyper, *e_step.resume(hyper, state.moments, state.memory), None)

    def go_on(e_step: EStep, options: Options, first: Iterate) -> Iterate:
        return driver.run(e_step, Hold(), options, solver.max_steps, first)[0]

    arguments = constant((e_step, options, first), options)
    last = go_on(*arguments) if wanted is None else only_where(wanted, go_on, *arguments)
    point = fixed_point(e_step, Hold(), last._replace(settled=last.settled | state.settled), options)
    return e_step.in_frames(point.hyper, point.posterior, point.unknowns), last


def rule_of(problem: Problem, solver: Solver) -> Rule:
    return solver.m_step() if problem.given.gamma is None else Hold()


def constant(tree: Any, options: Options) -> Any:
    """The loop passes derivatives only if it is unrolled."""
    return tree if options.unrolled else frozen(tree)


def fixed_point(e_step: EStep, rule: Rule, state: Iterate, options: Options) -> Point:
    """The last state's arrays, with the derivatives of their fixed point unless the loop has its own."""
    precision = state.moments.precision if options.averaged else None
    point = Point(state.hyper, state.moments.posterior, precision, e_step.unknowns(state.memory))
    if options.unrolled:
        return point
    # The map is linearised at a harmless point if the run diverged, so that its NaNs can be masked out.
    # x must come first: for an empty array `where` returns that argument, and `grad` of `vmap` needs it batched.
    harmless = jax.tree.map(lambda x: jnp.where(state.status != Status.DIVERGED.value, x, 0.5), point)
    return implicit(Inputs(e_step, rule), harmless, jnp.where(state.settled, state.change, jnp.inf))
