"""Draws where only each coefficient's own posterior is known, as from vector AMP.

Each γ is drawn by itself, and then x given them all, which restores the correlations that the data impose. That is the
posterior mean for a perturbed y and prior mean (Papandreou and Yuille), and so takes only products with A.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float, Inexact

from .._core.calls import Call, Readings, Solved, posed
from .._core.frames import independent_frames, modes
from .._core.prepared import unprepared
from .._core.problem import Problem
from .._em.covariance_free import CovarianceFree
from .._numerics.scalars import abs2, eps, half_dimension, sqrt
from .._solution import Solution

# Draws share each pass over A, up to this many and this many numbers in all.
MOST_AT_ONCE, MOST_NUMBERS = 25, 2**20
# Conjugate gradients stop at this share of a deviation, or after so many steps.
ACCURACY, MOST_STEPS = 0.01, 2000


def source(call: Call, solved: Solved, count: int) -> tuple[int, Callable[[Array], Array]]:
    (solution, readings), a, problem = solved, unprepared(call.a), posed(CovarianceFree(), call, True)[0]
    if readings is None:
        least = problem.floor**0.5 * problem.y_unit
        readings = Readings(call.y, 1 / jnp.maximum(jnp.sqrt(solution.noise_var), least))
    (scales, basis), weights, dtype = modes(solution.beta, problem.frames), readings.weights, problem.y.dtype
    y = basis.to_modes(weights * readings.y.reshape(len(call.y), -1).T)
    column_sizes = jnp.mean(weights) * problem.matrix.column_norms

    def one(key: Array) -> Inexact[Array, "t n"]:
        keys = jax.random.split(key, 3)
        widths = jnp.sqrt(scales)[:, None] * _widths(keys[0], problem, solution)
        # In these coordinates the posterior's precision has a diagonal near 1.
        prior = 1 / jnp.sqrt(1 + (widths * column_sizes) ** 2)
        steps = widths * prior

        def precision(u: Inexact[Array, "t n"]) -> Inexact[Array, "t n"]:
            return prior**2 * u + steps * a.adjoint(weights * (weights * a.forward(steps * u)))

        pull = steps * a.adjoint(weights * (y + jax.random.normal(keys[1], y.shape, dtype)))
        pull += jnp.where(widths > 0, prior * jax.random.normal(keys[2], widths.shape, dtype), 0)
        close = ACCURACY * jnp.sqrt(jnp.sum(widths > 0, dtype=prior.dtype))
        x = basis.to_frames(steps * cg(precision, pull, tol=10 * eps(dtype), atol=close, maxiter=MOST_STEPS)[0])
        return jnp.abs(x) if problem.structure.positive else x

    size = max(min(count, MOST_AT_ONCE, MOST_NUMBERS // solution.mean.size), 1)
    return size, lambda key: jax.vmap(one)(jax.random.split(key, size))


def _widths(key: Array, problem: Problem, solution: Solution) -> Float[Array, " n"]:
    """Each √γ, in the user's units: the learned prior's level, given a draw of the coefficient alone."""
    (inclusion, mean, variance, _, _, (levels, weights, _, _)), keys = solution._averaging, jax.random.split(key, 3)
    x = (mean + sqrt(variance) * jax.random.normal(keys[0], mean.shape, mean.dtype)).reshape(len(mean), -1)
    units = problem.x_unit * jnp.sqrt(problem.weighted(levels[:, None] / problem.y_unit / problem.y_unit))
    deviance = jnp.mean(abs2(x / units[..., None]), axis=2) + jnp.log(levels / levels[0])[:, None]
    labels = jnp.arange(len(x)) if problem.ties is None else problem.ties.groups.labels
    deviance = deviance if problem.ties is None else problem.ties.groups.total(deviance)
    odds = (
        jnp.log(abs(weights[1:, None]))
        - half_dimension(x.dtype) * independent_frames(solution.beta, x.shape[1]) * deviance
    )
    # A group's members read the same random numbers.
    level = jnp.argmax(odds + jax.random.gumbel(keys[1], odds.shape, odds.dtype)[:, labels], axis=0)
    present = jax.random.uniform(keys[2], labels.shape, odds.dtype)[labels] < inclusion
    return jnp.where(present, jnp.take_along_axis(units, level[None], axis=0)[0], 0)
