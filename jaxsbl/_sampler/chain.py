"""One Markov chain: σ² cools to the noise level, the supports are sampled, and greedy sweeps end on a local optimum.

Between sweeps it draws each γ, under an inverse-gamma law of shape 1 whose scale it learns.
A greedy search is a chain that takes no samples, and cools as fast as the misfit falls.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._core.pose import Guess
from .._core.problem import Problem
from .._numerics.arrays import Flag, Scalar, abs2, gamma_variates, sqrt, unrolled_sum
from .._numerics.compile import Tree, varying_alike
from .._numerics.gaussians import above_zero
from .layout import Atoms, ByDictionary, Count, Layout
from .sweep import ActiveSet, Luck, SweepMode, Tally, price_atoms, read_draw, sweep_slots
from .tableau import GroupMatrices, compute_spreads, refactorise, start_tableau

# Two chains run, and up to this many where they leave doubt.
MOST_CHAINS = 4
# Each chain tallies this many sweeps of one frame.
SAMPLES = 20
# A sweep costs the square of the number of atoms. Beyond this many the samples are fewer, and only two chains run.
MANY_ATOMS = 100
# While σ² cools, a sweep keeps this share of it.
COOLING = 0.7
# σ² has arrived once its estimate stays above this share of it, a little more than a sweep would keep.
STALLED = 0.8
# σ² may lie this factor from its estimate: above it while cooling, and below it in a push. If the estimate of a chain
# that had arrived falls as far, it cools anew.
LEEWAY = 3.0
# On a wide kernel, several atoms must enter before any of them helps. Until this many have, a push goes deeper.
PUSH_ATOMS = 24
# That deeper push may take σ² this factor below its estimate.
DEEPEST_PUSH = 1000.0
# This many sweeps come before the samples, and at most as many greedy ones after them.
SETTLING = 4
# Half as many slots as atoms stay empty, and at least this many.
LEAST_EMPTY = 4
# A greedy search gives up at this many atoms: it is lost among more, and message passing is quicker.
GREEDY_ATOMS = 48
# The law's scale stays this far above the γ that noise alone would suggest. Weaker atoms would cost nothing.
LEAST_SCALE = 2.0


class Configuration(NamedTuple):
    """Where a chain is: its start, a draw, or an optimum."""

    atoms: Atoms
    gamma: Float[Array, " k"]
    noise_vars: ByDictionary

    def sort_atoms(self) -> "Configuration":
        """Move the atoms to the leading slots."""
        atoms, gamma = lax.sort_key_val(self.atoms, self.gamma)
        return Configuration(atoms, gamma, self.noise_vars)


class ChainPlan(NamedTuple):
    samples: Count  # sweeps to tally; none for a greedy search
    push: Flag  # whether a learned σ² cools past its estimate before it is let go: it can stall above the truth
    most_sweeps: Count

    @property
    def is_greedy(self) -> Flag:
        return self.samples == 0


class ChainProgress(NamedTuple):
    mode: SweepMode  # of the next sweep
    arrival: ByDictionary  # the estimate when σ² arrived
    age: Count  # sweeps since σ² arrived
    sweeps: Count
    kept: Scalar  # the weight of what was tallied before the next sweep: 1 if it still counts, else 0
    tallied: Scalar  # how many sweeps that is
    score: Scalar  # the sum of their log posteriors
    finished: Flag


class SweepOutcome(NamedTuple):
    size: Scalar  # the number of atoms
    moves: Scalar
    last_used: Count  # slot, from 1
    log_posterior: Scalar
    estimate: ByDictionary  # of σ²
    load: ByDictionary  # the share of the rows that the atoms take up
    freedom: ByDictionary  # the shape of σ²'s posterior


class ChainState(NamedTuple):
    active: ActiveSet
    tally: Tally
    size: Scalar  # the number of atoms
    moves: Scalar  # in the last sweep
    scale: Scalar  # of the law of γ
    spreads: Float[Array, "f k"]  # the atoms' variances over σ²
    x: Inexact[Array, "t n"]  # the mean, given the support
    residual: Inexact[Array, "f t m"]
    draws: Configuration  # the ends of the sweeps that were tallied, along a first axis
    progress: ChainProgress

    @property
    def noise_vars(self) -> ByDictionary:
        return self.progress.mode.noise_vars

    @property
    def optimum(self) -> Configuration:
        return Configuration(self.active.atoms, self.active.gamma, self.noise_vars).sort_atoms()


def count_samples(frames: int) -> int:
    """Count the sweeps that a chain tallies. With more frames the posterior is sharper, and fewer will do."""
    return math.ceil(SAMPLES / frames**0.5)


def stack_copies(tree: Tree, copies: int) -> Tree:
    return jax.tree.map(lambda x: lax.broadcast(x, [copies]), tree)


def start_cold(layout: Layout, room: int, unexplained: Inexact[Array, "f t m"]) -> Configuration:
    """Start with no atoms, and take all that is `unexplained` for noise."""
    noise_vars = layout.noise_estimate(layout.compute_misfit(unexplained), 0.0)
    if layout.problem.given.noise_var is not None:
        noise_vars = jnp.maximum(noise_vars, layout.problem.given.noise_var)
    return Configuration(jnp.full(room, layout.groups, jnp.int32), jnp.ones(room, noise_vars.dtype), noise_vars)


def start_warm(layout: Layout, room: int, guess: Guess) -> tuple[Configuration, Scalar]:
    """Start with the strongest atoms of a `guess` that stand above the noise that it leaves. Also count them."""
    cold = start_cold(layout, room, layout.compute_residual(guess.posterior.mean))
    gamma = layout.problem.to_group_gamma(guess.hyper.gamma)
    if layout.members is not None:
        gamma = gamma[layout.members[: layout.groups]]
    gamma, atoms = lax.top_k(jnp.pad(jnp.where(layout.seen, gamma, 0), (0, room)), room)
    used = gamma > jnp.min(cold.noise_vars)
    start = cold._replace(atoms=jnp.where(used, atoms, cold.atoms), gamma=jnp.where(used, gamma, cold.gamma))
    return start, jnp.sum(used, dtype=gamma.dtype)


@eqx.filter_jit
def run_chain(layout: Layout, plan: ChainPlan, start: Configuration, seed: Count, most_draws: int) -> ChainState:
    """Run from a `start` whose atoms are sorted, and keep up to `most_draws` of the tallied sweeps."""
    # The greedy search and the chains share one trace of this. Behind the barrier, XLA finds the same kernels in both.
    plan, start, seed = lax.optimization_barrier((plan, start, seed))
    f = layout.dictionaries
    room = len(start.atoms)
    own_grams = layout.compute_own_grams()
    luck = Luck.make_tables(2 * room + sum(layout.shape))

    def is_running(state: ChainState) -> Flag:
        return ~state.progress.finished & (state.progress.sweeps < plan.most_sweeps)

    def advance_chain(state: ChainState) -> ChainState:
        mode = state.progress.mode
        first_draw = (seed + (MOST_CHAINS + 1) * state.progress.sweeps) * (room + 1)
        gumbel = read_draw(luck.gumbel, first_draw + room, room)
        normal = read_draw(luck.normal, first_draw, 2 * room + f).astype(state.scale.dtype)

        active, log_posterior = _renew_active_set(layout, own_grams, state, gumbel)
        active, tally = sweep_slots(layout, luck, mode, first_draw, active, state.tally.reweigh(state.progress.kept))

        x = layout.unpack(active.tableau.mean, 1, layout.locate_members(active.atoms))
        residual = layout.compute_residual(x)
        spreads = compute_spreads(layout, active.tableau, mode.slots)
        variances = mode.noise_vars[:, None] * spreads
        gamma, scale = _draw_gamma(layout, active, variances, state.scale, mode, normal[f:].reshape(2, room))
        outcome = _measure_sweep(layout, state.active.atoms, active, variances, residual, log_posterior)
        progress = _advance_schedule(layout.problem, plan, room, state.progress, outcome, normal[:f])

        draws = state.draws
        if most_draws:
            row = jnp.where(mode.tallying, progress.tallied.astype(jnp.int32) - 1, most_draws)
            draw = Configuration(active.atoms, active.gamma, mode.noise_vars)
            draws = jax.tree.map(lambda stack, new: stack.at[row].set(new, mode="drop"), draws, draw)
        return ChainState(
            active=active._replace(gamma=gamma),
            tally=tally,
            size=outcome.size,
            moves=outcome.moves,
            scale=scale,
            spreads=spreads,
            x=x,
            residual=residual,
            draws=draws,
            progress=progress,
        )

    first, _ = varying_alike((_start_chain(layout, plan, start, most_draws), layout))
    return lax.while_loop(is_running, advance_chain, first)


def _start_chain(layout: Layout, plan: ChainPlan, start: Configuration, most_draws: int) -> ChainState:
    problem = layout.problem
    room = len(start.atoms)
    used = start.atoms < layout.groups
    size = jnp.sum(used, dtype=start.gamma.dtype)
    precision = jnp.sum(jnp.where(used, 1 / start.gamma, 0))
    active = ActiveSet(
        atoms=start.atoms,
        gamma=start.gamma,
        free=layout.seen.at[start.atoms].set(False, mode="drop"),
        tableau=start_tableau(layout, start.atoms, size.astype(jnp.int32)),
    )
    return ChainState(
        active=active,
        tally=Tally.empty(layout),
        size=size,
        moves=size,
        scale=jnp.where(size > 0, size / precision, problem.energy / problem.frames + problem.floor),
        spreads=jnp.zeros((layout.dictionaries, room), start.gamma.dtype),
        x=problem.zeros,
        residual=layout.y,
        draws=stack_copies(start, most_draws),
        progress=_start_schedule(plan, start.noise_vars, size, room),
    )


def _renew_active_set(
    layout: Layout, own_grams: GroupMatrices, state: ChainState, gumbel: Float[Array, " k"]
) -> tuple[ActiveSet, Scalar]:
    """Draw a γ for each empty slot, and refactorise the tableau. Also return the support's log posterior."""
    active = state.active
    mode = state.progress.mode
    noise_vars = mode.noise_vars
    room = len(active.atoms)
    # While σ² falls, the law may lag far above what is left to explain.
    unexplained = layout.rows * unrolled_sum(noise_vars) / len(noise_vars)
    scale = jnp.where(state.progress.age > 0, state.scale, jnp.minimum(state.scale, unexplained))
    used = active.atoms < layout.groups
    gamma = jnp.where(used, active.gamma, scale * jnp.exp(jnp.where(mode.random, gumbel, 0)))
    ridges = jnp.where(used, noise_vars[:, None] / gamma, 1)
    tableau, volume, misfit = refactorise(
        layout, active.tableau, own_grams, active.atoms, ridges, state.residual, mode.slots
    )
    price = jnp.sum(jnp.where(jnp.arange(room, dtype=jnp.int32) < state.size, price_atoms(layout, room), 0))
    deviance = layout.problem.frames * (volume + layout.rows * jnp.log(noise_vars)) + misfit / noise_vars
    return active._replace(gamma=gamma, tableau=tableau), -price - layout.half * unrolled_sum(deviance)


def _draw_gamma(
    layout: Layout,
    active: ActiveSet,
    variances: Float[Array, "f k"],
    scale: Scalar,
    mode: SweepMode,
    normal: Float[Array, "2 k"],
) -> tuple[Float[Array, " k"], Scalar]:
    """Draw each γ given a draw of x, or in a greedy sweep set it from x's moments. Also update the law's scale."""
    f, d, g = layout.shape
    frames = layout.problem.frames
    values = f * frames * d  # that share one γ
    power = jnp.sum(abs2(active.tableau.mean).reshape(f * frames, -1, d), axis=(0, 2))
    variance = unrolled_sum(variances) / (f * d)
    # Only the error along the mean is drawn. The rest adds its expected power.
    along = sqrt(variance / (2 * layout.half))
    fluctuation = (sqrt(power) + along * normal[0]) ** 2 - power - along**2
    power += values * variance + jnp.where(mode.random, fluctuation, 0)
    shape = 1 + layout.half * values
    gamma = (scale + layout.half * power) / (shape * jnp.where(mode.random, gamma_variates(shape, normal[1]), 1))

    used = active.atoms < g
    precision = jnp.sum(jnp.where(used, 1 / gamma, 0))
    scale = (jnp.sum(used, dtype=gamma.dtype) + 1) / (precision + 1 / scale)
    return gamma, jnp.maximum(scale, LEAST_SCALE * jnp.min(mode.noise_vars) / values**0.5)


def _measure_sweep(
    layout: Layout,
    atoms_before: Atoms,
    active: ActiveSet,
    variances: Float[Array, "f k"],
    residual: Inexact[Array, "f t m"],
    log_posterior: Scalar,
) -> SweepOutcome:
    _, d, g = layout.shape
    used = active.atoms < g
    determined = jnp.sum(jnp.where(used, d - variances / active.gamma, 0), axis=1)
    if layout.problem.structure.positive:
        by_member = jnp.repeat(jnp.where(used, variances, 0) / d, d, axis=1)
        log_posterior += jnp.sum(above_zero(active.tableau.mean, by_member[:, None]).log_mass + math.log(2))
    return SweepOutcome(
        size=jnp.sum(used, dtype=variances.dtype),
        moves=jnp.sum(active.atoms != atoms_before, dtype=variances.dtype),
        last_used=jnp.max(jnp.where(used, jnp.arange(len(used), dtype=jnp.int32) + 1, 0)),
        log_posterior=log_posterior,
        estimate=layout.noise_estimate(layout.compute_misfit(residual), determined),
        load=determined / layout.rows,
        freedom=jnp.maximum(layout.half * layout.problem.frames * (layout.rows - determined), 1),
    )


# The schedule: how each sweep is to run, and when the chain ends.


def _start_schedule(plan: ChainPlan, noise_vars: ByDictionary, size: Scalar, room: int) -> ChainProgress:
    mode = SweepMode(
        noise_vars=noise_vars,
        slots=jnp.minimum(_count_wanted_slots(size), room),
        random=~plan.is_greedy,
        tallying=plan.most_sweeps <= 1,
        raising=plan.is_greedy,
    )
    return ChainProgress(
        mode=mode,
        arrival=jnp.zeros_like(noise_vars),
        age=jnp.zeros_like(plan.samples),
        sweeps=jnp.zeros_like(plan.samples),
        kept=jnp.zeros_like(size),
        tallied=jnp.zeros_like(size),
        score=jnp.zeros_like(size),
        finished=jnp.array(False),
    )


def _advance_schedule(
    problem: Problem, plan: ChainPlan, room: int, last: ChainProgress, swept: SweepOutcome, normal: Float[Array, " f"]
) -> ChainProgress:
    greedy = plan.is_greedy
    sweeps = last.sweeps + 1
    noise_vars, age = _cool_noise(problem, plan, room, last, swept, normal)
    samples = jnp.ceil(plan.samples * (MANY_ATOMS / jnp.maximum(swept.size, MANY_ATOMS)) ** 2).astype(jnp.int32)
    first_greedy = jnp.where(greedy, 1, SETTLING + samples)  # the age at which the samples end

    at_rest = (swept.moves == 0) | (age >= first_greedy + SETTLING)
    finished = ~last.mode.random & (last.age > 0) & (age > 0) & at_rest
    finished |= greedy & _is_hopeless(last, swept, problem.given.noise_var)

    random = ~greedy & (age < first_greedy)
    tallying = jnp.where(greedy, age > 0, random & (age >= SETTLING))
    tallying |= (sweeps + 1 == plan.most_sweeps) & (age < SETTLING)  # a chain that is cut short still has moments
    # A chain that is keeping up does better under the law: atoms with too large a γ freeze in wrong places.
    raising = (age == 0) & (greedy | jnp.any(LEEWAY**2 * noise_vars < swept.estimate))
    # While samples are taken the slots stay as they are, so that a sweep leaves the posterior unchanged.
    steady = jnp.maximum(last.mode.slots, swept.size.astype(jnp.int32) + 2)
    slots = jnp.where(random & (age > 1), steady, _count_wanted_slots(swept.size))
    slots = jnp.clip(slots, swept.last_used, room)
    return ChainProgress(
        mode=SweepMode(noise_vars=noise_vars, slots=slots, random=random, tallying=tallying, raising=raising),
        arrival=jnp.where(age == 0, 0, jnp.where(last.age == 0, swept.estimate, last.arrival)),
        age=age,
        sweeps=sweeps,
        kept=(~greedy & (age > SETTLING)).astype(last.kept.dtype),
        tallied=last.kept * last.tallied + last.mode.tallying,
        score=last.kept * last.score + jnp.where(last.mode.tallying, swept.log_posterior, 0),
        finished=finished,
    )


def _is_hopeless(last: ChainProgress, swept: SweepOutcome, given_noise: Scalar | None) -> Flag:
    """Whether a greedy search has met many atoms: each new one hardly lowers the misfit, or the old keep changing."""
    known = 0 if given_noise is None else given_noise
    expected_fall = STALLED ** jnp.maximum(swept.size / 3 / LEAST_EMPTY, 1)
    slow = jnp.all(swept.estimate - known > expected_fall * (last.mode.noise_vars - known))
    crawling = (swept.moves >= LEAST_EMPTY) & slow & (swept.size == last.mode.slots)
    restless = (swept.moves > LEAST_EMPTY) & (last.age > 0)
    return (swept.size >= GREEDY_ATOMS) | crawling | restless


def _cool_noise(
    problem: Problem, plan: ChainPlan, room: int, last: ChainProgress, swept: SweepOutcome, normal: Float[Array, " f"]
) -> tuple[ByDictionary, Count]:
    """Return the next σ², and its age."""
    given = problem.given.noise_var
    now = last.mode.noise_vars
    estimate = swept.estimate
    cooling = last.age == 0
    had_enough_slots = (swept.size < last.mode.slots) | (last.mode.slots == room)
    stalled = (estimate > STALLED * now) & had_enough_slots
    cooled = jnp.where(plan.is_greedy, estimate, jnp.minimum(COOLING * now, LEEWAY * estimate))
    if given is not None:
        arrived = ~cooling | jnp.all((now <= given) | (plan.is_greedy & stalled))
        age = last.age + arrived
        # A greedy search that has stalled far above σ² would only fill its room.
        stays_above = (age == 0) | (plan.is_greedy & (estimate > LEEWAY * given))
        return jnp.where(stays_above, jnp.maximum(cooled, given), given), age

    deepest = jnp.maximum(estimate / jnp.where(swept.size < PUSH_ATOMS, DEEPEST_PUSH, LEEWAY), problem.floor)
    # With one frame, a fit that takes up much over half the rows is lost. Many frames can use them all.
    has_spare_rows = swept.load < 1 - 0.4 / problem.frames
    pushing = plan.push & cooling & has_spare_rows & (now > deepest)
    arrived = ~cooling | jnp.all(stalled & ~pushing)
    age = jnp.where(jnp.any(LEEWAY * estimate < last.arrival), 0, last.age + arrived)
    cooled = jnp.maximum(cooled, jnp.where(pushing, problem.floor, estimate))
    drawn = estimate / jnp.where(last.mode.random, gamma_variates(swept.freedom, normal), 1)
    return jnp.where(cooling, cooled, drawn), age


def _count_wanted_slots(size: Scalar) -> Count:
    return (size + jnp.maximum(size / 2, LEAST_EMPTY)).astype(jnp.int32)
