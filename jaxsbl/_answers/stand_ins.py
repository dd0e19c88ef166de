"""The doubt about which column an atom is: where another would explain the data as well, it shares the belief.

Each atom in turn is set free, and every column is weighed by its evidence in that place, as in SuSiE (Wang, Sarkar,
Carbonetto and Stephens). The weighing takes the frames as independent.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._model.atoms import BySwap, Overlaps, Slots
from .._model.frames import Chain
from .._support.numerics import Scalar, abs2, divide, eps, half_dimension, inner


class StandIns(NamedTuple):
    """What the posterior at one support leaves out."""

    leaves: Float[Array, " n"]  # the probability that an atom loses its place
    chance: Float[Array, " n"]  # the probability that a column takes some atom's place
    moments: Chain  # of that column's coefficient if it does, times the chance. The second ones are about zero
    gamma: Float[Array, " n"]  # the same for its γ
    shift: Chain  # the same for how far the atoms then move, and as other columns join them


class Kept(NamedTuple):
    """A fit by some atoms, and what each other column would do beside them."""

    slots: Slots
    geometry: Overlaps
    gamma: Float[Array, " n"]
    noise_var: Scalar
    mean: Inexact[Array, "t n"]
    q: Inexact[Array, "t n"]  # the residual's product with each column
    inclusion: Float[Array, " n"]
    joining: Chain  # each column's moments about zero as an extra atom


def stand_ins(kept: Kept) -> StandIns:
    slots, geometry, gamma, noise_var, mean, q, inclusion, _ = kept
    (frames, n), x, gammas = mean.shape, slots.gather(mean), slots.gather(gamma)
    ridge = divide(noise_var, gammas, 1.0)[:, None]
    gain, precision = geometry.swaps(x, q, ridge)
    hidden = abs2(geometry.loadings) / geometry.spread
    # Only as far as the atom hides a column is that a rival. For the rest it is an extra atom, and counted already.
    rival = jnp.where((gamma == 0)[None] & slots.used[:, None], hidden / precision, 0)
    log_odds = half_dimension(mean.dtype) * (gain / noise_var - frames * jnp.log(precision * geometry.spread))
    odds, staying = shares(log_odds, rival)
    total = jnp.sum(odds, axis=1, keepdims=True) + staying
    weights: BySwap = odds * (slots.gather(inclusion)[:, None] / total)

    # A stand-in's coefficient is a multiple of the atom's, and each other atom gives way by its loading.
    multiple = geometry.loadings.conj() / (geometry.spread * precision)
    first, second, powers = weights * multiple, weights * abs2(multiple), (abs2(x), inner(x[1:], x[:-1]))
    own_spread = noise_var * jnp.sum(weights / precision, axis=0, keepdims=True)
    moments = Chain(x @ first, powers[0] @ second + own_spread, powers[1] @ second)
    own_first = jnp.sum(geometry.loadings * first, axis=1)[None]
    own_second = jnp.sum(abs2(geometry.loadings) * second, axis=1)[None]
    own = Chain(x * own_first, powers[0] * own_second, powers[1] * own_second)
    shift = giving_way(kept, moments, own)
    leaves = slots.scatter(jnp.sum(odds, axis=1) / total[:, 0], n)
    return StandIns(leaves, jnp.sum(weights, axis=0), moments, gammas @ weights, shift)


def shares(log_odds: BySwap, rival: BySwap) -> tuple[BySwap, Float[Array, "k 1"]]:
    """Each rival's odds in an atom's place, and the atom's own, on a scale at which none overflows."""
    log_odds = jnp.where(rival > 0, log_odds, -jnp.inf)
    top = lax.stop_gradient(jnp.maximum(jnp.max(log_odds, axis=1, keepdims=True), 0))
    odds = rival * jnp.exp(log_odds - top)
    return jnp.where(odds > eps(odds.dtype) ** 2, odds, 0), jnp.exp(-top)  # so that dividing by their sum is safe


def giving_way(kept: Kept, standing: Chain, own: Chain) -> Chain:
    """How the atoms move as columns stand in or join. What an atom's `own` stand-ins would do to it is left out."""
    slots, geometry, gamma, *_, joining = kept
    outside = Chain(
        *(part + jnp.where(gamma[None] == 0, more, 0) for part, more in zip(standing, joining, strict=True))
    )
    squares = abs2(geometry.loadings)
    shift = Chain(
        own.mean - outside.mean @ geometry.loadings.T,
        jnp.maximum(outside.variance @ squares.T - own.variance, 0),
        outside.lag @ squares.T - own.lag,
    )
    return Chain(*(slots.scatter(part, len(gamma)) for part in shift))
