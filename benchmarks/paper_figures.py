"""The figures for paper.py. Each experiment has two results: one for the dense method, and one for the others."""

import numpy as np
from matplotlib import pyplot

from jaxsbl import SweepResult, plot

STYLES = {
    "genie": dict(label="genie", color="0.2", linestyle=":", marker=""),
    "swamp": dict(label="SwAMP", color="tab:purple"),
    "madgamp": dict(label="MADGAMP", color="tab:red"),
    "dense": dict(label="SBL", color="tab:orange"),
    "tmsbl": dict(label="TMSBL", color="tab:brown"),
    "ggamp": dict(label="GGAMP()", color="tab:blue"),
    "default": dict(label="default", color="tab:green"),
}
LEVELS = {
    "correlated": "correlation ρ",
    "low-rank": "rank ratio R/N",
    "ill-conditioned": "condition number κ",
    "mean": "mean μ",
}


def errors(result, name):
    """The NMSE in dB. A run that diverged, or did worse than x = 0, counts as 0 dB."""
    return np.fmin(result[name], 0)


def curves(ax, results, place, x_label, x=None, seconds=False):
    """Every method along the last parameter of the grid, at `place` in the others."""
    x = list(results[0].grid.values())[-1] if x is None else x
    for name, style in STYLES.items():
        output = f"{name} seconds" if seconds else name
        if (result := next((result for result in results if output in result.values), None)) is not None:
            values = result[output] if seconds else errors(result, name)
            plot.sweep(SweepResult({x_label: x}, {name: values[place]}, result.done[place]), name, ax=ax, **style)
    ax.get_legend().remove()
    ax.set(ylabel="seconds" if seconds else "NMSE, dB", yscale="log" if seconds else "linear")
    ax.grid(alpha=0.3)
    if seconds:
        ax.yaxis.set_minor_formatter("")


def panels(rows, columns):
    return pyplot.subplots(rows, columns, figsize=(3.1 * columns, 2.5 * rows + 0.7), layout="constrained")


def save(figure, path, title, results):
    trials = [result.done.shape[-1] for result in results]
    figure.suptitle(f"{title} (trials at each point: {', and for the dense method '.join(map(str, trials))})")
    legend = {label: line for ax in figure.axes for line, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend), frameon=False)
    figure.savefig(path, dpi=90)
    pyplot.close(figure)


def draw(results, levels, many, folder):
    folder.mkdir(parents=True, exist_ok=True)
    figure, axes = panels(1, 2)
    (cost,) = results["cost"]
    for i, ax in enumerate(axes):
        for name, linestyle in (("dense", "-"), ("ggamp", "--")):
            ax.plot(cost[name][i].mean(axis=0), linestyle=linestyle, **STYLES[name])
        ax.set(title=f"ρ = {cost.grid['rho'][i]:g}", xlabel="EM step", ylabel="mean cost χ")
    save(figure, folder / "cost.png", "The SBL cost", [cost])

    for frames in (1, many):
        both = results[f"families-t{frames}"]
        for i, snr_db in enumerate(both[0].grid["snr_db"]):
            figure, axes = panels(2, 4)
            for (r, k), ax in np.ndenumerate(axes):
                family = list(levels)[k]
                curves(ax, both, (i, k), LEVELS[family], levels[family][both[0].grid["level"]], seconds=r == 1)
                ax.set(xscale="log" if family == "ill-conditioned" else "linear", title="" if r else family)
                ax.xaxis.set_inverted(family == "low-rank")
            save(figure, folder / f"families-t{frames}-{snr_db:g}db.png", f"T = {frames}, {snr_db:g} dB", both)

    figure, axes = panels(1, 4)
    for ax, frames, seconds in zip(axes, (1, 1, many, many), (False, True) * 2, strict=True):
        curves(ax, results[f"size-t{frames}"], (), "N", seconds=seconds)
        ax.set(title=f"T = {frames}")
    save(figure, folder / "size.png", "Against N, at ρ = 0.9 and 60 dB", results["size-t1"])

    figure, axes = panels(1, 4)
    both = results["undersampling"]
    for (i, j), ax in zip(np.ndindex(2, 2), axes, strict=True):
        curves(ax, both, (i, j), "M/N")
        ax.set(title=f"{both[0].grid['snr_db'][i]:g} dB, ρ = {both[0].grid['rho'][j]:g}")
    save(figure, folder / "undersampling.png", "Against M/N, with three measurements for each non-zero", both)
