"""The evidence p(y | γ, σ², β): exactly, and approximately from a solution's moments."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._core.frames import Chain, energy, modes, spread
from .._core.prepared import Prepared, compressed, scaled
from .._core.problem import PLAIN, Given, Problem, pose
from .._core.units import given_gamma, to_working_units
from .._numerics.arrays import is_traced
from .._numerics.compile import compiled
from .._numerics.scalars import Flag, Scalar, abs2, half_dimension, inner, noise_floor
from .._numerics.spectra import covariance_basis
from .._solution import PrecisionWarning, Solution
from ..operators import Operator
from . import inputs
from .models import Model
from .reduction import reduced


def log_evidence(A: Any, y: Any, gamma: Any, noise_var: Any, beta: Any = 0.0) -> Scalar:
    """ln p(y | γ, σ², β), constants included, for y of shape (M,) or (M, T). NaN for bad traced input.

    It takes one factorisation, whatever T is, and has exact first and second derivatives in every argument.
    """
    problem = inputs.fully_given(A, y, gamma, noise_var, beta)
    value, floored = _log_evidence(problem.a, problem.y, problem.given, problem.model)
    if not is_traced(floored) and np.asarray(floored):
        level = 10 * np.log10(noise_floor(value.dtype))
        message = (
            f"In {value.dtype}, noise_var counts as at least {level:.0f} dB of the power of y. It was raised to that."
        )
        warnings.warn(message, PrecisionWarning, stacklevel=2)
    return value


@compiled
def _log_evidence(
    a: Operator | Prepared, y: Inexact[Array, "m ..."], given: Given, model: Model
) -> tuple[Scalar, Flag]:
    """Also whether σ² lies at its floor."""
    structure = PLAIN
    if model.whitening is not None:
        a, y, given, structure, _, _ = reduced(a, y, given, model, None, False)
    problem = pose(compressed(scaled(a)), y, given, structure)
    value = _white_log_evidence(problem)
    if model.whitening is not None:
        value += half_dimension(problem.y.dtype) * problem.frames * model.whitening.log_det()
    return value, problem.valid & jnp.less_equal(jnp.asarray(problem.given.noise_var), problem.floor)


def _white_log_evidence(problem: Problem) -> Scalar:
    gamma, noise_var, beta = problem.given
    assert gamma is not None and noise_var is not None and beta is not None
    scales, frame_basis = modes(beta, problem.frames)
    scales = scales[:, None]

    # In its eigenbasis AΓAᴴ is diagonal. The basis is held constant, since it has no derivative where
    # eigenvalues meet; the off-diagonal part, zero in value, carries the first two derivatives instead.
    matrix = problem.matrix.operator.to_dense()
    basis = covariance_basis(matrix, gamma).conj()
    rows, frames = basis.T @ matrix, frame_basis.to_modes(problem.y) @ basis
    gram = jnp.einsum("in,jn->ij", rows * gamma, rows.conj())
    coupling = jnp.where(jnp.eye(len(gram), dtype=bool), 0, gram - lax.stop_gradient(gram))
    variances = scales * (abs2(rows) @ gamma) + noise_var
    solved, weights = frames / variances, scales / variances
    push = scales * (solved @ coupling.T)
    quadratic = jnp.sum(inner(frames - push, solved) + abs2(push) / variances)
    log_det = jnp.sum(jnp.log(variances)) - jnp.sum((weights @ abs2(coupling)) * weights) / 2

    outside = (problem.measurements - variances.size) * jnp.log(noise_var) + problem.leftover / noise_var
    return _log_density(problem, quadratic + log_det + outside)


def refitted_gamma(solution: Solution) -> Float[Array, " n"]:
    """One EM update of γ. It undoes the shrinkage of pruning, which at low SNR would pull a fitted |β| down."""
    mean, variance, lag = given_gamma(solution)
    return (energy(mean, solution.beta) + spread(variance, lag, solution.beta)) / len(mean)


def approximate_log_evidence(a: Prepared, y: Inexact[Array, "m ..."], solution: Solution, given: Given) -> Scalar:
    """The variational bound of the solution's moments, at its `refitted_gamma` and the σ² and β `given`.

    It takes no factorisation. Where the refit leaves γ alone, its slopes in σ² and β are the evidence's
    (Fisher's identity). Its value neglects the correlations between coefficients.
    """
    problem = pose(a, y, given)
    _, noise_var, beta = problem.given
    estimate = to_working_units(problem, solution)
    assert estimate is not None and noise_var is not None and beta is not None
    old, posterior, _ = estimate
    # A γ that the last M-step revived has no posterior yet.
    live = jnp.all(posterior.variance > jnp.finfo(old.gamma.dtype).eps * old.noise_var, axis=0) & (old.gamma > 0)
    gamma = jnp.where(live, old.gamma, 1)
    unit = Chain(
        posterior.mean / jnp.sqrt(gamma), jnp.where(live, posterior.variance / gamma, 1), posterior.lag / gamma
    )

    determined = jnp.sum(problem.frames - spread(unit.variance, unit.lag, old.beta), where=live)
    misfit = problem.misfit(posterior.mean) + old.noise_var * determined
    growth = jnp.where(live, refitted_gamma(solution) / problem.x_unit**2 / gamma, 1)
    prior = (energy(unit.mean, beta) + spread(unit.variance, unit.lag, beta)) / growth
    prior += problem.frames * jnp.log(growth) + (problem.frames - 1) * jnp.log1p(-(beta**2))
    innovations = jnp.concatenate([unit.variance[:1], unit.variance[1:] - unit.lag**2 / unit.variance[:-1]])
    entropy = jnp.sum(jnp.log(innovations) + 1, axis=0)
    divergence = jnp.sum(prior - entropy, where=live)
    return _log_density(problem, problem.measurements * jnp.log(noise_var) + misfit / noise_var + divergence)


def _log_density(problem: Problem, deviance: Scalar) -> Scalar:
    """From yᴴC⁻¹y + ln det C in working units, to the Gaussian's log density in the user's."""
    half = half_dimension(problem.y.dtype)
    constant = problem.measurements * (jnp.log(jnp.pi / half) + 2 * jnp.log(problem.y_unit))
    return -half * (deviance + constant) * jnp.where(problem.valid, 1, jnp.nan)
