"""Sparse Bayesian linear regression."""

from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Bool, Float
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from .._api import inputs
from .._api.entry import prepare
from .._api.solving import solve_quietly
from .._core.default import Auto
from .._numerics.intervals import credible_interval
from .._solution import Solution
from ._background import with_background
from ._regression import Spread, kept_covariance, merged, padding, whitened
from ._shared import Estimator, dense, first_columns, keep_attributes, new_data, training_data, warn_of_failures


class SBLRegressor(MultiOutputMixin, RegressorMixin, Estimator):
    """Sparse Bayesian linear regression, in float64. Features need no centring or scaling.

    Several targets are fitted one by one, and the attributes then gain a first axis for them. Sparse X is made dense.

    Args:
        noise_var: The noise variance, or None to learn it.
        fit_intercept: Whether to add an intercept, under a flat prior.
        sparse, groups, positive, solver, tol, max_steps: As for `jaxsbl.sbl`. `sparse=False` predicts better. With
            more features than samples it also learns a small Gaussian part in every weight, unless `positive` or a
            `solver` is given. `support_` and `inclusion_` then describe the part that stands out.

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

    coef_: Float[np.ndarray, "... n"]
    inclusion_: Float[np.ndarray, "... n"]

    def __init__(
        self,
        noise_var: float | None = None,
        *,
        fit_intercept: bool = True,
        sparse: bool = True,
        groups: Any = None,
        positive: bool = False,
        solver: Any = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.noise_var = noise_var
        self.fit_intercept = fit_intercept
        self.sparse = sparse
        self.groups = groups
        self.positive = positive
        self.solver = solver
        self.tol = tol
        self.max_steps = max_steps

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """A weight divides its sample's noise variance. Copies of a sample count as one, with their total weight."""
        least = 1 + bool(self.fit_intercept)
        X, y, weights = training_data(self, X, y, sample_weight, least, multi_output=True, y_numeric=True)
        X, targets, weights = merged(X, np.asarray(y, np.float64).reshape(len(y), -1), weights, least)
        self._centre, target_means = (weights @ part / weights.sum() * self.fit_intercept for part in (X, targets))
        self._intercept_share = self.fit_intercept / weights.sum()
        X, targets = (whitened(part, weights, self.fit_intercept) for part in (X, targets))

        solutions, self._has_background = self._fits(X, targets)
        # The mean and variance, given that a weight is not zero.
        self._slabs = [
            (s.mean, s.variance) if never_zero else s._averaging[1:3]
            for s, never_zero in zip(solutions, self._has_background, strict=True)
        ]
        self._spreads = [Spread.of(X, s) for s in solutions]
        self._positive = bool(self.positive)
        pick = 0 if y.ndim == 1 else slice(None)
        keep_attributes(self, solutions, pick)
        self.noise_var_ = np.stack([s.noise_var for s in solutions])[pick]
        self.sigma_ = [kept_covariance(X, s) for s in solutions][pick]
        self.intercept_ = target_means[pick] - self.coef_ @ self._centre
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictive mean, and with `return_std` its standard deviation: noise and doubt about the weights."""
        X = new_data(self, X)
        mean = X @ self.coef_.T + self.intercept_
        if not return_std:
            return mean
        spread = np.stack([spread.along(dense(X) - self._centre) for spread in self._spreads], axis=1)
        return mean, np.sqrt(spread + self.noise_var_ * (1 + self._intercept_share)).reshape(mean.shape)

    def interval(self, level: float = 0.9) -> tuple[Float[np.ndarray, "... n"], Float[np.ndarray, "... n"]]:
        """Bounds on the weights, shaped like `coef_`. See `Solution.interval`."""
        check_is_fitted(self)
        mean, variance = (np.reshape(part, self.coef_.shape) for part in zip(*self._slabs, strict=True))
        inclusion = np.where(self._has_background[:, None], 1, self.inclusion_).reshape(mean.shape)
        with jax.enable_x64(True):
            return jax.device_get(
                credible_interval(level, self.coef_, inclusion, mean, variance, np.array(self._positive))
            )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @property
    def _by_default(self) -> bool:
        return self.solver is None or isinstance(self.solver, Auto)

    def _fits(
        self, X: Float[np.ndarray, "m n"], targets: Float[np.ndarray, "m targets"]
    ) -> tuple[list[Solution], Bool[np.ndarray, " targets"]]:
        """Also which of them have a background."""
        if isinstance(self.noise_var, str) or np.asarray(self.noise_var).size != 1:
            raise ValueError("noise_var must be one number or None here. For unequal noise, pass sample_weight to fit.")
        if self.sparse or self.positive or not self._by_default or len(X) >= X.shape[1]:
            fits = [(solution, False) for solution in self._solve(X, targets, self.noise_var)]
        else:
            noise_var = None if self.noise_var is None else np.asarray(self.noise_var).real.item()
            fits = with_background(lambda X, y, given: self._solve(X, y[:, None], given)[0], X, targets, noise_var)
        solutions = [solution for solution, _ in fits]
        warn_of_failures(solutions, learned_noise=self.noise_var is None)
        return solutions, np.array([has for _, has in fits])

    def _solve(
        self, X: Float[np.ndarray, "m n"], targets: Float[np.ndarray, "m targets"], noise_var: float | None
    ) -> list[Solution]:
        m, n = X.shape
        # Folds, and the steps of feature elimination, then share their compiled code.
        rows, columns = (padding(m), padding(n) if self.groups is None else 0) if self._by_default else (0, 0)
        X, targets = np.pad(X, ((0, rows), (0, columns))), np.pad(targets, ((0, rows), (0, 0)))

        def solved(a: Any, y: Float[np.ndarray, " m"]) -> Solution:
            problem = inputs.data(
                a, y, noise_var, None, name="y", frames=False, groups=self.groups, positive=self.positive
            )
            problem = problem.with_model(padding=jax.device_put(np.float64(rows)))
            options = inputs.options(self.tol, self.max_steps, np.float64, sparse=self.sparse)
            return first_columns(jax.device_get(solve_quietly(problem, self.solver, options, None).solution), n)

        with jax.enable_x64(True):
            a = X if targets.shape[1] == 1 else prepare(X)
            return [solved(a, y) for y in targets.T]
