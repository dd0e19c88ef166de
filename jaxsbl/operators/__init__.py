"""Linear operators, accepted wherever a matrix is."""

from .._pickling import publish
from ._base import Composition, Operator
from ._matrices import Dense, Diagonal, Sparse
from ._matrix_free import FunctionOperator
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

publish(globals())
