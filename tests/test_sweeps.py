import json
import signal
import subprocess
import sys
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
    with pytest.raises(ValueError, match="holds another sweep: the trial"):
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
    with pytest.warns(UserWarning, match="checked by name only"):
        result = run(lambda key, shift: shift, grid={"shift": [1.0, 2.0]}, trials=2, static=[], folder=tmp_path)
    assert result["value"].tolist() == [[1, 1], [-5, 2]]

    (tmp_path / "chunk-00000-0000000-0000001.npz").write_bytes(b"PK\x03\x04 cut short")
    with pytest.raises(ValueError, match="chunk-00000.* is damaged"):
        jaxsbl.load_sweep(tmp_path)
    (tmp_path / "sweep.json").write_text(json.dumps(manifest | {"format_version": 3}))
    with pytest.raises(ValueError, match="format version 3"):
        jaxsbl.load_sweep(tmp_path)


def test_a_folder_that_version_one_wrote_grows(tmp_path):
    def trial(key, scale, kind):
        return {"x": scale * jax.random.normal(key), "x.npy": jnp.asarray(len(kind) * scale, jnp.bfloat16)}

    trial.__qualname__ = "trial"
    zipfile.ZipFile(Path(__file__).parent / "saved" / "format-1-sweep.zip").extractall(tmp_path)
    old, chunks = jaxsbl.load_sweep(tmp_path), {path: path.read_bytes() for path in tmp_path.glob("chunk-*")}
    assert old.done.all() and old["x.npy"][:, :, 0].tolist() == [[1, 2], [3, 6]]
    grid = {"kind": ["p", "qq"], "scale": [1.0, 2.0, 3.0]}
    with pytest.warns(UserWarning, match="checked by name only"):
        grown = run(trial, grid=grid, trials=5, static=[], folder=tmp_path)
    np.testing.assert_array_equal(grown["x"][:, ::2, :3], old["x"].swapaxes(0, 1))
    fresh = run(trial, grid=grid, trials=5, static=[])
    np.testing.assert_allclose(grown["x"], fresh["x"], rtol=1e-12)  # versions of JAX round their draws differently
    np.testing.assert_array_equal(grown["x.npy"], fresh["x.npy"])
    assert_same(jaxsbl.load_sweep(tmp_path), grown)
    assert all(path.read_bytes() == content for path, content in chunks.items())


def test_a_first_format_record_with_todays_software_resumes(tmp_path):
    """Version 0.1 recorded whichever version was installed, which need not be its own."""
    run(trials=2, folder=tmp_path)
    record = json.loads((tmp_path / "sweep.json").read_text()) | {"format_version": 1}
    del record["python"], record["callbacks"]
    (tmp_path / "sweep.json").write_text(json.dumps(record))
    assert_same(run(folder=tmp_path), run())


def on_host(function):
    def trial(key, shift):
        return jax.pure_callback(function, jax.ShapeDtypeStruct((), float), shift, vmap_method="sequential")

    return trial


def test_a_folder_grows_and_runs_only_what_is_missing(tmp_path):
    calls = []
    counted = on_host(lambda shift: calls.append(float(shift)) or np.float64(shift))
    for shifts, trials in [([1, 3], 2), ([1, 2.5, 3], 4), ([7.0], 1), ([3.0, 1.0], 3)]:
        result = run(counted, grid={"shift": shifts}, trials=trials, static=[], chunk_size=1, folder=tmp_path)
        assert result["value"].tolist() == [[shift] * trials for shift in shifts]
    assert len(list(tmp_path.glob("chunk-*"))) == 13 and calls.count(7) <= 2
    assert 13 < len(calls) <= 13 + 3 * 3 + 2 * 2  # each later call reruns three chunks, and those that changed type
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
    with pytest.raises(ValueError, match="holds another sweep: the trial's callbacks"):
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
