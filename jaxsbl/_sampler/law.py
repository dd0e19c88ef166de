"""The law of the atoms' γ: inverse-gamma, of shape 1. A chain learns its scale, and the spectrum of the frames."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._numerics.arrays import Scalar, abs2, gamma_variates, sqrt
from .gains import Levels
from .layout import Atoms, Layout, take_or_fill
from .schedule import ChainProgress
from .sweep import Sweep
from .tiers import Spectrum, count_modes, sum_by_tier

# The law's scale stays this far above the γ that noise alone would suggest. Weaker atoms would cost nothing.
LEAST_SCALE = 2.0


def offer_gamma(
    layout: Layout, progress: ChainProgress, scale: Scalar, gumbel: Float[Array, " k"]
) -> Float[Array, " k"]:
    """Draw the γ that each empty slot offers to a new atom."""
    # While σ² falls, the law may lag far above what is left to explain.
    unexplained = layout.rows * jnp.mean(progress.mode.levels.noise_vars)
    scale = jnp.where(progress.age > 0, scale, jnp.minimum(scale, unexplained))
    return scale * jnp.exp(jnp.where(progress.mode.random, gumbel, 0))


class Powers(NamedTuple):
    """Each atom's posterior in each tier, summed over modes and members, and divided by the tier's prior variance."""

    mean: Float[Array, "f b k"]  # squared
    variance: Float[Array, "f b k"]
    determined: Float[Array, "f b k"]  # how many of those values the data determine

    @staticmethod
    def of(
        layout: Layout,
        atoms: Atoms,
        gamma: Float[Array, " k"],
        levels: Levels,
        mean: Inexact[Array, "f t r"],
        spreads: Float[Array, "f b k"],
    ) -> "Powers":
        """From the atoms' `mean` in each mode, and their variances over σ²."""
        f, d, g = layout.shape
        frames = layout.problem.frames
        modes = count_modes(frames, levels.spectrum)[:, None]
        spectrum = levels.shape_priors(layout.mark_noise(atoms))
        squares = sum_by_tier(jnp.sum(abs2(mean).reshape(f, frames, -1, d), axis=3), len(modes))
        variance = modes * levels.noise_vars[:, None, None] * spreads / spectrum
        determined = jnp.where(atoms < g, jnp.maximum(modes * d - variance / gamma, 0), 0)
        return Powers(mean=squares / spectrum, variance=variance, determined=determined)


def draw_gamma(
    sweep: Sweep, atoms: Atoms, powers: Powers, scale: Scalar, normal: Float[Array, "2 k"]
) -> Float[Array, " k"]:
    """Draw each γ given a draw of x, or in a greedy sweep set it from x's moments."""
    layout = sweep.layout
    mode = sweep.mode
    values = layout.values_per_group
    if sweep.sizes is not None:
        scale *= take_or_fill(sweep.sizes, atoms, 1)
    power = jnp.sum(powers.mean, axis=(0, 1))
    variance = jnp.sum(powers.variance, axis=(0, 1))
    # Only the error along the mean is drawn. The rest adds its expected power.
    along = sqrt(variance / (2 * layout.half * values))
    fluctuation = (sqrt(power) + along * normal[0]) ** 2 - power - along**2
    power += variance + jnp.where(mode.random, fluctuation, 0)
    shape = 1 + layout.half * values
    return (scale + layout.half * power) / (shape * jnp.where(mode.random, gamma_variates(shape, normal[1]), 1))


def learn_scales(
    sweep: Sweep, atoms: Atoms, gamma: Float[Array, " k"], scale: Scalar
) -> tuple[Scalar, Float[Array, " g"] | None]:
    """Update the law's scale, and each band's over it. Each update counts one more atom, at the common scale."""
    layout = sweep.layout
    least = LEAST_SCALE * jnp.min(sweep.mode.levels.noise_vars) / layout.values_per_group**0.5
    precisions = jnp.where(atoms < layout.groups, 1 / gamma, 0)
    sizes = 1 if sweep.sizes is None else take_or_fill(sweep.sizes, atoms)
    size = jnp.sum(atoms < layout.groups, dtype=gamma.dtype)
    scale = jnp.maximum((size + 1) / (jnp.sum(sizes * precisions) + 1 / scale), least)
    if (bands := sweep.prior.bands) is None:
        return scale, None
    counts = bands.sum_over_atoms(1.0, atoms)
    by_band = (counts + 1) / (scale * bands.sum_over_atoms(precisions, atoms) + 1)
    return scale, jnp.maximum(by_band, least / scale)[bands.labels]


def learn_spectrum(
    layout: Layout, atoms: Atoms, gamma: Float[Array, " k"], powers: Powers, spectrum: Spectrum
) -> Spectrum:
    """Take MacKay's step for each tier, as if one more value had been seen in which the frames are independent."""
    if layout.problem.given.beta is not None:
        return spectrum
    is_column = atoms < layout.column_groups
    fitted = spectrum * jnp.sum(powers.mean / gamma, axis=(0, 2), where=is_column)
    spectrum = (fitted + 1) / (jnp.sum(powers.determined, axis=(0, 2), where=is_column) + 1)
    return spectrum / jnp.average(spectrum, weights=count_modes(layout.problem.frames, spectrum))
