"""What earlier releases pickled still opens and works. The files hold their objects for the problem below."""

import copy
import gzip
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
import saved_objects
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


THIRD = zipfile.ZipFile(io.BytesIO((Path(__file__).parent / "saved" / "format-3.zip").read_bytes()))
PUBLIC_MODULES = {"", "operators", "observations", "hyperpriors", "problems", "sklearn"}


def third_format(name):
    with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
        return pickle.loads(THIRD.read(f"{name}.pickle"))


def named(suffix, prefix=""):
    return [name.removesuffix(suffix) for name in THIRD.namelist() if name.endswith(suffix) and name.startswith(prefix)]


class OnlyPublicNames(pickle.Unpickler):
    def find_class(self, module, name):
        package, _, rest = module.partition(".")
        assert package not in ("jax", "jaxlib", "equinox")
        if package == "jaxsbl":
            assert rest in PUBLIC_MODULES and name in __import__(module, fromlist=["__all__"]).__all__, (
                f"{module}.{name}"
            )
        return super().find_class(module, name)


@pytest.mark.parametrize("name", named(".pickle"))
def test_what_the_third_format_pickled_opens_and_pickles_again_by_public_names(name):
    old, expected = third_format(name)
    is_tuple = isinstance(old, jaxsbl.problems.Instance)  # of the user's own arrays, which pickle as JAX has them do
    again = OnlyPublicNames(io.BytesIO(pickle.dumps(jax.device_get(old) if is_tuple else old))).load()
    assert type(again) is type(old) and type(old).__module__.startswith("jaxsbl")
    if isinstance(old, jaxsbl.State):  # so that stepping one of them speaks for both
        assert eqx.tree_equal(old, again)
    for value in [again] if isinstance(old, jaxsbl.State) else [old, again]:
        for reading, then in zip(saved_objects.readings(value), expected, strict=True):
            atol = (1e-4 if "float32" in name else 1e-7) * np.abs(then.astype(complex)).max(initial=0)
            assert np.asarray(reading).dtype == then.dtype
            np.testing.assert_allclose(reading, then, rtol=0, atol=atol)


def test_every_public_class_that_holds_data_has_a_fixture():
    objects = [third_format(name)[0] for name in named(".pickle") if not name.startswith("state")]
    inside = [getattr(value, part, None) for value in objects for part in ("solver", "history")]
    found = {type(value) for value in [*objects, *inside, *(getattr(part, "hyperprior", None) for part in inside)]}
    modules = jaxsbl, jaxsbl.operators, jaxsbl.observations, jaxsbl.hyperpriors, jaxsbl.problems, jaxsbl.sklearn
    classes = {
        value for module in modules for name in module.__all__ if isinstance(value := getattr(module, name), type)
    }
    assert {kind.__name__ for kind in classes - found if not issubclass(kind, Warning)} == {
        "State",  # which has its own
        "Sampler",  # which is newer, and holds nothing
        "Prior",  # which is newer, as are the next three
        "HStack",
        "Kronecker",
        "Wavelet",
        "Operator",
        "Hyperprior",
    }


def test_layers_and_solutions_that_equinox_saved_in_the_third_format_open():
    for name, like in saved_objects.layers().items():
        blank = jax.tree.map(jax.numpy.zeros_like, like)
        opened = eqx.tree_deserialise_leaves(io.BytesIO(THIRD.read(f"layer: {name}.eqx")), blank)
        np.testing.assert_equal(jax.device_get(saved_objects.readings(opened)), third_format(f"layer: {name}")[1])
    for name in named(".eqx", "solution"):
        assert eqx.tree_equal(jaxsbl.load_solution(io.BytesIO(THIRD.read(f"{name}.eqx"))), third_format(name)[0])


def test_a_folder_that_the_third_format_wrote_grows(tmp_path):
    THIRD.extractall(tmp_path, [name for name in THIRD.namelist() if name.startswith("sweep/")])
    assert jaxsbl.load_sweep(tmp_path / "sweep").done.sum() == 12
    grown = saved_objects.swept(tmp_path / "sweep", trials=5)
    np.testing.assert_allclose(grown["x"], saved_objects.swept(None, trials=5)["x"], rtol=1e-12)


@pytest.mark.parametrize("name", ["1-default", "2-joint-history"])
def test_float64_solutions_open_whole_without_x64(name):
    with zipfile.ZipFile(Path(__file__).parent / "saved" / "solutions.zip") as archive:
        content = archive.read(f"{name}.eqx")
    whole = jaxsbl.load_solution(io.BytesIO(content))
    pickled = pickle.dumps(whole)
    with jax.enable_x64(False):
        opened = [jaxsbl.load_solution(io.BytesIO(content)), pickle.loads(pickled)]
        high = opened[0].interval()[1]
    np.testing.assert_allclose(high, whole.interval()[1], rtol=1e-5, atol=1e-12)
    for solution in opened:
        np.testing.assert_equal(jax.device_get(jax.tree.leaves(solution)), jax.device_get(jax.tree.leaves(whole)))
        assert solution.mean.dtype == np.float64


def test_a_pickle_from_a_later_format_is_refused():
    state = jaxsbl.Exact().__getstate__() | {"format": 99}
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        object.__new__(jaxsbl.Exact).__setstate__(state)


def test_copies_keep_their_arrays_where_they_are():
    on_host = jax.device_get(third_format("solution: default")[0])
    assert isinstance(pickle.loads(pickle.dumps(on_host)).mean, np.ndarray)
    assert jax.jit(lambda a: copy.deepcopy(jaxsbl.operators.Dense(a)) @ a[0])(np.eye(2)).tolist() == [1, 0]


def test_a_state_that_screened_its_columns_in_the_second_format_runs_on():
    file = Path(__file__).parent / "saved" / "format-2-screened.pickle.gz"
    state, mean = pickle.loads(gzip.decompress(file.read_bytes()))
    np.testing.assert_allclose(jaxsbl.step(state).solution().mean, mean, atol=1e-9)
