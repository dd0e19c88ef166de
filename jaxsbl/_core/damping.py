"""Choosing the damping θ of message passing, which is the paper's θ_s = θ_x, and tightening it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import as_inexact, is_traced
from .._numerics.basics import Flag, Scalar, divide, eps
from .matrix import Prepared

# The paper's safety factor on its convergence threshold Ω.
DAMPING_MARGIN = 1.1
LEAST_DAMPING = 0.01


def choose_damping(shape: tuple[int, int], energy_share: Scalar) -> Scalar:
    """The paper's rule: the largest θ ≤ 1 with Ω(θ, θ) ≥ 1.1 ‖A‖₂² / ‖A‖_F². A tall matrix counts as its transpose."""
    m, n = (float(side) for side in sorted(shape))
    root = jnp.sqrt((1 - m / n) ** 2 + 4 * DAMPING_MARGIN * m * energy_share + 1e-30)
    return jnp.minimum(4 / (1 - m / n + root), 1)


def choose_surveyed_damping(matrix: Prepared) -> Scalar:
    """The paper's rule, from a survey of the most uneven dictionary."""
    assert matrix.survey is not None
    m, n = (side // matrix.survey.peakiness.size for side in matrix.operator.shape)
    return choose_damping((m, n), jnp.max(matrix.survey.peakiness) / min(m, n))


class Swing(NamedTuple):
    """Two steps of x in a row: their squared lengths, their inner product, and the squared length of x."""

    size: Scalar
    last_size: Scalar
    agreement: Scalar
    power: Scalar

    @property
    def above_rounding(self) -> Flag:
        return self.size > (100 * eps(self.size.dtype)) ** 2 * self.power


def tighten_damping(theta: Scalar, swing: Swing) -> Scalar:
    """Lower θ if x swings back and forth without dying down, which is how message passing diverges."""
    growth = -divide(swing.agreement, swing.last_size)
    opposed = growth**2 * swing.last_size > 0.5 * swing.size
    # The loop's gain goes as θ².
    lower = jnp.maximum(0.9 * theta / jnp.sqrt(jnp.clip(growth, 1, 10)), jnp.minimum(theta, LEAST_DAMPING))
    return jnp.where((growth > 0.9) & opposed & swing.above_rounding, lower, theta)


def check_damping(damping: Any) -> Scalar | None:
    if damping is None:
        return None
    if np.ndim(damping) or not (is_traced(damping) or 0 < np.asarray(damping) <= 1):
        raise ValueError(f"damping must be one number in (0, 1], not {damping}.")
    return as_inexact("damping", damping)
