import numpy as np
import pytest
import scipy.sparse
from scipy import optimize, special, stats
from sklearn.datasets import make_moons
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.utils.estimator_checks import parametrize_with_checks

from jaxsbl.sklearn import SBLClassifier, SBLRegressor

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
    assert (model.predict(X) == y).all() and model.support_[0, :3].sum() >= 2 and not model.support_[:, 3:].any()
    assert model.predict_proba(X).max(axis=1).min() > 0.7 and np.isfinite(model.variance_).all()


@pytest.mark.slow
def test_a_kernel_makes_it_a_relevance_vector_machine():
    points, y = make_moons(2120, noise=0.2, random_state=0)
    kernel = rbf_kernel(points, points[:120], gamma=2.0)
    model = SBLClassifier().fit(kernel[:120], y[:120])
    assert model.score(kernel[120:], y[120:]) > 0.94 and np.count_nonzero(model.coef_) < 10


@pytest.mark.slow
def test_many_small_weights_count_where_the_features_outnumber_the_samples():
    """No single feature of the 500 separates the classes, but together they do."""
    y = np.arange(1060) % 2
    X = RNG.standard_normal((1060, 500)) + 0.4 * y[:, None]
    model = SBLClassifier(sparse=False).fit(X[:60], y[:60])
    assert model.score(X[60:], y[60:]) > 0.95


def test_one_class_is_refused():
    with pytest.raises(ValueError, match="only one class"):
        SBLClassifier().fit(np.eye(4), [0, 0, 1, 1], [1, 1, 0, 0])


@pytest.mark.slow
def test_one_repeated_sample_changes_neither_the_method_nor_much_else():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 100))
    y = X[:, :10].sum(axis=1) + rng.standard_normal(300) > 0
    again = np.r_[0, :300]
    plain, repeated = SBLClassifier().fit(X, y), SBLClassifier().fit(X[again], y[again])
    # The sampler would take a few steps of its refit, where vector AMP takes dozens.
    assert abs(repeated.n_iter_ - plain.n_iter_) < 0.2 * plain.n_iter_
    assert np.mean(abs(repeated.predict_proba(X) - plain.predict_proba(X))) < 0.01


def table(seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((500, 20)), rng


def fit_probit(X, y):
    columns = np.c_[X, np.ones(len(X))] * (2 * y[:, None] - 1)
    return optimize.minimize(lambda w: -np.sum(stats.norm.logcdf(columns @ w)), np.zeros(columns.shape[1])).x


@pytest.mark.parametrize("positives", [3, 10])
def test_a_rare_class_gets_its_rate(positives):
    X, _ = table()
    model = SBLClassifier().fit(X, np.arange(500) < positives)
    assert model.status_[0] == 0 and model.predict_proba(X)[:, 1].mean() == pytest.approx(positives / 500, rel=0.1)


@pytest.mark.parametrize("seed", range(5, 10))
def test_separable_classes_keep_their_features(seed):
    X, _ = table(seed)
    coef = SBLClassifier().fit(X, X[:, :3] @ [1, -1, 0.5] > 0).coef_[0]
    np.testing.assert_allclose(coef / coef[0], np.pad([1, -1, 0.5], (0, 17)), atol=0.05)


@pytest.mark.parametrize("count", [1, 3])
def test_huge_values_that_agree_with_their_labels_change_nothing(count):
    X, rng = table()
    y = X[:, :2] @ [1, -1] + rng.standard_normal(500) > 0
    huge = np.flatnonzero(y)[:count]
    X[huge, 0] = 9999
    expected = fit_probit(np.delete(X[:, :2], huge, axis=0), np.delete(y, huge))
    np.testing.assert_allclose(SBLClassifier().fit(X, y).coef_[0, :2], expected[:2], rtol=0.05)


@pytest.mark.slow
def test_a_class_between_two_others_gets_the_multinomial_fit():
    X, rng = table()
    y = rng.integers(3, size=500)
    X[:, 0] += 2 * y
    best = LogisticRegression(tol=1e-8).fit(30 * X[:, :1], y)  # at that scale its penalty does not count
    for spoilt in (X, np.r_[X, 9999 * np.eye(1, 20)]):
        model = SBLClassifier().fit(spoilt, np.append(y, 2)[: len(spoilt)])
        assert np.flatnonzero(model.coef_.any(axis=0)).tolist() == [0] and model.coef_.shape == (3, 20)
        np.testing.assert_allclose(model.predict_proba(X), best.predict_proba(30 * X[:, :1]), atol=0.02)
    np.testing.assert_allclose(model.predict_log_proba(X), special.log_softmax(model.decision_function(X), axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("classes", [2, 3])
def test_class_weights_shift_the_balance_and_add_no_data(classes):
    X, rng = table()
    y = np.digitize(X[:, 0] + rng.standard_normal(500), [1.0, 2.0][: classes - 1])
    plain, balanced = (SBLClassifier(class_weight=weight).fit(X, y) for weight in (None, "balanced"))
    np.testing.assert_array_equal(balanced.inclusion_, plain.inclusion_)
    expected = plain.predict_proba(X) / np.bincount(y)
    np.testing.assert_allclose(balanced.predict_proba(X), expected / expected.sum(axis=1)[:, None], atol=0.04)
    assert not SBLClassifier(class_weight={0: 0}).fit(X, y).predict_proba(X)[:, 0].round(9).any()
    with pytest.raises(ValueError, match="class_weight must hold numbers from 0 up"):
        SBLClassifier(class_weight={0: -1}).fit(X, y)


@pytest.mark.slow
def test_a_class_without_weight_stays_and_is_never_predicted():
    X, _ = table()
    y = np.digitize(X[:, 0], [-0.5, 0.5])
    model = SBLClassifier().fit(X, y, sample_weight=y != 1)
    assert model.classes_.tolist() == [0, 1, 2] and model.predict_proba(X)[:, 1].max() < 1e-100
    assert (model.predict(X) == y)[y != 1].all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SBLClassifier, SBLRegressor])
def test_a_fit_that_is_refused_leaves_nothing_fitted(kind):
    X, _ = table()
    y = 1 * (X[:, 0] > 0)
    model = kind().fit(X, y)
    with pytest.raises(TypeError, match="y is a sparse matrix"):
        model.fit(X, scipy.sparse.csr_array(y[:, None]))
    with pytest.raises(NotFittedError):
        model.predict(X)
    with pytest.raises(ValueError, match="fit_intercept must be True or False"):
        kind(fit_intercept=2).fit(X, y)


@pytest.mark.slow
def test_one_lucky_feature_does_not_erase_the_others():
    rng = np.random.default_rng(0)
    signs = np.resize([1, -1], 540)
    X = rng.standard_normal((540, 300)) + 0.25 * signs[:, None]
    X[:40, 0] += 2 * signs[:40]  # it separates the training samples, and is otherwise like the rest
    model = SBLClassifier(sparse=False).fit(X[:40], signs[:40])
    assert model.score(X[40:], signs[40:]) > 0.75  # that feature alone reaches 0.6
