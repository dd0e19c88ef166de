"""One Gibbs sweep: with x integrated out, each slot in turn chooses among all the groups and none."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .._core.frames import Moments
from .._numerics.arrays import Flag, Scalar, abs2, divide, half_dimension, inner, to_single, unrolled_sum
from .._numerics.compile import Tree, varying_alike
from .._numerics.gaussians import above_zero
from .layout import Atoms, ByDictionary, Count, Layout
from .tableau import (
    GroupMatrices,
    GroupVectors,
    Tableau,
    add_ridge,
    apply_matrices,
    count_up,
    find_least_ridge,
    invert_roots,
    leave_out_atom,
    replace_atom,
    take_diagonals,
    take_traces,
    vacate_slot,
)

# The prior counts this many more columns as unused, for each that there is. With none, similar columns all came in.
SPARSENESS = 0.25
# However many atoms there are, the sparse answer keeps only those that gain these nats.
LEAST_PRICE = 1.0
# A greedy slot favours what it holds by these nats, so that it stays as it is among equal choices.
LOYALTY = 1e-3
# A table of random numbers is read from an offset of this many bits.
OFFSET_BITS = 16
# The golden section of 2³², whose multiples spread most evenly.
GOLDEN_RATIO = np.uint32(0x9E3779B9)


class ActiveSet(NamedTuple):
    atoms: Atoms
    gamma: Float[Array, " k"]
    free: Bool[Array, " g"]  # the groups that are seen, and not atoms
    tableau: Tableau


class SweepMode(NamedTuple):
    """How a sweep is to run."""

    noise_vars: ByDictionary
    slots: Count  # how many take part
    random: Flag  # if not, each slot makes the support most probable
    tallying: Flag
    raising: Flag  # whether a new atom may take the γ that suits it best


class Luck(NamedTuple):
    """Random numbers, read from tables at scattered offsets. JAX's generator would take longer to compile and run."""

    gumbel: Float[Array, " _"]
    normal: Float[Array, " _"]

    @staticmethod
    def make_tables(longest: int) -> "Luck":
        """Make the same tables for every call. They serve draws of up to `longest` numbers."""
        rng = np.random.default_rng(0)
        size = 2**OFFSET_BITS + longest
        gumbel = jnp.asarray(rng.gumbel(size=size), jnp.float32)
        normal = jnp.asarray(rng.standard_normal(size), jnp.float32)
        return Luck(gumbel, normal)


def read_draw(table: Float[Array, " _"], number: Count, size: int) -> Float[Array, " size"]:
    """Read the draw with that `number` from one of `Luck`'s tables."""
    offset = (number.astype(jnp.uint32) * GOLDEN_RATIO) >> (32 - OFFSET_BITS)
    return lax.dynamic_slice_in_dim(table, offset, size)


class Tally(NamedTuple):
    """Running moments of x over the choices that slots have had, each weighed by its probability.

    Second moments are summed about the running mean, which keeps their digits at any SNR (Welford).
    """

    weight: Float[Array, " g"]  # how often each group was an atom
    mean: Inexact[Array, "f t d g"]  # when it was
    squares: Float[Array, "f t d g"]
    lags: Float[Array, "f t-1 d g"]

    @staticmethod
    def empty(layout: Layout) -> "Tally":
        f, d, g = layout.shape
        mean = jnp.zeros((f, len(layout.problem.y), d, g), layout.problem.y.dtype)
        return Tally(weight=jnp.zeros(g, mean.real.dtype), mean=mean, squares=mean.real, lags=mean.real[:, 1:])

    def merge(self, other: "Tally") -> "Tally":
        weight = self.weight + other.weight
        offset = other.mean - self.mean
        share = divide(other.weight, weight)
        between = self.weight * share
        return Tally(
            weight=weight,
            mean=self.mean + share * offset,
            squares=self.squares + other.squares + between * abs2(offset),
            lags=self.lags + other.lags + between * inner(offset[:, 1:], offset[:, :-1]),
        )

    def reweigh(self, factor: Scalar) -> "Tally":
        return self._replace(weight=factor * self.weight, squares=factor * self.squares, lags=factor * self.lags)

    @property
    def slab(self) -> Moments:
        return Moments(self.mean, divide(self.squares, self.weight), divide(self.lags, self.weight))


class Gains(NamedTuple):
    """What each group would bring as a new atom: its gain in evidence, and the posterior of its coefficients."""

    q: GroupVectors
    whitener: GroupMatrices  # the inverse root of the coefficients' precision times σ²
    gamma: Float[Array, " g"]
    log_evidence: Float[Array, " g"]  # over that of an empty slot

    def compute_posterior(self, noise_vars: ByDictionary) -> tuple[GroupVectors, Float[Array, "f 1 d g"]]:
        """Return the mean and the variance."""
        mean = apply_matrices(self.whitener.conj().swapaxes(1, 2), apply_matrices(self.whitener, self.q))
        variance = noise_vars[:, None, None] * unrolled_sum(abs2(self.whitener).swapaxes(0, 1))
        return mean, variance[:, None]

    def cut_at_zero(self, noise_vars: ByDictionary) -> "Gains":
        """Allow only x ≥ 0. The other atoms answer for their own bounds when their turn comes."""
        log_mass = above_zero(*self.compute_posterior(noise_vars)).log_mass
        return self._replace(log_evidence=self.log_evidence + jnp.sum(log_mass + math.log(2), axis=(0, 1, 2)))


def compute_gains(s: GroupMatrices, q: GroupVectors, gamma: Scalar, mode: SweepMode, least_ridge: Scalar) -> Gains:
    """Weigh each group at the slot's `gamma`. When raising, a group whose evidence peaks at a larger γ takes that."""
    _, frames, d, _ = q.shape
    noise_vars = mode.noise_vars[:, None]
    power = jnp.sum(abs2(q), axis=(1, 2))

    # One scoring step from γ = 0. For a single column, it reaches the peak.
    weights = (jnp.min(noise_vars) / noise_vars) ** 2
    excess = power / frames - noise_vars * take_traces(s)
    information = jnp.sum(weights[:, None, None] * abs2(s), axis=(0, 1, 2)) + least_ridge**2
    best = jnp.sum(weights * excess, axis=0) / information
    gammas = jnp.maximum(gamma, jnp.where(mode.raising, best, 0))

    ridge = noise_vars / gammas
    whitener = invert_roots(add_ridge(s, ridge[:, None]), least_ridge)
    volume = -unrolled_sum(jnp.log(to_single(take_diagonals(whitener) ** 2 * ridge))).astype(ridge.dtype)
    explained = power * abs2(whitener[:, 0, 0]) if d == 1 else jnp.sum(abs2(apply_matrices(whitener, q)), axis=(1, 2))
    log_evidence = half_dimension(q.dtype) * jnp.sum(explained / noise_vars - frames * volume, axis=0)
    return Gains(q=q, whitener=whitener, gamma=gammas, log_evidence=log_evidence)


def price_atoms(layout: Layout, room: int) -> Float[Array, " k"]:
    """Return the log odds against the first atom, the second and so on, under a beta-binomial prior."""
    others = jnp.arange(room, dtype=layout.choices.dtype)
    return jnp.log(((1 + SPARSENESS) * layout.choices - others + 1) / (others + 1))


def sweep_slots(
    layout: Layout, luck: Luck, mode: SweepMode, first_draw: Count, active: ActiveSet, tally: Tally
) -> tuple[ActiveSet, Tally]:
    """Let each slot choose once. `first_draw` is the number of the first slot's draw."""
    g = layout.groups
    positive = layout.problem.structure.positive
    room = len(active.atoms)
    slot_numbers = jnp.arange(room, dtype=jnp.int32)
    groups = jnp.arange(g, dtype=jnp.int32)
    options = jnp.arange(g + 1, dtype=jnp.int32)  # the last is to stay empty
    least_ridge = find_least_ridge(layout, mode.slots)
    prices = price_atoms(layout, room)

    def tally_choices(tally: Tally, gains: Gains, log_odds: Float[Array, " g+1"], held: Count, own: Array) -> Tally:
        odds = jnp.exp(to_single(log_odds)).astype(log_odds.dtype)
        probability = odds[:g] / jnp.sum(odds)
        mean, variance = gains.compute_posterior(mode.noise_vars)
        # The tableau knows the mean of the slot's `own` atom to more digits than its gain does.
        mean = jnp.where(groups == held, own[..., None], mean)
        if positive:
            _, mean, variance = above_zero(mean, variance)
        lags = jnp.zeros_like(mean.real[:, 1:])
        return tally.merge(Tally(weight=probability, mean=mean, squares=probability * variance, lags=lags))

    def visit_slot(slot: Count, carry: tuple[ActiveSet, Tally]) -> tuple[ActiveSet, Tally]:
        active, tally = carry
        held = active.atoms[slot]
        here = slot_numbers == slot
        free = active.free | (groups == held)
        gone = vacate_slot(layout, active.tableau, slot, mode.slots, held < g)
        s, q = leave_out_atom(active.tableau, gone)
        gains = compute_gains(s, q, active.gamma[slot], mode, least_ridge)
        if positive:
            gains = gains.cut_at_zero(mode.noise_vars)

        others = jnp.sum((active.atoms < g) & ~here, dtype=jnp.int32)
        price = prices[others]
        # Any of the slots that are empty could have held one more atom.
        log_empty = jnp.log((mode.slots - others).astype(prices.dtype))
        log_odds = jnp.append(jnp.where(free, gains.log_evidence, -jnp.inf), price + log_empty)
        # Choices that differ by no more than rounding are taken as equal.
        top = jnp.max(log_odds)
        log_odds = jnp.minimum(log_odds - top + 3 * least_ridge * jnp.abs(top), 0)

        # With Gumbel variates added, the best choice is a draw from the odds.
        gumbel = read_draw(luck.gumbel, first_draw + slot, g + 1)
        greed = jnp.where(options == g, jnp.maximum(LEAST_PRICE - price, 0) - log_empty, 0)
        greed += jnp.where(options == held, LOYALTY, 0)
        chosen = lax.argmax(log_odds + jnp.where(mode.random, gumbel, greed), 0, jnp.int32)

        def move() -> ActiveSet:
            gamma = jnp.where(chosen < g, gains.gamma[chosen], active.gamma[slot])
            ridge = jnp.where(chosen < g, mode.noise_vars / gamma, 1)
            return ActiveSet(
                atoms=jnp.where(here, chosen, active.atoms),
                gamma=jnp.where(here, gamma, active.gamma),
                free=free & (groups != chosen),
                tableau=replace_atom(layout, active.tableau, gone, slot, mode.slots, chosen, ridge),
            )

        tally = _update_if(mode.tallying, tally_choices, tally, gains, log_odds, held, gone.mean)
        return lax.cond(chosen != held, move, lambda: active), tally

    return count_up(mode.slots, visit_slot, (active, tally))


def _update_if(flag: Flag, update: Callable[..., Tree], state: Tree, *inputs: Any) -> Tree:
    """Apply `update(state, *inputs)` if `flag`. Unlike a `cond`, a loop of one turn or none works in place."""

    def turn(carry: tuple[Flag, Tree]) -> tuple[Flag, Tree]:
        pending, state = carry
        # The barrier keeps XLA from moving the work on the inputs out of the loop.
        _, pinned = lax.optimization_barrier((pending, inputs))
        return jnp.zeros_like(pending), update(state, *pinned)

    _, state = lax.while_loop(lambda carry: carry[0], turn, varying_alike((flag, state)))
    return state
