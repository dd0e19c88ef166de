"""The textbook M-steps: EM, as in the paper, and MacKay's."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.hyper import FIRST_NOISE, Estimate, Hyper, Moments
from .._core.problem import Problem
from .._numerics.scalars import Flag, Scalar, divide, half_dimension
from ..hyperpriors import Hyperprior
from . import estimates
from .rule import Rule

# A warm start's zeros restart at this share of σ², because neither rule can leave zero.
REVIVED = 0.01


class EM(Rule):
    hyperprior: Hyperprior

    def start(self, problem: Problem, guess: Estimate, unexplained: Scalar) -> tuple[Hyper, None]:
        return _revived(guess.hyper), None

    def update(
        self, problem: Problem, hyper: Hyper, moments: Moments, schedule: None, movement: Scalar
    ) -> tuple[Hyper, None, Flag]:
        units, weight = problem.x_unit**2, problem.frames * problem.members * half_dimension(problem.y.dtype)
        power = estimates.expected_power(problem, hyper, moments)
        gamma = (self.hyperprior.update(power * units, weight) / units).astype(power.dtype)  # (M1), (U1)
        noise_var = problem.given.noise_var
        if noise_var is None:
            noise_var = estimates.em_noise(problem, hyper, moments)  # (M2)
        beta = estimates.next_beta(problem, hyper, moments, gamma, hasten=False)
        return Hyper(gamma, noise_var, beta), None, jnp.array(True)

    def target(self, problem: Problem, hyper: Hyper, moments: Moments) -> Hyper:
        def log_prior(gamma: Float[Array, " n"]) -> Scalar:
            densities = self.hyperprior.log_density(gamma * problem.x_unit**2)
            return jnp.sum(densities / problem.members) / half_dimension(problem.y.dtype)

        # A scoring step on the evidence times the hyperprior; with a flat one it is `best_gamma`.
        gamma = jnp.where(hyper.gamma > 0, hyper.gamma, 1)
        slope, curvature = jax.jvp(jax.grad(log_prior), (gamma,), (jnp.ones_like(gamma),))
        information = moments.cost**2 / problem.frames + jnp.maximum(-curvature, 0)
        step = divide(moments.fit - moments.cost + slope, information)
        return _stationary(problem, hyper, moments, jnp.where(hyper.gamma > 0, hyper.gamma + step, 0))


class MacKay(Rule):
    def start(self, problem: Problem, guess: Estimate, unexplained: Scalar) -> tuple[Hyper, None]:
        return annealing_from(problem, _revived(guess.hyper), unexplained), None

    def update(
        self, problem: Problem, hyper: Hyper, moments: Moments, schedule: None, movement: Scalar
    ) -> tuple[Hyper, None, Flag]:
        gamma, goal = hyper.gamma * divide(moments.fit, moments.cost), estimates.noise_goal(problem, hyper, moments)
        following = Hyper(gamma, estimates.cooled(hyper.noise_var, goal), hastened_beta(problem, hyper, moments))
        # Where y can be fitted exactly, a learned σ² sinks for ever without moving the mean.
        return following, None, (hyper.noise_var == goal) | (problem.given.noise_var is None)

    def target(self, problem: Problem, hyper: Hyper, moments: Moments) -> Hyper:
        return _stationary(problem, hyper, moments, estimates.best_gamma(problem, hyper, moments))


def annealing_from(problem: Problem, hyper: Hyper, unexplained: Scalar) -> Hyper:
    """Raise a given σ² to where a learned one starts."""
    if problem.given.noise_var is None:
        return hyper
    return hyper._replace(noise_var=hyper.noise_var + FIRST_NOISE * unexplained)


def hastened_beta(problem: Problem, hyper: Hyper, moments: Moments) -> Scalar:
    return estimates.next_beta(problem, hyper, moments, estimates.expected_power(problem, hyper, moments), hasten=True)


def _revived(hyper: Hyper) -> Hyper:
    lost = (hyper.gamma == 0) & jnp.any(hyper.gamma > 0)
    return hyper._replace(gamma=jnp.where(lost, REVIVED * hyper.noise_var, hyper.gamma))


def _stationary(problem: Problem, hyper: Hyper, moments: Moments, gamma: Float[Array, " n"]) -> Hyper:
    beta = estimates.next_beta(problem, hyper, moments, hyper.gamma, hasten=True)
    return Hyper(jnp.where(gamma > 0, gamma, 0), estimates.noise_goal(problem, hyper, moments), beta)
