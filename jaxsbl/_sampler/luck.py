"""The chains' random numbers, read from fixed tables. JAX's generator would take longer to compile and run."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .layout import Count

# A table of random numbers is read from an offset of this many bits.
OFFSET_BITS = 16
# The golden section of 2³², whose multiples spread most evenly.
GOLDEN_RATIO = np.uint32(0x9E3779B9)


class Luck(NamedTuple):
    gumbel: Float[Array, " _"]
    normal: Float[Array, " _"]

    @staticmethod
    def make_tables(longest: int) -> "Luck":
        """Make the same tables for every call. They serve draws of up to `longest` numbers."""
        rng = np.random.default_rng(0)
        size = 2**OFFSET_BITS + longest
        gumbel = jnp.asarray(rng.gumbel(size=size), jnp.float32)
        normal = jnp.asarray(rng.standard_normal(size), jnp.float32)
        return Luck(gumbel, normal)


def read_draw(table: Float[Array, " _"], number: Count, size: int) -> Float[Array, " size"]:
    """Read the draw with that `number` from one of `Luck`'s tables."""
    offset = (number.astype(jnp.uint32) * GOLDEN_RATIO) >> (32 - OFFSET_BITS)
    return lax.dynamic_slice_in_dim(table, offset, size)
