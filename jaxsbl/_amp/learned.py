"""The estimates of σ² and β that go with a learned prior."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.cosines import roughness
from .._em.estimates import correlation_root
from .._numerics.scalars import Scalar, noise_floor
from .weighing_frames import Frames

Levels = Float[Array, "..."]


def noise_estimate(noise_var: Levels, misfit: Levels, freedom: Levels, most: Scalar) -> Levels:
    """The misfit for each degree of freedom left. One is set aside, so σ² cannot sink to where it leaves none."""
    return jnp.maximum(jnp.minimum((misfit + noise_var) / freedom, most), noise_floor(misfit.dtype))


def correlation_estimate(beta: Scalar, weighed: Frames, seen: Bool[Array, " n"]) -> tuple[Scalar, Scalar]:
    """The β and the common factor on the levels that together maximise the expected log prior.

    Near β = 1 the two trade off closely, and updating them in turn would take hundreds of steps.
    """
    shares = jnp.where(seen[None], weighed.probability, 0).at[0].set(0)
    powers, _, ends = weighed.powers(shares)
    frames = len(powers)
    whole, rough = jnp.sum(powers), powers[:, 0] @ roughness(frames).astype(beta.dtype)

    def innovations(beta: Scalar) -> Scalar:
        """(1 − β²) Σ E[xᴴK⁻¹x] / γ"""
        return ((1 - beta) ** 2 * whole + beta * rough + beta * (1 - beta) * ends) / whole

    def slope(beta: Scalar) -> Scalar:
        growth = (rough + (1 - 2 * beta) * ends) / whole - 2 * (1 - beta)
        return -frames * growth * (1 - beta**2) - 2 * beta * innovations(beta)

    best = correlation_root(slope, whole)
    return best, innovations(best) / innovations(beta) * (1 - beta**2) / (1 - best**2)
