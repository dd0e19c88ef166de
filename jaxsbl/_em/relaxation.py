"""Under-relaxation of closed-form updates, which overshoot when all coefficients take them at once."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

# A share halves when its value turns round, which ends the cycles of marginal coefficients.
# With growth of 1.2 the cycles came back, and from a first share of 0.7 very sparse problems diverged.
FIRST, LEAST, SLOWING, QUICKENING = 0.35, 0.02, 0.5, 1.07


class Relaxation(NamedTuple):
    """Each value moves by its own `share` of the way to its target."""

    share: Float[Array, " n"]
    direction: Float[Array, " n"]

    @staticmethod
    def first(values: Float[Array, " n"]) -> "Relaxation":
        return Relaxation(jnp.full_like(values, FIRST), jnp.zeros_like(values))

    def towards(self, distance: Float[Array, " n"], most: float = FIRST) -> "Relaxation":
        direction = jnp.sign(distance)
        share = jnp.where(direction * self.direction < 0, SLOWING * self.share, QUICKENING * self.share)
        return Relaxation(jnp.clip(share, LEAST, most), direction)
