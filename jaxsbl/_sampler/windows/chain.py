"""The chain over windows. It follows the matrix sampler's schedule, and learns the same law of γ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from ..._core.gaussian import MOST_MISFIT, fits_like_noise
from ..._core.guess import Guess
from ..._core.problem import Problem
from ..._numerics.arrays import Flag, Scalar, abs2
from ..._numerics.compile import varying_alike
from ..._numerics.control import count_up
from ...operators._base import GramEntries
from ..chain import count_samples, start_cold
from ..gains import Levels
from ..law import Powers, draw_gamma, learn_scales, learn_spectrum, offer_gamma
from ..layout import Atoms, Count, Layout, take_or_fill
from ..luck import Luck, read_draw
from ..schedule import ChainPlan, ChainProgress, SweepOutcome, advance_schedule, start_schedule
from ..supports import SupportPrior
from ..sweep import Sweep
from ..tally import Tally
from ..tiers import Tiers, find_tiers
from .gram import find_entries
from .lattice import WINDOW, Overlaps
from .visit import NEIGHBOURS, ROOM, Draw, Window, redraw_window

# The chain gives up if atoms fill this share of all the windows' slots.
FULLEST = 0.75


class WindowsState(NamedTuple):
    draw: Draw
    tally: Tally
    scale: Scalar  # of the law of γ
    sizes: Float[Array, " n"] | None  # that of each column's band, over it
    progress: ChainProgress

    @property
    def size(self) -> Count:
        """The number of atoms."""
        return jnp.count_nonzero(self.draw.gamma).astype(jnp.int32)

    @property
    def has_sampled(self) -> Flag:
        """The schedule's greedy sweeps would come next. They are left out, since the samples give the support."""
        return ~self.progress.mode.random

    @property
    def noise_var(self) -> Scalar:
        return self.progress.mode.levels.noise_vars[0]


class WindowsChain(NamedTuple):
    """What stays the same throughout a chain."""

    layout: Layout  # of all the columns, with y in its modes
    overlaps: Overlaps
    entries: GramEntries
    tiers: Tiers
    prior: SupportPrior
    luck: Luck

    @staticmethod
    def of(problem: Problem, overlaps: Overlaps) -> "WindowsChain":
        tiers, _ = find_tiers(problem)
        layout = Layout(problem).with_y(tiers.basis.to_modes(problem.y))
        return WindowsChain(
            layout=layout,
            overlaps=overlaps,
            entries=find_entries(problem.matrix.operator, overlaps.lattice),
            tiers=tiers,
            prior=SupportPrior.of(layout, room=layout.groups * ROOM // WINDOW + 1),
            luck=Luck.make_tables(WINDOW + NEIGHBOURS**2),
        )

    def advance(self, plan: ChainPlan, state: WindowsState, key: PRNGKeyArray) -> WindowsState:
        """Redraw the windows in a few passes, and then all that they share."""
        layout = self.layout
        n = layout.groups
        mode = state.progress.mode
        # A cluster that is still stuck when the samples begin spoils them all, so most passes come before them.
        passes = jnp.where(mode.tallying, (self.overlaps.redundancy + 1) // 2, 2 * self.overlaps.redundancy - 1)
        keys = jax.random.split(key)
        own_grams = layout.compute_own_grams()
        sweep = Sweep(layout, own_grams, self.tiers, self.prior, state.sizes, self.luck, mode, first_draw=jnp.int32(0))

        def add_pass(number: Count, last: WindowsState) -> WindowsState:
            draw, tally = self._redraw_windows(sweep, last, jax.random.fold_in(keys[0], number))
            return last._replace(draw=draw, tally=last.tally.merge(tally.reweigh(1 / passes)))

        state = state._replace(tally=state.tally.reweigh(state.progress.kept))
        draw, tally, *_ = count_up(passes, add_pass, state)

        atoms = _list_atoms(draw)
        old_gamma = jnp.where(atoms < n, draw.gamma, 1)
        known = jnp.zeros_like(old_gamma, shape=(1, len(mode.levels.spectrum), n))  # x is drawn, so it has no spread
        powers = Powers.of(layout, atoms, old_gamma, mode.levels, draw.x[None], known)
        normal = jax.random.normal(keys[1], (2 * n + 1,), old_gamma.dtype)
        gamma = draw_gamma(sweep, atoms, powers, state.scale, normal[1:].reshape(2, n))
        scale, sizes = learn_scales(sweep, atoms, gamma, state.scale)

        size = jnp.sum(atoms < n, dtype=gamma.dtype)
        outcome = SweepOutcome(
            size=size * WINDOW / n,  # the schedule counts the atoms that are redrawn together
            moves=jnp.zeros_like(size),  # which only greedy sweeps look at
            log_posterior=jnp.zeros_like(size),  # and this only compares chains
            spectrum=learn_spectrum(layout, atoms, old_gamma, powers, mode.levels.spectrum),
            estimate=layout.noise_estimate(layout.compute_misfit(layout.compute_residual(draw.x)), 0.0),
            load=size[None] / layout.rows,
            freedom=jnp.full(1, layout.half * layout.problem.measurements, size.dtype),
        )
        return WindowsState(
            draw=draw._replace(gamma=jnp.where(atoms < n, gamma, 0)),
            tally=tally,
            scale=scale,
            sizes=sizes,
            progress=advance_schedule(layout.problem, plan, ROOM, state.progress, outcome, normal[:1]),
        )

    def _redraw_windows(self, whole: Sweep, state: WindowsState, key: PRNGKeyArray) -> tuple[Draw, Tally]:
        layout = self.layout
        lattice = self.overlaps.lattice
        n = layout.groups
        # Within a pass, the atoms of other windows count as they were when it began.
        prices = jnp.full(ROOM, self.prior.prices.at[state.size].get(mode="clip"))
        log_odds = jnp.broadcast_to(self.prior.weigh_entries(_list_atoms(state.draw)), n)
        keys = jax.random.split(key, 3)
        normal = jax.random.normal(keys[0], state.draw.x.shape, state.draw.x.dtype)
        shift = jax.random.uniform(keys[1], (2,), jnp.float32)
        first_draw = jax.random.bits(keys[2], dtype=jnp.uint32).astype(jnp.int32)

        def visit(products: Inexact[Array, "t n"], at: Int[Array, " w"], last: Draw) -> tuple[Draw, Tally]:
            inside = jnp.minimum(at, n - 1)
            block = jnp.where((at < n)[:, None] & (at < n), self.entries(inside[:, None], inside[None]), 0)
            window = Window(layout.problem, block=block, products=take_or_fill(products, at))
            sweep = whole._replace(
                layout=window,
                own_grams=window.compute_own_grams(),
                prior=SupportPrior(prices, log_odds[inside], bands=None),
                sizes=None if state.sizes is None else state.sizes[inside],
                first_draw=first_draw + at[0] * (ROOM + 1),
            )
            gumbel = read_draw(self.luck.gumbel, sweep.first_draw + ROOM, ROOM)
            offers = offer_gamma(layout, state.progress, state.scale, gumbel)
            return redraw_window(sweep, last, offers, normal[:, inside])

        def take_turn(turn: Count, so_far: tuple[Draw, Tally]) -> tuple[Draw, Tally]:
            before, _ = so_far
            products = layout.apply_adjoint(layout.compute_residual(before.x))[0]

            def add_window(number: Count, so_far: tuple[Draw, Tally]) -> tuple[Draw, Tally]:
                at = lattice.list_columns(n, shift, turn, number)
                redrawn = visit(products, at, jax.tree.map(lambda part: take_or_fill(part, at), state.draw))
                return jax.tree.map(lambda full, own: full.at[..., at].set(own, mode="drop"), so_far, redrawn)

            return count_up(jnp.prod(lattice.counts // lattice.turns, dtype=jnp.int32), add_window, so_far)

        return count_up(jnp.prod(lattice.turns, dtype=jnp.int32), take_turn, (state.draw, Tally.empty(layout)))


def plan_chain(problem: Problem, most_sweeps: Count) -> ChainPlan:
    samples = jnp.full_like(most_sweeps, count_samples(problem.frames))
    return ChainPlan.alone(problem, samples, most_sweeps)


def run_windows(
    problem: Problem, overlaps: Overlaps, guess: Guess | None, most_sweeps: Count
) -> tuple[WindowsState, Flag]:
    """Run one chain to its end. Also say whether it has given up, because x is not sparse."""
    chain = WindowsChain.of(problem, overlaps)
    plan = plan_chain(problem, most_sweeps)

    def is_running(state: WindowsState) -> Flag:
        is_done = state.has_sampled | (state.progress.sweeps >= most_sweeps)
        return ~is_done & ~_is_crowded(problem, overlaps, state)

    def advance(state: WindowsState) -> WindowsState:
        return chain.advance(plan, state, jax.random.fold_in(jax.random.key(0), state.progress.sweeps))

    first, _ = varying_alike((_start_chain(problem, chain, plan, guess), problem))
    end = lax.while_loop(is_running, advance, first)
    misfit = chain.layout.problem.misfit(end.draw.x) / end.noise_var
    fits = fits_like_noise(misfit, problem.measurements, MOST_MISFIT)
    return end, _is_crowded(problem, overlaps, end) | (end.has_sampled & ~fits)


def _start_chain(problem: Problem, chain: WindowsChain, plan: ChainPlan, guess: Guess | None) -> WindowsState:
    """Start with the probable atoms of a guess, if they are few, and take all that they leave for noise."""
    layout = chain.layout
    draw = Draw(problem.zeros, jnp.zeros_like(problem.x_unit))
    if guess is not None and guess.inclusion is not None:
        is_atom = (guess.inclusion > 0.5) & (guess.hyper.gamma > 0)
        is_atom &= jnp.mean(is_atom) < FULLEST * ROOM / WINDOW
        draw = Draw(is_atom * chain.tiers.basis.to_modes(guess.posterior.mean), is_atom * guess.hyper.gamma)
    levels = Levels(start_cold(layout, ROOM, layout.compute_residual(draw.x)).noise_vars, find_tiers(problem)[1])
    peak = jnp.max(jnp.mean(abs2(layout.apply_adjoint(layout.y)[0]), axis=0))
    return WindowsState(
        draw=draw,
        tally=Tally.empty(layout),
        scale=peak / 10 + problem.floor,  # a typical atom is weaker than the strongest
        sizes=None if problem.structure.prior.bands is None else jnp.ones_like(draw.gamma),
        progress=start_schedule(plan, levels, jnp.zeros_like(peak), ROOM),
    )


def _is_crowded(problem: Problem, overlaps: Overlaps, state: WindowsState) -> Flag:
    """Whether the atoms fill the slots, or are too many to tell from a dense x.

    The data resolve as many directions as stand above the noise. One frame needs two of them for each atom.
    """
    n = len(problem.x_unit)
    powers = jnp.maximum(overlaps.spectrum, 0) * problem.energy / (problem.frames * n)
    resolved = jnp.minimum(jnp.sum(powers / (powers + state.noise_var)), problem.rows)
    is_dense = (state.progress.age > 0) & (state.size > resolved * problem.frames / (problem.frames + 1))
    return is_dense | (state.size > FULLEST * n * ROOM / WINDOW)


def _list_atoms(draw: Draw) -> Atoms:
    """Give each column a slot of its own."""
    n = len(draw.gamma)
    return jnp.where(draw.gamma > 0, jnp.arange(n, dtype=jnp.int32), n)
