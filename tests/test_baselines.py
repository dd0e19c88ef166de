"""The paper's baselines, which live with the benchmarks."""

import jax
import numpy as np
import paper
import pytest
import reference as ref
from baselines import adaptive, dense, madgamp, prior, swamp, tmsbl


@pytest.fixture(autouse=True)
def standard_promotion():
    """As the benchmarks run them."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.mark.parametrize(
    "method, spec",
    [(swamp, {}), (swamp, dict(mean=0.5)), (madgamp, {}), (madgamp, dict(mean=3.0)), (madgamp, dict(rho=0.6))],
    ids=["swamp", "swamp, mean", "madgamp", "madgamp, mean", "madgamp, correlated"],
)
def test_message_passing_comes_near_least_squares_on_the_true_support(method, spec):
    p = ref.problem(200, 400, 60, 60, **spec)
    assert ref.db(method(p.a, p.y, p.v, 0.15), p.x) < ref.least_squares_db(p) + 2


def test_tmsbl_comes_near_least_squares_on_the_true_support():
    p = ref.problem(100, 200, 40, 60, rho=0.9, frames=4, beta=0.9)
    assert ref.db(tmsbl(p.a, p.y, 3 * p.v), p.x) < ref.least_squares_db(p) + 2


@pytest.mark.parametrize("shape", [(8, 12), (12, 8)])
def test_the_dense_moments_are_the_gaussian_posteriors(shape):
    p, gamma = ref.problem(*shape, frames=2), np.geomspace(0.01, 2, shape[1])
    mean, variance, _ = ref.kronecker_posterior(p.a, p.y, gamma, p.v)
    found = dense.moments(p.a, p.y, gamma, p.v)
    assert ref.error(found[0], mean) < 1e-9 and ref.error(found[1], variance[:, 0]) < 1e-9


def test_the_priors_moments_and_divergence_match_quadrature():
    x, r, tau, rate = np.linspace(-8, 8, 4001), 0.9, 0.2, 0.3
    x, before = np.append(x, 0), np.append(rate * np.exp(-(x**2) / 2) / np.sum(np.exp(-(x**2) / 2)), 1 - rate)
    after = before * np.exp(-((r - x) ** 2) / (2 * tau))
    after /= after.sum()
    np.testing.assert_allclose(prior.denoised(r, tau, rate), (after @ x, after @ x**2 - (after @ x) ** 2))
    assert prior.divergence(r, tau, rate) == pytest.approx(after @ np.log(after / before))


def test_mean_removal_keeps_the_measurements():
    p = ref.problem(mean=2.0)
    a, definitions = adaptive.without_means(p.a)
    np.testing.assert_allclose(a @ np.append(p.x, definitions @ p.x), np.append(p.a @ p.x, [0, 0]), atol=1e-12)
    assert abs(a[:-2, :-2].mean(axis=0)).max() < 1e-12 and abs(a[:-2, :-2].mean(axis=1)).max() < 1e-12


def test_the_papers_timed_experiments_resume(tmp_path):
    def trial(key, snr_db):
        began, x = paper.clock(jax.random.normal(key, (3,)))
        return {"seconds": paper.clock(x * snr_db)[0] - began}

    def interrupted(key, snr_db):
        if snr_db == 30:
            raise KeyboardInterrupt
        return trial(key, snr_db)

    folder, grid = tmp_path / "timed", {"snr_db": [60.0, 30.0]}
    with pytest.raises(KeyboardInterrupt):
        paper.finished(folder, interrupted, grid, ["snr_db"], 2)
    first, again = (paper.finished(folder, trial, grid, [], 2) for _ in range(2))
    assert (first["seconds"] > 0).all() and (again["seconds"] == first["seconds"]).all()
    assert again.grid["snr_db"].tolist() == [60, 30] and list(tmp_path.iterdir()) == [folder]
