"""Priors on the variances γ, in the user's units. Pass one as a solver's `hyperprior`."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ._numerics.arrays import as_inexact, is_traced
from ._pickling import Pickled

__all__ = ["Flat", "Hyperprior", "Laplace", "StudentT"]

Variances = Float[Array, " n"]
Weight = float | Float[Array, " n"]  # an array only with groups

# Newton's method moves ln γ by at most 2 a step, so this many span 20 decades and leave some to converge.
M_STEP_NEWTON_STEPS = 30


class Hyperprior(eqx.Module):
    """A prior on γ. For one of your own, subclass this and define `log_density`; a closed-form `update` is optional."""

    @abc.abstractmethod
    def log_density(self, gamma: Variances) -> Variances:
        """Evaluate the prior.

        Args:
            gamma: (N,): the variances, in the user's units.

        Returns:
            ln p(γ) for each entry, up to a constant.
        """

    def update(self, power: Variances, weight: Weight) -> Variances:
        """Take the M-step; by default by Newton's method in ln γ.

        Args:
            power: (N,): E|x|² for each coefficient.
            weight: Half the number of real values that `power` averages.

        Returns:
            The γ that minimises weight · (power / γ + ln γ) − ln p(γ).
        """
        tiny = jnp.finfo(power.dtype).tiny
        log_power = jnp.log(jnp.maximum(power, tiny))

        def compute_cost(log_gamma: Variances) -> Float[Array, ""]:
            data_cost = weight * (jnp.exp(log_power - log_gamma) + log_gamma)
            return jnp.sum(data_cost - self.log_density(jnp.exp(log_gamma)))

        def take_newton_step(_: int, log_gamma: Variances) -> Variances:
            slope, curvature = jax.jvp(jax.grad(compute_cost), (log_gamma,), (jnp.ones_like(log_gamma),))
            return log_gamma - slope / jnp.maximum(curvature, jnp.abs(slope) / 2 + tiny)

        start = jnp.where(power > tiny, log_power, 0)
        log_gamma = lax.fori_loop(0, M_STEP_NEWTON_STEPS, take_newton_step, start)
        return jnp.where(power > tiny, jnp.exp(log_gamma), 0)


class Flat(Pickled, Hyperprior):
    """No preference: γ maximises the evidence alone."""

    def log_density(self, gamma: Variances) -> Variances:
        return jnp.zeros_like(gamma)

    def update(self, power: Variances, weight: Weight) -> Variances:
        return power


class Laplace(Pickled, Hyperprior):
    """An exponential prior on γ, under which a real x has the density ∝ exp(−rate |x|).

    Args:
        rate: Positive, in the inverse units of x. A larger rate shrinks x more.
    """

    rate: Float[Array, "..."]

    def __init__(self, rate: ArrayLike) -> None:
        self.rate = _check_positive("rate", rate)

    def log_density(self, gamma: Variances) -> Variances:
        return -(self.rate**2) * gamma / 2

    def update(self, power: Variances, weight: Weight) -> Variances:
        return 2 * power / (1 + jnp.sqrt(1 + 2 * self.rate**2 * power / weight))


class StudentT(Pickled, Hyperprior):
    """An inverse-gamma prior on γ, under which a real x / scale is Student's t. It keeps every γ above zero.

    Args:
        dof: The degrees of freedom, positive. Fewer give heavier tails.
        scale: Positive, in the units of x.
    """

    dof: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, dof: ArrayLike, scale: ArrayLike) -> None:
        self.dof = _check_positive("dof", dof)
        self.scale = _check_positive("scale", scale)

    def log_density(self, gamma: Variances) -> Variances:
        return -(self.dof / 2 + 1) * jnp.log(gamma) - self.dof * self.scale**2 / (2 * gamma)

    def update(self, power: Variances, weight: Weight) -> Variances:
        return (2 * weight * power + self.dof * self.scale**2) / (2 * weight + self.dof + 2)


def _check_positive(name: str, value: object) -> Float[Array, "..."]:
    array = as_inexact(name, value)
    with jax.ensure_compile_time_eval():
        if not is_traced(array) and jnp.any(array <= 0):
            raise ValueError(f"{name} must be positive, not {value}.")
    return array
