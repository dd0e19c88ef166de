"""Correlated frames, as the chains see them: in their modes, where neighbouring modes share one prior variance.

A *band* is a run of such modes. It needs a tableau of its own, so there are only a few. The strongest mode stands
alone, and the bands widen from there, as the spectrum of an AR(1) process flattens.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._core.frames import Basis, Moments, find_falling_modes, lag_correlation
from .._core.problem import Problem
from .._numerics.arrays import Scalar, unrolled_sum
from .._numerics.linalg import multiply_small

Spectrum = Float[Array, " b"]  # each band's prior variance over γ. Its mean over the modes is 1

MOST_BANDS = 4
# Until there are that many, a band reaches at most this many times as far as the one before.
WIDENING = 4
# A sum over this many modes is written out.
FEW_MODES = 8


class Bands(NamedTuple):
    basis: Basis
    variances: Float[Array, "t b"]  # what a unit variance in all of a band's modes adds to each frame
    lags: Float[Array, "t-1 b"]  # and to its covariance with the next

    def to_frames(self, mean: Inexact[Array, "f t n"], variance: Float[Array, "f b n"]) -> Moments:
        if mean.shape[1] == 1:
            return Moments(mean, variance, variance[:, 1:])
        return Moments(self.basis.to_frames(mean), self.variances @ variance, self.lags @ variance)


def find_bands(problem: Problem) -> tuple[Bands, Spectrum]:
    """Find the bands under the β that is given, or else under y's own correlation."""
    beta = lag_correlation(problem.y) if problem.given.beta is None else problem.given.beta
    scales, basis = find_falling_modes(beta, problem.frames)
    membership = jnp.asarray(_mark_members(problem.frames), scales.dtype)
    spectrum = scales @ membership / jnp.sum(membership, axis=0)
    return Bands(basis, *basis.frame_covariances(membership)), spectrum


def count_modes(frames: int) -> list[int]:
    """Count the modes in each band."""
    bands = min(1 + math.ceil(math.log(frames, WIDENING)), MOST_BANDS)
    ends = np.geomspace(1, frames, bands).round().astype(int)
    return np.diff(ends, prepend=0).tolist()


def count_independent_modes(spectrum: Spectrum, frames: int) -> Scalar:
    """Count the independent frames that these are worth."""
    return frames**2 / (spectrum**2 @ jnp.asarray(count_modes(frames), spectrum.dtype))


def repeat_for_modes(values: Inexact[Array, "f b ..."], frames: int) -> Inexact[Array, "f t ..."]:
    """Give each mode its band's values."""
    if values.shape[1] == frames:
        return values
    return values[:, _mark_members(frames).argmax(axis=1)]


def sum_by_band(values: Float[Array, "f t ..."]) -> Float[Array, "f b ..."]:
    return jnp.stack([_sum_modes(band) for band in _split_modes(values)], axis=1)


def _sum_modes(band: Float[Array, "f t ..."]) -> Float[Array, "f ..."]:
    return unrolled_sum(band.swapaxes(0, 1)) if band.shape[1] <= FEW_MODES else jnp.sum(band, axis=1)


def multiply_by_band(vectors: Inexact[Array, "f t i"], matrices: Inexact[Array, "f b i j"]) -> Inexact[Array, "f t j"]:
    """Multiply each mode's vector by its band's matrix."""
    if vectors.shape[2] == 1:
        return vectors * repeat_for_modes(matrices[:, :, 0], vectors.shape[1])
    return jnp.concatenate([multiply_small(band, matrices[:, i]) for i, band in enumerate(_split_modes(vectors))], 1)


def _split_modes(values: Inexact[Array, "f t ..."]) -> list[Array]:
    return jnp.split(values, np.cumsum(count_modes(values.shape[1]))[:-1], axis=1)


def _mark_members(frames: int) -> Float[np.ndarray, "t b"]:
    sizes = count_modes(frames)
    return np.repeat(np.eye(len(sizes)), sizes, axis=0)
