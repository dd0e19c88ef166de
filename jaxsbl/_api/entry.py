"""The solvers' entry points."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from .._core.default import Auto
from .._core.loop import Options
from .._core.prepared import Prepared, is_dense, scaled
from .._core.rotation import rotated
from .._core.solver import Solver
from .._em.covariance_free import CovarianceFree
from .._em.exact import Exact
from .._numerics.arrays import on_device
from .._numerics.compile import compiled
from .._numerics.scalars import real_dtype
from .._solution import Solution
from . import inputs
from .matrices import matrix
from .solving import solve

Gradient = Literal["implicit", "unrolled"]
Progress = bool | Callable[[Any, Any], None]


def sbl(
    A: Any,
    y: Any,
    noise_var: Any = None,
    *,
    sparse: bool = True,
    groups: Any = None,
    real: bool = False,
    positive: bool = False,
    solver: Solver | Auto | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    gradient: Gradient = "implicit",
    start: Solution | None = None,
    history: bool = False,
    progress: Progress = False,
) -> Solution:
    """Recover a sparse x from y = A x + noise.

    Args:
        A: An (M, N) matrix, dense or sparse, an operator, or the result of `prepare`.
        y: The M measurements, or `Signs`, `Intervals` or `Counts` from `jaxsbl.observations`.
        noise_var: The noise variance σ², (M,) variances or an (M, M) covariance. An infinite variance marks a missing
            row. None learns one variance, and "per-row" one for each row.
        sparse: True gives a mean with exact zeros. False averages it over supports, which has the least squared
            error and predicts better.
        groups: Coefficients that share one γ: the size of consecutive blocks, or a label for each column.
        real: Whether x is real although A or y is complex.
        positive: Whether x ≥ 0. The bound is part of the prior.
        solver: `GGAMP()`, `Rotated()`, `Exact()` or `CovarianceFree()`; by default the library chooses.
        tol: Stop once the mean's squared relative change in a step is below this; 0 runs all the steps.
            The default suits the solver, the precision and the noise.
        max_steps: The most EM steps: by default 1000, or 3000 for `GGAMP()`.
        gradient: "implicit" differentiates the fixed point, and "unrolled" the steps that ran.
        start: An earlier solution to start from.
        history: Whether to record each step in the solution's `history`.
        progress: True prints each step, also under `jit`. A function gets the step and its change instead.
    """
    problem = inputs.data(A, y, noise_var, None, name="y", frames=False, groups=groups, real=real, positive=positive)
    options = inputs.options(tol, max_steps, real_dtype(problem.y.dtype), gradient, history, progress, sparse)
    return solve(problem, solver, options, start)


def tsbl(
    A: Any,
    Y: Any,
    noise_var: Any = None,
    beta: Any = None,
    *,
    sparse: bool = True,
    groups: Any = None,
    real: bool = False,
    positive: bool = False,
    solver: Solver | Auto | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    gradient: Gradient = "implicit",
    start: Solution | None = None,
    history: bool = False,
    progress: Progress = False,
) -> Solution:
    """Recover T frames that share one support from Y = A X + noise.

    `Y` is (M, T). `beta` is the AR(1) correlation between one frame and the next, in (−1, 1), or None to
    learn it; 0 gives M-SBL. The other arguments are those of `sbl`.
    """
    problem = inputs.data(A, Y, noise_var, beta, name="Y", frames=True, groups=groups, real=real, positive=positive)
    options = inputs.options(tol, max_steps, real_dtype(problem.y.dtype), gradient, history, progress, sparse)
    return solve(problem, solver, options, start)


def joint_sbl(
    A: Any,
    Y: Any,
    noise_var: Any = None,
    beta: Any = 0.0,
    *,
    sparse: bool = True,
    groups: Any = None,
    real: bool = False,
    solver: Solver | Auto | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    gradient: Gradient = "implicit",
    start: Solution | None = None,
    history: bool = False,
    progress: Progress = False,
) -> Solution:
    """Recover X[f] from Y[f] = A[f] X[f] + noise, for F dictionaries whose coefficients share one γ.

    `A` is (F, M, N) or a list of matrices, and `Y` is (F, M, T) or (F, M). The mean is (F, N, T) or (F, N), and
    `gamma` is (N,). `noise_var` has a first axis for the dictionaries, or is one number for all; None learns a level
    for each. `solver` can only be `Rotated` or `Exact`. The other arguments are those of `tsbl`.
    """
    problem = inputs.joint_data(A, Y, noise_var, beta, groups, real)
    options = inputs.options(tol, max_steps, real_dtype(problem.y.dtype), gradient, history, progress, sparse)
    return solve(problem, solver, options, start)


def posterior(
    A: Any,
    y: Any,
    gamma: Any,
    noise_var: Any,
    beta: Any = 0.0,
    *,
    solver: Solver | Auto | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
) -> Solution:
    """One E-step, run to convergence: the posterior of x at the given hyperparameters.

    `y` is (M,) or (M, T). With `gamma` zero off a known support, this is the paper's genie and its
    support-aware smoother. The default solver is `Exact()`, or `CovarianceFree()` for a large operator.
    """
    problem = inputs.fully_given(A, y, gamma, noise_var, beta)
    if solver is None or isinstance(solver, Auto):
        solver = Exact() if is_dense(problem.a) else CovarianceFree()
    options = inputs.options(tol, max_steps, real_dtype(problem.y.dtype))
    if isinstance(solver, Exact):  # one step is the answer, and is differentiated directly
        options = Options(on_device(np.array(np.inf, real_dtype(problem.y.dtype))), 1, unrolled=True)
    return solve(problem, solver, options, None)


def prepare(A: Any) -> Prepared:
    """Do the work that depends on A alone, once. The result is a pytree, accepted wherever A is."""
    return _prepare(matrix(A))


@compiled
def _prepare(a: Any) -> Prepared:
    return rotated(scaled(a), rough=False)
