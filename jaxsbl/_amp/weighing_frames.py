"""The weighing for several frames, which are correlated.

Everything is linear or quadratic in r, so it comes from small matrix products and no array of levels × T × N.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._core.cosines import Cosines, Inverse, Smoother, smoother
from .._core.frames import Chain, about, nothing
from .._core.problem import Ties
from .._numerics.scalars import abs2, half_dimension, inner, unrolled_sum
from .weighing import ByLevel, Logs, Weighed, gammas_of, probabilities


class Frames(Weighed):
    inverse: Inverse
    smoothers: Smoother  # along a first axis
    pull: Inexact[Array, "k ends n"]  # the mean is γ · h · precision · r − Σ lean · pull

    def moments(self) -> tuple[Inexact[Array, "t n"], Float[Array, "t n"]]:
        p, r, (gamma, precision, h, lean, _, _) = self.probability, self.r, self.smoothers
        pulled = p[:, None] * self.pull
        shift = _over_levels(lean, pulled)
        # The spread of the means is taken from what each leaves of r, which keeps its digits at high SNR.
        left = self.inverse.diagonal[None] * h
        square = _over_levels(left**2, p) * abs2(r) + 2 * inner(r, _over_levels(left[:, None] * lean, pulled))
        square += _over_levels(lean**2, inner(pulled, self.pull))
        between = jnp.maximum(square - abs2(_over_levels(left, p) * r + shift), 0)
        within = _over_levels(jax.vmap(lambda one: one.variance)(self.smoothers), p)
        return _over_levels(gamma * h * precision, p) * r - shift, within + between

    def slab(self, basis: Cosines) -> Chain:
        def merged(so_far: tuple[Array, Chain], level: tuple[Array, Smoother]) -> tuple[tuple[Array, Chain], None]:
            (before, slab), (log_odds, smoother) = so_far, level
            old, new = jax.nn.sigmoid(before - log_odds), jax.nn.sigmoid(log_odds - before)
            given = smoother.in_frames(basis, self.r)
            mean = old[None] * slab.mean + new[None] * given.mean
            return (jnp.logaddexp(before, log_odds), about(mean, (old, slab), (new, given))), None

        levels = jax.tree.map(lambda part: part[1:], (self.log_odds, self.smoothers))
        return lax.scan(merged, (jnp.full_like(self.log_odds[0], -jnp.inf), nothing(self.r)), levels)[0][1]

    def powers(self, shares: ByLevel) -> Inverse:
        """The sums of `shares` · E|x|² / γ, in each mode and at the chain's two ends: the deviance's slopes in K⁻¹."""
        gammas, precision = self.smoothers.gamma[:, 0], self.smoothers.precision[0]

        def deviance(inverse: Inverse) -> Array:
            (quadratic, log_det), _ = _deviance(inverse, gammas, self.r, precision)
            return jnp.sum(shares * (quadratic + log_det))

        return jax.grad(deviance)(self.inverse)


@jax.jit
def weigh_frames(
    inverse: Inverse,
    logs: Logs,
    r: Inexact[Array, "t n"],
    precision: Float[Array, " t #n"],
    ties: Ties | None,
) -> Frames:
    def deviance(gammas: Float[Array, " k"]) -> tuple[Any, Any]:
        if ties is None:
            return _deviance(inverse, gammas[:, None], r, precision)
        parts, rest = _deviance(inverse, jnp.outer(gammas, ties.weights), r, precision)
        return tuple(map(ties.groups.total, parts)), rest

    gammas = gammas_of(logs)
    (quadratic, log_det), (slope, cost), (smoothers, pull) = jax.jvp(
        deviance, (gammas,), (jnp.ones_like(gammas),), has_aux=True
    )
    log_odds = logs[0][:, None] - half_dimension(r.dtype) * (quadratic + log_det)
    return Frames(r, ties, gammas[:, None], log_odds, probabilities(log_odds), -slope, cost, inverse, smoothers, pull)


def _deviance(
    inverse: Inverse, gammas: Float[Array, " k #n"], r: Inexact[Array, "t n"], precision: Float[Array, " t #n"]
) -> tuple[tuple[ByLevel, Float[Array, " k #n"]], tuple[Smoother, Inexact[Array, "k ends n"]]]:
    """rᴴC⁻¹r, and ln det C up to a term that does not depend on γ; then the parts of the mean."""
    smoothers = jax.vmap(lambda gamma: smoother(inverse, gamma, precision))(gammas)
    at_ends = _over_modes(smoothers.lean * precision[None, None], r)
    pull = smoothers.gamma * smoothers.weight[:, :, 0] * at_ends
    quadratic = _over_modes(smoothers.h * (inverse.diagonal * precision)[None], abs2(r))
    quadratic += unrolled_sum(inner(pull, at_ends).swapaxes(0, 1))
    return (quadratic, smoothers.log_det), (smoothers, pull)


def _over_modes(table: Float[Array, "... t #n"], x: Inexact[Array, "t n"]) -> Inexact[Array, "... n"]:
    if table.shape[-1] == 1:
        return table[..., 0] @ x
    return jnp.sum(table * lax.broadcast_to_rank(x, table.ndim), axis=-2)


def _over_levels(table: Float[Array, "... t #n"], x: Inexact[Array, "... n"]) -> Inexact[Array, "t n"]:
    if table.shape[-1] > 1:
        return unrolled_sum((table * x[..., None, :]).reshape(-1, *table.shape[-2:]))
    return table.reshape(-1, table.shape[-2]).T @ x.reshape(-1, x.shape[-1])
