"""The figures and the tables for paper.py."""

import numpy as np
from common import header, row
from matplotlib import pyplot

from jaxsbl import Status, SweepResult, plot

STYLES = {
    "genie": dict(label="genie", color="0.2", linestyle=":", marker=""),
    "dense": dict(label="dense EM", color="tab:orange"),
    "ggamp": dict(label="GGAMP()", color="tab:blue"),
    "default": dict(label="default", color="tab:green"),
}
METHODS, WRONG_DB = ("dense", "ggamp", "default"), 20
LEVELS = {
    "correlated": "correlation ρ",
    "low-rank": "rank ratio R/N",
    "ill-conditioned": "condition number κ",
    "mean": "mean μ",
}


def curves(ax, result, place, x_label, x=None, seconds=False):
    """Every method along the last parameter of the grid, at `place` in the others."""
    x = list(result.grid.values())[-1] if x is None else x
    line = SweepResult({x_label: x}, {name: value[place] for name, value in result.values.items()}, result.done[place])
    for name, style in STYLES.items():
        if (output := f"{name} seconds" if seconds else name) in line.values:
            plot.sweep(line, output, ax=ax, **style)
    ax.get_legend().remove()
    ax.set(ylabel="seconds" if seconds else "NMSE, dB", yscale="log" if seconds else "linear")
    ax.grid(alpha=0.3)
    if seconds:
        ax.yaxis.set_minor_formatter("")


def panels(rows, columns):
    return pyplot.subplots(rows, columns, figsize=(3.1 * columns, 2.5 * rows + 0.7), layout="constrained")


def save(figure, path, title, trials):
    figure.suptitle(f"{title} (trials at each point: {trials})")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)
    pyplot.close(figure)


def draw(results, levels, folder):
    folder.mkdir(parents=True, exist_ok=True)
    cost, families, size, undersampling = (results[name] for name in ("cost", "families", "size", "undersampling"))
    trials = cost.done.shape[-1]

    figure, axes = panels(1, 2)
    for i, ax in enumerate(axes):
        for name, linestyle in (("dense", "-"), ("ggamp", "--")):
            ax.plot(cost[name][i].mean(axis=0), linestyle=linestyle, **STYLES[name])
        ax.set(title=f"ρ = {cost.grid['rho'][i]:g}", xlabel="EM step", ylabel="mean cost χ")
    save(figure, folder / "cost.png", "The SBL cost", trials)

    for i, j in np.ndindex(2, 2):
        frames, snr_db = families.grid["frames"][i], families.grid["snr_db"][j]
        figure, axes = panels(2, 4)
        for (r, k), ax in np.ndenumerate(axes):
            family = list(levels)[k]
            curves(ax, families, (i, j, k), LEVELS[family], levels[family][families.grid["level"]], seconds=r == 1)
            ax.set(xscale="log" if family == "ill-conditioned" else "linear", title="" if r else family)
            ax.xaxis.set_inverted(family == "low-rank")
        save(figure, folder / f"families-t{frames}-{snr_db:g}db.png", f"T = {frames}, {snr_db:g} dB", trials)

    figure, axes = panels(1, 4)
    for (i, seconds), ax in zip(np.ndindex(2, 2), axes, strict=True):
        curves(ax, size, i, "N", seconds=seconds)
        ax.set(title=f"T = {size.grid['frames'][i]}")
    save(figure, folder / "size.png", "Against N, at ρ = 0.9 and 60 dB", trials)

    figure, axes = panels(1, 4)
    for (i, j), ax in zip(np.ndindex(2, 2), axes, strict=True):
        curves(ax, undersampling, (i, j), "M/N")
        ax.set(title=f"{undersampling.grid['snr_db'][i]:g} dB, ρ = {undersampling.grid['rho'][j]:g}")
    save(figure, folder / "undersampling.png", "Against M/N, with three measurements for each non-zero", trials)


def summarise(results, family_names):
    """For each family: the median dB above the genie, the median seconds, and the runs that did not converge."""
    result = results["families"]
    header("T", "SNR", "Family", *(STYLES[name]["label"] for name in METHODS))
    for place in np.ndindex(result.done.shape[:3]):
        cells = []
        for name in METHODS:
            gap = np.median(np.nan_to_num(result[name][place] - result["genie"][place], nan=np.inf))
            failures = np.count_nonzero(result[f"{name} status"][place])
            cells.append(
                f"{gap:.1f} dB, {np.median(result[f'{name} seconds'][place]):.2g} s"
                + f", {failures} failed" * bool(failures)
            )
        row(result.grid["frames"][place[0]], f"{result.grid['snr_db'][place[1]]:g}", family_names[place[2]], *cells)


def audit(results):
    """How many runs ended far from the genie, and how often the status said so."""
    header("Method", "Runs", f"Over {WRONG_DB} dB above the genie", "Of those, converged", "Closer, but not converged")
    contests = [result for result in results.values() if "genie" in result.values]
    for name in METHODS:
        gap = np.concatenate([(result[name] - result["genie"]).ravel() for result in contests])
        status = np.concatenate([result[f"{name} status"].ravel() for result in contests])
        right, converged = gap <= WRONG_DB, status == Status.CONVERGED
        row(STYLES[name]["label"], len(gap), np.sum(~right), np.sum(~right & converged), np.sum(right & ~converged))
