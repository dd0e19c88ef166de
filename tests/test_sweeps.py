import json
import os
import signal
import subprocess
import sys
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbl

KEY, GRID = jax.random.key(3), {"n": [2, 5], "shift": [0.0, 10.0, 20.0]}


def trial(key, n, shift):
    draws = jax.random.uniform(key, (n,))
    return {"total": draws.sum() + shift, "ends": draws[jnp.array([0, -1])], "converged": draws[0] < 0.7}


def run(trial=trial, key=KEY, grid=GRID, trials=7, **options):
    return jaxsbl.sweep(trial, key, grid, trials, **{"static": ["n"], "progress": False} | options)


def assert_same(result, expected):
    assert result.done.all()
    for name, value in expected.values.items():
        np.testing.assert_array_equal(result[name], value)


def test_results_are_those_of_a_plain_loop():
    result = run(chunk_size=3)
    for i, j, t in np.ndindex(2, 3, 7):
        expected = trial(jax.random.fold_in(KEY, t), GRID["n"][i], GRID["shift"][j])
        assert result["total"][i, j, t] == pytest.approx(expected["total"])
        assert result.failed[i, j, t] == (not expected["converged"])
    assert_same(run(chunk_size=100), result)
    assert result["ends"].shape == (2, 3, 7, 2) and 0 < result.failures[0, 0] == (~result["converged"][0, 0]).sum()
    frame = result.to_frame()
    np.testing.assert_allclose(frame.groupby(["n", "shift"])["total"].mean().unstack(), result["total"].mean(axis=2))


def test_one_trace_for_each_shape():
    traced = []

    def counted(key, n, shift):
        traced.append(n)
        return trial(key, n, shift)

    run(counted, chunk_size=3)
    assert traced == [2, 5]


def test_bare_outputs_strings_and_the_progress_bar(capsys):
    result = jaxsbl.sweep(lambda key, kind: jnp.nan if kind == "bad" else 1.0, KEY, {"kind": ["good", "bad"]}, 3)
    assert result.failures.tolist() == [0, 3] and (result["value"][0] == 1).all()
    assert "6/6 trials, 3 failed" in capsys.readouterr().err


KILLED = """
import os, signal, sys
import jax
jax.config.update("jax_enable_x64", True)
from test_sweeps import run

replace, saved = os.replace, []
def die_while_saving(*paths):
    if len(saved) == 5:
        os.kill(os.getpid(), signal.SIGKILL)
    saved.append(replace(*paths))
os.replace = die_while_saving
run(folder=sys.argv[1], chunk_size=3)
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_sweep_resumes_with_nothing_lost(tmp_path):
    process = subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=Path(__file__).parent)
    assert process.returncode == -signal.SIGKILL
    partial = jaxsbl.load_sweep(tmp_path)
    assert partial.done.sum() == len(partial.to_frame()) == 10  # the manifest, then chunks of 3, 3, 1 and 3
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("chunk-*")}
    assert_same(run(folder=tmp_path, chunk_size=2), run())
    assert all(path.stat().st_mtime_ns == time for path, time in saved.items())
    assert_same(jaxsbl.load_sweep(tmp_path), run())


def test_another_sweeps_folder_is_refused(tmp_path):
    def closing_over(offsets):
        return lambda key, n, shift: trial(key, n, shift + jnp.sum(offsets * shift))

    same = closing_over(np.zeros(100))
    run(same, folder=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    changes = {
        "key": jax.random.key(4),
        "trial": closing_over(np.eye(100)[50]),
    }
    with pytest.raises(ValueError, match="holds another sweep: .*trial"):
        run(changes["trial"], grid={"n": [3], "shift": [5.0]}, folder=tmp_path)
    with pytest.raises(ValueError, match="holds another sweep: the grid's parameters"):
        run(lambda key, n: same(key, n, 0.0), grid={"n": [2]}, folder=tmp_path)
    for name, value in changes.items():
        with pytest.raises(ValueError, match=f"holds another sweep: the {name}"):
            run(**{"trial": same, name: value}, folder=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_format_version_one_opens_and_resumes(tmp_path):
    """The folder is written here from its description in the manual."""
    manifest = {
        "format_version": 1,
        "grid": [["shift", [1.0, 2.0]]],
        "trials": 2,
        "outputs": {"value": [[], "float64"]},
        "key": [0, 3],
        "trial_name": "test_format_version_one_opens_and_resumes.<locals>.<lambda>",
        "trial_code": "",
        "software": "older libraries",
    }
    (tmp_path / "sweep.json").write_text(json.dumps(manifest))
    np.savez(tmp_path / "chunk-00001-0000000-0000000.npz", point=1, trials=[0], **{"output/value": [-5.0]})
    np.testing.assert_array_equal(jaxsbl.load_sweep(tmp_path)["value"], [[np.nan, np.nan], [-5, np.nan]])
    options = dict(grid={"shift": [1.0, 2.0]}, trials=2, static=[], folder=tmp_path)
    with pytest.raises(ValueError, match="its trials give another 'value'"):
        run(lambda key, shift: shift, **options)
    assert run(lambda key, shift: shift - 7, **options)["value"].tolist() == [[-6, -6], [-5, -5]]

    (tmp_path / "chunk-00000-0000000-0000001.npz").write_bytes(b"PK\x03\x04 cut short")
    with pytest.raises(ValueError, match="chunk-00000.* is damaged"):
        jaxsbl.load_sweep(tmp_path)
    (tmp_path / "sweep.json").write_text(json.dumps(manifest | {"format_version": 99}))
    with pytest.raises(ValueError, match="format version 99"):
        jaxsbl.load_sweep(tmp_path)


def test_a_folder_that_version_one_wrote_grows(tmp_path):
    def trial(key, scale, kind):
        return {"x": scale * jax.random.normal(key), "x.npy": jnp.asarray(len(kind) * scale, jnp.bfloat16)}

    zipfile.ZipFile(Path(__file__).parent / "saved" / "format-1-sweep.zip").extractall(tmp_path)
    old, chunks = jaxsbl.load_sweep(tmp_path), {path: path.read_bytes() for path in tmp_path.glob("chunk-*")}
    assert old.done.all() and old["x.npy"][:, :, 0].tolist() == [[1, 2], [3, 6]]
    grid = {"kind": ["p", "qq"], "scale": [1.0, 2.0, 3.0]}
    grown = run(trial, grid=grid, trials=5, static=[], folder=tmp_path)
    np.testing.assert_array_equal(grown["x"][:, ::2, :3], old["x"].swapaxes(0, 1))
    fresh = run(trial, grid=grid, trials=5, static=[])
    np.testing.assert_allclose(grown["x"], fresh["x"], rtol=1e-12)  # versions of JAX round their draws differently
    np.testing.assert_array_equal(grown["x.npy"], fresh["x.npy"])
    assert_same(jaxsbl.load_sweep(tmp_path), grown)
    assert all(path.read_bytes() == content for path, content in chunks.items())


def on_host(function):
    def trial(key, shift):
        return jax.pure_callback(function, jax.ShapeDtypeStruct((), float), shift, vmap_method="sequential")

    return trial


def test_a_folder_grows_in_its_trials_and_its_grid(tmp_path):
    counted = on_host(np.float64)
    for shifts, trials in [([1, 3], 2), ([1, 2.5, 3], 4), ([7.0], 1), ([3.0, 1.0], 3)]:
        result = run(counted, grid={"shift": shifts}, trials=trials, static=[], chunk_size=1, folder=tmp_path)
        assert result["value"].tolist() == [[shift] * trials for shift in shifts]
    assert len(list(tmp_path.glob("chunk-*"))) == 13
    whole = jaxsbl.load_sweep(tmp_path)
    assert whole.grid["shift"].tolist() == [1, 2.5, 3, 7] and whole.done.sum(axis=1).tolist() == [4, 4, 4, 1]


ONES = np.ones(3)


class Scaling:
    def __init__(self, factor):
        self.factor, self.calls = factor, 0

    def __call__(self, shift):
        self.calls += 1
        return np.float64(self.factor * shift)


@pytest.mark.parametrize(
    "build",
    [
        lambda factor: lambda shift: np.float64(factor * shift),
        lambda factor: lambda shift, weights=factor * ONES: np.float64(weights[0] * shift),
        lambda factor: (lambda shift: np.float64(shift)) if factor == 1 else (lambda shift: np.float64(shift) + 1),
        Scaling,
    ],
)
def test_callbacks_are_told_apart(build, tmp_path):
    options = {"grid": {"shift": [1.0]}, "static": [], "folder": tmp_path}
    run(on_host(build(1)), trials=2, **options)
    with pytest.raises(ValueError, match="its trials give another 'value'"):
        run(on_host(build(2)), trials=4, **options)
    assert run(on_host(build(1)), trials=4, **options)["value"].tolist() == [[1] * 4]


def test_of_two_sweeps_that_start_together_one_gets_the_folder(tmp_path):
    def attempt(folder, seed):
        try:
            return run(jax.random.uniform, jax.random.key(seed), {}, 2, static=[], folder=folder)["value"]
        except ValueError:
            return None

    with ThreadPoolExecutor(2) as pool:
        for folder in (tmp_path / str(number) for number in range(10)):
            (winner,) = [value for value in pool.map(attempt, [folder] * 2, [0, 1]) if value is not None]
            np.testing.assert_array_equal(jaxsbl.load_sweep(folder)["value"], winner)


def test_a_grid_keeps_numbers_beside_strings(tmp_path):
    result = run(lambda key, v: -1.0 if v == "auto" else 2.0 * v, grid={"v": [1, "auto"]}, static=[], folder=tmp_path)
    assert result["value"][:, 0].tolist() == [2, -1] and jaxsbl.load_sweep(tmp_path).grid["v"].tolist() == [1, "auto"]


class Settings:
    gain = 1.0


def by_class(monkeypatch, gain):
    monkeypatch.setattr(Settings, "gain", gain)
    return lambda shift: np.float64(Settings.gain * shift)


def by_module(monkeypatch, gain):
    monkeypatch.setattr(json, "helper", lambda shift: gain * shift, raising=False)
    return lambda shift: np.float64(json.helper(shift))


def by_counting_dict(monkeypatch, gain):
    options = {"gain": gain, "calls": 0}
    return lambda shift: options.update(calls=options["calls"] + 1) or np.float64(options["gain"] * shift)


@pytest.mark.parametrize("build", [by_class, by_module, by_counting_dict])
def test_a_change_that_no_digest_shows_is_found_by_rerunning(build, tmp_path, monkeypatch):
    options = {"grid": {"shift": [1.0]}, "static": [], "folder": tmp_path}
    run(on_host(build(monkeypatch, 1.0)), trials=2, **options)
    with pytest.raises(ValueError, match="its trials give another 'value'.*seed those"):
        run(on_host(build(monkeypatch, 5.0)), trials=4, **options)
    assert run(on_host(build(monkeypatch, 1.0)), trials=4, **options)["value"].tolist() == [[1] * 4]


def test_results_from_integers_are_not_mixed_with_those_from_floats(tmp_path):
    def power(key, shift):
        return jnp.asarray(10**-shift, float)

    run(power, grid={"shift": [0, 2]}, static=[], folder=tmp_path)
    with pytest.raises(ValueError, match="integers that are now floats"):
        run(power, grid={"shift": [0, 1.5, 2]}, static=[], folder=tmp_path)


def test_data_that_differ_by_rounding_resume_and_other_data_of_that_size_do_not(tmp_path):
    def projecting(basis):
        return lambda key: jnp.sum((jax.random.normal(key, (6,)) @ basis) ** 2)

    basis, options = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 3)))[0], dict(grid={}, static=[])
    run(projecting(basis), trials=3, folder=tmp_path, **options)
    resumed = run(projecting(basis * [1, -1, 1 + 1e-15]), folder=tmp_path, **options)
    np.testing.assert_allclose(resumed["value"], run(projecting(basis), **options)["value"])
    with pytest.raises(ValueError, match="holds another sweep"):
        run(projecting(basis[::-1]), folder=tmp_path, **options)


def test_a_first_call_that_fails_leaves_the_folder_free(tmp_path):
    options = {"grid": {"shift": [1.0]}, "static": [], "folder": tmp_path}
    with pytest.raises(Exception, match="ZeroDivisionError"):
        run(on_host(lambda shift: 1 / 0), **options)
    assert run(on_host(lambda shift: np.float64(shift)), **options).done.all()


def test_a_string_can_be_dropped_from_the_grid_and_from_the_trial(tmp_path):
    def choosing(**gains):
        return lambda key, kind: gains[kind] * jax.random.normal(key)

    both = run(choosing(p=1.0, q=2.0), grid={"kind": ["p", "q"]}, trials=2, static=[], folder=tmp_path)
    one = run(choosing(p=1.0), grid={"kind": ["p"]}, static=[], folder=tmp_path)
    np.testing.assert_array_equal(one["value"][0, :2], both["value"][0])
    with pytest.raises(ValueError, match="holds another sweep: the trial function"):
        run(choosing(p=1.0001), grid={"kind": ["p"]}, static=[], folder=tmp_path)


def upgrade_software(folder):
    """Make the folder one from other libraries, whose digests cannot be compared."""
    for path in folder.glob("*.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"software": "older libraries"}))


def assert_refused(folder, function, **options):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(ValueError, match="holds another sweep.*Choose another folder"):
        run(function, folder=folder, **options)
    assert before == {path: path.read_bytes() for path in folder.iterdir()}
    assert jaxsbl.load_sweep(folder).done.all()


def test_resuming_reruns_few_of_the_saved_trials(tmp_path):
    draws = []

    def counted(key, shift):
        return on_host(lambda x: draws.append(float(x)) or np.float64(x))(key, shift + jax.random.normal(key))

    options = dict(grid={"shift": [0.0, 100.0]}, static=[], chunk_size=4, folder=tmp_path)
    run(counted, trials=100, **options)
    saved = set(draws)
    draws.clear()
    run(counted, trials=104, **options)
    assert len(set(draws) - saved) == 8 and 8 <= len(draws) - 8 <= 16  # a chunk at each point, and the extremes


@pytest.mark.parametrize("upgraded", [False, True])
@pytest.mark.parametrize("nested", [False, True])
def test_another_large_matrix_of_the_same_norm_is_refused(tmp_path, upgraded, nested):
    def through(matrix):
        product = (jax.jit if nested else lambda f: f)(lambda x: matrix @ x)
        return lambda key: jnp.sum(product(jax.random.normal(key, (40,))) ** 2)

    matrix = np.random.default_rng(0).standard_normal((40, 40))
    run(through(matrix), grid={}, static=[], trials=2, folder=tmp_path)
    if upgraded:
        upgrade_software(tmp_path)
    assert_refused(tmp_path, through(matrix.T), grid={}, static=[])
    assert run(through(matrix), grid={}, static=[], folder=tmp_path).done.all()


def test_a_change_in_data_that_few_trials_read_is_refused(tmp_path):
    def looking_up(table):
        return lambda key: jnp.asarray(table)[jax.random.randint(key, (), 0, len(table))]

    table = np.linspace(0, 1, 1000)
    saved = run(looking_up(table), grid={}, static=[], trials=400, folder=tmp_path)["value"]
    table = np.where(table == np.sort(saved)[200], 0, table)
    assert_refused(tmp_path, looking_up(table), grid={}, static=[], trials=500)


CHANGES = {
    "all outputs": lambda value, n, shift: 100 * value,
    "one static value": lambda value, n, shift: value + 1 if n == 5 else value,
    "one traced value": lambda value, n, shift: jnp.where(shift == 20, value + 1, value),
    "a little, beside a large constant": lambda value, n, shift: jnp.where(shift > 0, value + 0.01, value),
    "the greatest trial": lambda value, n, shift: jnp.minimum(value, 20.95),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_trial_is_refused_after_an_upgrade(tmp_path, change):
    def first(key, n, shift):
        return shift + jax.random.uniform(key)

    run(first, trials=100, folder=tmp_path)
    upgrade_software(tmp_path)
    assert_refused(tmp_path, lambda key, n, shift: CHANGES[change](first(key, n, shift), n, shift), trials=120)
    assert_same(run(first, trials=120, folder=tmp_path), run(first, trials=120))


def test_after_an_upgrade_a_solver_may_stop_a_little_elsewhere_in_some_trials(tmp_path):
    def moved(by, share):
        def trial(key):
            value, luck = jax.random.uniform(key, (2,))
            return jnp.where(luck < share, (1 + by) * value, value)

        return trial

    options = dict(grid={}, static=[], trials=64)
    saved = run(moved(0.0, 0.0), folder=tmp_path, **options)["value"]
    upgrade_software(tmp_path)
    assert_refused(tmp_path, moved(0.005, 1.0), **options)
    assert_refused(tmp_path, moved(0.05, 0.15), **options)
    assert (saved != run(moved(0.005, 0.15), **options)["value"]).any()
    np.testing.assert_array_equal(run(moved(0.005, 0.15), folder=tmp_path, **options)["value"], saved)


@pytest.mark.slow
@pytest.mark.parametrize("chunk_size", [1, 16])
@pytest.mark.parametrize("before, after", [(0.95, 1.0), (0.5, 0.6), (0.1, 0.07)])
def test_an_outcome_of_0_or_1_does_not_agree_by_luck(tmp_path, before, after, chunk_size):
    """Only one point of seven is in doubt, as at a phase transition."""

    def succeeding(rate):
        return lambda key, k: (jax.random.uniform(key) < jnp.where(k == 2, rate, jnp.where(k < 2, 1.0, 0.0))).astype(
            float
        )

    options = dict(grid={"k": range(7)}, static=[], chunk_size=chunk_size)
    saved = run(succeeding(before), trials=100, folder=tmp_path, **options)
    assert (saved["value"] != run(succeeding(after), trials=100, **options)["value"]).any()
    upgrade_software(tmp_path)
    assert_refused(tmp_path, succeeding(after), trials=120, **options)


def test_an_output_that_is_only_rounding_resumes_with_another_chunk_size(tmp_path):
    matrix = np.random.default_rng(0).standard_normal((50, 50))
    inverse = np.linalg.inv(matrix)

    def residual(key):
        x = jax.random.normal(key, (50,))
        return jnp.sum((inverse @ (matrix @ x) - x) ** 2)

    first = run(residual, grid={}, static=[], trials=3, chunk_size=1, folder=tmp_path)
    assert not np.allclose(first["value"], run(residual, grid={}, static=[])["value"][:3], rtol=1e-3, atol=0)
    np.testing.assert_array_equal(run(residual, grid={}, static=[], folder=tmp_path)["value"][:3], first["value"])


def test_outputs_may_be_numbered(tmp_path):
    for trials in (2, 4):
        result = run(lambda key, n, shift: {0: shift, 1: n}, trials=trials, folder=tmp_path)
    assert result[0][0, 1].tolist() == [10] * 4 and jaxsbl.load_sweep(tmp_path)["1"][1, 0].tolist() == [5] * 4
    with pytest.raises(TypeError, match="all strings or none"):
        run(lambda key, n, shift: {0: shift, "0": n})


def test_a_second_sweep_waits_for_the_first_results_without_hard_links(tmp_path, monkeypatch):
    """The two differ only on the host, so nothing but a rerun can tell them apart."""
    monkeypatch.delattr(os, "link")
    running = threading.Event()

    def slowly(shift):
        running.set()
        threading.Event().wait(0.5)
        return np.float64(shift)

    options = dict(grid={"shift": [1.0]}, static=[], chunk_size=1, folder=tmp_path)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(run, on_host(slowly), trials=1, **options)
        running.wait()
        with pytest.raises(ValueError, match="its trials give another"):
            run(on_host(lambda shift: np.float64(2 * shift)), trials=3, **options)
    assert first.result()["value"].tolist() == jaxsbl.load_sweep(tmp_path)["value"].tolist() == [[1]]


def test_a_refused_rename_is_tried_again_and_leaves_no_partial_file(tmp_path, monkeypatch):
    replace, refusals = os.replace, iter([True, False, True, True, False])

    def reluctant(*paths):
        if next(refusals, False):
            raise PermissionError("The file is being used by another process.")
        replace(*paths)

    monkeypatch.setattr(os, "replace", reluctant)
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    assert_same(run(folder=tmp_path), run())
    refusals = iter([True] * 100)
    with pytest.raises(PermissionError):
        run(folder=tmp_path, trials=9)
    assert {path.suffix for path in tmp_path.iterdir()} == {".json", ".npz"}
    assert_same(jaxsbl.load_sweep(tmp_path), run())
