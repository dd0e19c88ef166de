"""Sparse signals and noise. With `frames`, a signal is (N, T) and its frames share one support."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Inexact, PRNGKeyArray

from .._numerics.arrays import is_traced
from .._numerics.compile import standard_promotion
from .._numerics.scalars import Scalar, abs2
from ._matrices import autoregressive

Signal = Inexact[Array, "n ..."]


def ar1_frames(
    key: PRNGKeyArray, n: int, frames: int, beta: ArrayLike, dtype: DTypeLike = float
) -> Inexact[Array, "n t"]:
    """N independent AR(1) processes of unit variance."""
    return autoregressive(jax.random.normal(key, (n, frames), dtype), beta)


@standard_promotion
def sparse_signal(
    key: PRNGKeyArray, n: int, k: ArrayLike, frames: int | None = None, beta: ArrayLike = 0.0, dtype: DTypeLike = float
) -> Signal:
    """Exactly `k` standard Gaussian entries, in random places."""
    if not is_traced(k) and not 0 <= np.asarray(k) <= n:
        raise ValueError(f"k must lie between 0 and n = {n}, not {k}.")
    places, values = jax.random.split(key)
    return _on_support(values, jax.random.permutation(places, n) < k, frames, beta, dtype)


@standard_promotion
def bernoulli_gaussian(
    key: PRNGKeyArray,
    n: int,
    rate: ArrayLike,
    frames: int | None = None,
    beta: ArrayLike = 0.0,
    dtype: DTypeLike = float,
) -> Signal:
    """Each entry is standard Gaussian with probability `rate`, and otherwise zero."""
    places, values = jax.random.split(key)
    return _on_support(values, jax.random.uniform(places, (n,)) < rate, frames, beta, dtype)


@standard_promotion
def add_noise(
    key: PRNGKeyArray, clean: Inexact[Array, "m ..."], snr_db: ArrayLike
) -> tuple[Inexact[Array, "m ..."], Scalar]:
    """The noisy measurements, and the noise's variance."""
    power = jnp.mean(abs2(clean))
    noise_var = power * 10 ** (-jnp.asarray(snr_db, power.dtype) / 10)
    return clean + jnp.sqrt(noise_var) * jax.random.normal(key, clean.shape, clean.dtype), noise_var


def _on_support(
    key: PRNGKeyArray, support: Bool[Array, " n"], frames: int | None, beta: ArrayLike, dtype: DTypeLike
) -> Signal:
    x = jnp.where(support[:, None], ar1_frames(key, len(support), frames or 1, beta, dtype), 0)
    return x if frames else x[:, 0]
