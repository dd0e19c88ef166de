"""How true the default's error bars are, against the SNR. The noise level is learned, except in the last counts."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import OVERCONFIDENT, bumps, header, row
from matplotlib import pyplot

import jaxsbl
from jaxsbl import plot, problems

SNRS = [10.0, 15.0, 20.0, 30.0, 40.0, 60.0]
TRIALS = 24
LEVEL = 0.9
# No constant of the solvers was tuned on this key's draws.
SEED = 27182
KINDS = {
    "i.i.d.": dict(family="iid"),
    "ρ = 0.9": dict(family="correlated", level=0.9),
    "κ = 100": dict(family="ill-conditioned", level=100.0),
    "i.i.d., power law": dict(family="iid"),
    "i.i.d., K = 10": dict(family="iid", k=10),
    "ρ = 0.99, K = 10": dict(family="correlated", level=0.99, k=10),
    "i.i.d., N = 100": dict(family="iid", n=100, k=10),
    "bumps, K = 4": dict(family="iid", n=200, k=4),
    "bumps, K = 20": dict(family="iid", n=200, k=20),
    "ρ = 0.9, 60 × 400, K = 12": dict(family="correlated", level=0.9, m=60, n=400, k=12),
    "linked markers, K = 3, 20 dB lower": dict(family="iid", m=300, n=600, k=3),
}


def linked_markers(key, people, markers):
    """Centred genotypes. Each of a person's two chromosomes is a mosaic of twelve founders', with rare mutations."""
    keys = jax.random.split(key, 4)
    places = jnp.arange(markers)
    founders = jax.random.bernoulli(keys[0], 0.3, (12, markers))
    shape = (2, people, markers)
    last_crossover = jax.lax.cummax(places * jax.random.bernoulli(keys[1], 0.02, shape), axis=2)
    founder = jnp.take_along_axis(jax.random.randint(keys[2], shape, 0, 12), last_crossover, axis=2)
    counts = jnp.sum(founders[founder, places] ^ jax.random.bernoulli(keys[3], 0.005, shape), axis=0)
    return counts - jnp.mean(counts, axis=0)


def true_over_claimed(solution, x):
    return jnp.sum((solution.mean - x) ** 2) / jnp.sum(solution.variance)


def trial(key, kind, snr_db):
    keys = jax.random.split(key, 4)
    a, y, x, noise_var = problems.draw(keys[0], **({"n": 1000} | KINDS[kind]), snr_db=snr_db)
    if "power law" in kind:
        x = jax.random.permutation(keys[1], 1 / jnp.arange(1, 1001)) * jax.random.rademacher(keys[2], (1000,))
        y, noise_var = problems.add_noise(keys[3], a @ x, snr_db)
    if "bumps" in kind:
        a = bumps(*a.shape, 0.012)
        y, noise_var = problems.add_noise(keys[3], a @ x, snr_db)
    if "markers" in kind:
        a = linked_markers(keys[1], *a.shape)
        y, noise_var = problems.add_noise(keys[3], a @ x, snr_db - 20)
    solution = jaxsbl.sbl(a, y)
    given = jaxsbl.sbl(a, y, noise_var)
    low, high = solution.interval(LEVEL)
    probable = solution.inclusion > 0.9
    return {
        "ratio": true_over_claimed(solution, x),
        "ratio given": true_over_claimed(given, x),
        "covered": jnp.sum(probable & (low <= x) & (x <= high)),
        "probable": jnp.sum(probable),
        "status": solution.status,
        "status given": given.status,
    }


def by_kind(runs):
    return {kind: int(count) for kind, count in zip(KINDS, runs.sum(axis=(1, 2)), strict=True) if count}


def main():
    result = jaxsbl.sweep(trial, jax.random.key(SEED), {"kind": list(KINDS), "snr_db": SNRS}, TRIALS, chunk_size=1)
    coverage = result["covered"].sum(axis=-1) / result["probable"].sum(axis=-1)
    header("Problem", *(f"{snr_db:g} dB" for snr_db in SNRS))
    for kind, ratios, shares in zip(KINDS, np.median(result["ratio"], axis=-1), coverage, strict=True):
        row(kind, *(f"{ratio:.2f}, {share:.0%}" for ratio, share in zip(ratios, shares, strict=True)))
    for noise, suffix in {"learned": "", "given": " given"}.items():
        status = result[f"status{suffix}"]
        converged = status == jaxsbl.Status.CONVERGED
        print(f"\nWith σ² {noise}, {converged.sum()} of {converged.size} runs converged.")
        print("Overconfident among them:", by_kind(converged & (result[f"ratio{suffix}"] > OVERCONFIDENT)))
        for flag in np.unique(status[~converged]):
            print(f"{jaxsbl.Status(flag).name}:", by_kind(status == flag))

    pyplot.rc("axes", prop_cycle=pyplot.cycler(color=[*pyplot.colormaps["tab10"].colors, "black"]))
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    plot.sweep(result, "ratio", ax=left).get_legend().remove()
    for kind, shares in zip(KINDS, coverage, strict=True):
        right.plot(SNRS, shares, marker=".", label=kind)
    for ax, ideal in ((left, 1), (right, LEVEL)):
        ax.axhline(ideal, color="0.2", linestyle=":")
    left.set(xlabel="SNR, dB", ylabel="true over claimed squared error", yscale="log", ylim=(0.01, 5))
    right.set(xlabel="SNR, dB", ylabel=f"coverage of {LEVEL:.0%} intervals")
    figure.legend(*right.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(Path(__file__).parent.parent / "docs" / "figures" / "calibration.png", dpi=90)


if __name__ == "__main__":
    main()
