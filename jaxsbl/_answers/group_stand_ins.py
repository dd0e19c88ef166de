"""Stand-ins for whole groups: each kept group in turn is set free, and every pruned one is weighed in its place."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .._model.atoms import Slots, inverse_root
from .._model.frames import Chain
from .._model.groups import Groups
from .._model.problem import Problem
from .._support.lapack import cholesky, solve_lower
from .._support.numerics import abs2, divide, eps, half_dimension, inner
from ..operators._internal import as_blocks, side_by_side
from .stand_ins import Kept, StandIns, giving_way, shares

# Each group that is freed costs a small factorisation for every other.
MOST_FREED = 32


def largest_groups(groups: Groups, shared: Float[Array, " n"], room: int) -> Slots:
    """Whole groups, one after the other, in order of falling γ."""
    order = jnp.lexsort((groups.labels, -shared))[:room]
    inside = groups.total(jnp.zeros_like(groups.labels).at[order].set(1)) == groups.sizes[groups.labels]
    return Slots(order, ((shared > 0) & inside)[order])


def group_stand_ins(problem: Problem, cross: Inexact[Array, "k n"], kept: Kept) -> StandIns:
    """As `stand_ins`. `cross` holds each atom's product with every column."""
    assert problem.ties is not None
    slots, geometry, gamma, noise_var, mean, q, inclusion, _ = kept
    (groups, weights), (frames, n), blocks = problem.ties, mean.shape, as_blocks(problem.matrix.operator)
    labels, x, shared, pruned = groups.labels[slots.column], slots.gather(mean), problem.shared(gamma), gamma == 0

    # The products between members, after the atoms have explained what they can.
    grams = jnp.where(groups.alike(jnp.arange(n) // blocks.shape[2]), groups.grams(side_by_side(blocks)), 0)
    ridges = jnp.where(slots.used, divide(noise_var, slots.gather(gamma), 1.0), 1)
    rest = grams - groups.grams(inverse_root(slots.gather(cross), ridges) @ cross)
    rest = jnp.where(groups.packed(pruned)[:, :, None], rest, 0)

    @jax.jit
    def freed(first: Int[Array, ""]) -> StandIns:
        """For the group that begins in this slot. Its `shift` is what its stand-ins would do to its own members."""
        wanted = first + jnp.arange(groups.bins.shape[1], dtype=first.dtype)
        index = jnp.minimum(wanted, len(labels) - 1)
        own = Slots(index, (wanted == index) & (labels[index] == labels[index[0]]) & slots.used[index])
        covariance = jnp.where(jnp.outer(own.used, own.used), geometry.inverse[index][:, index], 0)
        root = cholesky(covariance + jnp.diag(~own.used).astype(covariance.dtype))
        loadings = own.gather(geometry.loadings.T).T
        both = jnp.hstack([loadings, own.gather(x).T])
        hidden, z = jnp.split(solve_lower(root, both), [n], axis=1)
        hidden = hidden if jnp.iscomplexobj(rest) else hidden.real
        own_volume = -jnp.sum(jnp.log(abs2(jnp.diag(root)) * jnp.where(own.used, ridges[index], 1)))

        level = jnp.where(own.used[0], shared[slots.column[index[0]]], 1)
        ridge = noise_var / level / weights + 0.1 * eps(gamma.dtype) ** 0.5  # enough to outweigh the rounding in `rest`
        halves = jax.vmap(inverse_root)(rest + groups.grams(hidden), groups.packed(ridge, 1))
        halves = jnp.where(jnp.isfinite(halves), halves, 0)
        whitened = groups.times(q + z.T @ hidden.conj().astype(z.dtype), halves.mT)
        gain = groups.total(jnp.sum(abs2(whitened), axis=0)) - jnp.sum(abs2(z))
        pivots = groups.unpacked(abs2(jnp.diagonal(halves, axis1=1, axis2=2))) * noise_var / level / weights
        volume = -groups.total(jnp.log(jnp.where(pivots > 0, pivots, 1))) - own_volume

        seen = groups.total(weights * jnp.sum(abs2(hidden), axis=0))
        rival = jnp.where(pruned & own.used[0], divide(seen, seen + groups.total(weights * geometry.rest)), 0)
        odds, staying = shares(half_dimension(mean.dtype) * (gain / noise_var - frames * volume)[None], rival[None])
        against = jnp.sum(odds[0] / groups.members(odds))
        chance = odds * (inclusion[slots.column[index[0]]] / (against + staying))

        value, spread = (
            groups.times(whitened, halves.conj()),
            noise_var * groups.unpacked(jnp.sum(abs2(halves), axis=1)),
        )
        moments = Chain(chance * value, chance * (abs2(value) + spread[None]), chance * inner(value[1:], value[:-1]))
        pushes = moments.mean @ loadings.T, moments.variance @ abs2(loadings).T, moments.lag @ abs2(loadings).T
        leaves = slots.scatter(own.scatter(jnp.full(len(index), against / (against + staying[0, 0])), len(labels)), n)
        own_shift = Chain(*(own.scatter(push, len(labels)) for push in pushes))
        return StandIns(leaves, chance[0], moments, chance[0] * level * weights, own_shift)

    def add(total: StandIns, first: Int[Array, ""]) -> tuple[StandIns, None]:
        return lax.cond(first < len(labels), lambda: jax.tree.map(jnp.add, total, freed(first)), lambda: total), None

    leads = slots.used & (jnp.diff(labels, prepend=-1) != 0)
    (firsts,) = jnp.nonzero(leads, size=min(len(groups.sizes), MOST_FREED), fill_value=len(labels))
    nothing = jax.tree.map(
        lambda like: jnp.zeros_like(noise_var, like.dtype, like.shape), jax.eval_shape(freed, firsts[0])
    )
    found, _ = lax.scan(jax.checkpoint(add), nothing, firsts)
    return found._replace(shift=giving_way(kept, found.moments, found.shift))
