"""The greedy search and the refit of its atoms, against least squares and the joint Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from reference import error

import jaxsbl
from jaxsbl import Method

M, N = 120, 240
BUMPS, WHITE = ref.bumps(M, N, 4), ref.problem(M, N).a


@pytest.mark.parametrize("known", [True, False], ids=["known noise", "learned noise"])
@pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])
def test_the_answer_is_the_posterior_on_the_true_support(complex_, known):
    p = ref.problem(M, N, 5, 40, rho=0.9, complex_=complex_, frames=3, beta=0.7)
    solution = jaxsbl.tsbl(p.a, p.y, p.v if known else None)
    assert solution.converged and solution.method_name == "greedy"
    np.testing.assert_array_equal(solution.support, p.x[:, 0] != 0)
    mean, variance, _ = ref.kronecker_posterior(p.a, p.y, np.array(solution.gamma), solution.noise_var, solution.beta)
    assert error(solution.mean, mean) < 1e-5 and error(solution.variance, variance) < 0.05
    assert solution.noise_var == pytest.approx(p.v, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("distance", [4, 7, 10])
def test_two_overlapping_atoms_are_told_apart(distance, sign):
    """Single swaps leave most of these as three or four wrong atoms."""
    y = BUMPS[:, 100] + sign * 1.3 * BUMPS[:, 100 + distance] + 1e-4 * WHITE[:, 0]
    solution = jaxsbl.sbl(BUMPS, y, 1e-8 / M)
    assert solution.converged and np.flatnonzero(solution.support).tolist() == [100, 100 + distance]


def test_a_large_matrix_is_solved_to_all_its_digits():
    p = ref.problem(4096, 256, 12, 180)
    solution = jaxsbl.sbl(p.a, p.y)
    assert solution.method_name == "greedy" and ref.db(solution.mean, p.x) < ref.least_squares_db(p) + 0.1


@pytest.mark.slow
@pytest.mark.parametrize("known", [True, False], ids=["known noise", "learned noise"])
def test_a_support_of_many_sizes_is_found_whole(known):
    x = np.zeros(N)
    x[5::10] = 0.7 ** np.arange(24)  # each stands well clear of those that remain
    y = BUMPS @ x + 1e-7 * WHITE[:, 0]
    solution = jaxsbl.sbl(BUMPS, y, 1e-14 / M if known else None)
    assert solution.converged and solution.support[5::10].all() and error(solution.mean, x) < 1e-4


@pytest.mark.slow
def test_many_small_coefficients_do_not_pass_for_noise():
    rng = np.random.default_rng(0)
    a = ref.problem(M, N, rho=0.8).a
    x = np.where(np.arange(N) < 2, 1e4, rng.choice([-1, 1], N))
    hidden, alone = (jax.jit(jaxsbl.sbl)(a, y) for y in (a @ x, a[:, :2] @ x[:2] + rng.standard_normal(M)))
    assert hidden.method_name == "rotated"
    assert alone.method_name == "greedy" and np.flatnonzero(alone.support).tolist() == [0, 1]


@pytest.mark.parametrize("offset", [1e9, 1e11])
@pytest.mark.parametrize("noise_var", [0.01, None])
def test_a_huge_offset_leaves_the_small_coefficients_alone(offset, noise_var):
    a = np.column_stack([np.ones(M), np.sqrt(M) * WHITE[:, 1:]])
    rest = 2 * a[:, 3] - a[:, 50] + 0.1 * np.random.default_rng(5).standard_normal(M)
    solution = jaxsbl.sbl(a, offset + rest, noise_var)
    assert solution.converged and np.flatnonzero(solution.support).tolist() == [0, 3, 50]
    np.testing.assert_allclose(solution.mean[np.array([3, 50])], np.linalg.lstsq(a[:, [0, 3, 50]], rest)[0][1:], 1e-3)


@pytest.mark.slow
def test_a_batch_mixes_methods_and_each_member_keeps_its_gradient():
    """All coefficients stand far above the noise, so the mean is least squares on their columns."""
    counts, noise = (4, 50), 1e-3 * np.random.default_rng(7).standard_normal(M)

    def loss(y):
        solution = jaxsbl.sbl(WHITE, y, 1e-6)
        return solution.mean @ jnp.arange(N, dtype=float), solution.method

    ys = np.stack([WHITE[:, :k].sum(axis=1) + noise for k in counts])
    slopes, methods = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(ys)
    assert methods.tolist() == [Method.GREEDY, Method.ROTATED]
    for slope, k, tolerance in zip(slopes, counts, (1e-3, 0.05), strict=True):
        assert error(slope, np.linalg.pinv(WHITE[:, :k]).T @ np.arange(k)) < tolerance


@pytest.mark.slow
def test_a_matrix_with_a_nan_can_be_masked_out_of_a_gradient():
    p = ref.problem(k=3, snr_db=50)

    def loss(matrices, y):
        batch = jax.vmap(lambda a: jaxsbl.sbl(a, y, p.v))(matrices)
        return jnp.sum(jnp.where(batch.converged[:, None], batch.mean, 0))

    slope = jax.jit(jax.grad(loss, 1))(np.stack([p.a, p.a * np.where(np.eye(30, 60), np.nan, 1)]), p.y)
    assert error(slope, np.linalg.pinv(p.a[:, p.x != 0]).sum(axis=0)) < 1e-3
