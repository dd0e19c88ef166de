"""Priors on the variances γ, in the user's units. Pass one as a solver's `hyperprior`."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ._numerics.arrays import as_inexact, is_traced
from ._pickling import Pickled

__all__ = ["Flat", "Hyperprior", "Laplace", "StudentT"]

Variances = Float[Array, " n"]
Weight = float | Float[Array, " n"]  # an array only with groups

# Newton's method moves ln γ by at most 2 a step, so this many span 20 decades and leave some to converge.
NEWTON_STEPS = 30


class Hyperprior(eqx.Module):
    """Subclass this and define `log_density` for a prior of your own; a closed-form `update` is optional."""

    @abc.abstractmethod
    def log_density(self, gamma: Variances) -> Variances:
        """ln p(γ) for each entry, up to a constant."""

    def update(self, power: Variances, weight: Weight) -> Variances:
        """The M-step: the γ that minimises weight · (power / γ + ln γ) − ln p(γ).

        `power` is E|x|² and `weight` half the number of real values that it averages.
        """
        tiny = jnp.finfo(power.dtype).tiny
        log_power = jnp.log(jnp.maximum(power, tiny))

        def cost(t: Variances) -> Float[Array, ""]:
            return jnp.sum(weight * (jnp.exp(log_power - t) + t) - self.log_density(jnp.exp(t)))

        def newton(_: int, t: Variances) -> Variances:
            slope, curvature = jax.jvp(jax.grad(cost), (t,), (jnp.ones_like(t),))
            return t - slope / jnp.maximum(curvature, jnp.abs(slope) / 2 + tiny)

        start = jnp.where(power > tiny, log_power, 0)
        return jnp.where(power > tiny, jnp.exp(lax.fori_loop(0, NEWTON_STEPS, newton, start)), 0)


class Flat(Pickled, Hyperprior):
    """No preference: γ maximises the evidence alone."""

    def log_density(self, gamma: Variances) -> Variances:
        return jnp.zeros_like(gamma)

    def update(self, power: Variances, weight: Weight) -> Variances:
        return power


class Laplace(Pickled, Hyperprior):
    """An exponential prior on γ, under which a real x has the density ∝ exp(−rate |x|)."""

    rate: Float[Array, "..."]

    def __init__(self, rate: ArrayLike) -> None:
        self.rate = _positive("rate", rate)

    def log_density(self, gamma: Variances) -> Variances:
        return -(self.rate**2) * gamma / 2

    def update(self, power: Variances, weight: Weight) -> Variances:
        return 2 * power / (1 + jnp.sqrt(1 + 2 * self.rate**2 * power / weight))


class StudentT(Pickled, Hyperprior):
    """An inverse-gamma prior on γ, under which a real x / scale is Student's t. It keeps every γ above zero."""

    dof: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, dof: ArrayLike, scale: ArrayLike) -> None:
        self.dof, self.scale = _positive("dof", dof), _positive("scale", scale)

    def log_density(self, gamma: Variances) -> Variances:
        return -(self.dof / 2 + 1) * jnp.log(gamma) - self.dof * self.scale**2 / (2 * gamma)

    def update(self, power: Variances, weight: Weight) -> Variances:
        return (2 * weight * power + self.dof * self.scale**2) / (2 * weight + self.dof + 2)


def _positive(name: str, value: ArrayLike) -> Float[Array, "..."]:
    array = as_inexact(name, value)
    with jax.ensure_compile_time_eval():
        if not is_traced(array) and jnp.any(array <= 0):
            raise ValueError(f"{name} must be positive, not {value}.")
    return array
