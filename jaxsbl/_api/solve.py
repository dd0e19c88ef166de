"""The one path from checked arguments to a solution, which every entry point takes."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from .._amp.rotated import Rotated
from .._core.baseline import find_baseline, remove_baseline, restore_baseline
from .._core.guess import read_start
from .._core.implicit import attach_derivatives
from .._core.loop import Options
from .._core.matrix import is_dense, keep_from_folding
from .._core.pose import Data, pose_problem
from .._core.report import Readings, add_flat_columns, report
from .._core.rotation import ROUGH_TOL
from .._core.solver import Solver
from .._em.exact import Exact
from .._numerics.arrays import frozen, is_traced, noise_floor, working_dtype
from .._numerics.compile import Tree, compiled, is_top_level
from .._sampler.layout import can_sample
from .._sampler.solver import Sampler
from .._solution import ConvergenceWarning, PrecisionWarning, Solution, Status
from ..operators._transforms import SubsampledTransform
from .default import Auto, RotatedOrBanded
from .inputs import check_start

# Groups can tell more levels of γ from noise. That lowers the error, but leaves few exact zeros.
GROUP_LEVELS = 6


class Solved(NamedTuple):
    solution: Solution
    readings: Readings | None  # under a likelihood


def _pose_search_report(data: Data, solver: Solver, options: Options, start: Solution | None) -> Solved:
    baseline = find_baseline(data) if isinstance(solver, Auto | Rotated | Sampler) else None
    if baseline is not None:
        data, start = remove_baseline(baseline, data, start)
    problem, axes = pose_problem(data, solver.turns_groups(options))
    guess = None if start is None else read_start(start, data.model, axes)

    if options.unrolled:
        answer = solver.search(problem, guess, options).answer
    else:
        found = frozen(solver).search(*frozen((problem, guess, options)))
        answer = found.answer._replace(findings=attach_derivatives(solver, problem, found, options))

    if data.model.always is not None:
        answer = add_flat_columns(answer, data, problem)
    solution = report(answer, data.given, data.model, axes, data.y.ndim)
    return Solved(solution if baseline is None else restore_baseline(baseline, solution), answer.findings.readings)


def solve(data: Data, solver: Solver | None, options: Options, start: Solution | None) -> Solution:
    """Solve, and warn the caller of an entry point if that has failed."""
    solution = solve_quietly(data, solver, options, start).solution
    warn_of_failure(data, options, solution, stacklevel=3)
    return solution


def solve_quietly(data: Data, solver: Solver | None, options: Options, start: Solution | None) -> Solved:
    solver = Auto() if solver is None else solver
    _check_solver(solver, data)
    check_start(start, data)
    if (data.model.pieces is not None or (data.model.dictionaries or 1) > 1) and not options.sparse:
        data = data.with_model(levels=GROUP_LEVELS)
    options = complete_options(options, solver, data)
    # The spectrum of a subsampled transform is known to be flat.
    if type(solver) is Rotated and not (
        is_dense(data.a) or isinstance(data.a, SubsampledTransform) or data.model.per_row
    ):
        solver = RotatedOrBanded(solver)
    return in_stages(_pose_search_report, data, solver, options, start)


def in_stages(function: Callable[..., Tree], data: Data, *arguments: Any) -> Tree:
    """A bare call compiles each stage when it first needs it. Under a transformation they are one program."""
    return function(data, *arguments) if is_top_level() else _in_one_program(function, data, *arguments)


@compiled
def _in_one_program(function: Callable[..., Tree], data: Data, *arguments: Any) -> Tree:
    return function(data._replace(a=keep_from_folding(data.a)), *arguments)


def complete_options(options: Options, solver: Solver, data: Data) -> Options:
    """Add what follows from the user's choices."""
    loose = options.tol is None or (not is_traced(options.tol) and np.asarray(options.tol) >= ROUGH_TOL)
    return dataclasses.replace(
        options,
        averaged=isinstance(solver, Auto) or not options.sparse,
        rough=bool(loose) and not options.unrolled and data.given.gamma is None,
    )


def warn_of_failure(data: Data, options: Options, solution: Solution, stacklevel: int) -> None:
    """Warn if a bare call has not converged, or if rounding its input to float32 limits the answer."""
    if is_traced(solution.status):
        return
    given = data.given.noise_var if data.model.whitening is None else data.model.whitening.level
    if data.was_rounded and _is_below_rounding(solution.noise_var if given is None else given, data.y):
        has_x64 = working_dtype() == np.float64
        remedy = "Build A in float64" if has_x64 else "Call jax.config.update('jax_enable_x64', True)"
        message = f"The float64 input is rounded to float32, which cannot resolve noise below -80 dB. {remedy} first."
        warnings.warn(message, PrecisionWarning, stacklevel=stacklevel + 1)
    status = np.asarray(solution.status)
    if status != Status.CONVERGED and not (status == Status.MAX_STEPS and np.asarray(options.tol) == 0):
        warnings.warn(str(solution.message), ConvergenceWarning, stacklevel=stacklevel + 1)


def _is_below_rounding(noise_var: Array, y: Array) -> bool:
    power = np.mean(np.abs(np.asarray(y).astype(complex)) ** 2)
    return bool(np.min(np.asarray(noise_var)) < 2 * noise_floor(np.float32) * power)


def _check_solver(solver: Solver, data: Data) -> None:
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as jaxsbl.GGAMP() or jaxsbl.Exact(), not {solver!r}.")
    model = data.model
    if model.per_row and model.always is not None and (model.dictionaries or 1) > 1:
        raise ValueError("joint_sbl cannot take both noise_var='per-row' and columns that are always in.")
    if isinstance(solver, Auto):
        return
    name = type(solver).__name__
    joint = model.dictionaries is not None
    if (model.observation is not None or model.positive) and not isinstance(solver, Rotated | Sampler):
        cause = "positive=True" if model.observation is None else type(model.observation).__name__
        raise ValueError(f"{cause} needs the default solver or Rotated() or Sampler(), not {name}().")
    if not isinstance(solver, Rotated | Sampler):
        if model.prior.odds is not None or model.prior.bands is not None:
            raise ValueError(
                f"{name}() gives each coefficient a γ of its own, so odds and bands mean nothing to it. They need the "
                "default solver, Rotated() or Sampler()."
            )
        if model.per_row and model.always is not None:
            raise ValueError(f"With noise_var='per-row', always needs the default solver, not {name}().")
    prunes = isinstance(solver, Exact) and solver.update == "prune"
    if model.per_row and not (prunes or isinstance(solver, Sampler) or (isinstance(solver, Rotated) and not joint)):
        raise ValueError(
            "noise_var='per-row' needs the default solver, Sampler() or Exact('prune'), or for one dictionary "
            "Rotated(): the others let it collapse."
        )
    if joint and not isinstance(solver, Exact | Rotated | Sampler):
        raise ValueError(f"joint_sbl needs the default solver, Rotated(), Sampler() or Exact(), not {name}().")
    if isinstance(solver, Sampler) and data.given.gamma is not None:
        raise ValueError("With gamma given there is no support to sample. Leave out solver=, or use Exact().")
    if isinstance(solver, Sampler) and not can_sample(data.a, model.groups):
        raise ValueError("These groups are too large for Sampler(). Leave out solver=, or use Exact('prune').")
