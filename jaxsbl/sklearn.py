"""SBL as a scikit-learn regressor."""

import warnings
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Bool, Float

from . import ConvergenceWarning, Solution, Status, prepare, sbl
from ._support.extras import needs

with needs("sklearn"):
    from sklearn import exceptions
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["SBLRegressor"]


class SBLRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Sparse Bayesian linear regression, in float64. Features need no centring or scaling.

    Several targets are fitted one by one, and the attributes then gain a first axis for them.

    Args:
        noise_var: The noise variance, or None to learn it.
        fit_intercept: Whether to add an intercept, under a flat prior.
        solver, tol, max_steps: As for `jaxsbl.sbl`.

    Attributes:
        coef_: The posterior mean of the weights.
        intercept_: The posterior mean of the intercept.
        support_: Which features are kept.
        sigma_: The posterior covariance of the kept weights; a list for several targets.
        gamma_: The prior variance of each weight.
        noise_var_: The noise variance.
        status_: The `Status`. Any failure warns, except AMBIGUOUS with a learned noise level: collinear features
            often leave the weights in doubt and the predictions sound.
        n_iter_: The most EM steps that a target took.
    """

    def __init__(
        self,
        noise_var: float | None = None,
        *,
        fit_intercept: bool = True,
        solver: Any = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.noise_var = noise_var
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.tol = tol
        self.max_steps = max_steps

    def fit(self, X: Any, y: Any) -> Self:
        least = 1 + bool(self.fit_intercept)
        X, y = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True, ensure_min_samples=least)
        targets = np.asarray(y, np.float64).reshape(len(y), -1)
        self._centre = X.mean(axis=0) * self.fit_intercept
        self._intercept_share = self.fit_intercept / len(X)
        target_means = targets.mean(axis=0) * self.fit_intercept
        if self.fit_intercept:
            X, targets = _without_mean(X), _without_mean(targets)

        solutions = self._solve(X, targets)
        self._covariances = [_covariance(X, s.support, s.gamma, float(s.noise_var)) for s in solutions]  # type: ignore[arg-type]
        pick = 0 if y.ndim == 1 else slice(None)
        self.coef_ = np.stack([s.mean for s in solutions])[pick]
        self.gamma_ = np.stack([s.gamma for s in solutions])[pick]
        self.support_ = np.stack([s.support for s in solutions])[pick]
        self.noise_var_ = np.stack([s.noise_var for s in solutions])[pick]
        self.status_ = np.stack([s.status for s in solutions])[pick]
        self.sigma_ = self._covariances[pick]
        self.intercept_ = target_means[pick] - self.coef_ @ self._centre
        self.n_iter_ = max(int(s.steps) for s in solutions)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictive mean, and with `return_std` its standard deviation, which includes the noise."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        mean = X @ self.coef_.T + self.intercept_
        if not return_std:
            return mean
        kept = [(X - self._centre)[:, support] for support in np.atleast_2d(self.support_)]
        spread = np.stack(
            [np.sum(x @ sigma * x, axis=1) for x, sigma in zip(kept, self._covariances, strict=True)], axis=1
        )
        return mean, np.sqrt(spread + self.noise_var_ * (1 + self._intercept_share)).reshape(mean.shape)

    def _solve(self, X: Float[np.ndarray, "m n"], targets: Float[np.ndarray, "m targets"]) -> list[Solution]:
        options = {"solver": self.solver, "tol": self.tol, "max_steps": self.max_steps}
        with jax.enable_x64(True), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            a = X if targets.shape[1] == 1 else prepare(X)
            solutions = jax.device_get([sbl(a, target, self.noise_var, **options) for target in targets.T])
        for solution in solutions:
            if not (solution.converged or (solution.status == Status.AMBIGUOUS and self.noise_var is None)):
                warnings.warn(solution.message, exceptions.ConvergenceWarning, stacklevel=3)
        return solutions


def _without_mean(data: Float[np.ndarray, "m n"]) -> Float[np.ndarray, "m-1 n"]:
    """The data in an orthonormal basis of the vectors that sum to zero, which integrates the intercept out.

    Plain centring would leave one row's worth of exact zeros, and so pull a learned noise level to nothing.
    """
    # Subtracting the first row changes nothing, except that a constant column becomes exactly zero.
    shifted = data - data[0]
    centred = shifted - shifted.mean(axis=0)
    return centred[1:] - centred[0] / (1 + np.sqrt(len(data)))


def _covariance(
    X: Float[np.ndarray, "m n"], support: Bool[np.ndarray, " n"], gamma: Float[np.ndarray, " n"], noise_var: float
) -> Float[np.ndarray, "k k"]:
    """(XᵀX / σ² + Γ⁻¹)⁻¹ on the support, by way of a square root that stays accurate for a tiny σ²."""
    widths = np.sqrt(gamma[support])
    root = np.linalg.qr(np.vstack([X[:, support] * widths, np.sqrt(noise_var) * np.eye(len(widths))]), "r")
    half = widths[:, None] * np.linalg.pinv(root)
    return noise_var * half @ half.T
