"""Sparse Bayesian probit classification."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import log_ndtr, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from .._api import inputs
from .._api.observed import Labels
from .._api.solving import solve_quietly
from .._core.calls import Readings, Solved
from ..observations import Signs
from ._regression import Spread, centred, merged, padding, whitened
from ._shared import Estimator, dense, first_columns, keep_attributes, new_data, training_data, warn_of_failures


class SBLClassifier(ClassifierMixin, Estimator):
    """Sparse Bayesian probit classification, in float64. Features need no centring or scaling.

    With more than two classes, each is fitted against the rest. Sparse X is made dense. With a kernel between the
    samples and the training samples as X, this is a relevance vector machine.

    Args:
        fit_intercept: Whether to add an intercept, under a flat prior.
        sparse, groups, tol, max_steps: As for `jaxsbl.sbl`. `sparse=False` predicts better.

    Attributes:
        classes_: The labels, in the order of the columns of `predict_proba`.
        coef_: The posterior mean of the weights, in units of the noise: one row for two classes, else one for each.
        intercept_, support_, inclusion_, variance_, gamma_, status_, n_iter_: As for `SBLRegressor`.
    """

    coef_: Float[np.ndarray, "classes n"]

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        sparse: bool = True,
        groups: Any = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.sparse = sparse
        self.groups = groups
        self.tol = tol
        self.max_steps = max_steps

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """A sample counts as many times as its weight says."""
        X, y, weights = training_data(self, X, y, sample_weight, 1)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError(f"Two classes are needed, but y has only one class with any weight: {self.classes_[0]}.")
        X, codes, weights = merged(X, codes[:, None], weights, 2)
        wanted = [1] if len(self.classes_) == 2 else range(len(self.classes_))
        solutions, readings = self._solve(X, [codes[:, 0] == code for code in wanted], weights)
        keep_attributes(self, solutions, slice(None))

        # Given its sites, each fit is a weighted regression.
        precisions = np.stack([one.weights for one in readings]) ** 2
        self._intercept_variance = self.fit_intercept / precisions.sum(axis=1)
        shares = precisions * self._intercept_variance[:, None]
        self._centres = shares @ X
        self.intercept_ = np.sum(shares * (np.stack([one.y for one in readings]) - self.coef_ @ X.T), axis=1)
        self._spreads = [
            Spread.of(whitened(X, precision, self.fit_intercept), dataclasses.replace(solution, noise_var=1.0))
            for precision, solution in zip(precisions, solutions, strict=True)
        ]
        return self

    def decision_function(self, X: Any) -> Float[np.ndarray, "p ..."]:
        """X · `coef_` + `intercept_`, over its deviation: that of the noise and of the doubt about the weights."""
        X = dense(new_data(self, X))
        doubt = np.stack([s.along(X - centre) for s, centre in zip(self._spreads, self._centres, strict=True)], axis=1)
        scores = (X @ self.coef_.T + self.intercept_) / np.sqrt(1 + self._intercept_variance + doubt)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_proba(self, X: Any) -> Float[np.ndarray, "p classes"]:
        """The probability of each class."""
        return softmax(log_ndtr(self._scores(X)), axis=1)

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class."""
        best = np.argmax(self._scores(X), axis=1)
        return self.classes_[best]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _scores(self, X: Any) -> Float[np.ndarray, "p classes"]:
        scores = self.decision_function(X)
        return np.stack([-scores, scores], axis=1) if scores.ndim == 1 else scores

    def _solve(
        self, X: Float[np.ndarray, "m n"], targets: list[Bool[np.ndarray, " m"]], weights: Float[np.ndarray, " m"]
    ) -> tuple[list[Any], list[Readings]]:
        m, n = X.shape
        rows, columns = (0, padding(m)), (0, padding(n) if self.groups is None else 0)
        a = np.pad(centred(X, weights) if self.fit_intercept else X, (rows, columns))
        noise_var = np.pad(np.ones(m), rows, constant_values=np.inf)
        intercept = np.pad(np.ones(m), rows) if self.fit_intercept else None
        counts = None if (weights == 1).all() else np.pad(weights, rows, constant_values=1)

        def solved(target: Bool[np.ndarray, " m"]) -> Solved:
            signs = Signs(np.pad(target, rows))
            problem = inputs.data(a, signs, noise_var, None, name="y", frames=False, groups=self.groups)
            options = inputs.options(self.tol, self.max_steps, np.float64, sparse=self.sparse)
            labels = Labels(jax.device_put(intercept), jax.device_put(counts), background=n > m and not self.sparse)
            return jax.device_get(solve_quietly(problem.with_model(labels=labels), None, options, None))

        with jax.enable_x64(True):
            found = [solved(target) for target in targets]
        solutions = [first_columns(one.solution, n) for one in found]
        warn_of_failures(solutions, learned_noise=True)
        return solutions, [jax.tree.map(lambda part: part[:m], one.readings) for one in found]
