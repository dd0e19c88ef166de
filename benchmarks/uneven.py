"""Large operators whose singular values are uneven, beside a tuned lasso. Each problem runs in a process of its own."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pywt
from common import error_db, header, peak_bytes, row, time_and_error, timed

import jaxsbl
from jaxsbl import problems
from jaxsbl.operators import Convolution, Diagonal, Kronecker, SubsampledFFT, Wavelet

KEYS = jax.random.split(jax.random.key(0), 3)
LINE = np.exp(-0.5 * (np.arange(-6, 7) / 1.5) ** 2)
BLUR = np.outer(LINE, LINE) / LINE.sum() ** 2
FISTA_STEPS = 500
PENALTIES = (0.3, 1, 3, 10)  # times σ and the typical norm of a column


def spikes(a, share, snr_db):
    x = problems.sparse_signal(KEYS[0], a.shape[1], round(share * a.shape[1]))
    return a, x, snr_db


def ricker(n):
    t = np.arange(-20, 21) / 4
    return spikes(Convolution((1 - t**2) * np.exp(-(t**2) / 2), n, "same"), 0.03, 30)


def decays(n):
    return spikes(Convolution(np.exp(-np.arange(400) / 25), n, "causal"), 0.03, 40)


def points(side):
    return spikes(Convolution(BLUR, (side, side), "same"), 0.022, 30)


def kronecker(side):
    """Neighbouring columns of each factor have the correlation 0.9."""
    root = np.linalg.cholesky(0.9 ** np.abs(np.subtract.outer(np.arange(side), np.arange(side))))
    return spikes(Kronecker(*jax.random.normal(KEYS[2], (2, 2 * side // 3, side)) @ root.T), 0.022, 30)


def in_wavelets(side, see):
    image = jax.image.resize(pywt.data.camera() / 255, (side, side), "linear")
    wavelets = Wavelet((side, side), "db2")
    return see @ wavelets, wavelets.rmatvec(image.ravel()), 35


def blurred(side):
    return in_wavelets(side, Convolution(BLUR, (side, side), "same"))


def scanned(side):
    """Two fifths of the lines of k-space, more of them near the centre, of an image with a phase."""
    frequency = np.abs(np.fft.fftfreq(side, 1 / side))
    odds = np.where(frequency <= side / 16, 1e3, 1 / (1 + frequency))
    lines = np.random.default_rng(0).choice(side, 2 * side // 5, replace=False, p=odds / odds.sum())
    mask = np.repeat(np.isin(np.arange(side), lines), side)
    phase = Diagonal(np.tile(np.exp(1j * np.arange(side) / side), side))
    return in_wavelets(side, SubsampledFFT((side, side), mask) @ phase)


SIZES = {
    "Ricker wavelets": (ricker, 8192, 81920),
    "Decays": (decays, 32768, 327680),
    "Blurred points": (points, 96, 304),
    "Kronecker product": (kronecker, 96, 304),
    "Blurred photograph": (blurred, 80, 256),
    "Scanned photograph": (scanned, 80, 256),
}


@jax.jit
def fista(a, y, penalty):
    rate = 0.95 / a.spectral_norm() ** 2

    def step(number, both):
        last, ahead = both
        moved = ahead + rate * a.rmatvec(y - a.matvec(ahead))
        x = jnp.sign(moved) * jnp.maximum(jnp.abs(moved) - rate * penalty, 0)
        return x, x + number / (number + 3) * (x - last)

    zeros = jnp.zeros(a.shape[1], a.dtype)
    return jax.lax.fori_loop(0, FISTA_STEPS, step, (zeros, zeros))[0]


def solve(name, size):
    a, x, snr_db = SIZES[name][0](size)
    y, noise_var = problems.add_noise(KEYS[1], a @ x, snr_db)
    compiling, program = timed(lambda: jax.jit(jaxsbl.sbl).lower(a, y, noise_var).compile())
    seconds, solution = timed(lambda: program(a, y, noise_var))
    gib = peak_bytes() / 2**30
    assert solution.converged
    overconfidence = float(jnp.sum(jnp.abs(solution.mean - x) ** 2) / jnp.sum(solution.variance))

    unit = (noise_var * jnp.mean(a.column_norms() ** 2)) ** 0.5
    fits = [timed(partial(fista, a, y, penalty * unit)) for penalty in PENALTIES]
    lasso = time_and_error(min(seconds for seconds, _ in fits), min(error_db(fit, x) for _, fit in fits))
    ours = time_and_error(seconds, error_db(solution.mean, x))
    row(name, a.shape[1], solution.method_name, ours, f"{overconfidence:.1f}", lasso, round(compiling), f"{gib:.1f}")


if __name__ == "__main__":
    if sys.argv[1:]:
        solve(sys.argv[1], int(sys.argv[2]))
    else:
        header("Problem", "N", "Method", "Default", "True over claimed error", "FISTA", "Compile, s", "Peak GiB")
        for name, (_, *sizes) in SIZES.items():
            for size in sizes:
                subprocess.run([sys.executable, __file__, name, str(size)], check=True)
