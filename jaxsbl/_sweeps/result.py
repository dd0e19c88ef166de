"""A sweep's outputs, labelled by its grid."""

import dataclasses
import math
from collections import defaultdict
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int, Shaped

from .._numerics.memory import require_host_memory
from .._package import needs
from .._pickling import Pickled
from .trials import Axes, Chunk, identify_point, list_points

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True)
class SweepResult(Pickled):
    """`result[name]` has one axis for each grid parameter, one for the trials, and then the output's own.

    Attributes:
        grid: Each parameter's values, in the order of the axes.
        values: Each output's array.
        done: Which trials have run: all, unless the result was loaded from an unfinished folder.
    """

    grid: dict[str, Shaped[np.ndarray, " _"]]
    values: dict[str, Shaped[np.ndarray, "..."]]
    done: Bool[np.ndarray, "*grid trials"]

    def __getitem__(self, name: str) -> Shaped[np.ndarray, "..."]:
        return self.values[name]

    @property
    def failed(self) -> Bool[np.ndarray, "*grid trials"]:
        """The trials that returned a NaN, or a false output named "converged"."""
        failed = np.zeros_like(self.done)
        for name, value in self.values.items():
            bad = value == 0 if name == "converged" else np.isnan(value)
            failed |= bad.any(axis=tuple(range(self.done.ndim, value.ndim)))
        return failed & self.done

    @property
    def failures(self) -> Int[np.ndarray, "*grid"]:
        """The number of failed trials at each grid point."""
        return self.failed.sum(axis=-1)

    def to_dict(self) -> dict[str, Any]:
        """Columns with a row for each trial that has run, as `pandas.DataFrame` takes them."""
        *places, trials = np.nonzero(self.done)
        columns: dict[str, Any] = {name: axis[i] for (name, axis), i in zip(self.grid.items(), places, strict=True)}
        columns["trial"] = trials
        for name, value in self.values.items():
            rows = value[self.done]
            columns[name] = rows if rows.ndim == 1 else list(rows)
        return columns | {"failed": self.failed[self.done]}

    def to_frame(self) -> "pandas.DataFrame":
        """The same, as a `pandas.DataFrame`."""
        with needs("pandas"):
            import pandas
        return pandas.DataFrame(self.to_dict())


class ResultTable:
    """A result that chunks are sorted into. Trials that have not run are NaN, or zero if that cannot be."""

    def __init__(self, axes: Axes, trials: int, outputs: dict[Any, list[Any]]) -> None:
        shape = (*map(len, axes.values()), trials)
        per_trial = 1 + sum(math.prod(own) * jnp.dtype(dtype).itemsize for own, dtype in outputs.values())
        require_host_memory(
            math.prod(shape) * per_trial,
            f"The result of {math.prod(shape):,} trials",
            "Run fewer, or let each return less.",
        )
        values = {
            name: np.full((*shape, *own), np.nan if jnp.issubdtype(dtype, jnp.inexact) else 0, dtype)
            for name, (own, dtype) in outputs.items()
        }
        grid = {name: _as_array(axis) for name, axis in axes.items()}
        self.result = SweepResult(grid, values, done=np.zeros(shape, bool))
        self._cells = defaultdict(list)
        for point, cell in zip(list_points(axes), np.ndindex(shape[:-1]), strict=True):
            self._cells[identify_point(point)].append(cell)

    def add(self, chunk: Chunk) -> int:
        """Enter the trials that the table has room for, and count the entries. A value may stand twice on an axis."""
        wanted = chunk.trials < self.result.done.shape[-1]
        cells = self._cells[identify_point(chunk.point)]
        for cell in cells:
            for name, value in self.result.values.items():
                value[*cell, chunk.trials[wanted]] = chunk.values[str(name)][wanted]
            self.result.done[*cell, chunk.trials[wanted]] = True
        return len(cells) * int(wanted.sum())


def _as_array(axis: list[Any]) -> np.ndarray:
    """Numbers that stand beside strings stay numbers."""
    return np.asarray(axis, object if len({isinstance(value, str) for value in axis}) > 1 else None)
