"""The EM loop. Every solver, and the single E-step of `posterior`, runs through here."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._model.frames import Chain
from .._model.problem import Estimate, Hyper
from .._rules import Rule, for_groups
from .._rules.estimates import FIRST_NOISE
from .._solution import History, Status
from .._solvers import EStep
from .._support.control import block_length, repeat
from .._support.numerics import Flag, Scalar, abs2, divide, eps
from .._support.stragglers import finished, with_the_crowd

# A warm start explains y if it misfits by no more than this many σ² per measurement.
EXPLAINED = 2.0
# Rounding alone can move the mean by this many units in the last place at each step.
JITTER = 100


class Options(eqx.Module):
    tol: Scalar | None
    max_steps: int | None = eqx.field(static=True)
    unrolled: bool = eqx.field(static=True, default=False)
    history: bool = eqx.field(static=True, default=False)
    progress: Callable[[Any, Any], None] | None = eqx.field(static=True, default=None)
    sparse: bool = eqx.field(static=True, default=True)
    averaged: bool = eqx.field(static=True, default=False)  # whether a solver that picks each γ averages afterwards
    care: Scalar | None = None  # a factor on the default tolerance


class Iterate(NamedTuple):
    """The loop's state. While it runs, `status` is MAX_STEPS: what it would be if the loop stopped now."""

    hyper: Hyper
    moments: Any
    memory: Any
    schedule: Any
    change: Scalar
    settled: Flag  # converged to the default tolerance or the given one, whichever is looser
    status: Int[Array, ""]
    steps: Int[Array, ""]
    inner_steps: Int[Array, ""]


def begin(e_step: EStep, rule: Rule, start: Estimate | None) -> Iterate:
    """Share out among the γ whatever power of y the warm start misses: without one, all of it."""
    given, m, n = e_step.problem.given, e_step.problem.rows, e_step.problem.matrix.shape[1]
    mean = jnp.zeros_like(e_step.problem.y, shape=(e_step.problem.frames, n)) if start is None else start.posterior.mean
    problem = e_step.opening(mean)
    if start is None:
        zeros, zero = mean.real, jnp.zeros_like(problem.y_unit)
        start = Estimate(Hyper(zeros[0], zero, zero), Chain(mean, zeros, zeros[1:]))
        unexplained = problem.energy / problem.measurements
    else:
        expected = start.hyper.noise_var if given.noise_var is None else given.noise_var
        unexplained = jnp.maximum(problem.misfit(mean) / problem.measurements - EXPLAINED * expected, 0)

    fresh = jnp.where(problem.matrix.column_norms > 0, unexplained * m / n, 0) if given.gamma is None else given.gamma
    noise_var = jnp.maximum(start.hyper.noise_var + FIRST_NOISE * unexplained, problem.floor)
    hyper = given.over(Hyper(start.hyper.gamma + fresh, noise_var, start.hyper.beta))
    guess = Estimate(hyper, start.posterior._replace(variance=start.posterior.variance + fresh), start.restart)
    hyper, schedule = for_groups(rule, problem).start(problem, guess, unexplained)
    return first_iterate(problem.valid, hyper, *e_step.start(guess._replace(hyper=hyper), unexplained), schedule)


def first_iterate(valid: Flag, hyper: Hyper, moments: Any, memory: Any, schedule: Any) -> Iterate:
    status = jnp.where(valid, Status.MAX_STEPS.value, Status.BAD_INPUT.value).astype(jnp.int32)
    change, count = jnp.full_like(hyper.noise_var, jnp.inf), jnp.zeros_like(status)
    return Iterate(hyper, moments, memory, schedule, change, count > 0, status, count, count)


def default_tolerance(e_step: EStep, rule: Rule, state: Iterate) -> Scalar:
    posterior = state.moments.posterior
    return rule.tolerance(e_step.relative(posterior.variance, posterior.mean, state.hyper))


def tolerance(default: Scalar, rule: Rule, options: Options) -> Scalar:
    if options.tol is not None:
        return options.tol
    if options.care is None or rule.creeps:  # a rule that creeps is taken to its fixed point in another way
        return default
    return jnp.clip(options.care * default, (JITTER * eps(default.dtype)) ** 2, default)


def advance(e_step: EStep, rule: Rule, options: Options, state: Iterate) -> Iterate:
    """One E-step and one M-step."""
    default_tol = default_tolerance(e_step, rule, state)
    tol = tolerance(default_tol, rule, options)
    moments, memory, iterations = e_step.run(state.hyper, state.memory, tol, options.unrolled)

    squares = abs2(moments.posterior.mean - state.moments.posterior.mean) / e_step.pace(state.memory) ** 2
    movement = divide(jnp.sum(squares), jnp.sum(moments.posterior.variance))
    update = for_groups(rule, e_step.problem).update
    hyper, schedule, content = update(e_step.problem, state.hyper, moments, state.schedule, movement)

    change = e_step.relative(squares, moments.posterior.mean, state.hyper)  # (M3), (U2)
    status = jnp.where(content & (change < tol), Status.CONVERGED.value, state.status)
    settled = content & (change < jnp.maximum(tol, default_tol))
    finite = jnp.isfinite(change + movement + hyper.noise_var + hyper.beta)
    status = jnp.where(finite, status, Status.DIVERGED.value)
    steps, inner_steps = state.steps + 1, state.inner_steps + iterations
    if options.progress is not None:
        jax.debug.callback(options.progress, steps, change)
    return Iterate(hyper, moments, memory, schedule, change, settled & finite, status, steps, inner_steps)


def is_running(state: Iterate) -> Flag:
    return state.status == Status.MAX_STEPS.value


def run(
    e_step: EStep, rule: Rule, options: Options, usual_steps: int, state: Iterate
) -> tuple[Iterate, History | None]:
    """Scan over blocks of steps. Each block is a loop that a finished run, or batch, does not enter."""
    max_steps = options.max_steps or usual_steps
    length = 1 if options.history else block_length(max_steps)
    step = eqx.filter_closure_convert(lambda state: advance(e_step, rule, options, state), state)
    in_lockstep = options.unrolled or options.history or options.progress is not None

    def block(state: Iterate, end: Int[Array, ""]) -> tuple[Iterate, History | None]:
        def going(state: Iterate) -> Flag:
            return (is_running(state) if in_lockstep else with_the_crowd(is_running(state))) & (state.steps < end)

        state = repeat(going, lambda state: step(state), state, length, options.unrolled)
        record = History(state.change, state.hyper.noise_var, state.hyper.beta, state.inner_steps)
        return state, record if options.history else None

    ends = jnp.minimum(length * jnp.arange(1, math.ceil(max_steps / length) + 1), max_steps)
    state, history = lax.scan(jax.checkpoint(block, prevent_cse=False) if options.unrolled else block, state, ends)
    if not in_lockstep:
        state = finished(lambda state: is_running(state) & (state.steps < max_steps), step, state)
    if options.care is not None:  # the default tolerance is enough
        state = state._replace(
            status=jnp.where(is_running(state) & state.settled, Status.CONVERGED.value, state.status)
        )
    return state, history
