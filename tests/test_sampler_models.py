"""The sampler with outliers, correlated frames and an earlier solution, and the derivatives of its doubt."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import scipy.special
from reference import error

import jaxsbl
from jaxsbl import Sampler
from jaxsbl.observations import Intervals

BUMPS = ref.bumps(100, 200, 2.4)
BUMPS /= np.linalg.norm(BUMPS, axis=0)
solve = jax.jit(lambda *data, start=None: jaxsbl.tsbl(*data, solver=Sampler(), start=start))


def overconfidence(solution, x):
    return float(np.sum(abs(solution.mean - x) ** 2) / solution.variance.sum())


@pytest.mark.slow
def test_outliers_among_bumps_are_found_and_the_error_bars_hold():
    ratios, gaps = [], []
    for seed in range(12):
        p, rng = ref.measure(BUMPS, 5, 40, seed), np.random.default_rng(seed)
        variances = np.where(rng.permutation(100) < 10, 1e5, 1) * p.v
        y = p.y + np.sqrt(variances - p.v) * rng.standard_normal(100)
        solution = jaxsbl.sbl(BUMPS, y, "per-row")
        assert solution.converged and solution.method_name == "sampler" and solution.mean.shape == (200,)
        wild = abs(y - BUMPS @ p.x) > 10 * p.v**0.5
        assert np.mean(solution.noise_var[wild] > 30 * p.v) > 0.8 and 0.5 < np.median(solution.noise_var) / p.v < 2
        ratios.append(overconfidence(solution, p.x))
        gaps.append(ref.db(solution.mean, p.x) - ref.least_squares_db(p))
    assert np.median(gaps) < 3 and np.sum(np.array(ratios) > 10) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("model", ["correlated frames", "a real x in groups", "two dictionaries"])
def test_with_noisy_rows_the_mean_is_the_posteriors_at_the_variances_returned(model):
    rng, joint, real = np.random.default_rng(0), model == "two dictionaries", model == "a real x in groups"
    beta = 0.9 if model == "correlated frames" else 0.0
    a = ref.gaussian(rng, (1 + joint, 20, 24), real)
    x = np.zeros((len(a), 24, 6))
    x[:, 4:6] = rng.standard_normal((len(a), 2, 6)) @ np.linalg.cholesky(ref.toeplitz(beta, 6)).T
    deviations = np.full((len(a), 20, 1), 0.01)
    deviations[0, 3] = deviations[-1, 11] = 3
    y = a @ x + deviations * ref.gaussian(rng, (len(a), 20, 6), real)
    if joint:
        solution = jaxsbl.joint_sbl(a, y, "per-row", solver=jaxsbl.Sampler())
    else:
        solution = jaxsbl.tsbl(a[0], y[0], "per-row", beta, real=real, groups=2 if real else None)
    variances, means = np.reshape(solution.noise_var, (-1, 20, 1)), np.reshape(solution.mean, x.shape)
    assert solution.method_name == "sampler" and np.flatnonzero(solution.support).tolist() == [4, 5]
    np.testing.assert_array_equal(variances > 0.1, deviations > 1)
    for one, frames, own, mean in zip(a, y, np.asarray(variances), means, strict=True):
        white = [part / np.sqrt(own) for part in (one, frames)]
        if real:
            white = [np.sqrt(2) * np.vstack([part.real, part.imag]) for part in white]
        assert error(mean, ref.kronecker_posterior(*white, np.array(solution.gamma), 1.0, beta)[0]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("beta", [0.95, None], ids=["given", "learned"])
def test_correlated_frames_get_true_error_bars(beta):
    """Taken as independent, these frames would count as eight times the evidence that they are."""
    cases = [ref.measure(BUMPS, 10, 5, seed, frames=8, beta=0.95) for seed in range(16)]
    ratios = [overconfidence(solve(BUMPS, p.y, p.v, beta), p.x) for p in cases]
    assert 0.5 < np.median(ratios) < 1.6 and max(ratios) < 5


@pytest.mark.slow
def test_tracking_a_support_takes_one_short_chain():
    """A cold solve of these takes two whole ones."""
    rng = np.random.default_rng(0)
    x = np.where(np.isin(np.arange(200), [20, 24, 60, 65, 100, 104, 140, 170]), 1 + rng.random(200), 0)
    last, sweeps, errors = solve(BUMPS, BUMPS @ x + 0.02 * rng.standard_normal(100), 4e-4), [], []
    for place in range(170, 176):
        x = x * (1 + 0.03 * rng.standard_normal(200))
        x[[place, place + 1]] = 0, x[place]
        y = BUMPS @ x + 0.02 * rng.standard_normal(100)
        cold, last = solve(BUMPS, y, 4e-4), solve(BUMPS, y, 4e-4, start=last)
        assert last.converged and last.method_name == cold.method_name == "sampler"
        sweeps.append([last.inner_steps, cold.inner_steps])
        errors.append([error(last.mean, x), error(cold.mean, x)])
    assert np.divide(*np.sum(sweeps, axis=0)) < 0.4 and np.divide(*np.median(errors, axis=0)) < 1.2


@pytest.mark.slow
def test_a_start_from_another_signal_is_not_believed():
    p, other = (ref.measure(BUMPS, 12, 30, seed) for seed in range(2))
    cold, misled = solve(BUMPS, p.y, p.v), solve(BUMPS, p.y, p.v, start=solve(BUMPS, other.y, other.v))
    assert 2 * misled.inner_steps > cold.inner_steps and overconfidence(misled, p.x) < 5


@pytest.mark.slow
def test_a_start_saves_rounds_under_a_likelihood():
    p = ref.measure(BUMPS, 5, 30)
    level = np.quantile(p.y, 0.9)
    clipped = Intervals(np.minimum(p.y, level), np.where(p.y > level, np.inf, p.y))
    cold = jaxsbl.sbl(BUMPS, clipped, p.v, solver=Sampler())
    again = jaxsbl.sbl(BUMPS, clipped, p.v, solver=Sampler(), start=cold)
    assert again.converged and 3 * again.inner_steps < cold.inner_steps and overconfidence(again, p.x) < 5


@pytest.mark.slow
def test_many_copies_of_a_column_leave_the_chains_finite():
    """Beyond the rows that are kept the bumps are all but equal, and some so small that their products underflow."""
    copies = np.eye(100)[np.tile(np.arange(50), 5)]
    for seed in (0, 2, 6, 11, 15):
        p = ref.measure(BUMPS, 4, 12, seed)
        solution = jaxsbl.sbl(copies @ BUMPS, copies @ p.y)
        assert solution.converged and 0.5 < solution.noise_var / (5 * p.v) < 2


@pytest.mark.slow
def test_the_slopes_of_the_inclusion_and_the_variance_are_the_posteriors():
    """Two near copies compete for one coefficient of 1, so both follow from the odds of the two."""
    a = np.linalg.qr(ref.problem(20, 10).a)[0]
    a[:, 1] = a[:, 0] + 0.02 * a[:, 1]
    a /= np.linalg.norm(a, axis=0)
    y, v = a[:, :2] @ [0.7, 0.3], 1e-4

    def doubt(y):
        solution = jaxsbl.sbl(a, y, v, solver=Sampler())
        return jnp.stack([solution.inclusion[0], solution.variance.sum()]), solution

    slopes, solution = jax.jit(jax.jacrev(doubt, has_aux=True))(y)
    share = scipy.special.expit(np.diff((y @ a[:, 1::-1]) ** 2)[0] / (2 * v))
    expected = share * (1 - share) * (a[:, 0] - a[:, 1]) / v
    assert solution.method_name == "sampler" and solution.support[0] and 0.6 < share < 0.8
    assert error(slopes[0], expected) < 0.3
    assert error(slopes[1], -2 * expected) < 0.3  # if the other copy is the one, both coefficients are off by 1


@pytest.mark.slow
def test_after_a_greedy_search_the_inclusion_has_a_slope_too():
    a = np.linalg.qr(ref.problem(20, 10).a)[0]
    y, v = a[:, 0] + 0.03 * a[:, 1], 1e-4

    def weak_inclusion(size):
        solution = jaxsbl.sbl(a, y + size * a[:, 1], v, solver=Sampler())
        return solution.inclusion[1], solution

    (share, solution), slope = jax.jit(jax.value_and_grad(weak_inclusion, has_aux=True))(0.0)
    assert solution.method_name == "greedy" and 0.01 < share < 0.5
    assert float(slope) == pytest.approx(float(share * (1 - share)) * 0.03 / v, rel=0.2)
