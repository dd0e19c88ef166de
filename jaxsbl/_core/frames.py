"""The AR(1) prior over frames, with unit variance: its covariance is K[s, t] = β^|s − t|.

A *mode* is one vector of a basis in which those frames are independent, or nearly so.
Mode k of T is a sinusoid, whose entry t is proportional to cos((πk + detuning[k]) (t + ½) / T − detuning[k] / 2).
Without detuning that is the DCT-II. A few frames take the basis as a matrix. Many take FFTs, so that memory is linear
in T and time close to it.
"""

import abc
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from .._numerics.arrays import (
    Scalar,
    abs2,
    divide,
    eps,
    find_falling_root,
    inner,
    is_complex,
    largest_correlation,
    sqrt,
    to_correlation,
)
from .._numerics.compile import varying_alike
from .._numerics.gaussians import above_zero

# Up to this many frames a product with the matrix is quicker than the FFTs, and the matrix takes at most 2 MiB.
MOST_MATRIX_FRAMES = 512

Signals = Inexact[Array, "*batch t n"]
Spreads = Float[Array, "*batch t n"]

Pair = Any  # two arrays of one length


class Basis(eqx.Module):
    """An orthonormal basis of T frames. It acts on the last axis but one."""

    @abc.abstractmethod
    def to_modes(self, frames: Signals) -> Signals: ...

    @abc.abstractmethod
    def to_frames(self, modes: Signals) -> Signals: ...

    @abc.abstractmethod
    def frame_covariances(self, variance: Spreads) -> tuple[Spreads, Float[Array, "*batch t-1 n"]]:
        """Each frame's variance and its covariance with the next, for independent modes with that `variance`."""


def make_basis(frames: int, sign: Scalar, detuning: Float[Array, " t"] | None = None) -> Basis:
    """The detuning lies in [0, π]. With a `sign` of −1, every other frame is negated."""
    if frames == 1:
        return _OneFrame()
    order = jnp.arange(frames)
    signs = jnp.where(order % 2 == 1, sign, 1)
    if frames > MOST_MATRIX_FRAMES:
        return _FourierBasis(_unit_heights(frames, detuning, sign), detuning, signs)
    quarter_turns = (2 * order[:, None] + 1) * order % (4 * frames)  # reduced in integers, which lose no digits
    angles = np.pi / (2 * frames) * quarter_turns.astype(sign.dtype)
    if detuning is not None:
        angles += jnp.outer(_offsets(frames, 1, sign), detuning)
    waves = signs[:, None] * jnp.cos(angles)
    return _MatrixBasis(waves * lax.rsqrt(jnp.sum(waves**2, axis=0)))


class _OneFrame(Basis):
    def to_modes(self, frames: Signals) -> Signals:
        return frames

    def to_frames(self, modes: Signals) -> Signals:
        return modes

    def frame_covariances(self, variance: Spreads) -> tuple[Spreads, Float[Array, "*batch 0 n"]]:
        return variance, variance[..., 1:, :]


class _MatrixBasis(Basis):
    matrix: Float[Array, "t t"]  # the modes are its columns

    def to_modes(self, frames: Signals) -> Signals:
        return self.matrix.T @ frames

    def to_frames(self, modes: Signals) -> Signals:
        return self.matrix @ modes

    def frame_covariances(self, variance: Spreads) -> tuple[Spreads, Float[Array, "*batch t-1 n"]]:
        return self.matrix**2 @ variance, (self.matrix[1:] * self.matrix[:-1]) @ variance


class _FourierBasis(Basis):
    """Detuning adds a phase that is smooth in time. Interpolated between a few times, it leaves an FFT for each."""

    heights: Float[Array, " t"]
    detuning: Float[Array, " t"] | None
    signs: Float[Array, " t"]

    def to_modes(self, frames: Signals) -> Signals:
        if is_complex(frames.dtype):
            return lax.complex(self.to_modes(frames.real), self.to_modes(frames.imag))
        count = len(self.heights)
        signed = self.signs * frames.mT

        def term(phases: Complex[Array, " t"], weights: Float[Array, " t"]) -> Float[Array, "*batch n t"]:
            return (phases.conj() * jnp.fft.rfft(weights * signed, 2 * count)[..., :count]).real

        return (self.heights * self._interpolate(term, harmonic=1, like=signed)).mT

    def to_frames(self, modes: Signals) -> Signals:
        if is_complex(modes.dtype):
            return lax.complex(self.to_frames(modes.real), self.to_frames(modes.imag))
        return (self.signs * self._sum_waves(self.heights * modes.mT, harmonic=1)).mT

    def frame_covariances(self, variance: Spreads) -> tuple[Spreads, Float[Array, "*batch t-1 n"]]:
        # cos a · cos b = (cos(a − b) + cos(a + b)) / 2, so both come from the second harmonic, at every half step.
        count = len(self.heights)
        halves = self.heights**2 / 2 * variance.mT
        waves = self._sum_waves(halves, harmonic=2)
        frequencies = np.pi * jnp.arange(count, dtype=halves.dtype) + (0 if self.detuning is None else self.detuning)
        own = waves[..., ::2] + jnp.sum(halves, axis=-1, keepdims=True)
        lag = waves[..., 1::2] + jnp.sum(halves * jnp.cos(frequencies / count), axis=-1, keepdims=True)
        return own.mT, (self.signs[1] * lag).mT

    def _sum_waves(self, amplitudes: Float[Array, "*batch t"], harmonic: int) -> Float[Array, "*batch times"]:
        """The sum of the modes' first or second harmonics, with as many samples to a frame."""
        count = len(self.heights)
        times = harmonic * (count - 1) + 1
        amplitudes = count * amplitudes.at[..., 0].multiply(2)  # as the inverse FFT weighs them

        def term(phases: Complex[Array, " t"], weights: Float[Array, " times"]) -> Float[Array, "*batch times"]:
            return weights * jnp.fft.irfft(phases * amplitudes, 2 * count)[..., :times]

        like = jnp.zeros_like(amplitudes, shape=(*amplitudes.shape[:-1], times))
        return self._interpolate(term, harmonic, like)

    def _interpolate(self, term: Callable[[Array, Array], Array], harmonic: int, like: Array) -> Array:
        """Sum `term` over Chebyshev's nodes, given the modes' phases at a node and its Lagrange polynomial in time."""
        count = len(self.heights)
        offsets = _offsets(count, harmonic, like)
        half_step = np.pi / (2 * count) * jnp.arange(count, dtype=like.dtype)
        if (detuning := self.detuning) is None:
            return term(jnp.exp(1j * harmonic * half_step), jnp.ones_like(offsets))
        nodes = jnp.asarray(_chebyshev_nodes(harmonic, eps(like.dtype)), like.dtype)

        def add(total: Array, node: Scalar) -> tuple[Array, None]:
            gaps = jnp.where(nodes == node, 1, node - nodes)
            weights = jnp.prod(jnp.where(nodes == node, 1, offsets[:, None] - nodes) / gaps, axis=1)
            return total + term(jnp.exp(1j * harmonic * (half_step + detuning * node)), weights), None

        zeros, _ = varying_alike((jnp.zeros_like(like), self))
        return lax.scan(add, zeros, nodes)[0]


def _offsets(frames: int, harmonic: int, like: Array) -> Float[Array, " times"]:
    """Each sample's time from the middle, over the whole length: within ±½."""
    samples = jnp.arange(harmonic * (frames - 1) + 1, dtype=like.dtype)
    return (samples / harmonic + 0.5) / frames - 0.5


def _chebyshev_nodes(harmonic: int, accuracy: float) -> Float[np.ndarray, " nodes"]:
    """Within ±½, and enough to interpolate exp(i π · harmonic · offset) to that accuracy."""
    count = next(p for p in itertools.count(1) if (harmonic * np.pi / 4) ** p / math.factorial(p) < accuracy)
    return np.cos(np.pi * (np.arange(count) + 0.5) / count) / 2


def _unit_heights(frames: int, detuning: Float[Array, " t"] | None, like: Array) -> Float[Array, " t"]:
    """The factors that give the modes unit norm."""
    order = jnp.arange(frames, dtype=like.dtype)
    if detuning is None:
        return jnp.sqrt(jnp.where(order == 0, 1, 2).astype(like.dtype) / frames)
    # The frequency's sine keeps its digits if it is taken from the nearer of 0 and π.
    nearer = jnp.where(2 * order < frames, np.pi * order + detuning, np.pi * (frames - order) - detuning) / frames
    return lax.rsqrt((frames + jnp.sin(detuning) / jnp.sin(nearer)) / 2)


class Moments(NamedTuple):
    """The posterior of N coefficients in T frames. `lag` is the covariance of each frame with the next."""

    mean: Inexact[Array, "t n"]
    variance: Float[Array, "t n"]
    lag: Float[Array, "t-1 n"]

    @staticmethod
    def zeros_like(x: Inexact[Array, "t n"]) -> "Moments":
        """Those of an x that is surely zero."""
        zeros = jnp.zeros_like(x)
        return Moments(zeros, zeros.real, zeros.real[..., 1:, :])

    @staticmethod
    def from_modes(basis: Basis, mean: Inexact[Array, "t n"], variance: Float[Array, "t n"]) -> "Moments":
        """The frames' moments, from those of the independent modes."""
        return Moments(basis.to_frames(mean), *basis.frame_covariances(variance))


def smooth(shift: Inexact[Array, "t n"], precision: Float[Array, "t n"], beta: Scalar) -> Moments:
    """Table II's forward and backward messages, given each frame's precision and precision × mean."""
    if len(shift) == 1:
        variance = 1 / (1 + precision)
        return Moments(variance * shift, variance, variance[1:])
    innovation = 1 - beta**2

    def forward(message: Pair, frame: Pair) -> tuple[Pair, Pair]:
        eta, psi = message
        own_shift, own_precision = frame
        mean = (eta + psi * own_shift) / (1 + psi * own_precision)
        variance = psi / (1 + psi * own_precision)
        return (beta * mean, beta**2 * variance + innovation), message  # (E3), (E4)

    def backward(message: Pair, frame: Pair) -> tuple[Pair, Pair]:
        # The message is (θ/φ, 1/φ), which stays finite at β = 0 and at the last frame.
        joint_shift = message[0] + frame[0]
        joint_precision = message[1] + frame[1]
        widening = 1 + innovation * joint_precision
        return (beta * joint_shift / widening, beta**2 * joint_precision / widening), message  # (E13), (E14)

    no_shift = jnp.zeros_like(shift[0])
    no_precision = jnp.zeros_like(precision[0])
    _, (eta, psi) = lax.scan(forward, (no_shift, no_precision + 1), (shift, precision))  # (E1), (E2)
    _, (later_shift, later_precision) = lax.scan(backward, (no_shift, no_precision), (shift, precision), reverse=True)
    variance = 1 / (1 / psi + precision + later_precision)  # (D2)
    mean = variance * (eta / psi + shift + later_shift)  # (D1)
    filtered = psi / (1 + psi * precision)
    return Moments(mean, variance, beta * filtered[:-1] * variance[1:] / psi[1:])


def prior_energy(x: Inexact[Array, "t n"], beta: Scalar) -> Float[Array, " n"]:
    """xᴴ K⁻¹ x for each coefficient."""
    return abs2(x[0]) + jnp.sum(abs2(x[1:] - beta * x[:-1]), axis=0) / (1 - beta**2)


def prior_spread(posterior: Moments, beta: Scalar) -> Float[Array, " n"]:
    """tr(K⁻¹ Σ) for each coefficient: what the posterior's covariance adds to the expected `prior_energy`."""
    _, variance, lag = posterior
    return variance[0] + jnp.sum(variance[1:] + beta**2 * variance[:-1] - 2 * beta * lag, axis=0) / (1 - beta**2)


def find_modes(beta: Scalar, frames: int) -> tuple[Float[Array, " t"], Basis]:
    """K's eigenvalues and eigenvectors: in this basis the frames are independent.

    They are sinusoids (Kac, Murdock and Szegő), each with a phase that solves one equation. Unlike the result of a
    factorisation, they have derivatives at β = 0, where the eigenvalues meet, and their signs never flip.
    """
    return _find_signed_modes(beta, frames, sign=jnp.ones_like(beta))


def find_falling_modes(beta: Scalar, frames: int) -> tuple[Float[Array, " t"], Basis]:
    """The same with the strongest first, also if β is negative. They jump at β = 0."""
    return _find_signed_modes(jnp.abs(beta), frames, sign=jnp.where(beta < 0, -1, jnp.ones_like(beta)))


def _find_signed_modes(beta: Scalar, frames: int, sign: Scalar) -> tuple[Float[Array, " t"], Basis]:
    if frames == 1:
        return jnp.ones_like(beta)[None], make_basis(frames, sign)
    order = jnp.arange(frames, dtype=beta.dtype)

    def halve_frequency(phase: Float[Array, " t"]) -> Pair:
        """The cosine and sine of half the frequency, in which nothing cancels as |β| nears 1."""
        half = (jnp.pi * (order + 1) - 2 * phase) / (2 * (frames + 1))
        return jnp.cos(half), jnp.sin(half)

    def mismatch(phase: Float[Array, " t"]) -> Float[Array, " t"]:
        cos, sin = halve_frequency(phase)
        return jnp.arctan2(2 * beta * sin * cos, (1 - beta) * cos**2 + (1 + beta) * sin**2) - phase

    phase = find_falling_root(mismatch, jnp.pi / 2, jnp.zeros_like(beta, shape=frames))
    cos, sin = halve_frequency(phase)
    scales = (1 - beta) * (1 + beta) / (((1 - beta) * cos) ** 2 + ((1 + beta) * sin) ** 2)
    detuning = (frames * (jnp.pi - 2 * phase) - jnp.pi * order) / (frames + 1)
    return scales, make_basis(frames, sign, detuning)


def count_independent_frames(beta: Scalar, frames: int) -> Scalar:
    """T² / tr K²: how many independent frames the correlated ones are worth."""
    if frames == 1:
        return jnp.ones_like(beta)
    powers = jnp.cumprod(jnp.full(frames - 1, beta**2))
    return float(frames**2) / (frames + 2 * jnp.sum(jnp.arange(frames - 1, 0, -1, dtype=beta.dtype) * powers))


def mix_moments(mean: Inexact[Array, "t n"], *parts: tuple[Float[Array, " n"], Moments]) -> Moments:
    """The second moments of a mixture about `mean`, from each part's share and moments."""
    _, variance, lag = Moments.zeros_like(mean)
    for share, part in parts:
        offset = part.mean - mean
        variance += share[None] * (part.variance + abs2(offset))
        lag += share[None] * (part.lag + inner(offset[1:], offset[:-1]))
    return Moments(mean, variance, lag)


def cut_off_negatives(posterior: Moments) -> tuple[Float[Array, "... t n"], Moments]:
    """Each entry's log probability of x ≥ 0, and its moments given that. The frames keep their correlation."""
    log_mass, mean, variance = above_zero(posterior.mean, posterior.variance)
    kept = sqrt(divide(variance, posterior.variance))
    return log_mass, Moments(mean, variance, posterior.lag * kept[..., 1:, :] * kept[..., :-1, :])


def lag_correlation(frames: Inexact[Array, "t m"]) -> Scalar:
    """The sample correlation between one frame and the next."""
    limit = largest_correlation(frames.dtype)
    power = jnp.sum(abs2(frames[1:]) + abs2(frames[:-1])) / 2
    return jnp.clip(divide(jnp.sum(inner(frames[1:], frames[:-1])), power), -limit, limit)


def learn_beta(
    beta: Scalar, posterior: Moments, informed: Float[Array, " n"], gamma: Float[Array, " n"], hasten: bool
) -> Scalar:
    """The β that maximises the expected log prior at the variances `gamma`.

    The data have `informed` a share of each coefficient, and the rest only repeats the old β. `hasten` lengthens the
    step to make up for that, which keeps EM's fixed points.
    """
    live = (informed > eps(beta.dtype)) & (gamma > 0)
    count = jnp.maximum(jnp.sum(live, dtype=beta.dtype), 1) if hasten else len(gamma)
    gamma = jnp.where(live, gamma, 1)
    # E|x_t|² and E Re(x_t x*_{t−1}) over γ, averaged over pairs of neighbouring frames.
    squares = abs2(posterior.mean) + posterior.variance
    powers = jnp.mean(squares[1:] + squares[:-1], axis=0) / 2 / gamma
    crosses = jnp.mean(inner(posterior.mean[1:], posterior.mean[:-1]) + posterior.lag, axis=0) / gamma
    power = 1 + jnp.sum(powers - 1, where=live) / count
    cross = beta + jnp.sum(crosses - beta, where=live) / count
    best = find_best_beta(lambda beta: beta * (1 - beta**2 - 2 * power) + cross * (1 + beta**2), like=power)
    if not hasten:
        return best
    step = (jnp.arctanh(best) - jnp.arctanh(beta)) * jnp.maximum(count / (jnp.sum(informed) + 1), 1)
    return to_correlation(jnp.arctanh(beta) + jnp.tanh(step))


def find_best_beta(slope: Callable[[Scalar], Scalar], like: Scalar) -> Scalar:
    """The β at which a likelihood's `slope` falls through zero."""
    return find_falling_root(slope, largest_correlation(like.dtype), jnp.zeros_like(like))
