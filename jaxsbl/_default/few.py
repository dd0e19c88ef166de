"""The default's first attempt: a greedy search for a few atoms, and SBL on those alone."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._answers import doubt
from .._answers.answer import Answer, Findings
from .._answers.picked import last_point
from .._loop import driver
from .._loop.driver import Options, Run
from .._model.atoms import Slots
from .._model.frames import Chain
from .._model.hyper import Estimate
from .._model.problem import Problem
from .._rules import Refit
from .._solution import Status
from .._solvers import Alternation, Exact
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
    sbl, options = Alternation(restricted(problem, slots), Refit()), options.for_solver(Exact)
    run = Run.first(options.for_loop(sbl).begin(estimate), problem.valid)
    run = run._replace(status=jnp.where(clear, run.status, Status.UNRELIABLE.value))
    run, history = driver.finish(options.for_loop(sbl), options.for_loop(options), run)

    hyper, posterior, precision, _ = last_point(sbl, run, options)
    assert precision is not None
    hyper = hyper._replace(gamma=slots.scatter(hyper.gamma, n))
    posterior = Chain(*(slots.scatter(part, n) for part in posterior))
    belief = doubt.around_few(problem, doubt.Fitted(hyper, posterior, slots.scatter(precision, n)), slots)
    findings = Findings(hyper, *belief.errors(posterior))
    answer = Answer(findings, hyper.gamma > 0, run.status, run.steps, moves + run.inner_steps, history)
    return answer, clear & ~policy.falls_back(run, options)
