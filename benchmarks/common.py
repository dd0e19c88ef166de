"""Timing, tables, and dense EM-SBL in NumPy. Importing this turns float64 on."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxsbl import problems

jax.config.update("jax_enable_x64", True)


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


def dense_em(a, y, noise_var, tol=1e-10, max_steps=300):
    """EM-SBL, or M-SBL if y has frames, with BLAS's symmetric and triangular routines."""
    frames = y.reshape(len(y), -1)
    gamma, mean = np.full(a.shape[1], np.mean(frames**2) * len(a) / np.sum(a**2)), 0
    for _ in range(max_steps):
        weighted = a * np.sqrt(gamma)
        root = scipy.linalg.cholesky(
            scipy.linalg.blas.dsyrk(1.0, weighted.T, trans=1) + noise_var * np.eye(len(a)), check_finite=False
        )
        whitened = scipy.linalg.blas.dtrsm(1.0, root, weighted.T, side=1)
        z = scipy.linalg.solve_triangular(root, frames, trans="T", check_finite=False)
        last, mean = mean, np.sqrt(gamma)[:, None] * scipy.linalg.blas.dgemm(1.0, whitened, z)
        gamma = np.mean(mean**2, axis=1) + gamma * np.maximum(1 - np.einsum("nm,nm->n", whitened, whitened), 0)
        if np.sum((mean - last) ** 2) < tol * np.sum(mean**2):
            break
    return mean.reshape(-1, *y.shape[1:])
