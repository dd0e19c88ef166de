"""Credible sets of similar columns, from joint draws."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int
from numpy.typing import ArrayLike

from ._api.default import SMALL
from ._api.inputs import MatrixLike, check_matrix
from ._core.matrix import unprepare
from ._numerics.arrays import as_numbers, eps, is_traced
from ._numerics.compile import compiled
from .operators import Dense, Operator

# The least cosine between two columns of a set, as is usual in fine-mapping.
PURITY = 0.5
# A set's size is judged on each of so many stretches of the draws, with its members chosen from the rest.
FOLDS = 10
# Copies of a column are known by their products with so many random vectors.
PROBES = 6


class _Choices(NamedTuple):
    """The columns that are in some draw. Copies count as one."""

    present: Bool[np.ndarray, "draws k"]
    unit_columns: Inexact[np.ndarray, "k m"]


def credible_sets(A: MatrixLike, draws: ArrayLike, level: float = 0.95) -> list[Int[np.ndarray, " size"]]:
    """Find disjoint sets of similar columns, each of which holds a non-zero in most of the `draws`.

    The columns of a set have cosines of 0.5 or more with each other, so centre A if a shared mean should not count.
    Copies of a column are in a set together or not at all. Not available under `jit`.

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

    present = (draws != 0).reshape(*draws.shape[:2], -1).any(axis=2)
    if a.shape[1] > SMALL and present.all():  # a dense answer singles out no column
        return []
    counts = present.sum(axis=0)
    originals = _find_originals(a)
    copies = np.flatnonzero(originals != np.arange(len(originals)))
    np.logical_or.at(present.T, originals[copies], present.T[copies])
    present[:, copies] = False
    columns = np.flatnonzero(present.any(axis=0))
    choices = _Choices(present[:, columns], _take_unit_columns(a, columns))

    free = np.ones(len(columns), bool)
    sets = []
    for first in np.argsort(-choices.present.sum(axis=0), kind="stable"):
        members = _find_set(choices, first, free, level) if free[first] else []
        if members:
            free[members] = False
            found = np.flatnonzero(np.isin(originals, columns[members]))
            sets.append(found[np.argsort(-counts[found], kind="stable")])
    return sets


def _find_set(choices: _Choices, first: int, free: Bool[np.ndarray, " k"], level: float) -> list[int]:
    """Find the smallest set around the `first` that reaches the level; or else return none.

    A set covers the draws that chose it better than it would cover others, so its size is cross-validated.
    """
    near = np.flatnonzero(free & _mark_similar(choices.unit_columns, first))
    present = choices.present[:, near]
    if present.any(axis=1).mean() < level:
        return []
    unit_columns = choices.unit_columns[near]
    first = int(np.searchsorted(near, first))
    ranking = _rank_members(_Choices(present, unit_columns), first)

    misses = np.zeros(len(near))  # of the sets of each size
    for held in np.array_split(np.arange(len(present)), FOLDS):
        own = _rank_members(_Choices(np.delete(present, held, axis=0), unit_columns), first)
        missed = np.sum(~np.logical_or.accumulate(present[held][:, own], axis=1), axis=0)
        misses += np.pad(missed, (0, len(near) - len(own)), mode="edge")
    covered = np.logical_or.accumulate(present[:, ranking], axis=1).mean(axis=0)
    is_enough = np.minimum(covered, (len(present) - misses[: len(ranking)]) / len(present)) >= level
    return near[ranking[: is_enough.argmax() + 1]].tolist() if is_enough.any() else []


def _rank_members(choices: _Choices, first: int) -> list[int]:
    """Keep adding the column that covers most of the draws still left, among those that are like all before it."""
    present, unit_columns = choices
    members = [first]
    is_candidate = np.ones(len(unit_columns), bool)
    while True:
        is_candidate &= _mark_similar(unit_columns, members[-1])
        is_candidate[members[-1]] = False
        present = present[~present[:, members[-1]]]
        if not (is_candidate.any() and len(present)):
            return members
        members.append(int(np.where(is_candidate, present.sum(axis=0), -1).argmax()))


def _mark_similar(unit_columns: Inexact[np.ndarray, "k m"], index: int) -> Bool[np.ndarray, " k"]:
    return np.abs(unit_columns @ unit_columns[index].conj()) >= PURITY


def _find_originals(a: Operator) -> Int[np.ndarray, " n"]:
    """Name one column for all that are multiples of each other."""
    probes = np.random.default_rng(0).standard_normal((PROBES, a.shape[0])).astype(a.dtype)
    products = np.asarray(_apply_adjoint(a, jax.device_put(probes)))
    # The largest product sets each column's scale and sign.
    largest = np.take_along_axis(products, np.abs(products).argmax(axis=0)[None], axis=0)
    marks = np.divide(products, largest, where=largest != 0, out=np.full_like(products, np.nan))
    order = np.argsort(marks.real.sum(axis=0), kind="stable")
    is_copy = np.abs(np.diff(marks[:, order], axis=1)).max(axis=0) < 1000 * eps(a.dtype)
    starts = np.append(True, ~is_copy)
    return order[starts][np.cumsum(starts) - 1][np.argsort(order)]


@compiled
def _apply_adjoint(a: Operator, rows: Inexact[Array, "k m"]) -> Inexact[Array, "k n"]:
    return a.adjoint(rows)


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
