"""A wireless channel, by the default and by simultaneous OMP. Each cell is seconds (NMSE of the channel in dB)."""

import functools

import jax
import numpy as np
from common import best_time, header, in_db, row

import jaxsbl

ANTENNAS = 16
SUBCARRIERS = 64
PILOTS = 12
FRAMES = 4
DRAWS = 5


def responses(delays, sines):
    """One column for each ray, over all subcarriers and antennas."""
    phases = sines * np.arange(ANTENNAS)[:, None] / 2 - delays * np.arange(SUBCARRIERS)[:, None, None] / SUBCARRIERS
    return np.exp(2j * np.pi * phases).reshape(-1, len(delays))


# A grid twice as fine as the array and the bandwidth resolve.
GRID = responses(*(axis.ravel() for axis in np.meshgrid(np.arange(0, 12, 0.5), np.arange(-1, 1, 1 / ANTENNAS))))


def measure(seed, snr_db):
    """Three clusters of five rays off the grid, whose phases turn slowly. Returns A, Y, σ² and the channel."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(3), 5)
    delays = rng.normal(rng.uniform(0.5, 10.5, 3)[cluster], 0.15)
    sines = rng.normal(rng.uniform(-0.8, 0.8, 3)[cluster], 0.03)
    gains = rng.rayleigh(size=15) * 2.0 ** (-cluster / 2)
    turns = rng.random((15, 1)) + rng.uniform(-0.02, 0.02, (15, 1)) * np.arange(FRAMES)
    channel = responses(delays, sines) @ (gains[:, None] * np.exp(2j * np.pi * turns))
    is_pilot = np.repeat(rng.permutation(SUBCARRIERS) < PILOTS, ANTENNAS)
    y, noise_var = jaxsbl.problems.add_noise(jax.random.key(seed), channel[is_pilot], snr_db)
    return GRID[is_pilot], np.asarray(y), float(noise_var), channel


def simultaneous_omp(a, y, noise_var):
    """It adds the column that best matches all frames, until the residual has the energy of the noise."""
    atoms = []
    residual = y
    x = np.zeros((a.shape[1], y.shape[1]), complex)
    while np.mean(abs(residual) ** 2) > noise_var:
        atoms.append(np.argmax(np.linalg.norm(residual.conj().T @ a, axis=0)))
        x[atoms] = np.linalg.lstsq(a[:, atoms], y, rcond=None)[0]
        residual = y - a[:, atoms] @ x[atoms]
    return x


def score(solve, a, y, noise_var, channel):
    seconds, x = best_time(functools.partial(solve, a, y, noise_var), 2, budget=0.5)
    return seconds, 20 * np.log10(np.linalg.norm(GRID @ np.asarray(x) - channel) / np.linalg.norm(channel))


if __name__ == "__main__":
    default = jax.jit(lambda a, y, _: jaxsbl.tsbl(a, y).mean)
    header("SNR, dB", "Default", "Simultaneous OMP")
    for snr_db in (0, 5, 10):
        cases = [measure(seed, snr_db) for seed in range(DRAWS)]
        medians = [np.median([score(solve, *case) for case in cases], axis=0) for solve in (default, simultaneous_omp)]
        row(str(snr_db), *(f"{seconds:.2g} ({in_db(db)})" for seconds, db in medians))
