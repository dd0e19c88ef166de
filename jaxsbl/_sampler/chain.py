"""One Markov chain. Between sweeps it draws each γ, and learns their law."""

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .._core.guess import Guess
from .._numerics.arrays import Flag, Scalar
from .._numerics.compile import Tree, varying_alike
from .._numerics.control import update_if
from .gains import Levels, weigh_bounds
from .law import Powers, draw_gamma, learn_scales, learn_spectrum, offer_gamma
from .layout import MOST_NEIGHBOURS, Atoms, ByDictionary, Count, Layout, take_or_fill
from .luck import Luck, read_draw
from .pairs import sweep_pairs
from .schedule import ChainPlan, ChainProgress, SweepOutcome, advance_schedule, start_schedule
from .supports import SupportPrior
from .sweep import ActiveSet, Sweep, sweep_slots
from .tableau import compute_residual, compute_spreads, start_tableau
from .tally import Tally
from .tiers import Spectrum, find_tiers

# Two chains run, and up to this many where they leave doubt.
MOST_CHAINS = 4
# Each chain tallies this many sweeps of one frame.
SAMPLES = 20


class Configuration(NamedTuple):
    """Where a chain is: its start, a draw, or an optimum."""

    atoms: Atoms
    gamma: Float[Array, " k"]
    noise_vars: ByDictionary

    def sort_atoms(self) -> "Configuration":
        """Move the atoms to the leading slots."""
        atoms, gamma = lax.sort_key_val(self.atoms, self.gamma)
        return Configuration(atoms, gamma, self.noise_vars)


class ChainState(NamedTuple):
    active: ActiveSet
    tally: Tally
    moves: Scalar  # in the last sweep
    scale: Scalar  # of the law of γ
    sizes: Float[Array, " g"] | None  # that of each group's band, over it
    spreads: Float[Array, "f b k"]  # the atoms' variances over σ²
    misfit: ByDictionary
    draws: Configuration  # the ends of the sweeps that were tallied, along a first axis
    progress: ChainProgress

    @property
    def noise_vars(self) -> ByDictionary:
        return self.progress.mode.levels.noise_vars

    @property
    def size(self) -> Scalar:
        """The number of atoms."""
        return self.active.size.astype(self.scale.dtype)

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


def start_warm(layout: Layout, room: int, guess: Guess, wanted: Bool[Array, " n"]) -> tuple[Configuration, Flag]:
    """Start with a guess's `wanted` columns that stand above the noise that it leaves.

    Also say whether that is of use: there are some, and they leave half of the room.
    """
    cold = start_cold(layout, room, layout.compute_residual(guess.posterior.mean))
    gamma = layout.to_groups(layout.problem.to_group_gamma(jnp.where(wanted, guess.hyper.gamma, 0)))
    gamma, atoms = lax.top_k(jnp.pad(jnp.where(layout.seen, gamma, 0), (0, room)), room)
    used = gamma > jnp.min(cold.noise_vars)
    start = cold._replace(atoms=jnp.where(used, atoms, cold.atoms), gamma=jnp.where(used, gamma, cold.gamma))
    return start, used[0] & ~used[room // 2]


@eqx.filter_jit
def run_chain(layout: Layout, plan: ChainPlan, start: Configuration, seed: Count, most_draws: int) -> ChainState:
    """Run from a `start` whose atoms are sorted, and keep up to `most_draws` of the tallied sweeps.

    Only the greedy search keeps none. It makes no pair moves either, since every call has to compile it.
    """
    f = layout.dictionaries
    room = len(start.atoms)
    tiers, spectrum = find_tiers(layout.problem)
    layout = layout.with_y(tiers.basis.to_modes(layout.problem.y))
    own_grams = layout.compute_own_grams()
    prior = SupportPrior.of(layout, room)
    luck = Luck.make_tables(2 * room + sum(layout.shape) + MOST_NEIGHBOURS**2)

    def is_running(state: ChainState) -> Flag:
        return ~state.progress.finished & (state.progress.sweeps < plan.most_sweeps)

    def advance_chain(state: ChainState) -> ChainState:
        mode = state.progress.mode
        first_draw = (seed + (MOST_CHAINS + 1) * state.progress.sweeps) * (room + 1)
        sweep = Sweep(layout, own_grams, tiers, prior, state.sizes, luck, mode, first_draw)
        gumbel = read_draw(luck.gumbel, first_draw + room, room)
        normal = read_draw(luck.normal, first_draw, 2 * room + f).astype(state.scale.dtype)
        order = read_draw(luck.normal, first_draw + 1, room)
        order = jnp.where(mode.random, order, state.active.atoms == layout.groups)  # greedy sweeps try new atoms last

        tally = state.tally.reweigh(state.progress.kept)
        offers = offer_gamma(layout, state.progress, state.scale, gumbel)
        active = state.active._replace(gamma=jnp.where(state.active.atoms < layout.groups, state.active.gamma, offers))
        active, tally, log_posterior, _ = sweep_slots(sweep, active, tally, order)
        if most_draws:
            pair_order = read_draw(luck.normal, first_draw + 2, room)
            active = update_if(mode.pairing, partial(sweep_pairs, sweep), active, pair_order)

        misfit = layout.compute_misfit(compute_residual(layout, active.tableau, active.atoms))
        spreads = compute_spreads(layout, active.tableau, active.atoms)
        powers = Powers.of(layout, active.atoms, active.gamma, mode.levels, active.tableau.mean, spreads)
        gamma = draw_gamma(sweep, active.atoms, powers, state.scale, normal[f:].reshape(2, room))
        scale, sizes = learn_scales(sweep, active.atoms, gamma, state.scale)
        outcome = _measure_sweep(sweep, state.active.atoms, active, powers, misfit, log_posterior)
        progress = advance_schedule(layout.problem, plan, room, state.progress, outcome, normal[:f])

        draws = state.draws
        if most_draws:
            row = jnp.where(mode.tallying, progress.tallied.astype(jnp.int32) - 1, most_draws)
            draw = Configuration(active.atoms, active.gamma, mode.levels.noise_vars)
            draws = jax.tree.map(lambda stack, new: stack.at[row].set(new, mode="drop"), draws, draw)
        return ChainState(
            active=active._replace(gamma=gamma),
            tally=tally,
            moves=outcome.moves,
            scale=scale,
            sizes=sizes,
            spreads=spreads,
            misfit=misfit,
            draws=draws,
            progress=progress,
        )

    first, _ = varying_alike((start_chain(layout, plan, start, spectrum, most_draws), layout))
    return lax.while_loop(is_running, advance_chain, first)


def read_mean(layout: Layout, active: ActiveSet) -> Inexact[Array, "t n"]:
    """Return the mean of x given the atoms, frame by frame."""
    tiers, _ = find_tiers(layout.problem)
    return tiers.basis.to_frames(layout.unpack(active.tableau.mean, 1, layout.locate_members(active.atoms)))


def measure_gamma_cost(layout: Layout, state: ChainState) -> Scalar:
    """Estimate the nats that it takes to pick the atoms' γ from their law: more in its tail, and if they are sharp."""
    active = state.active
    sizes = 1 if state.sizes is None else take_or_fill(state.sizes, active.atoms, 1)
    ratio = state.scale * sizes / active.gamma
    sharpening = math.log(1 + layout.half * layout.values_per_group) / 2
    return jnp.sum(ratio - 1 - jnp.log(ratio) + sharpening, where=active.atoms < layout.groups)


def start_chain(
    layout: Layout, plan: ChainPlan, start: Configuration, spectrum: Spectrum, most_draws: int
) -> ChainState:
    problem = layout.problem
    room = len(start.atoms)
    used = start.atoms < layout.groups
    size = jnp.sum(used, dtype=start.gamma.dtype)
    precision = jnp.sum(jnp.where(used, 1 / start.gamma, 0))
    active = ActiveSet(
        atoms=start.atoms,
        gamma=start.gamma,
        size=size.astype(jnp.int32),
        free=layout.seen.at[start.atoms].set(False, mode="drop"),
        tableau=start_tableau(layout, start.atoms),
        is_stale=jnp.array(True),
    )
    return ChainState(
        active=active,
        tally=Tally.empty(layout),
        moves=size,
        scale=jnp.where(size > 0, size / precision, problem.energy / problem.frames + problem.floor),
        sizes=None if problem.structure.prior.bands is None else jnp.ones(layout.groups, size.dtype),
        spreads=jnp.zeros((layout.dictionaries, len(spectrum), room), start.gamma.dtype),
        misfit=layout.compute_misfit(layout.y),
        draws=stack_copies(start, most_draws),
        progress=start_schedule(plan, Levels(start.noise_vars, spectrum), size, room),
    )


def _measure_sweep(
    sweep: Sweep,
    atoms_before: Atoms,
    active: ActiveSet,
    powers: Powers,
    misfit: ByDictionary,
    log_posterior: Scalar,
) -> SweepOutcome:
    layout = sweep.layout
    f, d, _ = layout.shape
    frames = layout.problem.frames
    spectrum = sweep.mode.levels.spectrum
    determined = jnp.sum(powers.determined, axis=(1, 2)) / frames
    if layout.problem.structure.positive:
        mean = sweep.tiers.basis.to_frames(active.tableau.mean).reshape(f, frames, -1, d).mT
        variance = jnp.sum(spectrum[:, None] * powers.variance, axis=1) / (frames * d)
        log_posterior += jnp.sum(weigh_bounds(mean, variance[:, None, None], spectrum))
    return SweepOutcome(
        size=active.size.astype(determined.dtype),
        moves=jnp.sum(active.atoms != atoms_before, dtype=determined.dtype),
        log_posterior=log_posterior,
        spectrum=learn_spectrum(layout, active.atoms, active.gamma, powers, spectrum),
        estimate=layout.noise_estimate(misfit, determined),
        load=determined / layout.rows,
        freedom=jnp.maximum(layout.half * frames * (layout.rows - determined), 1),
    )
