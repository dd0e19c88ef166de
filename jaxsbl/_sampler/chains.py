"""Several chains, weighed by their scores: the posterior averaged over supports, and one support to report.

They differ in how they start, since each kind of start gets stuck in its own way.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import entr
from jaxtyping import Array, Float, Inexact

from .._core.guess import Guess
from .._core.problem import Problem
from .._numerics.arrays import Flag, Scalar, abs2, select, unrolled_sum
from .._numerics.compile import varying_alike
from .averaging import Average, PooledTally
from .chain import (
    MOST_CHAINS,
    Configuration,
    count_samples,
    measure_gamma_cost,
    read_mean,
    run_chain,
    stack_copies,
    start_cold,
    start_warm,
)
from .groupwise import take_traces
from .layout import FEW_ENTRIES, Count, Layout, take_or_fill
from .schedule import MANY_ATOMS, ChainPlan, measure_scatter
from .tableau import choose_room
from .tally import Tally

# Atoms are collinear if the others span over half of one, which inflates its variance by this factor. Two chains then
# often stick in the same wrong place, so their agreement proves little, and all the chains run.
COLLINEAR = 2.0
# A chain that goes on from an earlier solution takes the columns that were at least this probable there.
LEAST_INCLUSION = 0.05


class WarmStart(NamedTuple):
    """An earlier solution. It counts as a chain that has run: one that goes on from it and agrees with it is enough."""

    configuration: Configuration
    inclusion: Float[Array, " n"]
    usable: Flag

    @staticmethod
    def of(problem: Problem, guess: Guess | None) -> "WarmStart | None":
        if guess is None:
            return None
        assert guess.inclusion is not None
        layout = Layout.of(problem)
        likely = guess.inclusion > LEAST_INCLUSION  # a solution that is not sparse has a γ for every column
        configuration, usable = start_warm(layout, choose_room(layout), guess, likely)
        return WarmStart(configuration, guess.inclusion, usable)

    def agrees(self, layout: Layout, inclusion: Float[Array, " n"]) -> Flag:
        """Whether these probabilities differ from the start's by less than a quarter of both their sums."""
        once = 1 / layout.problem.members  # each group counts once
        difference = jnp.sum(once * jnp.abs(inclusion - self.inclusion))
        return self.usable & (4 * difference < jnp.sum(once * (inclusion + self.inclusion)))


class _Ending(NamedTuple):
    """What is kept of one chain."""

    score: Scalar  # the mean log posterior of its samples
    gamma_cost: Scalar  # which that leaves out
    x: Inexact[Array, "t n"]
    optimum: Configuration
    draws: Configuration
    tallied: Scalar


class _Ensemble(NamedTuple):
    """The chains that have run so far."""

    pool: PooledTally
    endings: _Ending  # along a first axis
    weights: Float[Array, " chains"]
    chains: Count
    sweeps: Count
    finished: Flag  # whether all of them did
    agreed: Flag  # whether all their scores are close
    enough: Flag  # whether no more need run


@eqx.filter_jit
def run_chains(problem: Problem, last: Average | None, warm: WarmStart | None, most_sweeps: Count) -> Average:
    """Run chains until they agree. The first goes on from a `warm` start, and the second from the `last` search."""
    layout = Layout.of(problem)
    samples = count_samples(problem.frames)
    cold = start_cold(layout, choose_room(layout), layout.y)
    m, n = problem.matrix.shape
    if m * n > FEW_ENTRIES and n <= 3 * m:  # a move then reads a row of AᴴA, and not all of A
        layout = layout.with_gram()
    energies = take_traces(layout.compute_own_grams())

    def needs_chain(so_far: _Ensemble) -> Flag:
        return ~so_far.enough & (so_far.chains < MOST_CHAINS)

    def plan_chain(so_far: _Ensemble) -> tuple[ChainPlan, Configuration]:
        number = so_far.chains
        start = cold if last is None else select(number == 1, last.optimum, cold)
        sweeps = jnp.full_like(most_sweeps, samples)
        push = number == 0
        if warm is not None:
            resumes = warm.usable & (number == 0)
            start = select(resumes, warm.configuration, start)
            sweeps = jnp.where(resumes, (sweeps + 1) // 2, sweeps)  # the start has taken the other half
            push = number == jnp.where(warm.usable, 1, 0)
        # The last chain pushes too, unless those that did not have kept up.
        push |= (number == MOST_CHAINS - 1) & ~so_far.agreed
        return ChainPlan(samples=sweeps, push=push, most_sweeps=most_sweeps, rival=jnp.max(so_far.endings.score)), start

    def add_chain(so_far: _Ensemble) -> _Ensemble:
        number = so_far.chains
        plan, start = plan_chain(so_far)
        end = run_chain(layout, plan, start, number + 1, samples)

        score = end.progress.score / end.progress.tallied
        ending = _Ending(
            score=score,
            gamma_cost=measure_gamma_cost(layout, end),
            x=read_mean(layout, end.active),
            optimum=end.optimum,
            draws=end.draws,
            tallied=end.progress.tallied,
        )
        endings = jax.tree.map(lambda stack, new: stack.at[number].set(new), so_far.endings, ending)
        share, leaders = _weigh_chain(endings.score, number, end.size)
        inflation = jnp.max(take_or_fill(energies, end.active.atoms) * end.spreads) / layout.width**2
        enough = ((leaders > 1) & (inflation < COLLINEAR)) | ((end.size > MANY_ATOMS) & (number > 0))
        pool = so_far.pool.merge(PooledTally.of(end), share)
        if warm is not None:
            enough |= (number == 0) & warm.agrees(layout, pool.compute_marginals(layout).inclusion)
        return _Ensemble(
            pool=pool,
            endings=endings,
            weights=((1 - share) * so_far.weights).at[number].set(share),
            chains=number + 1,
            sweeps=so_far.sweeps + end.progress.sweeps,
            finished=so_far.finished & end.progress.finished,
            agreed=leaders > number,
            enough=enough,
        )

    sweeps = jnp.zeros_like(most_sweeps) if last is None else last.sweeps
    first, _ = varying_alike((_start_ensemble(layout, cold, samples, sweeps), most_sweeps))
    return _average_ensemble(layout, lax.while_loop(needs_chain, add_chain, first))


def _start_ensemble(layout: Layout, cold: Configuration, most_draws: int, sweeps: Count) -> _Ensemble:
    real = layout.problem.y_unit.dtype
    not_run = _Ending(
        score=jnp.array(-jnp.inf, real),
        gamma_cost=jnp.zeros((), real),
        x=layout.problem.zeros,
        optimum=cold,
        draws=stack_copies(cold, most_draws),
        tallied=jnp.ones((), real),
    )
    return _Ensemble(
        pool=PooledTally(jnp.zeros(layout.groups, real), jnp.zeros((), real), Tally.empty(layout)),
        endings=stack_copies(not_run, MOST_CHAINS),
        weights=jnp.zeros(MOST_CHAINS, real),
        chains=jnp.zeros_like(sweeps),
        sweeps=sweeps,
        finished=jnp.array(True),
        agreed=jnp.array(False),
        enough=jnp.array(False),
    )


def _weigh_chain(scores: Float[Array, " chains"], number: Count, size: Scalar) -> tuple[Scalar, Count]:
    """Return the last chain's share of the weight, and count the chains whose scores are close to the best."""
    behind = jnp.max(scores) - scores
    scatter = measure_scatter(size)
    # A chain that is stuck scores far below the best. Within a score's own scatter it may be the right one in places,
    # so it must count in the error bars.
    odds = jnp.exp(-behind / scatter)
    return odds[number] / unrolled_sum(odds), jnp.sum(behind < scatter, dtype=jnp.int32)


def _average_ensemble(layout: Layout, ensemble: _Ensemble) -> Average:
    """Average the chains. Among those with some weight, the one that ended nearest the mean gives the optimum."""
    endings = ensemble.endings
    marginals = ensemble.pool.compute_marginals(layout)
    distances = jnp.sum(abs2(endings.x - marginals.inclusion * marginals.slab.mean), axis=(1, 2))
    has_weight = 2 * MOST_CHAINS * ensemble.weights > 1
    nearest = lax.argmin(jnp.where(has_weight, distances, jnp.inf), 0, jnp.int32)
    most_draws = endings.draws.atoms.shape[1]
    was_drawn = jnp.arange(most_draws) < endings.tallied[:, None]
    # The evidence is the mean log posterior plus the supports' entropy, which is taken as that of independent atoms.
    score = jnp.sum(ensemble.weights * (endings.score - endings.gamma_cost), where=ensemble.weights > 0)
    return Average(
        pool=ensemble.pool,
        optimum=jax.tree.map(lambda stack: stack[nearest], endings.optimum),
        draws=jax.tree.map(lambda stack: stack.reshape(MOST_CHAINS * most_draws, stack.shape[2]), endings.draws),
        shares=jnp.where(was_drawn, (ensemble.weights / endings.tallied)[:, None], 0).ravel(),
        evidence=score + jnp.sum(entr(ensemble.pool.tally.weight)),
        missing=layout.missing,
        sweeps=ensemble.sweeps,
        finished=ensemble.finished,
        greedy=jnp.zeros_like(ensemble.finished),
    )
