"""The solvers, and the algorithms that they run."""

from .alternation import Alternation
from .base import Algorithm, Solver
from .covariance_free import CovarianceFree
from .exact import Exact
from .ggamp import GGAMP
from .rotated import Rotated
from .vector_amp import VectorAMP

__all__ = ["GGAMP", "CovarianceFree", "Algorithm", "Alternation", "Exact", "Rotated", "Solver", "VectorAMP"]
