"""The AR(1) prior over frames, with unit variance: its covariance is K[s, t] = β^|s − t|."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._numerics.scalars import Scalar, abs2, divide, falling_root, inner, largest_correlation, sqrt
from .._numerics.truncation import above_zero
from .sinusoids import Basis, make_basis

Pair = Any  # two arrays of one length


class Chain(NamedTuple):
    """The posterior of N independent chains; `lag` is the covariance of each frame with the next."""

    mean: Inexact[Array, "t n"]
    variance: Float[Array, "t n"]
    lag: Float[Array, "t-1 n"]


def smooth(shift: Inexact[Array, "t n"], precision: Float[Array, "t n"], beta: Scalar) -> Chain:
    """Table II's forward and backward messages, given each frame's precision and precision × mean."""
    if len(shift) == 1:
        variance = 1 / (1 + precision)
        return Chain(variance * shift, variance, variance[1:])
    innovation = 1 - beta**2

    def forward(message: Pair, frame: Pair) -> tuple[Pair, Pair]:
        (eta, psi), (h, d) = message, frame
        mean, variance = (eta + psi * h) / (1 + psi * d), psi / (1 + psi * d)
        return (beta * mean, beta**2 * variance + innovation), message  # (E3), (E4)

    def backward(message: Pair, frame: Pair) -> tuple[Pair, Pair]:
        # The message is (θ/φ, 1/φ), which stays finite at β = 0 and at the last frame.
        h, d = message[0] + frame[0], message[1] + frame[1]
        return (beta * h / (1 + innovation * d), beta**2 * d / (1 + innovation * d)), message  # (E13), (E14)

    no_shift, no_precision = jnp.zeros_like(shift[0]), jnp.zeros_like(precision[0])
    _, (eta, psi) = lax.scan(forward, (no_shift, no_precision + 1), (shift, precision))  # (E1), (E2)
    _, (later_shift, later_precision) = lax.scan(backward, (no_shift, no_precision), (shift, precision), reverse=True)
    variance = 1 / (1 / psi + precision + later_precision)  # (D2)
    mean = variance * (eta / psi + shift + later_shift)  # (D1)
    filtered = psi / (1 + psi * precision)
    return Chain(mean, variance, beta * filtered[:-1] * variance[1:] / psi[1:])


def energy(x: Inexact[Array, "t n"], beta: Scalar) -> Float[Array, " n"]:
    """xᴴ K⁻¹ x for each chain."""
    return abs2(x[0]) + jnp.sum(abs2(x[1:] - beta * x[:-1]), axis=0) / (1 - beta**2)


def spread(variance: Float[Array, "t n"], lag: Float[Array, "t-1 n"], beta: Scalar) -> Float[Array, " n"]:
    """tr(K⁻¹ Σ) for each chain: what the posterior's covariance adds to the expected `energy`."""
    return variance[0] + jnp.sum(variance[1:] + beta**2 * variance[:-1] - 2 * beta * lag, axis=0) / (1 - beta**2)


def neighbours(chain: Chain) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """E|x_t|² and E Re(x_t x*_{t−1}), averaged over pairs of neighbouring frames."""
    power = abs2(chain.mean) + chain.variance
    cross = inner(chain.mean[1:], chain.mean[:-1]) + chain.lag
    return jnp.mean(power[1:] + power[:-1], axis=0) / 2, jnp.mean(cross, axis=0)


def lag_correlation(frames: Inexact[Array, "t m"]) -> Scalar:
    """The sample correlation between one frame and the next."""
    limit, power = largest_correlation(frames.dtype), jnp.sum(abs2(frames[1:]) + abs2(frames[:-1])) / 2
    return jnp.clip(divide(jnp.sum(inner(frames[1:], frames[:-1])), power), -limit, limit)


def modes(beta: Scalar, frames: int) -> tuple[Float[Array, " t"], Basis]:
    """K's eigenvalues and eigenvectors: in this basis the frames are independent.

    They are sinusoids (Kac, Murdock and Szegő), each with a phase that solves one equation. Unlike the result of a
    factorisation, they have derivatives at β = 0, where the eigenvalues meet, and their signs never flip.
    """
    one = jnp.ones_like(beta)
    if frames == 1:
        return one[None], make_basis(frames, one)
    order = jnp.arange(frames, dtype=beta.dtype)

    def halved(phase: Float[Array, " t"]) -> Pair:
        """The cosine and sine of half the frequency, in which nothing cancels as |β| nears 1."""
        half = (jnp.pi * (order + 1) - 2 * phase) / (2 * (frames + 1))
        return jnp.cos(half), jnp.sin(half)

    def mismatch(phase: Float[Array, " t"]) -> Float[Array, " t"]:
        cos, sin = halved(phase)
        return jnp.arctan2(2 * beta * sin * cos, (1 - beta) * cos**2 + (1 + beta) * sin**2) - phase

    phase = falling_root(mismatch, jnp.pi / 2, jnp.zeros_like(beta, shape=frames))
    cos, sin = halved(phase)
    scales = (1 - beta) * (1 + beta) / (((1 - beta) * cos) ** 2 + ((1 + beta) * sin) ** 2)
    detuning = (frames * (jnp.pi - 2 * phase) - jnp.pi * order) / (frames + 1)
    return scales, make_basis(frames, one, detuning)


def from_modes(basis: Basis, mean: Inexact[Array, "t n"], variance: Float[Array, "t n"]) -> Chain:
    """The frames' posterior, from that of the independent modes."""
    return Chain(basis.to_frames(mean), *basis.frame_covariances(variance))


def independent_frames(beta: Scalar, frames: int) -> Scalar:
    """T² / tr K²: how many independent frames the correlated ones are worth."""
    if frames == 1:
        return jnp.ones_like(beta)
    powers = jnp.cumprod(jnp.full(frames - 1, beta**2))
    return float(frames**2) / (frames + 2 * jnp.sum(jnp.arange(frames - 1, 0, -1, dtype=beta.dtype) * powers))


def nothing(like: Inexact[Array, "t n"]) -> Chain:
    """The posterior of an x that is surely zero."""
    zeros = jnp.zeros_like(like)
    return Chain(zeros, zeros.real, zeros.real[1:])


def about(mean: Inexact[Array, "t n"], *parts: tuple[Float[Array, " n"], Chain]) -> Chain:
    """The second moments about `mean` of a mixture, from each part's share and moments."""
    _, variance, lag = nothing(mean)
    for share, part in parts:
        offset = part.mean - mean
        variance += share[None] * (part.variance + abs2(offset))
        lag += share[None] * (part.lag + inner(offset[1:], offset[:-1]))
    return Chain(mean, variance, lag)


def not_negative(posterior: Chain) -> tuple[Float[Array, "... t n"], Chain]:
    """Each entry's log probability of that, and its moments given that. The frames keep their correlation."""
    log_mass, mean, variance = above_zero(posterior.mean, posterior.variance)
    kept = sqrt(divide(variance, posterior.variance))
    return log_mass, Chain(mean, variance, posterior.lag * kept[..., 1:, :] * kept[..., :-1, :])
