"""A sweep on disk: `sweep.json` says which sweep it is, and each `chunk-*.npz` holds some of its trials.

A later call that asks for more leaves a `grown-*.json` like the first record. A chunk names its own point, so growing
rewrites no result and cannot misplace one.
"""

import hashlib
import io
import json
import os
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from ._grid import Point, place_of, points_of

FORMAT_VERSION = 2
MANIFEST = "sweep.json"

Record = dict[str, Any]


class Chunk(NamedTuple):
    point: Point
    trials: Int[np.ndarray, " chunk"]
    values: dict[str, Shaped[np.ndarray, "chunk ..."]]


def records(folder: Path) -> list[Record]:
    """Every call that has added to the folder, with the first one first."""
    return [_read(path) for path in (folder / MANIFEST, *sorted(folder.glob("grown-*.json")))]


def found(folder: Path, record: Record, write: bool) -> list[Record]:
    """The folder's records. If it has none, it becomes this sweep's, unless another sweep gets there first."""
    if any(folder.glob("chunk-*.npz")) and not (folder / MANIFEST).exists():
        raise ValueError(f"{folder} holds the chunks of an unknown sweep. Choose another folder.")
    if not (folder / MANIFEST).exists():
        folder.mkdir(parents=True, exist_ok=True)
        if not write or _create(folder / MANIFEST, _encoded(record)):
            return []
    return records(folder)


def write_record(folder: Path, record: Record, first: bool) -> None:
    path = folder / (MANIFEST if first else f"grown-{_short_digest([record['grid'], record['trials']])}.json")
    _staged(path, _encoded(record)).replace(path)


def upgrade(folder: Path) -> None:
    """Raise the format's version, so that an older jaxsbl does not take new chunks for damaged ones."""
    if (manifest := _read(folder / MANIFEST))["format_version"] < FORMAT_VERSION:
        write_record(folder, manifest, first=True)


def save(folder: Path, chunk: Chunk) -> None:
    content = io.BytesIO()
    outputs: dict[str, Any] = {f"output/{name}": value for name, value in chunk.values.items()}
    np.savez(content, point=json.dumps(chunk.point), trials=chunk.trials, **outputs)
    path = folder / f"chunk-{_short_digest(place_of(chunk.point))}-{chunk.trials[0]:07}-{chunk.trials[-1]:07}.npz"
    _staged(path, content.getvalue()).replace(path)


def saved_chunks(folder: Path, manifest: Record) -> Iterator[Chunk]:
    first_points = points_of(dict(manifest["grid"]))
    for path in sorted(folder.glob("chunk-*.npz")):
        try:
            with zipfile.ZipFile(path) as file:  # `np.load` would take an output named "x.npy" for "x"
                arrays = {
                    name.removesuffix(".npy"): np.lib.format.read_array(file.open(name)) for name in file.namelist()
                }
            point = arrays["point"].item()  # in format 1, an index into the first grid
            values = {name: _typed(arrays[f"output/{name}"], dtype) for name, (_, dtype) in manifest["outputs"].items()}
            chunk = Chunk(
                json.loads(point) if isinstance(point, str) else first_points[point], arrays["trials"], values
            )
        except (zipfile.BadZipFile, EOFError, LookupError, ValueError) as error:
            raise ValueError(
                f"{path} is damaged ({error!r}). Remove it, and the sweep runs its trials again."
            ) from error
        yield chunk


def _typed(array: np.ndarray, dtype: str) -> np.ndarray:
    """NumPy stores the types that it does not know, such as bfloat16, as plain bytes."""
    return array.view(dtype) if array.dtype.kind == "V" else array


def _read(path: Path) -> Record:
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        version = record["format_version"]
    except FileNotFoundError:
        raise ValueError(f"{path.parent} holds no sweep: it has no {MANIFEST}.") from None
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged, or is not a sweep's ({error!r}).") from error
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path.parent} has format version {version}; this jaxsbl reads up to {FORMAT_VERSION}. Upgrade jaxsbl."
        )
    return record


def _encoded(record: Record) -> bytes:
    return json.dumps(record | {"format_version": FORMAT_VERSION}, indent=1).encode()


def _short_digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def _create(path: Path, content: bytes) -> bool:
    """Write the file unless it exists. Of several writers, just one succeeds."""
    partial = _staged(path, content)
    try:
        try:
            os.link(partial, path)
        except FileExistsError:
            raise
        except OSError:  # a file system without links: take the name first
            path.touch(exist_ok=False)
            partial.replace(path)
    except FileExistsError:
        return False
    finally:
        partial.unlink(missing_ok=True)
    return True


def _staged(path: Path, content: bytes) -> Path:
    """A complete file beside `path`, ready to take its name in one step."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    return partial
