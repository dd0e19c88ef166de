import json
import signal
import subprocess
import sys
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
        "trials": 8,
        "grid": GRID | {"n": [2, 6]},
        "trial": closing_over(np.eye(100)[50]),
    }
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
    (tmp_path / "sweep.json").write_text(json.dumps(manifest | {"format_version": 2}))
    with pytest.raises(ValueError, match="format version 2"):
        jaxsbl.load_sweep(tmp_path)
