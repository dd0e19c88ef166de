"""The default M-step: it learns the distribution of γ, σ² and β, and never picks a γ for one coefficient."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._model.cosines import roughness
from .._model.frames import Chain, lag_correlation
from .._model.problem import Estimate, Hyper, Problem, noise_floor
from .._support.numerics import Flag, Scalar, abs2, divide, eps, select
from .base import Rule
from .estimates import correlation_root
from .mixture import Mixture, first_mixture
from .weighing import Weighed

# The first guess is that this share of the measurements is needed. Twice as much took a tenth more steps.
FIRST_LOAD = 0.3
# The default tolerance, as the mean's squared step over its variance: 1.5% of a standard deviation.
# The variance must be steady too, or slow stretches on ill-conditioned matrices pass for the end, 3 dB short.
FINAL_MOVEMENT, STEADY_VARIANCE = 2.4e-4, 2e-3


class Averages(NamedTuple):
    """What an E-step finds under a mixture: the posterior, and the hyperparameters that would explain it best."""

    posterior: Chain
    wanted: Hyper
    precision: None = None


class LearnPrior(Rule):
    creeps, picks = False, False

    def start(self, problem: Problem, guess: Estimate, unexplained: Scalar) -> tuple[Hyper, Scalar]:
        (_, noise_var, beta, _), posterior, restart = guess
        n = problem.matrix.shape[1]
        power = jnp.mean(abs2(posterior.mean) + posterior.variance) + noise_floor(noise_var.dtype)
        prior = first_mixture(power, jnp.minimum(FIRST_LOAD * problem.rows / n, 0.5), problem.structure.faint)
        if restart is not None and restart.levels.shape == prior.levels.shape:
            usable = (unexplained == 0) & jnp.all(restart.levels > 0) & jnp.all(restart.weights > 0)
            prior = select(usable, Mixture(restart.levels, restart.weights), prior)
        if problem.given.noise_var is None:
            # Weak rows reveal the noise, and then σ² best comes from below. On even rows it would stay too low.
            assert problem.matrix.survey is not None
            energies = problem.matrix.survey.row_energies
            first = noise_var * divide(jnp.min(energies), jnp.mean(energies))
            noise_var = jnp.where(unexplained > 0, jnp.maximum(first, unexplained / problem.measurements), noise_var)
        if problem.given.beta is None:
            beta = jnp.where(unexplained > 0, lag_correlation(problem.y), beta)
        return Hyper(prior.levels, noise_var, beta, prior.weights), jnp.zeros_like(power)

    def update(
        self, problem: Problem, hyper: Hyper, moments: Averages, schedule: Scalar, movement: Scalar
    ) -> tuple[Hyper, Scalar, Flag]:
        variance = jnp.sum(moments.posterior.variance)
        return moments.wanted, variance, jnp.abs(variance - schedule) <= STEADY_VARIANCE * variance

    def target(self, problem: Problem, hyper: Hyper, moments: Averages) -> Hyper:
        return moments.wanted

    def tolerance(self, uncertainty: Scalar) -> Scalar:
        return jnp.maximum(FINAL_MOVEMENT * jnp.minimum(uncertainty, 1), (30 * eps(uncertainty.dtype)) ** 2)


def noise_estimate(noise_var: Scalar, misfit: Scalar, freedom: Scalar) -> Scalar:
    """The misfit for each degree of freedom left. One is set aside, so σ² cannot sink to where it leaves none."""
    return jnp.clip((misfit + noise_var) / freedom, noise_floor(misfit.dtype), 1)


def correlation_estimate(beta: Scalar, weighed: Weighed, seen: Bool[Array, " n"]) -> tuple[Scalar, Scalar]:
    """The β and the common factor on the levels that together maximise the expected log prior.

    Near β = 1 the two trade off closely, and updating them in turn would take hundreds of steps.
    """
    powers, _, ends = weighed.powers(jnp.where(seen[None], weighed.probability, 0).at[0].set(0))
    frames = len(powers)
    whole, rough = jnp.sum(powers), powers[:, 0] @ roughness(frames).astype(beta.dtype)

    def innovations(beta: Scalar) -> Scalar:
        """(1 − β²) Σ E[xᴴK⁻¹x] / γ"""
        return ((1 - beta) ** 2 * whole + beta * rough + beta * (1 - beta) * ends) / whole

    def slope(beta: Scalar) -> Scalar:
        growth = (rough + (1 - 2 * beta) * ends) / whole - 2 * (1 - beta)
        return -frames * growth * (1 - beta**2) - 2 * beta * innovations(beta)

    best = correlation_root(slope, whole)
    return best, innovations(best) / innovations(beta) * (1 - beta**2) / (1 - best**2)
