"""The paper's test problems, and the measures of success. All work under `jit` and `vmap`.

The level of each matrix family (ρ, R/N, κ or μ) can be traced.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, PRNGKeyArray

from ._api.entry import posterior
from ._api.evidence import log_evidence
from ._api.inputs import MatrixLike, check_count, check_given_data
from ._numerics.arrays import (
    Scalar,
    abs2,
    as_numbers,
    half_dimension,
    is_traced,
    real_dtype,
    with_precision,
    working_dtype,
)
from ._numerics.compile import compiled, full_precision, standard_promotion
from ._numerics.linalg import unbatched
from ._numerics.memory import require_memory
from .hyperpriors import Hyperprior

__all__ = [
    "FAMILIES",
    "Instance",
    "add_noise",
    "ar1_frames",
    "bernoulli_gaussian",
    "correlated_matrix",
    "cost",
    "decibels",
    "draw",
    "genie",
    "iid_matrix",
    "ill_conditioned_matrix",
    "low_rank_matrix",
    "nmse",
    "nonzero_mean_matrix",
    "sparse_signal",
    "tnmse",
]


# Matrices


def iid_matrix(key: PRNGKeyArray, m: int, n: int, dtype: DTypeLike = float) -> Inexact[Array, "m n"]:
    """Draw independent Gaussian entries of variance 1/N.

    Args:
        key: A JAX random key.
        m: The number of rows.
        n: The number of columns.
        dtype: A real or complex type.

    Returns:
        The (M, N) matrix.
    """
    return jax.random.normal(key, (m, n), dtype) / math.sqrt(n)


def correlated_matrix(
    key: PRNGKeyArray, m: int, n: int, rho: ArrayLike, dtype: DTypeLike = float
) -> Inexact[Array, "m n"]:
    """Draw a matrix in which each row is a Gauss-Markov process of variance 1/N.

    Args:
        key: A JAX random key.
        m: The number of rows.
        n: The number of columns.
        rho: The correlation between neighbouring columns.
        dtype: A real or complex type.

    Returns:
        The (M, N) matrix.
    """
    return _correlate_rows(iid_matrix(key, m, n, dtype), rho)


@full_precision
def low_rank_matrix(
    key: PRNGKeyArray, m: int, n: int, rank_ratio: ArrayLike, dtype: DTypeLike = float
) -> Inexact[Array, "m n"]:
    """Draw H G / N, for standard Gaussian H (M × R) and G (R × N).

    Args:
        key: A JAX random key.
        m: The number of rows.
        n: The number of columns.
        rank_ratio: R/N. The rank R is rounded, and at most M.
        dtype: A real or complex type.

    Returns:
        The (M, N) matrix.
    """
    left_key, right_key = jax.random.split(key)
    is_used = jnp.arange(m) < jnp.round(jnp.asarray(rank_ratio) * n)
    left = jax.random.normal(left_key, (m, m), dtype) * is_used
    right = jax.random.normal(right_key, (m, n), dtype)
    return left @ right / n


@full_precision
def ill_conditioned_matrix(
    key: PRNGKeyArray, m: int, n: int, kappa: ArrayLike, dtype: DTypeLike = float
) -> Inexact[Array, "m n"]:
    """Draw a matrix with random singular vectors and geometric singular values.

    Args:
        key: A JAX random key.
        m: The number of rows.
        n: The number of columns.
        kappa: The condition number.
        dtype: A real or complex type.

    Returns:
        The (M, N) matrix, with ‖A‖_F² = M.
    """
    left, _, right = unbatched(lambda a: jnp.linalg.svd(a, full_matrices=False), iid_matrix(key, m, n, dtype))
    real = real_dtype(left.dtype)
    values = jnp.asarray(kappa, real) ** -jnp.linspace(0, 1, min(m, n), dtype=real)
    return (left * values * jnp.sqrt(m / jnp.sum(values**2))) @ right


def nonzero_mean_matrix(
    key: PRNGKeyArray, m: int, n: int, mean: ArrayLike, dtype: DTypeLike = float
) -> Inexact[Array, "m n"]:
    """Draw independent Gaussian entries of variance 1/N around a common mean.

    Args:
        key: A JAX random key.
        m: The number of rows.
        n: The number of columns.
        mean: The mean of every entry.
        dtype: A real or complex type.

    Returns:
        The (M, N) matrix.
    """
    white = iid_matrix(key, m, n, dtype)
    return white + jnp.asarray(mean, white.dtype)


@standard_promotion
def _correlate_rows(white: Inexact[Array, "m n"], correlation: ArrayLike) -> Inexact[Array, "m n"]:
    """Turn each row of white noise into a stationary AR(1) process of the same variance."""
    rho = jnp.asarray(correlation, real_dtype(white.dtype))

    def advance(last: Inexact[Array, " m"], fresh: Inexact[Array, " m"]) -> tuple[Array, Array]:
        return rho * last + jnp.sqrt(1 - rho**2) * fresh, last

    _, columns = lax.scan(advance, white[:, 0], jnp.roll(white.T, -1, axis=0))
    return columns.T


# Signals and noise


def ar1_frames(
    key: PRNGKeyArray, n: int, frames: int, beta: ArrayLike, dtype: DTypeLike = float
) -> Inexact[Array, "n t"]:
    """Draw independent AR(1) processes of unit variance.

    Args:
        key: A JAX random key.
        n: The number of processes.
        frames: T, the length of each.
        beta: The correlation between neighbouring frames.
        dtype: A real or complex type.

    Returns:
        (N, T): one process in each row.
    """
    return _correlate_rows(jax.random.normal(key, (n, frames), dtype), beta)


@standard_promotion
def sparse_signal(
    key: PRNGKeyArray, n: int, k: ArrayLike, frames: int | None = None, beta: ArrayLike = 0.0, dtype: DTypeLike = float
) -> Inexact[Array, "n ..."]:
    """Draw a signal with exactly `k` standard Gaussian entries, in random places.

    Args:
        key: A JAX random key.
        n: The length of the signal.
        k: The number of entries that are not zero.
        frames: T, for several frames that share one support.
        beta: The correlation between neighbouring frames.
        dtype: A real or complex type.

    Returns:
        The signal: (N,), or (N, T) with `frames`.
    """
    if not is_traced(k) and not 0 <= np.asarray(k) <= n:
        raise ValueError(f"k must lie between 0 and n = {n}, not {k}.")
    support_key, values_key = jax.random.split(key)
    support = jax.random.permutation(support_key, n) < k
    return _fill_support(values_key, support, frames, beta, dtype)


@standard_promotion
def bernoulli_gaussian(
    key: PRNGKeyArray,
    n: int,
    rate: ArrayLike,
    frames: int | None = None,
    beta: ArrayLike = 0.0,
    dtype: DTypeLike = float,
) -> Inexact[Array, "n ..."]:
    """Draw a signal in which each entry is either standard Gaussian or zero.

    Args:
        key: A JAX random key.
        n: The length of the signal.
        rate: The probability that an entry is not zero.
        frames: T, for several frames that share one support.
        beta: The correlation between neighbouring frames.
        dtype: A real or complex type.

    Returns:
        The signal: (N,), or (N, T) with `frames`.
    """
    support_key, values_key = jax.random.split(key)
    support = jax.random.uniform(support_key, (n,)) < rate
    return _fill_support(values_key, support, frames, beta, dtype)


def _fill_support(
    key: PRNGKeyArray, support: Bool[Array, " n"], frames: int | None, beta: ArrayLike, dtype: DTypeLike
) -> Inexact[Array, "n ..."]:
    values = ar1_frames(key, len(support), frames or 1, beta, dtype)
    x = jnp.where(support[:, None], values, 0)
    return x if frames else x[:, 0]


@standard_promotion
def add_noise(
    key: PRNGKeyArray, clean: Inexact[Array, "m ..."], snr_db: ArrayLike
) -> tuple[Inexact[Array, "m ..."], Scalar]:
    """Add white Gaussian noise to measurements.

    Args:
        key: A JAX random key.
        clean: The measurements without noise, A x.
        snr_db: Their mean power over the noise's, in dB.

    Returns:
        The noisy measurements, and the noise's variance.
    """
    power = jnp.mean(abs2(clean))
    noise_var = power * 10 ** (-jnp.asarray(snr_db, power.dtype) / 10)
    noise = jnp.sqrt(noise_var) * jax.random.normal(key, clean.shape, clean.dtype)
    return clean + noise, noise_var


# Whole problems


class _Family(NamedTuple):
    draw_matrix: Callable[..., Array]
    usual_level: float  # which `draw` uses if given none


_FAMILY_BY_NAME = {
    "iid": _Family(lambda key, m, n, level, dtype: iid_matrix(key, m, n, dtype), usual_level=0.0),
    "correlated": _Family(correlated_matrix, usual_level=0.9),
    "low-rank": _Family(low_rank_matrix, usual_level=0.45),
    "ill-conditioned": _Family(ill_conditioned_matrix, usual_level=100.0),
    "mean": _Family(nonzero_mean_matrix, usual_level=0.1),
}
FAMILIES = tuple(_FAMILY_BY_NAME)


class Instance(NamedTuple):
    """A problem with its answer: y = A x + noise.

    Attributes:
        A: The (M, N) matrix.
        y: The measurements: (M,) or (M, T).
        x: The true signal: (N,) or (N, T).
        noise_var: The variance of the noise.
    """

    A: Inexact[Array, "m n"]
    y: Inexact[Array, "m ..."]
    x: Inexact[Array, "n ..."]
    noise_var: Scalar


def draw(
    key: PRNGKeyArray,
    family: str = "iid",
    level: ArrayLike | None = None,
    *,
    n: int = 1000,
    m: int | None = None,
    k: ArrayLike | None = None,
    snr_db: ArrayLike = 60.0,
    frames: int | None = None,
    beta: ArrayLike = 0.0,
    dtype: DTypeLike = float,
) -> Instance:
    """Draw one of the paper's problems.

    Args:
        key: A JAX random key.
        family: The kind of matrix: one of `FAMILIES`.
        level: ρ for "correlated" (0.9 by default), R/N for "low-rank" (0.45), κ for "ill-conditioned" (100) and
            μ for "mean" (0.1).
        n: N, the length of x.
        m: M, the number of measurements; by default N/2.
        k: Exactly this many entries of x are not zero; by default N/5.
        snr_db: The mean power of A x over the noise's, in dB.
        frames: T, for several frames that share one support.
        beta: The correlation between neighbouring frames.
        dtype: A real or complex type.

    Returns:
        An `Instance`, which unpacks as A, y, x and `noise_var`.

    Examples:
        >>> import jax
        >>> from jaxsbl import problems
        >>> A, y, x, noise_var = problems.draw(jax.random.key(0), "correlated", n=20, k=3)
        >>> A.shape, y.shape, int((x != 0).sum())
        ((10, 20), (10,), 3)
    """
    if family not in _FAMILY_BY_NAME:
        raise ValueError(f"family must be one of {FAMILIES}, not {family!r}.")
    n = check_count("n", n)
    m = max(n // 2, 1) if m is None else check_count("m", m)
    frames = None if frames is None else check_count("frames", frames)
    numbers = m * n + (m + n) * (frames or 1)
    size = numbers * jax.dtypes.canonicalize_dtype(dtype).itemsize
    require_memory(size, f"A {m} x {n} problem", "Draw a smaller one.")
    return _draw_instance(key, family, level, n, m, k, snr_db, frames, beta, dtype)


@compiled
def _draw_instance(
    key: PRNGKeyArray,
    family: str,
    level: ArrayLike | None,
    n: int,
    m: int,
    k: ArrayLike | None,
    snr_db: ArrayLike,
    frames: int | None,
    beta: ArrayLike,
    dtype: DTypeLike,
) -> Instance:
    draw_matrix, usual_level = _FAMILY_BY_NAME[family]
    matrix_key, signal_key, noise_key = jax.random.split(key, 3)
    a = draw_matrix(matrix_key, m, n, usual_level if level is None else level, dtype)
    x = sparse_signal(signal_key, n, max(n // 5, 1) if k is None else k, frames, beta, dtype)
    y, noise_var = add_noise(noise_key, a @ x, snr_db)
    return Instance(A=a, y=y, x=x, noise_var=noise_var)


# Errors, the bound they are held against, and SBL's cost


def nmse(estimate: npt.ArrayLike, x: npt.ArrayLike) -> Scalar:
    """Compute the normalised mean squared error.

    Args:
        estimate: An array shaped like x.
        x: The truth.

    Returns:
        ‖estimate − x‖² / ‖x‖², as a ratio.
    """
    error, power = _square_error_and_truth(estimate, x)
    return jnp.sum(error) / jnp.sum(power)


def tnmse(estimate: npt.ArrayLike, x: npt.ArrayLike) -> Scalar:
    """Average the NMSE over frames.

    Args:
        estimate: An array shaped like x.
        x: The truth: (N, T), or (N,) for one frame.

    Returns:
        The mean of the frames' NMSEs, as a ratio.
    """
    error, power = _square_error_and_truth(estimate, x)
    return jnp.mean(jnp.sum(error, axis=0) / jnp.sum(power, axis=0))


@standard_promotion
def _square_error_and_truth(estimate: npt.ArrayLike, x: npt.ArrayLike) -> tuple[Array, Array]:
    def read_array(name: str, value: npt.ArrayLike) -> Inexact[Array, "..."]:
        numbers = as_numbers(name, value)
        return jnp.asarray(numbers, with_precision(numbers.dtype, working_dtype(numbers.dtype)))

    estimate = read_array("estimate", estimate)
    x = read_array("x", x)
    if estimate.shape != x.shape:
        raise ValueError(f"estimate has shape {estimate.shape}, but x has shape {x.shape}.")
    return abs2(estimate - x), abs2(x)


def decibels(ratio: ArrayLike) -> Float[Array, "..."]:
    """Express a ratio of powers in decibels.

    Args:
        ratio: A number or an array, such as an NMSE.

    Returns:
        10 log₁₀ of each entry.
    """
    return 10 * jnp.log10(ratio)


def genie(
    A: MatrixLike, y: npt.ArrayLike, x: npt.ArrayLike, noise_var: npt.ArrayLike, beta: npt.ArrayLike = 0.0
) -> Inexact[Array, "n ..."]:
    """Compute the best estimate for someone told the support of x, whose non-zeros have unit variance.

    Its error is the paper's lower bound: the genie for one frame, the support-aware smoother for several.

    Args:
        A: The (M, N) matrix or operator.
        y: The measurements: (M,) or (M, T).
        x: The true signal. Only its support is used.
        noise_var: The variance of the noise.
        beta: The correlation between neighbouring frames.

    Returns:
        The posterior mean: (N,) or (N, T).
    """
    x = jnp.asarray(x)
    support = jnp.any(x.reshape(len(x), -1) != 0, axis=1)
    return posterior(A, y, support, noise_var, beta).mean


@standard_promotion
def cost(
    A: MatrixLike,
    y: npt.ArrayLike,
    gamma: npt.ArrayLike,
    noise_var: npt.ArrayLike,
    beta: npt.ArrayLike = 0.0,
    hyperprior: Hyperprior | None = None,
) -> Scalar:
    """Compute the paper's cost, which SBL minimises.

    Args:
        A: The (M, N) matrix or operator.
        y: The measurements: (M,) or (M, T).
        gamma: (N,): the prior variance of each coefficient.
        noise_var: The variance of the noise.
        beta: The correlation between neighbouring frames.
        hyperprior: p(γ); by default flat.

    Returns:
        χ(γ) = ½ ln det Σ_y + ½ yᵀ Σ_y⁻¹ y − ln p(γ). Complex data have no factors ½.
    """
    evidence = log_evidence(A, y, gamma, noise_var, beta)
    problem = check_given_data(A, y, gamma, noise_var, beta)
    half = half_dimension(jnp.result_type(problem.a.dtype, problem.y))
    whitening = problem.model.whitening
    share_present = 1 if whitening is None else jnp.mean(~whitening.missing, dtype=evidence.dtype)
    value = -evidence - half * share_present * problem.y.size * math.log(math.pi / half)
    if hyperprior is None:
        return value
    return value - jnp.sum(hyperprior.log_density(jnp.asarray(problem.given.gamma)))
