"""The sampler on windows. Each operator is just too large to be made a matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import scipy.linalg
from reference import error

import jaxsbl
from jaxsbl import FunctionOperator, Method, Prior, Status
from jaxsbl._core.flat import project_matrix
from jaxsbl._core.matrix import scale_columns
from jaxsbl._numerics.compile import compiled
from jaxsbl._sampler.windows.gram import find_entries
from jaxsbl._sampler.windows.lattice import survey_overlaps
from jaxsbl.operators import Convolution, Kronecker, SubsampledFFT, hstack

SIDE = 48
N = SIDE**2
LINE = np.exp(-0.5 * (np.arange(-4, 5) / 1.2) ** 2)
DECAY = np.exp(-np.arange(60) / 8)
LINE_BLUR = scipy.linalg.convolution_matrix(LINE, SIDE, "same")
BLUR = np.kron(LINE_BLUR, LINE_BLUR)
DECAYS = scipy.linalg.convolution_matrix(DECAY, N)[:N]


def blur():
    return Convolution(np.outer(LINE, LINE), (SIDE, SIDE), "same")


def decays(dtype=float):
    return Convolution(DECAY.astype(dtype), N, "causal")


def survey(a):
    return compiled(lambda a: survey_overlaps(scale_columns(a).operator))(a)


def test_a_flat_column_does_not_hide_how_redundant_a_blur_is():
    """The chain takes its number of passes from that, and with too few a cluster of spikes can stay stuck."""
    line = np.exp(-0.5 * (np.arange(-6, 7) / 1.5) ** 2)
    wide = Convolution(np.outer(line, line), (96, 96), "same")
    n = 96**2
    beside_sky = project_matrix(jnp.ones((1, n, 1)) / 96, hstack([wide, np.ones((n, 1))]), jnp.array([n]))
    kept = np.abs(np.fft.fft2(np.outer(line, line), (96, 96))) ** 2 > 0.01 * np.sum(line**2) ** 2
    assert kept.mean() < 1 / 3
    assert survey(wide).redundancy == survey(beside_sky).redundancy == 3
    assert survey(decays()).redundancy == 1


def overconfidence(solution, x):
    return np.sum(np.abs(np.asarray(solution.mean) - x) ** 2) / float(solution.variance.sum())


@pytest.mark.parametrize(
    "build, sides",
    [
        (decays, [1, N]),
        (lambda: Convolution(np.outer(LINE, LINE), (40, 100), "circular"), [40, 100]),
        (lambda: hstack([blur(), np.zeros((N, 1))]), [SIDE + 1, SIDE]),
        (lambda: hstack([decays(), Convolution(DECAY**2, N, "causal")]), [2, N]),
    ],
)
def test_windows_cover_each_column_once_and_those_of_a_turn_do_not_touch(build, sides):
    a = build()
    n = a.shape[1]
    overlaps = survey(a)
    lattice = overlaps.lattice
    assert overlaps.are_local and lattice.sides.tolist() == sides

    def list_turn(turn):
        numbers = jnp.arange(np.prod(np.asarray(lattice.counts // lattice.turns)), dtype=jnp.int32)
        return jax.vmap(lambda number: lattice.list_columns(n, jnp.float32([0.3, 0.8]), turn, number))(numbers)

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        turns = np.asarray(jax.vmap(list_turn)(jnp.arange(np.prod(np.asarray(lattice.turns)), dtype=jnp.int32)))
    np.testing.assert_array_equal(np.sort(turns[turns < n]), np.arange(n))
    for windows in turns:
        first, others = (np.isin(np.arange(n), part) for part in (windows[0], windows[1:]))
        assert abs(np.vdot(a @ first, a @ others)) < 1e-4 * np.vdot(a @ first, a @ first)


def test_columns_without_an_order_get_no_windows():
    order = np.random.default_rng(0).permutation(N)
    assert not survey(FunctionOperator(lambda x: blur().matvec(x[order]), (N, N), float)).are_local


def test_combs_find_the_entries_of_a_plain_function():
    gains = 1 + np.random.default_rng(0).random(N)
    a = FunctionOperator(lambda x: gains * blur().matvec(x), (N, N), float)
    at = (SIDE * np.arange(36, 48)[:, None] + np.arange(20, 32)).ravel()
    found = compiled(lambda a, lattice: find_entries(a, lattice)(at[:, None], at[None]))(a, survey(a).lattice)
    columns = gains[:, None] * BLUR[:, at]
    assert error(found, columns.T @ columns) < 1e-6


def test_blurred_points_on_a_flat_sky_have_true_error_bars():
    p = ref.measure(BLUR, 60, 30)
    solution = jaxsbl.sbl(hstack([blur(), np.ones((N, 1))]), p.y + 5, prior=Prior(always=[N]))
    assert solution.method == Method.WINDOWS and solution.converged
    assert ref.db(solution.mean[:-1], p.x) < ref.least_squares_db(p) + 6
    assert 1 / 3 < overconfidence(solution, np.append(p.x, 5)) < 3
    assert solution.noise_var == pytest.approx(p.v, rel=0.1)


@pytest.mark.slow
def test_a_plain_function_without_noise_is_solved_by_combs():
    p = ref.measure(BLUR, 60, 200)
    solution = jaxsbl.sbl(FunctionOperator(blur().matvec, (N, N), float), p.y)
    assert solution.method == Method.WINDOWS and ref.db(solution.mean, p.x) < -150


@pytest.mark.slow
def test_a_kronecker_product_of_correlated_factors_is_solved():
    factors = np.random.default_rng(0).standard_normal((2, 40, 60)) @ np.linalg.cholesky(ref.toeplitz(0.8, 60)).T
    p = ref.measure(np.kron(*factors), 60, 40)
    solution = jaxsbl.sbl(Kronecker(*factors), p.y, p.v)
    assert solution.method == Method.WINDOWS and ref.db(solution.mean, p.x) < ref.least_squares_db(p) + 3


@pytest.mark.slow
def test_complex_frames_in_float32_learn_their_correlation():
    p = ref.measure(np.fft.fft(np.eye(4096), norm="ortho")[:1400], 40, 30, frames=3, beta=0.8, complex_=True)
    solution = jaxsbl.tsbl(SubsampledFFT(4096, np.arange(1400), np.complex64), p.y.astype(np.complex64))
    assert solution.method == Method.WINDOWS and solution.mean.dtype == np.complex64
    assert ref.db(solution.mean, p.x) < ref.least_squares_db(p) + 1
    assert solution.beta == pytest.approx(0.8, abs=0.08) and 1 / 2 < overconfidence(solution, p.x) < 2


@pytest.mark.slow
def test_a_bound_and_a_prior_are_kept():
    p = ref.measure(DECAYS, 60, 30)
    scale = np.where(np.arange(N) < N // 2, 1.0, 30.0)
    x = scale * np.abs(p.x)
    odds = np.where((x == 0) & (np.arange(N) % 2 == 0), 0.0, 1.0)
    y = DECAYS @ x + p.y - DECAYS @ p.x
    solution = jaxsbl.sbl(decays(), y, p.v, positive=True, prior=Prior(odds=odds, scale=scale, bands=scale > 1))
    assert solution.method == Method.WINDOWS and solution.mean.min() == 0 and not solution.inclusion[odds == 0].any()
    assert np.sum((solution.mean - x) ** 2) < 2 * 10 ** (ref.least_squares_db(p) / 10) * np.sum(p.x**2)


@pytest.mark.slow
def test_a_batch_has_the_slopes_of_least_squares_and_a_status_for_each_member():
    p = ref.measure(DECAYS, 40, 70)
    kept = p.x != 0

    def score(y, kernel):
        solution = jaxsbl.sbl(Convolution(kernel, N, "causal"), y, p.v)
        return p.x @ solution.mean, (solution.status, solution.method)

    slope = jax.jit(jax.vmap(jax.grad(score, (0, 1), has_aux=True), (0, None)))
    (in_y, in_kernel), (status, method) = slope(np.stack([p.y, np.nan * p.y]), DECAY)
    assert status.tolist() == [Status.CONVERGED, Status.BAD_INPUT] and method[0] == Method.WINDOWS
    assert error(in_y[0], p.x[kept] @ np.linalg.pinv(p.a[:, kept])) < 1e-3
    assert in_kernel[0] @ DECAY == pytest.approx(-p.x @ p.x, rel=1e-3)  # a stronger kernel needs a weaker x


@pytest.mark.slow
def test_draws_have_the_moments_of_the_solution():
    p = ref.measure(DECAYS, 60, 25)
    solution = jaxsbl.sbl(decays(), p.y, p.v, sparse=False)
    draws = np.asarray(jaxsbl.sample(jax.random.key(1), decays(), p.y, p.v, draws=200))
    assert solution.method == Method.WINDOWS
    assert np.sum((draws.mean(axis=0) - solution.mean) ** 2) < 0.2 * solution.variance.sum()
    assert draws.var(axis=0).sum() == pytest.approx(float(solution.variance.sum()), rel=0.25)
    assert np.count_nonzero(draws) / len(draws) == pytest.approx(float(solution.inclusion.sum()), rel=0.05)


@pytest.mark.slow
def test_a_dense_image_is_handed_to_vector_amp():
    p = ref.measure(BLUR, N, 30)
    solution = jaxsbl.sbl(blur(), p.y, p.v, sparse=False)
    wiener = np.linalg.solve(BLUR.T @ BLUR + p.v / np.mean(p.x**2) * np.eye(N), BLUR.T @ p.y)
    assert solution.method == Method.BANDED and ref.db(solution.mean, p.x) < ref.db(wiener, p.x) + 0.5
