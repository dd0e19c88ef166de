"""The weighing under x ≥ 0, where each level is a Gaussian that is cut off at zero.

It is exact for independent frames. For correlated ones, each frame's marginal is cut for itself.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._core.cosines import Cosines
from .._core.frames import Chain, about, independent_frames, not_negative
from .._numerics.scalars import Scalar, divide, unrolled_sum
from .weighing import ByLevel, probabilities
from .weighing_frames import Frames


class Positive(Frames):
    cosines: Cosines
    given: Chain  # each level, along a first axis

    def moments(self) -> tuple[Inexact[Array, "t n"], Float[Array, "t n"]]:
        return in_modes(self.cosines, self._averaged(self.probability[1:], self.probability[0]))

    def slab(self, basis: Cosines) -> Chain:
        return self._averaged(probabilities(self.log_odds[1:]), jnp.zeros_like(self.log_odds[0]))

    def _averaged(self, shares: ByLevel, zero: Float[Array, " n"]) -> Chain:
        levels = [Chain(*level) for level in zip(*self.given, strict=True)]
        return about(unrolled_sum(shares[:, None] * self.given.mean[1:]), *zip([zero, *shares], levels, strict=True))


def in_modes(basis: Cosines, posterior: Chain) -> tuple[Inexact[Array, "t n"], Float[Array, "t n"]]:
    """The cut mixes the modes, so they share one variance."""
    return basis.to_modes(posterior.mean), jnp.broadcast_to(jnp.mean(posterior.variance, axis=0), posterior.mean.shape)


def cut_at_zero(weighed: Frames, basis: Cosines, beta: Scalar) -> Positive:
    whole, frames = jax.vmap(lambda level: level.in_frames(basis, weighed.r))(weighed.smoothers), len(weighed.r)
    (log_mass, given), worth = not_negative(whole), independent_frames(beta, frames) / frames
    gain = worth * jnp.sum(log_mass + math.log(2), axis=1)
    # The slope of that gain in γ joins the `fit`.
    push = worth * jnp.sum(whole.mean * (given.mean - whole.mean), axis=1)
    push = divide(divide(push, weighed.gammas), weighed.smoothers.gamma[:, 0])
    if weighed.ties is not None:
        gain, push = weighed.ties.groups.total(gain), weighed.ties.groups.total(push)
    r, ties, gammas, log_odds, fit = (
        weighed.r,
        weighed.ties,
        weighed.gammas,
        weighed.log_odds + gain,
        weighed.fit + push,
    )
    gaussian = weighed.cost, weighed.inverse, weighed.smoothers, weighed.pull
    return Positive(r, ties, gammas, log_odds, probabilities(log_odds), fit, *gaussian, basis, given)
