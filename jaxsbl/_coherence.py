"""Find nearly parallel columns, which message passing cannot handle, at far less than N² M work."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from ._numerics import Scalar, abs2, divide, frozen, norm, real_dtype, single
from .operators import Operator

# In 64 random directions a cosine of 0.95 shows to ±0.01, and unrelated columns stay below 0.7.
SKETCH_ROWS = 64
# Up to this many columns every pair is compared. Beyond, an even sample of this size meets all the others.
MOST_COLUMNS = 16384
COLUMNS_AT_ONCE = 512
# Each sampled column of an operator costs two products. Operators are regular, so a few speak for all.
OPERATOR_SAMPLES = 8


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


def sampled_coherence(operator: Operator) -> Scalar:
    """The largest cosine between a few columns and all the others, for columns of roughly unit norm."""
    operator, n = frozen(operator), operator.shape[1]

    def largest(index: Array) -> Scalar:
        own = jnp.arange(n) == index
        products = jnp.abs(operator.adjoint(operator.forward(own[None]))[0])
        return divide(jnp.max(jnp.where(own, 0, products)), products[index])

    return jnp.max(lax.map(largest, jax.random.randint(jax.random.key(0), (OPERATOR_SAMPLES,), 0, n)))
