"""Run, resume and load sweeps."""

import math
import os
import sys
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .._api.inputs import count
from . import _folder as folders
from ._claim import Claim
from ._folder import Chunk, Record
from ._grid import as_array, checked_axes, merged, place_of, points_of
from ._result import SweepResult
from ._trials import Trials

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
        grid: Each parameter's values: numbers, strings or both.
        trials: The number of trials at each point.
        static: Parameters that set shapes. Each of their values, and each string, compiles once; the rest are traced.
        chunk_size: How many trials run at once, which bounds the memory; by default 16 on each device.
        folder: Where to save each chunk as it ends. A later call runs only what is missing there, also with more trials
            or other grid values.
        mesh: Devices to split each chunk over. All of their processes must make the same call.
        progress: Whether to draw a progress bar on stderr.
    """
    axes, trials = checked_axes(grid), count("trials", trials)
    static = {static} if isinstance(static, str) else set(static)
    if unknown := static - set(axes):
        raise ValueError(f"static names {sorted(unknown)}, which the grid does not have.")
    runner, points = Trials(trial, key, static, mesh), points_of(axes)
    devices, leader = 1 if mesh is None else mesh.size, mesh is None or jax.process_index() == 0
    size = min(trials, CHUNK_PER_DEVICE * devices if chunk_size is None else count("chunk_size", chunk_size))
    size = devices * math.ceil(size / devices)

    extent = {"grid": list(axes.items()), "trials": trials, "outputs": runner.describe(points)}
    table, claim = _Table(extent), None if folder is None else Claim(Path(folder), extent, runner, write=leader)
    if claim is not None:
        saved = list(folders.saved_chunks(claim.folder, claim.manifest))
        table.fill(saved)
        if mesh is not None and jax.process_count() > 1:
            multihost_utils.assert_equal(table.result.done, "All processes must see the same folder.")
        claim.verify(saved, size)

    bar = _Bar(table.result) if progress and leader else None
    for point, done in zip(points, table.result.done.reshape(-1, trials), strict=True):
        missing = np.flatnonzero(~done)
        for first in range(0, len(missing), size):
            indices = missing[first : first + size]
            try:
                values = runner.run(point, np.resize(indices, size))  # a short chunk is padded, to compile only once
            except BaseException:
                if claim is not None and leader:
                    claim.withdraw()
                raise
            chunk = Chunk(point, indices, {name: value[: len(indices)] for name, value in values.items()})
            if claim is not None and leader:
                claim.before_saving()
                folders.save(claim.folder, chunk)
            table.fill([chunk])
            if bar is not None:
                bar.draw()
    return table.result


def load_sweep(folder: str | os.PathLike[str]) -> SweepResult:
    """What a folder holds so far, without running anything. Its grid has every value that any call asked for."""
    records = folders.records(Path(folder))
    grids = sorted((dict(record["grid"]) for record in records), key=lambda axes: -len(points_of(axes)))
    trials = max(record["trials"] for record in records)
    table = _Table(records[0] | {"grid": merged(grids).items(), "trials": trials})
    table.fill(folders.saved_chunks(Path(folder), records[0]))
    return table.result


class _Table:
    """A result that chunks are sorted into. Trials that have not run are NaN, or zero if that cannot be."""

    def __init__(self, extent: Record) -> None:
        axes = dict(extent["grid"])
        shape = (*map(len, axes.values()), extent["trials"])
        values = {
            name: np.full((*shape, *own_shape), np.nan if jnp.issubdtype(dtype, jnp.inexact) else 0, dtype)
            for name, (own_shape, dtype) in extent["outputs"].items()
        }
        self.result = SweepResult({name: as_array(axis) for name, axis in axes.items()}, values, np.zeros(shape, bool))
        self.cells: dict[Any, list[Any]] = {}
        for point, cell in zip(points_of(axes), np.ndindex(shape[:-1]), strict=True):
            self.cells.setdefault(place_of(point), []).append(cell)

    def fill(self, chunks: Iterable[Chunk]) -> None:
        for point, trials, values in chunks:
            wanted = trials < self.result.done.shape[-1]
            for cell in self.cells.get(place_of(point), ()):
                for name, value in self.result.values.items():
                    value[*cell, trials[wanted]] = values[name][wanted]
                self.result.done[*cell, trials[wanted]] = True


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
