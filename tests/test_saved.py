"""What earlier releases pickled still opens and works. The files hold their objects for the problem below."""

import io
import pickle
import warnings
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import reference as ref
from sklearn.base import clone
from sklearn.exceptions import InconsistentVersionWarning

import jaxsbl

P = ref.problem(16, 24, 2, 40)


@pytest.fixture(scope="module")
def saved():
    with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
        return pickle.loads((Path(__file__).parent / "saved" / "format-1.pickle").read_bytes())


def test_a_solution_has_intervals_and_starts_a_run(saved):
    solution = saved["solution"]
    np.testing.assert_array_equal(solution.inclusion, P.x != 0)
    np.testing.assert_allclose(solution.interval(0.9)[1], solution.mean + 1.6448536 * np.sqrt(solution.variance))
    assert jaxsbl.sbl(P.a, P.y, P.v, start=solution).steps <= 5


def test_layers_stay_sparse(saved):
    for layer in saved["layers"]:
        assert layer.noise_var == pytest.approx(P.v)
        np.testing.assert_array_equal(layer(P.y) != 0, P.x != 0)


def test_prepared_matrices_and_operators(saved):
    assert ref.db(jaxsbl.sbl(saved["prepared"], P.y, P.v, solver=jaxsbl.Rotated()).mean, P.x) < -35
    x = np.zeros(1024)
    x[[5, 700]] = 1, -2
    y = saved["operator"].operator.unscaled @ x
    assert ref.db(jaxsbl.sbl(saved["operator"], y, 1e-10, solver=jaxsbl.Rotated()).mean, x) < -70


def test_estimators_predict_as_they_did(saved):
    for model, predicted in saved["estimators"]:
        np.testing.assert_allclose(model.predict(P.a + 0.1, return_std=True), predicted, rtol=1e-9)
        assert clone(model).sparse and (model.interval()[1] > model.coef_).sum() == model.support_.sum() > 0
    model = saved["estimators"][0][0]
    np.testing.assert_allclose(model.variance_[model.support_], np.diag(model.sigma_))


@pytest.mark.parametrize("solver", ["GGAMP", "Rotated", "Exact", "CovarianceFree"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_state_keeps_its_answer_and_runs_on(version, solver):
    """Each was saved after three steps, and at its end, with the mean that its release then gave."""
    file = Path(__file__).parent / "saved" / f"format-{version}-states.pickle"
    state, ended, mean = pickle.loads(file.read_bytes())[solver]
    assert state.running and state.solution().steps == 3 and not ended.running
    while state.running:
        state = jaxsbl.step(state)
    for one in (state, pickle.loads(pickle.dumps(ended))):
        assert one.solution().converged and ref.error(one.solution().mean, mean) < (
            1e-3 if solver != "GGAMP" else 1e-12
        )


def test_the_e_step_of_a_large_pruning_state_keeps_its_old_name():
    assert vars(pickle.loads(b"cjaxsbl._solvers.exact\nShedding\n.")(problem=1)) == {"problem": 1}


@pytest.mark.parametrize("name", ["1-default", "1-history", "2-default", "2-ggamp-batch", "2-joint-history"])
def test_a_solution_that_equinox_saved_opens_whole(name):
    with zipfile.ZipFile(Path(__file__).parent / "saved" / "solutions.zip") as archive:
        solution = jaxsbl.load_solution(io.BytesIO(archive.read(f"{name}.eqx")))
        expected = dict(np.load(io.BytesIO(archive.read(f"{name}.npz"))))
        with pytest.raises(ValueError):
            jaxsbl.load_solution(io.BytesIO(archive.read(f"{name}.eqx")[:-130]))
    assert (solution.history is not None) == ("history" in name)
    found = {"high": solution.interval(0.9)[1], "change": solution.history and solution.history.change}
    for field, value in expected.items():
        np.testing.assert_allclose(found[field] if field in found else getattr(solution, field), value, rtol=1e-12)


def test_every_solver_returns_one_pytree(tmp_path):
    def solving(solver):
        return lambda: jaxsbl.sbl(P.a, P.y, P.v, solver=solver)

    solvers = None, jaxsbl.Rotated(), jaxsbl.Exact(), jaxsbl.GGAMP(), jaxsbl.CovarianceFree()
    like = jax.eval_shape(lambda i: jax.lax.switch(i, [solving(solver) for solver in solvers]), 0)
    solution = solving(jaxsbl.Exact())()
    eqx.tree_serialise_leaves(tmp_path / "solution", solution)
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(tmp_path / "solution", like), solution)
    assert eqx.tree_equal(jaxsbl.load_solution(tmp_path / "solution"), solution)
