"""Sparse Bayesian learning in JAX: recover a sparse x from y = A x + noise, with uncertainty and nothing to tune."""

from . import _moved, hyperpriors, observations, operators, problems  # noqa: F401
from ._api.entry import joint_sbl, posterior, prepare, sbl, tsbl
from ._api.evidence import log_evidence
from ._api.loading import load_solution
from ._api.stepping import State, init, step
from ._default.policy import Auto
from ._draws.entry import sample
from ._draws.sets import credible_sets
from ._gridless.entry import GridlessSolution, gridless_sbl
from ._learning.fit import Fit, fit_hyperparameters
from ._learning.layer import SBLLayer
from ._model.prepared import Prepared
from ._solution import ConvergenceWarning, History, Method, PrecisionWarning, Solution, Status
from ._solvers import GGAMP, CovarianceFree, Exact, Rotated
from ._sweeps.result import SweepResult
from ._sweeps.run import load_sweep, sweep
from .operators import FunctionOperator

__all__ = [
    "Auto",
    "ConvergenceWarning",
    "CovarianceFree",
    "Exact",
    "Fit",
    "FunctionOperator",
    "GGAMP",
    "GridlessSolution",
    "History",
    "Method",
    "PrecisionWarning",
    "Prepared",
    "Rotated",
    "SBLLayer",
    "Solution",
    "State",
    "Status",
    "SweepResult",
    "credible_sets",
    "fit_hyperparameters",
    "gridless_sbl",
    "hyperpriors",
    "init",
    "joint_sbl",
    "load_solution",
    "load_sweep",
    "log_evidence",
    "observations",
    "operators",
    "posterior",
    "prepare",
    "problems",
    "sample",
    "sbl",
    "step",
    "sweep",
    "tsbl",
]
