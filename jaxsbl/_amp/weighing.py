"""Weighing a few levels of γ against each coefficient's r = x + noise, and averaging the posterior over them.

Several frames are smoothed in the cosine basis, which costs O(T) and needs no pass along them.
With K[s, t] = β^|s − t|, the DCT-II turns K⁻¹ into a diagonal matrix plus one term for each end of the frames.
The basis does not depend on β, so it is built once even while β is learned.
"""

import abc
import functools
import math
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._core.frames import (
    Basis,
    Moments,
    count_independent_frames,
    cut_off_negatives,
    lag_correlation,
    make_basis,
    mix_moments,
)
from .._core.groups import Groups
from .._core.problem import Problem
from .._numerics.arrays import Scalar, abs2, divide, half_dimension, inner, real_dtype, to_single, unrolled_sum

PerLevel = Float[Array, "k n"]
LevelTable = Float[Array, " k #n"]


class Cosines(NamedTuple):
    """With a `sign` of −1, the basis negates every other frame: β is then −β."""

    basis: Basis
    sign: Scalar


class PriorPrecision(NamedTuple):
    """K⁻¹ = diag(diagonal) + strength · Σ end endᵀ. The ends' sum is in the even modes, their difference in the odd."""

    diagonal: Float[Array, "t 1"]
    ends: Float[Array, "ends t 1"]
    strength: Scalar


def choose_cosines(problem: Problem) -> Cosines:
    """Cosines nearly decorrelate frames only if β > 0, so the sign follows β, or y if β is to be learned."""
    beta = lag_correlation(problem.y) if problem.given.beta is None else problem.given.beta
    sign = jnp.where((beta < 0) & (problem.frames > 1), -1, jnp.ones_like(problem.y_unit))
    return Cosines(make_basis(problem.frames, sign), sign)


def invert_prior(beta: Scalar, frames: int) -> PriorPrecision:
    """`beta` includes the basis's sign."""
    if frames == 1:
        return PriorPrecision(jnp.ones((1, 1), beta.dtype), jnp.zeros((0, 1, 1), beta.dtype), beta)
    order = np.arange(frames)
    diagonal = ((1 - beta) ** 2 + beta * mode_roughness(frames).astype(beta.dtype)) / ((1 - beta) * (1 + beta))
    first_frame = np.sqrt(np.where(order == 0, 1, 2) / frames) * np.cos(np.pi * order / (2 * frames))
    ends = np.sqrt(2) * first_frame * (order % 2 == np.arange(2)[:, None])
    return PriorPrecision(diagonal[:, None], jnp.asarray(ends[:, :, None], beta.dtype), beta / (1 + beta))


def mode_roughness(frames: int) -> Float[np.ndarray, " t"]:
    """Σ |x_t − x_{t−1}|² for each mode."""
    return 4 * np.sin(np.pi * np.arange(frames) / (2 * frames)) ** 2


class Smoother(NamedTuple):
    """For x ~ N(0, γK) seen as r = x + noise: (K⁻¹ + γ · precision)⁻¹ = diag(h) − Σ weight · lean leanᵀ.

    γ times this is the posterior's covariance. An axis marked "#n" has length 1 if all coefficients agree along it.
    """

    gamma: Float[Array, "1 #n"]
    precision: Float[Array, " t #n"]
    h: Float[Array, " t #n"]
    lean: Float[Array, "ends t #n"]
    weight: Float[Array, "ends 1 #n"]
    log_det: Float[Array, " #n"]  # of K⁻¹ + γ · precision

    @property
    def variance(self) -> Float[Array, " t #n"]:
        """Of each mode."""
        return self.gamma * (self.h - unrolled_sum(self.weight * self.lean**2))

    def mean(self, r: Inexact[Array, "t n"]) -> Inexact[Array, "t n"]:
        """Of each mode."""
        shift = self.precision * r
        pull = self.weight * jnp.sum(self.lean * shift[None], axis=1, keepdims=True)
        return self.gamma * (self.h * shift - unrolled_sum(self.lean * pull))

    def frame_moments(self, basis: Basis, r: Inexact[Array, "t n"]) -> Moments:
        lean = basis.to_frames(self.lean)
        variance, lag = basis.frame_covariances(self.h)
        variance -= unrolled_sum(self.weight * lean**2)
        lag -= unrolled_sum(self.weight * lean[:, 1:] * lean[:, :-1])
        return Moments(basis.to_frames(self.mean(r)), self.gamma * variance, self.gamma * lag)


def make_smoother(prior: PriorPrecision, gamma: Float[Array, " #n"], precision: Float[Array, " t #n"]) -> Smoother:
    """By the Sherman–Morrison formula. γ or the precision may be zero."""
    gamma = gamma.reshape(1, -1)
    h = 1 / (prior.diagonal + gamma * precision)
    lean = prior.ends * h[None]
    reach = prior.strength * jnp.sum(prior.ends * lean, axis=1, keepdims=True)
    return Smoother(
        gamma=gamma,
        precision=precision,
        h=h,
        lean=lean,
        weight=prior.strength / (1 + reach),
        log_det=unrolled_sum(jnp.log1p(reach[:, 0])) - jnp.sum(jnp.log(h), axis=0),
    )


class ColumnPriors(NamedTuple):
    """How each column's prior differs from the mixture that all share."""

    groups: Groups | None  # whose members take one level
    weights: Float[Array, " n"] | None  # the factor on its γ
    log_odds: Float[Array, " n"] | None  # what it adds to those of not being zero

    @staticmethod
    def of(problem: Problem) -> "ColumnPriors":
        return ColumnPriors(problem.structure.groups, problem.weights, problem.structure.prior.log_odds)

    def total(self, values: LevelTable) -> LevelTable:
        """Sum over each column's group."""
        return values if self.groups is None else self.groups.total(values)

    def scale(self, values: LevelTable) -> LevelTable:
        return values if self.weights is None else values * self.weights.astype(values.dtype)

    def tilt(self, log_weights: Float[Array, " k"]) -> LevelTable:
        """Give each column the log weights of its own mixture, up to a constant."""
        if self.log_odds is None:
            return log_weights[:, None]
        # Zero takes the change, so that the levels of a column that is ruled out keep their ratios.
        return log_weights[:, None] - jnp.where(np.arange(len(log_weights))[:, None] == 0, self.log_odds, 0)


class Weighing(eqx.Module):
    """How probable each of k values of γ is, the first of which is zero.

    Given a value, the evidence's slope in γ is proportional to `fit` − `cost`. With groups, all of these are those
    of each coefficient's group.
    """

    r: Inexact[Array, "t n"]
    columns: ColumnPriors
    gammas: Float[Array, "k 1"]
    prior_probability: LevelTable
    log_odds: PerLevel
    probability: PerLevel
    fit: PerLevel
    cost: LevelTable

    @abc.abstractmethod
    def mode_moments(self) -> tuple[Inexact[Array, "t n"], Float[Array, "t n"]]:
        """The mean and the variance of each mode."""

    @abc.abstractmethod
    def slab(self, basis: Basis) -> Moments:
        """The posterior given that the coefficient is not zero, frame by frame."""


def to_probabilities(log_odds: PerLevel) -> PerLevel:
    """A softmax that XLA fuses."""
    odds = jnp.exp(log_odds - functools.reduce(jnp.maximum, lax.stop_gradient(log_odds))[None])
    return odds / unrolled_sum(odds)[None]


class OneFrameWeighing(Weighing):
    """Given a γ, the mean keeps a share of r and loses the rest."""

    kept: LevelTable
    lost: LevelTable
    variance: LevelTable

    def mode_moments(self) -> tuple[Inexact[Array, "1 n"], Float[Array, "1 n"]]:
        return self._average(self.probability, first=0)

    def slab(self, basis: Basis) -> Moments:
        if self.columns.groups is None and self.columns.log_odds is None:  # the odds against zero cannot underflow
            shares = self.probability[1:] / unrolled_sum(self.probability[1:])[None]
        else:
            shares = to_probabilities(self.log_odds[1:])
        mean, variance = self._average(shares, first=1)
        return Moments(mean, variance, variance[1:])

    def _average(self, shares: PerLevel, first: int) -> tuple[Inexact[Array, "1 n"], Float[Array, "1 n"]]:
        def expect(table: LevelTable) -> Float[Array, "1 n"]:
            return unrolled_sum(shares * table[first:])[None]

        real = real_dtype(self.r.dtype)
        kept = expect(self.kept)
        lost = expect(self.lost)
        between = jnp.maximum(expect(self.lost**2) - lost**2, 0) * abs2(self.r).astype(shares.dtype)
        gain = jnp.where(lost < kept, 1 - lost.astype(real), kept)  # the smaller share has the digits
        return gain * self.r, (expect(self.variance) + between).astype(real)


@partial(jax.jit, static_argnames="rough")
def weigh_one_frame(
    log_weights: Float[Array, " k"],
    gammas: Float[Array, " k"],
    r: Inexact[Array, "1 n"],
    precision: Float[Array, "1 #n"],
    columns: ColumnPriors,
    rough: bool,
) -> OneFrameWeighing:
    """`precision` is that of r. If `rough`, the weighing is in float32."""
    power = abs2(to_single(r) if rough else r)
    own = columns.scale(gammas[:, None])
    lost = 1 / (1 + own * precision)
    sharpness = (precision * lost).astype(power.dtype)
    deviance = sharpness * power - jnp.log(lost).astype(power.dtype)
    own_weights = columns.tilt(log_weights).astype(power.dtype)
    log_odds = own_weights - half_dimension(r.dtype) * columns.total(deviance)
    return OneFrameWeighing(
        r=r,
        columns=columns,
        gammas=gammas[:, None].astype(power.dtype),
        prior_probability=to_probabilities(own_weights),
        log_odds=log_odds,
        probability=to_probabilities(log_odds),
        fit=columns.total(columns.scale(sharpness) * (sharpness * power)),
        cost=columns.total(columns.scale(sharpness)),
        kept=(own * precision * lost).astype(power.dtype),
        lost=lost.astype(power.dtype),
        variance=(own * lost).astype(power.dtype),
    )


class FramesWeighing(Weighing):
    """Everything is linear or quadratic in r, so it takes small matrix products and no array of levels × T × N."""

    prior: PriorPrecision
    smoothers: Smoother  # along a first axis
    pull: Inexact[Array, "k ends n"]  # the mean is γ · h · precision · r − Σ lean · pull

    def mode_moments(self) -> tuple[Inexact[Array, "t n"], Float[Array, "t n"]]:
        def expect(table: Float[Array, "k t #n"]) -> Float[Array, "t n"]:
            return _sum_over_levels(table, self.probability)

        r = self.r
        gamma, precision, h, lean, _, _ = self.smoothers
        pulled = self.probability[:, None] * self.pull
        shift = _sum_over_levels(lean, pulled)
        # The spread of the means is taken from what each leaves of r, which keeps its digits at high SNR.
        left = self.prior.diagonal[None] * h
        square = expect(left**2) * abs2(r) + 2 * inner(r, _sum_over_levels(left[:, None] * lean, pulled))
        square += _sum_over_levels(lean**2, inner(pulled, self.pull))
        between = jnp.maximum(square - abs2(expect(left) * r + shift), 0)
        within = expect(jax.vmap(lambda one: one.variance)(self.smoothers))
        return expect(gamma * h * precision) * r - shift, within + between

    def slab(self, basis: Basis) -> Moments:
        def merge(so_far: tuple[Array, Moments], level: tuple[Array, Smoother]) -> tuple[tuple[Array, Moments], None]:
            odds_before, slab = so_far
            log_odds, smoother = level
            old = jax.nn.sigmoid(odds_before - log_odds)
            new = jax.nn.sigmoid(log_odds - odds_before)
            given = smoother.frame_moments(basis, self.r)
            mean = old[None] * slab.mean + new[None] * given.mean
            return (jnp.logaddexp(odds_before, log_odds), mix_moments(mean, (old, slab), (new, given))), None

        levels = jax.tree.map(lambda part: part[1:], (self.log_odds, self.smoothers))
        nothing = jnp.full_like(self.log_odds[0], -jnp.inf), Moments.zeros_like(self.r)
        (_, slab), _ = lax.scan(merge, nothing, levels)
        return slab

    def sum_powers(self, shares: PerLevel) -> PriorPrecision:
        """The sums of `shares` · E|x|² / γ, in each mode and at the two ends: the deviance's slopes in K⁻¹."""
        gammas = self.smoothers.gamma[:, 0]

        def deviance(prior: PriorPrecision) -> Scalar:
            (quadratic, log_det), _ = _find_deviance(prior, gammas, self.r, self.smoothers.precision[0])
            return jnp.sum(shares * (quadratic + log_det))

        return jax.grad(deviance)(self.prior)


@jax.jit
def weigh_frames(
    log_weights: Float[Array, " k"],
    gammas: Float[Array, " k"],
    r: Inexact[Array, "t n"],
    precision: Float[Array, " t #n"],
    columns: ColumnPriors,
    prior: PriorPrecision,
) -> FramesWeighing:
    """`precision` is that of each mode of r."""

    def deviance(gammas: Float[Array, " k"]) -> tuple[Any, Any]:
        parts, rest = _find_deviance(prior, columns.scale(gammas[:, None]), r, precision)
        return tuple(map(columns.total, parts)), rest

    parts, (slope, cost), (smoothers, pull) = jax.jvp(deviance, (gammas,), (jnp.ones_like(gammas),), has_aux=True)
    own_weights = columns.tilt(log_weights)
    log_odds = own_weights - half_dimension(r.dtype) * (parts[0] + parts[1])
    return FramesWeighing(
        r=r,
        columns=columns,
        gammas=gammas[:, None],
        prior_probability=to_probabilities(own_weights),
        log_odds=log_odds,
        probability=to_probabilities(log_odds),
        fit=-slope,
        cost=cost,
        prior=prior,
        smoothers=smoothers,
        pull=pull,
    )


def _find_deviance(
    prior: PriorPrecision, gammas: LevelTable, r: Inexact[Array, "t n"], precision: Float[Array, " t #n"]
) -> tuple[tuple[PerLevel, LevelTable], tuple[Smoother, Inexact[Array, "k ends n"]]]:
    """rᴴC⁻¹r, and ln det C up to a term that does not depend on γ; then the parts of the mean."""
    smoothers = jax.vmap(lambda gamma: make_smoother(prior, gamma, precision))(gammas)
    at_ends = _sum_over_modes(smoothers.lean * precision[None, None], r)
    pull = smoothers.gamma * smoothers.weight[:, :, 0] * at_ends
    quadratic = _sum_over_modes(smoothers.h * (prior.diagonal * precision)[None], abs2(r))
    quadratic += unrolled_sum(inner(pull, at_ends).swapaxes(0, 1))
    return (quadratic, smoothers.log_det), (smoothers, pull)


def _sum_over_modes(table: Float[Array, "... t #n"], x: Inexact[Array, "t n"]) -> Inexact[Array, "... n"]:
    if table.shape[-1] == 1:
        return table[..., 0] @ x
    return jnp.sum(table * lax.broadcast_to_rank(x, table.ndim), axis=-2)


def _sum_over_levels(table: Float[Array, "... t #n"], x: Inexact[Array, "... n"]) -> Inexact[Array, "t n"]:
    if table.shape[-1] > 1:
        return unrolled_sum((table * x[..., None, :]).reshape(-1, *table.shape[-2:]))
    return table.reshape(-1, table.shape[-2]).T @ x.reshape(-1, x.shape[-1])


class PositiveWeighing(FramesWeighing):
    """Under x ≥ 0, each level is a Gaussian that is cut off at zero.

    That is exact for independent frames. For correlated ones, each frame's marginal is cut for itself.
    """

    basis: Basis
    given: Moments  # each level, along a first axis

    def mode_moments(self) -> tuple[Inexact[Array, "t n"], Float[Array, "t n"]]:
        return to_shared_modes(self.basis, self._average(self.probability[1:], self.probability[0]))

    def slab(self, basis: Basis) -> Moments:
        return self._average(to_probabilities(self.log_odds[1:]), jnp.zeros_like(self.log_odds[0]))

    def _average(self, shares: PerLevel, share_of_zero: Float[Array, " n"]) -> Moments:
        levels = [Moments(*level) for level in zip(*self.given, strict=True)]
        mean = unrolled_sum(shares[:, None] * self.given.mean[1:])
        return mix_moments(mean, *zip([share_of_zero, *shares], levels, strict=True))


def to_shared_modes(basis: Basis, posterior: Moments) -> tuple[Inexact[Array, "t n"], Float[Array, "t n"]]:
    """The cut at zero mixes the modes, so they share one variance."""
    return basis.to_modes(posterior.mean), jnp.broadcast_to(jnp.mean(posterior.variance, axis=0), posterior.mean.shape)


def weigh_positive(unbounded: FramesWeighing, basis: Basis, beta: Scalar) -> PositiveWeighing:
    frames = len(unbounded.r)
    whole = jax.vmap(lambda level: level.frame_moments(basis, unbounded.r))(unbounded.smoothers)
    log_mass, given = cut_off_negatives(whole)
    worth = count_independent_frames(beta, frames) / frames
    gain = worth * jnp.sum(log_mass + math.log(2), axis=1)
    # The slope of that gain in γ joins the `fit`.
    push = worth * jnp.sum(whole.mean * (given.mean - whole.mean), axis=1)
    push = divide(divide(push, unbounded.gammas), unbounded.smoothers.gamma[:, 0])
    log_odds = unbounded.log_odds + unbounded.columns.total(gain)
    changed: dict[str, Any] = {
        "log_odds": log_odds,
        "probability": to_probabilities(log_odds),
        "fit": unbounded.fit + unbounded.columns.total(push),
    }
    return PositiveWeighing(**vars(unbounded) | changed, basis=basis, given=given)
