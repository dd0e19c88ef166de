"""Several classes under one softmax.

K classes have K − 1 contrasts, which are frames that share one support. Two steps take turns. The solver finds each
feature's γ from the least-squares problem that stands for the labels near the present fit. Newton's method then finds
the most probable weights under those γ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float, Int
from scipy.special import log_softmax, softmax

from .._solution import Solution
from ._shared import whiten_samples

Features = Float[np.ndarray, "m n"]
PerSample = Float[np.ndarray, " m"]
Contrasts = Float[np.ndarray, "m k"]

# The turns end once the support stays and the γ together move by less than this share, or after so many.
STEADY_GAMMA = 0.1
MOST_TURNS = 12
# The labels' noise is taken from the residuals, down to this share of what the fit expects. Lower, and on nearly
# separable classes each feature that came in made room for the next.
LEAST_DISPERSION = 0.5


class SoftmaxFit(NamedTuple):
    weights: Float[np.ndarray, "n k"]
    intercepts: Float[np.ndarray, " k"]
    basis: Float[np.ndarray, "k classes"]  # from the contrasts to the classes' scores
    solution: Solution  # of the last least-squares problem


class _Labels(NamedTuple):
    chosen: Float[np.ndarray, "m classes"]  # 1 for each sample's class
    counts: PerSample
    basis: Float[np.ndarray, "k classes"]

    def compute_cost(self, contrasts: Contrasts) -> float:
        return -self.counts @ np.sum(self.chosen * log_softmax(contrasts @ self.basis, axis=1), axis=1)

    def compute_slopes(self, contrasts: Contrasts) -> Contrasts:
        """Of one sample's log likelihood."""
        return (self.chosen - softmax(contrasts @ self.basis, axis=1)) @ self.basis.T

    def apply_curvature(self, contrasts: Contrasts, change: Contrasts) -> Contrasts:
        chances = softmax(contrasts @ self.basis, axis=1)
        scores = change @ self.basis
        return chances * (scores - np.sum(chances * scores, axis=1, keepdims=True)) @ self.basis.T

    def average_curvatures(self, contrasts: Contrasts) -> PerSample:
        """Average each sample's over the contrasts, with the floor that `Bounded` has for separable classes."""
        chances = softmax(contrasts @ self.basis, axis=1)
        total = chances @ np.sum(self.basis**2, axis=0) - np.sum((chances @ self.basis.T) ** 2, axis=1)
        return np.maximum(total / len(self.basis), 1 / (np.sum(contrasts**2, axis=1) + 2))


def fit_softmax(
    solve: Callable[[Features, Contrasts, float | None], Solution],
    X: Features,
    codes: Int[np.ndarray, " m"],
    counts: PerSample,
    first_precisions: PerSample,
    intercept: bool,
) -> SoftmaxFit:
    """`solve` takes rows with equal noise, and its variance or None.

    `codes` number the classes from 0 up, and each sample `counts` so many times.
    """
    chosen = np.eye(codes.max() + 1)[codes]
    shares = counts @ chosen / counts.sum()
    variances, axes = np.linalg.eigh(np.diag(shares) - np.outer(shares, shares))
    labels = _Labels(chosen, counts, basis=(axes[:, 1:] / np.sqrt(variances[1:])).T)  # the labels' noise is then white

    precisions = counts * first_precisions
    targets = chosen @ labels.basis.T  # so the first turn is a discriminant analysis
    gamma = np.zeros(X.shape[1])
    noise_var = None
    for _ in range(MOST_TURNS):
        solution = solve(
            whiten_samples(X, precisions, intercept), whiten_samples(targets, precisions, intercept), noise_var
        )
        fit = SoftmaxFit(*_find_mode(labels, X, precisions, solution, intercept), labels.basis, solution)
        if _is_steady(np.asarray(solution.gamma), gamma, squared_norms=precisions @ X**2):
            break
        gamma = np.asarray(solution.gamma)
        contrasts = X @ fit.weights + fit.intercepts
        curvatures = labels.average_curvatures(contrasts)
        slopes = labels.compute_slopes(contrasts)
        precisions = counts * curvatures
        targets = contrasts + slopes / curvatures[:, None]
        noise_var = np.clip(np.mean(counts @ slopes**2) / precisions.sum(), LEAST_DISPERSION, 1)
    return fit


def _is_steady(gamma: np.ndarray, last: np.ndarray, squared_norms: np.ndarray) -> bool:
    is_close = squared_norms @ np.abs(gamma - last) <= STEADY_GAMMA * squared_norms @ gamma
    return bool(is_close and np.array_equal(gamma > 0, last > 0))


def _find_mode(
    labels: _Labels, X: Features, precisions: PerSample, solution: Solution, intercept: bool
) -> tuple[Float[np.ndarray, "n k"], Float[np.ndarray, " k"]]:
    """Find the most probable weights and intercepts under the solution's γ."""
    kept = np.flatnonzero(solution.gamma)
    centre = intercept * precisions @ X[:, kept] / precisions.sum()
    columns = np.column_stack([X[:, kept] - centre, np.full(len(X), float(intercept))])
    ridge = np.append(1 / np.asarray(solution.gamma)[kept], not intercept)
    units = 1 / np.sqrt(precisions @ columns**2 + ridge)  # in which each weight has an error of about 1
    columns *= units
    ridge = (ridge * units**2)[:, None]
    counts = labels.counts[:, None]
    shape = len(units), len(labels.basis)

    def compute_cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        weights = flat.reshape(shape)
        contrasts = columns @ weights
        gradient = ridge * weights - columns.T @ (counts * labels.compute_slopes(contrasts))
        return labels.compute_cost(contrasts) + np.sum(ridge * weights**2) / 2, gradient.ravel()

    def apply_hessian(flat: np.ndarray, step: np.ndarray) -> np.ndarray:
        step = step.reshape(shape)
        change = labels.apply_curvature(columns @ flat.reshape(shape), columns @ step)
        return (ridge * step + columns.T @ (counts * change)).ravel()

    start = np.vstack([np.asarray(solution.mean)[kept], np.zeros(shape[1])]) / units[:, None]
    peak = scipy.optimize.minimize(
        compute_cost, start.ravel(), method="trust-ncg", jac=True, hessp=apply_hessian, tol=1e-8
    )
    found = units[:, None] * peak.x.reshape(shape)
    weights = np.zeros((X.shape[1], shape[1]))
    weights[kept] = found[:-1]
    return weights, found[-1] - centre @ found[:-1]
