"""MADGAMP (Vila, Schniter, Rangan, Krzakala and Zdeborová): GAMP with mean removal and adaptive damping."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .prior import denoised, divergence

# The damping factor grows after a step that lowers the Bethe cost. Any other step is taken again with a smaller one.
LEAST_STEP = 0.01
GROWTH = 1.1
RETREAT = 0.5


class Iterate(NamedTuple):
    x: jax.Array
    z: jax.Array  # A x
    var_z: jax.Array  # its variance
    cost: jax.Array
    # The damped messages.
    x_damped: jax.Array
    var_p: jax.Array
    s: jax.Array
    var_s: jax.Array


def without_means(a):
    """A less its row and column means. Two more unknowns carry those, and two noise-free rows define the unknowns."""
    m, n = a.shape
    row_means = a.mean(axis=1)
    column_means = a.mean(axis=0) - a.mean()
    centred = a - row_means[:, None] - column_means
    # The new columns and rows get the same norms as the others.
    left = jnp.stack([row_means, jnp.ones(m)], axis=1)
    right = jnp.stack([jnp.ones(n), column_means])
    size = jnp.linalg.norm(centred)
    widen = size / n**0.5 / jnp.linalg.norm(left, axis=0)
    heighten = size / m**0.5 / jnp.linalg.norm(right, axis=1)
    larger = jnp.block([[centred, left * widen], [heighten[:, None] * right, -jnp.diag(heighten * widen)]])
    return larger, right / widen[:, None]


@jax.jit
def madgamp(a, y, noise_var, rate, tol=1e-10, max_steps=1000):
    """The posterior mean under the true prior. `tol` bounds its squared relative change in an undamped step."""
    m, n = a.shape
    a, definitions = without_means(a)
    squares = a**2
    noise = jnp.pad(jnp.full(m, noise_var), (0, 2))
    y = jnp.pad(y, (0, 2))

    def following(last, step):
        def damped(new, old):
            return step * new + (1 - step) * old

        var_p = damped(last.var_z, last.var_p)
        s = damped((y - last.z + var_p * last.s) / (var_p + noise), last.s)
        var_s = damped(1 / (var_p + noise), last.var_s)
        x_damped = damped(last.x, last.x_damped)
        tau = 1 / (var_s @ squares)
        r = x_damped + tau * (s @ a)
        x, variance = denoised(r[:n], tau[:n], rate)
        x = jnp.append(x, r[n:])  # the two new unknowns have a flat prior
        variance = jnp.append(variance, tau[n:])
        z = a @ x
        var_z = squares @ variance
        misfit = (y - z) ** 2 / noise_var + jnp.log(noise + var_z)
        cost = jnp.sum(divergence(r[:n], tau[:n], rate)) + (jnp.sum(misfit[:m]) - jnp.sum(jnp.log(tau[n:]))) / 2
        return Iterate(x, z, var_z, cost, x_damped, var_p, s, var_s)

    def going(state):
        *_, change, count = state
        return (change > tol) & (count < max_steps)

    def attempt(state):
        last, step, _, count = state
        new = following(last, step)
        passed = (new.cost <= last.cost) | (step <= LEAST_STEP)
        change = jnp.where(passed, jnp.sum((new.x - last.x)[:n] ** 2) / jnp.sum(new.x[:n] ** 2) / step**2, jnp.inf)
        kept = jax.tree.map(lambda new, last: jnp.where(passed, new, last), new, last)
        return kept, jnp.clip(step * jnp.where(passed, GROWTH, RETREAT), LEAST_STEP, 1), change, count + 1

    x = jnp.zeros(n + 2)
    rows = jnp.zeros(m + 2)
    var_z = squares @ (rate * jnp.append(jnp.ones(n), jnp.sum(definitions**2, axis=1)))
    first = Iterate(x, rows, var_z, jnp.inf, x, rows, rows, rows), 1.0, jnp.inf, 0
    return lax.while_loop(going, attempt, first)[0].x[:n]
