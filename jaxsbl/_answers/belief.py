"""Each coefficient's posterior under a mixture of γ: inclusion, true error bars, and a γ to report."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._model.cosines import Cosines, Smoother
from .._model.frames import Chain
from .._model.problem import Problem
from .._rules.weighing import ByLevel, Weighed, probabilities
from .._solution import Averaging, Restart
from .._support.numerics import abs2, divide, inner, unrolled_sum

ByColumn = Float[Array, " n"]

# A sparse answer fades a coefficient in between these probabilities, which keeps it continuous in y.
# On ill-conditioned matrices higher ones add to the error, and lower ones to the false positives.
FADE = 1 / 3, 1 / 2


class Belief(NamedTuple):
    """The posterior of each coefficient, frame by frame."""

    inclusion: ByColumn
    exclusion: ByColumn  # 1 − inclusion, with all its digits
    slab: Chain  # given that the coefficient is not zero
    gamma: ByColumn  # of the Gaussian prior that shrinks it as much
    restart: Restart

    @property
    def mean(self) -> Inexact[Array, "t n"]:
        return self.inclusion[None] * self.slab.mean

    def errors(self, given_gamma: Chain) -> tuple[Chain, Averaging]:
        """The same mean with its expected squared error, and what else a solution keeps."""
        slab = self.slab
        errors = about(given_gamma.mean, (self.exclusion, _nothing(slab.mean)), (self.inclusion, slab))
        return errors, Averaging(self.inclusion, slab.mean, slab.variance, *given_gamma[1:], self.restart)


def believed(
    problem: Problem, probability: ByLevel, gammas: ByLevel, cost: ByLevel, slab: Chain, restart: Restart, sparse: bool
) -> Belief:
    """`cost` is given each γ. If `sparse`, the γ of an improbable coefficient is zero."""
    probability, gammas, cost = (part.astype(slab.variance.dtype) for part in (probability, gammas, cost))
    inclusion, costs = jnp.minimum(unrolled_sum(probability[1:]), 1), probability * cost
    kept = jnp.clip((inclusion - FADE[0]) / (FADE[1] - FADE[0]), 0, 1) if sparse else 1.0
    fits = unrolled_sum(gammas * costs)
    gamma = divide(kept * fits, (1 - kept) * cost[0] + kept * unrolled_sum(costs))
    return Belief(inclusion, probability[0], slab, problem.weighted(gamma), restart)


def slab_of(basis: Cosines, weighed: Weighed) -> Chain:
    """The posterior given that the coefficient is not zero, frame by frame."""
    if len(weighed.r) == 1:  # the mode is the frame
        log_odds = jnp.where(np.arange(len(weighed.log_odds))[:, None] > 0, weighed.log_odds, -jnp.inf)
        mean, variance = weighed._replace(probability=probabilities(log_odds)).moments()
        return Chain(mean, variance, variance[1:])

    def merged(so_far: tuple[ByColumn, Chain], level: tuple[ByColumn, Smoother]) -> tuple[tuple[ByColumn, Chain], None]:
        (before, slab), (log_odds, smoother) = so_far, level
        old, new = jax.nn.sigmoid(before - log_odds), jax.nn.sigmoid(log_odds - before)
        given = smoother.in_frames(basis, weighed.r)
        mean = old[None] * slab.mean + new[None] * given.mean
        return (jnp.logaddexp(before, log_odds), about(mean, (old, slab), (new, given))), None

    levels = jax.tree.map(lambda part: part[1:], (weighed.log_odds, weighed.smoothers))
    (_, slab), _ = lax.scan(merged, (jnp.full_like(levels[0][0], -jnp.inf), _nothing(weighed.r)), levels)
    return slab


def _nothing(like: Inexact[Array, "t n"]) -> Chain:
    zeros = jnp.zeros_like(like)
    return Chain(zeros, zeros.real, zeros.real[1:])


def about(mean: Inexact[Array, "t n"], *parts: tuple[ByColumn, Chain]) -> Chain:
    """The second moments about `mean` of a mixture, from each part's share and moments."""
    _, variance, lag = _nothing(mean)
    for share, part in parts:
        offset = part.mean - mean
        variance += share[None] * (part.variance + abs2(offset))
        lag += share[None] * (part.lag + inner(offset[1:], offset[:-1]))
    return Chain(mean, variance, lag)
