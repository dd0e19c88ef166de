"""Pair moves: two atoms that hold each other in place are drawn anew together, from the pairs among their neighbours.

Two atoms can imitate two others so well that each is needed as long as the other stays. No single move leads out of
that. Given the two slots and their neighbours, the draw is exact. That both are chosen by looking at the present atoms
is not corrected for. Against enumeration, that has shifted an inclusion by up to 0.04.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._numerics.arrays import Scalar, abs2, divide, find_largest, to_single, unrolled_sum
from .._numerics.control import count_up, update_if
from .gains import compute_gains
from .groupwise import add_ridge, take_traces
from .layout import Count, take_or_fill
from .luck import read_draw
from .sweep import LOYALTY, ActiveSet, Sweep, move_atom
from .tableau import Share, compute_spreads, explain_products, find_last_atom, find_least_ridge, find_share

# Two atoms are coupled if their errors have this squared correlation. Below it, each can move by itself.
COUPLED = 0.1
# An atom whose power is below this many times its variance comes and goes, and so holds no other in place.
FIRM = 16.0

Slots = Int[Array, " 2"]


def sweep_pairs(sweep: Sweep, active: ActiveSet, order: Float[Array, " k"]) -> ActiveSet:
    """Move each atom together with the one that it is most coupled to, among those after it in some `order`."""
    layout = sweep.layout
    f, d, _ = layout.shape
    room = len(active.atoms)
    # All this is judged in the strongest mode.
    spreads = compute_spreads(layout, active.tableau, active.atoms)[:, 0]
    power = jnp.sum(abs2(active.tableau.mean[:, 0]).reshape(f, room, d), axis=2)
    is_firm = unrolled_sum(divide(power, sweep.mode.levels.noise_vars[:, None] * spreads)) > FIRM
    is_firm &= ~layout.mark_noise(active.atoms)

    def visit_slot(slot: Count, active: ActiveSet) -> ActiveSet:
        covariances = lax.dynamic_slice_in_dim(active.tableau.table, slot * d, d, axis=2)[:, 0, :, : room * d]
        squares = jnp.sum(abs2(covariances).reshape(f, d, room, d), axis=(1, 3))
        coupling = d / f * unrolled_sum(divide(squares, spreads * spreads[:, slot, None]))
        coupling = jnp.where(is_firm & is_firm[slot] & (order > order[slot]), coupling, 0)
        slots = jnp.stack([slot, lax.argmax(coupling, 0, jnp.int32)])
        return update_if((coupling[slots[1]] > COUPLED) & ~active.is_stale, partial(move_pair, sweep), active, slots)

    return count_up(find_last_atom(layout, active.atoms), visit_slot, active)


def move_pair(sweep: Sweep, active: ActiveSet, slots: Slots) -> ActiveSet:
    """Draw the atoms of two slots given all the others, or in a greedy sweep take the best pair."""
    gamma = jnp.max(active.gamma[slots])
    pairs, log_odds = weigh_pairs(sweep, active, slots, gamma)
    gumbel = read_draw(sweep.luck.gumbel, -1 - sweep.first_draw - slots[0], len(log_odds))
    loyalty = jnp.zeros_like(gumbel).at[0].set(LOYALTY)
    chosen = pairs[:, find_largest(log_odds + jnp.where(sweep.mode.random, gumbel, loyalty))]

    # An atom that stays must stay in its own slot.
    held = active.atoms[slots]
    chosen = jnp.where(chosen[0] == held[1], chosen[::-1], chosen)

    def move_one(number: Count, active: ActiveSet) -> ActiveSet:
        wanted = (chosen[number] != held[number]) & ~active.is_stale
        return update_if(wanted, partial(move_atom, sweep), active, slots[number], chosen[number], gamma)

    return lax.fori_loop(0, 2, move_one, active)


def weigh_pairs(
    sweep: Sweep, active: ActiveSet, slots: Slots, gamma: Scalar
) -> tuple[Int[Array, "2 pairs"], Float[Array, " pairs"]]:
    """List the pairs that could fill two slots, the present one first, and their log odds at this `gamma`."""
    layout = sweep.layout
    levels = sweep.mode.levels
    tableau = active.tableau
    d = layout.width
    r = tableau.table.shape[2]
    ridge = levels.compute_ridges(gamma[None], is_noise=jnp.zeros(1, bool))
    gone = find_share(layout, tableau, list(slots), occupied=jnp.all(active.atoms[slots] < layout.groups))
    near = jnp.concatenate([active.atoms[slots], _find_neighbours(sweep, active, gone, ridge)])
    at = layout.locate_members(near)

    # S and Q among the neighbours, without the two atoms.
    gone = gone._replace(rows=take_or_fill(gone.rows, r + at))
    s = layout.compute_gram_block(at)[:, None] - explain_products(layout, tableau, active.atoms, at)
    s += gone.rows.conj().mT @ gone.rows
    q = gone.fit - take_or_fill(tableau.fit, r + at)

    # A pair is weighed as one group of twice the width.
    pairs = np.stack(np.triu_indices(len(near), 1))
    members = (d * pairs[:, None] + np.arange(d)[:, None]).reshape(2 * d, -1)
    least_ridge = find_least_ridge(layout, sweep.mode.slots)
    # Any other pair must gain more than rounding could explain.
    margin = jnp.where(np.arange(pairs.shape[1]) > 0, least_ridge, 0)[None, None, None]
    s = add_ridge(s[:, :, members[:, None], members], margin)
    gains = compute_gains(s, q[:, :, members], levels, ridge, least_ridge)
    if layout.problem.structure.positive:
        gains = gains.cut_at_zero(sweep.tiers, levels)
    log_prior = sweep.prior.weigh_entries(active.atoms.at[slots].set(layout.groups)).at[near].get(mode="clip")
    log_odds = gains.log_evidence + log_prior[pairs[0]] + log_prior[pairs[1]]
    return near[pairs], jnp.where(near[pairs[1]] < layout.groups, log_odds, -jnp.inf)


def _find_neighbours(
    sweep: Sweep, active: ActiveSet, gone: Share, ridge: Float[Array, "f b 1"]
) -> Int[Array, " neighbours"]:
    """Find the free groups that are most like the atoms that are `gone`, once the other atoms are taken out of both.

    If too few are free, the rest are g.
    """
    g = sweep.layout.groups
    r = active.tableau.table.shape[2]
    shared = unrolled_sum(abs2(gone.rows[:, 0, :, r:]).reshape(-1, g))
    own = unrolled_sum(jnp.maximum(take_traces(active.tableau.s), 0)[:, 0] + ridge[:, 0])
    is_candidate = active.free & ~sweep.layout.mark_noise(jnp.arange(g, dtype=jnp.int32))
    likeness, others = lax.top_k(
        jnp.where(is_candidate, to_single(shared / own), -1), min(sweep.layout.neighbours - 2, g)
    )
    return jnp.where(likeness >= 0, others, g)
