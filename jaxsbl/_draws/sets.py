"""`credible_sets`, in NumPy: their number and their sizes depend on the draws."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from .._api.matrices import matrix
from .._core.prepared import unprepared
from .._numerics.arrays import as_numbers, is_traced
from ..operators import Dense, Operator

# The least cosine between two columns of a set, as is usual in fine-mapping.
PURITY = 0.5


def credible_sets(A: Any, draws: Any, level: float = 0.95) -> list[Int[np.ndarray, " size"]]:
    """Disjoint sets of similar columns, each of which holds a non-zero in at least the share `level` of the `draws`.

    The columns of a set have cosines of 0.5 or more with each other, so centre A if a shared mean should not count.
    Each set lists its most probable column first. Not available under `jit`.
    """
    if is_traced((A, draws, level)):
        raise ValueError("credible_sets returns sets of any size, so it cannot be traced. Call it on finished draws.")
    a, draws = unprepared(matrix(A, borrow=True)), np.asarray(as_numbers("draws", draws))
    if draws.ndim not in (2, 3) or draws.shape[1] != a.shape[1] or not draws.size:
        raise ValueError(f"draws has shape {draws.shape}, but must be (draws, {a.shape[1]}) or have frames after that.")
    if not np.isfinite(draws).all():
        raise ValueError("draws has NaN or infinite values, as sample gives for bad input.")
    if np.ndim(level) or not 0 < level <= 1:
        raise ValueError(f"level must be one probability above 0, such as 0.95; got {level}.")

    present = (draws != 0).reshape(*draws.shape[:2], -1).any(axis=2)
    columns = np.argsort(-present.sum(axis=0), kind="stable")[: present.any(axis=0).sum()]
    present, units, free, sets = present[:, columns], _unit_columns(a, columns), np.ones(len(columns), bool), []
    for first in range(len(columns)):
        if free[first] and (members := _grown(first, present, free, lambda j: np.abs(units @ units[j].conj()), level)):
            free[members] = False
            sets.append(columns[np.sort(members)])
    return sets


def _grown(
    first: int,
    present: Bool[np.ndarray, "draws k"],
    free: Bool[np.ndarray, " k"],
    cosines: Callable[[int], Float[np.ndarray, " k"]],
    level: float,
) -> list[int]:
    """Add the similar column that covers most of the draws still left, until few enough are; or else give up."""
    members, candidates = [first], free.copy()

    def is_enough(some: list[int] | np.ndarray) -> bool:
        return present[:, some].any(axis=1).mean() >= level

    while not is_enough(members):
        candidates &= cosines(members[-1]) >= PURITY
        if not is_enough(np.flatnonzero(candidates)):
            return []
        gains = present[~present[:, members].any(axis=1)][:, candidates].sum(axis=0)
        members.append(int(np.flatnonzero(candidates)[gains.argmax()]))
    for member in members[::-1]:  # later ones may have made it needless
        if is_enough(rest := [other for other in members if other != member]):
            members = rest
    return members


def _unit_columns(a: Operator, index: Int[np.ndarray, " k"]) -> Inexact[np.ndarray, "k m"]:
    if isinstance(a, Dense):
        columns = np.asarray(a.matrix)[:, index].T
    else:
        columns = np.array([a @ np.eye(1, a.shape[1], j, a.dtype)[0] for j in index]).reshape(len(index), a.shape[0])
    columns = columns / np.maximum(np.abs(columns).max(axis=1, keepdims=True), np.finfo(columns.dtype).tiny)
    return columns / np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1)
