"""What a learned prior may depend on. Its logarithm is linear in a few features of each column.

One is the logarithm of its norm, if a profile is allowed. The others are its band, or without bands its place between
knots that lie an octave apart: real coefficients fall with frequency or level.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics.arrays import divide
from .problem import Problem

Slopes = Float[Array, " features"]
PerColumn = Float[Array, " n"]

# The second knot lies at this column.
FIRST_KNOT = 4
# The prior deviation of each slope of a log variance. Real signals span ten nats and more.
SPREAD = 3.0
# No feature moves a column's prior further in a step, in nats.
LONGEST_STEP = 0.5


def count_features(problem: Problem) -> int:
    last_knot = problem.structure.prior.band_count or math.ceil(math.log2(1 + problem.matrix.shape[1] / FIRST_KNOT))
    return last_knot + 2


class Features(eqx.Module):
    """Each column lies between two knots, and a band is a knot. The last feature is the log norm."""

    knot: Int[Array, " n"]
    onward: PerColumn  # how far it lies towards the next
    log_norm: PerColumn
    share: PerColumn  # how much it counts: a group counts once, and a column of zeros not at all
    size: int = eqx.field(static=True)

    @staticmethod
    def of(problem: Problem) -> "Features":
        norms = problem.matrix.column_norms
        share = (norms > 0) / jnp.asarray(problem.members, norms.dtype)
        size = count_features(problem)
        prior = problem.structure.prior
        index = jnp.arange(len(norms), dtype=norms.dtype) % (len(norms) // len(problem.matrix.seen_columns))
        if (groups := problem.structure.groups) is not None:
            index = groups.mean(index)
            norms = groups.typical(norms)
        logs = jnp.log(jnp.where(norms > 0, norms, 1))
        logs = jnp.where((norms > 0) & prior.profile, logs - divide(share @ logs, jnp.sum(share)), 0)
        if prior.bands is not None:
            return Features(prior.bands, onward=jnp.zeros_like(norms), log_norm=logs, share=share, size=size)
        place = jnp.log2(1 + index / FIRST_KNOT)
        return Features(place.astype(jnp.int32), onward=place % 1, log_norm=logs, share=share, size=size)

    def evaluate(self, slopes: Slopes) -> PerColumn:
        between = (1 - self.onward) * slopes[self.knot] + self.onward * slopes[self.knot + 1]
        return between + self.log_norm * slopes[-1]

    def total(self, values: Float[Array, "*batch n"], power: int = 1) -> Float[Array, "*batch features"]:
        """Sum some values over the columns, times a `power` of each feature."""
        values = self.share * values
        parts = jnp.concatenate([(1 - self.onward) ** power * values, self.onward**power * values], axis=-1)
        by_knot = jax.ops.segment_sum(parts.T, jnp.concatenate([self.knot, self.knot + 1]), self.size - 1).T
        return jnp.concatenate([by_knot, (values @ self.log_norm**power)[..., None]], axis=-1)

    def improve(self, slopes: Slopes, scores: PerColumn, information: PerColumn, spread: float = SPREAD) -> Slopes:
        """Take a scoring step for each slope, from each column's score and Fisher information.

        A column's two knots each count all of its information, so together they do not overshoot. The norm may tell
        what the place does too, so it takes half a step.
        """
        curvature = self.total(information).at[-1].set(2 * (self.share * information) @ self.log_norm**2)
        step = (self.total(scores) - slopes / spread**2) / (curvature + 1 / spread**2 + 1)
        reach = jnp.full_like(slopes, LONGEST_STEP).at[-1].divide(jnp.maximum(jnp.max(jnp.abs(self.log_norm)), 1))
        return slopes + jnp.clip(step, -reach, reach)
