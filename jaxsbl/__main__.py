"""Solve one of the paper's problems, and print the error beside the genie's."""

import argparse
import functools
import time
from collections.abc import Sequence

import jax
import numpy as np

from . import GGAMP, Auto, CovarianceFree, Exact, Rotated, Status, problems, tsbl

SOLVERS = {"default": Auto, "ggamp": GGAMP, "rotated": Rotated, "exact": Exact, "covariance-free": CovarianceFree}
# The solvers that use σ² as given, to which the paper's experiments pass three times its true value.
NOISE_INFLATION = {"ggamp": 3.0, "exact": 3.0}
# The open interval in which --level must lie, for the families that limit it.
LEVEL_RANGES = {"correlated": (-1, 1), "low-rank": (0, 1), "ill-conditioned": (0, np.inf)}


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the flags, and exit with a message if one is out of range."""
    parser = argparse.ArgumentParser("python -m jaxsbl", description=__doc__)
    parser.add_argument("--family", choices=problems.FAMILIES, default="correlated", help="default: correlated")
    parser.add_argument(
        "--level", type=float, help="the family's rho, R/N, kappa or mu; default: 0.9, 0.45, 100 or 0.1"
    )
    parser.add_argument("-n", "--size", type=int, default=1000, help="N, the length of x; default: 1000")
    parser.add_argument("-m", "--measurements", type=int, help="M; default: N/2")
    parser.add_argument("-k", "--nonzeros", type=int, help="K; default: N/5")
    parser.add_argument("--snr", type=float, default=60.0, help="in dB; default: 60")
    parser.add_argument("--frames", type=int, default=1, help="T; default: 1")
    parser.add_argument("--beta", type=float, default=0.9, help="the correlation between frames; default: 0.9")
    parser.add_argument("--solver", choices=SOLVERS, default="default")
    parser.add_argument("--trials", type=int, default=3, help="default: 3")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument("--float32", action="store_true", help="work in single precision")
    args = parser.parse_args(argv)
    for name in ("size", "measurements", "nonzeros", "frames", "trials"):
        value = getattr(args, name)
        if value is not None and value < 1:
            parser.error(f"--{name} must be at least 1")
    if (args.nonzeros or 0) > args.size:
        parser.error("--nonzeros cannot exceed --size")
    if not abs(args.beta) < 1:
        parser.error("--beta must lie strictly between -1 and 1")
    low, high = LEVEL_RANGES.get(args.family, (-np.inf, np.inf))
    if args.level is not None and not low < args.level < high:
        parser.error(f"--level must lie strictly between {low} and {high} for the {args.family} family")
    return args


def run_trials(args: argparse.Namespace) -> bool:
    """Print a row for each trial, and return whether all converged."""
    solver = SOLVERS[args.solver]()
    inflation = NOISE_INFLATION.get(args.solver, 1.0)
    keys = jax.random.split(jax.random.key(args.seed), args.trials)
    draw_problem = functools.partial(
        problems.draw,
        family=args.family,
        level=args.level,
        n=args.size,
        m=args.measurements,
        k=args.nonzeros,
        snr_db=args.snr,
        frames=args.frames,
        beta=args.beta,
    )
    a, y, x, noise_var = draw_problem(keys[0])
    print(f"{args.family} matrix, {len(a)} x {len(x)}, {np.count_nonzero(x[:, 0])} non-zeros, ", end="")
    print(f"{args.snr:g} dB, {args.frames} frame(s), {a.dtype}")

    began = time.perf_counter()
    jitted = jax.jit(lambda a, y, noise_var: tsbl(a, y, inflation * noise_var, args.beta, solver=solver))
    solve = jitted.lower(a, y, noise_var).compile()
    print(f"compile time: {time.perf_counter() - began:.1f} s\n")

    print(f"{'trial':>5} {'NMSE dB':>8} {'genie dB':>9} {'steps':>6} {'solve s':>8}  method, status")
    converged = True
    for trial, key in enumerate(keys, 1):
        a, y, x, noise_var = jax.block_until_ready(draw_problem(key))
        began = time.perf_counter()
        solution = jax.block_until_ready(solve(a, y, noise_var))
        seconds = time.perf_counter() - began
        genie = problems.genie(a, y, x, noise_var, args.beta)
        ours = problems.decibels(problems.tnmse(solution.mean, x))
        bound = problems.decibels(problems.tnmse(genie, x))
        status = Status(int(solution.status)).name.lower()
        print(f"{trial:5} {ours:8.1f} {bound:9.1f} {solution.steps:6} {seconds:8.3f}  {solution.method_name}, {status}")
        if not solution.converged:
            converged = False
            print(solution.message)
    return converged


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line.

    Args:
        argv: The flags; by default those of the process.

    Returns:
        The exit status: 0 if every trial converged, and otherwise 1.
    """
    args = parse_arguments(argv)
    with jax.enable_x64(not args.float32):
        return 0 if run_trials(args) else 1


if __name__ == "__main__":
    raise SystemExit(main())
