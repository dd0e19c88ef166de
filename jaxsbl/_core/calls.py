"""A call to any solver: from the user's units to working units, and its answer back."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._em.exact import Exact
from .._numerics.compile import compiled
from .._numerics.scalars import Flag, divide
from .._solution import Method, Solution
from ..operators import Dense, Operator
from ..operators._wrappers import Stack, as_blocks
from . import runs
from .answer import Answer
from .hyper import Estimate
from .loop import Options
from .prepared import Prepared, is_dense, scaled_in_place, unprepared
from .problem import Given, Problem, Structure, pose
from .solver import Solver
from .surrogate import levelled, observing
from .units import to_user_units, to_working_units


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
    return solved(solver.method, call, problem, answer)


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


def solved(method: Method, call: Call, problem: Problem, answer: Answer) -> Solved:
    if (sites := answer.findings.sites) is None:
        return Solved(to_user_units(problem, call.given, answer, method, call.y.ndim))
    gain, (pull, precision), sizes = problem.observed.gain(sites), sites.gaussians, problem.observed.sizes
    problem = dataclasses.replace(problem, y_unit=gain * problem.y_unit, x_unit=gain * problem.x_unit)
    solution, unit = to_user_units(problem, call.given, answer, method, call.y.ndim), problem.y_unit * sizes
    if call.structure.pools is not None:
        return Solved(solution)
    weights = jnp.broadcast_to(divide(jnp.sqrt(precision), unit), len(call.y))
    return Solved(solution, Readings((unit * pull / precision).T.reshape(call.y.shape), weights))
