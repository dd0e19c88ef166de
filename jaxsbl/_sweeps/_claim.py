"""Whether a folder holds this sweep's results, and no other's."""

import json
import platform
import warnings
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
import numpy as np

from .._version import __version__
from . import _folder as folders
from ._folder import Record
from ._grid import merged, points_of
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
        self.record: Record = json.loads(json.dumps(extent | identity | self._code(extent)))
        saved = folders.found(folder, self.record, write)
        self.manifest, self.is_first = (saved or [self.record])[0], not saved
        for record in saved:
            self._compare(record)
        self.adds = write and not any(self._is_within(record) for record in saved)

    def before_saving(self) -> None:
        """Record this call. Variables that its callbacks have changed by now, such as counters, are no part of it."""
        folders.upgrade(self.folder)
        if self.adds:
            before, now = self.record["callbacks"], self.runner.callbacks(points_of(dict(self.record["grid"])))
            constant = {name: digest for name, digest in before.items() if now.get(name) == digest}
            folders.write_record(self.folder, self.record | {"callbacks": constant}, self.is_first)
            self.adds = False

    def _code(self, record: Record) -> dict[str, Any]:
        """Of today's trial function, at the points of any record."""
        points = points_of(dict(record["grid"]))
        return {"trial_code": self.runner.fingerprint(points), "callbacks": self.runner.callbacks(points)}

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
            return
        code = ours if json.dumps(saved["grid"]) == json.dumps(ours["grid"]) else self._code(saved)
        self._require("trial function, and the data it closes over,", saved["trial_code"] == code["trial_code"])
        if saved.get("python") == ours["python"]:  # format 1 recorded neither this nor the callbacks
            for name, digest in saved["callbacks"].items():
                self._require(f"trial's callbacks ({name})", code["callbacks"].get(name) == digest)

    def _require(self, what: str, same: bool) -> None:
        if not same:
            raise ValueError(f"{self.folder} holds another sweep: the {what} must be the same. Choose another folder.")

    def _is_within(self, saved: Record) -> bool:
        """Whether a saved record already covers this call, and vouches for its code."""
        theirs, ours = dict(saved["grid"]), self.record
        covered = len(points_of(merged([theirs, dict(ours["grid"])]))) == len(points_of(theirs))
        alike = all(saved.get(field) == ours[field] for field in ("software", "python"))
        return covered and alike and saved["trials"] >= ours["trials"]
