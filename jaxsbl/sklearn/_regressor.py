"""Sparse Bayesian linear regression."""

from typing import Self

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from .._api.inputs import GroupsLike
from .._core.solver import Solver
from .._numerics.gaussians import credible_interval
from .._prior import Prior
from .._solution import Method
from ._shared import (
    Estimator,
    FeaturesLike,
    check_new_features,
    check_training_data,
    densify_features,
    estimate_spread,
    find_support_covariance,
    merge_copies,
    warn_of_failed_fits,
    whiten_samples,
)


class SBLRegressor(MultiOutputMixin, RegressorMixin, Estimator):
    """Sparse Bayesian linear regression, in float64. Features need no centring or scaling.

    Several targets are fitted one by one, and the attributes then gain a first axis for them. Sparse X is made dense.

    With `sparse=False`, every weight has a Gaussian part where the evidence favours that, unless `positive` or a
    `solver` is given. `support_` and `inclusion_` then describe the part that stands out.

    Args:
        noise_var: The noise variance, or None to learn it.
        fit_intercept: Whether to add an intercept, under a flat prior.
        sparse: Whether the weights have exact zeros. False averages over supports, and predicts better.
        prior: What is known about the weights. No profile is learned unless its `profile` is True.
        groups: The size of blocks of features that are kept or dropped together, or a label for each feature.
        positive: Whether no weight may be negative.
        solver: A solver, or None to let the library choose.
        tol: The solver's tolerance, as for `jaxsbl.sbl`.
        max_steps: The most steps that each solve may take.

    Attributes:
        coef_: The posterior mean of the weights.
        intercept_: The posterior mean of the intercept.
        support_: Which features are kept.
        inclusion_: The probability that each weight is not zero.
        variance_: The expected squared error of each weight, doubt about the support included.
        sigma_: The covariance of the kept weights, if they were the only ones; a list for several targets.
        gamma_: The prior variance of each weight.
        noise_var_: The noise variance of a sample whose weight is 1.
        status_: The `Status`. Any failure warns, except AMBIGUOUS with a learned noise level: collinear features
            often leave the weights in doubt and the predictions sound.
        n_iter_: The most EM steps that a target took.

    Examples:
        >>> import numpy as np
        >>> from jaxsbl.sklearn import SBLRegressor
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((30, 50))
        >>> y = 5 + 2 * X[:, 3] - X[:, 17] + 0.01 * rng.standard_normal(30)
        >>> model = SBLRegressor().fit(X, y)
        >>> np.flatnonzero(model.support_).tolist()
        [3, 17]
        >>> model.coef_[[3, 17]].round(1).tolist()
        [2.0, -1.0]
    """

    coef_: Float[np.ndarray, "... n"]
    inclusion_: Float[np.ndarray, "... n"]
    _noise_share = 1.0  # which earlier pickles lack

    def __init__(
        self,
        noise_var: float | None = None,
        *,
        fit_intercept: bool = True,
        sparse: bool = True,
        prior: Prior | None = None,
        groups: GroupsLike = None,
        positive: bool = False,
        solver: Solver | None = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.noise_var = noise_var
        self.fit_intercept = fit_intercept
        self.sparse = sparse
        self.prior = prior
        self.groups = groups
        self.positive = positive
        self.solver = solver
        self.tol = tol
        self.max_steps = max_steps

    def fit(self, X: FeaturesLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Learn the weights. Copies of a sample count as one, with their total weight.

        Args:
            X: (samples, features), dense or sparse.
            y: (samples,) or (samples, targets).
            sample_weight: What each sample's noise variance is divided by; by default 1.

        Returns:
            This estimator, fitted.
        """
        least_rows = 2 if self.fit_intercept else 1
        X, y, weights, _ = check_training_data(self, X, y, sample_weight, least_rows, multi_output=True, y_numeric=True)
        if isinstance(self.noise_var, str) or np.asarray(self.noise_var).size != 1:
            raise ValueError("noise_var must be one number or None here. For unequal noise, pass sample_weight to fit.")
        targets = np.asarray(y, np.float64).reshape(len(y), -1)
        X, targets, weights = merge_copies(X, targets, weights, least_rows)

        # All three are zero without an intercept.
        self._centre = weights @ X / weights.sum() * self.fit_intercept
        target_means = weights @ targets / weights.sum() * self.fit_intercept
        self._intercept_share = self.fit_intercept / weights.sum()  # the intercept's variance over σ²
        # A learned σ² grows with the weights, whose scale means nothing. A new sample has their mean.
        self._noise_share = 1 / weights.mean() if self.noise_var is None else 1.0

        X = whiten_samples(X, weights, self.fit_intercept)
        targets = whiten_samples(targets, weights, self.fit_intercept)
        solutions = self._solve_regressions(X, targets.T, self.noise_var, self.solver, self.positive)
        warn_of_failed_fits(solutions, learned_noise=self.noise_var is None)

        self._has_background = np.array([solution.method == Method.GAUSSIAN for solution in solutions])
        self._slabs = [(solution._averaging.slab_mean, solution._averaging.slab_variance) for solution in solutions]
        self._spreads = [estimate_spread(X, solution) for solution in solutions]
        self._positive = bool(self.positive)
        pick = 0 if y.ndim == 1 else slice(None)
        self._store_solutions(solutions, pick)
        self.noise_var_ = np.stack([solution.noise_var for solution in solutions])[pick]
        self.sigma_ = [find_support_covariance(X, solution) for solution in solutions][pick]
        self.intercept_ = target_means[pick] - self.coef_ @ self._centre
        return self

    def predict(
        self, X: FeaturesLike, return_std: bool = False
    ) -> Float[np.ndarray, "p ..."] | tuple[Float[np.ndarray, "p ..."], Float[np.ndarray, "p ..."]]:
        """Predict the targets of new samples.

        Args:
            X: (samples, features), dense or sparse.
            return_std: Whether to return the standard deviation too: the noise of a sample like the training ones,
                and the doubt about the weights.

        Returns:
            The predictive mean, (samples,) or (samples, targets); with `return_std`, the mean and the deviation.
        """
        features = check_new_features(self, X)
        mean = features @ self.coef_.T + self.intercept_
        if not return_std:
            return mean
        centred = densify_features(features) - self._centre
        doubt = np.stack([spread.project_variance(centred) for spread in self._spreads], axis=1)
        variance = doubt + self.noise_var_ * (self._noise_share + self._intercept_share)
        return mean, np.sqrt(variance).reshape(mean.shape)

    def interval(self, level: float = 0.9) -> tuple[Float[np.ndarray, "... n"], Float[np.ndarray, "... n"]]:
        """Bound the weights, as `Solution.interval` does.

        Args:
            level: The probability that each interval holds its weight.

        Returns:
            A lower and an upper bound, each shaped like `coef_`.
        """
        check_is_fitted(self)
        shape = self.coef_.shape
        slab_mean = np.reshape([mean for mean, _ in self._slabs], shape)
        slab_variance = np.reshape([variance for _, variance in self._slabs], shape)
        inclusion = np.where(self._has_background[:, None], 1, self.inclusion_).reshape(shape)
        with jax.enable_x64(True):
            bounds = credible_interval(level, self.coef_, inclusion, slab_mean, slab_variance, np.array(self._positive))
            return jax.device_get(bounds)
