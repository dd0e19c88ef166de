"""What a likelihood must provide."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.scalars import Flag, Scalar

Parts = Float[Array, "parts t m"]  # one real part, or a real and an imaginary one
Logs = Float[Array, " k"]  # what a likelihood learns; the first is the logarithm of σ² for each part

# A learned σ² starts at this share of the power, and changes by at most this factor in a step.
FIRST_NOISE, MOST_CHANGE = 0.03, 3.0


class Scores(NamedTuple):
    """For z ~ N(mean, variance), the first and minus the second derivative of ln E[likelihood] in that mean."""

    slope: Parts
    curvature: Parts
    logs: Logs  # after a step of learning
    noise_var: Float[Array, "..."]  # for each part: one number, or one for each row


class Likelihood(eqx.Module):
    """It takes z in its own `unit`, in which z has a power of about 1."""

    unit: Scalar
    valid: Flag

    @property
    def first_logs(self) -> Logs:
        return jnp.full_like(self.unit, jnp.log(FIRST_NOISE), shape=1)

    @abc.abstractmethod
    def scores(self, mean: Parts, variance: Parts, logs: Logs) -> Scores: ...

    def least_curvature(self, mean: Parts, variance: Parts, logs: Logs) -> Parts | float:
        """For a site that is to serve other supports too, whose z may lie far from the cavity."""
        return 0.0

    @property
    def has_scale(self) -> bool:
        """If not, z keeps a power of 1 and σ² is learned. At the end, x is scaled so that σ is the `unit`."""
        return True


def noise_step(noise_var: Scalar, excess: Scalar, information: Scalar) -> Scalar:
    """A scoring step in ln σ², from twice the slope in σ² and twice the Fisher information.

    A prior of the weight of one value keeps σ² from zero where the data cannot tell, as with separable classes.
    """
    ratio = 1 + (noise_var * excess + 1) / (noise_var**2 * information + 1)
    return jnp.log(jnp.clip(ratio, 1 / MOST_CHANGE, MOST_CHANGE))
