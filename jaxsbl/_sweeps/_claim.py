"""Whether a folder holds this sweep's results, and no other's."""

import json
import math
import platform
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
import numpy as np

from .._version import __version__
from . import _folder as folders
from ._folder import Chunk, Record
from ._grid import Point, merged, place_of, points_of
from ._rerun import TOLERANCE, differing_output, spread_over
from ._trials import Trials


class Claim:
    """A sweep's right to a folder. It raises if the folder holds another sweep."""

    def __init__(self, folder: Path, extent: Record, runner: Trials, write: bool) -> None:
        self.folder, self.runner = folder, runner
        libraries = {
            "jaxsbl": __version__,
            "jax": jax.__version__,
            "jaxlib": jaxlib.__version__,
            "equinox": equinox.__version__,
        }
        software = [f"{name} {version}" for name, version in libraries.items()]
        identity = {
            "key": np.asarray(jax.random.key_data(runner.key)).tolist(),
            "trial_name": getattr(runner.trial, "__qualname__", type(runner.trial).__qualname__),
            "software": ", ".join([*software, jax.default_backend()]),
            "python": platform.python_version(),
        }
        self.record: Record = json.loads(json.dumps(extent | identity | self._code(points_of(dict(extent["grid"])))))
        saved = folders.found(folder, self.record, write)
        self.manifest, self.is_first = (saved or [self.record])[0], not saved
        self.alike, self.in_doubt = True, bool(self.record["callbacks"])
        for record in saved:
            self._compare(record)
        self.adds = write and not any(self._is_within(record) for record in saved)

    def verify(self, chunks: Sequence[Chunk], size: int) -> None:
        """Rerun a few saved chunks, if the records alone cannot show that today's trial would give the same."""
        today = {place_of(point): point for point in points_of(dict(self.record["grid"]))}
        # An axis of whole numbers turns to floats when it gains a fraction.
        retyped = {}
        for chunk in chunks:
            point = today.get(place_of(chunk.point), chunk.point)
            if any(type(point[name]) is not type(value) for name, value in chunk.point.items()):
                retyped[place_of(point)] = chunk._replace(point=point)
        for chunk in retyped.values():
            self._reproduce(chunk, size, "Its parameters were of another type, such as integers that are now floats.")
        if self.alike and self.in_doubt:
            for chunk in spread_over([chunk for chunk in chunks if self.runner.takes(chunk.point)]):
                cause = (
                    "The trial has changed, or it draws random numbers on the host: seed those from the trial's key."
                )
                self._reproduce(chunk, size, cause)

    def before_saving(self) -> None:
        """Record this call. Variables that its callbacks have changed by now, such as counters, are no part of it."""
        if not (self.folder / folders.MANIFEST).exists():  # a call that shared the folder has failed, and withdrawn
            self.is_first = self.adds = True
        if self.adds:
            before, now = self.record["callbacks"], self.runner.callbacks(points_of(dict(self.record["grid"])))
            constant = {name: digest for name, digest in before.items() if now.get(name) == digest}
            folders.write_record(self.folder, self.record | {"callbacks": constant}, self.is_first)
            self.adds = False
        folders.upgrade(self.folder)

    def withdraw(self) -> None:
        """After a failure. If this call began the folder and nothing was saved, any sweep may have it."""
        if self.is_first and not any(self.folder.glob("chunk-*.npz")):
            (self.folder / folders.MANIFEST).unlink(missing_ok=True)

    def _code(self, points: list[Point]) -> dict[str, Any]:
        """Of today's trial function, at any points."""
        runner = self.runner
        return {
            "trial_code": runner.fingerprint(points),
            "variants": runner.variants(points),
            "callbacks": runner.callbacks(points),
        }

    def _compare(self, saved: Record) -> None:
        ours = self.record
        self._require("key", saved["key"] == ours["key"])
        self._require("grid's parameters", dict(saved["grid"]).keys() == dict(ours["grid"]).keys())
        self._require("outputs", saved["outputs"] == ours["outputs"])
        if saved["software"] != ours["software"]:  # compiled code differs between versions of the libraries
            self._require("trial function", saved["trial_name"] == ours["trial_name"])
            message = (
                f"{self.folder} was started with {saved['software']}, so the trial function is checked by name only."
            )
            warnings.warn(message, stacklevel=4)
            self.alike = False
            return
        points = [point for point in points_of(dict(saved["grid"])) if self.runner.takes(point)]
        self._require("trial function, which takes none of the folder's points,", bool(points))
        code = ours if json.dumps(saved["grid"]) == json.dumps(ours["grid"]) else self._code(points)
        if saved["trial_code"] != code["trial_code"]:  # a value was dropped, or the data were rounded in another way
            same = all(_resembles(saved.get("variants", {}).get(name), own) for name, own in code["variants"].items())
            self._require("trial function, and the data it closes over,", same)
            self.in_doubt = True
        if saved.get("python") == ours["python"]:  # format 1 recorded neither this nor the callbacks
            for name, digest in saved["callbacks"].items():
                self._require(f"trial's callbacks ({name})", code["callbacks"].get(name) == digest)

    def _reproduce(self, chunk: Chunk, size: int, cause: str) -> None:
        if (name := differing_output(self.runner, chunk, size)) is not None:
            raise ValueError(
                f"{self.folder} holds another sweep: run again at {chunk.point}, its trials give another {name!r}. "
                f"{cause} Choose another folder."
            )

    def _require(self, what: str, same: bool) -> None:
        if not same:
            raise ValueError(f"{self.folder} holds another sweep: the {what} must be the same. Choose another folder.")

    def _is_within(self, saved: Record) -> bool:
        """Whether a saved record already covers this call, and vouches for its code."""
        theirs, ours = dict(saved["grid"]), self.record
        covered = len(points_of(merged([theirs, dict(ours["grid"])]))) == len(points_of(theirs))
        alike = all(saved.get(field) == ours[field] for field in ("software", "python"))
        return covered and alike and saved["trials"] >= ours["trials"]


def _resembles(saved: Record | None, ours: Record) -> bool:
    """Whether two variants have the same code, and data that may differ only by rounding."""
    if saved is None or saved["code"] != ours["code"]:
        return False
    pairs = zip(saved["data"], ours["data"], strict=True)
    return all(a == b or (isinstance(a, float) and math.isclose(a, b, rel_tol=TOLERANCE)) for a, b in pairs)
