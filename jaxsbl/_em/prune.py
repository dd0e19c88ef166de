"""The prune update: search for the support while σ² cools, then prune to a fixed point with exact zeros."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.frames import count_independent_frames
from .._core.gaussian import is_steady
from .._core.guess import FIRST_NOISE_SHARE
from .._core.matrix import is_dense
from .._core.problem import Hyper, Problem
from .._numerics.arrays import Flag, Scalar, abs2, divide, eps, half_dimension
from .._numerics.linalg import follow_rotation, row_spectrum
from ..operators._wrappers import as_blocks
from .rules import (
    Expectations,
    Rule,
    cool_noise,
    count_determined,
    count_needed,
    count_undetermined,
    find_best_gamma,
    find_noise_goal,
    hasten_beta,
    heat_noise,
)

MOST_SEARCH_STEPS = 300
# In the search, MacKay's update has a caution of 0 and EM's of 1. Low-rank matrices, which never reach full load,
# need 5 or more to do as well as EM. Above 4, more learned noise levels collapse.
CAUTION = 6.0
CAUTION_WHILE_LEARNING = 4.0
# Searching at twice a given σ² keeps the support lean.
SEARCH_INFLATION = 2.0
# While σ² is high it hides what sets the frames apart, and a learned β that reached 1 would not come back.
# So it stays below the first in the search, and afterwards keeps the second of its distance from 1 at each step.
SEARCH_BETA = 0.95
BETA_BRAKE = 0.85
STEADY_BETA = 1e-4

# The default tolerance, as the mean's squared step over the posterior variance: 2% of a standard deviation.
PRUNED_MOVEMENT = 4e-4
LOOSEST_TOL = 1e-6
# In units of τ_r + γ: a γ bound for zero jumps there from the first, and all must be this near their targets to stop.
SNAP = 0.01
NEAR_TARGET = 0.05
# The garrote's exponent. A gentler onset damps the marginal coefficients: 6 took 25% fewer steps than 2.
ONSET = 6
# The least τ_r / γ: below it the exact E-step has too few digits of τ_r left.
SHARPEST = 1e-8

# The share of the way to its target that a value moves. From a first share of 0.7 very sparse problems diverged.
FIRST_SHARE = 0.35
LEAST_SHARE = 0.02
# γ drifts slowly between neighbouring groups, so their steps may lengthen to this share.
GROUP_SHARE = 0.9
# A share halves when its value turns round, which ends the cycles of marginal coefficients. At 1.2 they came back.
SLOWING = 0.5
QUICKENING = 1.07


class Relaxation(NamedTuple):
    """Closed-form updates overshoot when all coefficients take them at once, so each moves its own share of the way."""

    share: Float[Array, " n"]
    direction: Float[Array, " n"]

    @staticmethod
    def first(values: Float[Array, " n"]) -> "Relaxation":
        return Relaxation(jnp.full_like(values, FIRST_SHARE), jnp.zeros_like(values))

    def adapt(self, distance: Float[Array, " n"], most: float = FIRST_SHARE) -> "Relaxation":
        direction = jnp.sign(distance)
        share = jnp.where(direction * self.direction < 0, SLOWING * self.share, QUICKENING * self.share)
        return Relaxation(jnp.clip(share, LEAST_SHARE, most), direction)


class PruneSchedule(NamedTuple):
    searches_left: Int[Array, ""]
    relaxation: Relaxation


class Prune(Rule):
    creeps = False

    def start(self, problem: Problem, hyper: Hyper, unexplained: Scalar) -> tuple[Hyper, PruneSchedule]:
        searches = jnp.where(unexplained > 0, MOST_SEARCH_STEPS, 0).astype(jnp.int32)
        # From too small a γ the weak directions of A are never seen, and what lies along them passes for noise.
        gamma = hyper.gamma
        if is_dense(problem.matrix) and problem.matrix.operator.shape[0] <= len(gamma):
            gamma = jnp.where((gamma > 0) & (unexplained > 0), jnp.maximum(gamma, _find_common_gamma(problem)), gamma)
        first = heat_noise(problem, hyper._replace(gamma=gamma), unexplained)
        return first, PruneSchedule(searches, Relaxation.first(gamma))

    def update(
        self, problem: Problem, hyper: Hyper, expected: Expectations, schedule: PruneSchedule, movement: Scalar
    ) -> tuple[Hyper, PruneSchedule, Flag]:
        searching = schedule.searches_left > 0
        wanted_beta = hasten_beta(problem, hyper, expected)
        beta = _brake_beta(wanted_beta, hyper.beta, searching) if problem.given.beta is None else wanted_beta

        def search() -> tuple[Hyper, PruneSchedule, Flag]:
            noise_var = _search_noise(problem, hyper, expected)
            # Near the phase transition the fit creeps at a high load for a hundred steps, and then falls into place.
            load = jnp.minimum(jnp.sum(count_determined(hyper, expected)) / problem.measurements, 1)
            found = (movement < 1e-2 * (1 - load) ** 3) & is_steady(noise_var, hyper.noise_var)
            following = Hyper(_search_gamma(problem, hyper, expected), noise_var, beta)
            left = jnp.where(found, 0, schedule.searches_left - 1)
            return following, schedule._replace(searches_left=left), jnp.zeros_like(found)

        def prune() -> tuple[Hyper, PruneSchedule, Flag]:
            gamma, relaxation, near = _step_towards_pruned(problem, hyper, expected, schedule.relaxation)
            goal = find_noise_goal(problem, hyper, expected)
            content = near & is_steady(hyper.noise_var, goal) & (jnp.abs(wanted_beta - hyper.beta) < STEADY_BETA)
            following = Hyper(gamma, cool_noise(hyper.noise_var, goal), beta)
            return following, schedule._replace(relaxation=relaxation), content

        return lax.cond(searching, search, prune)

    def target(self, problem: Problem, hyper: Hyper, expected: Expectations) -> Hyper:
        gamma, _ = _prune_gamma(problem, hyper, expected)
        return Hyper(gamma, find_noise_goal(problem, hyper, expected), hasten_beta(problem, hyper, expected))

    def support(self, problem: Problem, hyper: Hyper, expected: Expectations) -> Bool[Array, " n"]:
        return hyper.gamma > 0

    def tolerance(self, uncertainty: Scalar) -> Scalar:
        return jnp.clip(PRUNED_MOVEMENT * uncertainty, (30 * eps(uncertainty.dtype)) ** 2, LOOSEST_TOL)


def _find_common_gamma(problem: Problem) -> Scalar:
    """The most evident γ for all coefficients of a wide matrix, sought on a grid: a steep spectrum gives many peaks."""
    a = problem.matrix
    y = problem.y
    if a.survey is None:
        blocks = as_blocks(a.operator)
        bases = lax.map(lambda block: follow_rotation(block, row_spectrum(block)[1]), blocks)
        values = jnp.sum(abs2(bases.conj().mT @ blocks), axis=2).ravel()
        y = jnp.einsum("tfm,fmr->tfr", y.reshape(len(y), len(bases), -1), bases.conj()).reshape(y.shape)
    else:
        values = a.survey.row_energies
    ratios = np.geomspace(1e-2, 1e-2 / eps(values.dtype), 48).astype(values.dtype) / jnp.max(values)  # γ / σ²
    variances = 1 + jnp.outer(ratios, values)
    noise_vars = (jnp.sum(jnp.sum(abs2(y), axis=0) / variances, axis=1) + problem.leftover) / problem.measurements
    best = jnp.argmin(problem.rows * jnp.log(noise_vars) + jnp.sum(jnp.log(variances), axis=1))
    return ratios[best] * noise_vars[best]


def _needed_load(problem: Problem, hyper: Hyper, expected: Expectations) -> Scalar:
    """The share of the measurements that the fit needs, which drops as soon as x is found."""
    return jnp.minimum(count_needed(hyper, expected) / problem.measurements, 1)


def _search_gamma(problem: Problem, hyper: Hyper, expected: Expectations) -> Float[Array, " n"]:
    """MacKay's update while few measurements are in use, EM's when most are. Every γ stays positive.

    MacKay's alone drops coefficients too early: near the phase transition it recovered a third as many signals.
    EM alone is slow when few coefficients are in play.
    """
    caution = CAUTION_WHILE_LEARNING if problem.given.noise_var is None else CAUTION
    # Frames tell the weak γ from the needed ones. Left to linger, they would pass for white noise, and σ² collapse.
    values = count_independent_frames(hyper.beta, problem.frames) * problem.members
    weight = caution / values * _needed_load(problem, hyper, expected) ** 2
    doubt = weight * count_undetermined(problem, hyper, expected)
    return hyper.gamma * divide(hyper.gamma * expected.fit + doubt, count_determined(hyper, expected) + doubt)


def _search_noise(problem: Problem, hyper: Hyper, expected: Expectations) -> Scalar:
    goal = find_noise_goal(problem, hyper, expected)
    if problem.given.noise_var is not None:
        return cool_noise(hyper.noise_var, SEARCH_INFLATION * goal)
    # The coefficients in play absorb noise: the more of them, and the more columns they were picked from.
    load = _needed_load(problem, hyper, expected)
    inflation = 1 + len(hyper.gamma) / problem.rows * load**2 / (1.01 - load)
    return cool_noise(hyper.noise_var, jnp.minimum(inflation * goal, jnp.maximum(goal, FIRST_NOISE_SHARE)))


def _brake_beta(wanted: Scalar, beta: Scalar, searching: Flag) -> Scalar:
    bound = jnp.maximum(jnp.where(searching, 0, 1 - BETA_BRAKE * (1 - jnp.abs(beta))), SEARCH_BETA)
    return jnp.clip(wanted, -bound, bound)


def _step_towards_pruned(
    problem: Problem, hyper: Hyper, expected: Expectations, relaxation: Relaxation
) -> tuple[Float[Array, " n"], Relaxation, Flag]:
    """The next γ and relaxation, and whether all γ are near their targets."""
    target, tau_r = _prune_gamma(problem, hyper, expected)
    distance = (target - hyper.gamma) / (target + tau_r)
    relaxation = relaxation.adapt(distance, FIRST_SHARE if problem.ties is None else GROUP_SHARE)
    # This averages 1 / (γ + τ_r), in which the mean is linear and a huge γ falls as fast as a small one.
    gamma = hyper.gamma + (hyper.gamma + tau_r) * relaxation.share * distance / (1 - relaxation.share * distance)
    gamma = _limit_rises(problem, hyper, expected, gamma)
    # Many copies of one column are each far below τ_r, so their means must be below the noise too.
    small = (gamma < SNAP * tau_r) & (gamma**2 * expected.fit < SNAP * problem.frames * hyper.noise_var)
    gamma = jnp.where((target == 0) & small, 0, gamma)
    return gamma, relaxation, jnp.all(jnp.where(target > 0, jnp.abs(distance) < NEAR_TARGET, gamma == 0))


def _limit_rises(problem: Problem, hyper: Hyper, expected: Expectations, gamma: Array) -> Float[Array, " n"]:
    """Scale back the γ that rise, if together they claim more misfit than there is, as overlapping columns do."""
    rise = divide(jnp.maximum(gamma - hyper.gamma, 0) * expected.cost, expected.frames)
    claims = jnp.sum(rise / (1 + rise) * divide(expected.fit, expected.cost))
    excess = claims / jnp.maximum(expected.misfit / hyper.noise_var / problem.frames, 1)
    return jnp.where(rise > 0, hyper.gamma + (gamma - hyper.gamma) / jnp.maximum(excess, 1), gamma)


def _prune_gamma(problem: Problem, hyper: Hyper, expected: Expectations) -> tuple[Float[Array, " n"], Array]:
    """The evidence's best γ under a garrote, and τ_r, the variance with which the data see each coefficient.

    The evidence alone keeps a third of the coefficients that are really zero. The garrote zeroes a γ below
    κ τ_r, hardly touches a large one, and rises gently in between, so the solution moves continuously.
    """
    gamma = hyper.gamma
    tau_r = jnp.maximum(divide(expected.frames / problem.frames, expected.precision, 1.0), SHARPEST * gamma)
    # What a coefficient costs to describe, in nats: its place among N, and its value to within the noise.
    active = gamma / (gamma + tau_r)
    size = jnp.sum(active) + 1
    nats = jnp.log1p(len(gamma) / size) + jnp.sum(active * jnp.log1p(gamma / tau_r)) / (2 * size)
    # κ has the form of a χ² tail bound at that level. With these weights under 1% of the zeros survive.
    level = nats / (2 * half_dimension(problem.y.dtype) * jnp.maximum(expected.frames * problem.members, 1))
    kappa = 1.1 * jnp.sqrt(level) + 0.2 * level
    if problem.given.noise_var is None:
        # With few measurements to spare, each false coefficient would lower σ² and let in the next.
        kappa *= 1 + 3 * nats / jnp.maximum(problem.measurements - problem.frames * size, 1)
    best = jnp.where(expected.cost > 0, find_best_gamma(hyper, expected), 0)
    kept = divide(jnp.maximum(best - kappa * tau_r, 0), best)
    return jnp.maximum(best * kept**ONSET - SNAP * tau_r, 0), tau_r
