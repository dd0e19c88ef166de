"""The interface of an E-step: the posterior of x at given γ, σ² and β."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from .._core.frames import Chain, from_modes
from .._core.hyper import Hyper, Moments
from .._core.problem import Problem
from .._core.sinusoids import Basis
from .._numerics.scalars import Scalar, abs2, divide


class Outcome(NamedTuple):
    moments: Moments
    memory: Any
    iterations: Int[Array, ""] | int = 1


class EStep(eqx.Module):
    """An E-step bound to a problem. It may keep a `memory`, any pytree, to warm-start its next run."""

    problem: Problem

    def opening(self, guess: Inexact[Array, "t n"]) -> Problem:
        """The problem as the first step will see it."""
        return self.problem

    def start(self, hyper: Hyper, guess: Chain) -> tuple[Moments, Any]:
        """Moments that hold the guess, and the first memory."""
        unset = jnp.zeros_like(hyper.gamma)
        return Moments(guess, unset, unset, unset, jnp.zeros_like(hyper.beta), unset), self.first_memory(hyper, guess)

    def first_memory(self, hyper: Hyper, guess: Chain) -> Any:
        return None

    @abc.abstractmethod
    def run(self, hyper: Hyper, memory: Any, tol: Scalar, unrolled: bool) -> Outcome:
        """The posterior's moments. With `unrolled`, reverse mode must be able to pass."""

    @abc.abstractmethod
    def refresh(self, hyper: Hyper, unknowns: Any) -> tuple[Moments, Any]:
        """A smooth map of the `unknowns` that gives the converged moments at its fixed point."""

    def unknowns(self, memory: Any) -> Any:
        """The part of the memory that implicit differentiation must solve for, if any."""
        return None

    def units(self, noise_var: Scalar, unknowns: Any) -> Any:
        """The natural size of a change in each of the `unknowns`."""
        return None

    def settled(self, unknowns: Any) -> tuple["EStep", Float[Array, " m"] | None]:
        """If it has learned each row's share of σ²: the E-step for rows whitened by those, and the shares."""
        return self, None


def moments_from_modes(
    problem: Problem,
    gamma: Float[Array, " n"],
    modes: tuple[Float[Array, " t"], Basis],
    q: Inexact[Array, "t n"],
    s: Float[Array, "t n"],
    kept: Float[Array, "t n"],
) -> Moments:
    """Moments from each AR(1) mode's Q = AᴴC⁻¹y, S = diag AᴴC⁻¹A and the share of prior variance `kept`."""
    scales, basis = modes
    prior = scales[:, None] * gamma
    posterior = from_modes(basis, prior * q, prior * kept)
    precision = scales @ divide(s, kept) / len(scales)
    cost = scales @ s
    frames = divide(1, scales**2 @ divide(s, cost[None]) ** 2, 1.0) if len(s) > 1 else jnp.ones_like(cost)
    return Moments(posterior, scales @ abs2(q), cost, precision, problem.misfit(posterior.mean), frames)
