"""Linear operators, accepted wherever a matrix is."""

from ._base import Composition, Operator
from ._function import FunctionOperator
from ._matrices import Dense, Diagonal, Sparse
from ._transforms import Convolution, SubsampledDCT, SubsampledFFT

__all__ = [
    "Composition",
    "Convolution",
    "Dense",
    "Diagonal",
    "FunctionOperator",
    "Operator",
    "Sparse",
    "SubsampledDCT",
    "SubsampledFFT",
]
