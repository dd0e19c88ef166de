"""The search for the support, which comes before pruning and leaves every γ positive."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.frames import independent_frames
from .._core.hyper import FIRST_NOISE, Hyper, Moments
from .._core.problem import Problem
from .._numerics.scalars import Flag, Scalar, divide
from . import estimates


class BlendedSearch(eqx.Module):
    """MacKay's update while few measurements are in use, EM's when most are.

    MacKay's alone drops coefficients too early: near the phase transition it recovered a third as many signals.
    EM alone is slow when few coefficients are in play.
    """

    # MacKay's update has a caution of 0 and EM's of 1. Low-rank matrices, which never reach full load, need 5 or more
    # to do as well as EM. Above 4, more learned noise levels collapse.
    caution, caution_while_learning = 6.0, 4.0
    # Twice a given σ² keeps the support lean.
    inflation = 2.0

    def gamma(self, problem: Problem, hyper: Hyper, moments: Moments) -> Float[Array, " n"]:
        caution = self.caution_while_learning if problem.given.noise_var is None else self.caution
        # Frames tell the weak γ from the needed ones. Left to linger, they would pass for white noise, and σ² collapse.
        values = independent_frames(hyper.beta, problem.frames) * problem.members
        weight = caution / values * _needed_load(problem, hyper, moments) ** 2
        doubt = weight * estimates.undetermined(problem, hyper, moments)
        return hyper.gamma * divide(hyper.gamma * moments.fit + doubt, estimates.determined(hyper, moments) + doubt)

    def noise_var(self, problem: Problem, hyper: Hyper, moments: Moments) -> Scalar:
        if problem.given.noise_var is not None:
            return estimates.cooled(hyper.noise_var, self.inflation * problem.given.noise_var)
        # The coefficients in play absorb noise: the more of them, and the more columns they were picked from.
        load, choice = _needed_load(problem, hyper, moments), len(hyper.gamma) / problem.rows
        inflation = 1 + choice * load**2 / (1.01 - load)
        residual = estimates.residual_noise(problem, hyper, moments)
        goal = jnp.minimum(inflation * residual, jnp.maximum(residual, FIRST_NOISE))
        return estimates.cooled(hyper.noise_var, goal)

    def has_slowed(self, problem: Problem, hyper: Hyper, moments: Moments, movement: Scalar) -> Flag:
        """Whether the search may end, given the mean's squared step over the posterior variance."""
        # Near the phase transition the fit creeps at a high load for a hundred steps, and then falls into place.
        return movement < 1e-2 * (1 - _load(problem, hyper, moments)) ** 3


def _load(problem: Problem, hyper: Hyper, moments: Moments) -> Scalar:
    """The share of the measurements that the fit uses up."""
    return jnp.minimum(jnp.sum(estimates.determined(hyper, moments)) / problem.measurements, 1)


def _needed_load(problem: Problem, hyper: Hyper, moments: Moments) -> Scalar:
    """The share that it needs, which drops as soon as x is found."""
    return jnp.minimum(estimates.needed(hyper, moments) / problem.measurements, 1)
