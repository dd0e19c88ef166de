"""Choosing the damping θ, which is the paper's θ_s = θ_x, and tightening it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact, Int

from .._model.prepared import Prepared
from .._support.arrays import as_inexact, is_traced
from .._support.numerics import Scalar, abs2, divide, eps, inner, select

# The paper's safety factor on its convergence threshold Ω.
MARGIN = 1.1
LEAST_DAMPING = 0.01
# Cycles of vector AMP take two to six steps. One or two tightenings end most.
WINDOW, TIGHTENING = 10, 0.7
# Near the phase transition the mean wanders too, but its variance falls by more than this factor in a window.
PROGRESS = 0.95


def damping_rule(shape: tuple[int, int], energy_share: Scalar) -> Scalar:
    """The largest θ ≤ 1 with Ω(θ, θ) ≥ 1.1 ‖A‖₂² / ‖A‖_F². A tall matrix counts as its transpose."""
    m, n = (float(side) for side in sorted(shape))
    return jnp.minimum(4 / (1 - m / n + jnp.sqrt((1 - m / n) ** 2 + 4 * MARGIN * m * energy_share + 1e-30)), 1)


def surveyed_damping(matrix: Prepared) -> Scalar:
    assert matrix.survey is not None
    return damping_rule(matrix.operator.shape, matrix.survey.peakiness / min(matrix.operator.shape))


class Watch(NamedTuple):
    """Lowers θ when the mean grows no surer, and either swings back and forth or gets nowhere in a whole `WINDOW`."""

    damping: Scalar
    steps: Int[Array, ""]
    last_step: Inexact[Array, "t n"]
    last_error: Scalar
    origin: Inexact[Array, "t n"]  # the mean when this window began
    path: Scalar  # the squared steps since then
    last_path: Scalar
    least_error: Scalar  # the least variance at the end of any window

    @staticmethod
    def first(damping: Scalar, mean: Inexact[Array, "t n"]) -> "Watch":
        zero = jnp.zeros_like(mean.real, shape=())
        return Watch(zero + damping, zero.astype(jnp.int32), 0 * mean, zero, mean, zero, zero + jnp.inf, zero + jnp.inf)

    def after(self, mean: Inexact[Array, "t n"], last: Inexact[Array, "t n"], error: Scalar) -> "Watch":
        steps, step = self.steps + 1, mean - last
        path, steady = self.path + jnp.sum(abs2(step)), jnp.abs(error - self.last_error) < (1 - PROGRESS) * error
        damping = jnp.where(steady, tightened(self.damping, mean, step, self.last_step), self.damping)
        step = jnp.where(damping < self.damping, 0, step)  # the next step comes too soon to show the effect
        # Steps in one direction would go WINDOW times as far as `path`, and unrelated ones as far.
        stuck = (2 * path > self.last_path) & (jnp.sum(abs2(mean - self.origin)) < 2 * path)
        stuck &= error > PROGRESS * self.least_error
        stuck &= path > (100 * eps(mean.dtype)) ** 2 * jnp.sum(abs2(mean))
        lower = jnp.maximum(TIGHTENING * self.damping, jnp.minimum(self.damping, LEAST_DAMPING))
        going = self._replace(damping=damping, steps=steps, last_step=step, last_error=error, path=path)
        closed = going._replace(
            damping=jnp.where(stuck, lower, damping),
            origin=mean,
            path=jnp.zeros_like(path),
            last_path=path,
            least_error=jnp.minimum(error, self.least_error),
        )
        return select(steps % WINDOW == 0, closed, going)


def tightened(
    theta: Scalar, x: Inexact[Array, "t n"], step: Inexact[Array, "t n"], last_step: Inexact[Array, "t n"]
) -> Scalar:
    """Lower θ if x swings back and forth without dying down, which is how message passing diverges."""
    size, last_size = jnp.sum(abs2(step)), jnp.sum(abs2(last_step))
    growth = -divide(jnp.sum(inner(step, last_step)), last_size)
    opposed = growth**2 * last_size > 0.5 * size
    above_rounding = size > (100 * eps(x.dtype)) ** 2 * jnp.sum(abs2(x))
    # The loop's gain goes as θ².
    lower = jnp.maximum(0.9 * theta / jnp.sqrt(jnp.clip(growth, 1, 10)), jnp.minimum(theta, LEAST_DAMPING))
    return jnp.where((growth > 0.9) & opposed & above_rounding, lower, theta)


def checked_damping(damping: ArrayLike | None) -> Scalar | None:
    if damping is None:
        return None
    if np.ndim(damping) or not (is_traced(damping) or 0 < np.asarray(damping) <= 1):
        raise ValueError(f"damping must be one number in (0, 1], not {damping}.")
    return as_inexact("damping", damping)
