"""Sparse Bayesian probit classification."""

import dataclasses
from typing import Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Shaped
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from .._api.inputs import GroupsLike, check_data, check_options
from .._api.solve import solve_quietly
from .._core.pose import Labels
from .._core.report import Readings
from .._prior import Prior
from .._solution import Solution
from ..observations import Signs
from ._shared import (
    Estimator,
    FeaturesLike,
    centre_columns,
    check_new_features,
    check_training_data,
    count_padding,
    densify_features,
    drop_padded_columns,
    estimate_spread,
    merge_copies,
    warn_of_failed_fits,
    whiten_samples,
)


class SBLClassifier(ClassifierMixin, Estimator):
    """Sparse Bayesian probit classification, in float64. Features need no centring or scaling.

    With more than two classes, each is fitted against the rest. Sparse X is made dense. With a kernel between the
    samples and the training samples as X, this is a relevance vector machine.

    Args:
        fit_intercept: Whether to add an intercept, under a flat prior.
        sparse: Whether the weights have exact zeros. False averages over supports, and predicts better.
        prior: What is known about the weights. No profile is learned unless its `profile` is True.
        groups: The size of blocks of features that are kept or dropped together, or a label for each feature.
        tol: The solver's tolerance, as for `jaxsbl.sbl`.
        max_steps: The most steps that each solve may take.

    Attributes:
        classes_: The labels, in the order of the columns of `predict_proba`.
        coef_: The posterior mean of the weights, in units of the noise: one row for two classes, else one for each.
        intercept_: The posterior mean of each row's intercept.
        support_: Which features each row keeps.
        inclusion_: The probability that each weight is not zero.
        variance_: The expected squared error of each weight, doubt about the support included.
        gamma_: The prior variance of each weight.
        status_: Each row's `Status`. Any failure warns, except AMBIGUOUS.
        n_iter_: The most EM steps that a row took.
    """

    coef_: Float[np.ndarray, "classes n"]

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        sparse: bool = True,
        prior: Prior | None = None,
        groups: GroupsLike = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.sparse = sparse
        self.prior = prior
        self.groups = groups
        self.tol = tol
        self.max_steps = max_steps

    def fit(self, X: FeaturesLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Learn the weights.

        Args:
            X: (samples, features), dense or sparse.
            y: (samples,) labels, of two classes or more.
            sample_weight: How many times each sample counts; by default once.

        Returns:
            This estimator, fitted.
        """
        X, y, weights = check_training_data(self, X, y, sample_weight, least_rows=1)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError(f"Two classes are needed, but y has only one class with any weight: {self.classes_[0]}.")
        X, codes, weights = merge_copies(X, codes[:, None], weights, least_rows=2)
        fitted_codes = [1] if len(self.classes_) == 2 else range(len(self.classes_))
        targets = [codes[:, 0] == code for code in fitted_codes]
        solutions, readings = self._solve_targets(X, targets, weights)
        self._store_solutions(solutions, slice(None))

        # Given its sites, each fit is a weighted regression.
        precisions = np.stack([reading.weights for reading in readings]) ** 2
        residuals = np.stack([reading.y for reading in readings]) - self.coef_ @ X.T
        self._intercept_variance = self.fit_intercept / precisions.sum(axis=1)
        shares = precisions * self._intercept_variance[:, None]
        self._centres = shares @ X
        self.intercept_ = np.sum(shares * residuals, axis=1)
        self._spreads = []
        for precision, solution in zip(precisions, solutions, strict=True):
            white = whiten_samples(X, precision, self.fit_intercept)
            with_unit_noise = dataclasses.replace(solution, noise_var=1.0)  # type: ignore[arg-type]
            self._spreads.append(estimate_spread(white, with_unit_noise))
        return self

    def decision_function(self, X: FeaturesLike) -> Float[np.ndarray, "p ..."]:
        """Divide X · `coef_` + `intercept_` by its deviation: that of the noise and of the doubt about the weights.

        Args:
            X: (samples, features), dense or sparse.

        Returns:
            (samples, classes) scores; for two classes, the (samples,) scores of the second.
        """
        features = densify_features(check_new_features(self, X))
        doubts = [
            spread.project_variance(features - centre)
            for spread, centre in zip(self._spreads, self._centres, strict=True)
        ]
        variance = 1 + self._intercept_variance + np.stack(doubts, axis=1)
        scores = (features @ self.coef_.T + self.intercept_) / np.sqrt(variance)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_proba(self, X: FeaturesLike) -> Float[np.ndarray, "p classes"]:
        """Predict the probability of each class.

        Args:
            X: (samples, features), dense or sparse.

        Returns:
            (samples, classes) probabilities, in the order of `classes_`.
        """
        return softmax(log_ndtr(self._score_classes(X)), axis=1)

    def predict(self, X: FeaturesLike) -> Shaped[np.ndarray, " p"]:
        """Predict the most probable class.

        Args:
            X: (samples, features), dense or sparse.

        Returns:
            (samples,) labels from `classes_`.
        """
        best = np.argmax(self._score_classes(X), axis=1)
        return self.classes_[best]

    @property
    def _may_add_background(self) -> bool:
        """It would be alike in all weights, whatever the prior says of each."""
        prior = self.prior if isinstance(self.prior, Prior) else Prior()
        return prior.odds is None and prior.scale is None and prior.bands is None

    def _score_classes(self, X: FeaturesLike) -> Float[np.ndarray, "p classes"]:
        """Give each class a column of scores, also if there are only two."""
        scores = self.decision_function(X)
        return np.stack([-scores, scores], axis=1) if scores.ndim == 1 else scores

    def _solve_targets(
        self, X: Float[np.ndarray, "m n"], targets: list[Bool[np.ndarray, " m"]], weights: Float[np.ndarray, " m"]
    ) -> tuple[list[Solution], list[Readings]]:
        """Run the solver on each target, in float64. Also return the Gaussian data that stood for its labels."""
        m, n = X.shape
        row_padding = (0, count_padding(m))
        column_padding = (0, count_padding(n) if self._treats_features_alike else 0)
        a = np.pad(centre_columns(X, weights) if self.fit_intercept else X, (row_padding, column_padding))
        noise_var = np.pad(np.ones(m), row_padding, constant_values=np.inf)
        intercept = np.pad(np.ones(m), row_padding) if self.fit_intercept else None
        counts = None if (weights == 1).all() else np.pad(weights, row_padding, constant_values=1)

        solutions = []
        readings = []
        with jax.enable_x64(True):
            background = n > m and not self.sparse and self._may_add_background
            labels = Labels(jax.device_put(intercept), jax.device_put(counts), background)
            for target in targets:
                signs = Signs(np.pad(target, row_padding))
                problem = check_data(a, signs, noise_var, None, name="y", frames=False, groups=self.groups)
                options = check_options(self.tol, self.max_steps, np.float64, sparse=self.sparse)
                problem = self._add_prior(problem).with_model(labels=labels)
                solved = jax.device_get(solve_quietly(problem, None, options, None))
                solutions.append(drop_padded_columns(solved.solution, n))
                readings.append(Readings(solved.readings.y[0, :m], solved.readings.weights[:m]))
        warn_of_failed_fits(solutions, learned_noise=True)
        return solutions, readings
