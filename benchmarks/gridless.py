"""The error in direction against the SNR: off the grid, on it, by MUSIC, and at the Cramér-Rao bound."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from common import header, row, timed

import jaxsbl

SENSORS = 16
FRAMES = 20
TRIALS = 100
GRID = np.arange(-89.0, 90)
PHASES = 1j * np.pi * np.arange(SENSORS)


def atom(degrees):
    return jnp.exp(PHASES * jnp.sin(jnp.radians(degrees)))


def steering(degrees):
    return np.exp(np.outer(PHASES, np.sin(np.radians(degrees))))


def music(y):
    """Root-MUSIC, which is told the number of sources."""
    noise = np.linalg.eigh(y @ y.conj().T)[1][:, :-3]
    roots = np.roots([np.trace(noise @ noise.conj().T, k) for k in range(SENSORS - 1, -SENSORS, -1)])
    inside = roots[abs(roots) < 1]
    return np.degrees(np.arcsin(np.angle(inside[np.argsort(-abs(inside))[:3]]) / np.pi))


@jax.jit
def powers(y):
    return jaxsbl.tsbl(steering(GRID), y, beta=0.0).gamma


def on_the_grid(y):
    """The three highest peaks of γ."""
    gamma = np.pad(powers(y), 1)
    peaks = np.where((gamma[1:-1] > gamma[:-2]) & (gamma[1:-1] >= gamma[2:]), gamma[1:-1], 0)
    return GRID[np.argsort(-peaks)[:3]]


def trial(rng, snr_db):
    """Each method's squared errors and seconds; the claimed squared errors; and the bound."""
    sources = np.array([-30.0, 8, 13]) + rng.uniform(-0.5, 0.5, 3)
    a = steering(sources)
    x, noise = (rng.standard_normal((k, FRAMES, 2)) @ [1, 1j] / 2**0.5 for k in (3, SENSORS))
    noise_var = 3 * 10 ** (-snr_db / 10)
    y = a @ x + noise_var**0.5 * noise
    slopes = a * np.outer(PHASES, np.radians(np.cos(np.radians(sources))))
    slopes -= a @ np.linalg.lstsq(a, slopes)[0]
    bound = np.diag(np.linalg.inv(2 / noise_var * (slopes.conj().T @ slopes * (x @ x.conj().T).T).real))
    (first, found), *others = (
        timed(lambda m=m: m(y)) for m in (lambda y: jaxsbl.gridless_sbl(atom, GRID, y), on_the_grid, music)
    )
    ours = np.asarray(found.positions[:3]) if found.count == 3 else np.full(3, np.nan)
    squares = [np.mean((np.sort(places) - sources) ** 2) for places in (ours, *(places for _, places in others))]
    claimed = np.mean(np.asarray(found.position_std[:3]) ** 2) if found.count == 3 else np.nan
    return *squares, claimed, bound.mean(), first, *(seconds for seconds, _ in others)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header("SNR, dB", "Right count", "`gridless_sbl`", "`position_std`", "The bound", "On a 1° grid", "Root-MUSIC")
    times = []
    for snr_db in (0, 10, 20, 30, 40):
        results = np.array([trial(np.random.default_rng([snr_db, number]), snr_db) for number in range(TRIALS)])
        ours, gridded, theirs, claimed, bound = (
            f"{value:.2g}" for value in np.sqrt(np.nanmean(results[:, :5], axis=0))
        )
        row(snr_db, f"{np.mean(np.isfinite(results[:, 0])):.0%}", ours, claimed, bound, gridded, theirs)
        times.append(results[:, 5:])
    print("\nMedian ms off the grid, on it, and by MUSIC:", np.round(1e3 * np.median(np.vstack(times), axis=0), 1))
