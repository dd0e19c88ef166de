"""Correlated frames, as the chains see them: in their modes, where neighbouring modes share one prior variance.

A *tier* is a run of such modes. It needs a tableau of its own, so there are only a few. The strongest mode stands
alone, and the tiers widen from there, as the spectrum of an AR(1) process flattens.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._core.frames import Basis, Moments, find_falling_modes, lag_correlation
from .._core.problem import Problem
from .._numerics.arrays import Scalar, unrolled_sum

Spectrum = Float[Array, " b"]  # each tier's prior variance over γ. Its mean over the modes is 1

MOST_TIERS = 4
# Until there are that many, a tier reaches at most this many times as far as the one before.
WIDENING = 4
# A sum over this many modes is written out.
FEW_MODES = 8


class Tiers(NamedTuple):
    basis: Basis
    variances: Float[Array, "t b"]  # what a unit variance in all of a tier's modes adds to each frame
    lags: Float[Array, "t-1 b"]  # and to its covariance with the next

    def to_frames(self, mean: Inexact[Array, "f t n"], variance: Float[Array, "f b n"]) -> Moments:
        if mean.shape[1] == 1:
            return Moments(mean, variance, variance[:, 1:])
        return Moments(self.basis.to_frames(mean), self.variances @ variance, self.lags @ variance)


def find_tiers(problem: Problem) -> tuple[Tiers, Spectrum]:
    """Find the tiers under the β that is given, or else under y's own correlation."""
    beta = lag_correlation(problem.y) if problem.given.beta is None else problem.given.beta
    scales, basis = find_falling_modes(beta, problem.frames)
    membership = jnp.asarray(_mark_members(problem.frames, count_tiers(problem)), scales.dtype)
    spectrum = scales @ membership / jnp.sum(membership, axis=0)
    return Tiers(basis, *basis.frame_covariances(membership)), spectrum


def count_tiers(problem: Problem) -> int:
    if problem.structure.independent:
        return 1
    return min(1 + math.ceil(math.log(problem.frames, WIDENING)), MOST_TIERS)


def count_modes(frames: int, spectrum: Spectrum) -> Float[Array, " b"]:
    """Count the modes in each tier."""
    return jnp.asarray(np.diff(_find_ends(frames, len(spectrum)), prepend=0), spectrum.dtype)


def count_independent_modes(frames: int, spectrum: Spectrum) -> Scalar:
    """Count the independent frames that these are worth."""
    return frames**2 / (spectrum**2 @ count_modes(frames, spectrum))


def repeat_for_modes(values: Inexact[Array, "f b ..."], frames: int) -> Inexact[Array, "f _ ..."]:
    """Give each mode its tier's values. Those of a single tier are left to broadcast."""
    tiers = values.shape[1]
    return values if tiers in (1, frames) else values[:, _mark_members(frames, tiers).argmax(axis=1)]


def sum_by_tier(values: Float[Array, "f t ..."], tiers: int) -> Float[Array, "f b ..."]:
    return jnp.stack([_sum_modes(tier) for tier in _split_modes(values, tiers)], axis=1)


def _sum_modes(tier: Float[Array, "f t ..."]) -> Float[Array, "f ..."]:
    return unrolled_sum(tier.swapaxes(0, 1)) if tier.shape[1] <= FEW_MODES else jnp.sum(tier, axis=1)


def multiply_by_tier(vectors: Inexact[Array, "f t i"], matrices: Inexact[Array, "f b i j"]) -> Inexact[Array, "f t j"]:
    """Multiply each mode's vector by its tier's matrix."""
    if vectors.shape[2] == 1:
        return vectors * repeat_for_modes(matrices[:, :, 0], vectors.shape[1])
    tiers = _split_modes(vectors, matrices.shape[1])
    return jnp.concatenate([tier @ matrices[:, i] for i, tier in enumerate(tiers)], axis=1)


def _split_modes(values: Inexact[Array, "f t ..."], tiers: int) -> list[Array]:
    return jnp.split(values, _find_ends(values.shape[1], tiers)[:-1], axis=1)


def _mark_members(frames: int, tiers: int) -> Float[np.ndarray, "t b"]:
    return np.repeat(np.eye(tiers), np.diff(_find_ends(frames, tiers), prepend=0), axis=0)


def _find_ends(frames: int, tiers: int) -> Int[np.ndarray, " b"]:
    """Count the modes up to the end of each tier."""
    return np.geomspace(frames, 1, tiers)[::-1].round().astype(int)
