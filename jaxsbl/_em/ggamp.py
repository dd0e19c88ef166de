"""The paper's algorithms, GGAMP-SBL and GGAMP-TSBL."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._core.damping import checked_damping, damping_rule, surveyed_damping
from .._core.prepared import Prepared, is_dense, scaled, unrotated
from .._core.problem import Problem
from .._core.rotation import rotated
from .._numerics.scalars import Scalar, abs2, divide
from .._solution import Method
from ..hyperpriors import Hyperprior
from ..operators import Dense
from .alternation import Alternating, check_update
from .e_step import EStep
from .kernel import Channel, SharedSquares
from .mean_removal import has_mean, without_mean
from .message_passing import MessagePassing


class GGAMP(Alternating):
    """The paper's algorithm: Table I, or Table II for several frames. An operator gets scalar variances.

    Args:
        damping: θ_s = θ_x in (0, 1]; by default from the paper's rule.
        adaptive: Whether to damp harder when an E-step starts to diverge.
        mean_removal: Whether to remove a matrix's mean; by default if it dominates the matrix.
        hyperprior: A prior on γ; flat if left out.
        max_inner_steps: The paper's K_max.
    """

    method = Method.GGAMP
    max_steps = 3000

    damping: Scalar | None
    adaptive: bool = eqx.field(static=True)
    mean_removal: bool | None = eqx.field(static=True)
    max_inner_steps: int = eqx.field(static=True)

    def __init__(
        self,
        damping: ArrayLike | None = None,
        *,
        adaptive: bool = True,
        mean_removal: bool | None = None,
        hyperprior: Hyperprior | None = None,
        max_inner_steps: int = 50,
    ) -> None:
        if max_inner_steps < 1:
            raise ValueError(f"max_inner_steps must be at least 1, not {max_inner_steps}.")
        self.update = check_update("em", hyperprior)
        self.hyperprior = hyperprior
        self.damping = checked_damping(damping)
        self.adaptive, self.mean_removal, self.max_inner_steps = adaptive, mean_removal, int(max_inner_steps)

    def prepare(self, matrix: Prepared, rough: bool) -> Prepared:
        if self.mean_removal and not is_dense(matrix):
            raise ValueError("mean_removal=True needs A as a matrix, not as a large operator.")
        return unrotated(scaled(matrix)) if is_dense(matrix) else rotated(matrix, rough=False)

    def e_step(self, problem: Problem) -> EStep:
        build = self._matrix_channel if is_dense(problem.matrix) else _operator_channel
        channel, damping = build(problem)
        damping = damping if self.damping is None else self.damping
        return MessagePassing(problem, channel, damping, self.adaptive, self.max_inner_steps)

    def _matrix_channel(self, problem: Problem) -> tuple[Channel, Scalar]:
        a, m = problem.matrix.operator.to_dense(), problem.matrix.shape[0]
        if self.mean_removal is not False:
            a = without_mean(a, has_mean(a) if self.mean_removal is None else jnp.array(True))
        extra = len(a) - m
        channel = Channel(Dense(a), Dense(abs2(a)), jnp.pad(problem.y, ((0, 0), (0, extra))), extra)
        return channel, damping_rule(channel.a.shape, divide(channel.a.spectral_norm() ** 2, jnp.sum(abs2(a))))


def _operator_channel(problem: Problem) -> tuple[Channel, Scalar]:
    operator, survey = problem.matrix.operator, problem.matrix.survey
    assert survey is not None
    squares = SharedSquares(survey.row_energies, operator.shape[1])
    return Channel(operator, squares, problem.y), surveyed_damping(problem.matrix)
