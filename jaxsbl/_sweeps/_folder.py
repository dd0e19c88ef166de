"""A sweep on disk: `sweep.json` says which sweep it is, and each `chunk-*.npz` holds some of its trials."""

import io
import json
import os
import uuid
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

FORMAT_VERSION = 1
MANIFEST = "sweep.json"
# What must be equal for a folder to hold the same sweep, apart from the trial's compiled code.
IDENTITY = ("key", "grid", "trials", "outputs")


class Chunk(NamedTuple):
    point: int  # the place in the flattened grid
    trials: Int[np.ndarray, " chunk"]
    values: dict[str, Shaped[np.ndarray, "chunk ..."]]


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        version = manifest["format_version"]
    except FileNotFoundError:
        raise ValueError(f"{folder} holds no sweep: it has no {MANIFEST}.") from None
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{folder / MANIFEST} is damaged, or is not a sweep's ({error!r}).") from error
    if version != FORMAT_VERSION:
        raise ValueError(f"{folder} has format version {version}; this jaxsbl reads {FORMAT_VERSION}. Upgrade jaxsbl.")
    return manifest


def claim(folder: Path, manifest: dict[str, Any], write: bool) -> None:
    """Make `folder` this sweep's, or check that it already is."""
    manifest = json.loads(json.dumps({"format_version": FORMAT_VERSION} | manifest))
    if not (folder / MANIFEST).exists():
        if any(folder.glob("chunk-*.npz")):
            raise ValueError(f"{folder} holds the chunks of an unknown sweep. Choose another folder.")
        if write:
            folder.mkdir(parents=True, exist_ok=True)
            _write_atomically(folder / MANIFEST, json.dumps(manifest, indent=1).encode())
        return
    saved = read_manifest(folder)
    # Compiled code differs between versions of the libraries, so then only the function's name can be compared.
    comparable = saved["software"] == manifest["software"]
    for field in (*IDENTITY, "trial_code" if comparable else "trial_name"):
        if json.dumps(saved[field]) != json.dumps(manifest[field]):
            what = "trial function, or the data it closes over," if field.startswith("trial_") else field
            raise ValueError(
                f"{folder} holds another sweep: the {what} must be the same to resume. Choose another folder."
            )
    if not comparable:
        message = f"{folder} was started with {saved['software']}, so the trial function is checked by name only."
        warnings.warn(message, stacklevel=3)


def save(folder: Path, chunk: Chunk) -> None:
    content = io.BytesIO()
    outputs: dict[str, Any] = {f"output/{name}": value for name, value in chunk.values.items()}
    np.savez(content, point=chunk.point, trials=chunk.trials, **outputs)
    name = f"chunk-{chunk.point:05}-{chunk.trials[0]:07}-{chunk.trials[-1]:07}.npz"
    _write_atomically(folder / name, content.getvalue())


def saved_chunks(folder: Path) -> Iterator[Chunk]:
    for path in sorted(folder.glob("chunk-*.npz")):
        try:
            with np.load(io.BytesIO(path.read_bytes())) as file:
                values = {name.removeprefix("output/"): file[name] for name in file.files if name.startswith("output/")}
                chunk = Chunk(int(file["point"]), file["trials"], values)
        except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
            raise ValueError(
                f"{path} is damaged ({error!r}). Remove it, and the sweep runs its trials again."
            ) from error
        yield chunk


def _write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
