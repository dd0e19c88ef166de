"""Whether a folder's results are those of today's trial function.

One rule decides: some saved trials are run again, at each static value, and must give what they gave. A rerun can miss
a change that is tiny or that shows in few trials, so a digest of the program is compared too, where the software is
the same.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Inexact, Shaped

from .._package import __version__
from .folder import Record
from .trials import Chunk, GridPoint, Runner, identify_point, list_points

# One chunk is rerun at each of at least this many points, and at more while that stays within a share of all chunks.
LEAST_POINTS = 3
RERUN_SHARE = 0.1
# So many trials with each value of a 0-or-1 outcome are rerun. If a tenth of them have changed, 97% of reruns see it.
TRIALS_PER_OUTCOME = 32
# A solver inside a trial can magnify rounding to this share of an output's size, or of its spread between trials.
TOLERANCE = 1e-3
# In up to half the trials it may reach this share. Between two versions of JAX, the default's error moved by 3e-3.
OUTLYING_TOLERANCE = 2e-2
# Data that were computed again on another machine keep their norm to this share.
NORM_TOLERANCE = 1e-5

Outputs = Shaped[np.ndarray, "trials ..."]


def describe_trial(runner: Runner, points: list[GridPoint]) -> Record:
    """What a folder records about the trial function, given one point for each compiled variant."""
    libraries = [f"{name} {version(name)}" for name in ("jax", "jaxlib", "equinox")]
    (device,) = jnp.zeros(()).devices()
    return {
        "key": np.asarray(jax.random.key_data(runner.key)).tolist(),
        "software": ", ".join([f"jaxsbl {__version__}", *libraries, device.platform]),
        "programs": {runner.name_variant(point): _digest_program(runner.trace(point)) for point in points},
    }


def check_folder(
    folder: Path, saved: list[Record], chunks: list[Chunk], ours: Record, runner: Runner, width: int
) -> None:
    """Raise unless the `saved` records and `chunks` belong to the sweep that `ours` describes."""
    difference = next(_compare_records(saved, ours), None) or next(_compare_reruns(chunks, ours, runner, width), None)
    if difference:
        raise ValueError(
            f"{folder} holds another sweep: {difference}. Nothing there was changed, and load_sweep still opens it. "
            "Choose another folder, or go back to the trial and the software that filled this one."
        )


def _compare_records(saved: list[Record], ours: Record) -> Iterator[str]:
    for record in saved:
        if record["key"] != ours["key"]:
            yield "the key differs"
        if dict(record["grid"]).keys() != dict(ours["grid"]).keys():
            yield "the grid's parameters have other names"
        if record["outputs"] != ours["outputs"]:
            yield "the outputs have other names, shapes or types"
        if record["software"] == ours["software"]:
            for variant, program in record.get("programs", {}).items():
                if not _is_same_program(program, ours["programs"].get(variant, program)):
                    yield "the trial function, or the data that it closes over, has changed"


def _compare_reruns(chunks: list[Chunk], ours: Record, runner: Runner, width: int) -> Iterator[str]:
    todays_points = {identify_point(point): point for point in list_points(dict(ours["grid"]))}
    variants = defaultdict(list)
    # An axis of whole numbers turns to floats when it gains a fraction. Each such point is rerun.
    retyped = {}
    for chunk in chunks:
        point_id = identify_point(chunk.point)
        today = chunk._replace(point=todays_points.get(point_id, chunk.point))
        variants[runner.name_variant(today.point)].append(today)
        if runner.name_variant(today.point) != runner.name_variant(chunk.point):
            retyped[point_id] = today

    for chunk in retyped.values():
        if name := _find_changed_output(runner, chunk, [chunk], width):
            yield f"with integers that are now floats, or the reverse, the trials at {chunk.point} change in {name!r}"

    # The trial need not still know a value that the grid has dropped.
    known = [group for group in variants.values() if _can_run(runner, group[0].point)]
    if chunks and not known:
        yield "the trial function takes none of the folder's points"
    for group in known:
        by_point = defaultdict(list)
        for chunk in group:
            by_point[identify_point(chunk.point)].append(chunk)
        in_grid_order = [by_point.pop(point_id) for point_id in todays_points if point_id in by_point]
        at_points = [*in_grid_order, *by_point.values()]
        for point, number in sorted(_choose_reruns(at_points)):
            chunk = at_points[point][number]
            if name := _find_changed_output(runner, chunk, at_points[point], width):
                yield (
                    f"run again at {chunk.point}, its trials give another {name!r}. If the trial is the same but "
                    "draws random numbers on the host, seed those from its key"
                )


def _can_run(runner: Runner, point: GridPoint) -> bool:
    try:
        runner.trace(point)
    except Exception:
        return False
    return True


def _choose_reruns(at_points: list[list[Chunk]]) -> set[tuple[int, int]]:
    """The chunks to rerun, as indices of a point and of a chunk there.

    Some are spread over the points. The others hold the trials with each output's least and greatest value: one of
    each if it is continuous, and many if it is 0 or 1, which one trial could match by luck.
    """
    count = max(LEAST_POINTS, int(RERUN_SHARE * sum(map(len, at_points))))
    chosen = {(int(point), 0) for point in np.linspace(0, len(at_points) - 1, count).round()}
    for name in at_points[0][0].values:
        totals = [[_sum_entries(chunk.values[name]) for chunk in chunks] for chunks in at_points]
        everywhere = np.concatenate([part for parts in totals for part in parts])
        for extreme in (everywhere.min(), everywhere.max()):
            chosen.update(_find_holders([[part == extreme for part in parts] for parts in totals]))
    return chosen


def _find_holders(holds: list[list[Bool[np.ndarray, " trials"]]]) -> Iterator[tuple[int, int]]:
    """Chunks with enough trials that hold a value: first from the points where it is most in doubt."""
    found = 0
    imbalance = [abs(np.concatenate(parts).mean() - 0.5) for parts in holds]
    for point in np.argsort(imbalance, kind="stable").tolist():
        for number, part in enumerate(holds[point]):
            if found < TRIALS_PER_OUTCOME and part.any():
                yield point, number
                found += part.sum()


def _find_changed_output(runner: Runner, chunk: Chunk, at_point: list[Chunk], width: int) -> str | None:
    """Rerun a chunk, and name an output that differs. `at_point` holds the chunks that show the outputs' spread."""

    def compare(width: int) -> str | None:
        size = width * runner.devices
        parts = np.split(chunk.trials, range(size, len(chunk.trials), size))
        reruns = [runner.run(chunk.point, trials, width) for trials in parts]
        for name, saved in chunk.values.items():
            if name not in reruns[0].values:  # at a value that the grid has dropped
                return name
            again = np.concatenate([rerun.values[name] for rerun in reruns])
            if not _agree(saved, again, others=np.concatenate([other.values[name] for other in at_point])):
                return name
        return None

    changed = compare(width)
    # Another width rounds in another way, which can tip a trial over a threshold. Its own width repeats it exactly.
    return compare(chunk.width) if changed and chunk.width != width else changed


def _agree(saved: Outputs, again: Outputs, others: Outputs) -> bool:
    """Whether two runs differ by no more than rounding."""
    if saved.shape != again.shape or not jnp.issubdtype(saved.dtype, jnp.inexact):
        return np.array_equal(saved, again)
    size = np.abs(_zero_unless_finite(saved)).max(axis=1, keepdims=True, initial=0)
    others = _zero_unless_finite(others)
    spread = np.abs(others - others[0]).max(axis=0)

    def trials_within(share: float) -> Bool[np.ndarray, " trials"]:
        allowed = share * np.minimum(size, spread) + float(jnp.finfo(saved.dtype).eps) ** 0.75 * size
        return np.isclose(_as_rows(again), _as_rows(saved), rtol=0, atol=allowed, equal_nan=True).all(axis=1)

    return bool(trials_within(TOLERANCE).mean() >= 0.5 and trials_within(OUTLYING_TOLERANCE).all())


def _as_rows(values: Outputs) -> Inexact[np.ndarray, "trials entries"]:
    return values.reshape(len(values), -1).astype(complex)


def _zero_unless_finite(values: Outputs) -> Inexact[np.ndarray, "trials entries"]:
    return np.nan_to_num(_as_rows(values), posinf=0, neginf=0)


def _sum_entries(values: Outputs) -> Inexact[np.ndarray, " trials"]:
    """One number for each trial. A trial that is not finite counts as the greatest."""
    return np.where(np.isfinite(_as_rows(values)).all(axis=1), _zero_unless_finite(values).real.sum(axis=1), np.inf)


def _digest_program(traced: jax.stages.Traced) -> Record:
    """A digest of the code, and apart from it a summary of each array that the code closes over."""
    closed = traced.jaxpr
    inputs = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in closed.in_avals]
    run = jax.jit(lambda arrays, *inputs: jax.core.eval_jaxpr(closed.jaxpr, arrays, *inputs))
    code = run.lower(closed.consts, *inputs).as_text()
    return {"code": hashlib.sha256(code.encode()).hexdigest(), "data": [_summarise(x) for x in closed.consts]}


def _summarise(array: Any) -> float | str:
    """Floats by their norm, which neither rounding nor the signs of eigenvectors change. The rest by a digest."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if jnp.issubdtype(array.dtype, jnp.inexact):
        return float(np.linalg.norm(np.nan_to_num(np.abs(np.asarray(array)).astype(float), posinf=0)))
    return hashlib.sha256(np.asarray(array).tobytes()).hexdigest()


def _is_same_program(saved: Record, ours: Record) -> bool:
    return saved["code"] == ours["code"] and all(
        a == b or (isinstance(a, float) and math.isclose(a, b, rel_tol=NORM_TOLERANCE))
        for a, b in zip(saved["data"], ours["data"], strict=True)
    )
