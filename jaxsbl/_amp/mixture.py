"""A learned distribution of γ: zero, or one of a few levels; and the EM step that improves it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.kernels import in_one_kernel, sums
from .._numerics.scalars import Scalar, sqrt, unrolled_sum
from .weighing import Logs, Weighed, gammas_of

# The levels start a decade apart, and one pseudo-observation each keeps them apart.
HIGHEST = 30.0
# A level this far above the resolution has a quarter of its say in where the pseudo-observations lie.
VISIBLE = 10
# Chance alone would move about √N zeros to the lowest level, so zero gets as many pseudo-observations: times its
# weight to this power, since they would prune a compressible x. At 2 that cost half a dB.
SPARSENESS = 4
# EM creeps where levels overlap, so a step repeats this share of the last. That took up to two thirds fewer.
MOMENTUM = 0.75


class Mixture(NamedTuple):
    """γ is zero with probability `weights[0]`, and `levels[k]` with probability `weights[k + 1]`."""

    logs: Logs

    @staticmethod
    def of(levels: Float[Array, " levels"], weights: Float[Array, " levels+1"]) -> "Mixture":
        return Mixture(jnp.log(jnp.stack([weights, jnp.pad(levels, (1, 0), constant_values=1)])))

    @property
    def weights(self) -> Float[Array, " levels+1"]:
        return jnp.exp(self.logs[0])

    @property
    def gammas(self) -> Float[Array, " levels+1"]:
        return gammas_of(self.logs)

    @property
    def levels(self) -> Float[Array, " levels"]:
        return jnp.exp(self.logs[1, 1:])


def first_mixture(power: Scalar, share: Scalar | float, levels: int) -> Mixture:
    """A mixture with the mean γ `power`, under which `share` of the coefficients are not zero."""
    spread = _spread(levels)
    return _evenly(power / share * (spread / spread.mean()).astype(power.dtype), share)


def improved(prior: Mixture, weighed: Weighed, seen: Bool[Array, " n"], tau: Float[Array, "..."]) -> Mixture:
    """One EM step, from the coefficients `seen`. `tau` holds the variances of the noise in r."""
    once = 1 if weighed.ties is None else 1 / weighed.ties.groups.members(tau)  # each group counts once
    value = 1 if weighed.ties is None else jnp.mean(once)  # of one coefficient, counted in groups
    counted = jnp.where(seen, once, 0).astype(weighed.fit.dtype)
    shares = counted[None] * weighed.probability
    # With an operand for each level, the sums run side by side.
    totals, k = sums(*shares, *(shares * weighed.fit), *(shares * weighed.cost)), len(shares)
    return Mixture(jnp.stack([_log_weights(totals[:k], value, tau), _log_levels(prior, totals[k:], tau, value)]))


@in_one_kernel
def _log_weights(members: tuple[Scalar, ...], value: Scalar | int, like: Float[Array, "..."]) -> Float[Array, " k"]:
    """EM's update, with pseudo-observations."""
    counts = jnp.stack(members).astype(like.dtype)
    total = unrolled_sum(counts) + value
    zeros = sqrt(value * total) * (counts[0] / total) ** SPARSENESS
    counts += value + jnp.where(np.arange(len(counts)) > 0, 0, zeros)
    return jnp.log(counts / unrolled_sum(counts))


@in_one_kernel
def _log_levels(
    prior: Mixture, totals: tuple[Scalar, ...], tau: Float[Array, "..."], value: Scalar | int
) -> Float[Array, " k"]:
    """MacKay's update. A level below the resolution could not be told from zero.

    So the pseudo-observations lie above it, around the levels that stand out, where one huge coefficient does not
    carry them off.
    """
    fit, cost = jnp.stack(totals).astype(tau.dtype).reshape(2, -1)
    gammas, resolution = prior.gammas, value**0.5 / jnp.mean(1 / tau)
    visible = prior.weights * (gammas / (gammas + VISIBLE * resolution)) ** 2
    typical = jnp.exp(unrolled_sum(visible * prior.logs[1]) / unrolled_sum(visible))
    anchors = np.append(0, _spread(len(gammas) - 1)).astype(typical.dtype) * typical + resolution
    levels = (gammas * (gammas * jnp.maximum(fit, 0)) + anchors) / (gammas * cost + 1)
    return jnp.where(gammas > 0, jnp.log(levels), 0)


@in_one_kernel
def with_momentum(
    prior: Mixture, wanted: Mixture, last_step: Logs, damping: Scalar | float = 1.0
) -> tuple[Mixture, Logs]:
    """The next prior, and the step to it. An entry that turns round starts afresh."""
    step = damping * (wanted.logs - prior.logs)
    step = jnp.where(step * last_step > 0, step + MOMENTUM * last_step, step)
    return Mixture(prior.logs + step), step


def _spread(levels: int) -> Float[np.ndarray, " levels"]:
    return HIGHEST * 10.0 ** np.arange(1 - levels, 1)


def _evenly(levels: Float[Array, " levels"], share: Scalar | float) -> Mixture:
    zero = np.arange(len(levels) + 1) == 0
    return Mixture.of(levels, jnp.where(zero, 1 - share, share / len(levels)).astype(levels.dtype))
