import copy
import functools
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
import reference as ref
import scipy.fft
import scipy.linalg
import scipy.signal
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from reference import error
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jaxsbl
from jaxsbl import FunctionOperator, Method
from jaxsbl.operators import (
    Convolution,
    Dense,
    Diagonal,
    Kronecker,
    Sparse,
    SubsampledDCT,
    SubsampledFFT,
    Wavelet,
    hstack,
)

RNG = np.random.default_rng(0)
ROWS, KERNEL, EYE = np.array([0, 3, 4, 9, 7]), RNG.standard_normal(4), np.eye(12)
COMPLEX, SPARSE = ref.gaussian(RNG, (7, 12), True), scipy.sparse.random_array((7, 12), density=0.4, rng=0)
DFT, DCT = np.fft.fft(EYE, norm="ortho"), scipy.fft.dct(EYE, norm="ortho", axis=0)
FULL = scipy.linalg.convolution_matrix(KERNEL, 12)
PATCH = ref.gaussian(RNG, (2, 3), True)


def blur_matrix(mode):
    return np.stack([scipy.signal.convolve2d(image, PATCH, mode).ravel() for image in EYE.reshape(12, 3, 4)], axis=1)


def wavelet_matrix(shape, name, levels):
    def analyse(signal):
        with warnings.catch_warnings(action="ignore"):  # that the filter wraps round
            return pywt.coeffs_to_array(pywt.wavedecn(signal, name, "periodization", levels))[0].ravel()

    return np.stack([analyse(signal) for signal in np.eye(np.prod(shape)).reshape(-1, *shape)])


# Each operator, and its matrix from NumPy or SciPy.
OPERATORS = {
    "FFT": lambda: (SubsampledFFT(12, ROWS), DFT[ROWS]),
    "2-D FFT": lambda: (
        SubsampledFFT((3, 4), EYE[5].reshape(3, 4) == 0),
        np.delete(np.kron(*(scipy.linalg.dft(n, "sqrtn") for n in (3, 4))), 5, 0),
    ),
    "repeated rows": lambda: (SubsampledFFT(12, [3, 5, 3]), DFT[[3, 5, 3]]),
    "DCT": lambda: (SubsampledDCT(12, ROWS), DCT[ROWS]),
    "inverse DCT": lambda: (SubsampledDCT(12, ROWS, inverse=True), DCT.T[ROWS]),
    "2-D DCT": lambda: (
        SubsampledDCT((3, 4), ROWS, inverse=True),
        np.kron(*(scipy.fft.idct(np.eye(n), norm="ortho", axis=0) for n in (3, 4)))[ROWS],
    ),
    "full": lambda: (Convolution(KERNEL, 12), FULL),
    "causal": lambda: (Convolution(1j * KERNEL, 12, "causal"), 1j * FULL[:12]),
    "same": lambda: (Convolution(KERNEL, 12, "same"), scipy.linalg.convolution_matrix(KERNEL, 12, "same")),
    "circular": lambda: (Convolution(KERNEL, 12, "circular"), scipy.linalg.circulant(np.pad(KERNEL, (0, 8)))),
    "2-D full": lambda: (Convolution(PATCH, (3, 4)), blur_matrix("full")),
    "2-D same": lambda: (Convolution(PATCH, (3, 4), "same"), blur_matrix("same")),
    "2-D circular": lambda: (
        Convolution(np.outer([1, 2], [3, -1]), (3, 4), "circular"),
        np.kron(scipy.linalg.circulant([1, 2, 0]), scipy.linalg.circulant([3, -1, 0, 0])),
    ),
    "Haar": lambda: (Wavelet(12, "haar", 2), wavelet_matrix((12,), "haar", 2)),
    "Daubechies": lambda: (Wavelet(24, "db3", 3), wavelet_matrix((24,), "db3", 3)),
    "2-D wavelets": lambda: (Wavelet((8, 12), "db2", 2), wavelet_matrix((8, 12), "db2", 2)),
    "Kronecker": lambda: (Kronecker(PATCH, Convolution(KERNEL, 4)), np.kron(PATCH, FULL[:7, :4])),
    "side by side": lambda: (
        hstack([1j * FULL[:, :2], Convolution(KERNEL, 12), np.ones((15, 1))]),
        np.hstack([1j * FULL[:, :2], FULL, np.ones((15, 1))]),
    ),
    "after wavelets": lambda: (Wavelet(12, "db2", 1) @ Dense(COMPLEX.T), wavelet_matrix((12,), "db2", 1) @ COMPLEX.T),
    "sparse": lambda: (Sparse(SPARSE), SPARSE.toarray()),
    "BCOO": lambda: (Sparse(BCOO.fromdense(COMPLEX)), COMPLEX),
    "BCSR": lambda: (Sparse(BCSR.fromdense(COMPLEX)), COMPLEX),
    "dense": lambda: (Dense(COMPLEX), COMPLEX),
    "diagonal": lambda: (Diagonal(COMPLEX[0]), np.diag(COMPLEX[0])),
    "function": lambda: (FunctionOperator(lambda x: COMPLEX @ x, (7, 12), complex), COMPLEX),
    "composition": lambda: (SubsampledFFT(12, ROWS) @ SubsampledDCT(12, inverse=True), DFT[ROWS] @ DCT.T),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_products_adjoints_and_norms(name):
    operator, matrix = OPERATORS[name]()
    x, y = ref.gaussian(RNG, (2, matrix.shape[1]), True), ref.gaussian(RNG, (2, len(matrix)), True)
    forward, adjoint, dense, columns, spectral = jax.jit(
        lambda a: (a @ x.T, a.adjoint(y), a.to_dense(), a.column_norms(), a.spectral_norm())
    )(operator)
    assert np.vdot(y, forward.T) == pytest.approx(np.vdot(adjoint, x), rel=1e-12)
    assert error(forward, matrix @ x.T) < 1e-12 and error(dense, matrix) < 1e-12
    estimated = name in ("function", "composition")
    assert error(columns, np.linalg.norm(matrix, axis=0)) < (0.3 if estimated else 1e-12)
    assert spectral == pytest.approx(np.linalg.norm(matrix, 2), rel=0.05)


@pytest.mark.parametrize("name", OPERATORS)
def test_gram_entries_and_pickles(name):
    operator, matrix = OPERATORS[name]()
    operator = operator if name == "function" else pickle.loads(pickle.dumps(operator))
    index = np.arange(matrix.shape[1], dtype=np.int32)
    gram = jax.jit(lambda a, index: a.find_gram()(index[:, None], index[None]))(operator, index)
    assert error(gram, matrix.conj().T @ matrix) < 1e-12


def test_bands_are_the_wavelets_levels_and_are_passed_on():
    wavelet = Wavelet((8, 12), "haar", 2)
    _, slices = pywt.coeffs_to_array(pywt.wavedecn(np.zeros((8, 12)), "haar", "periodization", 2))
    parts = [slices[0], *(part for level in slices[1:] for part in level.values())]
    bands = (Diagonal(np.ones(96)) @ wavelet).column_bands()
    assert sorted(np.unique(bands.reshape(8, 12)[part]).item() for part in parts) == list(range(7))
    np.testing.assert_array_equal(hstack([np.ones((96, 2)), wavelet]).column_bands(), [0, 0, *(bands + 1)])
    assert Kronecker(Wavelet(2), Wavelet(4, levels=1)).column_bands().tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    assert Kronecker(PATCH, PATCH).column_bands() is None and hstack([PATCH, PATCH]).column_bands() is None


@pytest.mark.parametrize(
    "build", [lambda a: Convolution(a, (3, 4), "same"), lambda a: Kronecker(a, a.T), lambda a: hstack([a, a**2])]
)
def test_gradients_reach_an_operators_arrays(build):
    @jax.jit
    def loss(t):
        operator = build(PATCH.real + t * PATCH.imag)
        return jnp.sum((operator @ jnp.arange(operator.shape[1], dtype=float)) ** 2) + jnp.sum(operator.column_norms())

    assert jax.grad(loss)(0.0) == pytest.approx(float(loss(1e-6) - loss(-1e-6)) / 2e-6, rel=1e-6)


def test_what_the_user_gives_is_used():
    operator = FunctionOperator(
        lambda x: x, (3, 3), float, rmatvec=lambda y: 2 * y, column_norms=5.0, spectral_norm=7.0
    )
    assert operator.rmatvec(jnp.ones(3))[0] == 2 and operator.column_norms()[2] == 5 and operator.spectral_norm() == 7


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: FunctionOperator(lambda x: x[1:], (4, 4), float), r"maps shape \(4,\) to \(3,\)"),
        (lambda: FunctionOperator(jnp.fft.fft, (4, 4), float), "complex dtype"),
        (lambda: SubsampledFFT(8, [1, 8]), "from 0 to 7"),
        (lambda: jax.jit(lambda mask: SubsampledFFT(2, mask))(np.ones(2, bool)), "vector of indices"),
        (lambda: jaxsbl.sbl(LinearOperator((4, 4), np.cumsum, dtype=float), np.ones(4)), "give it an rmatvec"),
        (lambda: jaxsbl.sbl(LinearOperator((4, 4), np.cumsum, np.cumsum, dtype=float), np.ones(4)), "not the adjoint"),
        (lambda: Dense(COMPLEX) @ Dense(COMPLEX), "cannot be composed"),
        (lambda: Convolution(KERNEL, 8, "valid"), "mode must be"),
        (lambda: Convolution(KERNEL, (8, 8)), "must have 2 dimension"),
        (lambda: Wavelet(12, "haar", 3), "divisible by 2"),
        (lambda: Wavelet(16, "bior2.2"), "orthogonal"),
        (lambda: hstack([PATCH, COMPLEX]), "same number of rows"),
        (lambda: jaxsbl.sbl(hstack([FunctionOperator(jnp.cumsum, (4, 4), float, rmatvec=jnp.cumsum)]), KERNEL), "adj"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


N = 1100  # large enough for the operators below to stay matrix-free
SOME = np.sort(RNG.choice(N, 300, replace=False))
DECAY = np.exp(-np.arange(120) / 15)


def test_a_flat_spectrum_uses_message_passing():
    p = ref.measure(np.fft.fft(np.eye(N), norm="ortho")[SOME], 30, 40, complex_=True)
    operator = FunctionOperator(lambda x: jnp.fft.fft(x, norm="ortho")[SOME], p.a.shape, complex)
    runs = {
        Method.ROTATED: jaxsbl.sbl(operator, p.y),
        Method.GGAMP: jaxsbl.sbl(operator, p.y, 3 * p.v, solver=jaxsbl.GGAMP()),
    }
    for method, solution in runs.items():
        assert solution.method == method and ref.db(solution.mean, p.x) < ref.least_squares_db(p) + 3


@pytest.mark.slow
def test_a_moderate_operator_falls_back_on_its_matrix():
    p = ref.measure(scipy.linalg.convolution_matrix(DECAY, 520)[:520], 12, 40, frames=2, beta=0.5)
    for solver, method in [(None, Method.SAMPLER), (jaxsbl.CovarianceFree(), Method.COVARIANCE_FREE)]:
        solution = jaxsbl.tsbl(Convolution(DECAY, 520, "causal"), p.y, p.v, solver=solver)
        assert solution.method == method and ref.db(solution.mean, p.x) < ref.least_squares_db(p) + 3


@pytest.mark.slow
def test_a_low_pass_is_flat_but_coherent():
    p = ref.measure(np.fft.fft(np.eye(N), norm="ortho")[:500], 5, 50, complex_=True)
    solution = jaxsbl.sbl(SubsampledFFT(N, np.arange(500)), p.y, p.v)
    assert solution.method == Method.SAMPLER and ref.db(solution.mean, p.x) < ref.least_squares_db(p) + 3


@pytest.mark.slow
def test_a_large_sparse_matrix_stays_sparse():
    matrix = scipy.sparse.random_array((1500, 3000), density=0.01, rng=1, data_sampler=RNG.standard_normal)
    p = ref.measure(matrix.toarray(), 20, 50)
    program = jax.jit(lambda y: jaxsbl.sbl(matrix, y, p.v)).lower(p.y).compile()
    assert "1500,3000" not in program.as_text()
    assert ref.db(program(p.y).mean, p.x) < ref.least_squares_db(p) + 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [dict(tol=1e-24), dict(gradient="unrolled", tol=0.0, max_steps=4)],
    ids=["implicit", "unrolled"],
)
def test_closed_over_arrays_are_differentiated(options):
    dct, weights = SubsampledDCT(N, SOME), RNG.standard_normal(300)
    p = ref.measure(np.asarray(dct.to_dense()), 20, 30)

    @jax.jit
    def loss(t):
        gains = 1 + t * weights
        operator = FunctionOperator(lambda x: gains * dct.matvec(x), dct.shape, float)
        return jnp.sum((jaxsbl.sbl(operator, p.y, p.v, solver=jaxsbl.Rotated(), **options).mean - p.x) ** 2)

    assert jax.jit(jax.grad(loss))(0.0) == pytest.approx(float(loss(1e-6) - loss(-1e-6)) / 2e-6, rel=1e-4)


def test_traced_rows_may_repeat_but_not_leave_the_transform():
    rows = np.random.default_rng(1).choice(60, 40)
    p = ref.measure(scipy.fft.dct(np.eye(60), norm="ortho", axis=0)[rows], 4, 60)
    solve = jax.jit(lambda rows: jaxsbl.sbl(SubsampledDCT(60, rows), p.y, p.v, solver=jaxsbl.Exact("prune")))
    assert len(set(rows)) < 35 and ref.db(solve(rows).mean, p.x) < ref.least_squares_db(p) + 3
    assert solve(rows + 30).status == jaxsbl.Status.BAD_INPUT


@pytest.mark.parametrize("shape", [(7, 12), (12, 7)])
def test_a_small_operator_of_scipys_is_its_matrix(shape):
    a = COMPLEX.reshape(shape)
    expected = ref.kronecker_posterior(a, a[:, 0], np.ones(shape[1]), 0.1)[0]
    assert error(jaxsbl.posterior(aslinearoperator(a), a[:, 0], 1.0, 0.1).mean, expected) < 1e-10


@pytest.mark.slow
def test_a_large_operator_on_the_host_is_batched_and_differentiated():
    p = ref.measure(np.fft.fft(np.eye(N), norm="ortho")[SOME], 20, 60, complex_=True)
    host, kept = aslinearoperator(p.a), p.x != 0

    def score(y):
        return jnp.vdot(p.x, jaxsbl.sbl(host, y, p.v, solver=jaxsbl.Rotated()).mean).real

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(score)))(np.stack([p.y, -p.y]))
    np.testing.assert_allclose(values, np.vdot(p.x, p.x).real * np.array([1, -1]), rtol=1e-3)
    assert error(slopes[0], p.x[kept].conj() @ np.linalg.pinv(p.a[:, kept])) < 0.01


def weighted_sums(weights, x):
    return jnp.cumsum(weights * x)


def test_an_operator_of_a_module_level_function_can_be_pickled():
    operator = FunctionOperator(functools.partial(weighted_sums, KERNEL), (4, 4), float)
    doubled = pickle.loads(pickle.dumps(jax.tree.map(lambda leaf: 2 * leaf, operator)))
    assert error(doubled.to_dense(), 2 * np.tril(np.ones((4, 4))) * KERNEL) < 1e-14
    local = copy.deepcopy(FunctionOperator(lambda x: x, (4, 4), float))
    with pytest.raises(TypeError, match="module-level"):
        pickle.dumps(local)


def test_a_long_fft_is_split_and_still_numpys():
    n = 3 * 2**15
    rows, x, y = RNG.integers(-n, n, 500), ref.gaussian(RNG, n, True), ref.gaussian(RNG, (1, 500), True)
    products = jax.jit(lambda rows: (SubsampledFFT(n, rows) @ x, SubsampledFFT(n, rows).adjoint(y)[0]))
    filled = np.zeros(n, complex)
    np.add.at(filled, rows, y[0])
    assert f"length = [{n // 16}]" in products.lower(rows).as_text()
    assert error(products(rows)[0], np.fft.fft(x, norm="ortho")[rows]) < 1e-13
    assert error(products(rows)[1], np.fft.ifft(filled, norm="ortho")) < 1e-13


def test_a_subsampled_transform_knows_its_spectrum_with_repeated_rows():
    operator = SubsampledFFT(N, np.append(SOME, SOME[:20]))
    values = np.linalg.svd(np.asarray(operator.to_dense()), compute_uv=False) ** 2
    survey = jaxsbl.prepare(operator).survey
    assert survey.peakiness == pytest.approx(values.max() / values.mean())
    assert survey.orthogonality == pytest.approx(1 - values.var() / values.mean() ** 2 * N / 320)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["operator", "matrix", "prepared"])
def test_float32_shortcuts_do_not_limit_a_quiet_problem(form):
    operator = SubsampledDCT(N, SOME)
    p = ref.measure(np.asarray(operator.to_dense()), 30, 138)
    a = {"operator": operator, "matrix": p.a, "prepared": jaxsbl.prepare(p.a)}[form]
    solution = jaxsbl.sbl(a, p.y, p.v, solver=jaxsbl.Rotated())
    assert solution.converged and ref.db(solution.mean, p.x) < ref.least_squares_db(p) + 0.5
