"""A sweep's parameters, and the points that they span."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

Axes = dict[str, list[Any]]
GridPoint = dict[str, Any]
PointId = tuple[tuple[str, str], ...]

# The columns that `SweepResult.to_dict` adds.
RESERVED = {"trial", "failed"}


def check_axes(grid: Mapping[str, Iterable[Any]]) -> Axes:
    """Each parameter's values, as Python's own numbers and strings."""
    axes = {}
    for name, values in grid.items():
        if isinstance(values, Iterable) and not isinstance(values, str):
            values = list(values)
        array = np.asarray(values)
        if array.ndim != 1 or not array.size or array.dtype.kind not in "biufU" or name in RESERVED:
            raise ValueError(f"grid[{name!r}] must be a non-empty list of numbers or strings, not named {RESERVED}.")
        if array.dtype.kind == "U":  # NumPy has made strings of any numbers among them
            axes[name] = [np.asarray(value).item() for value in values]
        else:
            axes[name] = array.tolist()
    return axes


def list_points(axes: Axes) -> list[GridPoint]:
    """Every combination of the values, in row-major order."""
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def identify_point(point: GridPoint) -> PointId:
    """What tells one point from another, in whichever grid they stand."""
    return tuple(sorted((name, _spell(value)) for name, value in point.items()))


def merge_grids(grids: list[Axes]) -> Axes:
    """The first grid, followed by the values that only the others have."""
    axes = {name: list(axis) for name, axis in grids[0].items()}
    for grid, name in itertools.product(grids[1:], axes):
        known = set(map(_spell, axes[name]))
        axes[name] += [value for value in grid[name] if _spell(value) not in known]
    return axes


def _spell(value: Any) -> str:
    """10 and 10.0 are one value: adding 12.5 to an axis turns the first into the second."""
    return repr(int(value) if isinstance(value, float) and value.is_integer() else value)
