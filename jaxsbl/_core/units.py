"""Between a `Solution` in the user's units and the solvers' arrays in working units."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._numerics.scalars import Scalar, all_finite, divide, over_square, select
from .._solution import Averaging, Method, Restart, Solution, has_no_answer
from .answer import Answer
from .frames import Chain
from .hyper import Estimate, Hyper
from .problem import Given, Problem


def given_gamma(solution: Solution) -> Chain:
    """A solution's moments if its γ were known, with frames along the first axis."""
    variance, lag = solution._averaging.variance_given_gamma, solution._averaging.lag_given_gamma
    n = len(solution.gamma)
    return Chain(solution.mean.reshape(n, -1).T, variance.reshape(n, -1).T, lag.T)


def to_working_units(problem: Problem, start: Solution | None) -> Estimate | None:
    """A warm start. One from a failed run counts as none."""
    if start is None:
        return None
    unit, real, (mean, variance, lag) = problem.x_unit[None], problem.y_unit.dtype, given_gamma(start)
    noise_var = _level(start.noise_var.real)
    hyper = over_square(start.gamma, unit[0]), over_square(noise_var, problem.y_unit), start.beta
    posterior = Chain(
        (mean / unit).astype(problem.y.dtype), *(over_square(x, unit).astype(real) for x in (variance, lag))
    )
    levels, weights, width, centre = _rescaled(start._averaging.restart, problem, 1 / problem.y_unit)
    restart = Restart(levels.astype(real), weights.astype(real), width.astype(real), centre.astype(problem.y.dtype))
    estimate = Estimate(Hyper(*(part.astype(real) for part in hyper)), posterior, restart)
    return select(all_finite(estimate), estimate, jax.tree.map(jnp.zeros_like, estimate))


def to_user_units(problem: Problem, given: Given, answer: Answer, method: Method, ndim: int) -> Solution:
    """Values that the user gave come back as given. Where there is no answer, the rest is NaN."""
    (hyper, posterior, averaging, noise_shape, _), unit, history = answer.findings, problem.x_unit, answer.history
    lost = has_no_answer(answer.status)
    blank = jnp.where(lost, jnp.nan, 0).astype(unit.dtype)

    def columns(rows: Inexact[Array, "t n"], power: int, squeeze: bool = ndim == 1) -> Inexact[Array, "n ..."]:
        scaled = (rows * unit[None] if power == 1 else rows * unit[None] * unit[None]).T + blank
        return scaled[:, 0] if squeeze else scaled

    # y = 0 has no scale of its own, and so no floor under its noise.
    noise_unit = jnp.where(problem.energy > 0, problem.y_unit, 0)
    learned = hyper.gamma * unit * unit, hyper.noise_var * noise_unit * noise_unit, hyper.beta
    gamma, noise_var, beta = Hyper(*(part + blank for part in learned)).under(given)
    if noise_shape is not None:
        noise_var *= noise_shape
    if history is not None:
        history = dataclasses.replace(history, noise_var=history.noise_var * problem.y_unit * problem.y_unit)
    if averaging is not None:
        averaging = Averaging(
            inclusion=averaging.inclusion + blank,
            slab_mean=columns(averaging.slab_mean, 1),
            slab_variance=columns(averaging.slab_variance, 2),
            variance_given_gamma=columns(averaging.variance_given_gamma, 2),
            lag_given_gamma=columns(averaging.lag_given_gamma, 2, False),
            restart=_rescaled(averaging.restart, problem, problem.y_unit),
        )
    return Solution(
        mean=columns(posterior.mean, 1),
        variance=columns(posterior.variance, 2),
        lag_covariance=columns(posterior.lag, 2, False),
        gamma=gamma,
        support=answer.support & ~lost,
        noise_var=noise_var,
        beta=beta,
        status=answer.status,
        method=jnp.full_like(answer.status, method.value),
        steps=answer.steps,
        inner_steps=answer.inner_steps,
        history=history,
        _averaging=averaging,  # type: ignore[arg-type]
    )


def _level(noise_var: Float[Array, "..."]) -> Scalar:
    """One σ² for a number, variances or a covariance: the harmonic mean of the rows' variances."""
    variances = jnp.diag(noise_var) if noise_var.ndim == 2 else noise_var
    return divide(1, jnp.mean(divide(1, variances))) if variances.ndim else variances


def _rescaled(restart: Restart, problem: Problem, unit: Scalar) -> Restart:
    levels, weights, width, centre = restart
    return Restart(
        levels * unit * unit, -weights if problem.structure.positive else weights, width * unit * unit, centre * unit
    )
