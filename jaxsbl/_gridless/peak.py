"""Newton steps to the peak of the evidence. They give the positions their derivatives, and the Hessian their errors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import Flag, Scalar, divide, eps, frozen, noise_floor, norm
from .._numerics.linalg import inverse_root
from .scene import Scene, Sources, fit_amplitudes

# Each Newton step makes one more order of derivatives right.
PEAK_NEWTON_STEPS = 3


class EvidencePeak(NamedTuple):
    sources: Sources
    position_variances: Float[Array, "k d"]
    is_settled: Flag  # whether the evidence falls in all directions, and the steps have come to rest


def find_peak(scene: Scene, near: Sources, used: Bool[Array, " k"]) -> EvidencePeak:
    """Take Newton steps from `near`, all with the Hessian there. If they do not settle, stay at `near`."""
    tangents = jax.vmap(scene.find_tangents)(near.positions)
    start, unravel = ravel_pytree(near._replace(positions=jnp.zeros_like(near.positions)))  # as steps along the axes
    learns_noise = scene.noise_var is None and near.log_noise > jnp.log(2 * noise_floor(near.log_noise.dtype))
    is_free = Sources(
        positions=jnp.broadcast_to(used[:, None], near.positions.shape),
        log_gamma=used,
        log_noise=jnp.asarray(learns_noise),
    )
    free, _ = ravel_pytree(is_free)

    def read_move(flat: Float[Array, " size"]) -> Float[Array, "k d"]:
        return jnp.einsum("ka,kad->kd", unravel(flat).positions, tangents.axes)

    def unpack_sources(flat: Float[Array, " size"]) -> Sources:
        sources = unravel(flat)._replace(positions=near.positions + read_move(flat))
        return sources if scene.noise_var is None else sources._replace(log_noise=jnp.log(scene.noise_var))

    cost_gradient = jax.grad(lambda flat: fit_amplitudes(scene, unpack_sources(flat), used).cost)
    root, scales = _invert_hessian(frozen(jax.jacfwd(cost_gradient)(start)), free)
    is_definite = jnp.all(jnp.isfinite(root))
    root = jnp.where(is_definite, root, 0)

    def take_newton_step(flat: Float[Array, " size"], _: None) -> tuple[Float[Array, " size"], Scalar]:
        white_gradient = root @ jnp.where(free, cost_gradient(flat), 0)
        return flat - white_gradient @ root, lax.stop_gradient(white_gradient @ white_gradient)

    end, squared_distances = lax.scan(take_newton_step, start, length=PEAK_NEWTON_STEPS)
    # At a high SNR, the last digit of a position or of y can be worth more than a deviation.
    widths_from_origin = norm(near.positions * tangents.sharpness, axis=1)[:, None]
    squared_size = jnp.sum(divide(widths_from_origin, unravel(scales).positions) ** 2)
    rounding = (8 * eps(start.dtype)) ** 2 * (squared_size + scene.y.size / jnp.exp(near.log_noise))
    is_settled = is_definite & (squared_distances[-1] < 0.1 + rounding)
    variances = jnp.where(is_definite, jnp.sum(jax.vmap(read_move)(root) ** 2, axis=0), jnp.inf)
    return EvidencePeak(unpack_sources(jnp.where(is_settled, end, start)), variances, is_settled)


def _invert_hessian(
    hessian: Float[Array, "size size"], free: Bool[Array, " size"]
) -> tuple[Float[Array, "size size"], Float[Array, " size"]]:
    """Find a root with rootᵀ root = H⁻¹ on the `free` entries. Also return the scales that give H a unit diagonal."""
    scales = jnp.where(free, divide(1, jnp.sqrt(jnp.abs(jnp.diag(hessian))), 1.0), 0)
    scaled = jnp.where(free[:, None] & free, hessian, 0) * jnp.outer(scales, scales)
    root = inverse_root(scaled, jnp.where(free, 0, 1).astype(scaled.dtype)) * scales
    return root, scales
