"""Draw a support from vector AMP's posterior, a share of the columns at a time.

Drawn all at once from their own probabilities, columns would not make up for each other. So after each share the
messages go on for a few iterations, with what has been drawn taken as known.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._core.problem import Problem
from .._core.report import Belief
from .rotated import AmpRest, Rotated, find_belief
from .run import Unknowns, VectorAMP

# With one share the draws' variance fell up to a quarter short, and with these up to a tenth.
SHARES = 12
# The iterations after each.
ITERATIONS = 5
# The odds of a column that has been drawn.
SURE = 1e30

_State = tuple[Float[Array, " n"], Unknowns]  # the prior odds, and where the messages are


def decimate(key: PRNGKeyArray, problem: Problem, rest: AmpRest) -> Belief:
    """Return the belief given all shares but the last, which the caller draws from it."""
    amp = Rotated().bind_again(problem, rest)
    prior = problem.structure.prior
    n = len(problem.x_unit)
    labels = jnp.arange(n) if problem.ties is None else problem.ties.groups.labels  # a group is drawn as one
    share_key, luck_key = jax.random.split(key)
    shares = jax.random.randint(share_key, (n,), 0, SHARES)[labels]
    luck = jax.random.uniform(luck_key, (n,), problem.x_unit.dtype)[labels]

    def given(odds: Float[Array, " n"]) -> VectorAMP:
        known = dataclasses.replace(prior, odds=odds)
        return eqx.tree_at(lambda amp: amp._problem.structure.prior, amp, known)

    def draw_share(state: _State, number: Int[Array, ""]) -> tuple[_State, None]:
        odds, unknowns = state
        is_absent = luck < given(odds).weigh(unknowns).probability[0]
        odds = jnp.where(shares == number, jnp.where(is_absent, 0, SURE), odds)

        def iterate(last: Unknowns, _: None) -> tuple[Unknowns, None]:
            return last._replace(messages=given(odds).refresh(last, rest.dampings[0]).messages), None

        return (odds, lax.scan(iterate, unknowns, length=ITERATIONS)[0]), None

    first = jnp.ones_like(luck) if prior.odds is None else prior.odds, rest.point.unknowns
    (odds, unknowns), _ = lax.scan(draw_share, first, jnp.arange(SHARES - 1))
    return find_belief(given(odds), unknowns, sparse=False)
