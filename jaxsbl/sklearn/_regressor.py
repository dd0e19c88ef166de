"""SBL as a scikit-learn regressor."""

import threading
import warnings
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float

from . import Auto, Solution, Status, prepare
from ._api import inputs
from ._api.entry import solve_quietly
from ._learning.regression import Spread, kept_covariance, merged, padding, whitened
from ._support.extras import needs
from ._support.intervals import credible_interval
from ._support.memory import require_room

with needs("sklearn"):
    from sklearn import exceptions
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data

__all__ = ["SBLRegressor"]

# scikit-learn's checks swap the process's warning filters, which two threads at once would leave swapped.
_CHECKING = threading.Lock()


class SBLRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Sparse Bayesian linear regression, in float64. Features need no centring or scaling.

    Several targets are fitted one by one, and the attributes then gain a first axis for them. Sparse X is made dense.

    Args:
        noise_var: The noise variance, or None to learn it.
        fit_intercept: Whether to add an intercept, under a flat prior.
        sparse, groups, solver, tol, max_steps: As for `jaxsbl.sbl`. `sparse=False` predicts better.

    Attributes:
        coef_: The posterior mean of the weights.
        intercept_: The posterior mean of the intercept.
        support_: Which features are kept.
        inclusion_: The probability that each weight is not zero.
        variance_: The expected squared error of each weight, doubt about the support included.
        sigma_: The covariance of the kept weights, if they were the only ones; a list for several targets.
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
        sparse: bool = True,
        groups: Any = None,
        solver: Any = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.noise_var = noise_var
        self.fit_intercept = fit_intercept
        self.sparse = sparse
        self.groups = groups
        self.solver = solver
        self.tol = tol
        self.max_steps = max_steps

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """A weight divides its sample's noise variance. Copies of a sample count as one, with their total weight."""
        least = 1 + bool(self.fit_intercept)
        with _CHECKING:
            X, y = validate_data(
                self,
                X,
                y,
                accept_sparse="csr",
                dtype=np.float64,
                multi_output=True,
                y_numeric=True,
                ensure_min_samples=least,
            )
            weights = _checked_weights(sample_weight, len(y))
        rows = np.flatnonzero(weights)
        if len(rows) < least:
            raise ValueError(f"sample_weight leaves {len(rows)} sample(s) that are not zero, but {least} are needed.")
        require_room((len(rows), X.shape[1]), np.float64)
        X, targets = _dense(X[rows] if len(rows) < len(y) else X), np.asarray(y, np.float64).reshape(len(y), -1)[rows]
        X, targets, weights = merged(X, targets, weights[rows], least)
        self._centre, target_means = (weights @ part / weights.sum() * self.fit_intercept for part in (X, targets))
        self._intercept_share = self.fit_intercept / weights.sum()
        X, targets = (whitened(part, weights, self.fit_intercept) for part in (X, targets))

        solutions = self._solve(X, targets)
        self._slabs = [s._averaging[1:3] for s in solutions]  # the mean and variance, given that a weight is not zero
        self._spreads = [Spread.of(X, s) for s in solutions]
        pick = 0 if y.ndim == 1 else slice(None)
        self.coef_ = np.stack([s.mean for s in solutions])[pick]
        self.gamma_ = np.stack([s.gamma for s in solutions])[pick]
        self.support_ = np.stack([s.support for s in solutions])[pick]
        self.noise_var_ = np.stack([s.noise_var for s in solutions])[pick]
        self.status_ = np.stack([s.status for s in solutions])[pick]
        self.inclusion_ = np.stack([s.inclusion for s in solutions])[pick]
        self.variance_ = np.stack([s.variance for s in solutions])[pick]
        self.sigma_ = [kept_covariance(X, s) for s in solutions][pick]
        self.intercept_ = target_means[pick] - self.coef_ @ self._centre
        self.n_iter_ = max(int(s.steps) for s in solutions)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictive mean, and with `return_std` its standard deviation: noise and doubt about the weights."""
        check_is_fitted(self)
        with _CHECKING:
            X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        mean = X @ self.coef_.T + self.intercept_
        if not return_std:
            return mean
        spread = np.stack([spread.along(_dense(X) - self._centre) for spread in self._spreads], axis=1)
        return mean, np.sqrt(spread + self.noise_var_ * (1 + self._intercept_share)).reshape(mean.shape)

    def interval(self, level: float = 0.9) -> tuple[Float[np.ndarray, "... n"], Float[np.ndarray, "... n"]]:
        """Bounds on the weights, shaped like `coef_`. See `Solution.interval`."""
        check_is_fitted(self)
        mean, variance = (np.reshape(part, self.coef_.shape) for part in zip(*self._slabs, strict=True))
        with jax.enable_x64(True):
            return jax.device_get(credible_interval(level, self.coef_, self.inclusion_, mean, variance))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(
            {"sparse": True, "groups": None} | (_from_first_format(state) if "_covariances" in state else state)
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _solve(self, X: Float[np.ndarray, "m n"], targets: Float[np.ndarray, "m targets"]) -> list[Solution]:
        if isinstance(self.noise_var, str) or np.asarray(self.noise_var).size != 1:
            raise ValueError("noise_var must be one number or None here. For unequal noise, pass sample_weight to fit.")
        # Folds, and the steps of feature elimination, then share their compiled code.
        (m, n), default = X.shape, self.solver is None or isinstance(self.solver, Auto)
        rows, columns = (padding(m), padding(n) if self.groups is None else 0) if default else (0, 0)
        X, targets = np.pad(X, ((0, rows), (0, columns))), np.pad(targets, ((0, rows), (0, 0)))
        with jax.enable_x64(True):
            a = X if targets.shape[1] == 1 else prepare(X)
            options = inputs.options(self.tol, self.max_steps, np.float64, sparse=self.sparse)
            problems = (
                inputs.data(a, y, self.noise_var, None, name="y", frames=False, groups=self.groups) for y in targets.T
            )
            solutions = [solve_quietly(problem, self.solver, options, None, rows) for problem in problems]
        solutions = [_first_columns(solution, n) for solution in jax.device_get(solutions)]
        for solution in solutions:
            if not (solution.converged or (solution.status == Status.AMBIGUOUS and self.noise_var is None)):
                warnings.warn(str(solution.message), exceptions.ConvergenceWarning, stacklevel=3)
        return solutions


def _dense(X: Any) -> Float[np.ndarray, "m n"]:
    return X.toarray() if scipy.sparse.issparse(X) else X


def _checked_weights(sample_weight: Any, count: int) -> Float[np.ndarray, " m"]:
    weights = np.ones(count) if sample_weight is None else np.asarray(sample_weight, np.float64)
    weights = check_array(
        np.full(count, weights) if weights.ndim == 0 else weights, ensure_2d=False, input_name="sample_weight"
    )
    if weights.shape != (count,) or (weights < 0).any():
        raise ValueError(f"sample_weight must be {count} numbers, none of them negative.")
    return weights


def _first_columns(solution: Solution, n: int) -> Solution:
    padded = len(solution.gamma)
    return jax.tree.map(lambda part: part[:n] if part.shape[:1] == (padded,) else part, solution)


def _from_first_format(state: dict[str, Any]) -> dict[str, Any]:
    """Version 0.1 kept only the covariance on the support, and had no doubt about the rest."""
    state, spreads, variances = dict(state), [], []
    supports, gammas = np.atleast_2d(state["support_"], state["gamma_"])
    for support, gamma, covariance in zip(supports, gammas, state.pop("_covariances"), strict=True):
        widths, placed = np.sqrt(gamma * support), np.zeros((len(gamma), len(covariance)))
        shares, placed[support] = np.linalg.eigh(covariance / np.outer(widths[support], widths[support]))
        spreads.append(Spread(widths, placed, np.maximum(shares, 0)))
        variances.append(widths**2 * (placed**2 @ spreads[-1].shares))
    return state | {
        "_spreads": spreads,
        "_slabs": list(zip(np.atleast_2d(state["coef_"]), variances, strict=True)),
        "inclusion_": state["support_"].astype(float),
        "variance_": np.reshape(variances, state["coef_"].shape),
    }
