"""Run some saved trials again. Code on the host cannot be compared completely, but what it computes can."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Shaped

from ._folder import Chunk
from ._trials import Trials

# This many chunks, spread over the folder, speak for it.
SAMPLES = 3
# A solver inside a trial can magnify rounding to this, and to more in the odd trial that it tips over a threshold.
TOLERANCE, MOST_TIPPED = 1e-3, 0.25


def spread_over(chunks: Sequence[Chunk]) -> list[Chunk]:
    return [chunks[i] for i in np.linspace(0, len(chunks) - 1, min(SAMPLES, len(chunks))).astype(int)]


def differing_output(runner: Trials, chunk: Chunk, size: int) -> str | None:
    """The name of an output that today's trial function does not reproduce, if there is one."""
    count = min(size, len(chunk.trials))
    again = runner.run(chunk.point, np.resize(chunk.trials[:count], size))
    for name, saved in chunk.values.items():
        if np.mean(_differs(saved[:count], again[name][:count])) > MOST_TIPPED:
            return name
    return None


def _differs(
    saved: Shaped[np.ndarray, "trials ..."], again: Shaped[np.ndarray, "trials ..."]
) -> Bool[np.ndarray, " trials"]:
    tolerance = 0 if saved.dtype.kind in "biu" else TOLERANCE
    saved, again = (np.reshape(values, (len(values), -1)).astype(complex) for values in (saved, again))
    scale = np.max(np.abs(saved), axis=1, keepdims=True, initial=0, where=np.isfinite(saved))
    return ~np.isclose(again, saved, 0, tolerance * scale, equal_nan=True).all(axis=1)
