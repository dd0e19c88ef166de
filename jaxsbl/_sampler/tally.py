"""Running moments of x over the choices that places are offered, each weighed by its probability."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._core.frames import Chain
from .._numerics.scalars import abs2, divide, inner


class Tally(NamedTuple):
    """Second moments are summed about the running mean, which keeps their digits at any SNR (Welford)."""

    weight: Float[Array, " g"]  # how often each group was an atom
    mean: Inexact[Array, "f t d g"]  # when it was
    squares: Float[Array, "f t d g"]
    lags: Float[Array, "f t-1 d g"]

    @staticmethod
    def empty(shape: tuple[int, int, int], y: Inexact[Array, "t m"]) -> "Tally":
        mean = jnp.zeros((shape[0], len(y), *shape[1:]), y.dtype)
        return Tally(mean.real[0, 0, 0], mean, mean.real, mean.real[:, 1:])

    def merged(self, other: "Tally") -> "Tally":
        weight, offset = self.weight + other.weight, other.mean - self.mean
        share = divide(other.weight, weight)
        between = self.weight * share
        return Tally(
            weight,
            self.mean + share * offset,
            self.squares + other.squares + between * abs2(offset),
            self.lags + other.lags + between * inner(offset[:, 1:], offset[:, :-1]),
        )

    def times(self, factor: Float[Array, ""]) -> "Tally":
        return Tally(factor * self.weight, self.mean, factor * self.squares, factor * self.lags)

    @property
    def slab(self) -> Chain:
        return Chain(self.mean, divide(self.squares, self.weight), divide(self.lags, self.weight))
