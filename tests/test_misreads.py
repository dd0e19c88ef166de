"""Input that is easy to read wrongly: each gives the right answer, or an error or status that names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import reference as ref
import scipy.linalg
from reference import error
from scipy.sparse.linalg import LinearOperator

import jaxsbl
from jaxsbl import FunctionOperator, Status, problems
from jaxsbl.operators import Convolution, Dense, Diagonal, SubsampledDCT, SubsampledFFT

P, DELAYED = ref.problem(30, 60, 3, 40), np.array([0, 0, 0, 1, 0.6, -0.4])
FILTER = scipy.linalg.convolution_matrix(DELAYED, 60)[:60]
GAP = np.where((np.arange(60) > 20) & (np.arange(60) < 32), np.inf, 1e-4)


def by_fft(x, xp=jnp):
    return xp.fft.irfft(xp.fft.rfft(x, 2 * len(x)) * xp.fft.rfft(DELAYED, 2 * len(x)))[: len(x)]


FILTERS = {
    "convolution": lambda: Convolution(DELAYED, 60, "causal"),
    "function": lambda: FunctionOperator(by_fft, (60, 60), float),
    "composition": lambda: Convolution(DELAYED, 60, "causal") @ SubsampledDCT(60) @ SubsampledDCT(60, inverse=True),
    "scipy": lambda: LinearOperator((60, 60), lambda x: by_fft(x, np), lambda y: y @ FILTER, dtype=float),
    "prepared": lambda: jaxsbl.prepare(FILTER),
}


@pytest.mark.parametrize("form", FILTERS)
def test_an_operator_with_columns_of_zeros_agrees_with_its_matrix(form):
    """The delay empties the last columns, and the missing rows some in the middle."""
    y = FILTER @ np.isin(np.arange(60), [5, 12, 40]) + 0.01 * np.random.default_rng(0).standard_normal(60)
    ours, plain = (jaxsbl.sbl(a, y, GAP, sparse=False, solver=jaxsbl.Exact("prune")) for a in (FILTERS[form](), FILTER))
    assert error(ours.mean, plain.mean) < 1e-6 and error(ours.variance, plain.variance) < 1e-6


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_large_operator_finds_its_columns_of_zeros_and_keeps_its_small_ones(dtype):
    n, delayed = 1024, Convolution(DELAYED.astype(dtype), 1024, "causal")
    seen, units = np.arange(n) // 64 != 5, np.where(np.arange(n) % 2, 1e-8, 1).astype(dtype)
    empty = ~scipy.linalg.convolution_matrix(DELAYED, n)[:n][seen].any(axis=0)
    norms = jax.jit(lambda a: a.column_norms())
    np.testing.assert_array_equal(norms(Diagonal(seen.astype(dtype)) @ delayed @ Diagonal(units)) == 0, empty)
    np.testing.assert_array_equal(np.flatnonzero(norms(delayed) == 0), [n - 3, n - 2, n - 1])


@pytest.mark.parametrize("kind", ["u1", "u4", "i2"])
def test_rows_of_any_integer_type(kind):
    n, rows = 2**16, np.array([0, 7, 200], kind)
    x = np.random.default_rng(0).standard_normal(n)
    for product in (SubsampledFFT(n, rows) @ x, jax.jit(lambda rows: SubsampledFFT(n, rows) @ x)(rows)):
        assert error(product, np.fft.fft(x, norm="ortho")[rows]) < 1e-12


def test_a_mask_of_integers_is_not_read_as_indices():
    mask = np.arange(12) % 2
    with pytest.raises(ValueError, match="mask as booleans"):
        SubsampledDCT(12, mask)
    assert np.isnan(jax.jit(lambda mask: SubsampledDCT(12, mask) @ np.ones(12))(mask)).all()


@pytest.mark.parametrize("fault", ["scale", "conjugate"])
def test_a_wrong_adjoint_is_refused(fault):
    a = ref.problem(30, 60, complex_=True).a
    back = 1.01 * a.conj() if fault == "scale" else a
    wrong = FunctionOperator(lambda x: a @ x, a.shape, complex, rmatvec=lambda y: y @ back)
    on_host = LinearOperator(a.shape, lambda x: a @ x, lambda y: y @ back, dtype=complex)
    for operator in (wrong, Diagonal(np.ones(30)) @ wrong, on_host):
        with pytest.raises(ValueError, match="not the adjoint"):
            jaxsbl.sbl(operator, a[:, 0])
    assert jax.jit(lambda y: jaxsbl.posterior(wrong, y, 1.0, 0.1).status)(a[:, 0]) == Status.BAD_INPUT
    right = FunctionOperator(lambda x: a @ x, a.shape, complex, rmatvec=lambda y: y @ a.conj())
    assert jaxsbl.posterior(right, a[:, 0], 1.0, 0.1).converged


def test_a_host_operator_may_reuse_its_buffer():
    a, buffer = P.a.T, np.zeros(60)
    operator = LinearOperator(a.shape, lambda x: np.matmul(a, x, out=buffer), lambda y: y @ a, dtype=float)
    expected = ref.kronecker_posterior(a, P.x, np.ones(30), 0.1)[0]
    assert error(jaxsbl.posterior(operator, P.x, 1.0, 0.1).mean, expected) < 1e-10


def test_objects_hold_their_own_copy_of_an_array():
    """JAX shares memory only with an array that is aligned, so this one is."""
    store = np.ones(30 * 60 + 8)
    array = store[-store.ctypes.data % 64 // 8 :][: 30 * 60].reshape(30, 60)
    function = FunctionOperator(lambda x: jnp.matmul(array, x), array.shape, float)
    held = jax.block_until_ready([jaxsbl.SBLLayer(array, 0.1).A, Dense(array), Diagonal(array[0]), function])
    array *= 2
    assert [float(leaf.max()) for leaf in jax.tree.leaves(held)] == [1] * 4


@pytest.mark.slow
@pytest.mark.parametrize("as_noise", [np.asarray, np.diag])
def test_one_very_quiet_row_in_float32(as_noise):
    y = np.append(P.a[0] @ P.x, P.y[1:])
    solution = jaxsbl.sbl(np.float32(P.a), np.float32(y), as_noise(np.append(1e-15, np.full(29, P.v))))
    assert solution.converged and ref.db(solution.mean, P.x) < ref.least_squares_db(P) + 3


@pytest.mark.slow
def test_the_ends_of_float32():
    with jax.enable_x64(False):
        for a, y in [(P.a, 1e-40 * P.y), (1e-40 * P.a, P.y)]:
            with pytest.raises(ValueError, match="too small for float32"):
                jaxsbl.sbl(a, y)
        for noise_var in (1e40 * P.v, None):
            solution = jaxsbl.sbl(P.a, 1e20 * P.y, noise_var)
            assert (solution.support == (P.x != 0)).all() and 0.5 < float(solution.noise_var) / 1e40 / P.v < 2
        many = jax.ShapeDtypeStruct((30, 50_000), np.float32)
        assert jax.eval_shape(lambda y: jaxsbl.tsbl(P.a, y, P.v), many).mean.shape == (60, 50_000)


@pytest.mark.slow
def test_every_product_of_a_gradient_has_full_precision():
    slope = jax.grad(lambda a: jaxsbl.sbl(a, np.ones(120), 1e-4).variance[3])
    on_accelerator = ref.equations(jax.make_jaxpr(slope)(np.ones((120, 100))).jaxpr, skipped=("cpu",))
    found = {eq.params["precision"] for eq in on_accelerator if eq.primitive.name == "dot_general"}
    assert found == {(jax.lax.Precision.HIGHEST,) * 2}


def test_the_evidence_of_a_real_y_with_a_complex_matrix_and_row_variances():
    a, variances = ref.problem(complex_=True).a, np.geomspace(1e-3, 1, 30)
    covariance = a @ a.conj().T + np.diag(variances)
    expected = -np.linalg.slogdet(np.pi * covariance)[1] - np.real(P.y @ np.linalg.solve(covariance, P.y))
    data = jax.device_put((a, P.y, np.ones(60), variances))
    with jax.transfer_guard_host_to_device("disallow"):
        value = jaxsbl.log_evidence(*data)
    assert value == pytest.approx(expected, rel=1e-10)


def test_the_evidence_says_when_it_raises_the_noise_level():
    with pytest.warns(jaxsbl.PrecisionWarning, match="-140 dB"):
        jaxsbl.log_evidence(P.a, P.y, np.ones(60), 1e-20)


@pytest.mark.slow
def test_integers_of_other_kinds():
    image = np.array([0, 200, 0, 100, 50], np.uint8)
    assert problems.nmse(image + np.uint8(1), image) == pytest.approx(5 / 52500)
    drawn = problems.draw(jax.random.key(0), n=np.int64(40), m=np.int32(10), frames=np.int64(2))
    assert drawn.y.shape == (10, 2) and Convolution([1, 2], np.int64(5)).shape == (6, 5)
    layer = jaxsbl.SBLLayer(P.a, P.v, solver=jaxsbl.GGAMP(max_inner_steps=np.int64(2)), tol=0.0, max_steps=np.int64(3))
    assert layer.solve(P.y).steps == 3
    with pytest.warns(jaxsbl.ConvergenceWarning, match="After 2 steps"):
        fit = jaxsbl.fit_hyperparameters(P.a, P.y, steps=np.int64(2), solver=jaxsbl.Exact(), max_steps=np.int64(900))
    assert fit.losses.shape == (2,)


def test_a_data_frame_is_dense_whatever_its_columns_are_called():
    frame = pandas.DataFrame(P.a[:, :5], columns=["nse", "tocoo", "toarray", "matvec", "rmatvec"])
    assert error(*(jaxsbl.posterior(a, P.y, 1.0, 0.1).mean for a in (frame, P.a[:, :5]))) < 1e-12
