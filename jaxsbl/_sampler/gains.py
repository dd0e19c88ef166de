"""What each group would gain as a new atom, given the others."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.frames import Moments
from .._numerics.arrays import Scalar, abs2, half_dimension, to_single, unrolled_sum
from .._numerics.gaussians import above_zero
from .groupwise import (
    GroupMatrices,
    GroupVectors,
    add_ridge,
    apply_matrices,
    invert_roots,
    multiply_within_groups,
    take_diagonals,
    take_traces,
)
from .layout import ByDictionary
from .tiers import Spectrum, Tiers, count_independent_modes, count_modes, repeat_for_modes, sum_by_tier


class Levels(NamedTuple):
    """The variances that all atoms share."""

    noise_vars: ByDictionary
    spectrum: Spectrum

    def shape_priors(self, is_noise: Bool[Array, " #k"]) -> Float[Array, " b #k"]:
        """Return each atom's prior variance in each tier, over its γ. That of a noise atom is white."""
        return jnp.where(is_noise, 1, self.spectrum[:, None])

    def compute_ridges(self, gamma: Float[Array, " #k"], is_noise: Bool[Array, " #k"]) -> Float[Array, "f b #k"]:
        """Return σ² over each prior variance."""
        return self.noise_vars[:, None, None] / self.shape_priors(is_noise) * (1 / gamma)


class Gains(NamedTuple):
    """Each group's gain in evidence, and the posterior of its coefficients."""

    q: GroupVectors
    covariance: GroupMatrices  # over σ²
    log_evidence: Float[Array, " g"]  # over that of an empty slot

    @property
    def mean(self) -> GroupVectors:
        """Of each mode."""
        return apply_matrices(repeat_for_modes(self.covariance, self.q.shape[1]), self.q)

    def compute_posterior(self, tiers: Tiers, levels: Levels, mean: GroupVectors) -> Moments:
        """Return the moments of each frame, given the `mean` of each mode. Each part is (f, t, d, g)."""
        variance = levels.noise_vars[:, None, None, None] * jnp.moveaxis(take_diagonals(self.covariance), 0, 2)
        moments = tiers.to_frames(*(part.reshape(*part.shape[:2], -1) for part in (mean, variance)))
        return jax.tree.map(lambda part: part.reshape(*part.shape[:2], *mean.shape[2:]), moments)

    def cut_at_zero(self, tiers: Tiers, levels: Levels) -> "Gains":
        """Allow only x ≥ 0. The other atoms answer for their own bounds when their turn comes."""
        mean, variance, _ = self.compute_posterior(tiers, levels, self.mean)
        return self._replace(log_evidence=self.log_evidence + weigh_bounds(mean, variance, levels.spectrum))


def compute_gains(
    s: GroupMatrices, q: GroupVectors, levels: Levels, ridge: Float[Array, "f b #g"], least_ridge: Scalar
) -> Gains:
    """Weigh each group under the prior variance σ² / `ridge`."""
    _, frames, d, _ = q.shape
    tiers = len(levels.spectrum)
    if d == 1:
        covariance = 1 / jnp.maximum(jnp.maximum(s.real, 0) + ridge[:, :, None, None], least_ridge)
        shrinkage = covariance[None, :, :, 0, 0] * ridge
        explained = covariance[:, :, 0, 0] * sum_by_tier(abs2(q[:, :, 0]), tiers)
    else:
        whitener = invert_roots(add_ridge(s, ridge[:, :, None]), least_ridge)
        covariance = multiply_within_groups(whitener.reshape(*whitener.shape[:3], -1), d)
        shrinkage = take_diagonals(whitener) ** 2 * ridge
        explained = sum_by_tier(_sum_members(abs2(apply_matrices(repeat_for_modes(whitener, frames), q))), tiers)
    volume = -unrolled_sum(jnp.log(to_single(shrinkage))).astype(ridge.dtype)
    modes = count_modes(frames, levels.spectrum)[:, None]
    gain = _sum_all_tiers(explained / levels.noise_vars[:, None, None] - modes * volume)
    return Gains(q=q, covariance=covariance, log_evidence=half_dimension(q.dtype) * gain)


def estimate_best_gamma(
    s: GroupMatrices, q: GroupVectors, levels: Levels, is_noise: Bool[Array, " #g"], least_ridge: Scalar
) -> Float[Array, " g"]:
    """Take one scoring step from γ = 0. For a single column and one tier, it reaches the peak of the evidence."""
    frames = q.shape[1]
    noise_vars = levels.noise_vars[:, None, None]
    spectrum = levels.shape_priors(is_noise)
    modes = count_modes(frames, levels.spectrum)[:, None]
    weights = spectrum * (jnp.min(noise_vars) / noise_vars) ** 2
    excess = sum_by_tier(_sum_members(abs2(q)), len(modes)) - modes * noise_vars * jnp.abs(take_traces(s))
    information = modes * spectrum * jnp.sum(abs2(s), axis=(2, 3))
    return _sum_all_tiers(weights * excess) / (_sum_all_tiers(weights * information) + frames * least_ridge**2)


def weigh_bounds(mean: GroupVectors, variance: Float[Array, "f t d g"], spectrum: Spectrum) -> Float[Array, " g"]:
    """Return what x ≥ 0 adds to each group's log evidence. Correlated frames pass their bounds together."""
    frames = mean.shape[1]
    log_mass = jnp.sum(above_zero(mean, variance).log_mass + math.log(2), axis=(0, 1, 2))
    return count_independent_modes(frames, spectrum) / frames * log_mass


def _sum_members(terms: Float[Array, "f t d g"]) -> Float[Array, "f t g"]:
    return unrolled_sum(jnp.moveaxis(terms, 2, 0))


def _sum_all_tiers(terms: Float[Array, "f b g"]) -> Float[Array, " g"]:
    return unrolled_sum(jnp.sum(terms, axis=0))
