"""Run, resume and load sweeps."""

import itertools
import math
import os
import sys
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .._api.inputs import count
from . import _folder as folders
from ._folder import Chunk
from ._result import SweepResult
from ._trials import RESERVED, Trials

# Enough trials at once for matrix-matrix products to pay; few enough to hold a large A for each.
CHUNK_PER_DEVICE = 16


def sweep(
    trial: Callable[..., Any],
    key: PRNGKeyArray,
    grid: Mapping[str, Iterable[Any]],
    trials: int,
    *,
    static: Collection[str] = (),
    chunk_size: int | None = None,
    folder: str | os.PathLike[str] | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> SweepResult:
    """Run `trial(key, **point)` many times at every combination of the grid's values.

    Args:
        trial: A JAX function that returns an array or a dictionary of arrays. A NaN, or a false output
            named "converged", counts as a failure.
        key: Trial i gets `fold_in(key, i)` at every point, so that points are compared on the same draws.
        grid: Each parameter's values: numbers or strings.
        trials: The number of trials at each point.
        static: Parameters that set shapes. Each of their values, and each string, compiles once; the rest are traced.
        chunk_size: How many trials run at once, which bounds the memory; by default 16 on each device.
        folder: Where to save each chunk as it ends. The same call later runs only what is missing.
        mesh: Devices to split each chunk over. All of their processes must make the same call.
        progress: Whether to draw a progress bar on stderr.
    """
    axes, trials = _axes(grid), count("trials", trials)
    static = {static} if isinstance(static, str) else set(static)
    if unknown := static - set(axes):
        raise ValueError(f"static names {sorted(unknown)}, which the grid does not have.")
    runner = Trials(trial, key, static | {name for name, axis in axes.items() if isinstance(axis[0], str)}, mesh)
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    devices, leader = 1 if mesh is None else mesh.size, mesh is None or jax.process_index() == 0
    size = min(trials, CHUNK_PER_DEVICE * devices if chunk_size is None else count("chunk_size", chunk_size))
    size = devices * math.ceil(size / devices)

    manifest = {"grid": list(axes.items()), "trials": trials, "outputs": runner.describe(points)}
    result, path = _empty(manifest), None if folder is None else Path(folder)
    if path is not None:
        folders.claim(path, manifest | _identity(runner, points), write=leader)
        _fill(result, folders.saved_chunks(path))
        if mesh is not None and jax.process_count() > 1:
            multihost_utils.assert_equal(result.done, "All processes must see the same folder.")

    bar = _Bar(result) if progress and leader else None
    for place, point in enumerate(points):
        missing = np.flatnonzero(~result.done.reshape(-1, trials)[place])
        for first in range(0, len(missing), size):
            indices = missing[first : first + size]
            values = runner.run(point, np.resize(indices, size))  # a short chunk is padded, so as not to compile again
            chunk = Chunk(place, indices, {name: value[: len(indices)] for name, value in values.items()})
            if path is not None and leader:
                folders.save(path, chunk)
            _fill(result, [chunk])
            if bar is not None:
                bar.draw()
    return result


def load_sweep(folder: str | os.PathLike[str]) -> SweepResult:
    """What a sweep has saved so far, without running anything."""
    result = _empty(folders.read_manifest(Path(folder)))
    _fill(result, folders.saved_chunks(Path(folder)))
    return result


def _axes(grid: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    axes = {}
    for name, values in grid.items():
        array = np.asarray(list(values) if isinstance(values, Iterable) and not isinstance(values, str) else values)
        if array.ndim != 1 or not array.size or array.dtype.kind not in "biufU" or name in RESERVED:
            raise ValueError(f"grid[{name!r}] must be a non-empty list of numbers or of strings, not named {RESERVED}.")
        axes[name] = array.tolist()
    return axes


def _identity(runner: Trials, points: list[dict[str, Any]]) -> dict[str, Any]:
    software = [f"{name} {version(name)}" for name in ("jaxsbl", "jax", "jaxlib", "equinox")]
    return {
        "key": np.asarray(jax.random.key_data(runner.key)).tolist(),
        "trial_name": getattr(runner.trial, "__qualname__", type(runner.trial).__qualname__),
        "trial_code": runner.fingerprint(points),
        "software": ", ".join([*software, jax.default_backend()]),
    }


def _empty(manifest: dict[str, Any]) -> SweepResult:
    """Trials that have not run are NaN, or zero for outputs that are not floats."""
    grid = {name: np.asarray(values) for name, values in manifest["grid"]}
    shape = (*map(len, grid.values()), manifest["trials"])
    values = {
        name: np.full((*shape, *own_shape), np.nan if np.dtype(dtype).kind in "fc" else 0, dtype)
        for name, (own_shape, dtype) in manifest["outputs"].items()
    }
    return SweepResult(grid, values, np.zeros(shape, bool))


def _fill(result: SweepResult, chunks: Iterable[Chunk]) -> None:
    for chunk in chunks:
        place: Any = (*np.unravel_index(chunk.point, result.done.shape[:-1]), chunk.trials)
        for name, value in result.values.items():
            value[place] = chunk.values[name]
        result.done[place] = True


class _Bar:
    width = 24

    def __init__(self, result: SweepResult) -> None:
        self.result, self.began, self.resumed = result, time.monotonic(), int(result.done.sum())
        self.draw()

    def draw(self) -> None:
        done, total = int(self.result.done.sum()), self.result.done.size
        line = f"\r[{'#' * (self.width * done // total):{self.width}}] {done}/{total} trials"
        if done > self.resumed:
            left = (time.monotonic() - self.began) * (total - done) / (done - self.resumed)
            line += f", {left:.0f} s left" if done < total else f", {self.result.failures.sum()} failed"
        print(line.ljust(72), end="\n" if done == total else "", file=sys.stderr, flush=True)
