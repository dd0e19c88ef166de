"""The kinds of problem on which the peers are compared. Each makes (A, y, x, σ²) from a seed."""

import jax
import jax.numpy as jnp
import numpy as np
import pywt
from common import bumps, draw

from jaxsbl import problems
from jaxsbl.operators import Wavelet


def lead_field(sensors, sources):
    """The radial magnetic field, on a hemisphere, of current dipoles scattered below it."""
    rng = np.random.default_rng(0)
    outer, inner, moments = (rng.standard_normal((count, 3)) for count in (sensors, sources, sources))
    outer, inner = (
        np.c_[part[:, :2], abs(part[:, 2])] / np.linalg.norm(part, axis=1)[:, None] for part in (outer, inner)
    )
    inner *= rng.uniform(0.5, 0.8, (sources, 1))
    return jnp.asarray(outer @ np.cross(inner, moments).T / np.linalg.norm(outer[:, None] - inner, axis=2) ** 3)


def planted(a, k):
    """k atoms of about equal energy, at 40 dB."""

    def one(seed):
        rng = np.random.default_rng(seed)
        x = np.zeros(a.shape[1])
        atoms = rng.choice(len(x), k, replace=False)
        x[atoms] = rng.uniform(1, 2, k) * rng.choice([-1, 1], k) / np.linalg.norm(a[:, atoms], axis=0)
        y, noise_var = problems.add_noise(jax.random.key(seed), a @ x, 40.0)
        return a, y, x, noise_var

    return one


def drawn(n, family="correlated", **spec):
    return lambda seed: draw(n, family, seed, **spec)


def compressible(seed):
    """The sizes of x fall as 1/i."""
    a = draw(1000, "iid", seed).A
    rng = np.random.default_rng(seed)
    x = rng.permutation(1 / np.arange(1, 1001)) * rng.choice([-1, 1], 1000)
    y, noise_var = problems.add_noise(jax.random.key(seed), a @ x, 40.0)
    return a, y, x, noise_var


def measured_in(basis, signal, sensing, seed):
    """A real signal through the `sensing` matrix, at 40 dB. x is its coefficients in the orthonormal `basis`."""
    a = sensing @ basis
    x = basis.T @ signal
    y, noise_var = problems.add_noise(jax.random.key(seed + 100), a @ x, 40.0)
    return a, y, x, noise_var


def ecg(seed):
    signal = pywt.data.ecg() / 100
    sensing = problems.iid_matrix(jax.random.key(seed), 320, 1024)
    return measured_in(Wavelet(1024, "sym4").to_dense(), signal - signal.mean(), sensing, seed)


def photograph(seed):
    image = pywt.data.camera().reshape(32, 16, 32, 16).mean(axis=(1, 3)) / 255
    basis = Wavelet((32, 32), "db2")
    coarse_first = np.argsort(basis.column_bands(), kind="stable")
    sensing = problems.iid_matrix(jax.random.key(seed), 400, 1024)
    return measured_in(basis.to_dense()[:, coarse_first], image.ravel() - image.mean(), sensing, seed)


def blurred_row(seed):
    """A Gaussian blur of two pixels, at 40 dB."""
    line = pywt.data.camera()[150 + 100 * seed % 300].reshape(256, 2).mean(axis=1) / 255
    return measured_in(Wavelet(256, "haar").to_dense(), line, bumps(256, 256, 2 / 255), seed)


def cases():
    yield "The paper's, N = 250", drawn(250)
    yield "The paper's, N = 1000", drawn(1000)
    yield "The paper's, N = 2000", drawn(2000)
    yield "Noisy: ρ = 0.9, 30 dB", drawn(1000, snr_db=30.0)
    yield "Noisy: i.i.d., 15 dB", drawn(1000, "iid", snr_db=15.0)
    yield "Compressible, 40 dB", compressible
    yield "Very sparse: K = 10", drawn(1000, k=10)
    yield "Very sparse: i.i.d., N = 4000, K = 20, 40 dB", drawn(4000, "iid", k=20, snr_db=40.0)
    yield "Coherent: lead field, 200 × 4000, K = 4", planted(lead_field(200, 4000), 4)
    yield "Coherent: bumps, 1000 × 2000, K = 20", planted(bumps(1000, 2000, 0.002), 20)
    yield "Coherent: bumps, 1000 × 2000, K = 60", planted(bumps(1000, 2000, 0.002), 60)
    yield "Tall: i.i.d., 20000 × 300, K = 20, 20 dB", drawn(300, "iid", m=20000, k=20, snr_db=20.0)
    yield "Frames: T = 4, β = 0.9", drawn(1000, frames=4, beta=0.9)
    yield "Real: an ECG, 320 × 1024", ecg
    yield "Real: a photograph, 400 × 1024", photograph
    yield "Real: a blurred row of it, 256 × 256", blurred_row
