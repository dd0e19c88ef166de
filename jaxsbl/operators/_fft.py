"""A long FFT as a batch of shorter ones. On a CPU that is over twice as fast: XLA vectorises only across a batch."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int

# The first stage, a small DFT, leaves PARTS transforms. Its twiddle factors are the product of two tables, one of
# them WIDTH wide. Transforms shorter than LONG fit in the cache, and gain nothing.
PARTS, WIDTH, LONG = 16, 64, 2**16


def splits(grid: tuple[int, ...]) -> bool:
    return len(grid) == 1 and grid[0] >= LONG and grid[0] % (PARTS * WIDTH) == 0 and jax.default_backend() == "cpu"


def place(frequencies: Int[Array, " m"], n: int) -> Int[Array, " m"]:
    """Where `split_fft` leaves these frequencies."""
    return frequencies % PARTS * (n // PARTS) + frequencies % n // PARTS


def split_fft(x: Complex[Array, " n"]) -> Complex[Array, " n"]:
    """By decimation in frequency."""
    return jnp.fft.fft(_twiddled(_small_dft(x, -1), -1)).ravel()


def split_ifft(spectrum: Complex[Array, " n"]) -> Complex[Array, " n"]:
    return _small_dft(_twiddled(jnp.fft.ifft(spectrum.reshape(PARTS, -1)), 1), 1).ravel()


def _small_dft(x: Complex[Array, "..."], sign: int) -> Complex[Array, "parts _"]:
    matrix = _turns(np.arange(PARTS), sign / PARTS) / (PARTS if sign > 0 else 1)
    return jnp.matmul(matrix.astype(x.dtype), x.reshape(PARTS, -1), precision="highest")


def _twiddled(x: Complex[Array, "parts k"], sign: int) -> Complex[Array, "parts k"]:
    coarse, fine = (
        _turns(j, sign / x.size).astype(x.dtype) for j in (np.arange(0, x.shape[1], WIDTH), np.arange(WIDTH))
    )
    return (x.reshape(PARTS, -1, WIDTH) * coarse[:, :, None] * fine[:, None]).reshape(x.shape)


def _turns(times: Int[np.ndarray, " k"], rate: float) -> Complex[np.ndarray, "parts k"]:
    return np.exp(2j * np.pi * rate * np.outer(np.arange(PARTS), times))
