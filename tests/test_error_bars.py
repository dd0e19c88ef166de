"""The learned prior: its averages against enumeration, and its error bars against the true error."""

import jax
import numpy as np
import pytest
import reference as ref
import scipy.stats
from reference import error

import jaxsbl
from jaxsbl import Method, Rotated, Status

M, N = 200, 400
A = ref.problem(M, N, rho=0.5).a
solve = jax.jit(jaxsbl.sbl, static_argnames="sparse")


def observed(x, snr_db, seed=0, a=A):
    noise_var = np.mean((a @ x) ** 2) * 10 ** (-snr_db / 10)
    return a @ x + np.sqrt(noise_var) * np.random.default_rng([seed, 2]).standard_normal(len(a)), noise_var


def overconfidence(solutions, truths):
    errors = [np.sum(np.abs(s.mean - x) ** 2) for s, x in zip(solutions, truths, strict=True)]
    return np.sum(errors) / np.sum([s.variance.sum() for s in solutions])


@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.parametrize("frames, beta, complex_", [(1, 0.0, False), (4, -0.7, True)])
def test_with_orthonormal_columns_the_averages_are_exact(frames, beta, complex_, sparse):
    a = np.linalg.qr(ref.problem(60, 40, complex_=complex_).a)[0]
    p = ref.measure(a, 12, 3, frames=frames, beta=beta, complex_=complex_)
    solution = jaxsbl.tsbl(a, p.y, p.v, beta, solver=Rotated(), sparse=sparse, tol=1e-22)
    levels, weights, *_ = solution._averaging.restart
    inclusion, mean, covariance = ref.mixture_posterior(a.conj().T @ p.y, np.append(0, levels), weights, p.v, beta)
    assert np.any((inclusion > 0.1) & (inclusion < 0.9))
    offset = mean - solution.mean
    moments = covariance + np.real(offset[:, :, None] * offset[:, None].conj())
    np.testing.assert_allclose(solution.inclusion, inclusion, rtol=1e-6)
    np.testing.assert_allclose(solution.variance, np.diagonal(moments, 0, 1, 2), rtol=1e-6)
    np.testing.assert_allclose(solution.lag_covariance, np.diagonal(moments, 1, 1, 2), rtol=1e-6, atol=1e-12)
    if not sparse:
        np.testing.assert_allclose(solution.mean, mean, rtol=1e-6)
        np.testing.assert_array_equal(solution.support, inclusion > 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("known", [True, False], ids=["known noise", "learned noise"])
@pytest.mark.parametrize("snr_db", [10, 20, 40])
def test_the_variance_is_the_squared_error_and_intervals_cover(snr_db, known):
    cases = [ref.measure(A, 60, snr_db, seed) for seed in range(48)]
    solutions = [solve(A, p.y, p.v if known else None) for p in cases]
    assert np.mean([s.method_name == "rotated" for s in solutions]) > 0.9
    assert all(s.converged for s in solutions) and 0.8 < overconfidence(solutions, [p.x for p in cases]) < 1.3
    x, inclusion = np.stack([p.x for p in cases]), np.stack([s.inclusion for s in solutions])
    low, high = np.stack([s.interval(0.9) for s in solutions], axis=1)
    assert 0.85 < np.mean(((low <= x) & (x <= high))[inclusion > 0.9]) < 0.94
    doubtful = (inclusion > 0.1) & (inclusion < 0.9)
    assert np.mean(x[doubtful] != 0) == pytest.approx(np.mean(inclusion[doubtful]), abs=0.12)


@pytest.mark.slow
def test_the_averaged_mean_has_less_error_and_is_the_posterior_at_its_gamma():
    """Less on average: in a single draw, pruning can be lucky."""
    ratios = []
    for p in [ref.measure(A, 60, 15, seed) for seed in range(24)]:
        sparse, averaged = solve(A, p.y, p.v), solve(A, p.y, p.v, sparse=False)
        ratios.append(error(averaged.mean, p.x) / error(sparse.mean, p.x))
        assert averaged.mean.all()
        assert error(averaged.mean, ref.kronecker_posterior(A, p.y, np.array(averaged.gamma), p.v)[0]) < 0.01
    assert np.mean(ratios) < 1 - 2 * scipy.stats.sem(ratios), np.round(ratios, 2)


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [True, False])
def test_the_sampler_has_doubts_too(sparse):
    cases = [ref.problem(30, 60, 6, 15, seed) for seed in range(24)]
    solutions = [solve(p.a, p.y, p.v, sparse=sparse) for p in cases]
    assert all(s.method_name == "sampler" and s.converged and s.variance.all() for s in solutions)
    assert 0.6 < overconfidence(solutions, [p.x for p in cases]) < 1.6
    p, last = cases[-1], solutions[-1]
    if sparse:
        assert error(last.mean, ref.kronecker_posterior(p.a, p.y, np.array(last.gamma), p.v)[0]) < 1e-10
    else:  # the draws and the summed choices estimate the same mean
        assert np.sum((last.mean - last.inclusion * last._averaging.slab_mean) ** 2) < 0.1 * last.variance.sum()


@pytest.mark.slow
@pytest.mark.parametrize("signal", ["power law", "Student-t", "one huge coefficient"])
def test_compressible_signals_stay_on_the_fast_path_and_admit_their_error(signal):
    rng = np.random.default_rng(0)
    draw = {
        "power law": lambda: rng.permutation(1 / np.arange(1, N + 1)),
        "Student-t": lambda: rng.standard_t(3, N),
        "one huge coefficient": lambda: rng.permutation(np.append(30, np.arange(1, N) ** -2.0)),
    }[signal]
    truths = [draw() * rng.choice([-1, 1], N) for _ in range(4)]
    solutions = [solve(A, *observed(x, 70, seed)) for seed, x in enumerate(truths)]
    assert all(s.method == Method.ROTATED and s.status in (Status.CONVERGED, Status.AMBIGUOUS) for s in solutions)
    assert 0.7 < overconfidence(solutions, truths) < 1.5


def test_few_coefficients_leave_little_doubt_about_the_rest():
    """A level that sank below the noise would give every zero an inclusion near 0.2."""
    for seed in range(4):
        p = ref.measure(A, 4, 20, seed)
        assert np.median(jaxsbl.sbl(A, p.y, p.v, solver=Rotated()).inclusion) < 0.02


def test_a_noise_level_given_too_low_still_gets_true_error_bars():
    cases = [ref.measure(A, 40, 20, seed) for seed in range(6)]
    solutions = [solve(A, p.y, 0.4 * p.v) for p in cases]
    assert all(s.method == Method.ROTATED for s in solutions)
    assert overconfidence(solutions, [p.x for p in cases]) < 2


@pytest.mark.parametrize("k, snr_db, method", [(40, 20, "rotated"), (10, 60, "greedy")])
def test_nothing_is_known_behind_a_column_of_zeros(k, snr_db, method):
    p, a = ref.measure(A[:, 1:], k, snr_db), np.pad(A[:, 1:], ((0, 0), (1, 0)))
    solution = solve(a, p.y, p.v)
    assert solution.method_name == method and solution.mean[0] == 0
    assert solution.inclusion[0] == pytest.approx(k / N, rel=0.3)
    assert solution.variance[0] > 10 * np.median(solution.variance[solution.support])


def test_heavy_noise_on_orthogonal_rows_is_not_taken_for_faint_coefficients():
    a = np.linalg.qr(A.T)[0].T
    cases = [ref.measure(a, 12, 6, seed) for seed in range(8)]
    assert 0.6 < np.median([jaxsbl.sbl(a, p.y, solver=Rotated()).noise_var / p.v for p in cases]) < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("beta", [0.0, None])
def test_nearly_equal_frames_are_recovered_whatever_beta_says(beta):
    for snr_db, worst in [(5, -5), (40, -38)]:
        p = ref.problem(120, 240, 30, snr_db, rho=0.7, frames=16, beta=0.999)
        solution = jaxsbl.tsbl(p.a, p.y, None, beta, solver=Rotated())
        assert ref.db(solution.mean, p.x) < worst and overconfidence([solution], [p.x]) < 2.5


def test_intervals_leave_equal_tails_of_the_spike_and_slab():
    p = ref.measure(A, 60, 12)
    solution = solve(A, p.y, p.v)
    inclusion, mean, variance = (np.asarray(part) for part in solution._averaging[:3])
    low, high = (np.asarray(bound) for bound in solution.interval(0.8))
    slab = scipy.stats.norm(mean, np.sqrt(variance))
    below = inclusion * slab.cdf(low) + (1 - inclusion) * (low > 0)
    above = inclusion * slab.sf(high) + (1 - inclusion) * (high < 0)
    for tail, bound in [(below, low), (above, high)]:
        free = (bound != 0) & (bound != solution.mean)
        np.testing.assert_allclose(tail[free], 0.1)
        assert free.sum() > 20 and tail.max() < 0.1 + 1e-9
    assert not low[inclusion < 0.1].any() and not high[inclusion < 0.1].any()


def test_complex_intervals_bound_each_part_for_a_whole_batch():
    p = ref.problem(frames=3, complex_=True)
    gamma = 1.0 * p.x.any(axis=1)
    batch = jax.vmap(lambda y: jaxsbl.posterior(p.a, y, gamma, p.v))(np.stack([p.y, -p.y]))
    reach = scipy.stats.norm.ppf(0.975) * np.sqrt(batch.variance / 2) * (1 + 1j)
    np.testing.assert_allclose(batch.interval(0.95), [batch.mean - reach, batch.mean + reach])


def test_bad_levels():
    solution = solve(A, *observed(np.eye(N)[0], 20))
    for level in (0, 1, 90, -0.5, np.nan, [0.5, 0.9]):
        with pytest.raises(ValueError, match="level"):
            solution.interval(level)
    assert np.isnan(jax.jit(lambda level: solution.interval(level))(1.5)).all()
    with pytest.raises(ValueError, match="sparse must be True or False"):
        jaxsbl.sbl(A, A[:, 0], sparse="no")


def test_a_run_with_few_steps_to_spare_settles_for_the_looser_tolerance():
    p = ref.measure(A, 60, 20)
    whole = jaxsbl.sbl(A, p.y, p.v, solver=Rotated())
    short = jaxsbl.sbl(A, p.y, p.v, solver=Rotated(), max_steps=int(whole.steps) - 3)
    assert short.converged and short.steps == whole.steps - 3
    assert np.sum((short.mean - whole.mean) ** 2) < 0.03**2 * whole.variance.sum()
