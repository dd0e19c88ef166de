"""The sampler under a likelihood. In turn, chains run on the sites' surrogate, and the sites are fitted to their draws.

Sites that were fitted to one support would carry its pattern, and the next chains would be sure of it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.problem import Problem
from .._core.surrogate import surrogate
from .._likelihoods.sites import Sites
from .._numerics.compile import varying_alike
from .._numerics.scalars import Flag, Scalar, abs2
from .average import Average, Expansion
from .background import with_background
from .chain import Start, cold_start
from .chains import chains
from .fit import Rows, Settings, fitted
from .layout import Layout
from .tableau import Count, room_for

# A round fits the sites in this many steps, to this many draws.
MOST_ROUNDS, STEPS, DRAWS = 12, 8, 8
# The rounds end once z moves less than its error, and the sites' mean precision by less than this share.
STEADY = 0.3


class Round(NamedTuple):
    average: Average
    following: Expansion
    settled: Flag
    number: Count


def rounds(problem: Problem, most_sweeps: Count) -> Average:
    observed, layout, none = problem.observed, Layout.of(problem), 0 * most_sweeps

    def sampled(at: Expansion, last: Average | None) -> Average:
        return chains(at.applied(problem)[0], last, True, most_sweeps)._replace(expansion=at)

    def going(last: Round) -> Flag:
        return ~last.settled & (last.number < MOST_ROUNDS)

    def advance(last: Round) -> Round:
        average = sampled(last.following, last.average)
        return Round(average, *_fitted_sites(problem, last.following, average), last.number + 1)

    # At first the background has half the power.
    background = problem.rows / (2 * layout.choices + 1) if observed.background else None
    first = Expansion(*observed.prior(problem.y, shared=False), background)
    cold = cold_start(layout, room_for(layout), layout.y)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(sampled, first, None))
    start = Round(blank._replace(optimum=cold), first, none > 0, none)
    last = lax.while_loop(going, advance, varying_alike((start, problem))[0])
    return last.average._replace(finished=last.average.finished & last.settled)


def _fitted_sites(problem: Problem, at: Expansion, average: Average) -> tuple[Expansion, Flag]:
    """Also whether they have stayed so close that the draws still hold."""
    observed, draws = problem.observed, average.picked((jnp.arange(DRAWS, dtype=problem.y_unit.dtype) + 0.5) / DRAWS)

    def step(state: tuple[Sites, Scalar | None, Array], number: Count) -> tuple[tuple, tuple]:
        sites, gamma, first_evidence = state
        gaussian, background = with_background(surrogate(problem, sites), gamma)
        evidence, each = lax.map(functools.partial(_fit, Layout.of(gaussian)), draws)
        # As the sites move, each draw's weight moves with its evidence.
        first_evidence = jnp.where(number == 0, evidence, first_evidence)
        rows = _mixed(jax.nn.softmax(evidence - first_evidence), each, gaussian.noise_var)
        if background is not None:
            rows, gamma = background.refitted(*rows)
        following = Expansion(observed.cavity(sites, *rows), sites.logs, gamma)
        report = following, sites.gaussians.precision, jnp.sum(rows[1])
        return (observed.renewed(sites, *rows), gamma, first_evidence), report

    first = at.sites(problem), at.background, jnp.zeros_like(draws.gamma[:, 0])
    steps, precisions, determined = lax.scan(step, first, jnp.arange(STEPS))[1]
    moved = jnp.sum(precisions[-1] * jnp.mean(abs2(steps.cavity.mean[-1] - steps.cavity.mean[0]), axis=0))
    steady = jnp.abs(jnp.log(jnp.mean(precisions[-1]) / jnp.mean(precisions[0]))) < STEADY
    return jax.tree.map(lambda part: part[-1], steps), steady & (moved < determined[-1] + 1)


def _fit(layout: Layout, draw: Start) -> tuple[Scalar, Rows]:
    (atoms, gamma, _), noise_var = draw.packed(), layout.problem.noise_var
    fit = fitted(layout, atoms, Settings(gamma, noise_var[None], 0 * noise_var))
    assert fit.rows is not None
    return fit.log_evidence, fit.rows


def _mixed(weights: Float[Array, " draws"], each: Rows, noise_var: Scalar) -> Rows:
    """`each` has a first axis for the draws."""
    residual, free = jnp.tensordot(weights, each[0], 1), 1 - weights @ each[1]
    between = weights @ jnp.mean(abs2(each[0] - residual), axis=1) / noise_var
    # To first order their spread adds to the leverage, which must stay below one.
    return residual, 1 - free + free * between / (free + between)
