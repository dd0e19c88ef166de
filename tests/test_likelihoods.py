"""Each likelihood's two derivatives, and the moments of a truncated Gaussian, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxsbl._core.likelihoods import make_intervals, make_outliers, make_poisson
from jaxsbl._numerics.compile import compiled
from jaxsbl._numerics.gaussians import above_zero, between


def moments(log_density, low, high):
    """The mean and the variance, by Gauss and Legendre's rule."""
    nodes, weights = np.polynomial.legendre.leggauss(600)
    z = low + (high - low) * (nodes + 1) / 2
    weights = weights * np.exp(log_density(z) - log_density(z).max())
    mean = np.average(z, weights=weights)
    return mean, np.average((z - mean) ** 2, weights=weights)


BOUNDS = [
    (-1, 2),
    (0, 1e10),
    (-1e10, -4.99),
    (5.01, 1e10),
    (40, 41),
    (-300, -299),
    (2, 2.02),
    (2, 2.001),
    (-1e10, 1e10),
]


@pytest.mark.parametrize("dtype, accuracy", [(np.float64, 1e-7), (np.float32, 3e-3)])
def test_a_normal_between_bounds(dtype, accuracy):
    low, high = np.array(BOUNDS, dtype).T
    near = np.clip(0, low, high).astype(float)
    reach = 12 / np.maximum(abs(near) / 3, 1)
    ends = zip(np.maximum(low, near - reach), np.minimum(high, near + reach), strict=True)
    expected = np.transpose([moments(lambda z: -(z**2) / 2, *both) for both in ends])
    np.testing.assert_allclose(compiled(between)(low, high), expected, atol=accuracy)
    assert np.isfinite(jax.jit(jax.jacfwd(compiled(between), (0, 1)))(low, high)).all()


def test_a_gaussian_above_zero_keeps_its_digits_far_below_it():
    mean = np.array([30, 0.5, 0, -9, -11, -2e4])
    log_mass, *found = compiled(above_zero)(mean, np.full(6, 4.0))
    ends = np.where(mean > 0, mean + 24, 160 / np.maximum(-mean, 6))
    expected = [moments(lambda z, m=m: (2 * m - z) * z / 8, 0, end) for m, end in zip(mean, ends, strict=True)]
    np.testing.assert_allclose(found, np.transpose(expected), rtol=1e-6)
    np.testing.assert_allclose(log_mass, stats.norm.logcdf(mean / 2), rtol=1e-9, atol=1e-15)


@compiled
def posterior(build, arguments, mean, variance):
    """Of z, in the user's units."""
    likelihood = build(*arguments)
    unit, shape = likelihood.unit, (1, 1, -1)
    scores = likelihood.compute_scores(
        mean.reshape(shape) / unit, variance.reshape(shape) / unit**2, likelihood.first_logs
    )
    return mean + variance * scores.slope[0, 0] / unit, variance - variance**2 * scores.curvature[0, 0] / unit**2


def by_quadrature(log_likelihood, mean, variance):
    def one(i, m, s):
        return moments(lambda z: log_likelihood(i, z) - ((z - m) / s) ** 2 / 2, m - 12 * s, m + 12 * s)

    return np.transpose([one(i, m, s) for i, (m, s) in enumerate(zip(mean, np.sqrt(variance), strict=True))])


MEAN, VARIANCE = np.array([0.3, -1.0, 2.0, 0.0, 1.0]), np.array([1.0, 0.3, 0.05, 2.0, 0.5])


def test_intervals():
    low, high = np.array([0, -np.inf, 2.2, -np.inf, 3.0]), np.array([1, -2, 2.2, np.inf, np.inf])

    def log_likelihood(i, z):
        if low[i] == high[i]:
            return stats.norm.logpdf(low[i], z, 0.4)
        return np.log(stats.norm.cdf(high[i], z, 0.4) - stats.norm.cdf(low[i], z, 0.4) + 1e-300)

    found = posterior(make_intervals, (low[None, None], high[None, None], jnp.array(0.16)), MEAN, VARIANCE)
    np.testing.assert_allclose(found, by_quadrature(log_likelihood, MEAN, VARIANCE), atol=1e-6)


@pytest.mark.parametrize("noise_var", [0.0, 0.3])
def test_counts(noise_var):
    counts, offset = np.array([0.0, 3, 40, 1, 9]), np.array([0.0, 1, 2, -1, 0.5])
    mean, variance = posterior(
        make_poisson, (counts[None, None], offset[None, None], np.array(noise_var)), MEAN, VARIANCE
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    factors = np.exp(noise_var**0.5 * nodes - noise_var / 2)

    def log_likelihood(i, z):
        return special.logsumexp(stats.poisson.logpmf(counts[i], np.outer(np.exp(z + offset[i]), factors)), 1, weights)

    expected = by_quadrature(log_likelihood, MEAN, VARIANCE)
    np.testing.assert_allclose(mean, expected[0], atol=0.02)
    np.testing.assert_allclose(variance, expected[1], rtol=0.12)


def test_outliers_learn_the_common_variance_and_the_share_of_loud_rows():
    rng = np.random.default_rng(0)
    z, loud = rng.standard_normal(4000), rng.random(4000) < 0.3
    y = z + np.where(loud, 5, 0.01) * rng.standard_normal(4000)

    @compiled
    def learned(y, z):
        likelihood = make_outliers(y)
        at = z / likelihood.unit, jnp.full_like(z, 1e-9)
        logs = jax.lax.fori_loop(
            0, 60, lambda _, logs: likelihood.compute_scores(*at, logs).logs, likelihood.first_logs
        )
        return jnp.exp(logs[0]) * likelihood.unit**2, jax.nn.sigmoid(logs[1])

    assert learned(y[None, None], z[None, None]) == pytest.approx((1e-4, 0.3), rel=0.1)
