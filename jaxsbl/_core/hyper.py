"""The hyperparameters, the moments that E-steps and M-steps exchange, and the guess from which a run starts."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._numerics.scalars import Scalar, abs2, eps
from .._solution import Restart
from .frames import Chain
from .problem import Given, Problem

# Annealing starts σ² at this share of the unexplained power. From a tiny σ², γ sticks to a wrong support.
FIRST_NOISE = 0.1
# A warm start explains y if it misfits by no more than this many σ² per measurement.
EXPLAINED = 2.0


class Hyper(NamedTuple):
    gamma: Float[Array, " n"]
    noise_var: Scalar
    beta: Scalar

    def under(self, given: Given) -> "Hyper":
        """The values `given`, and these for the rest."""
        return Hyper(*(ours if theirs is None else theirs for ours, theirs in zip(self, given, strict=True)))


class Estimate(NamedTuple):
    """An answer, or a guess to start from."""

    hyper: Hyper
    posterior: Chain
    restart: Restart | None = None


class Moments(NamedTuple):
    """What an E-step finds. The evidence's slope in γ is proportional to `fit` − `cost`.

    With C the covariance of y and one frame, `fit` is |aᴴC⁻¹y|² and `cost` is aᴴC⁻¹a for each column a:
    Tipping and Faul's Q² and S. Unlike the mean and variance, they still inform at γ = 0.
    """

    posterior: Chain
    fit: Float[Array, " n"]
    cost: Float[Array, " n"]
    precision: Float[Array, " n"]  # 1 / τ_r: how sharply the data alone see a coefficient, averaged over frames
    misfit: Scalar  # ‖y − A mean‖²
    frames: Float[Array, " n"]  # how many independent frames inform each γ: 1 to T, or 0 if it was not examined


def first_guess(problem: Problem, start: Estimate | None) -> tuple[Estimate, Scalar]:
    """Share out among the γ whatever power of y the warm start misses: without one, all of it. Also that power."""
    given, n = problem.given, problem.matrix.shape[1]
    if start is None:
        zeros, zero = problem.zeros.real, jnp.zeros_like(problem.y_unit)
        start = Estimate(Hyper(zeros[0], zero, zero), Chain(problem.zeros, zeros, zeros[1:]))
        unexplained = problem.energy / problem.measurements
    else:
        expected = start.hyper.noise_var if given.noise_var is None else given.noise_var
        unexplained = jnp.maximum(problem.misfit(start.posterior.mean) / problem.measurements - EXPLAINED * expected, 0)

    (gamma, noise_var, beta), posterior, restart = start
    fresh = given.gamma
    if fresh is None:
        fresh = jnp.where(problem.matrix.column_norms > 0, unexplained * problem.rows / n, 0)
    hyper = Hyper(gamma + fresh, jnp.maximum(noise_var + FIRST_NOISE * unexplained, problem.floor), beta)
    return Estimate(hyper.under(given), posterior._replace(variance=posterior.variance + fresh), restart), unexplained


def relative_change(squares: Float[Array, "t n"], mean: Inexact[Array, "t n"], hyper: Hyper) -> Scalar:
    """Squared changes over the squared mean, averaged over frames: (M3) and (U2), and 0 for a mean of zero."""
    negligible = eps(mean.dtype) * hyper.noise_var
    return jnp.mean(jnp.sum(squares, axis=1) / (jnp.sum(abs2(mean), axis=1) + negligible))
