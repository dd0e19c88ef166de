"""The interface of an M-step."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.hyper import Estimate, Hyper, Moments
from .._core.problem import Problem
from .._numerics.scalars import Flag, Scalar, is_single


class Rule(eqx.Module):
    """A rule takes its E-step's `moments`, and may keep a `schedule`, any pytree, from one step to the next."""

    # Whether the rule approaches its fixed point so slowly that it stops with the support undecided.
    creeps: ClassVar[bool] = True
    # Whether it picks a γ for each coefficient.
    picks: ClassVar[bool] = True

    def start(self, problem: Problem, guess: Estimate, unexplained: Scalar) -> tuple[Hyper, Any]:
        """The first hyperparameters and schedule, given the power of y that the starting point misses."""
        return guess.hyper, None

    @abc.abstractmethod
    def update(
        self, problem: Problem, hyper: Hyper, moments: Moments, schedule: Any, movement: Scalar
    ) -> tuple[Hyper, Any, Flag]:
        """The next hyperparameters and schedule, and whether the rule is content to stop.

        `movement` is the mean's squared change in this step, over the posterior's total variance.
        """

    @abc.abstractmethod
    def target(self, problem: Problem, hyper: Hyper, moments: Moments) -> Hyper:
        """A closed-form update with the same fixed points as `update`, fit for implicit differentiation."""

    def support(self, problem: Problem, hyper: Hyper, moments: Moments) -> Bool[Array, " n"]:
        """The coefficients whose γ is not on its way to zero."""
        return (hyper.gamma > 0) & (self.target(problem, hyper, moments).gamma > 0)

    def tolerance(self, uncertainty: Scalar) -> Scalar:
        """The default `tol`, given the posterior's variance over its squared mean."""
        # EM creeps: at 60 dB, 1e-8 stops 2 to 5 dB short. Float32's own jitter reaches 1e-11.
        return jnp.full_like(uncertainty, 3e-10 if is_single(uncertainty.dtype) else 1e-10)


class Hold(Rule):
    """No M-step: the driver then just runs the E-step to convergence."""

    creeps, picks = False, False

    def update(
        self, problem: Problem, hyper: Hyper, moments: Moments, schedule: None, movement: Scalar
    ) -> tuple[Hyper, None, Flag]:
        return hyper, None, jnp.array(True)

    def target(self, problem: Problem, hyper: Hyper, moments: Moments) -> Hyper:
        gamma, noise_var, beta = problem.given
        assert gamma is not None and noise_var is not None and beta is not None
        return Hyper(gamma, noise_var, beta)

    def tolerance(self, uncertainty: Scalar) -> Scalar:
        return jnp.full_like(uncertainty, 1e-11 if is_single(uncertainty.dtype) else 1e-18)
