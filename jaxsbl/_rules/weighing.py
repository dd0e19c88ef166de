"""Weighing a few values of γ against each coefficient's r, and averaging the posterior over them.

Everything is linear or quadratic in r, so it comes from small matrix products and no array of levels × T × N.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._model.cosines import Inverse, Smoother, smoother
from .._model.problem import Ties
from .._support.numerics import abs2, half_dimension, inner, unrolled_sum

ByLevel = Float[Array, "k n"]


class Weighed(NamedTuple):
    """How probable each of k values of γ is. `fit` and `cost` are as in `Moments`, given that value.

    With `ties`, all of these are those of each coefficient's group.
    """

    inverse: Inverse
    r: Inexact[Array, "t n"]
    smoothers: Smoother  # along a first axis
    pull: Inexact[Array, "k ends n"]  # the mean is γ · h · precision · r − Σ lean · pull
    log_odds: ByLevel
    probability: ByLevel
    fit: ByLevel
    cost: Float[Array, " k #n"]
    ties: Ties | None

    def moments(self) -> tuple[Inexact[Array, "t n"], Float[Array, "t n"]]:
        """The mean and the variance by mode."""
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

    def powers(self, shares: ByLevel) -> Inverse:
        """The sums of `shares` · E|x|² / γ, in each mode and at the chain's two ends: the deviance's slopes in K⁻¹."""
        gammas, precision = self.smoothers.gamma[:, 0], self.smoothers.precision[0]

        def deviance(inverse: Inverse) -> Array:
            (quadratic, log_det), _ = _deviance(inverse, gammas, self.r, precision)
            return jnp.sum(shares * (quadratic + log_det))

        return jax.grad(deviance)(self.inverse)


def weigh(
    inverse: Inverse,
    gammas: Float[Array, " k"],
    weights: Float[Array, " k"],
    r: Inexact[Array, "t n"],
    precision: Float[Array, " t #n"],
    ties: Ties | None,
) -> Weighed:
    def deviance(gammas: Float[Array, " k"]) -> tuple[Any, Any]:
        if ties is None:
            return _deviance(inverse, gammas[:, None], r, precision)
        parts, rest = _deviance(inverse, jnp.outer(gammas, ties.weights), r, precision)
        return tuple(map(ties.groups.total, parts)), rest

    (quadratic, log_det), (slope, cost), (smoothers, pull) = jax.jvp(
        deviance, (gammas,), (jnp.ones_like(gammas),), has_aux=True
    )
    log_odds = jnp.log(weights)[:, None] - half_dimension(r.dtype) * (quadratic + log_det)
    odds = jnp.exp(log_odds - functools.reduce(jnp.maximum, lax.stop_gradient(log_odds))[None])
    return Weighed(inverse, r, smoothers, pull, log_odds, odds / unrolled_sum(odds)[None], -slope, cost, ties)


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
    if table.shape[-1] == 1 < len(x):
        return table[..., 0] @ x
    return jnp.sum(table * lax.broadcast_to_rank(x, table.ndim), axis=-2)


def _over_levels(table: Float[Array, "... t #n"], x: Inexact[Array, "... n"]) -> Inexact[Array, "t n"]:
    if table.shape[-1] > 1:
        return unrolled_sum((table * x[..., None, :]).reshape(-1, *table.shape[-2:]))
    table, x = table.reshape(-1, table.shape[-2]), x.reshape(-1, x.shape[-1])
    return table.T @ x if table.shape[1] > 1 else unrolled_sum(table * x)[None]
