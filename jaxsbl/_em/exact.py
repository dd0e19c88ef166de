"""Dense SBL, M-SBL and TSBL."""

import dataclasses
from typing import Literal

from .._core.prepared import Prepared, compressed, scaled
from .._core.problem import Problem
from .._solution import Method
from ..hyperpriors import Hyperprior
from ..operators import Dense
from ..operators._wrappers import Stack, stacked_shape
from .alternation import Alternating, check_update
from .e_step import EStep
from .prune import Prune
from .screening import Screening
from .stacked import factorisation

# Pruning screens the columns from this M²N up. Below, a step is too cheap to repay the compilation.
LEAST_WORK = 2**22


class Exact(Alternating):
    """The exact E-step, by a factorisation in the smaller of M and N. Right for every matrix.

    Args:
        update: "mackay" (the default), "em" (the default with a hyperprior), or "prune", which ends
            with exact zeros in γ.
        hyperprior: A prior on γ; flat if left out.
    """

    method = Method.EXACT

    def __init__(
        self, update: Literal["em", "mackay", "prune"] | None = None, *, hyperprior: Hyperprior | None = None
    ) -> None:
        self.update = check_update(update or ("mackay" if hyperprior is None else "em"), hyperprior)
        self.hyperprior = hyperprior

    def prepare(self, matrix: Prepared, rough: bool) -> Prepared:
        return matrix if isinstance(matrix.operator, Stack) else compressed(scaled(matrix))

    def e_step(self, problem: Problem) -> EStep:
        a, (count, m, n) = problem.matrix.operator, stacked_shape(problem.matrix.operator)
        matrix = dataclasses.replace(problem.matrix, operator=a if isinstance(a, Stack) else Dense(a.to_dense()))
        screens = isinstance(self.rule, Prune) and count * m * n * min(m, n) >= LEAST_WORK
        return (Screening if screens else factorisation)(dataclasses.replace(problem, matrix=matrix))
