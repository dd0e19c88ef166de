"""Bring a `State` that an earlier release pickled up to date. Its old parts open as the records in `_moved.py`."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from .._loop import driver
from .._loop.driver import Options, Run
from .._model.hyper import Estimate, Hyper, Moments
from .._model.problem import PLAIN, Given, Problem
from .._rules.mixture import Mixture
from .._solution import Status
from .._solvers import Algorithm, Alternation, Solver, VectorAMP, alternation, vector_amp
from .._solvers.vamp import Messages, Unknowns
from .._support.compile import compiled, full_precision
from .._support.numerics import noise_floor


@full_precision
def upgraded(old: dict[str, Any]) -> dict[str, Any]:
    """From the fields of format 1 or 2, to today's."""
    solver, last, was = old["solver"], old["iterate"], vars(old["e_step"])["problem"]
    options = Options(old["options"].tol, solver.max_steps, old["options"].unrolled)
    given, floor = Given(*was.given), noise_floor(was.y.dtype)
    problem = Problem(was.matrix, was.y, was.leftover, was.y_unit, was.x_unit, given, was.valid, PLAIN, None, floor)
    algorithm = _bound(solver, problem)
    run = Run(None, last.change, last.settled, last.status, last.steps, last.inner_steps)
    if isinstance(algorithm, Alternation):
        run = run._replace(state=_alternation(algorithm, last))
    elif len(last.hyper) == 4:
        run = run._replace(state=_vector_amp(algorithm, last))
    else:
        run = _restarted(algorithm, options, run, Estimate(last.hyper, last.moments.posterior))
    return dict(
        solver=solver, algorithm=algorithm, options=options, run=run, given=Given(*old["given"]), ndim=old["ndim"]
    )


@compiled
def _bound(solver: Solver, problem: Problem) -> Any:
    return solver.bind(dataclasses.replace(problem, matrix=solver.prepare(problem.matrix, rough=False)))


def _alternation(sbl: Alternation, last: Any) -> alternation.Iterate:
    hyper, frames = Hyper(*last.hyper[:3]), jnp.full_like(last.moments.cost, sbl.problem.frames)
    moments = Moments._make((*last.moments, frames)[:6])  # format 1 had no `frames`
    memory = sbl.e_step.first_memory(hyper, moments.posterior) if last.memory is None else last.memory
    return alternation.Iterate(hyper, moments, memory, last.schedule)


def _vector_amp(amp: VectorAMP, last: Any) -> vector_amp.Iterate:
    """Format 2 had no axis for dictionaries."""
    (levels, noise_var, beta, weights), (messages, mean, watch), fresh = last.hyper, last.memory, amp.begin(None)
    messages = Messages(*(part[:, None] for part in messages))
    unknowns = Unknowns(messages, Mixture.of(levels, weights), noise_var.reshape(1, 1), beta)
    watcher = fresh.watcher._replace(damping=watch.damping, steps=watch.steps.astype(beta.dtype), error=watch.error)
    return fresh._replace(unknowns=unknowns, mean=mean[:, None], watcher=watcher)


@compiled
def _restarted(amp: Algorithm, options: Options, old: Run, estimate: Estimate) -> Run:
    """In format 1, `Rotated` was another algorithm. Its estimate is a warm start, run to its end if it had one."""
    run = Run.first(amp.begin(estimate), old.status != Status.BAD_INPUT.value)
    ended, _ = driver.finish(
        amp, options, run._replace(status=jnp.where(old.running, Status.CONVERGED.value, run.status))
    )
    status = jnp.where(old.running, run.status, ended.status)
    return ended._replace(status=status, steps=old.steps + ended.steps, inner_steps=old.inner_steps + ended.inner_steps)
