"""Other observations than y = A x + Gaussian noise, the classifier, and x ≥ 0, each beside its alternatives."""

import warnings
from itertools import starmap

import fastrvm
import jax
import numpy as np
from common import best_time, bumps, draw, error_db, header, row, time_and_error
from scipy.optimize import nnls
from sklearn.datasets import load_breast_cancer, load_digits, make_moons
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV, PoissonRegressor
from sklearn.metrics import log_loss
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import scale

import jaxsbl
from jaxsbl.observations import Counts, Intervals, Signs
from jaxsbl.sklearn import SBLClassifier

DRAWS = 5


def observed(seed):
    """Yields the name, A, x, the arguments that say what was seen, and the same data as a plain y."""
    rng = np.random.default_rng(seed)
    a, y, x, _ = map(np.asarray, draw(500, "iid", seed, m=400, k=25, snr_db=30.0))
    x = x / y.std()
    y = y / y.std()
    yield "Signs (the direction of x)", a, x, (Signs(y > 0),), np.sign(y)
    cell = np.clip(np.floor(y / 0.586), -4, 3)
    low = np.where(cell == -4, -np.inf, 0.586 * cell)
    high = np.where(cell == 3, np.inf, 0.586 * (cell + 1))
    yield "3 bits", a, x, (Intervals(low, high),), 0.586 * (cell + 0.5)
    cut = np.clip(y, -0.7, 0.7)
    yield "Half clipped", a, x, (Intervals(np.where(y < -0.7, -np.inf, cut), np.where(y > 0.7, np.inf, cut)),), cut
    counts = rng.poisson(2 * np.exp(a @ x))
    yield "Counts, at a rate of about 2", a, x, (Counts(counts, np.log(2)),), np.log((counts + 0.5) / 2)
    spoilt = y + 3 * rng.standard_normal(400) * (rng.random(400) < 0.3)
    yield "30% outliers", a, x, (spoilt, "per-row"), spoilt


def likelihoods():
    header("Observation", "With its model", "Taken as Gaussian", "True over claimed error")
    for cases in zip(*map(observed, range(DRAWS)), strict=True):
        results = []
        for name, a, x, seen, y in cases:
            both = [best_time(lambda a=a, data=data: jaxsbl.sbl(a, *data), 3, 0.3) for data in (seen, (y,))]
            sizes = [np.linalg.norm(s.mean) / np.linalg.norm(x) if "Signs" in name else 1 for _, s in both]
            results.append([(time, error_db(s.mean / size, x)) for (time, s), size in zip(both, sizes, strict=True)])
            results[-1].append((np.sum((both[0][1].mean - sizes[0] * x) ** 2) / both[0][1].variance.sum(), 0))
        *cells, (ratio, _) = np.median(results, axis=0)
        row(name, *starmap(time_and_error, cells), f"{ratio:.2g}")


def labelled(seed):
    """Yields the name, the features, the labels, how many are for training, and the RBF kernel's γ or None."""
    rng = np.random.default_rng(seed)
    yield "Two moons, 200 kernels", *make_moons(4200, noise=0.25, random_state=seed), 200, 2.0
    X, y = load_breast_cancer(return_X_y=True)
    order = rng.permutation(569)
    yield "Wisconsin breast cancer, 300 × 30", scale(X)[order], y[order], 300, None
    X = rng.standard_normal((2200, 1000))
    yield "5 of 1000 features, 200 samples", X, X[:, :5].sum(axis=1) + 0.5 * rng.standard_normal(2200) > 0, 200, None


def classifiers():
    header("Problem", "`SBLClassifier`", "fastrvm's `RVC`", "L1 logistic regression")
    for cases in zip(*map(labelled, range(DRAWS)), strict=True):
        results = []
        for _, X, y, m, gamma in cases:
            features = X if gamma is None else rbf_kernel(X, X[:m], gamma=gamma)
            theirs = fastrvm.RVC(kernel="linear" if gamma is None else "rbf", gamma=gamma or 1.0, fit_intercept=True)
            lasso = LogisticRegressionCV(l1_ratios=[1], solver="liblinear", scoring="neg_log_loss", random_state=0)
            fits = (SBLClassifier(), features), (theirs, X), (lasso, features)
            results.append([scored(model, data, y, m) for model, data in fits])
        row(cases[0][0], *(f"{t:.2g} s, {e:.1%}, {loss:.2f}, {k:.0f}" for t, e, loss, k in np.median(results, axis=0)))


def scored(model, X, y, m):
    """Seconds, the error rate and the log loss on new samples, and the number of features or kernels kept."""
    seconds, _ = best_time(lambda: model.fit(X[:m], y[:m]).classes_.tolist(), 1)
    kept = len(model.relevance_) if isinstance(model, fastrvm.RVC) else model.coef_.any(axis=0).sum()
    return seconds, np.mean(model.predict(X[m:]) != y[m:]), log_loss(y[m:], model.predict_proba(X[m:])), kept


def awkward_tables(seed):
    """Yields the name, the features, the labels, and how many are for training."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((5500, 20))
    noise = rng.standard_normal(5500)
    yield "2% positives, one weak feature", X, 0.3 * X[:, 0] + noise > 2.14, 500
    scores = X[:, :3] @ [1, -1, 0.5]
    yield "Separable by three features", X, scores > 0, 500
    spoilt = X.copy()
    spoilt[np.argmax(scores + noise > 0), 0] = 9999
    yield "One value of 9999", spoilt, scores + noise > 0, 500
    y = rng.integers(9, size=5500)
    yield "Nine clusters on a lattice", X + 5 * np.c_[y // 3, y % 3] @ np.eye(2, 20), y, 300
    X, y = load_digits(return_X_y=True)
    order = rng.permutation(1797)
    yield "Digits, 600 × 64", X[order] / 16, y[order], 600


def awkward_classes():
    header("Problem", "`SBLClassifier`", "Logistic regression", "L1 logistic regression")
    lasso = LogisticRegressionCV(
        Cs=[0.3, 1, 3], cv=3, l1_ratios=[1], solver="saga", scoring="neg_log_loss", random_state=0
    )
    for cases in zip(*map(awkward_tables, range(DRAWS)), strict=True):
        results = [
            [scored(model, *case[1:]) for model in (SBLClassifier(), LogisticRegression(), lasso)] for case in cases
        ]
        row(cases[0][0], *(f"{t:.2g} s, {e:.1%}, {loss:.2f}, {k:.0f}" for t, e, loss, k in np.median(results, axis=0)))


def count_quasi_poisson(a, counts):
    """The null features that lie over three standard errors from zero, under Pearson's dispersion."""
    rates = PoissonRegressor(alpha=0, fit_intercept=False, solver="newton-cholesky").fit(a, counts).predict(a)
    dispersion = np.sum((counts - rates) ** 2 / rates) / (len(a) - a.shape[1])
    errors = np.sqrt(dispersion * np.diag(np.linalg.inv(a.T * rates @ a)))
    return np.sum(abs(np.linalg.lstsq(a, np.log(rates))[0] / errors)[4:] > 3)


def dispersed_counts():
    header("Counts", "`sbl`", "With `noise_var=0`", "Quasi-Poisson")
    for name, shape in {"Poisson": 1e9, "Negative binomial, of shape 2": 2}.items():
        results = []
        for rng in map(np.random.default_rng, range(DRAWS)):
            a = np.c_[np.ones(200), rng.standard_normal((200, 59))]
            counts = rng.poisson(np.exp(a[:, :4] @ [3, 0.5, -0.4, 0.4]) * rng.gamma(shape, 1 / shape, 200))
            ours = [np.sum(jaxsbl.sbl(a, Counts(counts), noise_var).inclusion[4:] > 0.9) for noise_var in (None, 0)]
            results.append([*ours, count_quasi_poisson(a, counts)])
        row(name, *(f"{count:.1f}" for count in np.mean(results, axis=0)))


def non_negative():
    header("Problem", "`positive=True`", "Any sign", "SciPy's `nnls`")
    problems = {
        "250 × 500, K = 160, 60 dB": (None, 160, 60),
        "250 × 500, K = 100, 20 dB": (None, 100, 20),
        "Bumps, 100 × 200, K = 10, 40 dB": (np.asarray(bumps(100, 200, 0.012)), 10, 40),
    }
    for name, (matrix, k, snr_db) in problems.items():
        results = []
        for rng in map(np.random.default_rng, range(DRAWS)):
            a = rng.standard_normal((250, 500)) if matrix is None else matrix
            x = abs(rng.standard_normal(a.shape[1])) * (rng.permutation(a.shape[1]) < k)
            y = a @ x + 10 ** (-snr_db / 20) * np.sqrt(np.mean((a @ x) ** 2)) * rng.standard_normal(len(a))
            methods = [lambda a=a, y=y, flag=flag: jaxsbl.sbl(a, y, positive=flag).mean for flag in (True, False)]
            methods.append(lambda a=a, y=y: nnls(a, y, maxiter=50_000)[0])
            results.append([(time, error_db(found, x)) for time, found in (best_time(m, 3, 0.3) for m in methods)])
        row(name, *starmap(time_and_error, np.median(results, axis=0)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # failures show in the errors
    for table in (likelihoods, dispersed_counts, classifiers, awkward_classes, non_negative):
        table()
        jax.clear_caches()
