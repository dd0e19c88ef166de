"""The bases of modes, as a matrix and by FFTs, and solves with many frames."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import scipy.fft
from jax.test_util import check_grads

import jaxsbl
from jaxsbl._core.frames import MOST_MATRIX_FRAMES, Moments, find_modes, make_basis
from jaxsbl._numerics.compile import compiled

MANY = MOST_MATRIX_FRAMES + 3


@compiled
def spelt_out(basis, variances):
    identity = jnp.eye(len(variances), dtype=variances.dtype)
    return basis.to_frames(identity), basis.to_modes(1j * identity), *basis.frame_covariances(variances)


def assert_consistent(basis, frames, dtype, atol):
    """Returns the basis as a matrix."""
    variances = np.random.default_rng(0).random((frames, 2)).astype(dtype)
    matrix, inverse, own, lag = map(np.asarray, spelt_out(basis, variances))
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(frames), atol=atol)
    np.testing.assert_allclose(inverse, 1j * matrix.T, atol=atol)
    np.testing.assert_allclose(own, matrix**2 @ variances, atol=atol)
    np.testing.assert_allclose(lag, (matrix[1:] * matrix[:-1]) @ variances, atol=atol)
    return matrix


@pytest.mark.parametrize("frames", [2, 7, 60, MANY])
@pytest.mark.parametrize("beta", [0.0, 0.6, -0.9, 0.9999])
def test_the_modes_are_the_eigenvectors_of_the_frames_covariance(beta, frames):
    scales, basis = compiled(find_modes)(jnp.asarray(beta), frames)
    matrix = assert_consistent(basis, frames, "f8", 1e-12)
    np.testing.assert_allclose(matrix * np.asarray(scales) @ matrix.T, ref.toeplitz(beta, frames), atol=1e-10)


@pytest.mark.parametrize("beta", [0.999, -0.999])
def test_many_modes_stay_orthonormal_in_float32(beta):
    assert_consistent(compiled(find_modes)(jnp.float32(beta), MANY)[1], MANY, "f4", 1e-5)


@pytest.mark.parametrize("frames", [5, MANY])
def test_without_detuning_the_basis_is_the_dct(frames):
    matrix = assert_consistent(compiled(make_basis)(frames, jnp.asarray(-1.0)), frames, "f8", 1e-12)
    expected = (-1) ** np.arange(frames)[:, None] * scipy.fft.idct(np.eye(frames), axis=0, norm="ortho")
    np.testing.assert_allclose(matrix, expected, atol=1e-12)


@pytest.mark.slow
def test_many_modes_have_derivatives_in_beta():
    x = np.random.default_rng(0).standard_normal((MANY, 1))

    @compiled
    def smoothed(beta):
        scales, basis = find_modes(beta, MANY)
        gain = (scales / (1 + scales))[:, None]
        return Moments.from_modes(basis, gain * basis.to_modes(x), gain)

    check_grads(smoothed, (jnp.asarray(0.0),), order=2, eps=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, jaxsbl.Rotated()], ids=["greedy", "vector AMP"])
def test_many_frames_get_the_posterior_at_their_gamma(solver):
    p = ref.problem(8, 12, 1, 10, frames=MANY, beta=-0.8)
    solution = jaxsbl.tsbl(p.a, p.y, p.v, solver=solver)
    support = np.asarray(solution.support)
    assert support.tolist() == p.x.any(axis=1).tolist() and solution.beta == pytest.approx(-0.8, abs=0.06)
    # With one unit column, the data are its product with y.
    prior = np.asarray(solution.gamma)[support] * ref.toeplitz(solution.beta, MANY)
    expected = prior @ np.linalg.solve(prior + p.v * np.eye(MANY), (p.a.T @ p.y)[support][0])
    assert ref.error(solution.mean[support][0], expected) < 1e-3


@pytest.mark.parametrize("solver", [None, jaxsbl.Exact(), jaxsbl.CovarianceFree(), jaxsbl.GGAMP()])
def test_no_array_grows_with_the_square_of_the_frames(solver):
    frames = 5000
    solve = jax.jit(lambda a, y: jaxsbl.tsbl(a, y, solver=solver).variance)
    program = solve.trace(np.ones((40, 50)), jax.ShapeDtypeStruct((40, frames), float)).jaxpr
    sizes = [var.aval.size for equation in ref.equations(program.jaxpr) for var in equation.outvars]
    assert 50 * frames <= max(sizes) < frames**2 / 2
