"""Plots of solutions and sweeps. Each draws on the axes given, or on new ones, and returns them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ._package import needs
from ._solution import Solution
from ._sweeps.result import SweepResult

with needs("plot"):
    from matplotlib import pyplot
    from matplotlib.axes import Axes

__all__ = ["convergence", "estimate", "inclusion", "sweep"]

# Beyond this many credible sets the colours repeat, and a legend would mislead.
MOST_LEGEND_ENTRIES = 10


def estimate(solution: Solution, truth: ArrayLike | None = None, *, frame: int = 0, ax: Axes | None = None) -> Axes:
    """Plot one frame's mean with bars of two standard deviations; its real parts, if it is complex.

    Coefficients outside the support get grey bars, which are long where one may have been missed.

    Args:
        solution: One solution, for one dictionary.
        truth: The true x, whose non-zeros are circled.
        frame: Which frame to show.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    if solution.gamma.ndim != 1:
        raise ValueError("estimate draws one solution: pick a member of the batch with jax.tree.map.")
    if solution.lag_covariance.ndim != 2:
        raise ValueError("estimate draws one dictionary's solution. For joint_sbl, plot gamma or mean[f] yourself.")
    ax = _ensure_axes(ax)
    n = len(solution.gamma)

    def take_frame(values: ArrayLike) -> np.ndarray:
        return np.asarray(values).reshape(n, -1)[:, frame]

    mean = take_frame(solution.mean)
    variance = take_frame(solution.variance)
    ax.axhline(0, color="0.8", linewidth=0.8)
    if truth is not None:
        truth = take_frame(truth)
        nonzero = np.flatnonzero(truth)
        ax.plot(nonzero, truth[nonzero].real, "o", color="0.3", markerfacecolor="none", markersize=8, label="truth")
    bars = 2 * np.sqrt(variance / 2 if np.iscomplexobj(mean) else variance)
    kept = np.flatnonzero(solution.support)
    doubted = np.flatnonzero(~np.asarray(solution.support) & (bars > 0))
    ax.errorbar(kept, mean[kept].real, bars[kept], fmt=".", capsize=2, label="mean ± 2 s.d.")
    if doubted.size:
        ax.errorbar(doubted, mean[doubted].real, bars[doubted], fmt="none", ecolor="0.6", zorder=1, label="left out")
    ax.set(xlabel="index", ylabel="Re x" if np.iscomplexobj(mean) else "x", xlim=(-0.02 * n - 0.5, 1.02 * n - 0.5))
    ax.legend()
    return ax


def inclusion(source: Solution | ArrayLike, sets: Iterable[ArrayLike] = (), *, ax: Axes | None = None) -> Axes:
    """Plot each column's inclusion probability.

    Args:
        source: One solution, or draws of shape (draws, N) or (draws, N, T).
        sets: Credible sets to mark, each a vector of column numbers.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    if isinstance(source, Solution):
        chance = np.asarray(source.inclusion)
    else:
        present = np.asarray(source) != 0
        chance = np.mean(present.any(axis=2) if present.ndim == 3 else present, axis=0)
    if chance.ndim != 1:
        raise ValueError("inclusion draws one solution, or one array of draws: pick a member of the batch.")
    ax = _ensure_axes(ax)
    ax.plot(chance, ".", color="0.4", markersize=4)
    for number, members in enumerate(map(np.asarray, sets), 1):
        noun = "column" if len(members) == 1 else "columns"
        label = f"set {number}: {len(members)} {noun}"
        ax.plot(members, chance[members], "o", markerfacecolor="none", markersize=8, label=label)
    ax.set(xlabel="column", ylabel="inclusion probability", ylim=(-0.04, 1.04))
    handles, _ = ax.get_legend_handles_labels()
    if 0 < len(handles) <= MOST_LEGEND_ENTRIES:
        ax.legend()
    return ax


def convergence(solution: Solution, *, ax: Axes | None = None, **style: object) -> Axes:
    """Plot the mean's squared relative change at each step.

    Args:
        solution: One solution, solved with `history=True`.
        ax: The axes to draw on; by default new ones.
        **style: Passed to `Axes.plot`.

    Returns:
        The axes.
    """
    if solution.history is None or solution.gamma.ndim != 1:
        raise ValueError("convergence needs one solution, solved with history=True.")
    ax = _ensure_axes(ax)
    steps = int(solution.steps)
    look: dict[str, Any] = style
    ax.plot(np.arange(1, steps + 1), solution.history.change[:steps], **look)
    ax.set(xlabel="EM step", ylabel="squared relative change", yscale="log")
    return ax


def sweep(
    result: SweepResult, output: str, *, x: str | None = None, ax: Axes | None = None, label: str = "", **style: object
) -> Axes:
    """Plot an output's median over the trials, with a band between its quartiles. NaNs are left out.

    Args:
        result: What `sweep` or `load_sweep` returned.
        output: The name of an output that is one number for each trial.
        x: The parameter on the horizontal axis, by default the last. Each combination of the others gets a curve.
        ax: The axes to draw on; by default new ones.
        label: The start of each curve's label.
        **style: Passed to `Axes.plot`.

    Returns:
        The axes.
    """
    names = list(result.grid)
    if x is None and names:
        x = names[-1]
    if x not in names or output not in result.values or result[output].shape != result.done.shape:
        raise ValueError(f"x must be one of {names}, and output a number for each trial among {list(result.values)}.")
    ax = _ensure_axes(ax)
    others = [name for name in names if name != x]
    positions = result.grid[x]
    values = np.where(result.done, result[output], np.nan)
    values = np.moveaxis(values, names.index(x), -2)  # the other parameters, then x, then the trials
    if positions.dtype.kind in "OU":
        positions = positions.astype(str)
    else:  # a folder that has grown lists its values in the order in which they came
        values = values[..., np.argsort(positions), :]
        positions = np.sort(positions)
    for curve in np.ndindex(values.shape[:-2]):
        low, middle, high = np.transpose([_compute_quartiles(trials) for trials in values[curve]])
        words = [label] if label else []
        words += [f"{name} = {result.grid[name][i]}" for name, i in zip(others, curve, strict=True)]
        look: dict[str, Any] = {"marker": ".", "label": ", ".join(words) or output} | style
        (line,) = ax.plot(positions, middle, **look)
        ax.fill_between(positions, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set(xlabel=x, ylabel=output)
    ax.legend()
    return ax


def _compute_quartiles(trials: Float[np.ndarray, " trials"]) -> Float[np.ndarray, " 3"]:
    values = trials[~np.isnan(trials)]
    return np.percentile(values, [25, 50, 75]) if values.size else np.full(3, np.nan)


def _ensure_axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax
