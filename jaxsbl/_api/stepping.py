"""`init` and `step`, for a loop of your own."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Inexact

from .._core import loop as driver
from .._core import runs
from .._core.loop import Run
from .._core.prepared import Prepared, scaled
from .._core.problem import Given, Problem, Structure, pose
from .._core.solver import Algorithm, Solver
from .._core.units import to_user_units, to_working_units
from .._em.ggamp import GGAMP
from .._numerics.compile import compiled
from .._numerics.control import repeat
from .._numerics.scalars import Flag, is_single, noise_floor, real_dtype
from .._pickling import Fields, Pickled
from .._solution import Solution
from ..operators import Operator
from . import inputs
from .entry import Gradient

SAVED_PROBLEM = ("matrix", "y", "leftover", "y_unit", "x_unit", "valid")


class State(Pickled, eqx.Module):
    """A run between two EM steps: a pytree that holds the problem too. Its fields are private."""

    solver: Solver
    algorithm: Algorithm
    options: driver.Options
    run: Run
    given: Given
    ndim: int = eqx.field(static=True)

    @property
    def running(self) -> Flag:
        """Whether the run has neither converged nor failed."""
        return self.run.running

    def solution(self) -> Solution:
        """The answer so far."""
        return _solution(self)

    def _to_plain(self) -> Fields:
        """The problem and the progress. What the solver derives from the problem is derived again on loading."""
        problem = self.algorithm.problem
        return {
            "solver": self.solver,
            "tol": self.options.tol,
            "unrolled": self.options.unrolled,
            "ndim": self.ndim,
            "given": self.given._asdict(),
            "problem": {name: getattr(problem, name) for name in SAVED_PROBLEM}
            | {"given": problem.given._asdict(), "missing": problem.structure.missing},
            "run": self.run._replace(state=None)._asdict(),
            "iterate": {name: jax.tree.leaves(part) for name, part in self.run.state._asdict().items()},
        }

    @classmethod
    def _from_plain(cls, saved: Fields) -> Fields:
        """A part of the iterate that was not saved is as at the start of a run."""
        solver = saved["solver"]
        parts = saved["problem"]
        problem = Problem(
            **{name: parts[name] for name in SAVED_PROBLEM},
            given=Given(**parts["given"]),
            structure=Structure(missing=parts["missing"]),
            weights=None,
            floor=noise_floor(parts["y"].dtype),
        )
        bind = _bind
        for _ in range(problem.valid.ndim):  # the axes of a batch
            bind = eqx.filter_vmap(bind)
        with jax.enable_x64(jax.enable_x64.value or not is_single(problem.y.dtype)):
            algorithm, first = bind(solver, problem)
        if batch := problem.valid.shape:
            algorithm = jax.tree.map(lambda x: x if eqx.is_array(x) else jax.numpy.full(batch, x), algorithm)
        iterate = first
        for name, arrays in saved["iterate"].items():
            iterate = iterate._replace(**{name: jax.tree.structure(getattr(first, name)).unflatten(arrays)})
        return {
            "solver": solver,
            "algorithm": algorithm,
            "options": driver.Options(saved["tol"], solver.max_steps, saved["unrolled"]),
            "run": Run(**saved["run"] | {"state": iterate}),
            "given": Given(**saved["given"]),
            "ndim": saved["ndim"],
        }


def init(
    A: Any,
    y: Any,
    noise_var: Any = None,
    beta: Any = None,
    *,
    solver: Solver | None = None,
    tol: float | None = None,
    gradient: Gradient | None = None,
    start: Solution | None = None,
) -> State:
    """The state before the first step, for y of shape (M,) or (M, T).

    `solver` is `GGAMP()` by default. With `gradient="unrolled"`, reverse mode can pass through `step`.
    The other arguments are those of `tsbl`.
    """
    solver = GGAMP() if solver is None else solver
    if not isinstance(solver, Solver):
        raise TypeError(f"init needs one definite solver, such as jaxsbl.GGAMP() or jaxsbl.Rotated(), not {solver!r}.")
    if gradient == "implicit":
        raise ValueError("Single steps have no fixed point to differentiate: use gradient='unrolled', or call sbl.")
    problem = inputs.white_data(A, y, noise_var, beta, "init")
    inputs.check_start(start, problem)
    options = inputs.options(tol, None, real_dtype(problem.y.dtype), gradient or "implicit")
    return _init(problem.a, problem.y, problem.given, solver, options, start)


@compiled
def step(state: State) -> State:
    """One E-step and one M-step. A state that is no longer `running` comes back unchanged."""

    def going(run: Run) -> Flag:
        return run.running & (run.steps == state.run.steps)

    def advance(run: Run) -> Run:
        return driver.advance(state.algorithm, state.options, run)

    return dataclasses.replace(state, run=repeat(going, advance, state.run, 1, state.options.unrolled))


@compiled
def _init(
    a: Operator | Prepared,
    y: Inexact[Array, "m ..."],
    given: Given,
    solver: Solver,
    options: driver.Options,
    start: Solution | None,
) -> State:
    problem = pose(solver.prepare(scaled(a), rough=False), y, given)
    algorithm = solver.bind(problem)
    run = Run.first(algorithm.begin(to_working_units(problem, start)), problem.valid)
    return State(solver, algorithm, options.for_solver(solver), run, given, y.ndim)


@compiled
def _bind(solver: Solver, problem: Problem) -> tuple[Algorithm, Any]:
    algorithm = solver.bind(problem)
    return algorithm, algorithm.begin(None)


@compiled
def _solution(state: State) -> Solution:
    algorithm, options = state.algorithm, state.options
    answer = runs.answer(algorithm, runs.so_far(algorithm, state.run, options), options)
    return to_user_units(algorithm.problem, state.given, answer, state.solver.method, state.ndim)
