"""Sparse Bayesian learning in JAX: recover a sparse x from y = A x + noise, with uncertainty and nothing to tune."""

from . import hyperpriors, observations, operators, problems
from ._amp.rotated import Rotated
from ._api.default import Auto
from ._api.entry import joint_sbl, posterior, prepare, sbl, tsbl
from ._api.evidence import log_evidence
from ._api.gridless import GridlessSolution, gridless_sbl
from ._api.layer import SBLLayer
from ._api.stepping import State, init, step
from ._core.matrix import Prepared
from ._credible_sets import credible_sets
from ._draws import sample
from ._em.covariance_free import CovarianceFree
from ._em.exact import Exact
from ._em.ggamp import GGAMP
from ._learning import Fit, fit_hyperparameters
from ._package import __version__ as __version__
from ._pickling import publish
from ._prior import Prior
from ._sampler.solver import Sampler
from ._saved import load_solution
from ._solution import ConvergenceWarning, History, Method, PrecisionWarning, Solution, Status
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
    "Prior",
    "Rotated",
    "SBLLayer",
    "Sampler",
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

publish(globals())
