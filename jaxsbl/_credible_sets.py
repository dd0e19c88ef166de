"""`credible_sets`, in NumPy: their number and their sizes depend on the draws."""

import numpy as np
from jaxtyping import Bool, Inexact, Int
from numpy.typing import ArrayLike

from ._api.accepted import MatrixLike
from ._api.inputs import check_matrix
from ._core.matrix import unprepare
from ._numerics.arrays import as_numbers, is_traced
from .operators import Dense, Operator

# The least cosine between two columns of a set, as is usual in fine-mapping.
PURITY = 0.5


def credible_sets(A: MatrixLike, draws: ArrayLike, level: float = 0.95) -> list[Int[np.ndarray, " size"]]:
    """Find disjoint sets of similar columns, each of which holds a non-zero in most of the `draws`.

    The columns of a set have cosines of 0.5 or more with each other, so centre A if a shared mean should not count.
    Not available under `jit`.

    Args:
        A: A matrix, an operator or the result of `prepare`.
        draws: (draws, N) or (draws, N, T), as `sample` returns them.
        level: The least share of the draws in which each set holds a non-zero.

    Returns:
        An array of column numbers for each set, with its most probable column first.
    """
    if is_traced((A, draws, level)):
        raise ValueError("credible_sets returns sets of any size, so it cannot be traced. Call it on finished draws.")
    a = unprepare(check_matrix(A, borrow=True))
    draws = np.asarray(as_numbers("draws", draws))
    if draws.ndim not in (2, 3) or draws.shape[1] != a.shape[1] or not draws.size:
        raise ValueError(f"draws has shape {draws.shape}, but must be (draws, {a.shape[1]}) or have frames after that.")
    if not np.isfinite(draws).all():
        raise ValueError("draws has NaN or infinite values, as sample gives for bad input.")
    if np.ndim(level) or not 0 < level <= 1:
        raise ValueError(f"level must be one probability above 0, such as 0.95; got {level}.")

    # Keep the columns that are in some draw, the most probable first.
    present = (draws != 0).reshape(*draws.shape[:2], -1).any(axis=2)
    counts = present.sum(axis=0)
    columns = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    present = present[:, columns]
    unit_columns = _take_unit_columns(a, columns)

    free = np.ones(len(columns), bool)
    sets = []
    for first in range(len(columns)):
        if not free[first]:
            continue
        members = _grow_set(first, present, free, unit_columns, level)
        if members:
            free[members] = False
            sets.append(columns[np.sort(members)])
    return sets


def _grow_set(
    first: int,
    present: Bool[np.ndarray, "draws k"],
    free: Bool[np.ndarray, " k"],
    unit_columns: Inexact[np.ndarray, "k m"],
    level: float,
) -> list[int]:
    """Add the similar column that covers most of the draws still left, until few enough are; or else return none."""

    def is_enough(some: list[int] | np.ndarray) -> bool:
        return present[:, some].any(axis=1).mean() >= level

    members = [first]
    is_candidate = free.copy()
    while not is_enough(members):
        is_candidate &= np.abs(unit_columns @ unit_columns[members[-1]].conj()) >= PURITY
        candidates = np.flatnonzero(is_candidate)
        if not is_enough(candidates):
            return []
        uncovered = ~present[:, members].any(axis=1)
        gains = present[uncovered][:, candidates].sum(axis=0)
        members.append(int(candidates[gains.argmax()]))

    for member in members[::-1]:  # later ones may have made it needless
        others = [other for other in members if other != member]
        if is_enough(others):
            members = others
    return members


def _take_unit_columns(a: Operator, index: Int[np.ndarray, " k"]) -> Inexact[np.ndarray, "k m"]:
    """Take some columns of A as rows, and scale those that are not zero to unit norm."""
    m, n = a.shape
    if isinstance(a, Dense):
        columns = np.asarray(a.matrix)[:, index].T
    else:
        columns = np.array([a @ np.eye(1, n, j, a.dtype)[0] for j in index]).reshape(len(index), m)
    peaks = np.abs(columns).max(axis=1, keepdims=True)
    columns = columns / np.maximum(peaks, np.finfo(columns.dtype).tiny)  # so that no square overflows
    return columns / np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1)
