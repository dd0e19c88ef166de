"""Signals that the sampler cannot describe, and the Gaussian prior that answers in its place."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import scipy.fft
import scipy.optimize
from reference import db, error

import jaxsbl
from jaxsbl import Method, Prior

M, N = 24, 48
GAMMA = (1 + np.arange(N) / 2) ** -3.0


def smooth_signal(seed=0, frames=None, complex_=False):
    """A dense x whose variance falls with the place, seen through a blur of its cosines."""
    rng = np.random.default_rng(seed)
    a = ref.bumps(M, N, 0.03) @ scipy.fft.idct(np.eye(N), norm="ortho", axis=0) + 0.01 * rng.standard_normal((M, N))
    x = np.sqrt(GAMMA)[:, None] * ref.gaussian(rng, (N, frames or 1), complex_)
    x = x @ np.linalg.cholesky(ref.toeplitz(0.9, frames)).T if frames else x[:, 0]
    return a, a @ x + 0.001 * ref.gaussian(rng, (M, *x.shape[1:]), complex_), x


def flat_signal(seed=0):
    """A dense x of one variance, behind unit columns that are alike."""
    rng = np.random.default_rng(seed)
    a = ref.bumps(M, N, 0.03) + 0.02 * rng.standard_normal((M, N))
    a /= np.linalg.norm(a, axis=0)
    return a, a @ rng.standard_normal((N, 6)) + 0.3 * rng.standard_normal((M, 6))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [{}, {"frames": 4, "complex_": True}], ids=["one frame", "complex frames"])
def test_a_dense_signal_gets_nearly_the_answer_of_its_true_prior(kind):
    gaps, ratios = [], []
    for seed in range(5):
        a, y, x = smooth_signal(seed, **kind)
        solution = jaxsbl.tsbl(a, y)
        assert solution.method == Method.GAUSSIAN and solution.converged and solution.support.all()
        mean, variance, _ = ref.kronecker_posterior(a, y, solution.gamma, solution.noise_var, float(solution.beta))
        assert error(solution.mean, mean) < 1e-3 and error(solution.variance, variance) < 0.05
        gaps.append(db(solution.mean, x) - db(ref.kronecker_posterior(a, y, GAMMA, 1e-6, 0.9)[0], x))
        ratios.append(np.sum(abs(np.asarray(solution.mean) - x) ** 2) / float(solution.variance.sum()))
    assert np.median(gaps) < 2 and 1 / 3 < np.median(ratios) < 3
    low, high = solution.interval(0.9)
    assert error(high.real - low.real, 2 * 1.645 * np.sqrt(solution.variance / (1 + np.iscomplexobj(x)))) < 0.01


def test_a_flat_prior_peaks_the_evidence_whatever_the_columns_order_and_units():
    def cost(logs):
        """Half a value more holds each of γ and σ² off zero."""
        return -ref.log_density(a, y, np.exp(np.full(N, logs[0])), np.exp(logs[1])) - logs.sum() / 4

    a, y = flat_signal()
    solution = jaxsbl.tsbl(a, y, beta=0.0, tol=1e-16)
    peak = scipy.optimize.minimize(cost, [0, 0])
    assert solution.method == Method.GAUSSIAN
    np.testing.assert_allclose(solution.gamma, np.exp(peak.x[0]), rtol=0.002)
    np.testing.assert_allclose(solution.noise_var, np.exp(peak.x[1]), rtol=0.002)

    order, units = np.random.default_rng(1).permutation(N), np.geomspace(1e-3, 1e3, N)
    changed = jaxsbl.tsbl(a[:, order] * units, y, beta=0.0, tol=1e-16)
    assert error(changed.mean * units[:, None], solution.mean[order]) < 2e-3


def test_a_sparse_signal_keeps_its_zeros():
    for seed in range(5):
        p = ref.measure(flat_signal(seed)[0], 3, 30, seed)
        assert jaxsbl.sbl(p.a, p.y).support.sum() <= 5


@pytest.mark.slow
def test_a_column_that_is_ruled_out_stays_out():
    a, y, _ = smooth_signal()
    solution = jaxsbl.sbl(a, y, prior=Prior(odds=np.arange(N) != 40))
    assert solution.method == Method.GAUSSIAN and np.flatnonzero(~solution.support).tolist() == [40]


@pytest.mark.slow
def test_draws_match_the_dense_posterior_and_give_no_sets():
    a, y, _ = smooth_signal()
    solution, draws = jaxsbl.sbl(a, y), jaxsbl.sample(jax.random.key(0), a, y, draws=500)
    assert np.median(np.var(draws, axis=0) / solution.variance) == pytest.approx(1, abs=0.1)
    assert np.max(abs(np.mean(draws, axis=0) - solution.mean) / np.sqrt(solution.variance)) < 0.25
    assert jaxsbl.credible_sets(a, draws) == []


@pytest.mark.slow
def test_each_member_of_a_batch_chooses_for_itself_and_has_its_derivative():
    a, y, x = smooth_signal()
    ys = np.stack([y, ref.measure(a, 2, 40).y])

    def loss(a):
        solutions = jax.vmap(lambda y: jaxsbl.sbl(a, y, tol=1e-24, max_steps=5000))(ys)
        return jnp.sum((solutions.mean - x[None]) ** 2), solutions.method

    with_slope = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, methods), slope = with_slope(a)
    assert methods[0] == Method.GAUSSIAN and methods[1] != Method.GAUSSIAN
    step = 1e-7 * slope / np.linalg.norm(slope)
    difference = (with_slope(a + step)[0][0] - with_slope(a - step)[0][0]) / 2
    assert difference.item() == pytest.approx(np.sum(slope * step).item(), rel=1e-3)


@pytest.mark.slow
def test_a_support_in_the_first_columns_stands_out_of_a_dense_answer():
    rng = np.random.default_rng(0)
    solutions = [
        jaxsbl.sbl(a, a[:, :4] @ [1, -1, 1, -1] + 0.3 * rng.standard_normal(20), 0.09)
        for a in rng.standard_normal((8, 20, 30))
    ]
    assert any(solution.method == Method.GAUSSIAN for solution in solutions)
    assert min(solution.inclusion[:4].min() for solution in solutions) > 0.9


@pytest.mark.slow
def test_a_dense_answers_inclusion_has_the_samplers_slope():
    a, y, _ = smooth_signal()

    def count(noise_var, solver):
        solution = jaxsbl.sbl(a, y, noise_var, solver=solver)
        return solution.inclusion.sum(), solution.method

    slope = jax.jit(jax.grad(count, has_aux=True))
    (ours, method), (samplers, _) = slope(1e-6, None), slope(1e-6, jaxsbl.Sampler())
    assert method == Method.GAUSSIAN and samplers != 0 and ours == pytest.approx(float(samplers), rel=1e-6)
