"""Derivatives, against finite differences of the solvers themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import scipy.linalg
from jax.test_util import check_grads

import jaxsbl
from jaxsbl import GGAMP, CovarianceFree, Exact, Rotated
from jaxsbl._numerics import linalg
from jaxsbl.hyperpriors import StudentT

TIGHT = dict(tol=1e-26, max_steps=4000)


def along_a_line(p, known=True, **options):
    """Every output, as a function of one number that moves every input."""
    rng, complex_ = np.random.default_rng(1), np.iscomplexobj(p.y)
    da, dy = 0.1 * ref.gaussian(rng, p.a.shape, complex_), 0.3 * ref.gaussian(rng, p.y.shape, complex_)
    weights = rng.standard_normal(p.x.shape)

    def outputs(t):
        given = (3 * p.v * (1 + 20 * t), p.beta + t) if known else ()
        s = jaxsbl.tsbl(*(x + jnp.asarray(t, x.dtype) * dx for x, dx in ((p.a, da), (p.y, dy))), *given, **options)
        parts = (s.mean.real - s.mean.imag) * weights, s.variance * weights, s.gamma, s.noise_var, s.beta
        return jnp.stack([jnp.sum(part) for part in parts])

    return outputs


def finite_difference(function, h=1e-5):
    """A smaller h would magnify what is left of γ's convergence, about 1e-9, beyond the tests' bounds."""
    function = jax.jit(function)
    return np.asarray(function(h) - function(-h)) / (2 * h)


@pytest.mark.parametrize(
    "solver, spec, known",
    [
        pytest.param(None, dict(m=100, n=150, k=30, rho=0.6), True, marks=pytest.mark.slow),
        (Rotated(), dict(m=80, n=40, frames=2, beta=0.5, complex_=True), False),
        (Exact(), dict(m=50, n=20, frames=3, beta=0.0), True),
        (GGAMP(hyperprior=StudentT(3.0, 0.02)), dict(mean=1.0), True),
        (CovarianceFree(), dict(m=20, n=30, k=3), True),
    ],
    ids=["default", "rotated, tall, all learned", "MacKay at beta 0", "GGAMP", "covariance-free"],
)
def test_implicit_gradients(solver, spec, known):
    p = ref.problem(**spec)
    assert solver is not None or jaxsbl.sbl(p.a, p.y, 3 * p.v).method_name == "rotated"
    outputs = along_a_line(p, known, solver=solver, **TIGHT)
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(0.0), finite_difference(outputs), rtol=1e-4, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
def test_gradients_of_the_samplers_refit(gradient):
    """The variance's slope is estimated from a sample of supports, which count for little after a greedy search."""
    p, options = (
        ref.problem(frames=3, beta=0.6, complex_=True),
        TIGHT if gradient == "implicit" else dict(tol=0.0, max_steps=40),
    )
    assert jaxsbl.tsbl(p.a, p.y).method_name == "greedy"
    outputs = along_a_line(p, False, gradient=gradient, **options)
    slopes, expected = np.asarray(jax.jit(jax.jacrev(outputs))(0.0)), finite_difference(outputs)
    np.testing.assert_allclose(np.delete(slopes, 1), np.delete(expected, 1), rtol=1e-4, atol=1e-9)
    assert slopes[1] == pytest.approx(expected[1], rel=0.05)


@pytest.mark.slow
def test_gradients_of_the_averaged_answer():
    outputs = along_a_line(ref.problem(snr_db=15), solver=Rotated(), sparse=False, **TIGHT)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(outputs))(0.0), finite_difference(outputs), rtol=1e-4, atol=1e-9)


@pytest.mark.slow
def test_em_is_differentiated_at_its_limit():
    """EM stops long before its fixed point, where the linearised map has nothing to do with the answer."""
    p = ref.problem(60, 120, 10, rho=0.5)

    def solve(t):
        return jaxsbl.sbl(p.a, p.y, 3 * p.v * (1 + t), solver=GGAMP(mean_removal=False), tol=1e-15)

    gamma = np.array(solve(0.0).gamma)
    high, low = (ref.ggamp_limit(p.a, p.y, gamma, 3 * p.v * (1 + h)) for h in (1e-5, -1e-5))
    expected = (np.sum((high - p.x) ** 2) - np.sum((low - p.x) ** 2)) / 2e-5
    assert jax.jit(jax.grad(lambda t: jnp.sum((solve(t).mean - p.x) ** 2)))(0.0) == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [Rotated(), Exact("prune")], ids=["rotated", "exact"])
def test_second_derivatives(solver):
    outputs = along_a_line(ref.problem(), solver=solver, **TIGHT)
    slope = jax.grad(lambda t: outputs(t)[0] + 1e3 * outputs(t)[1])
    assert jax.jit(jax.jacfwd(slope))(0.0) == pytest.approx(finite_difference(slope), rel=1e-4)


@pytest.mark.slow
def test_second_derivatives_in_a_matrix_that_is_rotated_in_float32():
    def bend(**options):
        outputs = along_a_line(ref.problem(), solver=Rotated(), **options)
        return jax.jit(jax.jacfwd(jax.jacfwd(outputs)))(0.0)

    np.testing.assert_allclose(bend(tol=1e-12, max_steps=4000), bend(**TIGHT), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [GGAMP(max_inner_steps=4), Rotated(), Exact(), Exact("prune")],
    ids=["GGAMP", "Rotated", "Exact", "prune"],
)
def test_unrolled_gradients(solver):
    outputs = along_a_line(ref.problem(frames=2, beta=0.5), solver=solver, gradient="unrolled", tol=0.0, max_steps=5)
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(0.0), finite_difference(outputs), rtol=1e-5)


@pytest.mark.slow
def test_implicit_agrees_with_a_long_unrolled_run():
    p = ref.problem(100, 150, 30)
    assert jaxsbl.sbl(p.a, p.y, 3 * p.v).method_name == "rotated"
    implicit = along_a_line(p, **TIGHT)
    unrolled = along_a_line(p, gradient="unrolled", tol=0.0, max_steps=400)
    np.testing.assert_allclose(*(jax.jit(jax.jacfwd(f))(0.0) for f in (implicit, unrolled)), rtol=1e-5, atol=1e-12)


@pytest.mark.slow
def test_unrolled_gradients_where_singular_values_repeat():
    p = ref.measure(scipy.linalg.hadamard(64)[np.random.default_rng(0).permutation(64)[:32]] / 32**0.5, 5, 20)
    outputs = along_a_line(p, solver=Rotated(), gradient="unrolled", tol=0.0, max_steps=5)
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(0.0), finite_difference(outputs), rtol=1e-5)


def test_a_tall_matrix_has_no_derivative_in_the_dependent_columns_that_count():
    p = ref.problem(30, 8, 3, snr_db=10)
    a, gamma = p.a.copy(), np.ones(8)
    a[:, 1], a[:, 3], a[:, 4], gamma[2:4] = a[:, 0], a[:, 2], 0, 0
    slope = np.asarray(jax.jit(jax.grad(jaxsbl.log_evidence))(a, p.y, gamma, p.v))
    inverse = np.linalg.inv(a * gamma @ a.T + p.v * np.eye(30))
    expected = (np.outer(inverse @ p.y, inverse @ p.y) - inverse) @ a * gamma
    assert np.isnan(slope[:, :2]).all()
    np.testing.assert_allclose(slope[:, 2:], expected[:, 2:], atol=1e-9)


def test_damping_is_differentiable_when_unrolled():
    p = ref.problem()

    def loss(t):
        solver = GGAMP(0.5 + t, mean_removal=False, max_inner_steps=3)
        return jnp.sum(jaxsbl.sbl(p.a, p.y, p.v, solver=solver, gradient="unrolled", tol=0.0, max_steps=3).mean ** 2)

    assert jax.jit(jax.grad(loss))(0.0) == pytest.approx(finite_difference(loss), rel=1e-6)


@pytest.mark.parametrize("solver", [Exact(), GGAMP()], ids=["exact", "ggamp"])
def test_posterior_gradients_at_zero_gamma(solver):
    p = ref.problem(snr_db=10)
    gamma, direction = (p.x != 0) * 1.0, np.random.default_rng(0).random(60)
    slope = jax.jit(
        jax.grad(lambda t: jaxsbl.posterior(p.a, p.y, gamma + t * direction, p.v, solver=solver).mean.sum())
    )
    high, low = (ref.kronecker_posterior(p.a, p.y, gamma + h * direction, p.v)[0].sum() for h in (1e-8, -1e-8))
    assert slope(0.0) == pytest.approx((high - low) / 2e-8, rel=1e-5)


@pytest.mark.slow
def test_batched_gradients_through_every_method():
    """One batch: many atoms, duplicate columns, and y = 0."""
    fast = ref.problem(100, 150, 30, 30)
    duplicated = ref.measure(fast.a[:, np.arange(150) // 2], 3, 40)
    a, y = np.stack([fast.a, duplicated.a, fast.a]), np.stack([fast.y, duplicated.y, 0 * fast.y])

    assert [jaxsbl.sbl(*p, fast.v).method_name for p in zip(a, y, strict=True)] == ["rotated", "sampler", "greedy"]

    def loss(t, a, y):
        return jnp.sum(a @ jaxsbl.sbl(a, y * (1 + t), fast.v * (1 + 100 * t), tol=1e-22).mean)

    expected = finite_difference(lambda t: jax.vmap(loss, (None, 0, 0))(t, a, y))
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(loss), (None, 0, 0)))(0.0, a, y), expected, rtol=1e-4)


@pytest.mark.slow
def test_a_failed_solve_gives_nan_gradients_unless_it_is_masked():
    p = ref.problem()
    y = np.stack([p.y, np.nan * p.y])

    def total(v, weights):
        batch = jax.vmap(lambda y: jaxsbl.sbl(p.a, y, v))(y)
        return jnp.sum(jnp.where(weights, batch.mean.sum(axis=1), 0))

    slope = jax.jit(jax.grad(total))
    assert np.isnan(slope(p.v, np.array([True, True])))
    alone = jax.jit(jax.grad(lambda v: jaxsbl.sbl(p.a, p.y, v).mean.sum()))(p.v)
    assert slope(p.v, np.array([True, False])) == pytest.approx(float(alone), rel=1e-3)
    assert np.isnan(jax.jit(jax.grad(lambda v: jaxsbl.sbl(p.a, p.y, v, max_steps=3).mean.sum()))(p.v))


@pytest.mark.slow
@pytest.mark.parametrize("solver", [Rotated(), Exact("prune")], ids=["rotated", "exact"])
def test_float32_gradients(solver):
    p = ref.problem(snr_db=50)

    def loss(t, a, y, tol):
        return jnp.sum(jaxsbl.sbl(a, y + t * a.sum(axis=1), p.v, solver=solver, tol=tol).mean ** 2)

    single = jax.jit(jax.grad(loss))(np.float32(0), np.float32(p.a), np.float32(p.y), 1e-11)
    expected = finite_difference(lambda t: loss(t, p.a, p.y, 1e-26))
    assert single.dtype == np.float32 and single == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
def test_the_default_tolerance_gives_an_accurate_gradient():
    def loss(y, p, **options):
        return jnp.sum((jaxsbl.sbl(p[0], y, solver=jaxsbl.Rotated(), **options).mean - p[1]) ** 2)

    usual, tight = jax.jit(jax.grad(loss)), jax.jit(lambda y, p: loss(y, p, tol=1e-24, max_steps=20000))
    errors = []
    for p in (ref.problem(100, 200, 20, 15, seed) for seed in range(5)):
        slope = np.asarray(usual(p.y, (p.a, p.x)))
        ahead, behind = (float(tight(p.y + h * slope, (p.a, p.x))) for h in (1e-6, -1e-6))
        errors.append(abs(slope @ slope / ((ahead - behind) / 2e-6) - 1))
    assert np.median(errors) < 3e-3


@pytest.mark.parametrize("name", ["cholesky", "qr", "solve_lower", "pseudo_inverse"])
def test_the_factorisations_own_derivatives(name):
    a = ref.gaussian(np.random.default_rng(0), (2, 5, 3), True)
    functions = {
        "cholesky": lambda a: linalg.cholesky(a.conj().T @ a),
        "qr": linalg.qr,
        "solve_lower": lambda a: linalg.solve_lower(jnp.tril(a[:3]), a.T),
        "pseudo_inverse": lambda a: linalg.pseudo_inverse(a[:3]),
    }
    check_grads(jax.jit(jax.vmap(functions[name])), (a,), order=2, rtol=1e-4, eps=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [Rotated(), Exact("prune")], ids=["rotated", "exact"])
def test_differentiating_leaves_the_value_alone_and_finds_the_limits_slope(solver):
    p = ref.problem(100, 200, 20, 20)

    def loss(t, **options):
        return jaxsbl.sbl(p.a, p.y + t * p.a.sum(axis=1), p.v, solver=solver, **options).mean.sum()

    value, slope = jax.jit(jax.value_and_grad(loss))(0.0)
    assert value == pytest.approx(float(jax.jit(loss)(0.0)), rel=1e-9)
    assert slope == pytest.approx(finite_difference(lambda t: loss(t, **TIGHT), 1e-6), rel=1e-3)


@pytest.mark.slow
def test_the_samplers_answer_has_a_hessian():
    p = ref.problem(16, 24, 3, 20)
    slope = jax.grad(lambda v: jnp.sum(jaxsbl.sbl(p.a, p.y, v, tol=1e-24).mean ** 2))
    both = jax.jit(lambda v: (slope(v), jax.jacfwd(slope)(v)))
    np.testing.assert_allclose(both(p.v)[1], (both(1.0001 * p.v)[0] - both(0.9999 * p.v)[0]) / (2e-4 * p.v), rtol=1e-4)


@pytest.mark.slow
def test_the_gradient_of_a_batch_of_averages_over_supports_is_its_members():
    p = ref.problem(16, 24, 3, 10)
    ys = jnp.stack([p.y, p.y + p.a[:, 5]])

    def loss(y):
        return jnp.sum(jaxsbl.sbl(p.a, y, p.v, solver=jaxsbl.Sampler(), sparse=False).mean ** 2)

    together = jax.jit(jax.grad(lambda ys: jax.vmap(loss)(ys).sum()))(ys)
    alone = jax.jit(jax.grad(loss))
    np.testing.assert_allclose(together, np.stack([alone(y) for y in ys]), rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_a_batch_of_operators_has_a_gradient():
    rng = np.random.default_rng(0)
    transform = jaxsbl.operators.SubsampledDCT(1024, rng.permutation(1024)[:512])
    x = rng.standard_normal(1024) * (rng.random(1024) < 0.03)
    y = transform @ x + 0.01 * rng.standard_normal(512)
    tilts = rng.standard_normal((2, 512))

    def loss(t, tilt):
        a = jaxsbl.operators.Diagonal(1 + t * tilt) @ transform
        return x @ jaxsbl.sbl(a, y, 1e-4, solver=Rotated(), sparse=False, tol=1e-22).mean

    value_and_slope = jax.jit(jax.value_and_grad(lambda t: jax.vmap(loss, (None, 0))(t, tilts).sum()))
    expected = (value_and_slope(0.01 + 1e-6)[0] - value_and_slope(0.01 - 1e-6)[0]) / 2e-6
    assert value_and_slope(0.01)[1] == pytest.approx(float(expected), rel=1e-3)
