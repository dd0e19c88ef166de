"""The γ of a dense x. Its logarithm is a common level, plus a profile if there is one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.features import SPREAD, Features, PerColumn
from .._core.problem import Problem
from .._numerics.arrays import Flag, Scalar, half_dimension
from .._numerics.linalg import inverse_root

Logs = Float[Array, " k"]  # the profile's slopes if the prior allows any, and last the level

# The level and σ² each count this many values more at their last size. The data may barely tell them apart, and either
# would then sink to zero.
PSEUDO_VALUES = 0.5


class LogsFit(NamedTuple):
    logs: Logs
    gain: Scalar  # in nats
    profile_cost: Scalar  # the nats that it took to describe the profile before


class CommonGamma(NamedTuple):
    """γ = `given` · exp(logs @ `design`)"""

    given: PerColumn  # the user's scale and odds, and zero for a column of zeros
    design: Float[Array, "k n"]
    half: float

    @staticmethod
    def of(problem: Problem, profiled: Flag) -> "CommonGamma":
        prior = problem.structure.prior
        design = jnp.ones_like(problem.x_unit)[None]
        if prior.profile or prior.bands is not None:
            features = Features.of(problem)
            each = jax.vmap(features.evaluate)(jnp.eye(features.size, dtype=design.dtype))
            design = jnp.vstack([profiled * each, design])
        given = problem.to_column_gamma(design[-1] if prior.odds is None else prior.odds)
        given = jnp.where(problem.matrix.column_norms > 0, given, 0)
        return CommonGamma(given, design, half_dimension(problem.y.dtype))

    def evaluate(self, logs: Logs) -> PerColumn:
        return self.given * jnp.exp(logs @ self.design)

    def make_flat_logs(self, gamma: Scalar) -> Logs:
        return jnp.zeros_like(self.design[:, 0]).at[-1].set(jnp.log(gamma))

    def fit(self, logs: Logs, power: PerColumn, count: PerColumn, steps: int) -> LogsFit:
        """Fit the logs as if each column had shown `count` values, whose squares sum to `power` times its γ.

        That is a gamma regression. Each of its Newton `steps` moves a log γ by about 1 at most.
        """
        is_level = jnp.zeros_like(logs).at[-1].set(1)
        design = jnp.column_stack([self.design, is_level])
        power = self.half * jnp.append(power, PSEUDO_VALUES)
        count = self.half * jnp.append(count, 0)
        ridge = (1 - is_level) / SPREAD**2

        def take_newton_step(move: Logs, _: None) -> tuple[Logs, Logs]:
            power_left = power * jnp.exp(-move @ design)
            root = inverse_root(design * jnp.maximum(power_left, count) @ design.T, ridge)
            slope = design @ (power_left - count) - ridge * (logs + move)
            return move + root @ slope @ root, jnp.diag(root)

        move, deviations = lax.scan(take_newton_step, jnp.zeros_like(logs), length=steps)
        change = move @ design
        return LogsFit(
            logs=logs + move,
            gain=-power @ jnp.expm1(-change) - count @ change - ridge @ (move * (logs + move / 2)),
            profile_cost=ridge @ logs**2 / 2 + jnp.sum(jnp.log(SPREAD / deviations[0, :-1])),  # by Laplace's method
        )
