"""Weighing a few values of γ against each coefficient's r, and averaging the posterior over them.

Everything is linear or quadratic in r, so it comes from small matrix products and no array of levels × T × N.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._model.cosines import Inverse, Smoother, smoother
from .._model.problem import Ties
from .._support.kernels import in_one_kernel
from .._support.numerics import abs2, half_dimension, inner, real_dtype, single, unrolled_sum

ByLevel = Float[Array, "k n"]
Logs = Float[Array, "2 k"]


class Weighed(NamedTuple):
    """How probable each of k values of γ is. `fit` and `cost` are as in `Moments`, given that value.

    With `ties`, all of these are those of each coefficient's group.
    """

    inverse: Inverse
    r: Inexact[Array, "t n"]
    gammas: Float[Array, "k 1"]
    smoothers: Smoother  # along a first axis
    pull: Inexact[Array, "k ends n"]  # the mean is γ · h · precision · r − Σ lean · pull
    log_odds: ByLevel
    probability: ByLevel
    fit: ByLevel
    cost: Float[Array, " k #n"]
    ties: Ties | None

    @property
    def _rounded(self) -> Inexact[Array, "t n"]:
        return self.r.astype(self.pull.dtype)

    def moments(self) -> tuple[Inexact[Array, "t n"], Float[Array, "t n"]]:
        """The mean and the variance by mode."""
        p, r, (gamma, precision, h, lean, _, _) = self.probability, self._rounded, self.smoothers
        pulled = p[:, None] * self.pull
        shift = _over_levels(lean, pulled)
        # The spread of the means is taken from what each leaves of r, which keeps its digits at high SNR.
        left = self.inverse.diagonal[None] * h
        square = _over_levels(left**2, p) * abs2(r) + 2 * inner(r, _over_levels(left[:, None] * lean, pulled))
        square += _over_levels(lean**2, inner(pulled, self.pull))
        lost, kept, real = _over_levels(left, p), _over_levels(gamma * h * precision, p), real_dtype(self.r.dtype)
        between = jnp.maximum(square - abs2(lost * r + shift), 0)
        within = _over_levels(jax.vmap(lambda one: one.variance)(self.smoothers), p)
        gain = jnp.where(lost < kept, 1 - lost.astype(real), kept)  # the smaller share has the digits
        return gain * self.r - shift, (within + between).astype(real)

    def powers(self, shares: ByLevel) -> Inverse:
        """The sums of `shares` · E|x|² / γ, in each mode and at the chain's two ends: the deviance's slopes in K⁻¹."""
        gammas, precision = self.smoothers.gamma[:, 0], self.smoothers.precision[0]

        def deviance(inverse: Inverse) -> Array:
            (quadratic, log_det), _ = _deviance(inverse, _smoothers(inverse, gammas, precision), self._rounded)
            return jnp.sum(shares * (quadratic + log_det))

        return jax.grad(deviance)(self.inverse)


@functools.partial(jax.jit, static_argnames="rough")
def weigh(
    inverse: Inverse,
    logs: Logs,
    r: Inexact[Array, "t n"],
    precision: Float[Array, " t #n"],
    ties: Ties | None,
    rough: bool = False,
) -> Weighed:
    """`logs` are those of a `Mixture`. If `rough`, the weighing is in float32."""
    rounded = single(r) if rough else r

    def deviance(smoothers: Smoother) -> tuple[Any, Any]:
        parts, pull = _deviance(inverse, smoothers, rounded)
        return parts if ties is None else tuple(map(ties.groups.total, parts)), pull

    weights = None if ties is None else ties.weights
    inverse, log_weights, gammas, smoothers, slopes = _by_level(
        inverse, logs, precision, weights, real_dtype(rounded.dtype)
    )
    (quadratic, log_det), (slope, cost), pull = jax.jvp(deviance, (smoothers,), (slopes,), has_aux=True)
    log_odds = log_weights - half_dimension(r.dtype) * (quadratic + log_det)
    return Weighed(inverse, r, gammas, smoothers, pull, log_odds, probabilities(log_odds), -slope, cost, ties)


def probabilities(log_odds: ByLevel) -> ByLevel:
    """A softmax that XLA fuses."""
    odds = jnp.exp(log_odds - functools.reduce(jnp.maximum, lax.stop_gradient(log_odds))[None])
    return odds / unrolled_sum(odds)[None]


@in_one_kernel
def _by_level(
    inverse: Inverse, logs: Logs, precision: Float[Array, " t #n"], weights: Float[Array, " n"] | None, dtype: jnp.dtype
) -> tuple[Inverse, Float[Array, "k 1"], Float[Array, "k 1"], Smoother, Smoother]:
    """The `inverse`, and for each level its log weight, γ, smoother and the smoother's derivative in γ, as `dtype`."""
    gammas = jnp.where(np.arange(logs.shape[1]) > 0, jnp.exp(logs[1]), 0)[:, None]
    scale = 1 if weights is None else weights[None]
    both = jax.jvp(lambda gammas: _smoothers(inverse, scale * gammas, precision), (gammas,), (jnp.ones_like(gammas),))
    return jax.tree.map(lambda table: table.astype(dtype), (inverse, logs[0][:, None], gammas, *both))


def _smoothers(inverse: Inverse, gammas: Float[Array, " k #n"], precision: Float[Array, " t #n"]) -> Smoother:
    return jax.vmap(lambda gamma: smoother(inverse, gamma, precision))(gammas)


def _deviance(
    inverse: Inverse, smoothers: Smoother, r: Inexact[Array, "t n"]
) -> tuple[tuple[ByLevel, Float[Array, " k #n"]], Inexact[Array, "k ends n"]]:
    """rᴴC⁻¹r, and ln det C up to a term that does not depend on γ; then the `pull`."""
    precision = smoothers.precision
    at_ends = _over_modes(smoothers.lean * precision[:, None], r)
    pull = smoothers.gamma * smoothers.weight[:, :, 0] * at_ends
    quadratic = _over_modes(smoothers.h * inverse.diagonal[None] * precision, abs2(r))
    quadratic += unrolled_sum(inner(pull, at_ends).swapaxes(0, 1))
    return (quadratic, smoothers.log_det), pull


def _over_modes(table: Float[Array, "... t #n"], x: Inexact[Array, "t n"]) -> Inexact[Array, "... n"]:
    if table.shape[-1] == 1 < len(x):
        return table[..., 0] @ x
    return jnp.sum(table * lax.broadcast_to_rank(x, table.ndim), axis=-2)


def _over_levels(table: Float[Array, "... t #n"], x: Inexact[Array, "... n"]) -> Inexact[Array, "t n"]:
    if table.shape[-1] > 1:
        return unrolled_sum((table * x[..., None, :]).reshape(-1, *table.shape[-2:]))
    table, x = table.reshape(-1, table.shape[-2]), x.reshape(-1, x.shape[-1])
    return table.T @ x if table.shape[1] > 1 else unrolled_sum(table * x)[None]
