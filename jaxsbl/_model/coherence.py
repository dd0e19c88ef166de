"""Find the overlaps between columns that defeat message passing, at far less than N² M work."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from .._support.numerics import Flag, Scalar, abs2, divide, frozen, real_dtype, single
from ..operators import Dense, Operator

# In 64 random directions a cosine of 0.95 shows to ±0.01, and unrelated columns stay below 0.7.
SKETCH_ROWS = 64
# Up to this many columns every pair is compared. Beyond, an even sample of this size meets all the others.
MOST_COLUMNS = 16384
COLUMNS_AT_ONCE = 512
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
    unit = single(divide(sketch, jnp.sqrt(jnp.sum(abs2(sketch), axis=0))))
    chosen = np.arange(0, n, -(-n // MOST_COLUMNS))
    blocks = np.resize(chosen, (-(-len(chosen) // COLUMNS_AT_ONCE), min(len(chosen), COLUMNS_AT_ONCE)))

    def largest(block: Array) -> Array:
        squared_cosines = abs2(unit.T[block].conj() @ unit)
        return jnp.max(squared_cosines.at[np.arange(len(block)), block].set(0), axis=0)

    return jnp.sqrt(jnp.max(lax.map(largest, blocks))).astype(real_dtype(sketch.dtype))


def sample_columns(operator: Operator) -> tuple[Scalar, Flag]:
    """From a few columns of about unit norm: their largest cosine with any other, and whether they overlap locally.

    GAMP takes the interference on a column to be the sum of many small terms. In a frame, a band or a block
    structure it comes from a few neighbours instead, while most columns are orthogonal to it.
    """
    operator, (m, n) = frozen(operator), operator.shape
    if isinstance(operator, Dense):
        operator = Dense(single(operator.matrix))

    def examine(probe: Inexact[Array, " m"]) -> tuple[Scalar, Flag]:
        # Chosen by what it holds and not by its place, so that the order of the columns plays no part.
        index = jnp.argmax(abs2(operator.adjoint(probe[None])))
        own = jnp.arange(n) == index
        products = jnp.abs(operator.adjoint(operator.forward(own[None]))[0])
        cosines = divide(jnp.where(own, 0, products), products[index])
        orthogonal = jnp.mean(cosines < ORTHOGONAL / m**0.5)
        return jnp.max(cosines), (jnp.max(cosines) > NEIGHBOUR) & (orthogonal > MANY)

    probes = sketching_matrix(m, real_dtype(operator.dtype), SAMPLES)
    largest, local = jax.vmap(examine)(probes) if isinstance(operator, Dense) else lax.map(examine, probes)
    return jnp.max(largest), jnp.any(local)
