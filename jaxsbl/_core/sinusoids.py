"""The bases in which an AR(1) prior's frames are independent, or nearly so. A *mode* is one vector of such a basis.

Mode k of T is a sinusoid, whose entry t is proportional to cos((πk + detuning[k]) (t + ½) / T − detuning[k] / 2).
Without detuning that is the DCT-II. A few frames take the basis as a matrix. Many take FFTs, so that memory is linear
in T and time close to it.
"""

import abc
import itertools
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from .._numerics.basics import Scalar, eps, is_complex
from .._numerics.compile import varying_alike

# Up to this many frames a product with the matrix is quicker than the FFTs, and the matrix takes at most 2 MiB.
MOST_MATRIX_FRAMES = 512

Signals = Inexact[Array, "*batch t n"]
Spreads = Float[Array, "*batch t n"]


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
