"""The sampler run greedily. It answers very sparse problems at once, and says when it has."""

from typing import NamedTuple

import jax.numpy as jnp

from .._core.gaussian import fits_like_noise
from .._core.problem import Problem
from .._core.start import Guess
from .._numerics.basics import Flag, Scalar, abs2, divide, eps, select, unrolled_sum
from .chain import (
    GREEDY_ATOMS,
    MOST_CHAINS,
    ChainPlan,
    ChainState,
    count_samples,
    run_chain,
    stack_copies,
    start_cold,
    start_warm,
)
from .chains import Average, PooledTally
from .layout import FEW_ENTRIES, Count, Layout
from .tableau import choose_room, take_traces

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
    rivalled: Flag  # a few explain y, but near copies of them might. Message passing would be sure of one


def search_greedily(
    problem: Problem, guess: Guess | None, most_sweeps: Count, with_draws: bool
) -> tuple[Average, GreedyVerdict]:
    """Run a chain that takes the best choice at every step. Its result has the same shapes as the chains'."""
    layout = Layout.of(problem)
    f, d, g = layout.shape
    full_room = choose_room(layout)
    # With the chains' room it shares their compiled code, but a large tableau takes longer to clear than to use.
    is_small = f * full_room * (full_room + g) * d * d <= FEW_ENTRIES
    room = full_room if is_small else choose_room(layout, GREEDY_ATOMS)
    start = start_cold(layout, room, layout.y)
    if guess is not None:
        warm, size = start_warm(layout, room, guess)
        start = select(size < GREEDY_ATOMS, warm, start)
    plan = ChainPlan(jnp.zeros_like(most_sweeps), jnp.zeros_like(most_sweeps, bool), most_sweeps)
    end = run_chain(layout, plan, start, jnp.zeros_like(most_sweeps), 0)

    optimum = end.optimum
    optimum = optimum._replace(
        atoms=jnp.pad(optimum.atoms, (0, full_room - room), constant_values=g),
        gamma=jnp.pad(optimum.gamma, (0, full_room - room), constant_values=1),
    )
    draws = MOST_CHAINS * count_samples(problem.frames) if with_draws else 0
    average = Average(
        marginals=PooledTally.of(end).compute_marginals(layout),
        optimum=optimum,
        draws=stack_copies(optimum, draws),
        shares=jnp.zeros_like(end.scale, shape=draws),
        missing=layout.missing,
        sweeps=end.progress.sweeps,
        finished=end.progress.finished,
        greedy=jnp.ones_like(end.progress.finished),
    )
    return average, _judge_search(layout, end)


def _judge_search(layout: Layout, end: ChainState) -> GreedyVerdict:
    problem = layout.problem
    # Each group's energy, and what the atoms leave of it.
    energies = unrolled_sum(take_traces(layout.compute_own_grams()))
    left = unrolled_sum(take_traces(end.active.tableau.s))
    explained = 1 - divide(left, energies)
    unexplained = jnp.sum(left)
    is_near_copy = 1 - explained < NEAR_COPY * divide(unexplained, jnp.sum(energies))

    # The chance that one more sweep would bring each group in, and the changes that it would make.
    chance = jnp.where(end.active.free, end.tally.weight, 0)
    doubt = jnp.sum(jnp.where(layout.seen & ~end.active.free, 1 - end.tally.weight, chance))
    overlap = jnp.sum(chance * explained)
    rivalry = jnp.sum(jnp.where(is_near_copy, chance, 0))

    misfit = unrolled_sum(layout.compute_misfit(end.residual))
    explains_y = (end.progress.age > 1) & (end.size < GREEDY_ATOMS) & _leaves_noise(layout, end, misfit, unexplained)
    clear = explains_y & end.progress.finished & (end.moves == 0) & (doubt < MOST_DOUBT) & (overlap < MOST_OVERLAP)
    clear &= ~layout.is_underdetermined(end.size, unrolled_sum(end.noise_vars) / layout.dictionaries)
    if problem.given.noise_var is None:
        clear &= misfit <= MOST_UNEXPLAINED * problem.energy
    return GreedyVerdict(clear=clear, rivalled=explains_y & (rivalry > MOST_OVERLAP))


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
