"""A sweep on disk: `sweep.json` says which sweep it is, and each `chunk-*.npz` holds some of its trials.

A later call that adds to the folder leaves a `grown-*.json` like the first record. A chunk names its own point, so
growing rewrites no result and cannot misplace one.
"""

import contextlib
import hashlib
import io
import json
import os
import time
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from .._pickling import FORMAT
from .trials import Chunk, GridPoint, identify_point, list_points

MANIFEST = "sweep.json"
# Windows refuses a rename while a reader or a virus scanner has either file open. These are the seconds between tries.
PAUSES = (0.01, 0.03, 0.1, 0.3, 1, 3)

Record = dict[str, Any]


def has_results(folder: Path) -> bool:
    return any(folder.glob("chunk-*.npz"))


@contextlib.contextmanager
def reserve(folder: Path) -> Iterator[None]:
    """Make other sweeps wait while the folder has no results, since they would have nothing to compare with."""
    if has_results(folder):
        yield
        return
    folder.mkdir(parents=True, exist_ok=True)
    lock = folder / ".lock"
    with FileLock(lock):
        yield
    with contextlib.suppress(OSError):
        lock.unlink()


def read_records(folder: Path) -> list[Record]:
    """Every call that has added to the folder, with the first one first."""
    if not (folder / MANIFEST).exists():
        if has_results(folder):
            raise ValueError(f"{folder} holds the chunks of an unknown sweep. Choose another folder.")
        return []
    return [_read_record(path) for path in (folder / MANIFEST, *sorted(folder.glob("grown-*.json")))]


def add_record(folder: Path, record: Record) -> None:
    """Note a call that is about to add to the folder, unless an earlier one was the same."""
    records = read_records(folder)
    if not records:
        _write_record(folder / MANIFEST, record)
        return
    if records[0]["format_version"] == 1:  # jaxsbl 0.1 would call the new chunks damaged, and ask to remove them
        _write_record(folder / MANIFEST, records[0])
    if record | {"format_version": FORMAT} not in records:
        _write_record(folder / f"grown-{_digest(record)}.json", record)


def read_chunks(folder: Path, manifest: Record) -> Iterator[Chunk]:
    first_points = list_points(dict(manifest["grid"]))
    for path in sorted(folder.glob("chunk-*.npz")):
        try:
            yield _read_chunk(path, manifest["outputs"], first_points)
        except (zipfile.BadZipFile, EOFError, LookupError, ValueError) as error:
            message = f"{path} is damaged ({error!r}). Remove it, and the sweep runs its trials again."
            raise ValueError(message) from error


def write_chunk(folder: Path, chunk: Chunk) -> None:
    content = io.BytesIO()
    outputs: dict[str, Any] = {f"output/{name}": value for name, value in chunk.values.items()}
    np.savez(content, point=json.dumps(chunk.point), trials=chunk.trials, width=chunk.width, **outputs)
    name = f"chunk-{_digest(identify_point(chunk.point))}-{chunk.trials[0]:07}-{chunk.trials[-1]:07}.npz"
    _write_atomically(folder / name, content.getvalue())


def _read_chunk(path: Path, outputs: dict[str, Any], first_points: list[GridPoint]) -> Chunk:
    with zipfile.ZipFile(path) as file:  # `np.load` would take an output named "x.npy" for "x"
        arrays = {name.removesuffix(".npy"): np.lib.format.read_array(file.open(name)) for name in file.namelist()}
    values = {}
    for name, (_, dtype) in outputs.items():
        array = arrays[f"output/{name}"]
        # NumPy stores the types that it does not know, such as bfloat16, as plain bytes.
        values[name] = array.view(dtype) if array.dtype.kind == "V" else array
    point = arrays["point"].item()  # in format 1, an index into the first grid
    return Chunk(
        point=json.loads(point) if isinstance(point, str) else first_points[point],
        trials=arrays["trials"],
        values=values,
        width=int(arrays.get("width", len(arrays["trials"]))),
    )


def _read_record(path: Path) -> Record:
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        version = record["format_version"]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged, or is not a sweep's ({error!r}).") from error
    if version not in range(1, FORMAT + 1):
        raise ValueError(f"{path.parent} has format version {version}; this jaxsbl reads up to {FORMAT}. Upgrade it.")
    return record


def _write_record(path: Path, record: Record) -> None:
    _write_atomically(path, json.dumps(record | {"format_version": FORMAT}, indent=1).encode())


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def _write_atomically(path: Path, content: bytes) -> None:
    """A reader sees the whole file or none."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        for pause in PAUSES:
            with contextlib.suppress(PermissionError):
                os.replace(partial, path)
                return
            time.sleep(pause)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
