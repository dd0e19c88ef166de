"""Find the overlaps between columns that defeat message passing, at far less than N² M work."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._numerics.kernels import sums
from .._numerics.scalars import Flag, Scalar, abs2, divide, frozen, real_dtype, single
from ..operators import Operator

# In 64 random directions a cosine of 0.95 shows to ±0.01, and unrelated columns stay below 0.7.
SKETCH_ROWS = 64
# Up to this many columns every pair is compared. Beyond, an even sample of this size meets all the others.
MOST_COLUMNS = 16384
COLUMNS_AT_ONCE = 1024
# Each sampled column costs three products. Structure is shared by many columns, so a few speak for all.
SAMPLES = 8
# Of random columns, 4% have cosines below ORTHOGONAL / √M; in a frame or a band, far more than MANY do.
# Frames whose neighbours overlap by less than NEIGHBOUR gave message passing no trouble.
ORTHOGONAL, MANY, NEIGHBOUR = 0.05, 0.25, 0.2


def sketching_matrix(length: int, dtype: jnp.dtype, rows: int = SKETCH_ROWS) -> Inexact[Array, "rows length"]:
    """Fixed random numbers. NumPy draws them, since JAX's generator would take 0.3 s to compile."""
    return jnp.asarray(np.random.default_rng(0).integers(-127, 128, (rows, length), np.int8)).astype(dtype)


def sketch_coherence(sketch: Inexact[Array, "d n"]) -> Scalar:
    """The largest cosine between two columns of a sketch."""
    sketch, n = frozen(sketch), sketch.shape[1]
    unit = single(sketch * lax.rsqrt(jnp.sum(abs2(sketch), axis=0) + jnp.finfo(sketch.dtype).tiny))
    chosen = np.arange(0, n, -(-n // MOST_COLUMNS), dtype=np.int32)
    blocks = np.resize(chosen, (-(-len(chosen) // COLUMNS_AT_ONCE), min(len(chosen), COLUMNS_AT_ONCE)))

    def larger(so_far: Scalar, block: Int[Array, " b"]) -> tuple[Scalar, None]:
        squares = jnp.where(block[:, None] == jnp.arange(n), 0, abs2(unit.T[block].conj() @ unit))
        return jnp.maximum(so_far, jnp.max(squares)), None

    largest, _ = lax.scan(larger, jnp.zeros_like(unit.real, shape=()), jnp.asarray(blocks))
    return jnp.sqrt(largest).astype(real_dtype(sketch.dtype))


def overlaps_locally(matrix: Inexact[Array, "r n"], sketch: Inexact[Array, "d n"], m: int) -> Flag:
    """Whether a few sampled columns, of unit norm in m dimensions, overlap with a few neighbours only.

    GAMP takes the interference on a column to be the sum of many small terms. In a frame, a band or a block
    structure it comes from a few neighbours instead, while most columns are orthogonal to it.
    """
    index, matrix = _sampled(sketch[:SAMPLES]), single(frozen(matrix))
    return _is_local(jnp.where(_own(index, matrix), 0, jnp.abs(matrix[:, index].conj().T @ matrix)), m)


def sample_columns(operator: Operator, samples: int) -> tuple[Scalar, Flag]:
    """The same for an operator, after the largest cosine that these columns have with any other."""
    m = operator.shape[0]

    def examine(probe: Inexact[Array, "1 m"]) -> tuple[Scalar, Flag]:
        index = _sampled(operator.adjoint(probe))
        products = jnp.abs(operator.adjoint(operator.forward(_own(index, operator))))
        cosines = divide(jnp.where(_own(index, operator), 0, products), products[:, index])
        return jnp.max(cosines), _is_local(cosines, m)

    largest, local = lax.map(examine, sketching_matrix(m, real_dtype(operator.dtype), samples)[:, None])
    return jnp.max(largest), jnp.any(local)


def _sampled(sketch: Inexact[Array, "s n"]) -> Int[Array, " s"]:
    """Columns chosen by what they hold and not by their place, so that their order plays no part."""
    return jnp.argmax(abs2(sketch), axis=1)


def _own(index: Int[Array, " s"], a: Operator | Inexact[Array, "r n"]) -> Bool[Array, "s n"]:
    return index[:, None] == jnp.arange(a.shape[1])


def _is_local(cosines: Float[Array, "s n"], m: int) -> Flag:
    kinds = cosines > NEIGHBOUR, cosines < ORTHOGONAL / m**0.5
    neighbours, orthogonal = sums(*(kind.astype(cosines.dtype) for kind in kinds))
    return jnp.any((neighbours > 0) & (orthogonal > MANY * cosines.shape[1]))
