"""A sweep's parameters, and the points that they span."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

Axes = dict[str, list[Any]]
Point = dict[str, Any]
RESERVED = {"trial", "failed"}


def checked_axes(grid: Mapping[str, Iterable[Any]]) -> Axes:
    axes = {}
    for name, values in grid.items():
        values = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else values
        array = np.asarray(values)
        if array.ndim != 1 or not array.size or array.dtype.kind not in "biufU" or name in RESERVED:
            raise ValueError(f"grid[{name!r}] must be a non-empty list of numbers or strings, not named {RESERVED}.")
        axes[name] = [np.asarray(value).item() for value in values] if array.dtype.kind == "U" else array.tolist()
    return axes


def as_array(axis: list[Any]) -> np.ndarray:
    return np.asarray(axis, object if len({isinstance(value, str) for value in axis}) > 1 else None)


def points_of(axes: Axes) -> list[Point]:
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def place_of(point: Point) -> tuple[tuple[str, str], ...]:
    """What tells one point from another, in whichever grid they stand."""
    return tuple(sorted((name, _spelt(value)) for name, value in point.items()))


def merged(grids: list[Axes]) -> Axes:
    """The first grid, followed by the values that only the others have."""
    axes = {name: list(axis) for name, axis in grids[0].items()}
    for grid, name in itertools.product(grids[1:], axes):
        known = set(map(_spelt, axes[name]))
        axes[name] += [value for value in grid[name] if _spelt(value) not in known]
    return axes


def _spelt(value: Any) -> str:
    """10 and 10.0 are one value: adding 12.5 to an axis turns the first into the second."""
    return repr(int(value) if isinstance(value, float) and value.is_integer() else value)
