"""Timing and tables. Importing this turns float64 on."""

import time

import jax
import jax.numpy as jnp

from jaxsbl import problems

jax.config.update("jax_enable_x64", True)

# A run is overconfident if it errs by this many times its claim.
OVERCONFIDENT = 10


def timed(call):
    began = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - began, result


def best_time(call, runs=5, budget=3.0):
    """The best of `runs` calls after a warm-up, stopping early once `budget` seconds are spent; and the result."""
    jax.block_until_ready(call())
    times = []
    while not times or (len(times) < runs and sum(times) < budget):
        seconds, result = timed(call)
        times.append(seconds)
    return min(times), result


def draw(n, family="correlated", seed=0, **spec):
    return problems.draw(jax.random.key(seed), family, n=n, **spec)


def bumps(m, n, width):
    """N overlapping Gaussian bumps on the unit interval, sampled at M points."""
    return jnp.exp(-0.5 * ((jnp.linspace(0, 1, m)[:, None] - jnp.linspace(0, 1, n)) / width) ** 2)


def error_db(estimate, x):
    return float(problems.decibels(problems.tnmse(estimate, x)))


def in_db(value):
    return f"{value:.1f}".replace("-", "−")


def time_and_error(seconds, db):
    return f"{seconds:.2g} ({in_db(db)})"


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def peak_bytes():
    """The most resident memory since `reset_peak`. Linux only."""
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def reset_peak():
    with open("/proc/self/clear_refs", "w") as control:
        control.write("5")
    return peak_bytes()
