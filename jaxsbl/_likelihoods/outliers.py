"""y = z + Gaussian noise, where each row has the common variance or a larger one of its own.

The larger ones lie on a geometric grid up to the loudest row. Their share is learned, and their tilt towards its top.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.scalars import median_norm, noise_floor
from .base import FIRST_NOISE, Likelihood, Logs, Parts, Scores, noise_step

# Over 60 dB, the variances are then 2.5 dB apart.
GRID = np.linspace(0, 1, 25)


class Outliers(Likelihood):
    y: Parts

    @property
    def first_logs(self) -> Logs:
        """ln σ², the log odds of a larger variance, and the tilt."""
        return jnp.asarray([math.log(FIRST_NOISE), -1.0, 0.0], self.unit.dtype)

    def scores(self, mean: Parts, variance: Parts, logs: Logs) -> Scores:
        (log_noise, log_odds, tilt), grid, error = logs, GRID.astype(logs.dtype), self.y - mean
        values, power = self.y[..., 0].size, jnp.mean(error**2, axis=(0, 1))
        span = jnp.logaddexp(jnp.log(jnp.max(jnp.mean(self.y**2, axis=(0, 1))) + 1) - log_noise, 3)
        noise_vars, law = jnp.exp(log_noise + span * grid)[:, None], jax.nn.softmax(tilt * grid[1:])
        precision = 1 / (jnp.mean(variance, axis=(0, 1)) + noise_vars)
        prior = jnp.append(-log_odds, jnp.log(law))[:, None]
        chance = jax.nn.softmax(prior + values / 2 * (jnp.log(precision) - precision * power), axis=0)

        expected = jnp.sum(chance * precision, axis=0)
        doubt = jnp.sum(chance * (precision - expected) ** 2, axis=0)
        excess = values * jnp.sum(chance[0] * precision[0] * (precision[0] * power - 1))
        step = noise_step(noise_vars[0, 0], excess, values * jnp.sum(chance[0] * precision[0] ** 2))
        members, centre = jnp.sum(chance, axis=1), law @ grid[1:]
        loud = jnp.sum(members[1:]) + 1
        # A Newton step matches the mean. With a tilt downwards, the larger variances would pass for the common one.
        tilt += (members[1:] @ (grid[1:] - centre) - tilt / len(grid)) / (loud * law @ (grid[1:] - centre) ** 2 + 1)
        log_noise = jnp.maximum(log_noise + step, math.log(noise_floor(logs.dtype)))
        logs = jnp.stack([log_noise, jnp.log(loud / (members[0] + 1)), jnp.maximum(tilt, 0)])
        each = jnp.exp(jnp.sum(chance * jnp.log(noise_vars), axis=0))
        return Scores(expected * error, expected - doubt * error**2, logs, each)


def outliers(y: Parts) -> Outliers:
    valid = jnp.all(jnp.isfinite(y))
    y = jnp.where(valid, y, 0)
    typical = lax.stop_gradient(median_norm(y.reshape(-1, y.shape[2]))) / math.sqrt(y[..., 0].size)
    unit = jnp.where(typical > 0, typical, 1)
    return Outliers(unit, valid, y / unit)
