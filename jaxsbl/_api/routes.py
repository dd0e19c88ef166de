"""Take the policy's routes in turn until one gives an answer to keep.

Under a transformation they are the branches of one program. A bare call compiles each when it first needs it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

from jax import lax
from jaxtyping import Array, Inexact

from .._default import engine, few, policy
from .._loop.driver import Options
from .._model.prepared import Prepared, scaled_in_place
from .._model.problem import Given, Problem, Structure, pose
from .._solution import Method, Solution
from .._solvers import Solver
from .._support.arrays import is_traced
from .._support.compile import compiled
from .._support.control import anywhere
from .._support.numerics import Flag, select
from ..operators import Operator
from .units import to_user_units, to_working_units


class Call(NamedTuple):
    a: Operator | Prepared
    y: Inexact[Array, "m ..."]
    given: Given
    structure: Structure
    start: Solution | None
    options: Options
    rough: bool  # whether A may be prepared in float32


# A route is told which members of a batch want it, and says which of them must go on to the next.
Route = Callable[[Call, Flag | bool], tuple[Solution | None, Flag | bool]]


def solve(call: Call, solver: Solver | policy.Auto) -> Solution:
    options = dataclasses.replace(call.options, averaged=isinstance(solver, policy.Auto) or not call.options.sparse)
    structure = call.structure._replace(faint=call.structure.groups is not None and not options.sparse)
    call = call._replace(options=options, structure=structure)
    return _in_one_program(call, solver) if is_traced((call, solver)) else _in_turn(_routes(call, solver), call)


@compiled
def _in_one_program(call: Call, solver: Solver | policy.Auto) -> Solution:
    return _in_turn(_routes(call, solver), call._replace(a=scaled_in_place(call.a)))


def _routes(call: Call, solver: Solver | policy.Auto) -> list[Route]:
    def route(role: engine.Role, solver: Solver) -> Route:
        return functools.partial(_by_solver, role, solver)

    if not isinstance(solver, policy.Auto):
        return [route(engine.alone, solver)]
    first, *others = solver.candidates(call.a, call.structure)
    routes: list[Route] = [_by_few_atoms] if policy.tries_few_atoms(call.a, call.structure, call.options) else []
    if not others:
        return [*routes, route(engine.alone, first)]
    if call.options.unrolled:
        return [*routes, route(engine.if_suited, first), route(engine.alone, *others)]
    return [*routes, route(engine.on_trial, first), route(engine.as_fallback, *others)]


def _in_turn(routes: list[Route], call: Call, wanted: Flag | bool = True) -> Solution:
    (solution, again), rest = routes[0](call, wanted), functools.partial(_in_turn, routes[1:], call)
    if len(routes) > 1 and is_traced(again):
        return lax.cond(anywhere(again), lambda: select(again, rest(again), solution), lambda: solution)
    return rest() if solution is None or (len(routes) > 1 and again) else solution


@compiled
def _by_solver(role: engine.Role, solver: Solver, call: Call, wanted: Flag | bool) -> tuple[Solution, Flag]:
    problem = pose(solver.prepare(scaled_in_place(call.a), call.rough), call.y, call.given, call.structure)
    problem = dataclasses.replace(problem, valid=problem.valid & wanted)
    answer, again = role(solver, problem, to_working_units(problem, call.start), call.options)
    return to_user_units(problem, call.given, answer, solver.method, call.y.ndim), again


def _by_few_atoms(call: Call, _: Flag | bool) -> tuple[Solution | None, Flag | bool]:
    """It comes first, so every member wants it."""
    start = _search(call)
    return _finish(call, start) if is_traced(start) or start.clear else (None, True)


@compiled
def _search(call: Call) -> few.Start:
    return few.searched(_for_few_atoms(call), call.options)


@compiled
def _finish(call: Call, start: few.Start) -> tuple[Solution, Flag]:
    problem = _for_few_atoms(call)
    answer, trusted = few.finished(problem, start, call.options)
    return to_user_units(problem, call.given, answer, Method.EXACT, call.y.ndim), ~trusted


def _for_few_atoms(call: Call) -> Problem:
    return pose(scaled_in_place(call.a), call.y, call.given, call.structure, few_atoms=True)
