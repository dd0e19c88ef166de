"""Find the overlaps between columns that defeat message passing, at far less than N² M work."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from ._numerics import Flag, Scalar, abs2, divide, frozen, norm, real_dtype, single
from .operators import Dense, Operator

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


def sketching_matrix(rows: int, dtype: jnp.dtype) -> Inexact[Array, "d m"]:
    return jax.random.rademacher(jax.random.key(0), (SKETCH_ROWS, rows), jnp.int8).astype(dtype)


def sketch_coherence(sketch: Inexact[Array, "d n"]) -> Scalar:
    """The largest cosine between two columns of a sketch."""
    n = sketch.shape[1]
    unit = single(frozen(divide(sketch, norm(sketch, axis=0))))
    chosen = jnp.arange(0, n, -(-n // MOST_COLUMNS))
    blocks = jnp.resize(chosen, (-(-len(chosen) // COLUMNS_AT_ONCE), min(len(chosen), COLUMNS_AT_ONCE)))

    def largest(block: Array) -> Scalar:
        cosines = abs2(unit.T[block].conj() @ unit)
        return jnp.max(jnp.where(block[:, None] == jnp.arange(n), 0, cosines))

    return jnp.sqrt(jnp.max(lax.map(largest, blocks))).astype(real_dtype(sketch.dtype))


def sample_columns(operator: Operator) -> tuple[Scalar, Flag]:
    """From a few columns of about unit norm: their largest cosine with any other, and whether they overlap locally.

    GAMP takes the interference on a column to be the sum of many small terms. In a frame, a band or a block
    structure it comes from a few neighbours instead, while most columns are orthogonal to it.
    """
    operator, (m, n) = frozen(operator), operator.shape

    def examine(key: Array) -> tuple[Scalar, Flag]:
        # Chosen by what it holds and not by its place, so that the order of the columns plays no part.
        index = jnp.argmax(abs2(operator.adjoint(jax.random.normal(key, (1, m), jnp.float32))))
        own = jnp.arange(n) == index
        products = jnp.abs(operator.adjoint(operator.forward(own[None]))[0])
        cosines = divide(jnp.where(own, 0, products), products[index])
        orthogonal = jnp.mean(cosines < ORTHOGONAL / m**0.5)
        return jnp.max(cosines), (jnp.max(cosines) > NEIGHBOUR) & (orthogonal > MANY)

    keys = jax.random.split(jax.random.key(0), SAMPLES)
    largest, local = jax.vmap(examine)(keys) if isinstance(operator, Dense) else lax.map(examine, keys)
    return jnp.max(largest), jnp.any(local)
