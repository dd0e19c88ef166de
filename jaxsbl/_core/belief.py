"""Each coefficient's posterior under a mixture of γ: inclusion, true error bars, and a γ to report."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._amp.weighing import Weighed
from .._numerics.scalars import divide, unrolled_sum
from .._solution import Averaging, Restart
from .cosines import Cosines
from .frames import Chain, about, nothing
from .problem import Problem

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
        errors = about(given_gamma.mean, (self.exclusion, nothing(slab.mean)), (self.inclusion, slab))
        return errors, Averaging(self.inclusion, slab.mean, slab.variance, *given_gamma[1:], self.restart)


def believed(problem: Problem, weighed: Weighed, basis: Cosines, restart: Restart, sparse: bool) -> Belief:
    """If `sparse`, the γ of an improbable coefficient is zero."""
    real = problem.y_unit.dtype
    probability, gammas, cost = (part.astype(real) for part in (weighed.probability, weighed.gammas, weighed.cost))
    inclusion, costs = jnp.minimum(unrolled_sum(probability[1:]), 1), probability * cost
    kept = jnp.clip((inclusion - FADE[0]) / (FADE[1] - FADE[0]), 0, 1) if sparse else 1.0
    gamma = divide(kept * unrolled_sum(gammas * costs), (1 - kept) * cost[0] + kept * unrolled_sum(costs))
    return Belief(inclusion, probability[0], weighed.slab(basis), problem.weighted(gamma), restart)
