"""The stages of a solve. Each goes from the user's units to working units, and is compiled for itself."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._answers import runs
from .._answers import sampled as sampled_answers
from .._answers.answer import Answer
from .._answers.runs import Attempt
from .._answers.units import to_user_units, to_working_units
from .._loop.driver import Options
from .._model.hyper import Estimate
from .._model.prepared import Prepared, is_dense, scaled_in_place, unprepared
from .._model.problem import Given, Problem, Structure, pose
from .._model.rotation import rotated
from .._model.surrogate import levelled, observing
from .._sampler.average import Average
from .._sampler.chains import chains
from .._sampler.quench import Verdict, quench
from .._sampler.rounds import rounds
from .._solution import Method, Solution, Status
from .._solvers import Exact, Solver
from .._status.verdict import suits
from .._support.arrays import is_traced
from .._support.compile import compiled
from .._support.control import only_where, or_zeros
from .._support.numerics import Flag, Scalar, divide, frozen
from ..operators import Dense, Operator
from ..operators._internal import Stack, as_blocks


class Call(NamedTuple):
    a: Operator | Prepared
    y: Inexact[Array, "m ..."]
    given: Given
    structure: Structure
    start: Solution | None
    options: Options
    rough: bool  # whether A may be prepared in float32


class Readings(NamedTuple):
    """The Gaussian data that stood for an observation."""

    y: Inexact[Array, "m ..."]
    weights: Float[Array, " m"]  # one over each row's deviation


class Solved(NamedTuple):
    solution: Solution
    readings: Readings | None = None


@compiled
def alone(solver: Solver, call: Call, wanted: Flag | bool = True) -> Solved:
    problem, guess, options = posed(solver, call, wanted)
    algorithm = solver.bind(problem)
    answer = runs.answer(algorithm, runs.attempt(algorithm, guess, options), options)
    return _solved(solver.method, call, problem, answer)


@compiled
def on_trial(solver: Solver, call: Call, wanted: Flag | bool, strict: bool = False) -> tuple[Solved, Flag]:
    """Also whether the solver has failed. A matrix that does not suit it gets no steps."""
    problem, guess, options = posed(solver, call, wanted)
    if options.unrolled:  # a few fixed steps are not meant to converge, so A alone decides
        suited = suits(solver.bind(problem))
        failed, problem = problem.valid & ~suited, dataclasses.replace(problem, valid=problem.valid & suited)
    algorithm = solver.bind(problem)
    tried = runs.attempt(algorithm, guess, options, not options.unrolled, strict)
    if not options.unrolled:  # with `tol=0`, running out of steps is what the user asked for
        as_asked = options.tol is not None and (options.tol == 0) & (tried.run.status == Status.MAX_STEPS.value)
        failed = problem.valid & ~(tried.run.settled | as_asked)
    return _solved(solver.method, call, problem, runs.answer(algorithm, tried, options)), failed


def on_trial_if(wanted: Flag, solver: Solver, call: Call, strict: bool) -> tuple[Solved | None, Flag]:
    if is_traced(wanted):
        return or_zeros(wanted, on_trial, solver, call, wanted, strict)
    return on_trial(solver, call, wanted, strict) if wanted else (None, wanted)


@compiled
def as_fallback(solver: Solver, call: Call, wanted: Flag) -> Solved:
    """The members of a batch take turns, and those that are not `wanted` take none."""
    if call.options.unrolled:
        return alone(solver, call, wanted)

    def one(solver: Solver, problem: Problem, guess: Estimate | None, options: Options) -> Attempt:
        run, _, history = runs.attempt(solver.bind(problem), guess, options)
        # The probes of an operator's fallback take much memory, and are of no more use.
        state = run.state if is_dense(problem.matrix) else run.state._replace(memory=None)
        return Attempt(run._replace(state=state), None, history)

    problem, guess, options = posed(solver, call, wanted)
    tried = only_where(problem.valid, one, *frozen((solver, problem, guess, options)))
    # The checkpoint keeps a branch that is not taken from filling its residuals with zeros.
    answer = jax.checkpoint(lambda: runs.answer(solver.bind(problem), tried, options, problem.valid))()
    return _solved(solver.method, call, problem, answer)


@compiled
def quenched(call: Call) -> tuple[Average, Verdict]:
    """For bad input, the quench is the answer."""
    problem, guess, options = frozen(posed(None, call, True))
    if call.structure.observed is not None:  # the first sites only guess at the noise
        problem = dataclasses.replace(problem, given=problem.given._replace(noise_var=None))
    found, verdict = only_where(problem.valid, quench, problem, guess, _most_sweeps(options), not options.sparse)
    return found, verdict._replace(clear=(verdict.clear & options.sparse) | ~problem.valid)


@compiled
def sampled(call: Call, quenched: Average | None, wanted: Flag | bool) -> Average:
    problem, _, options = frozen(posed(None, call, wanted))
    if call.structure.observed is not None:
        return only_where(problem.valid, rounds, problem, _most_sweeps(options))
    if problem.given.noise_var is None:  # only a rotation shows the rows that repeat others
        problem = counting(problem, pose(rotated(problem.matrix, False), *frozen(call[1:4])).structure.missing)
    return only_where(problem.valid, chains, problem, quenched, not options.sparse, _most_sweeps(options))


@compiled
def refitted(call: Call, found: Average, wanted: Flag | bool) -> Solved:
    problem, _, options = posed(None, call, wanted)
    problem = counting(problem, found.missing)
    return _solved(Method.EXACT, call, problem, sampled_answers.answer(problem, found, options))


def posed(solver: Solver | None, call: Call, wanted: Flag | bool) -> tuple[Problem, Estimate | None, Options]:
    """For a solver, or else for the sampler."""
    a, y, structure, observed = call.a, call.y, call.structure, call.structure.observed
    if structure.pools is not None and isinstance(solver, Exact):  # it learns the rows' variances in its own way
        a, structure, observed = Stack(as_blocks(unprepared(a))), structure._replace(observed=None), None
    elif solver is None and not is_dense(a):
        a = Dense(unprepared(a).to_dense())
    if observed is not None:
        (a, observed), y, structure = levelled(a, observed), jnp.zeros_like(y), structure._replace(pools=None)
    matrix = scaled_in_place(a) if solver is None else solver.prepare(scaled_in_place(a), call.rough)
    problem = pose(matrix, y, call.given, structure, few_atoms=solver is None)
    problem = problem if observed is None else observing(problem, observed)
    problem = dataclasses.replace(problem, valid=problem.valid & wanted)
    return problem, to_working_units(problem, call.start), call.options.for_solver(solver or Exact)


def counting(problem: Problem, missing: Scalar | None) -> Problem:
    return dataclasses.replace(problem, structure=problem.structure._replace(missing=missing))


def _most_sweeps(options: Options) -> Array:
    """`tol=0` asks for a number of EM steps, and not for a short search."""
    endless = options.tol is not None and options.tol == 0
    return jnp.where(endless, Exact.max_steps, options.max_steps or 0).astype(jnp.int32)


def _solved(method: Method, call: Call, problem: Problem, answer: Answer) -> Solved:
    if (sites := answer.findings.sites) is None:
        return Solved(to_user_units(problem, call.given, answer, method, call.y.ndim))
    gain, (pull, precision), sizes = problem.observed.gain(sites), sites.gaussians, problem.observed.sizes
    problem = dataclasses.replace(problem, y_unit=gain * problem.y_unit, x_unit=gain * problem.x_unit)
    solution, unit = to_user_units(problem, call.given, answer, method, call.y.ndim), problem.y_unit * sizes
    if call.structure.pools is not None:
        return Solved(solution)
    weights = jnp.broadcast_to(divide(jnp.sqrt(precision), unit), len(call.y))
    return Solved(solution, Readings((unit * pull / precision).T.reshape(call.y.shape), weights))
