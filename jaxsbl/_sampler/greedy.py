"""The greedy search: one chain that takes the best choice at every step.

It answers very sparse problems at once, and says when it has.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._core.gaussian import fits_like_noise
from .._core.guess import Guess
from .._core.problem import Problem
from .._core.survey import SAMPLED_COLUMNS, is_local
from .._numerics.arrays import Flag, Scalar, abs2, divide, eps, select, unrolled_sum
from .averaging import Average, PooledTally
from .chain import MOST_CHAINS, ChainState, count_samples, run_chain, stack_copies, start_cold, start_warm
from .groupwise import take_traces
from .layout import Count, Layout
from .schedule import GREEDY_ATOMS, ChainPlan
from .tableau import choose_room

# A greedy search is clear if a sweep would change less than this many atoms.
MOST_DOUBT = 0.5
# Columns that overlap with the atoms must be far less likely still, since each may be the first of several changes:
# from twice this, one answer in ten was wrong.
MOST_OVERLAP = 0.02
# What the search leaves must pass for noise, to within these nats.
SURPRISE = 5.0
# A learned σ² could hide anything, so the misfit must also be below this share of y's energy.
MOST_UNEXPLAINED = 0.1
# The atoms leave this much of a near copy, over what they leave of most columns: a mean that all share does not count.
NEAR_COPY = 0.2


class GreedyVerdict(NamedTuple):
    clear: Flag  # the atoms are beyond doubt
    coherent: Flag  # they have near copies, or overlap with a few neighbours only. Message passing would be misled


def search_greedily(problem: Problem, guess: Guess | None, most_sweeps: Count) -> tuple[Average, GreedyVerdict]:
    """Run a chain that takes the best choice at every step. Its result has the same shapes as the chains'."""
    layout = Layout.of(problem)
    full_room = choose_room(layout)
    room = choose_room(layout, GREEDY_ATOMS)
    start = start_cold(layout, room, layout.y)
    if guess is not None:
        warm, _ = start_warm(layout, room, guess, guess.hyper.gamma > 0)
        start = select(jnp.sum(warm.atoms < layout.groups) < GREEDY_ATOMS, warm, start)
    plan = ChainPlan.alone(problem, samples=jnp.zeros_like(most_sweeps), most_sweeps=most_sweeps)
    end = run_chain(layout, plan, start, jnp.zeros_like(most_sweeps), 0)

    optimum = end.optimum
    optimum = optimum._replace(
        atoms=jnp.pad(optimum.atoms, (0, full_room - room), constant_values=layout.groups),
        gamma=jnp.pad(optimum.gamma, (0, full_room - room), constant_values=1),
    )
    draws = MOST_CHAINS * count_samples(problem.frames)
    average = Average(
        pool=PooledTally.of(end),
        optimum=optimum,
        draws=stack_copies(optimum, draws),
        shares=jnp.zeros_like(end.scale, shape=draws),
        evidence=end.progress.score,
        missing=layout.missing,
        sweeps=end.progress.sweeps,
        finished=end.progress.finished,
        greedy=jnp.ones_like(end.progress.finished),
    )
    return average, _judge_search(layout, end)


def _has_local_atoms(layout: Layout, end: ChainState) -> Flag:
    """Ask of the first few atoms what the survey of A would ask, which spares its eigendecomposition."""
    if layout.members is not None:  # the products are then not cosines
        return jnp.zeros_like(end.progress.finished)
    atoms = end.active.atoms[:SAMPLED_COLUMNS, None]
    cosines = jnp.abs(end.active.tableau.gram[0, 0, :SAMPLED_COLUMNS])
    is_other = (atoms < layout.groups) & (atoms != jnp.arange(layout.groups, dtype=jnp.int32))
    return is_local(jnp.where(is_other, cosines, 0), layout.problem.matrix.shape[0])


def _judge_search(layout: Layout, end: ChainState) -> GreedyVerdict:
    problem = layout.problem
    # Each group's energy, and what the atoms leave of it.
    energies = jnp.sum(take_traces(layout.compute_own_grams())[:, 0], axis=0)
    left = jnp.sum(take_traces(end.active.tableau.s)[:, 0], axis=0)
    explained = 1 - divide(left, energies)
    unexplained = jnp.sum(left)
    is_near_copy = 1 - explained < NEAR_COPY * divide(unexplained, jnp.sum(energies))

    # The chance that one more sweep would bring each group in, and the changes that it would make.
    chance = jnp.where(end.active.free, end.tally.weight, 0)
    doubt = jnp.sum(jnp.where(layout.seen & ~end.active.free, 1 - end.tally.weight, chance))
    overlap = jnp.sum(chance * explained)
    rivalry = jnp.sum(jnp.where(is_near_copy, chance, 0))

    misfit = unrolled_sum(end.misfit)
    explains_y = (end.progress.age > 1) & (end.size < GREEDY_ATOMS) & _leaves_noise(layout, end, misfit, unexplained)
    clear = explains_y & end.progress.finished & (end.moves == 0) & (doubt < MOST_DOUBT) & (overlap < MOST_OVERLAP)
    clear &= ~layout.is_underdetermined(end.active.atoms, unrolled_sum(end.noise_vars) / layout.dictionaries)
    if problem.given.noise_var is None:
        clear &= misfit <= MOST_UNEXPLAINED * problem.energy
    rivalled = explains_y & (rivalry > MOST_OVERLAP)
    return GreedyVerdict(clear=clear, coherent=rivalled | _has_local_atoms(layout, end))


def _leaves_noise(layout: Layout, end: ChainState, misfit: Scalar, unexplained: Scalar) -> Flag:
    """Whether the residual passes for noise. `unexplained` is the energy that the atoms leave of all the columns."""
    problem = layout.problem
    f, d, g = layout.shape
    tableau = end.active.tableau
    if problem.given.noise_var is not None:
        freedom = jnp.maximum(problem.rows - f * d * end.size, 1)
        return fits_like_noise(misfit / problem.noise_var, problem.frames * freedom, nats=SURPRISE, half=layout.half)
    # Many coefficients, none of which shows alone, leave a residual that lies along A's strong directions.
    # The atoms' products with all the columns say how many of those there are.
    aligned = jnp.sum(abs2(tableau.fit[..., -g * d :]) / end.noise_vars[:, None, None])
    directions = 1 + (f * d) ** 2 * layout.choices * end.size / (jnp.sum(abs2(tableau.gram)) + 1)
    along_each = aligned * directions / jnp.maximum(unexplained, jnp.finfo(aligned.dtype).tiny)
    white = fits_like_noise(along_each, problem.frames * directions, nats=SURPRISE, half=layout.half)
    # Atoms that span the other columns would fit any y that repeats itself as the rows of A do.
    leaves_some = unexplained > eps(unexplained.dtype) ** 0.5 * layout.choices
    return (white & leaves_some) | (end.size == layout.choices)
