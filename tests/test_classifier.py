import numpy as np
import pytest
import scipy.sparse
from scipy import optimize, stats
from sklearn.datasets import make_moons
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.utils.estimator_checks import parametrize_with_checks

from jaxsbl.sklearn import SBLClassifier

RNG = np.random.default_rng(0)


@pytest.mark.slow
@parametrize_with_checks([SBLClassifier()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("weighted", [False, True])
def test_many_samples_give_the_probit_fit_on_the_true_features(weighted):
    rng = np.random.default_rng(1)
    X = 50 + rng.standard_normal((1000, 8)) * np.geomspace(0.1, 10, 8)
    y = 0.8 + 8 * (X[:, 0] - 50) - 0.1 * (X[:, 7] - 50) + rng.standard_normal(1000) > 0
    weights, true = np.where(y | (not weighted), 1.0, 2.0), np.c_[X[:, [0, 7]] - 50, np.ones(1000)]
    best = optimize.minimize(lambda w: -weights @ stats.norm.logcdf((2 * y - 1) * (true @ w)), np.zeros(3)).x
    model = SBLClassifier().fit(scipy.sparse.csr_array(X), np.where(y, "yes", "no"), weights)
    assert np.flatnonzero(model.coef_).tolist() == [0, 7] and model.classes_.tolist() == ["no", "yes"]
    np.testing.assert_allclose(model.coef_[0, [0, 7]], best[:2], rtol=0.04)
    np.testing.assert_allclose(model.predict_proba(X)[:, 1], stats.norm.cdf(true @ best), atol=0.02)


def test_three_separable_classes():
    y = np.arange(30) % 3
    X = RNG.standard_normal((30, 6)) + 20 * np.eye(6)[y]
    model = SBLClassifier().fit(X, y + 0.0)
    assert (model.predict(X) == y).all() and model.support_[:, :3].diagonal().all()
    assert model.predict_proba(X).max(axis=1).min() > 0.7 and np.isfinite(model.variance_).all()


def test_a_kernel_makes_it_a_relevance_vector_machine():
    points, y = make_moons(2120, noise=0.2, random_state=0)
    kernel = rbf_kernel(points, points[:120], gamma=2.0)
    model = SBLClassifier().fit(kernel[:120], y[:120])
    assert model.score(kernel[120:], y[120:]) > 0.94 and np.count_nonzero(model.coef_) < 10


def test_many_small_weights_count_where_the_features_outnumber_the_samples():
    """No single feature of the 500 separates the classes, but together they do."""
    y = np.arange(1060) % 2
    X = RNG.standard_normal((1060, 500)) + 0.4 * y[:, None]
    model = SBLClassifier(sparse=False).fit(X[:60], y[:60])
    assert model.score(X[60:], y[60:]) > 0.95


def test_one_class_is_refused():
    with pytest.raises(ValueError, match="only one class"):
        SBLClassifier().fit(np.eye(4), [0, 0, 1, 1], [1, 1, 0, 0])


def test_one_repeated_sample_changes_neither_the_method_nor_much_else():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 100))
    y = X[:, :10].sum(axis=1) + rng.standard_normal(300) > 0
    again = np.r_[0, :300]
    plain, repeated = SBLClassifier().fit(X, y), SBLClassifier().fit(X[again], y[again])
    # The sampler would take a few steps of its refit, where vector AMP takes dozens.
    assert abs(repeated.n_iter_ - plain.n_iter_) < 0.2 * plain.n_iter_
    assert np.mean(abs(repeated.predict_proba(X) - plain.predict_proba(X))) < 0.01
