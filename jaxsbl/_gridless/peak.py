"""Newton steps to the peak of the evidence. They give the positions their derivatives, and the Hessian their errors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._numerics.scalars import Flag, divide, eps, frozen, noise_floor
from .._numerics.spectra import inverse_root
from .evidence import Positions, Scene, Sources, Used

Vector = Float[Array, " size"]

# Each step makes one more order of derivatives right.
STEPS = 3


class Peak(NamedTuple):
    sources: Sources
    variances: Positions
    is_peak: Flag  # whether the evidence falls in all directions, and the steps have settled


def peak(scene: Scene, near: Sources, used: Used) -> Peak:
    learns = scene.noise_var is None and near.log_noise > jnp.log(2 * noise_floor(near.log_noise.dtype))
    start, unravel = ravel_pytree(near)
    moving = Sources(jnp.broadcast_to(used[:, None], near.positions.shape), used, jnp.asarray(learns))
    free = ravel_pytree(moving)[0]

    def sources(z: Vector) -> Sources:
        found = unravel(z)
        return found if scene.noise_var is None else found._replace(log_noise=jnp.log(scene.noise_var))

    slope = jax.grad(lambda z: scene.fit(sources(z), used).cost)
    hessian = frozen(jax.jacfwd(slope)(start))
    scales = jnp.where(free, divide(1, jnp.sqrt(jnp.abs(jnp.diag(hessian))), 1.0), 0)
    unit = jnp.where(free[:, None] & free, hessian, 0) * jnp.outer(scales, scales)
    half = inverse_root(unit, jnp.where(free, 0, 1).astype(unit.dtype)) * scales
    definite = jnp.all(jnp.isfinite(half))
    half = jnp.where(definite, half, 0)

    def newton(z: Vector, _: None) -> tuple[Vector, Float[Array, ""]]:
        whitened = half @ jnp.where(free, slope(z), 0)
        return z - whitened @ half, lax.stop_gradient(whitened @ whitened)

    end, distances = lax.scan(newton, start, length=STEPS)
    # At a high SNR, the last digit of a position or of y can be worth more than a deviation.
    rounding = (8 * eps(start.dtype)) ** 2 * (
        jnp.sum(divide(start, scales) ** 2) + scene.y.size / jnp.exp(near.log_noise)
    )
    settled = definite & (distances[-1] < 0.1 + rounding)
    variances = unravel(jnp.where(definite, jnp.sum(half**2, axis=0), jnp.inf)).positions
    return Peak(sources(jnp.where(settled, end, start)), variances, settled)
