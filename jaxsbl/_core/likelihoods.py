"""What is seen of z = A x, if that is not z plus Gaussian noise: bounds, signs, outliers and counts."""

import abc
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import (
    Flag,
    Scalar,
    divide,
    median_norm,
    noise_floor,
    norm,
    over_square,
    sqrt,
)
from .._numerics.gaussians import between

Parts = Float[Array, "parts t m"]  # one real part, or a real and an imaginary one
LogParameters = Float[Array, " k"]  # what a likelihood learns; the first is the logarithm of σ² for each part

# A learned σ² starts at this share of the power of z.
FIRST_LEARNED_NOISE = 0.03
# A learned σ² changes by at most this factor in a step.
MOST_NOISE_CHANGE = 3.0
# An infinite bound stands this many deviations off, so that the arithmetic stays finite.
ENDLESS_BOUND = 1e10
# Where the outliers' variances lie between the common one and the loudest row's. Over 60 dB, they are 2.5 dB apart.
OUTLIER_GRID = np.linspace(0, 1, 25)
# Newton's method starts above the root of a Poisson entry's equation, and takes this many steps down to it.
POISSON_NEWTON_STEPS = 6


class Scores(NamedTuple):
    """For z ~ N(mean, variance), the first and minus the second derivative of ln E[likelihood] in that mean."""

    slope: Parts
    curvature: Parts
    logs: LogParameters  # after a step of learning
    noise_var: Float[Array, "..."]  # for each part: one number, or one for each row


class Likelihood(eqx.Module):
    """The law of the data given z. It takes z in its own `unit`, in which z has a power of about 1."""

    unit: Scalar
    valid: Flag  # whether the data are possible

    @property
    def first_logs(self) -> LogParameters:
        return jnp.full_like(self.unit, jnp.log(FIRST_LEARNED_NOISE), shape=1)

    @property
    def has_scale(self) -> bool:
        """Whether the data fix the scale of z.

        If not, z keeps a power of 1 and σ² is learned. At the end, x is scaled so that σ is the `unit`.
        """
        return True

    @abc.abstractmethod
    def compute_scores(self, mean: Parts, variance: Parts, logs: LogParameters) -> Scores:
        """Compute the scores for a Gaussian z with these moments. Also take one step on what is learned."""

    def compute_least_curvature(self, mean: Parts, variance: Parts, logs: LogParameters) -> Parts | float:
        """Bound the curvature of a site that is to serve other supports too, whose z may lie far from the cavity."""
        return 0.0


def _compute_noise_step(noise_var: Scalar, excess: Scalar, information: Scalar) -> Scalar:
    """Compute a scoring step in ln σ², from twice the slope in σ² and twice the Fisher information.

    A prior of the weight of one value keeps σ² from zero where the data cannot tell, as with separable classes.
    """
    ratio = 1 + (noise_var * excess + 1) / (noise_var**2 * information + 1)
    return jnp.log(jnp.clip(ratio, 1 / MOST_NOISE_CHANGE, MOST_NOISE_CHANGE))


class NoisyLikelihood(Likelihood):
    """The law of data that depend on z plus Gaussian noise."""

    noise_vars: Float[Array, " #m"]  # if σ² is learned, as multiples of it
    learns_noise: bool = eqx.field(static=True)

    def read_noise_vars(self, logs: LogParameters) -> Float[Array, " #m"]:
        return self.noise_vars * jnp.exp(logs[0]) if self.learns_noise else self.noise_vars

    def learn_noise(self, logs: LogParameters, excess: Parts, information: Parts) -> LogParameters:
        """Take a step on σ², from twice each entry's slope in its own variance and twice its Fisher information."""
        if not self.learns_noise:
            return logs
        total_excess = jnp.sum(self.noise_vars * excess)
        step = _compute_noise_step(jnp.exp(logs[0]), total_excess, jnp.sum(self.noise_vars**2 * information))
        return jnp.maximum(logs + step, math.log(noise_floor(logs.dtype)))


class Bounded(NoisyLikelihood):
    """low ≤ z + Gaussian noise ≤ high. Signs are the case in which one bound is zero and the other infinite."""

    low: Parts
    high: Parts
    weights: Float[Array, " m"] | None = None  # how many times each row counts towards σ²
    is_signs: bool = eqx.field(static=True, default=False)

    @property
    def has_scale(self) -> bool:
        return not self.is_signs

    def compute_scores(self, mean: Parts, variance: Parts, logs: LogParameters) -> Scores:
        noise_vars = self.read_noise_vars(logs)
        precision = 1 / (variance + noise_vars)

        def standardise(bound: Parts) -> Parts:
            is_finite = jnp.isfinite(bound)
            distance = (jnp.where(is_finite, bound, 0) - mean) * jnp.sqrt(precision)
            return jnp.clip(jnp.where(is_finite, distance, bound), -ENDLESS_BOUND, ENDLESS_BOUND)

        shift, kept = between(standardise(self.low), standardise(self.high))
        slope = shift * jnp.sqrt(precision)
        curvature = (1 - kept) * precision
        information = curvature * precision
        if self.is_signs:  # far from zero, where a rare class has all its information, a step in σ² counts for more
            information *= jnp.maximum(mean**2 * precision, 1)
        weights = 1 if self.weights is None else self.weights
        logs = self.learn_noise(logs, weights * (slope**2 - curvature), weights * information)
        return Scores(slope=slope, curvature=curvature, logs=logs, noise_var=jnp.mean(noise_vars))

    def compute_least_curvature(self, mean: Parts, variance: Parts, logs: LogParameters) -> Parts | float:
        """Charge ln 2 for a z as far off as the nearer bound, though well within its bounds the likelihood is flat.

        Without that, supports would cross the bounds at no cost, and separable classes would lose all their atoms.
        """
        below = jnp.where(jnp.isfinite(self.low), self.low, ENDLESS_BOUND) - mean
        above = jnp.where(jnp.isfinite(self.high), self.high, ENDLESS_BOUND) - mean
        spread = variance + self.read_noise_vars(logs)
        return 1 / (jnp.minimum(below**2, above**2) + 2 * spread)


def make_intervals(low: Parts, high: Parts, noise_var: Float[Array, "..."] | None) -> Bounded:
    """Make the likelihood of bounds. `noise_var` is for each part, and None if it is to be learned."""
    valid = jnp.all((low <= high) & (low < jnp.inf) & (high > -jnp.inf))
    noise_vars, is_present, is_noise_valid = _read_noise(noise_var, like=low)
    low = jnp.where(is_present, jnp.where(valid, low, 0), -jnp.inf)
    high = jnp.where(is_present, jnp.where(valid, high, 0), jnp.inf)

    # The unit is the least z that the bounds allow, so that a huge one that stands for infinity does no harm.
    unit = norm(jnp.clip(0, low, high)) / low.size**0.5
    narrowest = jnp.nan_to_num(jnp.min(jnp.maximum(-low, high)), posinf=0)
    unit = jnp.where(unit > 0, unit, narrowest)
    if noise_var is not None:
        unit = jnp.maximum(unit, sqrt(jnp.min(noise_vars)))
    unit = lax.stop_gradient(jnp.where(unit > 0, unit, 1))

    if noise_var is not None:
        noise_vars = jnp.maximum(over_square(noise_vars, unit), noise_floor(low.dtype))
    return Bounded(
        unit=unit,
        valid=valid & is_noise_valid,
        low=low / unit,
        high=high / unit,
        noise_vars=noise_vars,
        learns_noise=noise_var is None,
    )


def make_signs(values: Parts, noise_var: Float[Array, "..."], weights: Float[Array, " m"] | None = None) -> Bounded:
    """Make the likelihood of signs. The `values` are all ±1, or all 0 or 1."""
    valid = jnp.all(jnp.abs(values) == 1) | jnp.all((values == 0) | (values == 1))
    noise_vars, is_present, is_noise_valid = _read_noise(noise_var, like=values)
    zero = jnp.zeros_like(values)
    low = jnp.where(values > 0, zero, -jnp.inf)
    high = jnp.where(values > 0, jnp.inf, zero)
    level = jnp.mean(noise_vars)
    return Bounded(
        unit=jnp.where(level > 0, sqrt(level), 1),
        valid=valid & is_noise_valid & (level > 0),
        low=jnp.where(is_present, low, -jnp.inf),
        high=jnp.where(is_present, high, jnp.inf),
        noise_vars=divide(noise_vars, level, 1.0),
        weights=weights,
        learns_noise=True,
        is_signs=True,
    )


def _read_noise(noise_var: Float[Array, "..."] | None, like: Parts) -> tuple[Float[Array, " #m"], Array, Flag]:
    """Return each row's variance, whether the row is present, and whether the variances are valid.

    A row with an infinite variance is not present. It takes the others' mean variance, and must lose its bounds.
    """
    given = jnp.ones_like(like, shape=1) if noise_var is None else noise_var.reshape(-1)
    is_present = (given >= 0) & (given < jnp.inf)
    typical = divide(jnp.sum(jnp.where(is_present, given, 0)), jnp.sum(is_present, dtype=like.dtype), 1.0)
    is_valid = jnp.all(given >= 0) & jnp.any(is_present)
    return jnp.where(is_present, given, typical), is_present, is_valid


class Outliers(Likelihood):
    """y = z + Gaussian noise, where each row has the common variance or a larger one of its own.

    The larger ones lie on a geometric grid up to the loudest row. Their share is learned, and their tilt towards its
    top. So `logs` holds ln σ², the log odds of a larger variance, and the tilt.
    """

    y: Parts

    @property
    def first_logs(self) -> LogParameters:
        return jnp.asarray([math.log(FIRST_LEARNED_NOISE), -1.0, 0.0], self.unit.dtype)

    def compute_scores(self, mean: Parts, variance: Parts, logs: LogParameters) -> Scores:
        log_noise, log_odds, tilt = logs
        grid = OUTLIER_GRID.astype(logs.dtype)
        values_per_row = self.y[..., 0].size
        error = self.y - mean
        power = jnp.mean(error**2, axis=(0, 1))

        # The variances that a row may have, the common one first, and each row's posterior over them.
        loudest = jnp.max(jnp.mean(self.y**2, axis=(0, 1)))
        span = jnp.logaddexp(jnp.log(loudest + 1) - log_noise, 3)
        noise_vars = jnp.exp(log_noise + span * grid)[:, None]
        precision = 1 / (jnp.mean(variance, axis=(0, 1)) + noise_vars)
        outlier_law = jax.nn.softmax(tilt * grid[1:])
        log_prior = jnp.append(-log_odds, jnp.log(outlier_law))[:, None]
        log_likelihood = values_per_row / 2 * (jnp.log(precision) - precision * power)
        chance = jax.nn.softmax(log_prior + log_likelihood, axis=0)

        # A step on σ², from the rows that have the common variance.
        excess = values_per_row * jnp.sum(chance[0] * precision[0] * (precision[0] * power - 1))
        information = values_per_row * jnp.sum(chance[0] * precision[0] ** 2)
        step = _compute_noise_step(noise_vars[0, 0], excess, information)
        log_noise = jnp.maximum(log_noise + step, math.log(noise_floor(logs.dtype)))

        members = jnp.sum(chance, axis=1)
        loud_rows = jnp.sum(members[1:]) + 1
        log_odds = jnp.log(loud_rows / (members[0] + 1))

        # A Newton step matches the mean. With a tilt downwards, the larger variances would pass for the common one.
        centred = grid[1:] - outlier_law @ grid[1:]
        tilt_slope = members[1:] @ centred - tilt / len(grid)
        tilt_curvature = loud_rows * outlier_law @ centred**2 + 1
        tilt = jnp.maximum(tilt + tilt_slope / tilt_curvature, 0)

        mean_precision = jnp.sum(chance * precision, axis=0)
        precision_variance = jnp.sum(chance * (precision - mean_precision) ** 2, axis=0)
        return Scores(
            slope=mean_precision * error,
            curvature=mean_precision - precision_variance * error**2,
            logs=jnp.stack([log_noise, log_odds, tilt]),
            noise_var=jnp.exp(jnp.sum(chance * jnp.log(noise_vars), axis=0)),
        )


def make_outliers(y: Parts) -> Outliers:
    """Make the likelihood of measurements with outliers. Its unit is the size of the median row."""
    valid = jnp.all(jnp.isfinite(y))
    y = jnp.where(valid, y, 0)
    typical = lax.stop_gradient(median_norm(y.reshape(-1, y.shape[2]))) / math.sqrt(y[..., 0].size)
    unit = jnp.where(typical > 0, typical, 1)
    return Outliers(unit=unit, valid=valid, y=y / unit)


class Poisson(NoisyLikelihood):
    """Poisson counts with the rate exp(z + offset + noise). The noise has the mean −σ²/2, so it moves no mean count."""

    counts: Parts
    offset: Parts
    is_present: Bool[Array, " #m"]

    def compute_scores(self, mean: Parts, variance: Parts, logs: LogParameters) -> Scores:
        """Take the scores from the Gaussian nearest to the posterior of z. Unlike the mode, it allows for the skew."""
        noise_vars = self.read_noise_vars(logs)
        mean = self.unit * mean + self.offset - self.unit**2 * noise_vars / 2
        variance = self.unit**2 * (variance + noise_vars)
        # With w the variance times the expected rate, that Gaussian has w + ln w − variance / (2 + 2w) = level.
        level = jnp.log(variance) + mean + variance * self.counts

        def take_newton_step(log_w: Parts, _: None) -> tuple[Parts, None]:
            w = jnp.exp(log_w)
            widening = variance / (2 + 2 * w)
            gap = w + log_w - widening - level
            return log_w - gap / (1 + w + widening * w / (1 + w)), None

        above = level + variance / 2  # without the w below it, which gives a start above the root
        start = jnp.where(above > 1, jnp.log(jnp.maximum(above, 1)), above)
        log_w, _ = lax.scan(take_newton_step, start, length=POISSON_NEWTON_STEPS)
        w = jnp.exp(log_w)
        rate = w / variance
        slope = self.is_present * self.unit * (self.counts - rate)
        curvature = self.is_present * self.unit**2 * rate / (1 + w)
        logs = self.learn_noise(logs, excess=slope**2 - curvature - self.unit * slope, information=curvature**2)
        return Scores(slope=slope, curvature=curvature, logs=logs, noise_var=jnp.mean(noise_vars))


def make_poisson(counts: Parts, offset: Parts, noise_var: Float[Array, "..."] | None) -> Poisson:
    """Make the likelihood of counts. Its unit is the size of a rough guess at z."""
    valid = jnp.all((counts >= 0) & (counts == jnp.round(counts)) & jnp.isfinite(counts) & jnp.isfinite(offset))
    counts = jnp.where(valid, counts, 0)
    offset = jnp.where(valid, offset, 0)
    # A count of zero says only that the rate is not far above one.
    guess = jnp.where(counts > 0, jnp.log(counts + 0.5) - offset, jnp.minimum(-offset, 0))
    unit = lax.stop_gradient(jnp.sqrt(jnp.mean(guess**2) + 0.01))
    noise_vars, is_present, is_noise_valid = _read_noise(noise_var, like=counts)
    return Poisson(
        unit=unit,
        valid=valid & is_noise_valid,
        noise_vars=noise_vars if noise_var is None else noise_vars / unit**2,
        learns_noise=noise_var is None,
        counts=counts,
        offset=offset,
        is_present=is_present,
    )
