"""From checked arrays to a `Solution`: choose the solver, run the driver, attach derivatives, restore units."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int

from .._loop import driver
from .._loop.adjoint import Inputs, Point, implicit
from .._loop.driver import Estimate, Options, Result
from .._model.frames import Chain
from .._model.prepared import Prepared, is_dense, scaled
from .._model.problem import Given, Hyper, Problem, pose
from .._rules import Hold, Rule
from .._solution import Solution, Status
from .._solvers import Solver
from .._support.compile import compiled
from .._support.control import only_where
from .._support.numerics import Flag, all_finite, frozen, select
from ..operators import Operator
from .auto import Auto

# Below this σ² over the power of y, the exact search can turn an ambiguous fit into the right one.
# At 30 dB it took a hundred times longer and gained nothing.
SHARP_TRANSITION = 2e-4


@compiled
def solve(
    a: Operator | Prepared,
    y: Inexact[Array, "m ..."],
    given: Given,
    start: Solution | None,
    solver: Solver | Auto,
    options: Options,
    rough: bool,
) -> Solution:
    matrix = scaled(a)
    solvers = solver.candidates(matrix) if isinstance(solver, Auto) else (solver,)
    problem = pose(solvers[0].prepare(matrix, rough), y, given)
    guess = to_working_units(problem, start)
    if len(solvers) == 2:
        result, method = _with_fallback(problem, solvers[0], solvers[1], guess, options)
    else:
        result, method = _alone(problem, solvers[0], guess, options), jnp.int32(solvers[0].method.value)
    return to_user_units(problem, given, result, method, y.ndim)


def _rule(problem: Problem, solver: Solver) -> Rule:
    return solver.m_step() if problem.given.gamma is None else Hold()


def _attempt(
    problem: Problem, solver: Solver, guess: Estimate | None, options: Options, picky: bool = False
) -> tuple[Result, Any]:
    """A result and its E-step's unknowns. If `picky`, a matrix that does not suit the solver gets no steps."""
    e_step, rule = solver.e_step(problem), _rule(problem, solver)
    state = driver.begin(e_step, rule, guess)
    if picky:
        refused = problem.valid & ~e_step.is_suitable()
        state = state._replace(status=jnp.where(refused, Status.UNRELIABLE.value, state.status))
    state, history = driver.run(e_step, rule, options, options.max_steps or solver.max_steps, state)
    return driver.conclude(e_step, rule, state, history), e_step.unknowns(state.memory)


def _differentiable(problem: Problem, solver: Solver, result: Result, unknowns: Any, wanted: Flag | None) -> Result:
    """The same result, with implicit derivatives."""
    point = Point(result.estimate, unknowns)
    # The map is linearised at a harmless point if the run diverged, so that its NaNs can be masked out.
    # x must come first: for an empty array `where` returns that argument, and `grad` of `vmap` needs it batched.
    harmless = jax.tree.map(lambda x: jnp.where(result.status != Status.DIVERGED.value, x, 0.5), point)
    inputs = Inputs(problem, solver, _rule(problem, solver))
    change = jnp.where(result.settled, result.change, jnp.inf)
    return result._replace(estimate=implicit(inputs, harmless, change, wanted).estimate)


def _alone(problem: Problem, solver: Solver, guess: Estimate | None, options: Options) -> Result:
    if options.unrolled:
        return _attempt(problem, solver, guess, options)[0]
    return _differentiable(problem, solver, *_attempt(*frozen((problem, solver, guess, options))), None)


def _with_fallback(
    problem: Problem, fast: Solver, safe: Solver, guess: Estimate | None, options: Options
) -> tuple[Result, Int[Array, ""]]:
    if options.unrolled:
        # A few fixed steps are not meant to converge, so A alone decides.
        failed = ~fast.e_step(problem).is_suitable()
        result = lax.cond(
            failed, lambda: _alone(problem, safe, guess, options), lambda: _alone(problem, fast, guess, options)
        )
    else:
        constant, guess, options = frozen((problem, guess, options))
        first, unknowns = _attempt(constant, fast, guess, options, picky=True)
        cut_short = options.tol is not None and (options.tol == 0) & (first.status == Status.MAX_STEPS.value)
        failed = problem.valid & ~(first.settled | cut_short)
        if is_dense(problem.matrix):
            failed |= (first.status == Status.AMBIGUOUS.value) & (first.estimate.hyper.noise_var < SHARP_TRANSITION)
        last = only_where(failed, lambda *args: _attempt(*args)[0], first, constant, safe, guess, options)
        result = select(
            failed,
            _differentiable(problem, safe, last._replace(settled=last.settled & failed), None, failed),
            _differentiable(problem, fast, first, unknowns, ~failed),
        )
    return result, jnp.where(failed, safe.method.value, fast.method.value).astype(jnp.int32)


def to_working_units(problem: Problem, start: Solution | None) -> Estimate | None:
    """A warm start. One from a failed run counts as none."""
    if start is None:
        return None
    unit, real = problem.x_unit, problem.y_unit.dtype
    mean, variance = (part.reshape(len(unit), -1).T for part in (start.mean, start.variance))
    variance, lag = ((part / unit / unit).astype(real) for part in (variance, start.lag_covariance.T))
    hyper = Hyper(start.gamma / unit / unit, start.noise_var / problem.y_unit / problem.y_unit, start.beta)
    posterior = Chain((mean / unit).astype(problem.y.dtype), variance, lag)
    estimate = Estimate(Hyper(*(part.astype(real) for part in hyper)), posterior)
    return select(all_finite(estimate), estimate, jax.tree.map(jnp.zeros_like, estimate))


def to_user_units(problem: Problem, given: Given, result: Result, method: Int[Array, ""], ndim: int) -> Solution:
    """Values that the user gave come back as given. Where there is no answer, the rest is NaN."""
    (hyper, posterior), unit = result.estimate, problem.x_unit
    lost = (result.status == Status.BAD_INPUT.value) | (result.status == Status.DIVERGED.value)
    blank = jnp.where(lost, jnp.nan, 0).astype(unit.dtype)
    # y = 0 has no scale of its own, and so no floor under its noise.
    noise_unit = jnp.where(jnp.any(problem.y != 0) | (problem.leftover > 0), problem.y_unit, 0) ** 2
    learned = Hyper(hyper.gamma * unit * unit, hyper.noise_var * noise_unit, hyper.beta)
    gamma, noise_var, beta = (
        own + blank if fixed is None else fixed for own, fixed in zip(learned, given, strict=True)
    )
    mean, variance = (posterior.mean * unit).T + blank, (posterior.variance * unit * unit).T + blank
    history = result.history
    if history is not None:
        history = dataclasses.replace(history, noise_var=history.noise_var * problem.y_unit**2)
    return Solution(
        mean=mean[:, 0] if ndim == 1 else mean,
        variance=variance[:, 0] if ndim == 1 else variance,
        lag_covariance=(posterior.lag * unit * unit).T + blank,
        gamma=gamma,
        support=result.support & ~lost,
        noise_var=noise_var,
        beta=beta,
        status=result.status,
        method=method,
        steps=result.steps,
        inner_steps=result.inner_steps,
        history=history,
    )
