"""The default's first attempt: a greedy search for a few atoms, and SBL on those alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._loop import driver
from .._loop.adjoint import Point
from .._loop.driver import Options
from .._model.frames import Chain
from .._model.problem import Problem
from .._rules import Refit
from .._solution import Method, Status
from .._solvers import Exact
from .._solvers.greedy import Found, search
from .._solvers.working_set import first_estimate, restricted
from .._support.control import anywhere
from .._support.numerics import Flag, frozen
from . import averaging, policy
from .answers import Answer, fixed_point, with_doubt


def attempted(problem: Problem, options: Options) -> tuple[Answer, Flag]:
    """An answer, and whether it is to be trusted. If not, it may be anything finite."""
    found = search(frozen(problem), options.max_steps)
    arguments = problem, found, policy.is_clear_cut(frozen(problem), found), options
    shapes = eqx.filter_eval_shape(_finished, *arguments)
    blank = jax.tree.map(lambda like: jnp.zeros_like(found.misfit, like.dtype, like.shape), shapes)
    return lax.cond(anywhere(arguments[2]), lambda: _finished(*arguments), lambda: blank)


@eqx.filter_jit
def _finished(problem: Problem, found: Found, clear: Flag, options: Options) -> tuple[Answer, Flag]:
    slots, n = found.fit.slots, problem.matrix.shape[1]
    e_step, rule = restricted(problem, slots), Refit()
    state = driver.begin(frozen(e_step), rule, first_estimate(frozen(problem), found))
    state = state._replace(status=jnp.where(clear, state.status, Status.UNRELIABLE.value))
    state, history = driver.run(frozen(e_step), rule, options, Exact.max_steps, state)

    hyper, posterior, precision, _ = fixed_point(e_step, rule, state, options)
    assert precision is not None
    hyper, posterior = (
        hyper._replace(gamma=slots.scatter(hyper.gamma, n)),
        Chain(*(slots.scatter(part, n) for part in posterior)),
    )
    belief = averaging.around_few(problem, Point(hyper, posterior, slots.scatter(precision, n), None), slots)
    support = hyper.gamma > 0
    if not options.sparse:
        hyper, support = hyper._replace(gamma=belief.gamma), belief.inclusion > 0.5
        posterior = posterior._replace(mean=belief.mean)
    counts = jnp.full_like(state.steps, Method.EXACT.value), state.steps, found.moves + state.inner_steps
    answer = with_doubt(Answer(hyper, posterior, support, None, state.status, *counts, history), belief)
    return answer, clear & ~policy.falls_back(state, options)
