"""The evidence p(y | γ, σ², β): exactly, and approximately from a solution's moments."""

import warnings

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact
from numpy.typing import ArrayLike

from .._core.frames import Moments, find_modes, prior_energy, prior_spread
from .._core.guess import read_start, scale_start
from .._core.matrix import Prepared, compress_rows, keep_from_folding, store_unit_columns
from .._core.pose import Data, Model, pose_problem
from .._core.problem import Given, Problem
from .._numerics.arrays import Flag, Scalar, abs2, eps, half_dimension, inner, is_traced, noise_floor
from .._numerics.compile import compiled
from .._numerics.linalg import covariance_basis
from .._solution import PrecisionWarning, Solution
from .inputs import MatrixLike, check_given_data


def log_evidence(A: MatrixLike, y: ArrayLike, gamma: ArrayLike, noise_var: ArrayLike, beta: ArrayLike = 0.0) -> Scalar:
    """Find ln p(y | γ, σ², β), by one factorisation whatever the number of frames.

    Args:
        A: An (M, N) matrix, an operator, or the result of `prepare`.
        y: (M,) or (M, T).
        gamma: The prior variance of each coefficient, or one for all.
        noise_var: The noise variance σ², (M,) variances or an (M, M) covariance.
        beta: The correlation between one frame and the next.

    Returns:
        The log density, constants included, or NaN for bad traced input. Its first and second derivatives are exact.
    """
    value, floored = _find_log_evidence(check_given_data(A, y, gamma, noise_var, beta))
    if not is_traced(floored) and np.asarray(floored):
        level = 10 * np.log10(noise_floor(value.dtype))
        message = (
            f"In {value.dtype}, noise_var counts as at least {level:.0f} dB of the power of y. It was raised to that."
        )
        warnings.warn(message, PrecisionWarning, stacklevel=2)
    return value


@compiled
def _find_log_evidence(data: Data) -> tuple[Scalar, Flag]:
    """Also say whether σ² lies at its floor."""
    problem, _ = pose_problem(data._replace(a=keep_from_folding(data.a)), False)
    problem = problem.with_matrix(compress_rows(store_unit_columns(problem.matrix)))
    value = _to_log_density(problem, _find_deviance(problem))
    if data.model.whitening is not None:
        value += half_dimension(problem.y.dtype) * problem.frames * data.model.whitening.log_det()
    return value, problem.valid & (problem.noise_var <= problem.floor)


def _find_deviance(problem: Problem) -> Scalar:
    """yᴴC⁻¹y + ln det C"""
    gamma, noise_var, beta = problem.given
    assert gamma is not None and noise_var is not None and beta is not None
    scales, frame_basis = find_modes(beta, problem.frames)
    scales = scales[:, None]

    # In its eigenbasis AΓAᴴ is diagonal. The basis is held constant, since it has no derivative where
    # eigenvalues meet; the off-diagonal part, zero in value, carries the first two derivatives instead.
    matrix = problem.matrix.operator.to_dense()
    basis = covariance_basis(matrix, gamma).conj()
    rows = basis.T @ matrix
    y = frame_basis.to_modes(problem.y) @ basis
    gram = jnp.einsum("in,jn->ij", rows * gamma, rows.conj())
    coupling = jnp.where(jnp.eye(len(gram), dtype=bool), 0, gram - lax.stop_gradient(gram))
    variances = scales * (abs2(rows) @ gamma) + noise_var
    solved = y / variances
    weights = scales / variances
    push = scales * (solved @ coupling.T)
    quadratic = jnp.sum(inner(y - push, solved) + abs2(push) / variances)
    log_det = jnp.sum(jnp.log(variances)) - jnp.sum((weights @ abs2(coupling)) * weights) / 2
    outside = (problem.measurements - variances.size) * jnp.log(noise_var) + problem.leftover / noise_var
    return quadratic + log_det + outside


def refit_gamma(solution: Solution) -> Float[Array, " n"]:
    """One EM update of γ. It undoes the shrinkage of pruning, which at low SNR would pull a fitted |β| down."""
    posterior = read_start(solution, Model(), None).posterior
    return (prior_energy(posterior.mean, solution.beta) + prior_spread(posterior, solution.beta)) / len(posterior.mean)


def approximate_log_evidence(a: Prepared, y: Inexact[Array, "m ..."], solution: Solution, given: Given) -> Scalar:
    """The variational bound of the solution's moments, at its `refit_gamma` and the σ² and β `given`.

    It takes no factorisation. Where the refit leaves γ alone, its slopes in σ² and β are the evidence's
    (Fisher's identity). Its value neglects the correlations between coefficients.
    """
    problem, _ = pose_problem(Data(a, y, given), False)
    problem = problem.with_matrix(a)
    _, noise_var, beta = problem.given
    guess = scale_start(problem, read_start(solution, Model(), None))
    assert guess is not None and noise_var is not None and beta is not None
    old = guess.hyper
    mean, variance, lag = guess.posterior
    # A γ that the last M-step revived has no posterior yet.
    live = jnp.all(variance > eps(variance.dtype) * old.noise_var, axis=0) & (old.gamma > 0)
    gamma = jnp.where(live, old.gamma, 1)
    unit = Moments(mean / jnp.sqrt(gamma), jnp.where(live, variance / gamma, 1), lag / gamma)

    determined = jnp.sum(problem.frames - prior_spread(unit, old.beta), where=live)
    misfit = problem.misfit(mean) + old.noise_var * determined
    growth = jnp.where(live, refit_gamma(solution) / problem.x_unit**2 / gamma, 1)
    prior = (prior_energy(unit.mean, beta) + prior_spread(unit, beta)) / growth
    prior += problem.frames * jnp.log(growth) + (problem.frames - 1) * jnp.log1p(-(beta**2))
    innovations = jnp.concatenate([unit.variance[:1], unit.variance[1:] - unit.lag**2 / unit.variance[:-1]])
    entropy = jnp.sum(jnp.log(innovations) + 1, axis=0)
    divergence = jnp.sum(prior - entropy, where=live)
    return _to_log_density(problem, problem.measurements * jnp.log(noise_var) + misfit / noise_var + divergence)


def _to_log_density(problem: Problem, deviance: Scalar) -> Scalar:
    """From yᴴC⁻¹y + ln det C in working units, to the Gaussian's log density in the user's."""
    half = half_dimension(problem.y.dtype)
    constant = problem.measurements * (jnp.log(jnp.pi / half) + 2 * jnp.log(problem.y_unit))
    return -half * (deviance + constant) * jnp.where(problem.valid, 1, jnp.nan)
