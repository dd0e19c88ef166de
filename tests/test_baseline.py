"""A constant column beside columns or data that lie far from zero."""

import jax
import numpy as np
import pytest
from reference import db, error

import jaxsbl
from jaxsbl.observations import Counts, Intervals

KEPT = [0, 2, 7]


def by_year(seed=0):
    rng = np.random.default_rng(seed)
    a, x = rng.standard_normal((200, 20)), np.zeros(20)
    a[:, 0], a[:, 2], x[KEPT] = 2, rng.integers(2000, 2020, 200), (-49.5, 0.05, 0.3)
    return a, x, rng


@pytest.mark.slow
@pytest.mark.parametrize("call", [jaxsbl.sbl, jax.jit(jaxsbl.sbl)], ids=["bare", "jit"])
def test_a_slope_by_calendar_year_is_that_of_least_squares(call):
    a, x, rng = by_year()
    y = a @ x + 0.3 * rng.standard_normal(200)
    inverse = np.linalg.pinv(a[:, KEPT])
    deviations = 0.3 * np.linalg.norm(inverse, axis=1)
    solution = jax.device_get(call(a, y))
    assert np.flatnonzero(solution.support).tolist() == KEPT and solution.inclusion[KEPT].min() > 0.99
    assert np.max(abs(solution.mean[KEPT] - inverse @ y) / deviations) < 0.3
    np.testing.assert_allclose(solution.variance[KEPT] ** 0.5, deviations, rtol=0.15)
    low, high = solution.interval(0.9)
    np.testing.assert_allclose(np.asarray(high - low)[KEPT], 2 * 1.645 * deviations, rtol=0.15)


@pytest.mark.slow
def test_a_warm_start_and_draws_are_in_the_users_coefficients():
    a, x, rng = by_year()
    y = a @ x + 0.3 * rng.standard_normal(200)
    solution = jaxsbl.sbl(a, y)
    assert error(jaxsbl.sbl(a, y, start=solution).mean, solution.mean) < 1e-3
    draws = np.asarray(jaxsbl.sample(jax.random.key(0), a, y, draws=200))
    assert np.max(np.std(y - draws @ a.T, axis=1)) < 0.36 and abs(np.mean(y - draws @ a.T)) < 0.02
    assert np.var(draws[:, 0]) == pytest.approx(solution.variance[0].item(), rel=0.3)


def test_counts_by_calendar_year_keep_their_slope():
    a, x, rng = by_year()
    solution = jaxsbl.sbl(a, Counts(rng.poisson(np.exp(a @ x))))
    assert abs(solution.mean[2] - 0.05) < 3 * solution.variance[2] ** 0.5 < 0.025


@pytest.mark.slow
@pytest.mark.parametrize("reading", ["missing rows", "quantised"])
def test_a_baseline_does_not_erase_the_signal_in_float32(reading):
    rng = np.random.default_rng(0)
    a, x = np.c_[np.ones(30), rng.standard_normal((30, 39))].astype("f4"), np.zeros(40)
    x[[0, 5, 21]] = 3e4, 2, -3
    y = (a @ x + 0.05 * rng.standard_normal(30)).astype("f4")
    if reading == "quantised":
        solution = jaxsbl.sbl(a, Intervals(np.floor(4 * y) / 4, np.floor(4 * y + 1) / 4), 0.0025)
    else:
        solution = jaxsbl.sbl(a, y, np.where(np.arange(30) < 3, np.inf, 0.0025))
    assert db(solution.mean[1:], x[1:]) < -33 and abs(solution.mean[0] - 3e4) < 0.1 and solution.support[0]


def test_a_constant_that_is_not_needed_stays_out():
    a, _, rng = by_year()
    solution = jaxsbl.sbl(a, a[:, 7] + 0.01 * rng.standard_normal(200))
    assert np.flatnonzero(solution.support).tolist() == [7] and solution.inclusion[0] < 0.1
