"""Rows that only repeat others, as copies do, or those that a projection leaves. They say nothing about the noise."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._numerics.kernels import sums, total
from .._numerics.scalars import Scalar, abs2
from .prepared import Prepared

# An energy below this share of the mean is rounding, also in data that were once stored in float32.
NOTHING = 1e-11


def redundant_rows(matrix: Prepared, y: Inexact[Array, "t r"], leftover: Float[Array, "*f"]) -> Scalar:
    """Of a matrix with orthogonal rows, how many vanish in both A and y. A learned σ² would take them for no noise."""
    assert matrix.survey is not None
    energies, powers = matrix.survey.row_energies.ravel(), sums(abs2(y).T)[0]
    least = NOTHING * total(powers) / len(powers)
    count = total(((energies < NOTHING * matrix.shape[1] / len(powers)) & (powers <= least)).astype(powers.dtype))
    # The rows that a tall matrix has lost do measure the noise, unless they agree as exactly.
    lost = matrix.shape[0] - len(powers)
    return count + jnp.where((count > 0) & (jnp.sum(leftover) <= lost * least), lost, 0)
