"""What researchers hold, degenerate problems, and mistakes."""

import jax
import numpy as np
import pandas as pd
import pytest
import reference as ref
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import error

import jaxsbl
from jaxsbl import Status
from jaxsbl._api.inputs import check_data
from jaxsbl._core.pose import pose_problem
from jaxsbl._numerics.arrays import norm
from jaxsbl._numerics.memory import container_limit

P = ref.problem(snr_db=50)
FRAMES = np.stack([P.y, P.y, P.y], axis=1)
SEEDED = settings(derandomize=True, deadline=None, max_examples=25, database=None)


@pytest.mark.parametrize(
    "a, y",
    [
        (P.a.tolist(), P.y.tolist()),
        (pd.DataFrame(P.a), pd.Series(P.y)),
        (pd.DataFrame(P.a, dtype="Float64"), pd.DataFrame(P.y)),
        (scipy.sparse.csr_array(P.a), P.y[None]),
        (jax.numpy.asarray(P.a), P.y.astype(">f8")),
    ],
    ids=["lists", "pandas", "nullable pandas", "sparse", "jax and big-endian"],
)
def test_containers(a, y):
    assert error(jaxsbl.sbl(a, y, P.v).mean, jaxsbl.sbl(P.a, P.y, P.v).mean) < 1e-12


def test_a_callable_array_is_a_matrix():
    class Parameter(np.ndarray):  # as in Flax
        def __call__(self):
            raise AssertionError

    assert error(jaxsbl.sbl(P.a.view(Parameter), P.y, P.v).mean, jaxsbl.sbl(P.a, P.y, P.v).mean) < 1e-12


def test_matlab_files(tmp_path):
    scipy.io.savemat(tmp_path / "problem.mat", {"A": P.a, "y": P.y[:, None], "v": P.v})
    data = scipy.io.loadmat(tmp_path / "problem.mat")
    assert error(jaxsbl.sbl(data["A"], data["y"], data["v"]).mean, jaxsbl.sbl(P.a, P.y, P.v).mean) < 1e-12


@pytest.mark.parametrize(
    "a", [P.a > 0, (P.a > 0) * np.uint8(200), np.round(50 * P.a).astype(int)], ids=lambda a: a.dtype.name
)
def test_integer_matrices(a):
    assert error(jaxsbl.sbl(a, a @ P.x, 1e-9).mean, P.x) < 1e-4


def test_a_real_matrix_with_complex_data():
    assert error(jaxsbl.sbl(P.a, P.y * np.exp(0.7j), P.v).mean, P.x * np.exp(0.7j)) < 0.01


@SEEDED
@given(st.integers(0, 2**16), st.floats(-30, 30), st.floats(0, 8))
def test_invariance_to_units_and_order(seed, y_decades, column_decades):
    p, rng = ref.problem(snr_db=40, seed=seed), np.random.default_rng(seed)
    unit, units, order = 10**y_decades, 10 ** (column_decades * rng.uniform(-1, 1, 60)), rng.permutation(60)
    plain = jaxsbl.sbl(p.a, p.y, p.v)
    order = order if plain.method_name == "greedy" else np.arange(60)  # a chain's draws go by the columns' places
    moved = jaxsbl.sbl((p.a * units)[:, order], unit * p.y, unit**2 * p.v)
    back = units[order] / unit
    assert error(moved.mean * back, plain.mean[order]) < 1e-8
    assert error(moved.variance * back**2, plain.variance[order]) < 1e-6


SPOILERS = {
    "zero row": lambda a: a * (np.arange(len(a)) != 1)[:, None],
    "zero column": lambda a: a * (np.arange(a.shape[1]) != 1),
    "duplicate columns": lambda a: a[:, np.arange(a.shape[1]) // 2],
    "rank one": lambda a: np.outer(a[:, 0], a[0]),
    "zero": lambda a: 0 * a,
}


@pytest.mark.slow
@settings(SEEDED, max_examples=60)
@given(
    st.sampled_from([(1, 1), (1, 6), (6, 1), (30, 60), (100, 110)]), st.sampled_from(list(SPOILERS)), st.integers(0, 99)
)
def test_degenerate_matrices_fit_their_data(shape, spoiler, seed):
    a = SPOILERS[spoiler](np.random.default_rng(seed).standard_normal(shape))
    y = a[:, 0] * 2.0
    solution = jax.jit(jaxsbl.sbl)(a, y, 1e-10 * np.mean(y**2))
    # One measurement cannot choose between columns.
    assert solution.converged or (shape == (1, 6) and solution.status == jaxsbl.Status.AMBIGUOUS)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution))
    assert np.linalg.norm(a @ solution.mean - y) <= 1e-3 * np.linalg.norm(y)
    assert not solution.mean[~a.any(axis=0)].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [jaxsbl.GGAMP(), jaxsbl.Exact(), jaxsbl.Rotated(), jaxsbl.CovarianceFree()],
    ids=lambda s: type(s).__name__,
)
def test_zero_data(solver):
    solution = jaxsbl.tsbl(P.a, 0 * FRAMES, solver=solver)
    assert solution.converged and not solution.mean.any() and not solution.support.any() and solution.noise_var == 0


def test_pure_noise_has_an_empty_support():
    solution = jaxsbl.sbl(P.a, 0.3 * np.random.default_rng(0).standard_normal(30), 1.0)
    assert solution.converged and not solution.support.any()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: jaxsbl.sbl(P.a.T, P.y), r"y has shape \(30,\), but A has shape \(60, 30\).*transposed"),
        (lambda: jaxsbl.tsbl(P.a, FRAMES.T), r"Y has shape \(3, 30\).*frames in rows"),
        (lambda: jaxsbl.sbl(P.a, FRAMES), "use tsbl"),
        (lambda: jaxsbl.sbl(P.a[0], P.y), r"A must be an \(M, N\) matrix"),
        (lambda: jaxsbl.sbl(P.a, np.where(np.arange(30) == 4, np.nan, P.y)), r"y has 1 NaN.*\[4\]"),
        (lambda: jaxsbl.sbl(np.where(P.a == P.a.max(), np.inf, P.a), P.y), "A has .* infinite"),
        (lambda: jaxsbl.sbl(P.a, np.ma.masked_less(P.y, 0)), "masked"),
        (lambda: jaxsbl.sbl(P.a, ["one"] * 30), "y must hold numbers"),
        (lambda: jaxsbl.sbl([[1, 2], [3]], [1, 2]), "A must be a rectangular"),
        (lambda: jaxsbl.sbl(lambda x: x, P.y), "FunctionOperator"),
        (lambda: jaxsbl.sbl(P.a, P.y, -1.0), "noise_var is a variance"),
        (lambda: jaxsbl.sbl(P.a, P.y, 1j), "noise_var must be one real number"),
        (lambda: jaxsbl.tsbl(P.a, FRAMES, P.v, -1.0), "beta is a correlation"),
        (lambda: jaxsbl.sbl(P.a, P.y, max_steps=0), "max_steps"),
        (lambda: jax.jit(jaxsbl.sbl)(P.a, P.y, max_steps=5), "max_steps .* cannot be traced"),
        (lambda: jaxsbl.sbl(P.a, P.y, gradient="adjoint"), "gradient must be"),
        (lambda: jaxsbl.posterior(P.a, P.y, np.ones(30), P.v), r"gamma has shape \(30,\)"),
        (lambda: jaxsbl.posterior(P.a, P.y, -np.ones(60), P.v), "gamma holds variances"),
        (lambda: jaxsbl.tsbl(P.a, FRAMES, start=jaxsbl.sbl(P.a, P.y, P.v)), "start has a mean of shape"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_traced_bad_values_spoil_only_their_own_member():
    a, y = np.stack([P.a] * 5), np.stack([FRAMES] * 5)
    v, beta = np.full(5, P.v), np.full(5, 0.5)
    a[1, 0, 0], y[2, 0, 0], v[3], beta[4] = np.inf, np.nan, -1, 1
    batch = jax.vmap(jaxsbl.tsbl)(a, y, v, beta)
    assert batch.status.tolist() == [Status.CONVERGED] + 4 * [Status.BAD_INPUT]
    assert ref.db(batch.mean[0, :, 0], P.x) < -45 and np.isnan(batch.mean[1:]).all()
    assert "converged" in batch.message[0] and "NaN" in batch.message[1]


@pytest.mark.slow
def test_rounding_to_float32_warns_only_when_it_matters():
    with jax.enable_x64(False):
        assert jaxsbl.sbl(P.a, P.y, P.v).mean.dtype == np.float32
        with pytest.warns(jaxsbl.PrecisionWarning, match="jax_enable_x64"):
            jaxsbl.sbl(P.a, P.a @ P.x, 1e-14)
        with pytest.raises(ValueError, match="too large for float32"):
            jaxsbl.sbl(P.a, 1e50 * P.y)


def test_a_factorisation_that_cannot_fit_is_refused():
    y = np.ones(2**20)
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GiB.*FunctionOperator"):
        jaxsbl.sbl(np.broadcast_to(1.0, (2**20, 2**20)), y)
    with pytest.raises(MemoryError, match="GiB"):
        jaxsbl.sbl(jaxsbl.operators.SubsampledFFT(2**20), y, solver=jaxsbl.Exact())


def test_a_huge_max_steps_means_no_limit():
    p = ref.problem()
    with jax.enable_x64(False):
        assert jaxsbl.sbl(p.a, p.y, p.v, solver=jaxsbl.Exact(), tol=1e-6, max_steps=2**31).converged


@pytest.mark.parametrize(
    "own, file", [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/memory.limit_in_bytes")]
)
def test_the_memory_guard_reads_both_kinds_of_control_group(own, file, tmp_path):
    files = {
        "proc/self/cgroup": f"5:cpu:/other\n{own}\n",
        f"sys/fs/cgroup/{file}": "4096\n",
        "sys/fs/cgroup/memory.max": "max\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert container_limit(tmp_path) == 4096 and container_limit(tmp_path / "elsewhere") == np.inf


@pytest.mark.slow
def test_nothing_moves_to_the_device_unasked():
    p = ref.problem(frames=2)
    wide = ref.problem(100, 200, 30)
    a, y, variances = jax.device_put((p.a, p.y, np.full(30, p.v)))
    with jax.transfer_guard("disallow"):
        plain = jaxsbl.sbl(a, p.y[:, 0], p.v)
        bounds, passed = plain.interval(0.9), jaxsbl.sbl(wide.a, wide.y, wide.v)
        grouped = jaxsbl.tsbl(a, y, variances, 0.0, groups=2)
        fit = jax.jit(lambda a, y: jaxsbl.log_evidence(a, y, 1.0, 0.1))(a, y)
    assert plain.converged and grouped.converged and (bounds[0] <= bounds[1]).all()
    assert passed.method_name == "rotated"
    assert float(fit) == pytest.approx(ref.log_density(p.a, p.y, np.ones(60), 0.1))


def test_a_long_float32_signal_keeps_its_norm():
    """One running sum would round each term up to 1 before long."""
    assert jax.jit(norm)(np.full(2**22, 0.975, np.float32) + np.eye(1, 2**22, dtype="f4")[0] / 40) == pytest.approx(
        0.975 * 2**11, rel=1e-4
    )


def test_a_bare_call_does_not_copy_the_matrix_to_pose_it():
    data = check_data(jax.device_put(P.a), P.y, P.v, None, name="y", frames=False)
    problem, _ = pose_problem(data, False)
    assert problem.matrix.operator.unscaled.matrix is data.a.matrix
