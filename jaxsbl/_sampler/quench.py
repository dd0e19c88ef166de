"""The sampler run greedily. It answers very sparse problems at once, and says when it has."""

from typing import NamedTuple

import jax.numpy as jnp

from .._core.hyper import Estimate
from .._core.problem import Problem
from .._numerics.kernels import total, totals
from .._numerics.scalars import Flag, Scalar, abs2, divide, eps, select, tail, unrolled_sum
from . import chain
from .average import Average, Pool
from .blocks import energies
from .chain import Start, State, stacked
from .layout import FEW_ENTRIES, Layout
from .schedule import MOST_CHAINS, QUENCH_ATOMS, Kind, samples_for
from .tableau import Count, room_for

# A quench is clear if a sweep would change less than this many atoms. Columns that overlap with the atoms must be far
# less likely still, since each may be the first of several changes: from twice this, one answer in ten was wrong.
MOST_DOUBT, MOST_OVERLAP = 0.5, 0.02
# What it leaves must pass for noise, to within these nats. A learned σ² could hide anything, so it must be low too.
SURPRISE, MOST_UNEXPLAINED = 5.0, 0.1
# The atoms leave this much of a near copy, over what they leave of most columns: a mean that all share does not count.
NEAR_COPY = 0.2


class Verdict(NamedTuple):
    clear: Flag  # the atoms are beyond doubt
    rivalled: Flag  # a few explain y, but near copies of them might. Message passing would be sure of one


def quench(problem: Problem, guess: Estimate | None, most_sweeps: Count, with_draws: bool) -> tuple[Average, Verdict]:
    layout, none = Layout.of(problem), 0 * most_sweeps
    (count, d, g), whole = layout.shape, room_for(layout)
    # With the chains' room it shares their compiled code, but a large tableau takes longer to clear than to use.
    room = whole if count * whole * (whole + g) * d * d <= FEW_ENTRIES else room_for(layout, QUENCH_ATOMS)
    start = chain.cold_start(layout, room, layout.y)
    if guess is not None:
        warm, guessed = chain.warm_start(layout, room, guess)
        start = select(guessed < QUENCH_ATOMS, warm, start)
    end = chain.run(layout, Kind(none, none > 0, most_sweeps), start, none, 0)

    (atoms, gamma, noise_vars), more = end.optimum, (0, whole - room)
    optimum = Start(jnp.pad(atoms, more, constant_values=g), jnp.pad(gamma, more, constant_values=1), noise_vars)
    size = with_draws * MOST_CHAINS * samples_for(problem.frames)
    draws, shares, progress = stacked(optimum, size), jnp.zeros_like(end.scale, shape=size), end.progress
    found = Average(
        Pool.of(end).marginals(layout), optimum, draws, shares, layout.missing, progress.sweeps, progress.finished
    )
    return found, _verdict(layout, end)


def _verdict(layout: Layout, end: State) -> Verdict:
    problem, count, support = layout.problem, layout.shape[0], end.support
    own, left = (unrolled_sum(energies(s)) for s in (layout.own_grams(), support.tableau.s))
    chance, explained = jnp.where(support.free, end.tally.weight, 0), 1 - divide(left, own)
    change = jnp.where(layout.seen & ~support.free, 1 - end.tally.weight, chance)
    doubt, overlap, unexplained, whole_energy = totals(change, chance * explained, left, own)
    rivalry = total(chance * (1 - explained < NEAR_COPY * divide(unexplained, whole_energy)))
    misfit = unrolled_sum(layout.misfit(end.residual))
    whole = (end.progress.age > 1) & (end.size < QUENCH_ATOMS) & _leaves_noise(layout, end, misfit, unexplained)

    clear = whole & end.progress.finished & (end.moves == 0) & (doubt < MOST_DOUBT) & (overlap < MOST_OVERLAP)
    clear &= ~layout.is_underdetermined(end.size, unrolled_sum(end.progress.noise_vars) / count)
    clear &= problem.given.noise_var is not None or misfit <= MOST_UNEXPLAINED * problem.energy
    return Verdict(clear, whole & (rivalry > MOST_OVERLAP))


def _leaves_noise(layout: Layout, end: State, misfit: Scalar, unexplained: Scalar) -> Flag:
    """`unexplained` is the energy that the atoms leave of all the columns."""
    problem, (count, d, g), tableau, atoms = layout.problem, layout.shape, end.support.tableau, end.size
    values = layout.half * problem.frames
    if problem.given.noise_var is not None:
        freedom = jnp.maximum(problem.rows - count * d * atoms, 1)
        return misfit < tail(values * freedom, SURPRISE) * problem.frames * freedom * problem.given.noise_var
    # Many coefficients, none of which shows alone, leave a residual that lies along A's strong directions.
    # The atoms' products with all the columns say how many of those there are.
    aligned = total(abs2(tableau.fit[..., -g * d :]) / end.progress.noise_vars[:, None, None])
    directions = 1 + (count * d) ** 2 * layout.choices * atoms / (total(abs2(tableau.gram)) + 1)
    white = aligned <= problem.frames * unexplained * tail(values * directions, SURPRISE)
    # Atoms that span the other columns would fit any y that repeats itself as the rows of A do.
    return (white & (unexplained > eps(unexplained.dtype) ** 0.5 * layout.choices)) | (atoms == layout.choices)
