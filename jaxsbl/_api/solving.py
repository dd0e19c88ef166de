"""From checked arguments to a solver, and its solution back to the user."""

import dataclasses
import warnings

import numpy as np

from .._amp.rotated import Rotated
from .._core.calls import Call, Solved, alone
from .._core.default import Auto, by_default
from .._core.groups import Axes
from .._core.loop import Options
from .._core.problem import Structure
from .._core.rotation import ROUGH_TOL
from .._core.solver import Solver
from .._em.alternation import Alternating
from .._em.classic import EM, MacKay
from .._em.exact import Exact
from .._em.prune import Prune
from .._numerics.arrays import is_traced
from .._solution import ConvergenceWarning, Solution, Status
from . import inputs
from .models import Model
from .reduction import reduced, restored

# Groups can tell more levels of γ from noise. That lowers the error, but leaves few exact zeros.
GROUP_LEVELS = 6


def solve(problem: inputs.Data, solver: Solver | Auto | None, options: Options, start: Solution | None) -> Solution:
    solution = solve_quietly(problem, solver, options, start).solution
    warn(problem, options, solution, 3)
    return solution


def solve_quietly(
    problem: inputs.Data, solver: Solver | Auto | None, options: Options, start: Solution | None
) -> Solved:
    solver = Auto() if solver is None else solver
    call, axes = as_call(problem, solver, options, start)
    solved = by_default(call)[0] if isinstance(solver, Auto) else alone(solver, call)
    if problem.model.is_plain:
        return solved
    return solved._replace(solution=restored(solved.solution, problem.model, axes))


def as_call(
    problem: inputs.Data, solver: Solver | Auto, options: Options, start: Solution | None
) -> tuple[Call, Axes | None]:
    """The problem as the solvers know it, and the axes to which its groups were turned."""
    a, y, given, model, _ = problem
    _check_solver(solver, model)
    inputs.check_start(start, problem)
    tol = ROUGH_TOL if options.tol is None else np.nan if is_traced(options.tol) else float(np.asarray(options.tol))
    rough = tol >= ROUGH_TOL and not options.unrolled and given.gamma is None
    options = dataclasses.replace(options, averaged=isinstance(solver, Auto) or not options.sparse)

    structure, axes = Structure(missing=model.padding, positive=model.positive), None
    if not model.is_plain:
        turn = _turns_groups(solver, options.sparse) and not model.positive
        a, y, given, structure, start, axes = reduced(a, y, given, model, start, turn)
    if structure.groups is not None and not options.sparse:
        structure = structure._replace(levels=GROUP_LEVELS)
    return Call(a, y, given, structure, start, options, rough), axes


def warn(problem: inputs.Data, options: Options, solution: Solution, stacklevel: int) -> None:
    given = problem.given.noise_var if problem.model.whitening is None else problem.model.whitening.level
    inputs.warn_if_rounded(problem, solution.noise_var if given is None else given, stacklevel + 1)
    if not is_traced(solution.status):
        status = np.asarray(solution.status)
        if status != Status.CONVERGED and not (status == Status.MAX_STEPS and np.asarray(options.tol) == 0):
            warnings.warn(str(solution.message), ConvergenceWarning, stacklevel=stacklevel + 1)


def _check_solver(solver: Solver | Auto, model: Model) -> None:
    if isinstance(solver, Auto):
        return
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as jaxsbl.GGAMP() or jaxsbl.Exact(), not {solver!r}.")
    needs, per_row, joint = model.beyond_gaussian, model.per_row, model.dictionaries is not None
    name, prunes = type(solver).__name__, isinstance(solver, Exact) and isinstance(solver.rule, Prune)
    if needs and not isinstance(solver, Rotated):
        raise ValueError(f"{needs} needs the default solver or Rotated(), not {name}().")
    if per_row and not (prunes or (isinstance(solver, Rotated) and not joint)):
        raise ValueError(
            "noise_var='per-row' needs the default solver or Exact('prune'), or for one dictionary Rotated(): "
            "the others let it collapse."
        )
    if joint and not isinstance(solver, Exact | Rotated):
        raise ValueError(f"joint_sbl needs the default solver, Rotated() or Exact(), not {name}().")


def _turns_groups(solver: Solver | Auto, sparse: bool) -> bool:
    """EM and MacKay's rule need only sums over a group, so their variances can stay exact, in the user's axes."""
    return not (sparse and isinstance(solver, Alternating) and isinstance(solver.rule, EM | MacKay))
