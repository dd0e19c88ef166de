"""Choosing the damping θ, which is the paper's θ_s = θ_x, and tightening it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike

from .._numerics.arrays import as_inexact, is_traced
from .._numerics.scalars import Flag, Scalar, divide, eps, select
from .prepared import Prepared

# The paper's safety factor on its convergence threshold Ω.
MARGIN = 1.1
LEAST_DAMPING = 0.01
# Cycles of vector AMP take two to six steps. One or two tightenings end most.
WINDOW, TIGHTENING = 10, 0.7
# Near the phase transition the mean wanders too, but its variance falls by more than this factor in a window.
PROGRESS = 0.95
# Steps that follow each other with a larger cosine than this are on their way somewhere.
STRAIGHT = 0.95


def damping_rule(shape: tuple[int, int], energy_share: Scalar) -> Scalar:
    """The largest θ ≤ 1 with Ω(θ, θ) ≥ 1.1 ‖A‖₂² / ‖A‖_F². A tall matrix counts as its transpose."""
    m, n = (float(side) for side in sorted(shape))
    return jnp.minimum(4 / (1 - m / n + jnp.sqrt((1 - m / n) ** 2 + 4 * MARGIN * m * energy_share + 1e-30)), 1)


def surveyed_damping(matrix: Prepared) -> Scalar:
    assert matrix.survey is not None
    m, n = (side // matrix.survey.peakiness.size for side in matrix.operator.shape)  # of one dictionary
    return damping_rule((m, n), jnp.max(matrix.survey.peakiness) / min(m, n))


class Swing(NamedTuple):
    """Two steps of x in a row: their squared lengths, their inner product, and the squared length of x."""

    size: Scalar
    last_size: Scalar
    agreement: Scalar
    power: Scalar

    @property
    def above_rounding(self) -> Flag:
        return self.size > (100 * eps(self.size.dtype)) ** 2 * self.power


def tightened(theta: Scalar, swing: Swing) -> Scalar:
    """Lower θ if x swings back and forth without dying down, which is how message passing diverges."""
    growth = -divide(swing.agreement, swing.last_size)
    opposed = growth**2 * swing.last_size > 0.5 * swing.size
    # The loop's gain goes as θ².
    lower = jnp.maximum(0.9 * theta / jnp.sqrt(jnp.clip(growth, 1, 10)), jnp.minimum(theta, LEAST_DAMPING))
    return jnp.where((growth > 0.9) & opposed & swing.above_rounding, lower, theta)


class Watcher(NamedTuple):
    """Lowers θ when the mean grows no surer, and either swings back and forth or circles for a whole `WINDOW`."""

    damping: Scalar
    steps: Scalar
    size: Scalar  # of the last step, squared
    error: Scalar  # the posterior's total variance
    path: Scalar  # the squared steps since this window began
    agreement: Scalar  # their inner products with the steps before them
    last_path: Scalar
    least_error: Scalar  # at the end of any window

    @staticmethod
    def first(damping: Scalar) -> "Watcher":
        zero = jnp.zeros_like(damping)
        return Watcher(damping, zero, zero, zero, zero, zero, zero + jnp.inf, zero + jnp.inf)

    def after(self, swing: Swing, error: Scalar) -> "Watcher":
        steps, path, agreement = self.steps + 1, self.path + swing.size, self.agreement + swing.agreement
        steady = jnp.abs(error - self.error) < (1 - PROGRESS) * error
        damping = jnp.where(steady, tightened(self.damping, swing), self.damping)
        size = jnp.where(damping < self.damping, 0, swing.size)  # the next step comes too soon to show the effect
        stuck = (2 * path > self.last_path) & (agreement < STRAIGHT * path) & (error > PROGRESS * self.least_error)
        lower = jnp.maximum(TIGHTENING * self.damping, jnp.minimum(self.damping, LEAST_DAMPING))
        damping_next = jnp.where(stuck & swing.above_rounding, lower, damping)
        zero = jnp.zeros_like(path)
        going = Watcher(damping, steps, size, error, path, agreement, self.last_path, self.least_error)
        closed = Watcher(damping_next, steps, size, error, zero, zero, path, jnp.minimum(error, self.least_error))
        return select(lax.rem(steps, jnp.full_like(steps, WINDOW)) == 0, closed, going)


def checked_damping(damping: ArrayLike | None) -> Scalar | None:
    if damping is None:
        return None
    if np.ndim(damping) or not (is_traced(damping) or 0 < np.asarray(damping) <= 1):
        raise ValueError(f"damping must be one number in (0, 1], not {damping}.")
    return as_inexact("damping", damping)
