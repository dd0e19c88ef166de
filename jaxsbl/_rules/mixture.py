"""A learned distribution of γ: zero, or one of a few levels; and the EM step that improves it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._support.numerics import Scalar, half_dimension
from .weighing import Weighed

# The levels start a decade apart, and one pseudo-observation each keeps them apart. Three levels lost a dB on an ECG.
# Groups can tell fainter levels from noise. That lowers the error, but leaves few exact zeros.
LEVELS, WITH_FAINT, HIGHEST = 4, 6, 30.0
# A level this far above the resolution has a quarter of its say in where the pseudo-observations lie.
VISIBLE = 10
# EM creeps where levels overlap. Each step stands for 2³, but adds at most STRIDE to their logarithms.
DOUBLINGS, STRIDE = 3, 0.3


class Mixture(NamedTuple):
    """γ is zero with probability `weights[0]`, and `levels[k]` with probability `weights[k + 1]`."""

    levels: Float[Array, " levels"]
    weights: Float[Array, " levels+1"]

    @property
    def gammas(self) -> Float[Array, " levels+1"]:
        return jnp.pad(self.levels, (1, 0))


def first_mixture(power: Scalar, share: Scalar | float, faint: bool) -> Mixture:
    """A mixture with the mean γ `power`, under which `share` of the coefficients are not zero."""
    spread = _spread(WITH_FAINT if faint else LEVELS)
    return _evenly(power / share * (spread / spread.mean()).astype(power.dtype), share)


def mixture_of(gammas: Float[Array, " k"], n: int, least: Scalar) -> Mixture:
    """For n coefficients of which only these `gammas` are not zero: the levels are their quartiles."""
    count = jnp.sum(gammas > 0, dtype=jnp.int32)
    ranks = len(gammas) - 1 - jnp.arange(LEVELS - 1, -1, -1, dtype=jnp.int32) * count // LEVELS
    return _evenly(jnp.sort(gammas)[ranks] + least, (count.astype(gammas.dtype) + 1) / (n + 2))


def _spread(levels: int) -> Float[np.ndarray, " levels"]:
    return HIGHEST * 10.0 ** np.arange(1 - levels, 1)


def _evenly(levels: Float[Array, " levels"], share: Scalar | float) -> Mixture:
    ones = jnp.ones_like(levels)
    return Mixture(levels, jnp.concatenate([(1 - share) * ones[:1], share / len(levels) * ones]))


def improved(
    prior: Mixture, weighed: Weighed, seen: Bool[Array, " n"], resolution: Scalar, fixed: bool = False
) -> Mixture:
    """The next mixture, from the coefficients `seen`. `resolution` is the variance of the noise in r.

    At a `fixed` point the pace of the step has no effect, so its derivative is left out.
    """
    half, count = half_dimension(weighed.r.dtype), len(prior.weights)
    once = 1 if weighed.ties is None else 1 / weighed.ties.groups.members(resolution)[None]  # each group counts once
    probability = jnp.where(seen[None], once * weighed.probability, 0)
    value = 1 if weighed.ties is None else jnp.mean(once)  # of one coefficient, counted in groups
    resolution *= value**0.5
    fit, cost = (prior.levels[:, None] * part[1:] for part in (weighed.fit, weighed.cost))

    # A level below the resolution could not be told from zero. So the pseudo-observations lie above it, around
    # the levels that stand out, and one huge coefficient does not carry them off.
    visible = prior.weights[1:] * (prior.levels / (prior.levels + VISIBLE * resolution)) ** 2
    typical = jnp.exp(visible @ jnp.log(prior.levels) / jnp.sum(visible))
    anchors = _spread(count - 1).astype(typical.dtype) * typical + resolution
    counts = jnp.sum(probability, axis=1)
    fitted, spent = jnp.sum(probability[1:] * fit, axis=1), jnp.sum(probability[1:] * cost, axis=1)
    members, fits, costs = counts + value, fitted + anchors / prior.levels, spent + 1
    step = jnp.log(jnp.concatenate([members / jnp.sum(members) / prior.weights, fits / costs]))  # EM; MacKay

    # Were each coefficient's level known, its scores in the logarithms would be 1 and `slope` at that level alone.
    # Their variance is the missing information, whose share of the whole is EM's rate (Dempster, Laird and Rubin).
    slope = half * (fit - cost)
    scores = jnp.concatenate([probability, probability[1:] * slope])
    paired = jnp.diag(jnp.pad(half * (fitted - spent), (1, 0)), count - 1)
    own = jnp.diag(jnp.concatenate([counts, jnp.sum(probability[1:] * slope**2, axis=1)])) + paired + paired.T
    whole = jnp.concatenate([members, half * jnp.maximum(fits, costs)])
    missing = own - jnp.stack([scores @ row for row in scores / once])  # under `vmap`, faster than one thin product
    rate = missing / whole[:, None]
    factors = jnp.exp(_hastened(step, lax.stop_gradient(rate) if fixed else rate))
    weights = prior.weights * factors[:count]
    return Mixture(prior.levels * factors[count:], weights / jnp.sum(weights))


def _hastened(step: Float[Array, " p"], rate: Float[Array, "p p"]) -> Float[Array, " p"]:
    """The sum of the next steps of a linear iteration, each `rate` times the last."""
    rate /= jnp.maximum(jnp.max(jnp.abs(rate)) / 10, 1)  # far from a fixed point its powers could overflow
    total = step
    for _ in range(DOUBLINGS):
        total, rate = total + rate @ total, rate @ rate
    extra = total - step
    return step + extra * STRIDE / jnp.sqrt(STRIDE**2 + extra @ extra)
