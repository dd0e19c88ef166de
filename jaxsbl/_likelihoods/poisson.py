"""Poisson counts with the mean exp(z + offset)."""

import jax.numpy as jnp
from jax import lax

from .base import Likelihood, Logs, Parts, Scores

NEWTON_STEPS = 6


class Poisson(Likelihood):
    counts: Parts
    offset: Parts

    def scores(self, mean: Parts, variance: Parts, logs: Logs) -> Scores:
        """From the Gaussian that is nearest to the posterior of z. Unlike the mode, it allows for the skew."""
        mean, variance = self.unit * mean + self.offset, self.unit**2 * variance
        # With w the variance times the expected rate, that Gaussian has w + ln w − variance / (2 + 2w) = level.
        level = jnp.log(variance) + mean + variance * self.counts

        def newton(log_w: Parts, _: None) -> tuple[Parts, None]:
            w = jnp.exp(log_w)
            widening = variance / (2 + 2 * w)
            return log_w - (w + log_w - widening - level) / (1 + w + widening * w / (1 + w)), None

        above = level + variance / 2  # without the w below it, which gives a start above the root
        first = jnp.where(above > 1, jnp.log(jnp.maximum(above, 1)), above)
        w = jnp.exp(lax.scan(newton, first, length=NEWTON_STEPS)[0])
        rate = w / variance
        return Scores(self.unit * (self.counts - rate), self.unit**2 * rate / (1 + w), logs, jnp.zeros_like(self.unit))


def poisson(counts: Parts, offset: Parts) -> Poisson:
    valid = jnp.all((counts >= 0) & (counts == jnp.round(counts)) & jnp.isfinite(counts) & jnp.isfinite(offset))
    counts, offset = jnp.where(valid, counts, 0), jnp.where(valid, offset, 0)
    # A count of zero says only that the rate is not far above one.
    guess = jnp.where(counts > 0, jnp.log(counts + 0.5) - offset, jnp.minimum(-offset, 0))
    return Poisson(lax.stop_gradient(jnp.sqrt(jnp.mean(guess**2) + 0.01)), valid, counts, offset)
