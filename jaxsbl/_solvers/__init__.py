"""Solvers: each pairs an E-step with an M-step."""

from .base import EStep, Solver
from .covariance_free import CovarianceFree
from .exact import Exact
from .ggamp import GGAMP
from .rotated import Rotated

__all__ = ["GGAMP", "CovarianceFree", "EStep", "Exact", "Rotated", "Solver"]
