"""Sparse Bayesian classification."""

import dataclasses
from typing import Any, Literal, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, log_softmax, ndtri_exp
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from .._api.inputs import GroupsLike, check_data
from .._api.solve import solve_quietly
from .._core.pose import Labels
from .._core.problem import scale_robustly
from .._core.report import Readings
from .._numerics.compile import compiled
from .._prior import Prior
from .._solution import Solution
from ..observations import Signs
from ._shared import (
    Estimator,
    FeaturesLike,
    centre_columns,
    check_new_features,
    check_training_data,
    count_extra_rows,
    count_padding,
    densify_features,
    drop_padded_columns,
    estimate_spread,
    merge_copies,
    warn_of_failed_fits,
    whiten_samples,
)
from ._softmax import fit_softmax

ClassWeight = Literal["balanced"] | dict[Any, float] | None

# The log odds of a class that has no weight. They are finite, so that scores can be subtracted.
NO_CHANCE = -700.0
# At first, a sample counts for less if its squared length exceeds the median by this factor.
LONG_SAMPLE = 4.0


class SBLClassifier(ClassifierMixin, Estimator):
    """Sparse Bayesian classification, in float64. Features need no centring or scaling.

    Two classes get a probit model. More are fitted jointly, under a softmax, and share their features. Sparse X is made
    dense. With a kernel between the samples and the training samples as X, this is a relevance vector machine.

    Args:
        fit_intercept: Whether to add an intercept, under a flat prior.
        sparse: Whether the weights have exact zeros. False averages over supports, and predicts better.
        prior: What is known about the weights. No profile is learned unless its `profile` is True.
        groups: The size of blocks of features that are kept or dropped together, or a label for each feature.
        class_weight: "balanced", or a weight for each label. It shifts the intercepts as if the classes were that much
            more common, and does not count as more data.
        tol: The solver's tolerance, as for `jaxsbl.sbl`.
        max_steps: The most steps that each solve may take.

    Attributes:
        classes_: The labels, in the order of the columns of `predict_proba`.
        coef_: The weights: for two classes one row, in units of the noise; else a row of log odds for each class.
        intercept_: Each row's intercept.
        support_: Which features each row keeps.
        inclusion_: The probability that each weight is not zero.
        variance_: The expected squared error of each weight, doubt about the support included.
        gamma_: The prior variance of each weight.
        status_: Each row's `Status`. Any failure warns, except AMBIGUOUS.
        n_iter_: The most EM steps that a row took.
    """

    coef_: Float[np.ndarray, "classes n"]
    # Earlier pickles lack these. Without a softmax, each row of `coef_` is a probit model against the rest.
    class_weight: ClassWeight = None
    _is_softmax = False

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        sparse: bool = True,
        prior: Prior | None = None,
        groups: GroupsLike = None,
        class_weight: ClassWeight = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.sparse = sparse
        self.prior = prior
        self.groups = groups
        self.class_weight = class_weight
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
        X, y, weights, whole_y = check_training_data(self, X, y, sample_weight, least_rows=1)
        check_classification_targets(whole_y)
        self.classes_ = np.unique(whole_y)
        present, codes = np.unique(np.searchsorted(self.classes_, y), return_inverse=True)
        if len(present) < 2:
            raise ValueError(f"Two classes are needed, but y has only one class with any weight: {y[0]}.")
        shifts = self._find_log_class_weights(whole_y, present, totals=np.bincount(codes, weights))
        X, codes, weights = merge_copies(X, codes[:, None], weights, least_rows=2)
        self._is_softmax = len(self.classes_) > 2
        if self._is_softmax:
            solution, intercepts = self._fit_softmax(X, codes[:, 0], weights, present)
            intercepts += shifts
        else:
            solution, intercepts = self._fit_probit(X, codes[:, 0] == 1, weights, shifts)
        warn_of_failed_fits([solution], learned_noise=True)
        self.intercept_ = intercepts
        return self

    def decision_function(self, X: FeaturesLike) -> Float[np.ndarray, "p ..."]:
        """Find X · `coef_` + `intercept_`. For two classes, divide by its deviation: of the noise and of the weights.

        Args:
            X: (samples, features), dense or sparse.

        Returns:
            (samples, classes) scores; for two classes, the (samples,) scores of the second.
        """
        features = densify_features(check_new_features(self, X))
        scores = features @ self.coef_.T + self.intercept_
        if not self._is_softmax:  # whose most probable weights are too small rather than too large
            scores /= self._find_deviations(features)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_log_proba(self, X: FeaturesLike) -> Float[np.ndarray, "p classes"]:
        """Predict the logarithm of each class's probability, also where that is too small for a float.

        Args:
            X: (samples, features), dense or sparse.

        Returns:
            (samples, classes) logarithms, in the order of `classes_`.
        """
        scores = self._score_classes(X)
        return log_softmax(scores if self._is_softmax else log_ndtr(scores), axis=1)

    def predict_proba(self, X: FeaturesLike) -> Float[np.ndarray, "p classes"]:
        """Predict the probability of each class.

        Args:
            X: (samples, features), dense or sparse.

        Returns:
            (samples, classes) probabilities, in the order of `classes_`.
        """
        return np.exp(self.predict_log_proba(X))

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

    def _find_deviations(self, features: Float[np.ndarray, "p n"]) -> Float[np.ndarray, "p _"]:
        """Find each probit score's deviation: that of the noise and of the doubt about the weights."""
        pairs = zip(self._spreads, self._centres, strict=True)
        doubts = np.stack([spread.project_variance(features - centre) for spread, centre in pairs], axis=1)
        return np.sqrt(1 + self._intercept_variance + doubts)

    def _find_log_class_weights(
        self, y: np.ndarray, present: Int[np.ndarray, " k"], totals: Float[np.ndarray, " k"]
    ) -> Float[np.ndarray, " classes"]:
        """Find them over the largest. The classes that are `present` have these `totals` of the samples' weights."""
        weights = np.zeros(len(self.classes_))
        if self.class_weight == "balanced":
            weights[present] = 1 / totals
        else:
            weights[present] = compute_class_weight(self.class_weight, classes=self.classes_, y=y)[present]
        if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
            raise ValueError(f"class_weight must hold numbers from 0 up, not all zero; got {self.class_weight}.")
        return np.log(weights / weights.max(), where=weights > 0, out=np.full_like(weights, NO_CHANCE))

    def _fit_probit(
        self,
        X: Float[np.ndarray, "m n"],
        target: Bool[np.ndarray, " m"],
        weights: Float[np.ndarray, " m"],
        log_class_weights: Float[np.ndarray, "2"],
    ) -> tuple[Solution, Float[np.ndarray, "1"]]:
        """Set the attributes, and return the solution and the intercept."""
        solution, readings = self._solve_signs(X, target, weights)
        self._store_solutions([solution], slice(None))
        # Given its sites, the fit is a weighted regression.
        precisions = np.asarray(readings.weights) ** 2
        self._intercept_variance = np.array([self.fit_intercept / precisions.sum()])
        self._centres = self._intercept_variance[:, None] * precisions @ X
        with_unit_noise = dataclasses.replace(solution, noise_var=1.0)  # type: ignore[arg-type]
        self._spreads = [estimate_spread(whiten_samples(X, precisions, self.fit_intercept), with_unit_noise)]
        intercept = self._intercept_variance * (precisions @ (readings.y - X @ solution.mean))
        # The classes now tie where the lighter one had the other's share of the weight as its probability.
        shift = -np.sign(np.diff(log_class_weights)) * ndtri_exp(log_softmax(log_class_weights).min())
        return solution, intercept + shift * np.median(self._find_deviations(X))

    def _fit_softmax(
        self,
        X: Float[np.ndarray, "m n"],
        codes: Int[np.ndarray, " m"],
        weights: Float[np.ndarray, " m"],
        present: Int[np.ndarray, " k"],
    ) -> tuple[Solution, Float[np.ndarray, " classes"]]:
        """Set the attributes, and return the last solution and the intercepts."""

        def solve(
            a: Float[np.ndarray, "_ n"], contrasts: Float[np.ndarray, "_ k"], noise_var: float | None
        ) -> Solution:
            return self._solve_regressions(a, contrasts[None], noise_var)[0]

        fit = fit_softmax(solve, X, codes, weights, self._discount_long_samples(X, weights), self.fit_intercept)
        basis = fit.basis @ np.eye(len(self.classes_))[present]
        self._store_solutions([fit.solution] * len(self.classes_), slice(None))
        self.coef_ = (fit.weights @ basis).T
        self.variance_ = (np.asarray(fit.solution.variance) @ basis**2).T
        self.gamma_ = np.outer(np.sum(basis**2, axis=0), fit.solution.gamma)
        return fit.solution, fit.intercepts @ basis

    def _discount_long_samples(self, X: Float[np.ndarray, "m n"], weights: Float[np.ndarray, " m"]) -> np.ndarray:
        """Until a fit has shown that a huge value agrees with its label, it would hold its feature's weight at zero."""
        X = centre_columns(X, weights) if self.fit_intercept else X
        with jax.enable_x64(True):
            scaled = _scale_robustly(jax.device_put(X), bool(self.fit_intercept))
        squares = np.sum(np.asarray(scaled) ** 2, axis=1) + 1 / len(X)
        return np.minimum(LONG_SAMPLE * np.median(squares) / squares, 1)

    def _solve_signs(
        self, X: Float[np.ndarray, "m n"], target: Bool[np.ndarray, " m"], weights: Float[np.ndarray, " m"]
    ) -> tuple[Solution, Readings]:
        """Run the solver in float64. Also return the Gaussian data that stood for the labels."""
        m, n = X.shape
        X = centre_columns(X, weights) if self.fit_intercept else X
        row_padding = (0, count_extra_rows(X))
        column_padding = (0, count_padding(n) if self._treats_features_alike else 0)
        a = np.pad(X, (row_padding, column_padding))
        noise_var = np.pad(np.ones(m), row_padding, constant_values=np.inf)
        intercept = np.pad(np.ones(m), row_padding) if self.fit_intercept else None
        counts = None if (weights == 1).all() else np.pad(weights, row_padding, constant_values=1)

        with jax.enable_x64(True):
            background = n > m and not self.sparse and self._may_add_background
            labels = Labels(jax.device_put(intercept), jax.device_put(counts), background)
            signs = Signs(np.pad(target, row_padding))
            data = check_data(a, signs, noise_var, None, name="y", frames=False, groups=self.groups)
            data = self._add_prior(data).with_model(labels=labels)
            solution, readings = jax.device_get(solve_quietly(data, None, self._check_options(), None))
        return drop_padded_columns(solution, n), Readings(readings.y[0, :m], readings.weights[:m])


_scale_robustly = compiled(scale_robustly)
