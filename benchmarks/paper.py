"""Regenerate the paper's experiments. An interrupted run resumes from --runs."""

import argparse
import time
from pathlib import Path

import common  # noqa: F401  (turns float64 on)
import jax
import jax.numpy as jnp
import numpy as np
import paper_figures
from jax.experimental import io_callback

import jaxsbl
from jaxsbl import problems

ROOT = Path(__file__).parent
BETA, FRAMES, SNRS = 0.9, 4, [60.0, 30.0]
# Each family's matrix and its 11 levels, from i.i.d. onwards.
FAMILIES = {
    "correlated": (problems.correlated_matrix, np.linspace(0, 0.9, 11)),
    "low-rank": (problems.low_rank_matrix, np.linspace(0.5, 0.4, 11)),
    "ill-conditioned": (problems.ill_conditioned_matrix, np.geomspace(1, 1000, 11)),
    "mean": (problems.nonzero_mean_matrix, np.linspace(0, 0.1, 11)),
}
PAPERS_SOLVERS = {"dense": jaxsbl.Exact("em"), "ggamp": jaxsbl.GGAMP()}
EM_STEPS = 150


def clock(data):
    """The time once `data` is ready, and the same data, which later work must wait for."""
    shape = jax.ShapeDtypeStruct((), float)
    now = io_callback(lambda _: time.perf_counter(), shape, jnp.sum(jax.tree.leaves(data)[-1]))
    return now, jax.tree.map(lambda x: x + 0 * now, data)


def observe(key, a, rate, snr_db, frames):
    signal, noise = jax.random.split(key)
    x = problems.bernoulli_gaussian(signal, a.shape[1], rate, frames, BETA)
    return x, *problems.add_noise(noise, a @ x, snr_db)


def contest(key, a, rate, snr_db, frames):
    """Each method's error, time and status on one problem. The paper's two get 3σ², as in its experiments."""
    x, y, noise_var = observe(key, a, rate, snr_db, frames)
    estimate = problems.genie(a, y, x, noise_var, BETA)
    outputs = {"genie": problems.decibels(problems.tnmse(estimate, x))}
    tol = 1e-4 * 10 ** (-snr_db / 10)
    for name, solver in (PAPERS_SOLVERS | {"default": None}).items():
        began, (a, y, _) = clock((a, y, estimate))
        if solver is None:
            solution = jaxsbl.tsbl(a, y, noise_var, BETA)
        else:
            solution = jaxsbl.tsbl(a, y, 3 * noise_var, BETA, solver=solver, tol=tol, max_steps=EM_STEPS)
        ended, estimate = clock(solution.mean)
        outputs[name] = problems.decibels(problems.tnmse(estimate, x))
        outputs |= {f"{name} seconds": ended - began, f"{name} status": solution.status}
    return outputs


def experiments(n, sizes, levels, ratios):
    """Each experiment's trial function, grid, and the parameters that set shapes."""

    def families(key, frames, snr_db, family, level):
        keys, table = jax.random.split(key), jnp.array([values for _, values in FAMILIES.values()])
        makers = [lambda value, make=make: make(keys[0], n // 2, n, value) for make, _ in FAMILIES.values()]
        return contest(keys[1], jax.lax.switch(family, makers, table[family, level]), 0.2, snr_db, frames)

    def size(key, frames, n):
        keys = jax.random.split(key)
        return contest(keys[1], problems.correlated_matrix(keys[0], n // 2, n, 0.9), 0.2, 60.0, frames)

    def undersampling(key, snr_db, rho, ratio):
        keys = jax.random.split(key)
        return contest(keys[1], problems.correlated_matrix(keys[0], round(ratio * n), n, rho), ratio / 3, snr_db, 1)

    def cost(key, rho):
        keys = jax.random.split(key)
        a = problems.correlated_matrix(keys[0], n // 2, n, rho)
        _, y, noise_var = observe(keys[1], a, 0.2, 60.0, 1)

        def step(state, _):
            return jaxsbl.step(state), problems.cost(a, y, state.solution().gamma, 3 * noise_var)

        states = {name: jaxsbl.init(a, y, 3 * noise_var, solver=solver) for name, solver in PAPERS_SOLVERS.items()}
        return {name: jax.lax.scan(step, state, length=50)[1] for name, state in states.items()}

    return {
        "cost": (cost, {"rho": [0.0, 0.9]}, []),
        "families": (
            families,
            {"frames": [1, FRAMES], "snr_db": SNRS, "family": range(4), "level": levels},
            ["frames"],
        ),
        "size": (size, {"frames": [1, FRAMES], "n": sizes}, ["frames", "n"]),
        "undersampling": (undersampling, {"snr_db": SNRS, "rho": [0.0, 0.9], "ratio": ratios}, ["ratio"]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="N = 200 and three levels; the figures go to --runs")
    parser.add_argument("--trials", type=int, default=4, help="at each point; default: 4")
    parser.add_argument("--runs", type=Path, default=ROOT / "runs", help="where results are saved")
    args = parser.parse_args()
    if args.quick:
        plan = experiments(200, [200, 400], [0, 5, 10], [0.3, 0.5])
    else:
        plan = experiments(1000, [250, 500, 1000, 2000, 3000], range(11), [0.15, 0.2, 0.25, 0.3, 0.4, 0.5])
    runs = args.runs / f"{'quick' if args.quick else 'full'}-{args.trials}"
    figures = runs if args.quick else ROOT.parent / "docs" / "figures"
    results = {}
    for name, (trial, grid, static) in plan.items():
        print(name, flush=True)
        # One trial at a time, so that each is timed alone.
        results[name] = jaxsbl.sweep(
            trial, jax.random.key(0), grid, args.trials, static=static, chunk_size=1, folder=runs / name
        )
    paper_figures.draw(results, {name: values for name, (_, values) in FAMILIES.items()}, figures)
    paper_figures.summarise(results, list(FAMILIES))
    paper_figures.audit(results)


if __name__ == "__main__":
    main()
