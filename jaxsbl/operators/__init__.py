"""Linear operators, accepted wherever a matrix is."""

from .._pickling import publish
from ._base import Composition, Operator
from ._combined import HStack, Kronecker, hstack
from ._convolution import Convolution
from ._matrices import Dense, Diagonal, Sparse
from ._matrix_free import FunctionOperator
from ._transforms import SubsampledDCT, SubsampledFFT
from ._wavelet import Wavelet

__all__ = [
    "Composition",
    "Convolution",
    "Dense",
    "Diagonal",
    "FunctionOperator",
    "HStack",
    "Kronecker",
    "Operator",
    "Sparse",
    "SubsampledDCT",
    "SubsampledFFT",
    "Wavelet",
    "hstack",
]

publish(globals())
