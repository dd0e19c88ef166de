"""The estimates of γ, σ² and β from which the rules are built."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.frames import Chain, energy, neighbours
from .._core.hyper import Hyper, Moments
from .._core.problem import Problem
from .._numerics.scalars import Scalar, correlation, divide, eps, falling_root, largest_correlation

# Each annealing step keeps this share of σ²'s distance from its goal; at 0.1 more hard problems stuck.
COOLING = 0.3
# A σ² that moves by less than this share in a step has arrived.
STEADY_NOISE = 0.01


def determined(hyper: Hyper, moments: Moments) -> Float[Array, " n"]:
    """How many of each coefficient's T values the data determine, rather than the prior: T − tr(K⁻¹Σ)/γ."""
    return hyper.gamma * moments.cost


def needed(hyper: Hyper, moments: Moments) -> Scalar:
    """How many values the fit needs: all those `determined`, less what only serves γ that are on their way down."""
    return jnp.minimum(jnp.sum(determined(hyper, moments)), jnp.sum(hyper.gamma * moments.fit))


def undetermined(problem: Problem, hyper: Hyper, moments: Moments) -> Float[Array, " n"]:
    return jnp.maximum(problem.frames - determined(hyper, moments), 0)


def expected_power(problem: Problem, hyper: Hyper, moments: Moments) -> Float[Array, " n"]:
    """E[xᴴK⁻¹x] / T: (M1), and (U1) with the smoother's true covariances."""
    spread = hyper.gamma * undetermined(problem, hyper, moments)
    power = (energy(moments.posterior.mean, hyper.beta) + spread) / problem.frames
    return power if problem.ties is None else problem.ties.groups.mean(power)


def best_gamma(problem: Problem, hyper: Hyper, moments: Moments) -> Float[Array, " n"]:
    """|r|² − τ_r: the γ at which the evidence peaks with all others held, or a scoring step there if T > 1."""
    return hyper.gamma + moments.frames * divide(divide(moments.fit, moments.cost) - 1, moments.cost)


def em_noise(problem: Problem, hyper: Hyper, moments: Moments) -> Scalar:
    """(M2), over all frames."""
    estimate = (moments.misfit + hyper.noise_var * jnp.sum(determined(hyper, moments))) / problem.measurements
    return jnp.maximum(estimate, problem.floor)


def residual_noise(problem: Problem, hyper: Hyper, moments: Moments) -> Scalar:
    """The misfit per degree of freedom left: (M2)'s fixed point, approached much faster."""
    left = jnp.maximum(problem.measurements - jnp.sum(determined(hyper, moments)), 1e-3 * problem.measurements)
    return jnp.maximum(moments.misfit / left, problem.floor)


def noise_goal(problem: Problem, hyper: Hyper, moments: Moments) -> Scalar:
    return residual_noise(problem, hyper, moments) if problem.given.noise_var is None else problem.given.noise_var


def cooled(noise_var: Scalar, goal: Scalar) -> Scalar:
    return jnp.where(is_steady(noise_var, goal), goal, goal + COOLING * (noise_var - goal))


def is_steady(noise_var: Scalar, other: Scalar) -> jax.Array:
    return jnp.abs(noise_var - other) < STEADY_NOISE * other


def next_beta(problem: Problem, hyper: Hyper, moments: Moments, gamma: Float[Array, " n"], hasten: bool) -> Scalar:
    """The `learned_beta`, unless β is given."""
    if problem.given.beta is not None:
        return problem.given.beta
    return learned_beta(hyper.beta, moments.posterior, determined(hyper, moments) / problem.frames, gamma, hasten)


def learned_beta(
    beta: Scalar, posterior: Chain, informed: Float[Array, " n"], gamma: Float[Array, " n"], hasten: bool
) -> Scalar:
    """The β that maximises the expected log prior at the variances `gamma`.

    The data have `informed` a share of each coefficient, and the rest only repeats the old β. `hasten` lengthens the
    step to make up for that, which keeps EM's fixed points.
    """
    live = (informed > eps(beta.dtype)) & (gamma > 0)
    count = jnp.maximum(jnp.sum(live, dtype=beta.dtype), 1) if hasten else len(gamma)
    power, cross = (moment / jnp.where(live, gamma, 1) for moment in neighbours(posterior))
    power, cross = 1 + jnp.sum(power - 1, where=live) / count, beta + jnp.sum(cross - beta, where=live) / count
    best = correlation_root(lambda beta: beta * (1 - beta**2 - 2 * power) + cross * (1 + beta**2), power)
    if not hasten:
        return best
    step = (jnp.arctanh(best) - jnp.arctanh(beta)) * jnp.maximum(count / (jnp.sum(informed) + 1), 1)
    return correlation(jnp.arctanh(beta) + jnp.tanh(step))


def correlation_root(slope: Callable[[Scalar], Scalar], like: Scalar) -> Scalar:
    """The β at which a likelihood's `slope` falls through zero."""
    return falling_root(slope, largest_correlation(like.dtype), jnp.zeros_like(like))
