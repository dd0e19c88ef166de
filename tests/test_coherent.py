"""Coherent dictionaries: the doubt about which column is meant, and the dense search with σ² and β learned."""

import numpy as np
import pytest
import reference as ref
from reference import error

import jaxsbl
from jaxsbl import Exact, Status

PRUNE = Exact("prune")
ARRAY = np.exp(1j * np.pi * np.arange(10)[:, None] * np.sin(np.radians(np.arange(-90, 90))))


@pytest.mark.slow
@pytest.mark.parametrize("others", [2, 20], ids=["few others", "many"])
def test_copies_of_a_column_share_the_belief(others):
    a = ref.problem(80, 120).a.copy()
    a[:, 1], a[:, 2] = a[:, 0], -a[:, 0]
    y = 3 * a[:, 0] + a[:, 10 : 10 + others].sum(axis=1) + 1e-3 * np.random.default_rng(1).standard_normal(80)
    solution, averaged = jaxsbl.sbl(a, y, 1e-6), jaxsbl.sbl(a, y, 1e-6, sparse=False)
    # Were the coefficient on any one copy with equal odds, these would be the mean and the squared error.
    truths = np.diag([3.0, 3.0, -3.0])
    assert np.ptp(averaged.inclusion[:3]) < 0.03 and 1 < averaged.inclusion[:3].sum() < 1.5  # two may also split it
    # The mean is that of a few dozen draws, so each share is off by about a tenth.
    shares = np.asarray(averaged.mean[:3]) / np.diag(truths)
    assert shares.sum() == pytest.approx(1, abs=1e-3) and shares.min() > 0.1
    expected = np.mean(np.sum((truths - np.array(solution.mean[:3])) ** 2, axis=1))
    assert 0.5 < solution.variance[:3].sum() / expected < 2
    low, high = solution.interval(0.9)
    assert np.all((low[:3] <= np.diag(truths)) & (np.diag(truths) <= high[:3] + 0.01) | (high[:3] > 2))
    assert np.all(solution.inclusion[:3] > 0.25) and np.all(solution.inclusion[10 : 10 + others] > 0.99)


def test_inclusion_follows_the_evidence_of_each_place():
    a = ref.bumps(80, 120, 25)
    a /= np.linalg.norm(a, axis=0)
    y = a[:, 60] + 0.02 * np.random.default_rng(2).standard_normal(80)
    solution = jaxsbl.sbl(a, y, 4e-4)
    logs = np.array([ref.log_density(a, y, float(solution.gamma.max()) * one, 4e-4) for one in np.eye(120)])
    odds = np.exp(logs - logs.max())
    assert solution.support.sum() == 1 and np.max(odds / odds.sum()) < 0.6
    np.testing.assert_allclose(solution.inclusion, odds / odds.sum(), atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, PRUNE], ids=["default", "dense search"])
@pytest.mark.parametrize("sources, deviation", [(3, 0.03), (3, 0.001), (6, 0.03)])
def test_the_noise_of_an_array_does_not_collapse(sources, deviation, solver):
    rng, places = np.random.default_rng(0), sorted([50, 90, 120, 105, 70, 135][:sources])
    y = ARRAY[:, places] @ ref.gaussian(rng, (sources, 50), True) + deviation * ref.gaussian(rng, (10, 50), True)
    solution = jaxsbl.tsbl(ARRAY, y, beta=0.0, solver=solver)
    assert solution.converged and np.flatnonzero(solution.support).tolist() == places
    assert solution.noise_var == pytest.approx(deviation**2, rel=0.25)


@pytest.mark.parametrize("solver", [None, PRUNE], ids=["default", "dense search"])
@pytest.mark.parametrize("rates", [[0.6, 0.6, 0.6], [0.3, 0.6, 0.9], [1.5, 2.0, 3.0]])
def test_tones_are_found_although_no_real_correlation_describes_them(rates, solver):
    clean = ARRAY[:, [70, 100, 108]] @ np.exp(1j * np.outer(rates, np.arange(50)))
    solution = jaxsbl.tsbl(ARRAY, clean + 0.1 * ref.gaussian(np.random.default_rng(0), (10, 50), True), solver=solver)
    assert solution.converged and error(ARRAY @ solution.mean, clean) < 0.05


def test_a_correlation_near_one_settles():
    p = ref.measure(ref.bumps(40, 400, 12), 14, 15, frames=40, beta=0.995)
    solution = jaxsbl.tsbl(p.a, p.y, solver=PRUNE)
    assert solution.converged and 0.98 < solution.beta < 0.9995 and solution.noise_var == pytest.approx(p.v, rel=0.2)


@pytest.mark.slow
def test_a_wide_kernel_is_fitted_to_the_noise():
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (600, 2))
    truth = 10 * np.sin(2 * points[:, 0]) + 5 * points[:, 0] * points[:, 1]
    kernel = np.exp(-0.1 * np.sum((points[:, None] - points[:90]) ** 2, axis=2))
    solution = jaxsbl.sbl(kernel[:90], truth[:90] + 0.2 * rng.standard_normal(90))
    assert solution.variance.sum() > 0.1 * np.sum(solution.mean**2)  # many sets of centres predict alike
    assert np.std(kernel[90:] @ solution.mean - truth[90:]) < 0.3 and 0.15 < solution.noise_var**0.5 < 0.3


def test_a_fit_that_interpolates_the_noise_is_not_converged():
    p = ref.problem(40, 600, 3, 5)
    with pytest.warns(jaxsbl.ConvergenceWarning):
        solution = jaxsbl.sbl(p.a, p.y, solver=Exact())
    assert solution.noise_var < 0.01 * p.v and solution.status == Status.AMBIGUOUS


@pytest.mark.parametrize("dtype, digits", [(np.float64, 1e-6), (np.float32, 1e-4)])
@pytest.mark.parametrize("beta", [0.0, 0.8])
def test_shedding_columns_leaves_the_posterior_exact(beta, dtype, digits):
    """One column in eight is left, and so fewer columns than rows."""
    p = ref.measure(ref.bumps(110, 400, 3), 20, 40, frames=2, beta=beta)
    solution = jaxsbl.tsbl(dtype(p.a), dtype(p.y), p.v, beta, solver=PRUNE, tol=1e-4 * digits**2)
    mean, variance, _ = ref.kronecker_posterior(p.a, p.y, np.array(solution.gamma), p.v, beta)
    assert solution.converged and solution.support.sum() < 50
    assert error(solution.mean, mean) < digits and error(solution.variance, variance) < 100 * digits


def spectra(seed, **signal):
    """Twelve atoms among columns that are nearly all the same, as near-infrared spectra are."""
    a = 1 + 0.1 * ref.problem(60, 400, rho=0.9).a
    return ref.measure(a / np.linalg.norm(a, axis=0), 12, 80, seed, **signal)


@pytest.mark.slow
@pytest.mark.parametrize("signal", [{}, dict(frames=3, beta=0.9)], ids=["one frame", "three"])
def test_rounding_in_the_mean_does_not_draw_in_the_near_copies_of_its_atoms(signal):
    for seed in range(3):
        p = spectra(seed, **signal)
        solution, support = jaxsbl.tsbl(np.float32(p.a), np.float32(p.y), p.v, p.beta), p.x.reshape(400, -1)[:, 0] != 0
        least_squares = p.v * np.trace(np.linalg.inv(p.a[:, support].T @ p.a[:, support])) * p.y.size / len(p.y)
        assert float(solution.variance.sum()) == pytest.approx(least_squares, rel=0.25)
        assert float(solution.inclusion.sum()) == pytest.approx(12, abs=1)
