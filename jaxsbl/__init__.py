"""Sparse Bayesian learning in JAX."""

from . import hyperpriors, operators
from ._api import posterior, prepare, sbl, tsbl
from ._prepared import Prepared
from ._solution import ConvergenceWarning, History, Method, PrecisionWarning, Solution, Status
from ._solvers import GGAMP, Auto, CovarianceFree, Exact, Rotated
from .operators import FunctionOperator
