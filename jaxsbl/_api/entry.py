"""The solvers' entry points."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._core.loop import Options
from .._core.matrix import Prepared, is_dense, keep_from_folding, scale_columns, store_unit_columns
from .._core.rotation import rotate
from .._core.solver import Solver
from .._em.covariance_free import CovarianceFree
from .._em.exact import Exact
from .._numerics.arrays import on_device, real_dtype
from .._numerics.compile import compiled
from .._prior import Prior
from .._solution import Solution
from ..operators import Operator
from .default import Auto
from .inputs import (
    Gradient,
    GroupsLike,
    MatrixLike,
    Measurements,
    NoiseLike,
    ProgressLike,
    check_data,
    check_given_data,
    check_joint_data,
    check_matrix,
    check_options,
)
from .prior import add_prior
from .solve import solve


def sbl(
    A: MatrixLike,
    y: Measurements,
    noise_var: NoiseLike = None,
    *,
    sparse: bool = True,
    prior: Prior | None = None,
    groups: GroupsLike = None,
    real: bool = False,
    positive: bool = False,
    solver: Solver | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    gradient: Gradient = "implicit",
    start: Solution | None = None,
    history: bool = False,
    progress: ProgressLike = False,
) -> Solution:
    """Recover a sparse x from y = A x + noise.

    Args:
        A: An (M, N) matrix, dense or sparse, an operator, or the result of `prepare`.
        y: The M measurements, or `Signs`, `Intervals` or `Counts` from `jaxsbl.observations`.
        noise_var: The noise variance σ², (M,) variances or an (M, M) covariance. An infinite variance marks a missing
            row. None learns one variance, and "per-row" one for each row.
        sparse: True gives a mean with exact zeros. False averages it over supports, which has the least squared
            error and predicts better.
        prior: What is known about the coefficients: their odds, scales or bands, and which are always in.
        groups: Coefficients that share one γ: the size of consecutive blocks, or a label for each column.
        real: Whether x is real although A or y is complex.
        positive: Whether x ≥ 0. The bound is part of the prior.
        solver: `GGAMP()`, `Rotated()`, `Sampler()`, `Exact()` or `CovarianceFree()`; by default the library chooses.
        tol: Stop once the mean's squared relative change in a step is below this; 0 runs all the steps.
            The default suits the solver, the precision and the noise.
        max_steps: The most EM steps: by default 1000, or 3000 for `GGAMP()`.
        gradient: "implicit" differentiates the fixed point, and "unrolled" the steps that ran.
        start: An earlier solution to start from.
        history: Whether to record each step in the solution's `history`.
        progress: True prints each step, also under `jit`. A function gets the step and its change instead.

    Returns:
        The posterior of x. Check that it has `converged`.

    Examples:
        >>> import numpy as np
        >>> import jaxsbl
        >>> rng = np.random.default_rng(0)
        >>> A = rng.standard_normal((20, 40))
        >>> y = 2 * A[:, 3] - A[:, 17] + 0.01 * rng.standard_normal(20)
        >>> np.flatnonzero(jaxsbl.sbl(A, y).support).tolist()
        [3, 17]
    """
    data = check_data(A, y, noise_var, None, name="y", frames=False, groups=groups, real=real, positive=positive)
    options = check_options(tol, max_steps, real_dtype(data.y.dtype), gradient, history, progress, sparse)
    return solve(add_prior(data, prior), solver, options, start)


def tsbl(
    A: MatrixLike,
    Y: Measurements,
    noise_var: NoiseLike = None,
    beta: ArrayLike | None = None,
    *,
    sparse: bool = True,
    prior: Prior | None = None,
    groups: GroupsLike = None,
    real: bool = False,
    positive: bool = False,
    solver: Solver | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    gradient: Gradient = "implicit",
    start: Solution | None = None,
    history: bool = False,
    progress: ProgressLike = False,
) -> Solution:
    """Recover T frames that share one support from Y = A X + noise.

    Args:
        A: An (M, N) matrix, an operator, or the result of `prepare`.
        Y: The (M, T) measurements, or an observation of that shape.
        noise_var: The noise variance in any form that `sbl` takes, or None to learn it.
        beta: The AR(1) correlation between one frame and the next, in (−1, 1), or None to learn it. 0 gives M-SBL.
        sparse: True gives a mean with exact zeros, and False averages it over supports.
        prior: What is known about the coefficients.
        groups: The size of blocks of coefficients that share one γ, or a label for each column.
        real: Whether x is real although the data are complex.
        positive: Whether x ≥ 0.
        solver: By default the library chooses.
        tol: The squared relative change of the mean at which to stop, as for `sbl`.
        max_steps: The most steps to take, as for `sbl`.
        gradient: "implicit" differentiates the fixed point, and "unrolled" the steps that ran.
        start: An earlier solution to start from.
        history: Whether to record each step.
        progress: Whether to print each step, or a function to call with it.

    Returns:
        The posterior of X, whose mean is (N, T).

    Examples:
        >>> import numpy as np
        >>> import jaxsbl
        >>> rng = np.random.default_rng(0)
        >>> A = rng.standard_normal((10, 30))
        >>> Y = A[:, [4, 21]] @ rng.standard_normal((2, 5)) + 0.01 * rng.standard_normal((10, 5))
        >>> np.flatnonzero(jaxsbl.tsbl(A, Y, beta=0).support).tolist()
        [4, 21]
    """
    data = check_data(A, Y, noise_var, beta, name="Y", frames=True, groups=groups, real=real, positive=positive)
    options = check_options(tol, max_steps, real_dtype(data.y.dtype), gradient, history, progress, sparse)
    return solve(add_prior(data, prior), solver, options, start)


def joint_sbl(
    A: ArrayLike | Sequence[MatrixLike],
    Y: ArrayLike,
    noise_var: NoiseLike = None,
    beta: ArrayLike | None = 0.0,
    *,
    sparse: bool = True,
    prior: Prior | None = None,
    groups: GroupsLike = None,
    real: bool = False,
    solver: Solver | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    gradient: Gradient = "implicit",
    start: Solution | None = None,
    history: bool = False,
    progress: ProgressLike = False,
) -> Solution:
    """Recover X[f] from Y[f] = A[f] X[f] + noise, for F dictionaries whose coefficients share one γ.

    Args:
        A: (F, M, N), or a list of F matrices.
        Y: (F, M, T) or (F, M).
        noise_var: One number for all, or what `sbl` takes with a first axis for the dictionaries. None learns a level
            for each.
        beta: The correlation between one frame and the next, or None to learn it.
        sparse: True gives a mean with exact zeros, and False averages it over supports.
        prior: What is known about the coefficients.
        groups: The size of blocks of coefficients that share one γ, or a label for each column.
        real: Whether x is real although the data are complex.
        solver: `Rotated()`, `Sampler()` or `Exact()`; by default the library chooses.
        tol: The squared relative change of the mean at which to stop, as for `sbl`.
        max_steps: The most steps to take, as for `sbl`.
        gradient: "implicit" differentiates the fixed point, and "unrolled" the steps that ran.
        start: An earlier solution to start from.
        history: Whether to record each step.
        progress: Whether to print each step, or a function to call with it.

    Returns:
        The posterior of X. Its mean is (F, N, T) or (F, N), and `gamma` is (N,).
    """
    data = check_joint_data(A, Y, noise_var, beta, groups, real)
    options = check_options(tol, max_steps, real_dtype(data.y.dtype), gradient, history, progress, sparse)
    return solve(add_prior(data, prior), solver, options, start)


def posterior(
    A: MatrixLike,
    y: ArrayLike,
    gamma: ArrayLike,
    noise_var: ArrayLike,
    beta: ArrayLike = 0.0,
    *,
    solver: Solver | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
) -> Solution:
    """Run one E-step to convergence. With `gamma` zero off a known support, this is the paper's genie.

    Args:
        A: An (M, N) matrix, an operator, or the result of `prepare`.
        y: (M,) or (M, T).
        gamma: The prior variance of each coefficient, or one for all.
        noise_var: The noise variance σ², (M,) variances or an (M, M) covariance.
        beta: The correlation between one frame and the next.
        solver: By default `Exact()`, or `CovarianceFree()` for a large operator.
        tol: The squared relative change of the mean at which to stop, as for `sbl`.
        max_steps: The most steps to take, as for `sbl`.

    Returns:
        The posterior of x at the given hyperparameters.

    Examples:
        >>> import jaxsbl
        >>> solution = jaxsbl.posterior([[1.0, 1.0]], [3.0], gamma=[2.0, 0.0], noise_var=1.0)
        >>> [round(float(x), 3) for x in solution.mean]
        [2.0, 0.0]
    """
    data = check_given_data(A, y, gamma, noise_var, beta)
    real = real_dtype(data.y.dtype)
    options = check_options(tol, max_steps, real)
    if solver is None or isinstance(solver, Auto):
        solver = Exact() if is_dense(data.a) else CovarianceFree()
    if isinstance(solver, Exact):  # one step is the answer, and is differentiated directly
        options = Options(tol=on_device(np.array(np.inf, real)), max_steps=1, unrolled=True)
    return solve(data, solver, options, None)


def prepare(A: MatrixLike) -> Prepared:
    """Do the work that depends on A alone, once.

    Args:
        A: A matrix or an operator.

    Returns:
        A pytree that is accepted wherever A is.
    """
    return _prepare(check_matrix(A))


@compiled
def _prepare(a: Operator | Prepared) -> Prepared:
    return rotate(store_unit_columns(scale_columns(keep_from_folding(a))), rough=False)
