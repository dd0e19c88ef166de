import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from jaxsbl import Status
from jaxsbl.sklearn import SBLRegressor

RNG = np.random.default_rng(0)
X = RNG.standard_normal((40, 90)) * RNG.uniform(0.1, 10, 90) + RNG.uniform(-500, 500, 90)
X[:, 7] = 0.1  # a constant feature
WEIGHTS = np.zeros(90)
WEIGHTS[[3, 50, 81]] = [2, -3, 1] / X[:, [3, 50, 81]].std(axis=0)
Y = X @ WEIGHTS + 1000 + 0.1 * RNG.standard_normal(40)


@parametrize_with_checks([SBLRegressor()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def bayesian_regression(gamma, noise_var):
    """Mean and variance on the last rows. The intercept is a column with no prior precision."""
    kept = np.c_[X[:, gamma > 0] - X[0, gamma > 0], np.ones(40)]
    covariance = np.linalg.inv(kept[:32].T @ kept[:32] / noise_var + np.diag(np.append(1 / gamma[gamma > 0], 0)))
    mean = kept[32:] @ covariance @ kept[:32].T @ Y[:32] / noise_var
    return mean, np.sum(kept[32:] @ covariance * kept[32:], axis=1) + noise_var


@pytest.mark.parametrize("sparse", [True, False])
def test_predictions_are_bayesian_regression_with_doubt_about_the_other_features(sparse):
    model = SBLRegressor(sparse=sparse, tol=1e-22).fit(X[:32], Y[:32])
    mean, std = model.predict(X[32:], return_std=True)
    expected, without_doubt = bayesian_regression(model.gamma_, model.noise_var_)
    _, variance = bayesian_regression(np.maximum(model.gamma_, model.variance_), model.noise_var_)
    np.testing.assert_allclose(mean, expected, atol=1e-4)
    np.testing.assert_allclose(std**2, variance, rtol=1e-6)
    assert model.support_[[3, 50, 81]].all() and model.coef_[7] == 0 and 0.004 < model.noise_var_ < 0.02
    assert (variance > without_doubt).all() and (np.count_nonzero(model.coef_) < 10) == sparse
    low, high = model.interval(0.999)
    assert ((low <= WEIGHTS) & (high >= WEIGHTS)).all() and (low[3] > 0) and model.inclusion_[3] > 0.99


def test_a_pipeline_cross_validates_with_more_features_than_samples():
    for model in (SBLRegressor(), make_pipeline(StandardScaler(), SBLRegressor())):
        assert cross_val_score(model, X, Y, cv=5).min() > 0.99


def test_data_frames_with_several_targets_in_float64_whatever_jax_uses():
    features = pd.DataFrame(X[:32]).add_prefix("x")
    with jax.enable_x64(False):
        model = SBLRegressor().fit(features, pd.DataFrame({"one": Y[:32], "other": -2 * Y[:32]}))
        assert jax.numpy.ones(1).dtype == np.float32
    mean, std = model.predict(features, return_std=True)
    np.testing.assert_allclose(model.interval()[1][1], -2 * model.interval()[0][0], rtol=1e-6)
    assert model.coef_.shape == (2, 90) and model.feature_names_in_[3] == "x3"
    np.testing.assert_allclose(mean[:, 1], -2 * mean[:, 0], rtol=1e-10)
    np.testing.assert_allclose(std[:, 1], 2 * std[:, 0], rtol=1e-6)


def test_a_failure_raises_scikit_learns_warning():
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        SBLRegressor(max_steps=2).fit(X[:32], Y[:32])


def test_an_ambiguous_fit_warns_only_if_the_noise_level_was_given():
    """Forty samples of twenty latent factors: any twenty features predict, and none is singled out."""
    features = RNG.standard_normal((50, 20)) @ RNG.standard_normal((20, 90))
    target = features @ RNG.standard_normal(90) + 0.01 * RNG.standard_normal(50)
    model = SBLRegressor().fit(features[:40], target[:40])
    assert model.status_ == Status.AMBIGUOUS and model.score(features[40:], target[40:]) > 0.999
    with pytest.warns(ConvergenceWarning, match="do not single out"):
        SBLRegressor(1e-4).fit(features[:40], target[:40])


def test_fractional_weights_are_precisions():
    weights = np.where(np.arange(40) % 8, RNG.uniform(0.2, 3, 40), 0)
    model = SBLRegressor(tol=1e-22).fit(scipy.sparse.csc_array(X), np.where(weights, Y, 1e6), sample_weight=weights)
    kept = np.c_[X[:, model.support_] - X[0, model.support_], np.ones(40)]
    precision = kept.T * weights @ kept + model.noise_var_ * np.diag(np.append(1 / model.gamma_[model.support_], 0))
    expected = kept @ np.linalg.solve(precision, kept.T @ (weights * Y))
    np.testing.assert_allclose(model.predict(scipy.sparse.csr_array(X)), expected, atol=1e-6)


def test_threads_leave_the_warning_filters_alone():
    SBLRegressor().fit(X[:32], Y[:32])
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        scores = list(pool.map(lambda _: SBLRegressor().fit(X[:32], Y[:32]).intercept_, range(40)))
    assert warnings.filters == before and len(set(scores)) == 1
