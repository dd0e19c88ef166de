"""`init` and `step`, for a loop of your own."""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
from numpy.typing import ArrayLike

from .._core.guess import read_start
from .._core.implicit import attach_derivatives
from .._core.loop import Algorithm, Options, Run, advance_run, start_run
from .._core.matrix import keep_from_folding
from .._core.pose import Data, Model, pose_problem
from .._core.problem import Given, Problem, Structure
from .._core.report import report
from .._core.solver import Solver, SteppingSolver
from .._em.ggamp import GGAMP
from .._numerics.arrays import Flag, frozen, is_single, noise_floor, real_dtype
from .._numerics.compile import compiled
from .._numerics.control import repeat
from .._pickling import Fields, Pickled
from .._solution import Solution
from .inputs import Gradient, MatrixLike, check_options, check_start, check_white_data

# The fields of a `Problem` that a pickled `State` holds as they are.
SAVED_FIELDS = ("matrix", "y", "y_unit", "x_unit", "valid")


class State(Pickled, eqx.Module):
    """A run between two EM steps, from `init`: a pytree that holds the problem too. Its fields are private."""

    solver: SteppingSolver
    algorithm: Algorithm
    options: Options
    run: Run
    given: Given
    ndim: int = eqx.field(static=True)

    @property
    def running(self) -> Flag:
        """Whether the run has neither converged nor failed."""
        return self.run.running

    def solution(self) -> Solution:
        """Report on the run.

        Returns:
            The answer so far.
        """
        return _report_state(self)

    def _to_plain(self) -> Fields:
        """The problem and the progress. What the solver derives from the problem is derived again on loading."""
        problem = self.algorithm.problem
        more = {"leftover": problem.leftover, "given": problem.given._asdict(), "missing": problem.structure.missing}
        return {
            "solver": self.solver,
            "tol": self.options.tol,
            "unrolled": self.options.unrolled,
            "ndim": self.ndim,
            "given": self.given._asdict(),
            "problem": {name: getattr(problem, name) for name in SAVED_FIELDS} | more,
            "run": self.run._replace(state=None)._asdict(),
            "iterate": {name: jax.tree.leaves(part) for name, part in self.run.state._asdict().items()},
        }

    @classmethod
    def _from_plain(cls, saved: Fields) -> Fields:
        """A part of the iterate that was not saved, or the last arrays of one, are as at the start of a run."""
        solver = saved["solver"]
        parts = saved["problem"]
        problem = Problem(
            **{name: parts[name] for name in SAVED_FIELDS},
            given=Given(**parts["given"]),
            structure=Structure(missing=parts["missing"]),
            weights=None,
            floor=noise_floor(parts["y"].dtype),
            _leftover=parts["leftover"],
        )
        bind = _bind_again
        for _ in range(problem.valid.ndim):  # the axes of a batch
            bind = eqx.filter_vmap(bind)
        with jax.enable_x64(jax.enable_x64.value or not is_single(problem.y.dtype)):
            algorithm, iterate = bind(solver, problem)
        for name, arrays in saved["iterate"].items():
            first, structure = jax.tree.flatten(getattr(iterate, name))
            iterate = iterate._replace(**{name: jax.tree.unflatten(structure, arrays + first[len(arrays) :])})
        return {
            "solver": solver,
            "algorithm": algorithm,
            "options": Options(saved["tol"], solver.max_steps, saved["unrolled"]),
            "run": Run(**saved["run"] | {"state": iterate}),
            "given": Given(**saved["given"]),
            "ndim": saved["ndim"],
        }


def init(
    A: MatrixLike,
    y: ArrayLike,
    noise_var: ArrayLike | None = None,
    beta: ArrayLike | None = None,
    *,
    solver: Solver | None = None,
    tol: float | None = None,
    gradient: Gradient | None = None,
    start: Solution | None = None,
) -> State:
    """Begin a run whose steps you take yourself.

    Args:
        A: An (M, N) matrix, an operator, or the result of `prepare`.
        y: (M,) or (M, T).
        noise_var: One noise variance for all rows, or None to learn it.
        beta: The correlation between one frame and the next, or None to learn it.
        solver: `GGAMP()` by default, or `Rotated()`, `Exact()` or `CovarianceFree()`.
        tol: The squared relative change of the mean at which to stop, as for `sbl`.
        gradient: With "unrolled", reverse mode can pass through `step`.
        start: An earlier solution to start from.

    Returns:
        The state before the first step.

    Examples:
        >>> import jaxsbl
        >>> state = jaxsbl.init([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.0], 0.01, solver=jaxsbl.Exact())
        >>> while state.running:
        ...     state = jaxsbl.step(state)
        >>> state.solution().support.tolist()
        [True, False]
    """
    solver = GGAMP() if solver is None else solver
    if not isinstance(solver, SteppingSolver):
        raise TypeError(f"init needs one definite solver, such as jaxsbl.GGAMP() or jaxsbl.Rotated(), not {solver!r}.")
    if gradient == "implicit":
        raise ValueError("Single steps have no fixed point to differentiate: use gradient='unrolled', or call sbl.")
    data = check_white_data(A, y, noise_var, beta, "init")
    check_start(start, data)
    options = check_options(tol, solver.max_steps, real_dtype(data.y.dtype), gradient or "implicit")
    return _begin(data, solver, options, start)


@compiled
def step(state: State) -> State:
    """Take one E-step and one M-step.

    Args:
        state: From `init`, or from the last step.

    Returns:
        The next state. One that is no longer `running` comes back unchanged.
    """

    def going(run: Run) -> Flag:
        return run.running & (run.steps == state.run.steps)

    advance = partial(advance_run, state.algorithm, state.options)
    return dataclasses.replace(state, run=repeat(going, advance, state.run, 1, state.options.unrolled))


@compiled
def _begin(data: Data, solver: SteppingSolver, options: Options, start: Solution | None) -> State:
    problem, _ = pose_problem(data._replace(a=keep_from_folding(data.a)), False)
    algorithm = solver.bind(problem)
    run = start_run(algorithm, None if start is None else read_start(start, data.model, None))
    return State(solver=solver, algorithm=algorithm, options=options, run=run, given=data.given, ndim=data.y.ndim)


@compiled
def _bind_again(solver: SteppingSolver, problem: Problem) -> tuple[Algorithm, Any]:
    algorithm = solver.bind(problem)
    return algorithm, algorithm.begin(None)


@compiled
def _report_state(state: State) -> Solution:
    solver = state.solver
    if state.options.unrolled:
        answer = solver.conclude(state.algorithm, state.run, state.options).answer
    else:
        found = solver.conclude(*frozen((state.algorithm, state.run, state.options)))
        findings = attach_derivatives(solver, state.algorithm.problem, found, state.options)
        answer = found.answer._replace(findings=findings)
    return report(answer, state.given, Model(), None, state.ndim)
