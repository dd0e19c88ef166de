"""Where an engine begins: from the user's `start`, or from nothing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.arrays import Scalar, all_finite, divide, over_square, select, with_precision
from .._numerics.compile import compiled
from .._solution import Restart, Solution
from .frames import Moments
from .groups import GroupAxes
from .pose import Model
from .problem import Hyper, Problem

# Annealing starts σ² at this share of the unexplained power. From a tiny σ², γ sticks to a wrong support.
FIRST_NOISE_SHARE = 0.1
# A warm start explains y if it misfits by no more than this many σ² per measurement.
EXPLAINED = 2.0


class Guess(NamedTuple):
    hyper: Hyper
    posterior: Moments  # as if γ were known
    restart: Restart | None = None
    inclusion: Float[Array, " n"] | None = None


@compiled
def read_start(start: Solution, model: Model, axes: GroupAxes | None) -> Guess:
    """A solution as a guess, laid out as `pose_problem` lays out the problem, but still in the user's units."""
    count = model.dictionaries or 1
    columns = count * len(start.gamma)
    frames = start.lag_covariance.shape[-1] + 1
    averaging = start._averaging
    posterior = Moments(
        mean=start.mean.reshape(columns, frames).T,
        variance=averaging.variance_given_gamma.reshape(columns, frames).T,
        lag=averaging.lag_given_gamma.reshape(columns, frames - 1).T,
    )
    gamma = start.gamma
    if model.always is not None:  # the engines never see these
        is_seen = jnp.ones(len(gamma), bool).at[model.always].set(False)
        gamma = jnp.where(is_seen, gamma, 0)
        posterior = jax.tree.map(lambda part: jnp.where(jnp.tile(is_seen, count), part, 0), posterior)
    restart = averaging.restart.under_bound(model.positive)
    if axes is not None:
        posterior = axes.turn_moments(posterior)
        restart = restart.forget_messages()

    variances = start.noise_var.real
    if variances.ndim == 2 + (model.dictionaries is not None):  # a covariance
        variances = jnp.diagonal(variances, axis1=-2, axis2=-1)
    noise_var = divide(1, jnp.mean(divide(1, variances))) if variances.ndim else variances
    hyper = Hyper(jnp.tile(gamma, count), noise_var / model.parts, start.beta)
    return Guess(hyper, posterior, restart, inclusion=averaging.inclusion.ravel())


def scale_start(problem: Problem, start: Guess | None) -> Guess | None:
    """Bring a guess to working units. One from a failed run counts as none."""
    if start is None:
        return None
    assert start.restart is not None
    unit = problem.x_unit
    gamma, noise_var, beta = start.hyper
    mean, variance, lag = start.posterior
    guess = Guess(
        hyper=Hyper(over_square(gamma, unit), over_square(noise_var, problem.y_unit), beta),
        posterior=Moments(mean / unit, over_square(variance, unit), over_square(lag, unit)),
        restart=start.restart.rescale(1 / problem.y_unit),
        inclusion=start.inclusion,
    )
    guess = jax.tree.map(lambda x: x.astype(with_precision(x.dtype, unit.dtype)), guess)
    assert guess.restart is not None
    guess = guess._replace(
        posterior=guess.posterior._replace(mean=guess.posterior.mean.astype(problem.y.dtype)),
        restart=guess.restart._replace(centre=guess.restart.centre.astype(problem.y.dtype)),
    )
    return select(all_finite(guess), guess, jax.tree.map(jnp.zeros_like, guess))


def complete_guess(problem: Problem, start: Guess | None) -> tuple[Guess, Scalar]:
    """Share out among the γ whatever power of y the start misses: without one, all of it. Also return that power."""
    given = problem.given
    if start is None:
        nothing = Moments.zeros_like(problem.zeros)
        zero = jnp.zeros_like(problem.y_unit)
        start = Guess(Hyper(gamma=nothing.variance[0], noise_var=zero, beta=zero), nothing)
        unexplained = problem.energy / problem.measurements
    else:
        expected = start.hyper.noise_var if given.noise_var is None else given.noise_var
        unexplained = jnp.maximum(problem.misfit(start.posterior.mean) / problem.measurements - EXPLAINED * expected, 0)

    fresh = given.gamma
    if fresh is None:
        fresh = jnp.where(problem.matrix.column_norms > 0, unexplained * problem.rows / problem.matrix.shape[1], 0)
        if problem.structure.prior.scale is not None:
            fresh = problem.to_column_gamma(fresh)
    hyper = Hyper(
        gamma=start.hyper.gamma + fresh,
        noise_var=jnp.maximum(start.hyper.noise_var + FIRST_NOISE_SHARE * unexplained, problem.floor),
        beta=start.hyper.beta,
    )
    posterior = start.posterior._replace(variance=start.posterior.variance + fresh)
    return Guess(hyper.under(given), posterior, start.restart), unexplained
