"""The paper's matrix families. The level of each (ρ, R/N, κ or μ) can be traced."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Inexact, PRNGKeyArray

from .._numerics.compile import full_precision, standard_promotion
from .._numerics.lapack import unbatched
from .._numerics.scalars import real_dtype

Matrix = Inexact[Array, "m n"]


def iid_matrix(key: PRNGKeyArray, m: int, n: int, dtype: DTypeLike = float) -> Matrix:
    """Independent Gaussian entries of variance 1/N."""
    return jax.random.normal(key, (m, n), dtype) / math.sqrt(n)


def correlated_matrix(key: PRNGKeyArray, m: int, n: int, rho: ArrayLike, dtype: DTypeLike = float) -> Matrix:
    """Each row is a Gauss-Markov process, so neighbouring columns have correlation `rho`."""
    return autoregressive(iid_matrix(key, m, n, dtype), rho)


@full_precision
def low_rank_matrix(key: PRNGKeyArray, m: int, n: int, rank_ratio: ArrayLike, dtype: DTypeLike = float) -> Matrix:
    """H G / N, for standard Gaussian H (M × R) and G (R × N), with R = `rank_ratio` · N rounded and at most M."""
    left, right = jax.random.split(key)
    used = jnp.arange(m) < jnp.round(jnp.asarray(rank_ratio) * n)
    return (jax.random.normal(left, (m, m), dtype) * used) @ jax.random.normal(right, (m, n), dtype) / n


@full_precision
def ill_conditioned_matrix(key: PRNGKeyArray, m: int, n: int, kappa: ArrayLike, dtype: DTypeLike = float) -> Matrix:
    """Random singular vectors, and geometric singular values with condition number `kappa` and ‖A‖_F² = M."""
    left, _, right = unbatched(lambda a: jnp.linalg.svd(a, full_matrices=False), iid_matrix(key, m, n, dtype))
    real = real_dtype(left.dtype)
    values = jnp.asarray(kappa, real) ** -jnp.linspace(0, 1, min(m, n), dtype=real)
    return (left * values * jnp.sqrt(m / jnp.sum(values**2))) @ right


def nonzero_mean_matrix(key: PRNGKeyArray, m: int, n: int, mean: ArrayLike, dtype: DTypeLike = float) -> Matrix:
    """Independent Gaussian entries of variance 1/N around `mean`."""
    white = iid_matrix(key, m, n, dtype)
    return white + jnp.asarray(mean, white.dtype)


@standard_promotion
def autoregressive(white: Matrix, correlation: ArrayLike) -> Matrix:
    """Turn each row of white noise into a stationary AR(1) process of the same variance."""
    rho = jnp.asarray(correlation, real_dtype(white.dtype))

    def follow(
        last: Inexact[Array, " m"], fresh: Inexact[Array, " m"]
    ) -> tuple[Inexact[Array, " m"], Inexact[Array, " m"]]:
        return rho * last + jnp.sqrt(1 - rho**2) * fresh, last

    return lax.scan(follow, white[:, 0], jnp.roll(white.T, -1, axis=0))[1].T
