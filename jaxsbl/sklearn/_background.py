"""Regression with a small Gaussian part in every weight. To the solver, that part is noise that is correlated.

Real weights are seldom sparse. With more features than samples, a few that happen to fit would take all the credit.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._solution import Solution
from ._regression import Spread

Matrix = Float[np.ndarray, "m n"]
Target = Float[np.ndarray, " m"]

# The background's power over the noise's, in the strongest direction of X.
STRENGTHS = np.append(0, np.geomspace(1e-2, 1e8, 60))
# It must gain these nats. By the χ² law for a variance at its bound, chance does so in about one fit of fifty.
PRICE = 2.0
MOST_ROUNDS = 6


def with_background(
    solve: Callable[[Matrix, Target, float | None], Solution],
    X: Matrix,
    targets: Float[np.ndarray, "m targets"],
    noise_var: float | None,
) -> list[tuple[Solution, bool]]:
    """EM for the background's γ, with `solve` as the E-step for the sparse part.

    For each target, also whether there is a background. The solution's mean, variance and γ then count both parts.
    """
    norms = np.linalg.norm(X, axis=0)
    scales = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    unit_columns = X * scales
    energies, vectors = np.linalg.eigh(unit_columns @ unit_columns.T)
    rotated = vectors.T @ X
    ratios = STRENGTHS / max(energies[-1], 1)  # γ / σ², for unit columns
    variances = 1 + np.outer(ratios, np.maximum(energies, 0))

    def step(y: Target, level: int, given: float | None) -> tuple[Solution, Target]:
        """Both parts, and the expected powers of what the sparse one leaves."""
        whitener = np.eye(len(y)) + vectors * (variances[level] ** -0.5 - 1) @ vectors.T
        white, shares = whitener @ X, ratios[level] * scales**2
        solution = solve(white, whitener @ y, given)
        residual, gamma = y - X @ solution.mean, shares * solution.noise_var
        # The mean alone fits some of the background, which would then shrink in each round.
        powers = (residual @ vectors) ** 2 + Spread.of(white, solution).along(rotated)
        mean = solution.mean + shares * (whitener @ residual @ white)
        variance = solution.variance + gamma * np.maximum(1 - shares * np.sum(white**2, axis=0), 0)
        return dataclasses.replace(solution, mean=mean, variance=variance, gamma=solution.gamma + gamma), powers

    def fitted(y: Target) -> tuple[Solution, bool]:
        level, powers = None, (y @ vectors) ** 2
        for _ in range(MOST_ROUNDS):
            best = _most_evident(variances, powers, None)
            if level is not None and abs(best - level) <= 1:
                break
            level, (solution, powers) = best, step(y, best, None)
        # A given σ² enters last. Before, it would hold the background at the size of y, which hides the sparse part.
        if noise_var is not None:
            level = _most_evident(variances, powers, noise_var)
            solution, _ = step(y, level, noise_var)
        return solution, bool(level)

    return [fitted(y) for y in targets.T]


def _most_evident(variances: Float[np.ndarray, "levels m"], powers: Target, noise_var: float | None) -> int:
    """`variances` are over σ², and along the same directions as the residual's `powers`."""
    if not (power := np.mean(powers)) > 0:
        return 0
    misfits, least = np.sum(powers / power / variances, axis=1), np.finfo(float).eps
    fit = len(powers) * np.log(misfits) if noise_var is None else misfits / max(noise_var / power, least)
    return int(np.argmin((fit + np.sum(np.log(variances), axis=1)) / 2 + PRICE * (STRENGTHS > 0)))
