"""Mean removal (Vila, Schniter, Rangan, Krzakala and Zdeborová): two more unknowns carry A's row and column means."""

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._numerics.scalars import Flag, abs2, divide, frozen, sqrt
from ..operators import Dense
from .kernel import Channel, Messages

# Remove the means once they hold this share of ‖A‖₂². In an i.i.d. matrix they hold about half.
DOMINANT_MEAN = 0.8


def has_mean(a: Inexact[Array, "m n"]) -> Flag:
    a = frozen(a)
    g, c = _means(a)
    return jnp.sum(abs2(g[:, None] + c)) > DOMINANT_MEAN * Dense(a).spectral_norm() ** 2


def without_mean(a: Inexact[Array, "m n"], wanted: Flag) -> Inexact[Array, "m+2 n+2"]:
    """The equivalent larger matrix. Unless `wanted`, the two new rows and columns are left unconnected."""
    m, n = a.shape
    g, c = (wanted * mean for mean in _means(a))
    centred = a - g[:, None] - c
    # Scales that give the new rows and columns the norms of the old; the floor covers A of rank one.
    energy = jnp.maximum(jnp.sum(abs2(centred)), 1e-6 * n)
    b12 = jnp.minimum(1, sqrt(divide(energy, n * jnp.sum(abs2(g)), 1.0)))
    b13 = jnp.sqrt(energy / (m * n))
    b21 = jnp.sqrt(energy / (m * (n + b12**2)))
    b31 = jnp.sqrt(energy / (m * (jnp.sum(abs2(c)) + b13**2)))
    columns = jnp.stack([b12 * g, jnp.full_like(g, wanted * b13)], axis=1)
    rows = jnp.stack([jnp.full_like(c, wanted * b21), b31 * c])
    return jnp.block([[centred, columns], [rows, -jnp.diag(jnp.stack([b21 * b12, b31 * b13]))]])


def extended(channel: Channel, messages: Messages) -> Messages:
    """Messages for the larger system that agree with those for the original one."""
    a, (x, s, tau_x) = channel.a.to_dense(), messages
    corner = -jnp.diag(a[-2:, -2:]).real
    rows, columns = a[-2:, :-2] / corner[:, None], a[:-2, -2:] / corner
    # The new rows have no noise, so their variances must not start at zero.
    extra = Messages(x @ rows.T, s @ columns.conj(), tau_x @ abs2(rows).T + jnp.finfo(a.dtype).eps)
    return Messages(*(jnp.concatenate(parts, axis=1) for parts in zip(messages, extra, strict=True)))


def _means(a: Inexact[Array, "m n"]) -> tuple[Inexact[Array, " m"], Inexact[Array, " n"]]:
    return jnp.mean(a, axis=1), jnp.mean(a, axis=0) - jnp.mean(a)
