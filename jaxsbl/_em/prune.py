"""Search for the support while σ² cools, then prune to a fixed point with exact zeros."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.hyper import Estimate, Hyper, Moments
from .._core.prepared import is_dense
from .._core.problem import Problem
from .._core.ridge import shared_gamma
from .._numerics.scalars import Flag, Scalar, divide, eps, half_dimension
from . import estimates
from .classic import annealing_from, hastened_beta
from .relaxation import FIRST, Relaxation
from .rule import Rule
from .search import BlendedSearch

MOST_SEARCH_STEPS = 300
# The default tolerance, as the mean's squared step over the posterior variance: 2% of a standard deviation.
FINAL_MOVEMENT, LOOSEST = 4e-4, 1e-6
# In units of τ_r + γ: a γ bound for zero jumps there from SNAP, and all must be NEAR their targets to stop.
SNAP, NEAR = 0.01, 0.05
STEADY_BETA = 1e-4
# γ drifts slowly between neighbouring groups, so their steps may lengthen to this share.
GROUP_SHARE = 0.9
# While σ² is high it hides what sets the frames apart, and a learned β that reached 1 would not come back.
# So it stays below SEARCH_BETA in the search, and afterwards keeps BETA_BRAKE of its distance from 1 at each step.
SEARCH_BETA, BETA_BRAKE = 0.95, 0.85
# The garrote's exponent. A gentler onset damps the marginal coefficients: 6 took 25% fewer steps than 2.
ONSET = 6
# The least τ_r / γ: below it the exact E-step has too few digits of τ_r left.
SHARPEST = 1e-8


class Schedule(NamedTuple):
    searches_left: Int[Array, ""]
    relaxation: Relaxation


class Prune(Rule):
    creeps = False
    search: BlendedSearch

    def start(self, problem: Problem, guess: Estimate, unexplained: Scalar) -> tuple[Hyper, Schedule]:
        searches = jnp.where(unexplained > 0, MOST_SEARCH_STEPS, 0).astype(jnp.int32)
        schedule = Schedule(searches, Relaxation.first(guess.hyper.gamma))
        # From too small a γ the weak directions of A are never seen, and what lies along them passes for noise.
        gamma = guess.hyper.gamma
        if is_dense(problem.matrix) and problem.matrix.operator.shape[0] <= len(gamma):
            gamma = jnp.where((gamma > 0) & (unexplained > 0), jnp.maximum(gamma, shared_gamma(problem)), gamma)
        return annealing_from(problem, guess.hyper._replace(gamma=gamma), unexplained), schedule

    def update(
        self, problem: Problem, hyper: Hyper, moments: Moments, schedule: Schedule, movement: Scalar
    ) -> tuple[Hyper, Schedule, Flag]:
        wanted, examined = hastened_beta(problem, hyper, moments), moments.frames > 0
        beta = _braked(wanted, hyper.beta, schedule.searches_left > 0) if problem.given.beta is None else wanted

        def search() -> tuple[Hyper, Schedule, Flag]:
            state = problem, hyper, moments
            gamma, noise_var = self.search.gamma(*state), self.search.noise_var(*state)
            found = self.search.has_slowed(*state, movement) & estimates.is_steady(noise_var, hyper.noise_var)
            left = jnp.where(found, 0, schedule.searches_left - 1)
            following = Hyper(jnp.where(examined, gamma, hyper.gamma), noise_var, beta)
            return following, schedule._replace(searches_left=left), jnp.zeros_like(found)

        def prune() -> tuple[Hyper, Schedule, Flag]:
            target, tau_r = _pruned_gamma(problem, hyper, moments)
            distance = (target - hyper.gamma) / (target + tau_r)
            relaxation = schedule.relaxation.towards(distance, FIRST if problem.ties is None else GROUP_SHARE)
            share = relaxation.share
            # This averages 1 / (γ + τ_r), in which the mean is linear and a huge γ falls as fast as a small one.
            gamma = hyper.gamma + (hyper.gamma + tau_r) * share * distance / (1 - share * distance)
            gamma = _shared_out(problem, hyper, moments, gamma)
            # Many copies of one column are each far below τ_r, so their means must be below the noise too.
            small = (gamma < SNAP * tau_r) & (gamma**2 * moments.fit < SNAP * problem.frames * hyper.noise_var)
            gamma = jnp.where((target == 0) & small, 0, gamma)
            goal = estimates.noise_goal(problem, hyper, moments)
            near = jnp.all(examined & jnp.where(target > 0, jnp.abs(distance) < NEAR, gamma == 0))
            content = near & estimates.is_steady(hyper.noise_var, goal) & (jnp.abs(wanted - hyper.beta) < STEADY_BETA)
            following = Hyper(gamma, estimates.cooled(hyper.noise_var, goal), beta)
            return following, schedule._replace(relaxation=relaxation), content

        return lax.cond(schedule.searches_left > 0, search, prune)

    def target(self, problem: Problem, hyper: Hyper, moments: Moments) -> Hyper:
        gamma, _ = _pruned_gamma(problem, hyper, moments)
        return Hyper(gamma, estimates.noise_goal(problem, hyper, moments), hastened_beta(problem, hyper, moments))

    def support(self, problem: Problem, hyper: Hyper, moments: Moments) -> Bool[Array, " n"]:
        return hyper.gamma > 0

    def tolerance(self, uncertainty: Scalar) -> Scalar:
        return jnp.clip(FINAL_MOVEMENT * uncertainty, (30 * eps(uncertainty.dtype)) ** 2, LOOSEST)


def _braked(wanted: Scalar, beta: Scalar, searching: Flag) -> Scalar:
    bound = jnp.maximum(jnp.where(searching, 0, 1 - BETA_BRAKE * (1 - jnp.abs(beta))), SEARCH_BETA)
    return jnp.clip(wanted, -bound, bound)


def _shared_out(problem: Problem, hyper: Hyper, moments: Moments, gamma: Float[Array, " n"]) -> Float[Array, " n"]:
    """Scale back the γ that rise, if together they claim more misfit than there is, as overlapping columns do."""
    rise = divide(jnp.maximum(gamma - hyper.gamma, 0) * moments.cost, moments.frames)
    claims = jnp.sum(rise / (1 + rise) * divide(moments.fit, moments.cost))
    excess = claims / jnp.maximum(moments.misfit / hyper.noise_var / problem.frames, 1)
    return jnp.where(rise > 0, hyper.gamma + (gamma - hyper.gamma) / jnp.maximum(excess, 1), gamma)


def _pruned_gamma(problem: Problem, hyper: Hyper, moments: Moments) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The evidence's best γ under a garrote, and τ_r, the variance with which the data see each coefficient.

    The evidence alone keeps a third of the coefficients that are really zero. The garrote zeroes a γ below
    κ τ_r, hardly touches a large one, and rises gently in between, so the solution moves continuously.
    """
    frames, gamma = problem.frames, hyper.gamma
    tau_r = jnp.maximum(divide(moments.frames / frames, moments.precision, 1.0), SHARPEST * gamma)
    # What a coefficient costs to describe, in nats: its place among N, and its value to within the noise.
    active = gamma / (gamma + tau_r)
    size = jnp.sum(active) + 1
    nats = jnp.log1p(len(gamma) / size) + jnp.sum(active * jnp.log1p(gamma / tau_r)) / (2 * size)
    # κ has the form of a χ² tail bound at that level. With these weights under 1% of the zeros survive.
    level = nats / (2 * half_dimension(problem.y.dtype) * jnp.maximum(moments.frames * problem.members, 1))
    kappa = 1.1 * jnp.sqrt(level) + 0.2 * level
    if problem.given.noise_var is None:
        # With few measurements to spare, each false coefficient would lower σ² and let in the next.
        kappa *= 1 + 3 * nats / jnp.maximum(problem.measurements - frames * size, 1)
    best = jnp.where(moments.cost > 0, estimates.best_gamma(problem, hyper, moments), 0)
    kept = divide(jnp.maximum(best - kappa * tau_r, 0), best)
    return jnp.maximum(best * kept**ONSET - SNAP * tau_r, 0), tau_r
