"""Open a solution that Equinox saved, whichever release or solver made it."""

import contextlib
import os
from pathlib import Path
from typing import BinaryIO

import jax.numpy as jnp
import numpy as np

from .._solution import Averaging, History, Restart, Solution

# Every solution has these many arrays first. A history may follow, and then what averaging over γ adds.
ALWAYS, HISTORY, AVERAGING = 11, 4, 9


def load_solution(file: str | os.PathLike[str] | BinaryIO) -> Solution:
    """The `Solution`, or batch of them, that `eqx.tree_serialise_leaves` wrote to a path or an open binary file."""
    if isinstance(file, str | os.PathLike):
        path = Path(file)
        with (path if path.suffix else path.with_suffix(".eqx")).open("rb") as opened:  # as Equinox names it
            return load_solution(opened)
    arrays = []
    with contextlib.suppress(EOFError):
        while True:
            arrays.append(jnp.asarray(np.load(file)))
    if len(arrays) - ALWAYS not in (0, HISTORY, AVERAGING, HISTORY + AVERAGING) or arrays[4].dtype != bool:
        raise ValueError(f"The file's {len(arrays)} arrays are not one solution's. Is it cut short, or a larger tree?")
    fields, rest = arrays[:ALWAYS], arrays[ALWAYS:]
    history = History(*rest[:HISTORY]) if len(rest) in (HISTORY, HISTORY + AVERAGING) else None
    averaging = Averaging._make([*rest[-AVERAGING:-4], Restart(*rest[-4:])]) if len(rest) >= AVERAGING else None
    return Solution(*fields, history, averaging)  # type: ignore[arg-type, call-arg]
