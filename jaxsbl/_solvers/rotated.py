"""GGAMP on the rotated problem (UᴴA, Uᴴy), which has the same posterior and orthogonal rows."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._control import anywhere
from .._numerics import Flag, Scalar, abs2
from .._prepared import Prepared, rotated
from .._problem import Hyper, Moments, Problem, relative_change
from .._rules import Prune, Rule, SharedVarianceSearch
from .._solution import Method
from ..operators._internal import MixedPrecision
from .base import EStep, Solver
from .damping import checked_damping, damping_rule
from .kernel import Channel, Messages, SharedSquares
from .message_passing import Memory, MessagePassing

# The paper's families stay below this levelled cosine up to ρ = 0.95; smooth dictionaries exceed it.
MOST_COHERENCE = 0.92
# An operator is not rotated. If it needs more damping than this, one iteration per M-step is too few.
FLAT_DAMPING = 0.7
# A wrong support can fit y only by using nearly all the directions that A has.
MOST_DIRECTIONS = 0.75
# Float32 products jitter the mean by a squared change near 1e-13. To go below this one, float64 takes over.
SINGLE_PRECISION_CHANGE = 1e-11


class Rotated(Solver):
    """The fast solver: one eigendecomposition, then two products a step, ending with exact zeros in γ.

    An operator cannot be rotated, so its rows must be close to orthogonal already.

    Args:
        damping: The first θ, in (0, 1]. By default a matrix starts undamped. It tightens as needed.
    """

    method = Method.ROTATED
    damping: Scalar | None

    def __init__(self, damping: ArrayLike | None = None) -> None:
        self.damping = checked_damping(damping)

    def prepare(self, matrix: Prepared, rough: bool) -> Prepared:
        return rotated(matrix, rough)

    def e_step(self, problem: Problem) -> EStep:
        channel, damping, coherence = scalar_variance_channel(problem)
        suitable = (coherence < MOST_COHERENCE) & (damping > FLAT_DAMPING)
        return OneIteration(problem, channel, damping if self.damping is None else self.damping, suitable, True, 1)

    def m_step(self) -> Rule:
        return Prune(SharedVarianceSearch())


class OneIteration(MessagePassing):
    def channel_for(self, hyper: Hyper, memory: Memory, tol: Scalar) -> Channel:
        if not isinstance(self.channel.a, MixedPrecision):
            return self.channel
        change = relative_change(abs2(memory.last_step), memory.messages.x, hyper)
        finishing = anywhere(jnp.maximum(change, tol) < SINGLE_PRECISION_CHANGE)
        return dataclasses.replace(self.channel, a=self.channel.a.precise_if(finishing))

    def misfit(self, hyper: Hyper, messages: Messages) -> Scalar:
        # The residual at a fixed point, with no third product.
        return jnp.sum(abs2(hyper.noise_var * messages.s)) + self.problem.leftover

    def is_plausible(self, hyper: Hyper, moments: Moments) -> Flag:
        if self.problem.given.gamma is not None:
            return jnp.array(True)
        n = len(hyper.gamma)
        signal = self.channel.squares.matvec(hyper.gamma)
        directions = jnp.sum(signal / (signal + hyper.noise_var))
        used = jnp.sum(hyper.gamma * moments.cost) / self.problem.frames
        # With as many directions as columns, even a dense x is determined.
        sparse = (used <= MOST_DIRECTIONS * directions + 1) | (directions > 0.99 * n)
        return sparse & super().is_plausible(hyper, moments)


def scalar_variance_channel(problem: Problem) -> tuple[Channel, Scalar, Scalar]:
    """The channel, the damping that it needs, and its coherence."""
    matrix = problem.matrix
    assert matrix.row_energies is not None and matrix.peakiness is not None and matrix.coherence is not None
    channel = Channel(matrix.operator, SharedSquares(matrix.row_energies, matrix.shape[1]), problem.y)
    return channel, damping_rule(matrix.operator.shape, matrix.peakiness / min(matrix.shape)), matrix.coherence
