"""Several chains, weighed by their scores: the posterior averaged over supports, and one support to report.

Each kind of start gets stuck in its own way, so the chains differ in that.
"""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._core.frames import Moments
from .._core.problem import Problem
from .._numerics.basics import Flag, Scalar, abs2, select, unrolled_sum
from .._numerics.compile import varying_alike
from .chain import (
    MANY_ATOMS,
    MOST_CHAINS,
    ChainPlan,
    ChainState,
    Configuration,
    count_samples,
    run_chain,
    stack_copies,
    start_cold,
)
from .layout import FEW_ENTRIES, Count, Layout, take_or_fill
from .sweep import Tally
from .tableau import choose_room, take_traces

if TYPE_CHECKING:
    from .rounds import Expansion

# Atoms are collinear if the others span over half of one, which inflates its variance by this factor. Two chains then
# often stick in the same wrong place, so their agreement proves little, and all the chains run.
COLLINEAR = 2.0


class Marginals(NamedTuple):
    inclusion: Float[Array, " n"]
    exclusion: Float[Array, " n"]  # 1 − inclusion, with all its digits
    slab: Moments  # given that a coefficient is not zero


class Average(NamedTuple):
    """What the sampler has found."""

    marginals: Marginals
    optimum: Configuration  # a local one, near the mean
    draws: Configuration  # along a first axis, if they were asked for
    shares: Float[Array, " draws"]
    missing: Scalar | None  # the rows that did not count
    sweeps: Count
    finished: Flag
    greedy: Flag  # whether the greedy search found it, and not the chains
    expansion: "Expansion | None" = None  # under a likelihood

    def pick_draws(self, quantiles: Float[Array, "*d"]) -> Configuration:
        """Pick the draws at these quantiles of their shares."""
        ends = jnp.cumsum(self.shares)
        index = jnp.sum(ends <= ends[-1] * quantiles[..., None], axis=-1)
        return jax.tree.map(lambda stack: stack[index], self.draws)


class PooledTally(NamedTuple):
    """The moments of some chains, per sweep."""

    absent: Float[Array, " g"]  # how often each group was not an atom
    scale: Scalar  # of the law of γ
    tally: Tally

    @staticmethod
    def of(end: ChainState) -> "PooledTally":
        sweeps = jnp.maximum(end.progress.tallied, 1)
        absent = jnp.maximum(sweeps - end.tally.weight, 0) / sweeps
        return PooledTally(absent, end.scale, end.tally.reweigh(1 / sweeps))

    def merge(self, other: "PooledTally", share: Scalar) -> "PooledTally":
        return PooledTally(
            absent=(1 - share) * self.absent + share * other.absent,
            scale=(1 - share) * self.scale + share * other.scale,
            tally=self.tally.reweigh(1 - share).merge(other.tally.reweigh(share)),
        )

    def compute_marginals(self, layout: Layout) -> Marginals:
        _, d, g = layout.shape
        # Behind a column of zeros, the prior is all there is to know.
        prior = (jnp.sum(self.tally.weight) + 1) / (layout.choices + 2)
        inclusion = jnp.where(layout.seen, jnp.minimum(self.tally.weight, 1), prior)
        exclusion = jnp.where(layout.seen, self.absent, 1 - prior)
        if layout.problem.ties is not None:
            inclusion = inclusion[layout.problem.ties.groups.labels]
            exclusion = exclusion[layout.problem.ties.groups.labels]
        slab = self.tally.slab
        slab = slab._replace(variance=jnp.where(layout.seen, slab.variance, self.scale))
        slab = jax.tree.map(lambda part: part.reshape(*part.shape[:2], d * g), slab)
        return Marginals(inclusion, exclusion, layout.unpack_moments(slab))


class _Ending(NamedTuple):
    """What is kept of one chain."""

    score: Scalar  # the mean log posterior of its samples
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
    enough: Flag  # whether no more need run


@eqx.filter_jit
def run_chains(problem: Problem, last: Average | None, with_draws: bool, most_sweeps: Count) -> Average:
    """Run chains until they agree. The second goes on from the `last` search; the others start cold, and two push."""
    layout = Layout.of(problem)
    samples = count_samples(problem.frames)
    most_draws = samples if with_draws else 0
    cold = start_cold(layout, choose_room(layout), layout.y)
    m, n = problem.matrix.shape
    if m * n > FEW_ENTRIES and n <= 3 * m:  # a move then reads a row of AᴴA, and not all of A
        layout = layout.with_gram()
    energies = take_traces(layout.compute_own_grams())

    def needs_chain(so_far: _Ensemble) -> Flag:
        return ~so_far.enough & (so_far.chains < MOST_CHAINS)

    def add_chain(so_far: _Ensemble) -> _Ensemble:
        number = so_far.chains
        push = (number == 0) | (number == MOST_CHAINS - 1)
        plan = ChainPlan(jnp.full_like(most_sweeps, samples), push, most_sweeps)
        start = cold if last is None else select(number == 1, last.optimum, cold)
        end = run_chain(layout, plan, start, number + 1, most_draws)

        score = end.progress.score / end.progress.tallied
        ending = _Ending(score=score, x=end.x, optimum=end.optimum, draws=end.draws, tallied=end.progress.tallied)
        endings = jax.tree.map(lambda stack, new: stack.at[number].set(new), so_far.endings, ending)
        inflation = jnp.max(take_or_fill(energies, end.active.atoms) * end.spreads) / layout.width**2
        share, enough = _weigh_chain(endings.score, number, end.size, inflation)
        return _Ensemble(
            pool=so_far.pool.merge(PooledTally.of(end), share),
            endings=endings,
            weights=((1 - share) * so_far.weights).at[number].set(share),
            chains=number + 1,
            sweeps=so_far.sweeps + end.progress.sweeps,
            finished=so_far.finished & end.progress.finished,
            enough=enough,
        )

    sweeps = jnp.zeros_like(most_sweeps) if last is None else last.sweeps
    first, _ = varying_alike((_start_ensemble(layout, cold, most_draws, sweeps), most_sweeps))
    return _average_ensemble(layout, lax.while_loop(needs_chain, add_chain, first))


def _start_ensemble(layout: Layout, cold: Configuration, most_draws: int, sweeps: Count) -> _Ensemble:
    real = layout.problem.y_unit.dtype
    not_run = _Ending(
        score=jnp.array(-jnp.inf, real),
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
        enough=jnp.array(False),
    )


def _weigh_chain(
    scores: Float[Array, " chains"], number: Count, size: Scalar, inflation: Scalar
) -> tuple[Scalar, Flag]:
    """Return the last chain's share of the weight, and whether enough have run at this variance `inflation`."""
    behind = jnp.max(scores) - scores
    scatter = jnp.sqrt(size + 1)
    # A chain that is stuck scores far below the best. Within a score's own scatter it may be the right one in places,
    # so it must count in the error bars.
    odds = jnp.exp(-behind / jnp.maximum(scatter, 2))
    agreed = (jnp.sum(behind < scatter, dtype=jnp.int32) > 1) & (inflation < COLLINEAR)
    return odds[number] / unrolled_sum(odds), agreed | ((size > MANY_ATOMS) & (number > 0))


def _average_ensemble(layout: Layout, ensemble: _Ensemble) -> Average:
    """Average the chains. Among those with some weight, the one that ended nearest the mean gives the optimum."""
    endings = ensemble.endings
    marginals = ensemble.pool.compute_marginals(layout)
    distances = jnp.sum(abs2(endings.x - marginals.inclusion * marginals.slab.mean), axis=(1, 2))
    has_weight = 2 * MOST_CHAINS * ensemble.weights > 1
    nearest = lax.argmin(jnp.where(has_weight, distances, jnp.inf), 0, jnp.int32)
    most_draws = endings.draws.atoms.shape[1]
    was_drawn = jnp.arange(most_draws) < endings.tallied[:, None]
    return Average(
        marginals=marginals,
        optimum=jax.tree.map(lambda stack: stack[nearest], endings.optimum),
        draws=jax.tree.map(lambda stack: stack.reshape(MOST_CHAINS * most_draws, stack.shape[2]), endings.draws),
        shares=jnp.where(was_drawn, (ensemble.weights / endings.tallied)[:, None], 0).ravel(),
        missing=layout.missing,
        sweeps=ensemble.sweeps,
        finished=ensemble.finished,
        greedy=jnp.zeros_like(ensemble.finished),
    )
