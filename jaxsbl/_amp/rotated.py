"""The fast solver: vector AMP on the rotated problem (UᴴA, Uᴴy), which has the same posterior and orthogonal rows."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._core.cosines import cosines
from .._core.damping import checked_damping, damping_rule
from .._core.prepared import Prepared
from .._core.problem import Problem
from .._core.rotation import rotated
from .._core.solver import Solver
from .._numerics.kernels import in_one_kernel
from .._numerics.scalars import Scalar
from .._solution import Method
from .generalised import GeneralisedAMP
from .vamp import ByDictionary, Rows
from .vector_amp import VectorAMP

# The first θ for independent entries, where damping costs recoveries near the phase transition, and for
# orthogonal rows, where columns with a cosine of CORRELATED or more need it.
INDEPENDENT_DAMPING, ORTHOGONAL_DAMPING, CORRELATED = 0.95, 0.8, 0.5


class Rotated(Solver):
    """The fast solver for random-like matrices. It learns the distribution of γ and averages over it.

    A step takes two products. Before the first, a matrix whose spectrum is not flat takes one eigendecomposition.
    An operator cannot be rotated, so its spectrum must be close to flat already.

    Args:
        damping: The first θ, in (0, 1]; by default 0.8 to 0.95. It tightens if the run starts to cycle.
    """

    method = Method.ROTATED
    damping: Scalar | None

    def __init__(self, damping: ArrayLike | None = None) -> None:
        self.damping = checked_damping(damping)

    def prepare(self, matrix: Prepared, rough: bool) -> Prepared:
        return rotated(matrix, rough)

    def bind(self, problem: Problem) -> VectorAMP:
        matrix, survey, basis = problem.matrix, problem.matrix.survey, cosines(problem)
        assert survey is not None
        count = survey.orthogonality.size  # of dictionaries
        energies, phi, peak, seen = (
            part.reshape(count, -1)
            for part in (survey.row_energies, survey.orthogonality, survey.peakiness, matrix.column_norms > 0)
        )
        y = basis.to_modes(problem.y).reshape(problem.frames, count, -1)
        overlap, usual = _overlap_and_damping(phi, peak, survey.coherence, (y.shape[2], seen.shape[1]))
        damping = usual if self.damping is None else self.damping.astype(phi.dtype)
        amp = (VectorAMP if problem.structure.observed is None else GeneralisedAMP)(
            problem,
            Rows(matrix.operator, y, energies, phi, peak, overlap, seen, matrix.seen_columns[:, None]),
            basis,
            damping,
        )
        return amp if problem.given.gamma is None else amp.held(problem.given.gamma)


@in_one_kernel
def _overlap_and_damping(
    phi: ByDictionary, peak: ByDictionary, coherence: Float[Array, "*f"], shape: tuple[int, int]
) -> tuple[Scalar, Scalar]:
    overlap = jnp.minimum(jnp.max(coherence) / CORRELATED, 1)
    usual = INDEPENDENT_DAMPING + phi * overlap * (ORTHOGONAL_DAMPING - INDEPENDENT_DAMPING)
    return overlap, jnp.min(jnp.minimum(usual, damping_rule(shape, peak / min(shape))))
