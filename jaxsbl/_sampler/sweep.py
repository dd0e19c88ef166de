"""One Gibbs sweep: with x integrated out, each slot in turn chooses among all the groups and none."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._core.frames import cut_off_negatives
from .._numerics.arrays import Flag, Scalar, find_largest, to_single
from .._numerics.compile import varying_alike
from .._numerics.control import update_if
from .gains import Gains, Levels, compute_gains, estimate_best_gamma
from .groupwise import GroupMatrices
from .layout import Atoms, Count, Layout, take_or_fill
from .luck import Luck, read_draw
from .supports import SupportPrior
from .tableau import (
    Tableau,
    compute_residual,
    find_least_ridge,
    find_share,
    leave_out,
    refactorise,
    replace_atom,
)
from .tally import Tally
from .tiers import Tiers, count_modes

# However many atoms there are, the sparse answer keeps only those that gain these nats.
LEAST_PRICE = 1.0
# A greedy slot favours what it holds by these nats, so that it stays as it is among equal choices.
LOYALTY = 1e-3


class ActiveSet(NamedTuple):
    atoms: Atoms
    gamma: Float[Array, " k"]  # for an empty slot, what it offers to a new atom
    size: Count  # the number of atoms
    free: Bool[Array, " g"]  # the groups that are seen, and not atoms
    tableau: Tableau
    is_stale: Flag  # whether the tableau must be refactorised before it is read


class SweepMode(NamedTuple):
    """How a sweep is to run."""

    levels: Levels
    slots: Count  # how many take part
    random: Flag  # if not, each slot makes the support most probable
    tallying: Flag
    pairing: Flag  # whether pair moves follow it
    raising: Flag  # whether a new atom may take the γ that suits it best


class Sweep(NamedTuple):
    """What stays the same throughout a sweep."""

    layout: Layout  # with y in its modes
    own_grams: GroupMatrices
    tiers: Tiers
    prior: SupportPrior
    sizes: Float[Array, " g"] | None  # the scale of each group's band, over the common one
    luck: Luck
    mode: SweepMode
    first_draw: Count  # the number of the first slot's draw


def renew_tableau(sweep: Sweep, active: ActiveSet) -> tuple[ActiveSet, Scalar]:
    """Refactorise at the sweep's levels. Also return the support's log posterior."""
    layout = sweep.layout
    levels = sweep.mode.levels
    frames = layout.problem.frames
    ridges = levels.compute_ridges(active.gamma, layout.mark_noise(active.atoms))
    residual = compute_residual(layout, active.tableau, active.atoms)
    tableau, volumes, misfit = refactorise(layout, active.tableau, sweep.own_grams, active.atoms, ridges, residual)

    volume = jnp.sum(volumes * count_modes(frames, levels.spectrum), axis=1)
    deviance = volume + frames * layout.rows * jnp.log(levels.noise_vars) + misfit / levels.noise_vars
    renewed = active._replace(tableau=tableau, is_stale=jnp.zeros_like(active.is_stale))
    return renewed, sweep.prior.weigh_support(active.atoms, layout.groups) - layout.half * jnp.sum(deviance)


class Swept(NamedTuple):
    active: ActiveSet
    tally: Tally
    log_posterior: Scalar  # when the tableau was last renewed
    turns: Count  # that slots have had


def sweep_slots(sweep: Sweep, start: ActiveSet, tally: Tally, order: Float[Array, " k"]) -> Swept:
    """Let each slot that takes part choose once.

    New atoms are stored in the first empty slots, so only a random `order` of visits keeps the posterior unchanged.
    """
    slots = sweep.mode.slots
    turns = _list_turns(start.atoms < sweep.layout.groups, slots - start.size, order)

    def take_turn(last: Swept) -> Swept:
        slot = turns[last.turns]
        visit = _Visit(slot=slot, held=start.atoms[slot], gamma=start.gamma[slot], draw=sweep.first_draw + last.turns)
        return Swept(*_visit_slot(sweep, visit, last.active, last.tally), last.log_posterior, last.turns + 1)

    def take_turns(last: Swept) -> Swept:
        """Go on from a fresh tableau for as long as it holds, which is nearly always to the end."""
        active, log_posterior = renew_tableau(sweep, last.active)
        first = last._replace(active=active, log_posterior=log_posterior)
        return lax.while_loop(lambda last: (last.turns < slots) & ~last.active.is_stale, take_turn, first)

    first = Swept(start, tally, log_posterior=jnp.zeros_like(start.gamma[0]), turns=jnp.zeros_like(slots))
    return lax.while_loop(lambda last: last.turns < slots, take_turns, varying_alike(first))


class _Visit(NamedTuple):
    slot: Count
    held: Count  # its atom when the sweep began. If that was none, the slot stands for any that is empty
    gamma: Scalar
    draw: Count  # the number of its random draw


class _Odds(NamedTuple):
    """The logarithms of a slot's odds, at most zero."""

    groups: Float[Array, " g"]
    none: Scalar


def _visit_slot(sweep: Sweep, visit: _Visit, active: ActiveSet, tally: Tally) -> tuple[ActiveSet, Tally]:
    """Weigh each group given the other slots' atoms, and choose one or none."""
    layout = sweep.layout
    mode = sweep.mode
    _, d, g = layout.shape
    groups = jnp.arange(g, dtype=jnp.int32)
    is_held = groups == visit.held
    gains, gammas = _weigh_groups(sweep, visit, active.tableau)

    others = active.size - (visit.held < g)
    price = sweep.prior.prices[others]
    # Any of the slots that are empty could have held one more atom.
    log_empty = jnp.log((mode.slots - others).astype(price.dtype))
    log_odds = gains.log_evidence + sweep.prior.weigh_entries(jnp.where(active.atoms == visit.held, g, active.atoms))
    odds = _normalise_odds(sweep, jnp.where(active.free | is_held, log_odds, -jnp.inf), price + log_empty)

    # With Gumbel variates added, the best choice is a draw from the odds.
    gumbel = read_draw(sweep.luck.gumbel, visit.draw, g + 1)
    scores = odds.groups + jnp.where(mode.random, gumbel[:g], jnp.where(is_held, LOYALTY, 0))
    none = odds.none + jnp.where(mode.random, gumbel[g], jnp.maximum(LEAST_PRICE - price, 0) - log_empty)
    best = find_largest(scores)
    chosen = jnp.where(scores[best] > none, best, g)

    def move(active: ActiveSet, chosen: Count, gamma: Scalar) -> ActiveSet:
        slot = jnp.where(visit.held < g, visit.slot, lax.argmax(active.atoms, 0, jnp.int32))
        return move_atom(sweep, active, slot, chosen, gamma)

    own_mean = take_or_fill(active.tableau.fit, visit.slot * d + jnp.arange(d, dtype=jnp.int32))
    tally = update_if(mode.tallying, partial(_tally_choices, sweep), tally, gains, odds, visit.held, own_mean)
    return update_if(chosen != visit.held, move, active, chosen, gammas[best]), tally


def _weigh_groups(sweep: Sweep, visit: _Visit, tableau: Tableau) -> tuple[Gains, Float[Array, " g"]]:
    """Find each group's gain in place of the slot's atom, and the γ that it would take."""
    layout = sweep.layout
    levels = sweep.mode.levels
    g = layout.groups
    is_noise = layout.mark_noise(jnp.arange(g, dtype=jnp.int32))
    least_ridge = find_least_ridge(layout, sweep.mode.slots)
    s, q = leave_out(tableau, find_share(layout, tableau, [visit.slot], visit.held < g))
    offers = visit.gamma
    if sweep.sizes is not None:
        offers *= sweep.sizes / take_or_fill(sweep.sizes, visit.held, 1)

    def raise_gammas() -> Float[Array, " g"]:
        return jnp.maximum(offers, estimate_best_gamma(s, q, levels, is_noise, least_ridge))

    gammas = lax.cond(sweep.mode.raising, raise_gammas, lambda: jnp.broadcast_to(offers, g))
    gains = compute_gains(s, q, levels, levels.compute_ridges(gammas, is_noise), least_ridge)
    return gains.cut_at_zero(sweep.tiers, levels) if layout.problem.structure.positive else gains, gammas


def _normalise_odds(sweep: Sweep, log_odds: Float[Array, " g"], log_none: Scalar) -> _Odds:
    """Choices that fall short of the best by no more than rounding are taken as equal to it."""
    top = jnp.maximum(jnp.max(log_odds), log_none)
    top -= 3 * find_least_ridge(sweep.layout, sweep.mode.slots) * jnp.abs(top)
    return _Odds(groups=to_single(jnp.minimum(log_odds - top, 0)), none=jnp.minimum(log_none - top, 0))


def _tally_choices(
    sweep: Sweep, tally: Tally, gains: Gains, odds: _Odds, held: Count, own_mean: Inexact[Array, "f t d"]
) -> Tally:
    weights = jnp.exp(odds.groups).astype(odds.none.dtype)
    probability = weights / (jnp.sum(weights) + jnp.exp(odds.none))
    # The tableau knows the mean of the slot's own atom to more digits than its gain does.
    mean = jnp.where(jnp.arange(len(weights), dtype=jnp.int32) == held, own_mean[..., None], gains.mean)
    given = gains.compute_posterior(sweep.tiers, sweep.mode.levels, mean)
    if sweep.layout.problem.structure.positive:
        given = jax.vmap(lambda member: cut_off_negatives(member)[1], 2, 2)(given)
    return tally.merge(Tally(probability, given.mean, probability * given.variance, probability * given.lag))


@eqx.filter_jit  # so that it is traced once
def move_atom(sweep: Sweep, active: ActiveSet, slot: Count, atom: Count, gamma: Scalar) -> ActiveSet:
    """Put another atom in the slot, or none."""
    layout = sweep.layout
    g = layout.groups
    groups = jnp.arange(g, dtype=jnp.int32)
    held = active.atoms[slot]
    ridge = sweep.mode.levels.compute_ridges(gamma[None], layout.mark_noise(atom[None]))
    tableau, is_stale = replace_atom(layout, active.tableau, active.atoms, slot, atom, ridge)
    return ActiveSet(
        atoms=active.atoms.at[slot].set(atom),
        gamma=active.gamma.at[slot].set(gamma),
        size=active.size + (atom < g) - (held < g),
        free=(active.free | (groups == held)) & (groups != atom),
        tableau=tableau,
        is_stale=is_stale,
    )


def _list_turns(used: Bool[Array, " k"], empty_slots: Count, order: Float[Array, " k"]) -> Int[Array, " k"]:
    """Sort the slots that are used and the first few empty ones by their `order`. The rest come after them."""
    takes_part = used | (jnp.cumsum(~used, dtype=jnp.int32) <= empty_slots)
    return jnp.argsort(jnp.where(takes_part, order, jnp.inf)).astype(jnp.int32)
