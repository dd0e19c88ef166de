"""Running moments of x, over the choices that slots have had."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._core.frames import Moments
from .._numerics.arrays import Scalar, abs2, divide, inner
from .layout import Layout


class Tally(NamedTuple):
    """Each choice is weighed by its probability.

    Second moments are summed about the running mean, which keeps their digits at any SNR (Welford).
    """

    weight: Float[Array, " g"]  # how often each group was an atom
    mean: Inexact[Array, "f t d g"]  # when it was
    squares: Float[Array, "f t d g"]
    lags: Float[Array, "f t-1 d g"]

    @staticmethod
    def empty(layout: Layout) -> "Tally":
        f, d, g = layout.shape
        mean = jnp.zeros((f, len(layout.problem.y), d, g), layout.problem.y.dtype)
        return Tally(weight=jnp.zeros(g, mean.real.dtype), mean=mean, squares=mean.real, lags=mean.real[:, 1:])

    def merge(self, other: "Tally") -> "Tally":
        weight = self.weight + other.weight
        offset = other.mean - self.mean
        share = divide(other.weight, weight)
        between = self.weight * share
        return Tally(
            weight=weight,
            mean=self.mean + share * offset,
            squares=self.squares + other.squares + between * abs2(offset),
            lags=self.lags + other.lags + between * inner(offset[:, 1:], offset[:, :-1]),
        )

    def reweigh(self, factor: Scalar) -> "Tally":
        return self._replace(weight=factor * self.weight, squares=factor * self.squares, lags=factor * self.lags)

    @property
    def slab(self) -> Moments:
        return Moments(self.mean, divide(self.squares, self.weight), divide(self.lags, self.weight))
