import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
import reference as ref
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import jaxsbl
from jaxsbl import Status
from jaxsbl.sklearn import SBLRegressor

RNG = np.random.default_rng(0)
X = RNG.standard_normal((40, 90)) * RNG.uniform(0.1, 10, 90) + RNG.uniform(-500, 500, 90)
X[:, 7] = 0.1  # a constant feature
WEIGHTS = np.zeros(90)
WEIGHTS[[3, 50, 81]] = [2, -3, 1] / X[:, [3, 50, 81]].std(axis=0)
Y = X @ WEIGHTS + 1000 + 0.1 * RNG.standard_normal(40)


@pytest.mark.slow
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
    np.testing.assert_allclose(mean, expected, atol=1e-4 if sparse else 0.3 * std.min())
    assert (variance * (1 - 1e-6) <= std**2).all() and (std**2 < 1.1 * variance).all()
    assert model.support_[[3, 50, 81]].all() and model.coef_[7] == 0 and 0.004 < model.noise_var_ < 0.02
    assert (std**2 > without_doubt).all() and (np.count_nonzero(model.coef_) < 10 or not sparse)
    low, high = model.interval(0.999)
    assert ((low <= WEIGHTS) & (high >= WEIGHTS)).all() and (low[3] > 0) and model.inclusion_[3] > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("noise_var", [None, 0.09])
def test_weights_that_are_not_sparse_get_a_gaussian_part_and_sparse_ones_do_not(noise_var):
    rng = np.random.default_rng(3)
    factors = rng.standard_normal((40, 90)) * 0.85 ** np.arange(40)[:, None]
    a = rng.standard_normal((1040, 40)) @ factors + 0.3 * rng.standard_normal((1040, 90))
    weights = np.stack([0.1 * rng.standard_normal(90), 2.0 * np.isin(np.arange(90), [3, 50])])
    y = a @ weights.T + 0.3 * rng.standard_normal((1040, 1))
    model = SBLRegressor(noise_var, sparse=False).fit(a[:40], y[:40])

    ridge, variance, _ = ref.kronecker_posterior(a[:40] - a[:40].mean(axis=0), y[:40, 0], np.full(90, 0.01), 0.09)
    errors = np.mean((model.predict(a[40:]) - y[40:]) ** 2, axis=0)
    assert errors[0] < 1.2 * np.var(a[40:] @ ridge - y[40:, 0]) and errors[1] < 1.2 * 0.09
    assert 0.5 < model.variance_[0].sum() / variance.sum() < 2
    low, high = model.interval(0.9)
    assert np.mean((low[0] <= weights[0]) & (weights[0] <= high[0])) > 0.75
    assert np.flatnonzero(model.support_[1]).tolist() == [3, 50] and np.median(high[1] - low[1]) < 1e-3


@pytest.mark.slow
def test_a_given_noise_level_does_not_let_the_gaussian_part_hide_sparse_weights():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        a = rng.standard_normal((1060, 200))
        y = a[:, :15] @ rng.standard_normal(15) + 0.01 * rng.standard_normal(1060)
        model = SBLRegressor(1e-4, sparse=False).fit(a[:60], y[:60])
        told_the_support = np.linalg.lstsq(a[:60, :15], y[:60])[0]
        assert np.var(model.predict(a[60:]) - y[60:]) < 2 * np.var(a[60:, :15] @ told_the_support - y[60:])


@pytest.mark.slow
def test_the_gaussian_part_maximises_the_evidence_beside_the_weights_that_stand_out():
    rng = np.random.default_rng(0)
    a, sizes = rng.standard_normal((30, 60)), np.geomspace(1e-3, 100, 300)
    a, gamma = a / np.linalg.norm(a, axis=0), np.where(np.arange(60) < 2, 400.0, 0)
    y = a @ (np.sqrt(gamma) + rng.standard_normal(60)) + 0.1 * rng.standard_normal(30)
    model = SBLRegressor(0.01, sparse=False, fit_intercept=False).fit(a, y)
    best = sizes[np.argmax([ref.log_density(a, y, gamma + size, 0.01) for size in sizes])]
    assert np.flatnonzero(model.support_).tolist() == [0, 1] and model.gamma_[-1] == pytest.approx(best, rel=0.1)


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
    with pytest.warns(ConvergenceWarning, match="max_steps") as caught:
        SBLRegressor(max_steps=2).fit(X[:32], Y[:32])
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_any_features_that_span_the_latent_factors_predict():
    """Forty samples of twenty factors: any twenty features will do, so none is probable."""
    features = RNG.standard_normal((50, 20)) @ RNG.standard_normal((20, 90))
    target = features @ RNG.standard_normal(90) + 0.01 * RNG.standard_normal(50)
    model = SBLRegressor().fit(features[:40], target[:40])
    assert model.score(features[40:], target[40:]) > 0.999 and model.variance_.sum() > 0.3 * np.sum(model.coef_**2)


@pytest.mark.slow
def test_an_ambiguous_fit_warns_only_if_the_noise_level_was_given():
    """Twelve samples of noise are fitted exactly by any eleven of the features."""
    assert SBLRegressor(solver=jaxsbl.Exact()).fit(X[:12], RNG.standard_normal(12)).status_ == Status.AMBIGUOUS
    with pytest.warns(ConvergenceWarning, match="do not single out"):
        SBLRegressor(1e-8).fit(X[:12], RNG.standard_normal(12))


def test_fractional_weights_are_precisions():
    weights = np.where(np.arange(40) % 8, RNG.uniform(0.2, 3, 40), 0)
    model = SBLRegressor(tol=1e-22).fit(scipy.sparse.csc_array(X), np.where(weights, Y, 1e6), sample_weight=weights)
    kept = np.c_[X[:, model.support_] - X[0, model.support_], np.ones(40)]
    precision = kept.T * weights @ kept + model.noise_var_ * np.diag(np.append(1 / model.gamma_[model.support_], 0))
    expected = kept @ np.linalg.solve(precision, kept.T @ (weights * Y))
    np.testing.assert_allclose(model.predict(scipy.sparse.csr_array(X)), expected, atol=1e-6)


@pytest.mark.slow
def test_copies_and_huge_weights_are_precisions_too():
    plain, again = SBLRegressor().fit(X, Y), RNG.integers(40, size=40)
    doubled = SBLRegressor().fit(X, Y, sample_weight=np.full(40, 2))
    np.testing.assert_allclose(doubled.coef_, plain.coef_, rtol=1e-8)
    assert doubled.noise_var_ == pytest.approx(2 * plain.noise_var_)
    assert np.flatnonzero(SBLRegressor().fit(X[again], Y[again]).inclusion_ > 0.5).tolist() == [3, 50, 81]
    pinned = SBLRegressor().fit(X, Y, sample_weight=np.r_[1e9, np.ones(39)])
    assert pinned.predict(X[:1])[0] == pytest.approx(Y[0], abs=1e-4)


def test_repeating_every_sample_leaves_the_predictive_deviation():
    once, often = (SBLRegressor().fit(np.tile(X, (k, 1)), np.tile(Y, k)) for k in (1, 25))
    np.testing.assert_allclose(often.predict(X, return_std=True)[1], once.predict(X, return_std=True)[1], rtol=1e-6)


def test_folds_of_other_sizes_compile_nothing_and_padding_leaves_the_fit_alone(caplog):
    varying = np.delete(X, 7, axis=1)  # rows of padding would hide a constant column, so it gets none
    SBLRegressor(fit_intercept=False).fit(varying, Y - 1000)
    with jax.log_compiles():
        model = SBLRegressor(fit_intercept=False).fit(varying[:35, :85], Y[:35] - 1000)
    assert "Compiling" not in caplog.text
    unpadded = jaxsbl.sbl(varying[:35, :85], Y[:35] - 1000)
    np.testing.assert_allclose(model.coef_, unpadded.mean, rtol=1e-5)
    assert model.noise_var_ == pytest.approx(float(unpadded.noise_var), rel=0.01)


def test_the_band_holds_the_doubt_about_many_small_weights():
    rng, outside = np.random.default_rng(0), []
    for _ in range(6):
        features = rng.standard_normal((1040, 90))
        target = features @ rng.permutation(np.arange(1, 91) ** -1.5)
        mean, std = SBLRegressor().fit(features[:40], target[:40]).predict(features[40:], return_std=True)
        outside.append(np.mean(abs(mean - target[40:]) > 1.645 * std))
    assert 0.04 < np.mean(outside) < 0.18


def test_threads_leave_the_warning_filters_alone():
    SBLRegressor().fit(X[:32], Y[:32])
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        scores = list(pool.map(lambda _: SBLRegressor().fit(X[:32], Y[:32]).intercept_, range(40)))
    assert warnings.filters == before and len(set(scores)) == 1
