"""One E-step and the evidence, against the joint Gaussian of all frames."""

import jax
import numpy as np
import pytest
import reference as ref
from reference import error

import jaxsbl
from jaxsbl import GGAMP, CovarianceFree, Exact, Rotated

CASES = {
    "wide": dict(),
    "tall complex frames": dict(m=90, frames=3, complex_=True),
    "wide frames": dict(frames=4),
}
GAMMA = np.random.default_rng(0).random(60) ** 3 * (np.arange(60) % 7 > 0)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("solver", [Exact(), GGAMP(), Rotated(), CovarianceFree()], ids=lambda s: type(s).__name__)
def test_moments(solver, case):
    p = ref.problem(snr_db=15, rho=0.5, **CASES[case])
    for beta in (0.8, 0.0, -0.6):
        mean, variance, lag = ref.kronecker_posterior(p.a, p.y, GAMMA, p.v, beta)
        got = jaxsbl.posterior(p.a, p.y, GAMMA, p.v, beta, solver=solver)
        assert got.converged and error(got.mean, mean) < 1e-6
        if isinstance(solver, Exact):
            assert error(got.variance, variance) < 1e-10
            np.testing.assert_allclose(got.lag_covariance, lag, atol=1e-12)
        else:
            assert 1 / 2 < np.median(got.variance[GAMMA > 0] / variance[GAMMA > 0]) < 2


def test_probed_variances_approach_the_exact_ones():
    p = ref.problem(snr_db=40, rho=0.9)
    variance = ref.kronecker_posterior(p.a, p.y, GAMMA, p.v)[1]
    assert error(
        jaxsbl.posterior(p.a, p.y, GAMMA, p.v, solver=CovarianceFree(probes=1000)).variance, variance
    ) < 2 * np.sqrt(2 / 1000)


@pytest.mark.parametrize("frames", [None, 3])
def test_float32_keeps_tiny_variances(frames):
    """1 − γS cancels completely in float32 at 70 dB."""
    p = ref.problem(snr_db=70, rho=0.9, frames=frames, beta=0.5)
    gamma = np.any(p.x.reshape(60, -1) != 0, axis=1).astype(float)
    mean, variance, _ = ref.kronecker_posterior(p.a, p.y, gamma, p.v, 0.5)
    got = jaxsbl.posterior(np.float32(p.a), np.float32(p.y), gamma, p.v, 0.5)
    assert got.mean.dtype == np.float32 and error(got.mean, mean) < 1e-5 and error(got.variance, variance) < 0.01


@pytest.mark.parametrize("case", CASES)
def test_log_evidence(case):
    p = ref.problem(**CASES[case])
    a = p.a * np.linspace(0.1, 30, 60)
    for beta in (0.7, 0.0):
        assert jaxsbl.log_evidence(a, p.y, GAMMA, p.v, beta) == pytest.approx(
            ref.log_density(a, p.y, GAMMA, p.v, beta), 1e-8
        )


def test_log_evidence_has_two_derivatives_where_eigenvalues_meet():
    """Orthonormal columns, equal and zero γ, and β = 0."""
    rng = np.random.default_rng(0)
    point = (np.eye(6, 8), rng.standard_normal((6, 3)), np.array([1.0, 1, 1, 0, 0, 0, 0, 0]), 0.3, 0.0)
    point[0][:, 6:] = rng.standard_normal((6, 2))
    direction = [rng.standard_normal(np.shape(part)) for part in point]
    direction[2] = np.abs(direction[2])

    def along(function, t):
        return function(*(part + t * step for part, step in zip(point, direction, strict=True)))

    h, ours = 1e-5, jax.grad(lambda t: along(jaxsbl.log_evidence, t))
    low, middle, high = (along(ref.log_density, t) for t in (-h, 0, h))
    assert jax.jit(ours)(0.0) == pytest.approx((high - low) / (2 * h), 1e-6)
    assert jax.jit(jax.grad(ours))(0.0) == pytest.approx((high - 2 * middle + low) / h**2, 1e-4)


def test_log_evidence_is_nan_for_bad_traced_input():
    p = ref.problem()
    values = jax.vmap(lambda v: jaxsbl.log_evidence(p.a, p.y, GAMMA, v))(np.array([p.v, -1.0]))
    assert np.isnan(values).tolist() == [False, True]
