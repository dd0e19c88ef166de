"""The default's first attempt: a greedy search for a few atoms, and SBL on those alone."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._answers import averaging
from .._answers.answers import Answer, constant, fixed_point, with_doubt
from .._loop import driver
from .._loop.adjoint import Point
from .._loop.driver import Options
from .._model.atoms import Slots
from .._model.frames import Chain
from .._model.problem import Estimate, Problem
from .._rules import Refit
from .._solution import Method, Status
from .._solvers import Exact
from .._solvers.greedy import quick_copy, search
from .._solvers.working_set import first_estimate, restricted
from .._support.control import only_where, or_zeros
from .._support.numerics import Flag, frozen
from ..operators import Operator
from . import policy


class Start(NamedTuple):
    """What the search hands on."""

    slots: Slots
    estimate: Estimate
    moves: Int[Array, ""]
    clear: Flag


def searched(problem: Problem, options: Options) -> Start:
    """The members of a batch take turns: their searches differ in length, and each needs a workspace."""

    def one(problem: Problem, quick: Operator) -> Start:
        found = search(problem, quick, options.max_steps)
        return Start(
            found.fit.slots, first_estimate(problem, found), found.moves, policy.is_clear_cut(problem, quick, found)
        )

    problem = frozen(problem)
    return only_where(problem.valid, one, problem, quick_copy(problem.matrix.operator))


def finished(problem: Problem, start: Start, options: Options) -> tuple[Answer, Flag]:
    """An answer, and whether it is to be trusted. If not, it may be anything finite."""
    return or_zeros(start.clear, _finished, problem, start, options)


@eqx.filter_jit
def _finished(problem: Problem, start: Start, options: Options) -> tuple[Answer, Flag]:
    (slots, estimate, moves, clear), n = start, problem.matrix.shape[1]
    e_step, rule = restricted(problem, slots), Refit()
    state = driver.begin(constant(e_step, options), rule, estimate)
    state = state._replace(status=jnp.where(clear, state.status, Status.UNRELIABLE.value))
    state, history = driver.run(constant(e_step, options), rule, options, Exact.max_steps, state)

    hyper, posterior, precision, _ = fixed_point(e_step, rule, state, options)
    assert precision is not None
    hyper = hyper._replace(gamma=slots.scatter(hyper.gamma, n))
    posterior = Chain(*(slots.scatter(part, n) for part in posterior))
    belief = averaging.around_few(problem, Point(hyper, posterior, slots.scatter(precision, n), None), slots)
    counts = jnp.full_like(state.steps, Method.EXACT.value), state.steps, moves + state.inner_steps
    answer = with_doubt(Answer(hyper, posterior, hyper.gamma > 0, None, state.status, *counts, history), belief)
    return answer, clear & ~policy.falls_back(state, options)
