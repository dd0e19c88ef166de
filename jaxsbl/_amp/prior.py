"""The learned distribution of γ: zero, or one of a few levels. Also its M-step, and what it implies of x."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Shaped

from .._core.frames import Basis, find_best_beta
from .._core.problem import Hyper, Problem
from .._core.report import Belief
from .._numerics.arrays import Scalar, divide, sqrt, unrolled_sum
from .._solution import Restart
from .weighing import (
    ColumnPriors,
    FramesWeighing,
    PerLevel,
    Weighing,
    choose_cosines,
    invert_prior,
    mode_roughness,
    weigh_frames,
    weigh_one_frame,
)

MixtureLogs = Float[Array, "2 k"]

# The levels start a decade apart, with the highest here. One pseudo-observation each keeps them apart.
HIGHEST_LEVEL = 30.0
# A level this far above the resolution has a quarter of its say in where the pseudo-observations lie.
VISIBLE = 10
# Chance alone would move about √N zeros to the lowest level, so zero gets as many pseudo-observations: times its
# weight to this power, since they would prune a compressible x. At 2 that cost half a dB.
ZERO_EXPONENT = 4
# EM creeps where levels overlap, so a step repeats this share of the last. That took up to two thirds fewer.
MOMENTUM = 0.75
# A sparse answer fades a coefficient in between these probabilities, which keeps it continuous in y.
# On ill-conditioned matrices higher ones add to the error, and lower ones to the false positives.
FADE_FROM = 1 / 3
FADE_TO = 1 / 2
# EM steps on the mixture, when it is fitted after another engine's run. Frames need fewer.
FITTING_STEPS = 24


class Mixture(NamedTuple):
    """γ is `gammas[k]` with probability `weights[k]`. The first is zero, and the others are the levels."""

    logs: MixtureLogs  # of the weights, and of the γ, with 0 for the first

    @staticmethod
    def from_levels(levels: Float[Array, " levels"], weights: Float[Array, " levels+1"]) -> "Mixture":
        return Mixture(jnp.log(jnp.stack([weights, jnp.pad(levels, (1, 0), constant_values=1)])))

    @staticmethod
    def first(power: Scalar, share: Scalar | float, levels: int) -> "Mixture":
        """With the mean γ `power`, and that `share` of the coefficients not zero."""
        spacing = _space_levels(levels)
        weights = jnp.where(np.arange(levels + 1) == 0, 1 - share, share / levels).astype(power.dtype)
        return Mixture.from_levels(power / share * (spacing / spacing.mean()).astype(power.dtype), weights)

    @property
    def log_weights(self) -> Float[Array, " levels+1"]:
        return self.logs[0]

    @property
    def weights(self) -> Float[Array, " levels+1"]:
        return jnp.exp(self.log_weights)

    @property
    def gammas(self) -> Float[Array, " levels+1"]:
        return jnp.where(np.arange(self.logs.shape[1]) > 0, jnp.exp(self.logs[1]), 0)

    @property
    def levels(self) -> Float[Array, " levels"]:
        return self.gammas[1:]

    def scale_levels(self, factor: Scalar) -> "Mixture":
        return Mixture(self.logs.at[1, 1:].add(jnp.log(factor)))


def _space_levels(levels: int) -> Float[np.ndarray, " levels"]:
    return HIGHEST_LEVEL * 10.0 ** np.arange(1 - levels, 1)


def improve_mixture(prior: Mixture, weighing: Weighing, say: Shaped[Array, " n"], tau: Float[Array, "..."]) -> Mixture:
    """One EM step, in which each coefficient counts for its `say`. `tau` holds the variances of the noise in r."""
    groups = weighing.columns.groups
    once = 1 if groups is None else 1 / groups.members(tau)  # each group counts once
    worth = 1 if groups is None else jnp.mean(once)  # of one coefficient, counted in groups
    counted = (say.astype(tau.dtype) * once).astype(weighing.fit.dtype)[None]
    shares = counted * weighing.probability

    def total(values: PerLevel) -> Float[Array, " k"]:
        return jnp.sum(values, axis=1).astype(tau.dtype)

    resolution = worth**0.5 / jnp.mean(1 / tau)
    log_levels = _update_levels(prior, total(shares * weighing.fit), total(shares * weighing.cost), resolution)
    log_weights = _update_weights(total(shares), worth)
    if weighing.columns.log_odds is not None:
        # Those are the shares wanted of all the columns together. Iterative scaling leads there.
        expected = total(counted * weighing.prior_probability) + worth * prior.weights
        log_weights = jax.nn.log_softmax(prior.log_weights + log_weights - jnp.log(expected))
    return Mixture(jnp.stack([log_weights, log_levels]))


def _update_weights(counts: Float[Array, " k"], worth: Scalar | int) -> Float[Array, " k"]:
    """EM's update, with pseudo-observations. It returns logarithms."""
    total = unrolled_sum(counts) + worth
    more_zeros = sqrt(worth * total) * (counts[0] / total) ** ZERO_EXPONENT
    counts += worth + jnp.where(np.arange(len(counts)) > 0, 0, more_zeros)
    return jnp.log(counts / unrolled_sum(counts))


def _update_levels(prior: Mixture, fit: Array, cost: Array, resolution: Scalar) -> Float[Array, " k"]:
    """MacKay's update. It returns logarithms.

    A level below the resolution could not be told from zero. So the pseudo-observations lie above it, around the levels
    that stand out, where one huge coefficient does not carry them off.
    """
    gammas = prior.gammas
    visible = prior.weights * (gammas / (gammas + VISIBLE * resolution)) ** 2
    typical = jnp.exp(unrolled_sum(visible * prior.logs[1]) / unrolled_sum(visible))
    anchors = np.append(0, _space_levels(len(gammas) - 1)).astype(typical.dtype) * typical + resolution
    levels = (gammas * (gammas * jnp.maximum(fit, 0)) + anchors) / (gammas * cost + 1)
    return jnp.where(gammas > 0, jnp.log(levels), 0)


def add_momentum(
    prior: Mixture, wanted: Mixture, last_step: MixtureLogs, damping: Scalar | float = 1.0
) -> tuple[Mixture, MixtureLogs]:
    """The next prior, and the step to it. An entry that turns round starts afresh."""
    step = damping * (wanted.logs - prior.logs)
    step = jnp.where(step * last_step > 0, step + MOMENTUM * last_step, step)
    return Mixture(prior.logs + step), step


def learn_beta_and_scale(beta: Scalar, weighing: FramesWeighing, seen: Bool[Array, " n"]) -> tuple[Scalar, Scalar]:
    """The β and the common factor on the levels that together maximise the expected log prior.

    Near β = 1 the two trade off closely, and updating them in turn would take hundreds of steps.
    """
    powers, _, ends = weighing.sum_powers(jnp.where(seen[None], weighing.probability, 0).at[0].set(0))
    frames = len(powers)
    whole = jnp.sum(powers)
    rough = powers[:, 0] @ mode_roughness(frames).astype(beta.dtype)

    def innovations(beta: Scalar) -> Scalar:
        """(1 − β²) Σ E[xᴴK⁻¹x] / γ"""
        return ((1 - beta) ** 2 * whole + beta * rough + beta * (1 - beta) * ends) / whole

    def slope(beta: Scalar) -> Scalar:
        growth = (rough + (1 - 2 * beta) * ends) / whole - 2 * (1 - beta)
        return -frames * growth * (1 - beta**2) - 2 * beta * innovations(beta)

    best = find_best_beta(slope, whole)
    return best, innovations(best) / innovations(beta) * (1 - beta**2) / (1 - best**2)


def make_belief(problem: Problem, weighing: Weighing, basis: Basis, restart: Restart, sparse: bool) -> Belief:
    """If `sparse`, the γ of an improbable coefficient is zero."""
    real = problem.y_unit.dtype
    probability = weighing.probability.astype(real)
    cost = weighing.cost.astype(real)
    inclusion = jnp.minimum(unrolled_sum(probability[1:]), 1)
    kept = jnp.clip((inclusion - FADE_FROM) / (FADE_TO - FADE_FROM), 0, 1) if sparse else 1.0
    shrinkage = (1 - kept) * cost[0] + kept * unrolled_sum(probability * cost)
    gamma = divide(kept * unrolled_sum(weighing.gammas.astype(real) * (probability * cost)), shrinkage)
    weights = weighing.columns.scale(jnp.ones_like(inclusion))
    return Belief(
        inclusion=inclusion,
        exclusion=probability[0],
        slab=weighing.slab(basis),
        gamma=weights * gamma,
        weights=weights,
        restart=restart,
    )


def fit_belief(problem: Problem, hyper: Hyper, mean: Inexact[Array, "t n"], precision: Float[Array, " n"]) -> Belief:
    """The doubt that a fit leaves out when it picks each γ. `precision` says how sharply the data see a coefficient.

    One γ at a time is freed, under a mixture that is fitted to what the data then say.
    """
    a = problem.matrix.operator
    basis, sign = choose_cosines(problem)
    r = basis.to_modes(mean + divide(a.adjoint(problem.y - a.forward(mean)) / hyper.noise_var, precision[None]))
    seen = precision > 0

    def weigh(prior: Mixture) -> Weighing:
        arguments = prior.log_weights, prior.gammas, r, precision[None], ColumnPriors.of(problem)
        if problem.frames == 1:
            return weigh_one_frame(*arguments, rough=False)
        return weigh_frames(*arguments, invert_prior(sign * hyper.beta, problem.frames))

    count = jnp.maximum(jnp.sum(seen, dtype=precision.dtype), 1)
    resolution = divide(count, jnp.sum(problem.to_column_gamma(precision)), hyper.noise_var)
    kept = jnp.sum(hyper.gamma * precision / (1 + hyper.gamma * precision))
    power = (jnp.sum(hyper.gamma) + resolution) / count
    first = Mixture.first(power, share=(kept + 1) / (count + 2), levels=problem.structure.levels)

    def improve(state: tuple[Mixture, MixtureLogs], _: None) -> tuple[tuple[Mixture, MixtureLogs], None]:
        prior, last_step = state
        return add_momentum(prior, improve_mixture(prior, weigh(prior), seen, resolution), last_step), None

    steps = math.ceil(FITTING_STEPS / math.sqrt(problem.frames))
    (prior, _), _ = lax.scan(improve, (first, jnp.zeros_like(first.logs)), length=steps)
    restart = Restart(prior.levels, prior.weights, width=jnp.zeros_like(mean[:, 0].real), centre=mean)
    return make_belief(problem, weigh(prior), basis, restart, sparse=False)
