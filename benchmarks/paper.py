"""Regenerate the paper's experiments. After an interruption, --resume keeps those that had finished."""

import argparse
import functools
import tempfile
import time
from pathlib import Path

import common  # noqa: F401  (turns float64 on)
import jax
import jax.numpy as jnp
import numpy as np
import paper_figures
import paper_tables
from baselines import dense_em, madgamp, swamp, tmsbl
from jax.experimental import io_callback

import jaxsbl
from jaxsbl import problems

ROOT = Path(__file__).parent
BETA = 0.9
FRAMES = 4
SNRS = [60.0, 30.0]
# Each family's matrix and its 11 levels, from i.i.d. onwards.
FAMILIES = {
    "correlated": (problems.correlated_matrix, np.linspace(0, 0.9, 11)),
    "low-rank": (problems.low_rank_matrix, np.linspace(0.5, 0.4, 11)),
    "ill-conditioned": (problems.ill_conditioned_matrix, np.geomspace(1, 1000, 11)),
    "mean": (problems.nonzero_mean_matrix, np.linspace(0, 0.1, 11)),
}
# The methods for each number of frames. The dense ones are slow, so they get sweeps of their own, with fewer trials.
ITERATIVE = {1: ["ggamp", "default", "learned", "swamp", "madgamp"], FRAMES: ["ggamp", "default", "learned"]}
DENSE = {1: ["dense"], FRAMES: ["tmsbl"]}
EM_STEPS = 150
# No constant of the solvers was tuned on this key's draws.
SEED = 31415


def clock(data):
    """The time once `data` is ready, and the same data, which later work must wait for."""
    shape = jax.ShapeDtypeStruct((), float)
    now = io_callback(lambda _: time.perf_counter(), shape, jnp.sum(jax.tree.leaves(data)[-1]))
    return now, jax.tree.map(lambda x: x + 0 * now, data)


def observe(key, a, rate, snr_db, frames):
    signal, noise = jax.random.split(key)
    x = problems.bernoulli_gaussian(signal, a.shape[1], rate, frames, BETA)
    return x, *problems.add_noise(noise, a @ x, snr_db)


def solved(name, a, y, noise_var, rate, tol):
    """A method's mean, and its whole solution if it has one. The paper's SBL methods get 3σ², as in its experiments."""
    if name in ("dense", "tmsbl"):
        method = functools.partial(dense_em if name == "dense" else tmsbl, max_steps=EM_STEPS)
        like = jax.ShapeDtypeStruct((a.shape[1], y.shape[1]), float)
        return jax.pure_callback(lambda *data: method(*map(np.asarray, data)), like, a, y, 3 * noise_var, tol), None
    if name in ("swamp", "madgamp"):
        return (swamp if name == "swamp" else madgamp)(a, y[:, 0], noise_var, rate, tol)[:, None], None
    if name == "ggamp":
        solution = jaxsbl.tsbl(a, y, 3 * noise_var, BETA, solver=jaxsbl.GGAMP(), tol=tol, max_steps=EM_STEPS)
    else:
        solution = jaxsbl.tsbl(a, y, noise_var if name == "default" else None, BETA)
    return solution.mean, solution


def contest(methods, key, a, rate, snr_db, frames):
    """Each method's error and time on one problem."""
    x, y, noise_var = observe(key, a, rate, snr_db, frames)
    estimate = problems.genie(a, y, x, noise_var, BETA)
    outputs = {"genie": problems.decibels(problems.tnmse(estimate, x))}
    for name in methods[frames]:
        began, (a, y, _) = clock((a, y, jnp.isfinite(estimate) * 1.0))
        estimate, solution = solved(name, a, y, noise_var, rate, 1e-4 * 10 ** (-snr_db / 10))
        # Waiting for the variances and the status too puts their cost on the clock.
        rest = 0 if solution is None else jnp.sum(solution.variance) + solution.status
        ended, (estimate, _) = clock((estimate, jnp.sum(estimate) + rest))
        outputs[name] = problems.decibels(problems.tnmse(estimate, x))
        outputs[f"{name} seconds"] = ended - began
        if solution is not None:
            outputs[f"{name} status"] = solution.status
            outputs[f"{name} ratio"] = jnp.sum((estimate - x) ** 2) / jnp.sum(solution.variance)
    return outputs


def experiments(methods, n, sizes, levels, ratios):
    """Each experiment's trial function, grid, and the parameters that set shapes."""

    def families(frames, key, snr_db, family, level):
        keys = jax.random.split(key)
        table = jnp.array([values for _, values in FAMILIES.values()])
        makers = [lambda value, make=make: make(keys[0], n // 2, n, value) for make, _ in FAMILIES.values()]
        a = jax.lax.switch(family, makers, table[family, level])
        return contest(methods, keys[1], a, 0.2, snr_db, frames)

    def size(frames, key, n):
        keys = jax.random.split(key)
        return contest(methods, keys[1], problems.correlated_matrix(keys[0], n // 2, n, 0.9), 0.2, 60.0, frames)

    def undersampling(key, snr_db, rho, ratio):
        keys = jax.random.split(key)
        a = problems.correlated_matrix(keys[0], round(ratio * n), n, rho)
        return contest(methods, keys[1], a, ratio / 3, snr_db, 1)

    def cost(key, rho):
        keys = jax.random.split(key)
        a = problems.correlated_matrix(keys[0], n // 2, n, rho)
        _, y, noise_var = observe(keys[1], a, 0.2, 60.0, 1)

        def step(state, _):
            return jaxsbl.step(state), problems.cost(a, y, state.solution().gamma, 3 * noise_var)

        solvers = {"dense": jaxsbl.Exact("em"), "ggamp": jaxsbl.GGAMP()}
        states = {name: jaxsbl.init(a, y, 3 * noise_var, solver=solver) for name, solver in solvers.items()}
        return {name: jax.lax.scan(step, state, length=50)[1] for name, state in states.items()}

    plan = {"undersampling": (undersampling, {"snr_db": SNRS, "rho": [0.0, 0.9], "ratio": ratios}, ["ratio"])}
    for frames in methods:
        grid = {"snr_db": SNRS, "family": range(len(FAMILIES)), "level": levels}
        plan[f"families-t{frames}"] = functools.partial(families, frames), grid, []
        plan[f"size-t{frames}"] = functools.partial(size, frames), {"n": sizes}, ["n"]
    return plan | {"cost": (cost, {"rho": [0.0, 0.9]}, [])} if methods is DENSE else plan


def finished(folder, trial, grid, static, trials):
    """An experiment's result, from its folder if that exists. `sweep` cannot resume one, since times never repeat."""
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            partial = Path(scratch) / folder.name
            # One trial at a time, so that each is timed alone.
            jaxsbl.sweep(trial, jax.random.key(SEED), grid, trials, static=static, chunk_size=1, folder=partial)
            partial.rename(folder)
    return jaxsbl.load_sweep(folder)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="N = 200 and few points; the figures go to --runs")
    parser.add_argument("--trials", type=int, default=10, help="at each point; default: 10")
    parser.add_argument("--dense-trials", type=int, default=3, help="at most so many for SBL and TMSBL; default: 3")
    parser.add_argument("--runs", type=Path, default=ROOT / "runs", help="where results are saved")
    parser.add_argument("--resume", action="store_true", help="take the experiments in --runs as they are")
    args = parser.parse_args()
    if args.quick:
        extent = 200, [200], [0, 5, 10], [0.5]
    else:
        extent = 1000, [250, 500, 1000, 2000], range(11), [0.15, 0.2, 0.25, 0.3, 0.4, 0.5]
    runs = args.runs / ("quick" if args.quick else "full")
    if runs.exists() and not args.resume:
        parser.error(f"{runs} exists. Pass --resume if its results come from this code, or choose other --runs.")
    results = {}
    for methods, suffix, trials in (
        (ITERATIVE, "", args.trials),
        (DENSE, "-dense", min(args.trials, args.dense_trials)),
    ):
        for name, experiment in experiments(methods, *extent).items():
            print(name + suffix, flush=True)
            results.setdefault(name, []).append(finished(runs / (name + suffix), *experiment, trials))
            jax.clear_caches()  # all the programs together would exhaust the process's memory maps
    levels = {name: values for name, (_, values) in FAMILIES.items()}
    paper_figures.draw(results, levels, FRAMES, runs if args.quick else ROOT.parent / "docs" / "figures")
    paper_tables.summarise(results, levels, FRAMES)
    paper_tables.audit(results)


if __name__ == "__main__":
    main()
