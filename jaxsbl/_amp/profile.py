"""Vector AMP's M-step for the profile, and its test for one.

Each column has a factor on its γ, and one on its odds of not being zero. Unless the user has named bands, both stay at
1 until the evidence is clear. Other problems thus do not depend on the columns' order and units.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.features import Features, PerColumn, count_features
from .._core.gaussian import fits_like_noise
from .._core.problem import Problem
from .._numerics.arrays import Flag, divide, eps, half_dimension, unrolled_sum
from .iteration import LinearModel
from .weighing import ColumnPriors, Weighing

Profile = Float[Array, "2 features"]  # of the log scale, and of the log odds

# The prior deviation of each slope of the log odds. At 1.5 a stretch of zeros could pass for small coefficients, and at
# 3 small coefficients passed for zeros.
ODDS_SPREAD = 2.2
# A problem without a profile passes a test for one with a probability below e to the minus this.
CLEAR = 7.0
# A feature whose total score has less variance than this says nothing, as with norms that differ by rounding.
LEAST_VARIANCE = 0.1
# A profile that matters shows in an even sample of this many columns.
MOST_TESTED = 2**15


def start_profile(problem: Problem, model: LinearModel) -> Profile | None:
    """Make the profile that is usual for the `model`, or None if the problem is to have none."""
    prior = problem.structure.prior
    if problem.given.gamma is not None or (prior.bands is None and not prior.profile):
        return None
    return _make_usual_profile(problem, model)


def _make_usual_profile(problem: Problem, model: LinearModel) -> Profile:
    flat = jnp.zeros_like(problem.y_unit, shape=(2, count_features(problem)))
    return flat if model.usual_slope is None else flat.at[0, -1].set(model.usual_slope)


def is_in_use(problem: Problem, profile: Profile) -> Flag:
    return jnp.any(profile != 0) | (problem.structure.prior.bands is not None)


def shape_priors(problem: Problem, profile: Profile | None) -> ColumnPriors:
    """Combine what the user has given with the profile."""
    given = ColumnPriors.of(problem)
    if profile is None:
        return given
    features = Features.of(problem)
    return given._replace(
        weights=given.scale(jnp.exp(features.evaluate(profile[0]))),
        log_odds=features.evaluate(profile[1]) + (0 if given.log_odds is None else given.log_odds),
    )


def improve_profile(problem: Problem, profile: Profile, weighing: Weighing, model: LinearModel) -> Profile:
    features = Features.of(problem)
    usual, _ = _make_usual_profile(problem, model)
    scale = usual + features.improve(profile[0] - usual, *_score_scales(problem, weighing))
    odds = jnp.zeros_like(scale)
    if model.learns_odds:
        odds = features.improve(profile[1], *_score_odds(problem, weighing), ODDS_SPREAD)
    return jnp.where(is_in_use(problem, profile), jnp.stack([scale, odds]), 0)


def begin_if_shown(problem: Problem, flat: Weighing) -> Profile:
    """Move the profile off zero if the scores under a `flat` prior lean on the features more than by chance."""
    scores = jnp.stack([_score_scales(problem, flat)[0], _score_odds(problem, flat)[0]])
    stride = math.ceil(scores.shape[1] / MOST_TESTED) | 1  # an even one would fall in step with many transforms
    features, scores = jax.tree.map(lambda values: values[..., ::stride], (Features.of(problem), scores))
    shares = divide(features.share, jnp.sum(features.share))
    scores -= (scores @ shares)[:, None]
    # The larger of two variances is safe both from a few huge scores and from a stretch that has none.
    typical = jnp.broadcast_to((scores**2 @ shares)[:, None], scores.shape)
    variances = jnp.maximum(features.total(scores**2, power=2), features.total(typical, power=2))
    squares = features.total(scores) ** 2 / (variances + LEAST_VARIANCE)
    statistic = jnp.max(jnp.sum(squares, axis=1))
    # The evidence may be spread over the features, or lie in one.
    is_chance = fits_like_noise(statistic, jnp.full_like(statistic, features.size), nats=CLEAR)
    is_chance &= jnp.max(squares) < 2 * (CLEAR + math.log(features.size))
    return jnp.full((2, features.size), jnp.where(is_chance, 0, eps(statistic.dtype)), statistic.dtype)


def _score_scales(problem: Problem, weighing: Weighing) -> tuple[PerColumn, PerColumn]:
    """Return the slope of each column's log evidence in its log scale, and the Fisher information."""
    half = half_dimension(problem.y.dtype)
    determined = weighing.gammas * weighing.cost
    score = half * unrolled_sum(weighing.probability * (weighing.gammas * weighing.fit - determined))
    information = half * unrolled_sum(weighing.probability * determined**2) / (problem.frames * problem.members)
    return score.astype(problem.y_unit.dtype), information.astype(problem.y_unit.dtype)


def _score_odds(problem: Problem, weighing: Weighing) -> tuple[PerColumn, PerColumn]:
    """The same in its log odds."""
    absent = weighing.probability[0].astype(problem.y_unit.dtype)
    expected = weighing.prior_probability[0].astype(absent.dtype)
    return expected - absent, expected * (1 - expected)
