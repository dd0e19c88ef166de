"""Replace two atoms at once. Overlapping atoms lean on each other, so that moving either alone makes the fit worse."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .._model.atoms import BySwap, Overlaps
from .._support.numerics import Scalar, abs2, eps, inner, single
from ..operators import Operator
from ..operators._internal import columns

# So many pairs are tried, each atom with its best stand-ins: more of them where columns outnumber rows.
PAIRS, FEWEST, MOST = 6, 8, 32

Two = Int[Array, "2"]


def leaning(geometry: Overlaps) -> Float[Array, "k k"]:
    """The squared correlation of each pair of coefficients, above the diagonal."""
    return jnp.triu(abs2(geometry.inverse) / geometry.spread / geometry.spread.T, 1)


def best_pair(
    a: Operator,
    atoms: Inexact[Array, "k m"],
    geometry: Overlaps,
    x: Inexact[Array, "t k"],
    q: Inexact[Array, "t n"],
    swaps: BySwap,
) -> tuple[Two, Two, Scalar]:
    """The slots, their new columns, and the fall in the misfit. `swaps` holds the fall for each single swap."""
    (m, n), size = a.shape, len(atoms)
    strength, flat = lax.top_k(single(leaning(geometry)).ravel(), min(PAIRS, size**2))
    pairs = jnp.stack(jnp.divmod(flat, size), axis=1)
    _, pools = lax.top_k(single(swaps[pairs.ravel()]), min(max(2 * n // m, FEWEST), MOST, n))

    def replaced(pair: Two, pool: Int[Array, "2 c"]) -> tuple[Two, Scalar]:
        # What the other atoms leave of the stand-ins: their products with y, with themselves and with each other.
        (p, r), (_, s) = geometry.inverse[pair][:, pair]
        freed = jnp.array([[s, -r], [-r.conj(), p]]) / jnp.maximum((p * s).real - abs2(r), eps(a.dtype))
        loadings, pooled = geometry.loadings[:, pool].swapaxes(0, 1), columns(a, pool)
        own, pull = loadings[:, pair], x[:, pair] @ freed.T
        first, second = q[:, pool].swapaxes(0, 1) + pull @ own.conj()
        rest = geometry.rest[pool] + jnp.sum(inner(freed @ own, own), axis=1)
        shared = pooled[:, 0].conj().T @ (pooled[:, 1] - atoms.astype(a.dtype).T @ loadings[1])
        shared += own[0].conj().T @ freed @ own[1]

        powers = [jnp.sum(abs2(part), axis=0) for part in (first, second)]
        saved = (
            jnp.outer(powers[0], rest[1]) + jnp.outer(rest[0], powers[1]) - 2 * inner(shared, first.T @ second.conj())
        )
        volume = jnp.outer(*rest) - abs2(shared)
        allowed = jnp.isfinite(swaps[pair[:, None], pool])
        allowed = jnp.outer(*allowed) & (volume > eps(a.dtype) ** 0.5 * jnp.outer(*rest))
        gains = jnp.where(allowed, saved / volume, -jnp.inf)
        best = jnp.stack(jnp.divmod(jnp.argmax(gains), len(gains)))
        return pool[jnp.arange(2), best], jnp.max(gains) - jnp.sum(inner(pull, x[:, pair]))

    chosen, gains = jax.vmap(replaced)(pairs, pools.reshape(len(pairs), 2, -1))
    gains = jnp.where(strength > 0, gains, -jnp.inf)
    return pairs[jnp.argmax(gains)], chosen[jnp.argmax(gains)], jnp.max(gains)
