"""SwAMP (Manoel, Krzakala, Tramel and Zdeborová): AMP that updates one coefficient at a time, in random order."""

import jax
import jax.numpy as jnp
from jax import lax

from .prior import denoised

# A run is given up once the mean square of x is this large. The prior's is at most 1.
DIVERGED = 1e6


@jax.jit
def swamp(a, y, noise_var, rate, tol=1e-10, max_sweeps=300):
    """The posterior mean under the true prior. `tol` bounds its squared relative change in a sweep."""
    columns = a.T
    n = a.shape[1]

    def going(state):
        (x, *_), change, sweeps = state
        return (change > tol) & (sweeps < max_sweeps) & (x @ x < DIVERGED * n)

    def sweep(state):
        (x, variance, omega, v), _, sweeps = state
        g = (y - omega) / (noise_var + v)  # the Onsager term's factor is held through the sweep
        v = variance @ columns**2

        def update(rows, entry):
            omega, v = rows
            i, old_mean, old_variance = entry
            weights = columns[i] / (noise_var + v)
            tau = 1 / (weights @ columns[i])
            mean, spread = denoised(old_mean + tau * (weights @ (y - omega)), tau, rate)
            growth = columns[i] ** 2 * (spread - old_variance)
            return (omega + columns[i] * (mean - old_mean) - g * growth, v + growth), (mean, spread)

        order = jax.random.permutation(jax.random.key(sweeps), n)
        rows, found = lax.scan(update, (x @ columns - v * g, v), (order, x[order], variance[order]))
        mean, variance = (jnp.empty_like(x).at[order].set(part) for part in found)
        return (mean, variance, *rows), jnp.sum((mean - x) ** 2) / (mean @ mean), sweeps + 1

    first = jnp.zeros(n), jnp.full(n, rate, float), y, jnp.ones_like(y)
    return lax.while_loop(going, sweep, (first, jnp.inf, 0))[0][0]
