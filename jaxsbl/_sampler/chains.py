"""Several chains, weighed by their scores. Each kind of start gets stuck in its own way, so they differ in that."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._core.problem import Problem
from .._numerics.compile import varying_alike
from .._numerics.kernels import in_one_kernel, largest, sums
from .._numerics.scalars import Flag, Scalar, abs2, select, unrolled_sum
from . import chain
from .average import Average, Pool
from .blocks import energies
from .chain import Start, stacked
from .layout import FEW_ENTRIES, Layout, taken
from .schedule import MANY_ATOMS, MOST_CHAINS, Kind, samples_for
from .tableau import Count, room_for
from .tally import Tally

# Atoms are collinear if the others span over half of one, which inflates its variance by this factor. Two chains then
# often stick in the same wrong place, so their agreement proves little, and all the chains run.
COLLINEAR = 2.0


class Ending(NamedTuple):
    """What is kept of one chain."""

    score: Scalar  # the mean log posterior of its samples
    x: Inexact[Array, "t n"]
    optimum: Start
    draws: Start
    tallied: Scalar


class Gathered(NamedTuple):
    pool: Pool
    endings: Ending  # along a first axis
    weights: Float[Array, " chains"]
    chains: Count  # so far
    sweeps: Count
    finished: Flag
    enough: Flag  # chains have run


@eqx.filter_jit
def chains(problem: Problem, last: Average | None, with_draws: bool, most_sweeps: Count) -> Average:
    """The second chain goes on from the `last` search. The others cool from nothing, and two of them push."""
    layout, (m, n), kept = Layout.of(problem), problem.matrix.shape, with_draws * samples_for(problem.frames)
    cold, none, zero = chain.cold_start(layout, room_for(layout), layout.y), 0 * most_sweeps, 0 * problem.y_unit
    if m * n > FEW_ENTRIES and n <= 3 * m:  # a move then reads a row of AᴴA, and not all of A
        layout = layout.with_gram()
    own = energies(layout.own_grams())

    def going(so_far: Gathered) -> Flag:
        return ~so_far.enough & (so_far.chains < MOST_CHAINS)

    def gather(so_far: Gathered) -> Gathered:
        number = so_far.chains
        kind = Kind(none + samples_for(problem.frames), (number == 0) | (number == MOST_CHAINS - 1), most_sweeps)
        end = chain.run(
            layout, kind, cold if last is None else select(number == 1, last.optimum, cold), number + 1, kept
        )
        progress = end.progress
        ending = Ending(progress.score / progress.tallied, end.x, end.optimum, end.draws, progress.tallied)
        endings = jax.tree.map(lambda stack, new: stack.at[number].set(new), so_far.endings, ending)
        inflation = largest(taken(own, end.support.atoms) * end.spreads) / layout.shape[1] ** 2
        share, enough = _weighed(endings.score, number, end.size, inflation)
        weights = ((1 - share) * so_far.weights).at[number].set(share)
        sweeps, finished = so_far.sweeps + progress.sweeps, so_far.finished & progress.finished
        pool = so_far.pool.joined(Pool.of(end), share)
        return Gathered(pool, endings, weights, number + 1, sweeps, finished, enough)

    tally = Tally.empty(layout.shape, problem.y)
    endings = stacked(Ending(zero - jnp.inf, problem.zeros, cold, stacked(cold, kept), zero + 1), MOST_CHAINS)
    pool = Pool(tally.weight, zero, tally)
    sweeps = none if last is None else last.sweeps
    first = Gathered(pool, endings, stacked(zero, MOST_CHAINS), none, sweeps, none == 0, none > 0)
    pool, endings, weights, _, sweeps, finished, _ = lax.while_loop(going, gather, varying_alike(first))

    marginals = pool.marginals(layout)
    distances = sums(abs2(endings.x - marginals.inclusion * marginals.slab.mean).reshape(MOST_CHAINS, -1))[0]
    nearest = lax.argmin(jnp.where(2 * MOST_CHAINS * weights > 1, distances, jnp.inf), 0, jnp.int32)
    optimum = jax.tree.map(lambda stack: stack[nearest], endings.optimum)
    draws = jax.tree.map(lambda stack: stack.reshape(MOST_CHAINS * kept, stack.shape[2]), endings.draws)
    shares = jnp.where(jnp.arange(kept) < endings.tallied[:, None], (weights / endings.tallied)[:, None], 0)
    return Average(marginals, optimum, draws, shares.ravel(), layout.missing, sweeps, finished)


@in_one_kernel
def _weighed(scores: Float[Array, " chains"], number: Count, atoms: Scalar, inflation: Scalar) -> tuple[Scalar, Flag]:
    """The last chain's share of the weight, and whether enough have run, given the largest variance `inflation`."""
    behind, scatter = jnp.max(scores) - scores, jnp.sqrt(atoms + 1)
    # A chain that is stuck scores far below the best. Within a score's own scatter it may be the right one in places,
    # so it must count in the error bars.
    odds = jnp.exp(-behind / jnp.maximum(scatter, 2))
    agreed = (unrolled_sum((behind < scatter).astype(jnp.int32)) > 1) & (inflation < COLLINEAR)
    return odds[number] / unrolled_sum(odds), agreed | ((atoms > MANY_ATOMS) & (number > 0))
