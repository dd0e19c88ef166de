"""One Markov chain. Between sweeps it draws each γ, under an inverse-gamma law of shape 1 whose scale it learns."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._core.hyper import Estimate
from .._numerics.compile import varying_alike
from .._numerics.control import count_up
from .._numerics.kernels import largest, sums, total, totals
from .._numerics.scalars import Flag, Scalar, Tree, abs2, gamma_variates, numbered, sqrt, unrolled_sum
from .._numerics.truncation import above_zero
from . import tableau
from .layout import Atoms, ByDictionary, Layout
from .luck import Luck, drawn
from .schedule import MOST_CHAINS, Kind, Outcome, Progress, advanced, first_progress
from .sweep import Support, prices, sweep
from .tableau import Count
from .tally import Tally

# The law's scale stays this far above the γ that noise alone would suggest. Weaker atoms would cost nothing.
LEAST_SCALE = 2.0


class Start(NamedTuple):
    atoms: Atoms
    gamma: Float[Array, " k"]
    noise_vars: ByDictionary

    def packed(self) -> "Start":
        """With the atoms in the leading places."""
        return Start(*lax.sort_key_val(self.atoms, self.gamma), self.noise_vars)


class State(NamedTuple):
    support: Support
    tally: Tally
    size: Scalar  # the number of atoms
    moves: Scalar  # in the last sweep
    scale: Scalar  # of the law of γ
    spreads: Float[Array, "f k"]  # the atoms' variances over σ²
    x: Inexact[Array, "t n"]  # the mean, given the support
    residual: Inexact[Array, "f t m"]
    draws: Start  # the ends of the sweeps that were tallied, along a first axis
    progress: Progress

    @property
    def optimum(self) -> Start:
        return Start(self.support.atoms, self.support.gamma, self.progress.noise_vars).packed()


def cold_start(layout: Layout, room: int, unexplained: Inexact[Array, "f t m"]) -> Start:
    """No atoms, and all that is `unexplained` taken for noise."""
    noise_vars, given = layout.noise_estimate(layout.misfit(unexplained), 0.0), layout.problem.given.noise_var
    noise_vars = noise_vars if given is None else jnp.maximum(noise_vars, given)
    return Start(jnp.full(room, layout.shape[2], jnp.int32), jnp.ones(room, noise_vars.dtype), noise_vars)


def warm_start(layout: Layout, room: int, guess: Estimate) -> tuple[Start, Scalar]:
    """The strongest atoms of a `guess` that stand above the noise that it leaves, and their number."""
    cold, gamma = (
        cold_start(layout, room, layout.residual(guess.posterior.mean)),
        layout.problem.shared(guess.hyper.gamma),
    )
    gamma = gamma if layout.members is None else gamma[layout.members[: layout.shape[2]]]
    gamma, atoms = lax.top_k(jnp.pad(jnp.where(layout.seen, gamma, 0), (0, room)), room)
    used = gamma > jnp.min(cold.noise_vars)
    start = Start(jnp.where(used, atoms, cold.atoms), jnp.where(used, gamma, cold.gamma), cold.noise_vars)
    return start, total(used.astype(gamma.dtype))


def stacked(tree: Tree, copies: int) -> Tree:
    return jax.tree.map(lambda x: lax.broadcast(x, [copies]), tree)


@eqx.filter_jit
def run(layout: Layout, kind: Kind, start: Start, number: Count, kept: int) -> State:
    """From a packed `start`, with room for `kept` draws. Chains that differ in `number` differ in their luck."""
    # The quench and the chains share one trace of this. Behind the barrier, XLA finds the same kernels in both too.
    kind, start, number = lax.optimization_barrier((kind, start, number))
    problem, (count, _, _), room, own_grams = layout.problem, layout.shape, len(start.atoms), layout.own_grams()
    luck, limits = Luck.fixed(2 * room + sum(layout.shape)), (room, problem.frames, problem.floor)

    def going(state: State) -> Flag:
        return ~state.progress.finished & (state.progress.sweeps < kind.most_sweeps)

    def advance(state: State) -> State:
        progress, draw = state.progress, (number + (MOST_CHAINS + 1) * state.progress.sweeps) * (room + 1)
        support, log_posterior = _renewed(layout, own_grams, state, drawn(luck.gumbel, draw + room, room))
        support, tally = sweep(layout, luck, progress, draw, support, state.tally.times(progress.kept))

        x = layout.unpacked(support.tableau.mean, 1, layout.positions(support.atoms))
        normal, residual = drawn(luck.normal, draw, 2 * room + count).astype(state.scale.dtype), layout.residual(x)
        spreads = tableau.spreads(layout, support.tableau, progress.places)
        variances = progress.noise_vars[:, None] * spreads
        gamma, scale = _next_gamma(layout, support, variances, state.scale, progress, normal[count:].reshape(2, room))
        outcome = _outcome(layout, state.support.atoms, support, variances, residual, log_posterior, normal[:count])
        following, draws = advanced(kind, progress, outcome, problem.given.noise_var, limits), state.draws
        if kept:
            row = jnp.where(progress.tallying, following.tallied.astype(jnp.int32) - 1, kept)
            drew = Start(support.atoms, support.gamma, progress.noise_vars)
            draws = jax.tree.map(lambda stack, new: stack.at[row].set(new, mode="drop"), draws, drew)
        support = support._replace(gamma=gamma)
        return State(support, tally, outcome.size, outcome.moves, scale, spreads, x, residual, draws, following)

    return lax.while_loop(going, advance, varying_alike((_first_state(layout, kind, start, kept), layout))[0])


def _first_state(layout: Layout, kind: Kind, start: Start, kept: int) -> State:
    problem, (_, d, g), blank = layout.problem, layout.shape, tableau.empty(layout, len(start.atoms))
    used = start.atoms < g
    count, precision = totals(used.astype(start.gamma.dtype), jnp.where(used, 1 / start.gamma, 0))

    def fill(place: Count, gram: Inexact[Array, "f r c"]) -> Inexact[Array, "f r c"]:
        rows = layout.gram_rows(layout.positions(start.atoms[place, None]))
        return lax.dynamic_update_slice_in_dim(gram, rows, place * d, 1)

    blank = blank._replace(gram=count_up(count.astype(jnp.int32), fill, varying_alike((blank.gram, layout))[0]))
    free, tally = layout.seen.at[start.atoms].set(False, mode="drop"), Tally.empty(layout.shape, problem.y)
    support = Support(start.atoms, start.gamma, free, blank)
    scale = jnp.where(count > 0, count / precision, problem.energy / problem.frames + problem.floor)
    progress = first_progress(kind, start.noise_vars, count, len(start.atoms))
    spreads, draws = stacked(0 * start.gamma, len(start.noise_vars)), stacked(start, kept)
    return State(support, tally, count, count, scale, spreads, problem.zeros, layout.y, draws, progress)


def _renewed(layout: Layout, own_grams: Array, state: State, gumbel: Float[Array, " k"]) -> tuple[Support, Scalar]:
    """The support with a γ for each empty place and a fresh tableau; and its log posterior."""
    support, scale, progress, noise_vars = state.support, state.scale, state.progress, state.progress.noise_vars
    # While σ² falls, the law may lag far above what is left to explain.
    scale = jnp.where(
        progress.age > 0, scale, jnp.minimum(scale, layout.rows * unrolled_sum(noise_vars) / len(noise_vars))
    )
    used = support.atoms < layout.shape[2]
    gamma = jnp.where(used, support.gamma, scale * jnp.exp(progress.random * gumbel))
    ridges = jnp.where(used, noise_vars[:, None] / gamma, 1)
    fresh, volume, misfit = tableau.refactorised(
        layout, support.tableau, own_grams, support.atoms, ridges, state.residual, progress.places
    )
    cost = total(jnp.where(numbered(len(gamma)) < state.size, prices(layout, len(gamma)), 0))
    deviance = layout.problem.frames * (volume + layout.rows * jnp.log(noise_vars)) + misfit / noise_vars
    support = support._replace(gamma=gamma, tableau=fresh)
    return support, -cost - layout.half * unrolled_sum(deviance)


def _next_gamma(
    layout: Layout,
    support: Support,
    variances: Float[Array, "f k"],
    scale: Scalar,
    progress: Progress,
    normal: Float[Array, "2 k"],
) -> tuple[Float[Array, " k"], Scalar]:
    """Each γ given a draw of x, or in a greedy sweep given its moments; and the law's scale given those."""
    (count, d, g), half, frames = layout.shape, layout.half, layout.problem.frames
    values = count * frames * d  # that share one γ
    power = sums(abs2(support.tableau.mean).reshape(count * frames, -1, d).swapaxes(0, 1).reshape(-1, values))[0]
    variance, shape = unrolled_sum(variances) / (count * d), 1 + half * values
    # Only the error along the mean is drawn. The rest adds its expected power.
    along = sqrt(variance / (2 * half))
    power += values * variance + progress.random * ((sqrt(power) + along * normal[0]) ** 2 - power - along**2)
    gamma = (scale + half * power) / (shape * jnp.where(progress.random, gamma_variates(shape, normal[1]), 1))
    size, precision = totals((support.atoms < g).astype(gamma.dtype), jnp.where(support.atoms < g, 1 / gamma, 0))
    scale = (size + 1) / (precision + 1 / scale)
    return gamma, jnp.maximum(scale, LEAST_SCALE * jnp.min(progress.noise_vars) / values**0.5)


def _outcome(
    layout: Layout,
    before: Atoms,
    support: Support,
    variances: Float[Array, "f k"],
    residual: Inexact[Array, "f t m"],
    log_posterior: Scalar,
    normal: Float[Array, " f"],
) -> Outcome:
    used = support.atoms < layout.shape[2]
    determined = sums(jnp.where(used, layout.shape[1] - variances / support.gamma, 0))[0]
    size, moves = totals(used.astype(normal.dtype), (support.atoms != before).astype(normal.dtype))
    last_used = largest(jnp.where(used, numbered(len(used)).astype(normal.dtype) + 1, 0))
    estimate = layout.noise_estimate(layout.misfit(residual), determined)
    if layout.problem.structure.positive:
        spread = jnp.repeat(jnp.where(used, variances, 0) / layout.shape[1], layout.shape[1], axis=1)
        log_posterior += total(above_zero(support.tableau.mean, spread[:, None]).log_mass + math.log(2))
    freedom = jnp.maximum(layout.half * layout.problem.frames * (layout.rows - determined), 1)
    return Outcome(size, moves, last_used, log_posterior, estimate, determined / layout.rows, freedom, normal)
