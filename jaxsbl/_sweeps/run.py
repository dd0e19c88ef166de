"""Run, resume and load sweeps."""

import contextlib
import itertools
import json
import math
import os
import sys
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .._api.inputs import check_count
from . import folder as folders
from .folder import Record
from .result import ResultTable, SweepResult
from .resume import check_folder, describe_trial
from .trials import Axes, Chunk, GridPoint, Runner, check_axes, list_points, merge_grids

# Enough trials at once for matrix-matrix products to pay; few enough to hold a large A for each.
CHUNK_PER_DEVICE = 16
BAR_WIDTH = 24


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
            or other grid values. It first reruns a few saved trials, and raises a `ValueError` if they have changed.
        mesh: Devices to split each chunk over. All of their processes must make the same call.
        progress: Whether to draw a progress bar on stderr.

    Returns:
        Each output at every point and trial.

    Examples:
        >>> import jax
        >>> import jaxsbl
        >>> def trial(key, scale):
        ...     return {"error": scale * jax.random.uniform(key)}
        >>> jaxsbl.sweep(trial, jax.random.key(0), {"scale": [1.0, 2.0]}, trials=5, progress=False)["error"].shape
        (2, 5)
    """
    axes = check_axes(grid)
    trials = check_count("trials", trials)
    static = {static} if isinstance(static, str) else set(static)
    if unknown := static - set(axes):
        raise ValueError(f"static names {sorted(unknown)}, which the grid does not have.")
    runner = Runner(trial, key, static, mesh)
    size = CHUNK_PER_DEVICE * runner.devices if chunk_size is None else check_count("chunk_size", chunk_size)
    width = math.ceil(min(trials, size) / runner.devices)
    leads = mesh is None or jax.process_index() == 0

    variants = list({runner.name_variant(point): point for point in list_points(axes)}.values())
    outputs = runner.describe_outputs(variants)
    table = ResultTable(axes, trials, outputs)
    chunks = _run_missing(runner, axes, table, width, progress and leads)
    if folder is None:
        for _ in chunks:
            pass
        return table.result

    folder = Path(folder)
    record = _make_record(runner, axes, trials, outputs, variants)
    with folders.reserve(folder) if leads else contextlib.nullcontext():
        _resume(folder, record, runner, table, width)
        # The first chunk is saved before other sweeps may look. If it fails, the folder stays free.
        for chunk in itertools.islice(chunks, 1):
            if leads:
                folders.add_record(folder, record)
                folders.write_chunk(folder, chunk)
    for chunk in chunks:
        if leads:
            folders.write_chunk(folder, chunk)
    return table.result


def load_sweep(folder: str | os.PathLike[str]) -> SweepResult:
    """Read what a sweep has saved so far, without running anything.

    Args:
        folder: The one that `sweep` was given.

    Returns:
        The saved trials, on a grid with every value that any call asked for. The outputs' names are strings.
    """
    records = folders.read_records(Path(folder))
    if not records:
        raise ValueError(f"{folder} holds no sweep: it has no {folders.MANIFEST}.")
    grids = sorted((dict(record["grid"]) for record in records), key=lambda axes: -len(list_points(axes)))
    table = ResultTable(merge_grids(grids), max(record["trials"] for record in records), records[0]["outputs"])
    for chunk in folders.read_chunks(Path(folder), records[0]):
        table.add(chunk)
    return table.result


def _make_record(
    runner: Runner, axes: Axes, trials: int, outputs: dict[Any, list[Any]], variants: list[GridPoint]
) -> Record:
    """This call, as it would be read back from a folder."""
    record = {
        "grid": list(axes.items()),
        "trials": trials,
        "outputs": {str(name): kind for name, kind in outputs.items()},
    }
    return json.loads(json.dumps(record | describe_trial(runner, variants)))


def _resume(folder: Path, record: Record, runner: Runner, table: ResultTable, width: int) -> None:
    """Fill the table with what the folder holds, if that is this sweep's."""
    saved = folders.read_records(folder)
    chunks = list(folders.read_chunks(folder, saved[0])) if saved else []
    if runner.mesh is not None and jax.process_count() > 1:
        done = sum(len(chunk.trials) for chunk in chunks)
        multihost_utils.assert_equal(np.int32(done), "All processes must see the same folder.")
    check_folder(folder, saved, chunks, record, runner, width)
    for chunk in chunks:
        table.add(chunk)


def _run_missing(runner: Runner, axes: Axes, table: ResultTable, width: int, progress: bool) -> Iterator[Chunk]:
    """Run the trials that the table lacks, and add them. Each chunk is yielded as it ends."""
    result = table.result
    size = width * runner.devices
    began = time.monotonic()
    resumed = done = int(result.done.sum())
    if progress:
        _draw_bar(result, done, seconds_each=None)
    for point, finished in zip(list_points(axes), result.done.reshape(-1, result.done.shape[-1]), strict=True):
        missing = np.flatnonzero(~finished)
        for first in range(0, len(missing), size):
            chunk = runner.run(point, missing[first : first + size], width)
            done += table.add(chunk)
            yield chunk
            if progress:
                _draw_bar(result, done, seconds_each=(time.monotonic() - began) / (done - resumed))


def _draw_bar(result: SweepResult, done: int, seconds_each: float | None) -> None:
    total = result.done.size
    line = f"\r[{'#' * (BAR_WIDTH * done // total):{BAR_WIDTH}}] {done}/{total} trials"
    if done == total:
        line += f", {result.failures.sum()} failed"
    elif seconds_each is not None:
        line += f", {seconds_each * (total - done):.0f} s left"
    print(line.ljust(72), end="\n" if done == total else "", file=sys.stderr, flush=True)
