"""A sweep's outputs, labelled by its grid."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Int, Shaped

from .._support.extras import needs


@dataclasses.dataclass(frozen=True)
class SweepResult:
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
        outputs = {name: value[self.done] for name, value in self.values.items()}
        outputs = {name: rows if rows.ndim == 1 else list(rows) for name, rows in outputs.items()}  # type: ignore[misc]
        return columns | {"trial": trials} | outputs | {"failed": self.failed[self.done]}

    def to_frame(self) -> Any:
        """The same, as a `pandas.DataFrame`."""
        with needs("pandas"):
            import pandas
        return pandas.DataFrame(self.to_dict())
