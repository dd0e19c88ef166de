"""Find a few atoms by orthogonal least squares: each move adds a column, drops one, or swaps one or two."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int
from scipy.special import digamma

from .._model.problem import Problem
from .._support.numerics import Flag, Scalar, abs2, eps, half_dimension, select, single, tail
from ..operators import Dense, Operator
from .pairs import Two, best_pair, leaning
from .pivots import Fit, empty_fit, moved

# A greedy search is lost when atoms are many for the rows, and the work of a move grows with the room.
ROWS_PER_SLOT, LEAST_ROOM, MOST_ROOM, MOVES_PER_SLOT = 16, 16, 48, 5
# From this many entries on, moves are ranked in float32, where a pass over A is then three times faster.
LARGE = 2**19
# A swap comes first if it gains this share of what a new atom would: one that only patches a wrong atom is hard to
# be rid of. It must also gain this many σ², so that copies of one column do not take turns.
SWAP_SHARE, LEAST_SWAP = 0.01, 0.1
# Two atoms move together only if their coefficients' squared correlation exceeds this.
LEANING = 0.05
# An atom is faint if it gains little of the misfit, and under twice what chance offers.
# With many atoms all are faint, so the second ends the search, or the first while half of y is unexplained.
FAINT, MOST_FAINT = 2.0, 2


class Found(NamedTuple):
    fit: Fit
    misfit: Scalar
    noise_var: Scalar  # as given, or the misfit for each degree of freedom left
    worth: Float[Array, " k"]  # the misfit that each atom saves, over its price
    finished: Flag  # no move helps, and a slot is still free
    moves: Int[Array, ""]


class _Move(NamedTuple):
    """Put a column in a slot, or with column −1 empty it. A second slot and column are the other half of a pair."""

    slots: Two
    columns: Two

    @staticmethod
    def one(slot: ArrayLike, column: ArrayLike) -> "_Move":
        return _Move(*(jnp.array([index, -1], jnp.int32) for index in (slot, column)))


class _Plan(NamedTuple):
    move: _Move
    to_beat: Scalar  # the misfit, if the move is a swap. One that rounding only promised ends the swapping
    faint: Int[Array, ""]


def quick_copy(a: Operator) -> Operator:
    """The matrix by which moves are ranked."""
    return Dense(single(a.to_dense())) if math.prod(a.shape) >= LARGE else a


def search(problem: Problem, quick: Operator, most_moves: int | None) -> Found:
    a, (m, n), zero = problem.matrix.operator, problem.matrix.shape, jnp.zeros_like(problem.y_unit)
    identifiable = min((m + problem.frames - 1) // 2, m - 2)
    room = min(max(min(m, 2 * n) // ROWS_PER_SLOT, LEAST_ROOM), MOST_ROOM, identifiable + 1, n + 1)
    most_moves = min(most_moves or MOVES_PER_SLOT * room, MOVES_PER_SLOT * room)

    def going(state: tuple[Found, _Plan]) -> Flag:
        found, plan = state
        hopeful = (plan.move.slots[0] >= 0) & (plan.faint < MOST_FAINT) & (found.moves < most_moves)
        return ~found.finished & hopeful

    def step(state: tuple[Found, _Plan]) -> tuple[Found, _Plan]:
        found, plan = state
        (slot, next_slot), (column, next_column) = plan.move
        found, following = _assessed(problem, quick, moved(found.fit, a, quick, slot, column), found.moves + 1, plan)
        whole, other_half = next_slot < 0, plan._replace(move=_Move.one(next_slot, next_column))
        return found._replace(finished=whole & found.finished), select(whole, following, other_half)

    count, fit = zero.astype(jnp.int32), empty_fit(problem, quick, room)
    found = Found(fit, zero, zero, jnp.zeros_like(zero, shape=room), zero > 0, count)
    return lax.while_loop(going, step, (found, _Plan(_Move.one(count, count - 1), zero + jnp.inf, count)))[0]


def _assessed(problem: Problem, quick: Operator, fit: Fit, moves: Int[Array, ""], last: _Plan) -> tuple[Found, _Plan]:
    """The verdicts on a fit, and the next move."""
    frames, m, n, slots = problem.frames, problem.rows, problem.matrix.shape[1], fit.slots
    misfit = jnp.sum(abs2(fit.residual)) + problem.leftover
    shape, free = half_dimension(fit.q.dtype) * frames, m - jnp.sum(slots.used, dtype=misfit.dtype)

    # The price of an atom is what the best of N useless columns would save.
    chance = tail(shape, math.log(n + 1))
    if (noise_var := problem.given.noise_var) is None:
        noise_var = jnp.maximum(misfit / frames / free, problem.floor)
        price, refund = frames * noise_var * free * jnp.abs(jnp.expm1(chance / jnp.stack([1 - free, free])))
    else:
        price = refund = chance * frames * noise_var
    worth = jnp.where(slots.used, jnp.sum(abs2(fit.x), axis=0) / fit.geometry.spread[:, 0] / refund, jnp.inf)

    (_, atoms, geometry, x, _, q), kept, guard = fit.rounded(), slots.scatter(slots.used, n), 8 * eps(quick.dtype)
    adds = jnp.where(kept, 0, jnp.sum(abs2(q), axis=0) / (geometry.rest + guard))
    swaps = jnp.where(kept[None] | ~slots.used[:, None], -jnp.inf, geometry.swaps(x, q, guard)[0])
    by_slot, add, full = jnp.max(swaps, axis=1), jnp.max(adds).astype(misfit.dtype), jnp.all(slots.used)
    enough = jnp.where(misfit < last.to_beat, jnp.maximum(LEAST_SWAP * noise_var, SWAP_SHARE * (add - price)), jnp.inf)
    enough = enough.astype(adds.dtype)

    dropping, swapping = jnp.min(worth) < 1, jnp.max(by_slot) > enough
    leans = ~dropping & ~swapping & (jnp.max(leaning(geometry)) > LEANING)
    move = _Move.one(jnp.where(full, -1, jnp.argmin(slots.used)), jnp.argmax(adds))
    *pair, gain = lax.cond(leans, lambda: best_pair(quick, atoms, geometry, x, q, swaps), lambda: (*move, enough))
    pairing, slot = leans & (gain > enough), jnp.argmax(by_slot)
    move = select(pairing, _Move(*pair), move)
    move = select(swapping, _Move.one(slot, jnp.argmax(swaps[slot])), move)
    move = select(dropping, _Move.one(jnp.argmin(worth), -1), move)
    adding = ~dropping & ~swapping & ~pairing

    # The geometric mean of the gains measures the interference, which is small where columns overlap only locally.
    logs = jnp.log(adds + (frames * noise_var * guard).astype(adds.dtype))
    typical = jnp.exp(jnp.mean(logs) + float(math.log(shape) - digamma(shape))).astype(misfit.dtype)
    faint = add < FAINT * jnp.minimum(chance * jnp.minimum(typical, misfit / free), misfit / LEAST_ROOM)
    strikes = jnp.where(faint, jnp.where(2 * misfit > problem.energy, MOST_FAINT, adding.astype(jnp.int32)), 0)
    plan = _Plan(move, jnp.where(adding | dropping, jnp.inf, misfit), last.faint + strikes)
    return Found(fit, misfit, noise_var, worth, adding & (add <= price) & ~full, moves), plan
