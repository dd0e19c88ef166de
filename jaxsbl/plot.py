"""Plots of solutions and sweeps. Each draws on the axes given, or on new ones, and returns them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from ._numerics.extras import needs
from ._solution import Solution
from ._sweeps.result import SweepResult

with needs("plot"):
    from matplotlib import pyplot
    from matplotlib.axes import Axes

__all__ = ["convergence", "estimate", "inclusion", "sweep"]


def estimate(solution: Solution, truth: Any = None, *, frame: int = 0, ax: Axes | None = None) -> Axes:
    """One frame's mean with bars of two standard deviations, against the truth. Real parts, if complex.

    Coefficients outside the support get grey bars, which are long where one may have been missed.
    """
    if solution.gamma.ndim != 1:
        raise ValueError("estimate draws one solution: pick a member of the batch with jax.tree.map.")
    if solution.lag_covariance.ndim != 2:
        raise ValueError("estimate draws one dictionary's solution. For joint_sbl, plot gamma or mean[f] yourself.")
    ax, n = _axes(ax), len(solution.gamma)
    mean, variance = (np.reshape(np.asarray(part), (n, -1))[:, frame] for part in (solution.mean, solution.variance))
    ax.axhline(0, color="0.8", linewidth=0.8)
    if truth is not None:
        truth = np.reshape(np.asarray(truth), (n, -1))[:, frame]
        places = np.flatnonzero(truth)
        ax.plot(places, truth[places].real, "o", color="0.3", markerfacecolor="none", markersize=8, label="truth")
    bars = 2 * np.sqrt(variance / 2 if np.iscomplexobj(mean) else variance)
    kept, doubted = np.flatnonzero(solution.support), np.flatnonzero(~np.asarray(solution.support) & (bars > 0))
    ax.errorbar(kept, mean[kept].real, bars[kept], fmt=".", capsize=2, label="mean ± 2 s.d.")
    if doubted.size:
        ax.errorbar(doubted, mean[doubted].real, bars[doubted], fmt="none", ecolor="0.6", zorder=1, label="left out")
    ax.set(xlabel="index", ylabel="Re x" if np.iscomplexobj(mean) else "x", xlim=(-0.02 * n - 0.5, 1.02 * n - 0.5))
    ax.legend()
    return ax


def inclusion(source: Any, sets: Iterable[Any] = (), *, ax: Axes | None = None) -> Axes:
    """Each column's inclusion probability, from a `Solution` or from draws, with the credible `sets` marked."""
    if isinstance(source, Solution):
        chance = np.asarray(source.inclusion)
    else:
        present = np.asarray(source) != 0
        chance = np.mean(present.any(axis=2) if present.ndim == 3 else present, axis=0)
    if chance.ndim != 1:
        raise ValueError("inclusion draws one solution, or one array of draws: pick a member of the batch.")
    ax = _axes(ax)
    ax.plot(chance, ".", color="0.4", markersize=4)
    for number, members in enumerate(sets, 1):
        label = f"set {number}: {len(members)} column{'s' * (len(members) != 1)}"
        ax.plot(members, chance[np.asarray(members)], "o", markerfacecolor="none", markersize=8, label=label)
    ax.set(xlabel="column", ylabel="inclusion probability", ylim=(-0.04, 1.04))
    if 0 < len(ax.get_legend_handles_labels()[0]) <= 10:  # beyond that the colours repeat
        ax.legend()
    return ax


def convergence(solution: Solution, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The mean's squared relative change at each step. `style` goes to `Axes.plot`."""
    if solution.history is None or solution.gamma.ndim != 1:
        raise ValueError("convergence needs one solution, solved with history=True.")
    ax, steps = _axes(ax), int(solution.steps)
    ax.plot(np.arange(1, steps + 1), solution.history.change[:steps], **style)
    ax.set(xlabel="EM step", ylabel="squared relative change", yscale="log")
    return ax


def sweep(
    result: SweepResult, output: str, *, x: str | None = None, ax: Axes | None = None, label: str = "", **style: Any
) -> Axes:
    """An output's median over the trials, with a band between its quartiles. NaNs are left out.

    `x` names the parameter on the horizontal axis, by default the last. Each combination of the others gets a curve.
    """
    names = list(result.grid)
    x = names[-1] if x is None and names else x
    if x not in names or output not in result.values or result[output].shape != result.done.shape:
        raise ValueError(f"x must be one of {names}, and output a number for each trial among {list(result.values)}.")
    ax, others = _axes(ax), [name for name in names if name != x]
    axis, values = result.grid[x], np.moveaxis(np.where(result.done, result[output], np.nan), names.index(x), -2)
    if axis.dtype.kind in "OU":
        axis = axis.astype(str)
    else:  # a folder that has grown lists its values in the order in which they came
        axis, values = np.sort(axis), values[..., np.argsort(axis), :]
    for place in np.ndindex(values.shape[:-2]):
        low, middle, high = np.transpose([_quartiles(row[~np.isnan(row)]) for row in values[place]])
        parts = [label] if label else []
        parts += [f"{name} = {result.grid[name][i]}" for name, i in zip(others, place, strict=True)]
        look: dict[str, Any] = {"marker": ".", "label": ", ".join(parts) or output} | style
        (line,) = ax.plot(axis, middle, **look)
        ax.fill_between(axis, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set(xlabel=x, ylabel=output)
    ax.legend()
    return ax


def _quartiles(values: Float[np.ndarray, " trials"]) -> Float[np.ndarray, " 3"]:
    return np.percentile(values, [25, 50, 75]) if values.size else np.full(3, np.nan)


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax
