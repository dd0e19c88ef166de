"""Random numbers, read from tables at scattered offsets. JAX's generator would take longer to compile and to run."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

OFFSET_BITS = 16
GOLDEN_RATIO = np.uint32(0x9E3779B9)  # of 2³²: its multiples spread most evenly


class Luck(NamedTuple):
    gumbel: Float[Array, " _"]
    normal: Float[Array, " _"]

    @staticmethod
    def fixed(longest: int) -> "Luck":
        """The same for every call. It serves draws of up to `longest` numbers."""
        rng, size = np.random.default_rng(0), 2**OFFSET_BITS + longest
        return Luck(*(jnp.asarray(table, jnp.float32) for table in (rng.gumbel(size=size), rng.standard_normal(size))))


def drawn(table: Float[Array, " _"], number: Int[Array, ""], size: int) -> Float[Array, " size"]:
    """The draw with that `number`."""
    offset = (number.astype(jnp.uint32) * GOLDEN_RATIO) >> (32 - OFFSET_BITS)
    return lax.dynamic_slice_in_dim(table, offset, size)
