"""x ≥ 0, in both engines."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from reference import db
from scipy import stats

import jaxsbl
from jaxsbl._core.problem import Given, Structure, scale_problem
from jaxsbl._numerics.compile import compiled
from jaxsbl._numerics.gaussians import credible_interval
from jaxsbl._sampler.layout import Layout
from jaxsbl._sampler.refit import AtomHyper, fit_atoms
from jaxsbl._sampler.solver import prepare_for_sampler
from jaxsbl.observations import Intervals
from jaxsbl.operators import Dense
from jaxsbl.sklearn import SBLRegressor


def positive(p):
    p.y, p.x = p.y + p.a @ (abs(p.x) - p.x), abs(p.x)
    return p


def is_never_negative(solution):
    return solution.mean.min() >= 0 and solution.interval(0.999)[0].min() >= 0


def test_the_bound_recovers_more_non_zeros_than_any_sign_would_allow(tmp_path):
    p = positive(ref.problem(120, 240, 76, 60))
    solution = jaxsbl.sbl(p.a, p.y, positive=True)
    assert solution.converged and solution.method_name == "rotated" and is_never_negative(solution)
    assert db(solution.mean, p.x) < ref.least_squares_db(p) + 3
    assert 0.4 < np.sum((solution.mean - p.x) ** 2) / solution.variance.sum() < 2.5
    eqx.tree_serialise_leaves(tmp_path / "saved.eqx", solution)
    np.testing.assert_array_equal(jaxsbl.load_solution(tmp_path / "saved.eqx").interval(0.99), solution.interval(0.99))
    with pytest.warns(jaxsbl.ConvergenceWarning):
        assert db(jaxsbl.sbl(p.a, p.y, p.v, solver=jaxsbl.Rotated()).mean, p.x) > -20


@pytest.mark.slow
def test_correlated_frames_in_groups():
    rng, a = np.random.default_rng(0), ref.problem(60, 120).a
    x = abs(rng.standard_normal((120, 4)) @ np.linalg.cholesky(ref.toeplitz(0.9, 4)).T)
    x *= np.repeat(rng.permutation(60) < 8, 2)[:, None]
    y = a @ x + 0.1 * rng.standard_normal((60, 4))
    solution = jaxsbl.tsbl(a, y, groups=2, positive=True, sparse=False, solver=jaxsbl.Rotated())
    best = ref.kronecker_posterior(a, y, 1.0 * x.any(axis=1), 0.01, 0.9)[0]
    assert solution.converged and is_never_negative(solution) and db(solution.mean, x) < db(best, x) + 1
    assert 0.5 < np.sum((solution.mean - x) ** 2) / solution.variance.sum() < 2 and 0.7 < solution.beta < 0.99


def test_the_fit_of_similar_atoms_is_their_truncated_posterior():
    a = ref.bumps(30, 30, 3.0)[:, [10, 12, 16]]
    a /= np.linalg.norm(a, axis=0)
    y = a @ [1.0, -0.1, 0.2]

    @compiled
    def moments(a, y):
        given = Given(None, jnp.array(0.01), jnp.array(0.0))
        problem = prepare_for_sampler(scale_problem(Dense(a), y[None], given, Structure(positive=True)))
        hyper = AtomHyper(1 / problem.x_unit**2, problem.given.noise_var[None], problem.given.beta)
        mean, variance, _ = fit_atoms(Layout.of(problem), jnp.arange(3), hyper).posterior
        return mean[0, 0] * problem.x_unit, variance[0, 0] * problem.x_unit**2

    covariance = np.linalg.inv(a.T @ a / 0.01 + np.eye(3))
    draws = np.random.default_rng(0).multivariate_normal(covariance @ a.T @ y / 0.01, covariance, 400_000)
    draws = draws[(draws >= 0).all(axis=1)]
    mean, variance = moments(a, y)
    np.testing.assert_allclose(mean, draws.mean(axis=0), atol=0.005)
    np.testing.assert_allclose(variance, draws.var(axis=0), rtol=0.15)


@pytest.mark.slow
def test_the_sampler_leaves_out_what_only_a_negative_atom_explains():
    a, x = ref.bumps(60, 28, 1.0), np.zeros(28)
    x[[4, 13, 23]] = 1, 0.5, -0.05
    y = a @ x + 0.01 * np.random.default_rng(0).standard_normal(60)
    for sparse in (True, False):
        model = SBLRegressor(1e-4, fit_intercept=False, sparse=sparse, positive=True).fit(a, y)
        assert np.flatnonzero(model.support_).tolist() == [4, 13] and model.inclusion_[23] < 1e-3
        assert model.coef_.min() >= 0 and model.interval(0.999)[0].min() >= 0
        np.testing.assert_allclose(model.coef_, np.maximum(x, 0), atol=0.02)


def test_intervals_follow_a_half_normal():
    mean, variance = (np.array([part]) for part in stats.halfnorm.stats())
    bounds = credible_interval(0.9, mean, np.ones(1), mean, variance, np.array(True))
    np.testing.assert_allclose(np.ravel(bounds), stats.halfnorm.ppf([0.05, 0.95]), atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("size, method", [((60, 80, 12), "rotated"), ((20, 30, 3), "greedy")])
def test_the_gradient_matches_finite_differences(size, method):
    p = positive(ref.problem(*size, 30))
    layer = jaxsbl.SBLLayer(
        p.a, p.v, positive=True, tol=1e-22, solver=jaxsbl.Rotated() if method == "rotated" else None
    )
    both = jax.jit(jax.value_and_grad(lambda y: (jnp.sum(jnp.sin((s := layer.solve(y)).mean)), s), has_aux=True))
    (_, solution), slope = both(p.y)
    step = 1e-7 * slope
    assert solution.method_name == method and is_never_negative(solution)
    assert (both(p.y + step)[0][0] - both(p.y - step)[0][0]) / 2 == pytest.approx(float(slope @ step), rel=1e-4)


def test_mistakes_are_named():
    p = ref.problem(complex_=True)
    with pytest.raises(ValueError, match="positive=True needs a real x"):
        jaxsbl.sbl(p.a, Intervals(p.y, p.y), positive=True)
    with pytest.raises(ValueError, match="positive=True needs the default solver or Rotated"):
        jaxsbl.sbl(p.a, p.y, real=True, positive=True, solver=jaxsbl.GGAMP())
