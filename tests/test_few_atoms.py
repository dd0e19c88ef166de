"""The greedy search and its working set, against least squares and the joint Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from reference import error

import jaxsbl
from jaxsbl import Method
from jaxsbl._default.policy import is_clear_cut
from jaxsbl._model.frames import modes, pull
from jaxsbl._model.prepared import scaled
from jaxsbl._model.problem import Given, pose
from jaxsbl._solvers import greedy
from jaxsbl._support.compile import compiled
from jaxsbl.operators import Dense

M, N = 120, 240
BUMPS, WHITE = ref.bumps(M, N, 4), ref.problem(M, N).a


@compiled
def searched(a, y, noise_var):
    problem = pose(scaled(Dense(a)), y, Given(None, noise_var, jnp.zeros(())), few_atoms=True)
    found = greedy.search(problem, problem.matrix.operator, None)
    return found, is_clear_cut(problem, problem.matrix.operator, found)


def search(a, y, noise_var):
    """The columns found, whether they are clear-cut, and the rest."""
    found, clear = jax.device_get(searched(a, y, None if noise_var is None else np.asarray(noise_var)))
    return sorted(found.fit.slots.column[found.fit.slots.used].tolist()), bool(clear), found


@pytest.mark.parametrize("known", [True, False], ids=["known noise", "learned noise"])
@pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])
def test_the_answer_is_the_posterior_on_the_true_support(complex_, known):
    p = ref.problem(M, N, 5, 40, rho=0.9, complex_=complex_, frames=3, beta=0.7)
    solution = jaxsbl.tsbl(p.a, p.y, p.v if known else None)
    assert solution.converged and solution.method == Method.EXACT and solution.steps < 15
    np.testing.assert_array_equal(solution.support, p.x[:, 0] != 0)
    mean, variance, _ = ref.kronecker_posterior(p.a, p.y, np.array(solution.gamma), solution.noise_var, solution.beta)
    assert error(solution.mean, mean) < 1e-5 and error(solution.variance, variance) < 0.05
    assert solution.noise_var == pytest.approx(p.v, rel=0.25)


def test_the_pivots_keep_the_least_squares_fit():
    p = ref.measure(BUMPS, 10, 50, seed=1)
    columns, _, found = search(p.a, p.y, p.v)
    residual = p.y - p.a[:, columns] @ np.linalg.lstsq(p.a[:, columns], p.y)[0]
    assert found.moves > len(columns) + 2  # so some atoms came and went
    assert error(found.fit.residual[0] * np.sqrt(np.mean(p.y**2)), residual) < 1e-8
    basis, unit = np.linalg.qr(p.a[:, columns])[0], p.a / np.linalg.norm(p.a, axis=0)
    np.testing.assert_allclose(found.fit.geometry.rest, 1 - np.sum((basis.T @ unit) ** 2, axis=0), atol=1e-8)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("distance", [4, 7, 10])
def test_two_overlapping_atoms_are_told_apart(distance, sign):
    """Single swaps leave most of these as three or four wrong atoms."""
    y = BUMPS[:, 100] + sign * 1.3 * BUMPS[:, 100 + distance] + 1e-4 * WHITE[:, 0]
    assert search(BUMPS, y, 1e-8 / M)[:2] == ([100, 100 + distance], True)


def test_a_large_matrix_is_searched_in_float32_and_solved_in_float64():
    p = ref.problem(4096, 256, 12, 180)
    solution = jaxsbl.sbl(p.a, p.y)
    assert solution.method == Method.EXACT and ref.db(solution.mean, p.x) < ref.least_squares_db(p) + 0.1


def test_the_search_soon_gives_up_on_many_atoms():
    for seed in range(3):
        p = ref.problem(400, 800, 160, 60, seed)
        _, clear, found = search(p.a, p.y, p.v)
        assert not clear and found.moves < 10


@pytest.mark.parametrize("known", [True, False], ids=["known noise", "learned noise"])
def test_a_support_that_outgrows_the_room_is_found_whole(known):
    x = np.zeros(N)
    x[5::10] = 0.7 ** np.arange(24)  # each stands well clear of those that remain
    y = BUMPS @ x + 1e-7 * WHITE[:, 0]
    solution = jaxsbl.sbl(BUMPS, y, 1e-14 / M if known else None)
    assert not search(BUMPS, y, 1e-14 / M if known else None)[1]
    assert solution.converged and solution.support[5::10].all() and error(solution.mean, x) < 1e-4


def test_many_small_coefficients_do_not_pass_for_noise():
    rng = np.random.default_rng(0)
    a = ref.problem(M, N, rho=0.8).a
    x = np.where(np.arange(N) < 2, 1e4, rng.choice([-1, 1], N))
    assert not search(a, a @ x, None)[1]
    assert search(a, a[:, :2] @ x[:2] + rng.standard_normal(M), None)[:2] == ([0, 1], True)


@pytest.mark.parametrize("offset", [1e9, 1e11])
@pytest.mark.parametrize("noise_var", [0.01, None])
def test_a_huge_offset_leaves_the_small_coefficients_alone(offset, noise_var):
    a = np.column_stack([np.ones(M), np.sqrt(M) * WHITE[:, 1:]])
    rest = 2 * a[:, 3] - a[:, 50] + 0.1 * np.random.default_rng(5).standard_normal(M)
    solution = jaxsbl.sbl(a, offset + rest, noise_var)
    assert solution.converged and np.flatnonzero(solution.support).tolist() == [0, 3, 50]
    np.testing.assert_allclose(solution.mean[np.array([3, 50])], np.linalg.lstsq(a[:, [0, 3, 50]], rest)[0][1:], 1e-3)


def test_a_batch_mixes_routes_and_each_member_keeps_its_gradient():
    """All coefficients stand far above the noise, so the mean is least squares on their columns."""
    counts, noise = (4, 24), 1e-3 * np.random.default_rng(7).standard_normal(M)

    def loss(y):
        solution = jaxsbl.sbl(WHITE, y, 1e-6)
        return solution.mean @ jnp.arange(N, dtype=float), solution.method

    ys = np.stack([WHITE[:, :k].sum(axis=1) + noise for k in counts])
    slopes, methods = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(ys)
    assert methods.tolist() == [Method.EXACT, Method.ROTATED]
    for slope, k, tolerance in zip(slopes, counts, (1e-3, 0.05), strict=True):
        assert error(slope, np.linalg.pinv(WHITE[:, :k]).T @ np.arange(k)) < tolerance


def test_a_matrix_with_a_nan_can_be_masked_out_of_a_gradient():
    p = ref.problem(k=3, snr_db=50)

    def loss(matrices, y):
        batch = jax.vmap(lambda a: jaxsbl.sbl(a, y, p.v))(matrices)
        return jnp.sum(jnp.where(batch.converged[:, None], batch.mean, 0))

    slope = jax.jit(jax.grad(loss, 1))(np.stack([p.a, p.a * np.where(np.eye(30, 60), np.nan, 1)]), p.y)
    assert error(slope, np.linalg.pinv(p.a[:, p.x != 0]).sum(axis=0)) < 1e-3


@pytest.mark.parametrize("frames", [2, 7, 60])
@pytest.mark.parametrize("beta", [0.0, 0.6, -0.9, 0.9999])
def test_the_pull_is_the_inverse_of_the_frames_covariance(beta, frames):
    np.testing.assert_allclose(pull(jnp.asarray(ref.toeplitz(beta, frames)), beta), np.eye(frames), atol=1e-9)


@pytest.mark.parametrize("frames", [2, 7, 60])
@pytest.mark.parametrize("beta", [0.0, 0.6, -0.9, 0.9999])
def test_the_modes_are_the_eigenvectors_of_the_frames_covariance(beta, frames):
    scales, basis = modes(jnp.asarray(beta), frames)
    np.testing.assert_allclose(basis.T @ basis, np.eye(frames), atol=1e-12)
    np.testing.assert_allclose(basis * scales[None] @ basis.T, ref.toeplitz(beta, frames), atol=1e-10)
