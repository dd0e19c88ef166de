"""Several chains, weighed by their scores: the posterior averaged over supports, and one support to report.

One greedy chain runs first. It answers very sparse problems at once, and says when it has. The others differ in how
they start, since each kind of start gets stuck in its own way.
"""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._core.frames import Moments
from .._core.gaussian import fits_like_noise
from .._core.pose import Guess
from .._core.problem import Problem
from .._numerics.arrays import Flag, Scalar, abs2, divide, eps, select, unrolled_sum
from .._numerics.compile import varying_alike
from .chain import (
    GREEDY_ATOMS,
    MANY_ATOMS,
    MOST_CHAINS,
    ChainPlan,
    ChainState,
    Configuration,
    count_samples,
    run_chain,
    stack_copies,
    start_cold,
    start_warm,
)
from .layout import FEW_ENTRIES, Count, Layout, take_or_fill
from .sweep import Tally
from .tableau import choose_room, take_traces

if TYPE_CHECKING:
    from .rounds import Expansion


# Atoms are collinear if the others span over half of one, which inflates its variance by this factor. Two chains then
# often stick in the same wrong place, so their agreement proves little, and all the chains run.
COLLINEAR = 2.0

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
