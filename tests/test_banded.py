"""Vector AMP with conjugate gradients and a variance for each band."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
import reference as ref
import scipy.linalg
from reference import error

import jaxsbl
from jaxsbl import Method, Rotated
from jaxsbl.observations import Intervals
from jaxsbl.operators import Convolution, Dense, Diagonal, Wavelet

RNG = np.random.default_rng(0)
LINE = np.exp(-0.5 * (np.arange(-4, 5) / 1.3) ** 2) / (1.3 * np.sqrt(2 * np.pi))
WIDE_LINE = np.exp(-0.5 * (np.arange(-6, 7) / 1.5) ** 2) / (1.5 * np.sqrt(2 * np.pi))
ROWS = RNG.standard_normal((400, 800))
GAINS = np.geomspace(1, 0.01, 400)
UNEVEN = GAINS[:, None] * ROWS


def uneven(gains=GAINS):
    return Diagonal(gains) @ Dense(ROWS)


def test_a_blurred_photograph_is_sharpened_with_true_error_bars():
    image = pywt.data.camera().reshape(64, 8, 64, 8).mean(axis=(1, 3)).ravel() / 255
    blur = Convolution(np.outer(LINE, LINE), (64, 64), "full")
    wavelets = Wavelet((64, 64), "db2")
    y = blur @ image + 0.005 * RNG.standard_normal(blur.shape[0])
    solution = jaxsbl.sbl(blur @ wavelets, y)
    restored = wavelets @ solution.mean
    assert solution.method == Method.BANDED and solution.converged
    assert ref.db(restored, image) < ref.db(y.reshape(72, 72)[4:-4, 4:-4].ravel(), image) - 3
    assert 1 / 2.5 < np.sum((restored - image) ** 2) / solution.variance.sum() < 2.5
    assert solution.noise_var == pytest.approx(0.005**2, rel=0.15)


@pytest.mark.slow
def test_the_bands_that_a_blur_hides_end_better_than_at_zero():
    """With tails that are too heavy, they take the other bands' errors for large coefficients."""
    image = pywt.data.camera().reshape(128, 4, 128, 4).mean(axis=(1, 3)).ravel() / 255
    wavelets = Wavelet((128, 128), "db2")
    a = Convolution(np.outer(WIDE_LINE, WIDE_LINE), (128, 128), "same") @ wavelets
    x = wavelets.rmatvec(image)
    solution = jaxsbl.sbl(a, a @ x + 0.01 * np.random.default_rng(1).standard_normal(128**2), 1e-4)
    bands = wavelets.column_bands()
    finest = np.bincount(bands)[bands] == 64**2
    assert solution.method == Method.BANDED and solution.converged
    assert error(solution.mean[finest], x[finest]) < 0.97


@pytest.mark.slow
def test_columns_in_arbitrary_units_are_not_taken_for_an_images():
    rng = np.random.default_rng(2)
    units = 10 ** rng.uniform(-1, 1, 800)
    p = ref.measure(UNEVEN, 80, 50)
    solution = jaxsbl.sbl(uneven() @ Diagonal(units), p.y, p.v, solver=Rotated())
    assert solution.method == Method.BANDED and solution.converged
    assert ref.db(solution.mean * units, p.x) < ref.least_squares_db(p) + 6


def test_with_gamma_given_the_mean_is_exact():
    a = scipy.linalg.convolution_matrix(LINE, 600)
    gamma = RNG.random(600)
    y = ref.gaussian(RNG, (608, 2), True)
    solution = jaxsbl.posterior(Convolution(LINE, 600), y, gamma, 0.01, beta=0.5, solver=Rotated())
    mean, variance, _ = ref.kronecker_posterior(a, y, gamma, 0.01, 0.5)
    assert solution.method == Method.BANDED and error(solution.mean, mean) < 1e-6
    assert solution.variance.sum() == pytest.approx(variance.sum(), rel=0.15)


@pytest.mark.slow
def test_complex_frames_in_float32():
    p = ref.measure(UNEVEN, 80, 40, frames=3, beta=0.7, complex_=True)
    a = Diagonal(GAINS.astype(np.float32)) @ Dense(ROWS.astype(np.float32))
    solution = jaxsbl.tsbl(a, p.y.astype(np.complex64), solver=Rotated())
    assert solution.method == Method.BANDED and solution.converged and solution.mean.dtype == np.complex64
    assert ref.db(solution.mean, p.x) < ref.least_squares_db(p) + 1 and solution.beta == pytest.approx(0.7, abs=0.1)


@pytest.mark.slow
def test_rounded_readings_of_a_positive_x():
    turn = np.linalg.qr(np.random.default_rng(1).standard_normal((400, 400)))[0]  # so that the rows are of one size
    p = ref.measure(turn @ UNEVEN, 40, 60)
    z = p.a @ np.abs(p.x)
    step = z.std() / 20
    low = step * np.floor(z / step)
    solution = jaxsbl.sbl(Dense(turn) @ uneven(), Intervals(low, low + step), positive=True, solver=Rotated())
    kept = p.x != 0
    midpoints = np.linalg.lstsq(p.a[:, kept], low + step / 2)[0]
    assert solution.method == Method.BANDED and solution.converged and solution.mean.min() == 0
    assert ref.db(solution.mean, np.abs(p.x)) < ref.db(midpoints, np.abs(p.x[kept])) + 1


@pytest.mark.slow
@pytest.mark.parametrize("options", [dict(tol=1e-20), dict(gradient="unrolled", tol=0.0, max_steps=4)])
def test_gradients_in_the_operator_match_finite_differences(options):
    p = ref.measure(UNEVEN, 40, 30)
    tilt = np.linspace(-1, 1, 400)

    @jax.jit
    def loss(t):
        solution = jaxsbl.sbl(uneven(GAINS * (1 + t * tilt)), p.y, p.v, solver=Rotated(), sparse=False, **options)
        return p.x @ solution.mean, solution.method

    slope, method = jax.jit(jax.grad(loss, has_aux=True))(0.0)
    assert method == Method.BANDED
    assert slope == pytest.approx(float(loss(1e-5)[0] - loss(-1e-5)[0]) / 2e-5, rel=1e-3)


@pytest.mark.slow
def test_draws_and_batches():
    a = Diagonal(GAINS) @ Dense(ROWS) @ Wavelet(800, "haar", 1)
    p = ref.measure(np.asarray(a.to_dense()), 40, 40)
    batch = jax.vmap(lambda y: jaxsbl.sbl(a, y, p.v, sparse=False))(jnp.stack([p.y, -p.y]))
    draws = jaxsbl.sample(jax.random.key(0), a, p.y, p.v, draws=100)
    assert batch.method.tolist() == [Method.BANDED] * 2 and ref.db(-batch.mean[1], p.x) < ref.least_squares_db(p) + 2
    assert np.sum((draws.mean(axis=0) - batch.mean[0]) ** 2) < 0.2 * batch.variance[0].sum()
    assert draws.var(axis=0).sum() == pytest.approx(float(batch.variance[0].sum()), rel=0.4)
