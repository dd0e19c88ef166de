"""The default solver's choice."""

import equinox as eqx

from .._model.prepared import Prepared, is_dense
from .._solvers.base import Solver
from .._solvers.covariance_free import CovarianceFree
from .._solvers.exact import Exact
from .._solvers.rotated import Rotated

# Below this many rows or columns the exact E-step costs milliseconds, and GGAMP's averages are rough.
SMALL = 100


class Auto(eqx.Module):
    """The default: `Rotated` where it can be trusted, else `Exact` for a matrix or `CovarianceFree` for an operator.

    The second runs if A is small or has nearly parallel columns, and if the first diverges, runs out of
    steps or ends in an implausible or, at high SNR, an ambiguous fit. All use the "prune" update.
    """

    def candidates(self, matrix: Prepared) -> tuple[Solver, ...]:
        """The solvers to try, in order. The last can work with the matrix as the first prepares it."""
        if not is_dense(matrix):
            return Rotated(), CovarianceFree()
        return (Exact("prune"),) if min(matrix.shape) < SMALL else (Rotated(), Exact("prune"))
