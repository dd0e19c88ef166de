"""Searches for the support, which come before pruning and leave every γ positive."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.frames import energy
from .._model.problem import Hyper, Moments, Problem
from .._support.numerics import Flag, Scalar, divide, eps, sqrt
from . import estimates


class Search(eqx.Module):
    """A way to move γ, and to cool σ², until the support stands out."""

    @abc.abstractmethod
    def gamma(self, problem: Problem, hyper: Hyper, moments: Moments) -> Float[Array, " n"]:
        """The next γ."""

    @abc.abstractmethod
    def noise_var(self, problem: Problem, hyper: Hyper, moments: Moments) -> Scalar:
        """The next σ²."""

    @abc.abstractmethod
    def has_slowed(self, problem: Problem, hyper: Hyper, moments: Moments, movement: Scalar) -> Flag:
        """Whether the search may end, given the mean's squared step over the posterior variance."""


class BlendedSearch(Search):
    """For E-steps with true variances: MacKay's update while few measurements are in use, EM's when most are.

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
        doubt = caution * _needed_load(problem, hyper, moments) ** 2 * estimates.undetermined(problem, hyper, moments)
        return hyper.gamma * divide(hyper.gamma * moments.fit + doubt, estimates.determined(hyper, moments) + doubt)

    def noise_var(self, problem: Problem, hyper: Hyper, moments: Moments) -> Scalar:
        if problem.given.noise_var is not None:
            return estimates.cooled(hyper.noise_var, self.inflation * problem.given.noise_var)
        # The coefficients in play absorb noise: the more of them, and the more columns they were picked from.
        load, choice = _needed_load(problem, hyper, moments), len(hyper.gamma) / problem.matrix.shape[0]
        inflation = 1 + choice * load**2 / (1.01 - load)
        return estimates.cooled(hyper.noise_var, inflation * estimates.residual_noise(problem, hyper, moments))

    def has_slowed(self, problem: Problem, hyper: Hyper, moments: Moments, movement: Scalar) -> Flag:
        # Near the phase transition the fit creeps at a high load for a hundred steps, and then falls into place.
        return movement < 1e-2 * (1 - _load(problem, hyper, moments)) ** 3


class SharedVarianceSearch(Search):
    """For one message-passing iteration per M-step, after UAMP-SBL (Luo, Guo and others).

    All coefficients share one posterior variance, so that none is lost early, and a gamma hyperprior
    shrinks them the more, the wider γ is spread.
    """

    # With σ² known, more hard problems lose their support from 0.9 up. A learned σ² needs 0.9 not to collapse.
    shrinkage, shrinkage_while_learning = 0.65, 0.9
    # On a flat spectrum, noise looks just like a small γ everywhere, and a learned σ² would sink to zero.
    # It keeps this share of the residual's variance instead, and its misfit is inflated.
    noise_share, inflation = 0.2, 1.6

    def gamma(self, problem: Problem, hyper: Hyper, moments: Moments) -> Float[Array, " n"]:
        positive = hyper.gamma + eps(hyper.gamma.dtype) * hyper.noise_var
        shrinkage = self.shrinkage_while_learning if problem.given.noise_var is None else self.shrinkage
        width = jnp.log(jnp.mean(1 / positive)) + jnp.mean(jnp.log(positive))
        shape = shrinkage * sqrt(width - 100 * eps(width.dtype))  # for equal γ, the root would magnify rounding
        spread = jnp.mean(hyper.gamma * estimates.undetermined(problem, hyper, moments))
        return (energy(moments.posterior.mean, hyper.beta) + spread) / (problem.frames + shape)

    def noise_var(self, problem: Problem, hyper: Hyper, moments: Moments) -> Scalar:
        if problem.given.noise_var is not None:
            return jnp.maximum(estimates.em_noise(problem, hyper, moments), problem.given.noise_var)
        assert problem.matrix.survey is not None
        predicted = problem.matrix.survey.row_energies * jnp.mean(moments.posterior.variance)
        least = self.noise_share / jnp.mean(1 / (predicted + hyper.noise_var))
        inflated = moments._replace(misfit=self.inflation * moments.misfit)
        return jnp.maximum(estimates.em_noise(problem, hyper, inflated), least)

    def has_slowed(self, problem: Problem, hyper: Hyper, moments: Moments, movement: Scalar) -> Flag:
        # Ill-conditioned problems pass through a slow stretch, which a bound of 1e-2 took for the end.
        return movement < 2e-3


def _load(problem: Problem, hyper: Hyper, moments: Moments) -> Scalar:
    """The share of the measurements that the fit uses up."""
    return jnp.minimum(jnp.sum(estimates.determined(hyper, moments)) / problem.measurements, 1)


def _needed_load(problem: Problem, hyper: Hyper, moments: Moments) -> Scalar:
    """The share that it needs, which drops as soon as x is found."""
    return jnp.minimum(estimates.needed(hyper, moments) / problem.measurements, 1)
