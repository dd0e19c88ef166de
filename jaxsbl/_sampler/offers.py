"""What each group would bring as a new atom: its gain in evidence, and the posterior of its coefficients."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.scalars import Flag, Scalar, abs2, half_dimension, single, unrolled_sum
from .._numerics.truncation import above_zero
from .blocks import Blocks, Vectors, applied, diagonals, energies, whiteners, with_ridge
from .layout import ByDictionary


class Offers(NamedTuple):
    q: Vectors
    whitener: Blocks  # the inverse root of the coefficients' precision times σ²
    gamma: Float[Array, " g"]
    log_evidence: Float[Array, " g"]  # over that of an empty place

    def posterior(self, noise_vars: ByDictionary) -> tuple[Vectors, Float[Array, "f 1 d g"]]:
        """The mean and the variance."""
        mean = applied(self.whitener.conj().swapaxes(1, 2), applied(self.whitener, self.q))
        return mean, (noise_vars[:, None, None] * unrolled_sum(abs2(self.whitener).swapaxes(0, 1)))[:, None]

    def cut_at_zero(self, noise_vars: ByDictionary) -> "Offers":
        """Under x ≥ 0. The other atoms answer for their own bounds when their turn comes."""
        gain = jnp.sum(above_zero(*self.posterior(noise_vars)).log_mass + math.log(2), axis=(0, 1, 2))
        return self._replace(log_evidence=self.log_evidence + gain)


def offers(s: Blocks, q: Vectors, gamma: Scalar, raised: Flag, noise_vars: ByDictionary, least_ridge: Scalar) -> Offers:
    """At the place's `gamma`. If that may be `raised`, a group whose evidence peaks at a larger one takes that."""
    (_, frames, d, _), noise_vars, power = q.shape, noise_vars[:, None], jnp.sum(abs2(q), axis=(1, 2))
    # One scoring step from γ = 0. For a single column, it reaches the peak.
    weights, excess = (jnp.min(noise_vars) / noise_vars) ** 2, power / frames - noise_vars * energies(s)
    best = jnp.sum(weights * excess, axis=0) / (
        jnp.sum(weights[:, None, None] * abs2(s), axis=(0, 1, 2)) + least_ridge**2
    )
    gammas = jnp.maximum(gamma, jnp.where(raised, best, 0))

    ridge = noise_vars / gammas
    whitener = whiteners(with_ridge(s, ridge[:, None]), least_ridge)
    cost = -unrolled_sum(jnp.log(single(diagonals(whitener) ** 2 * ridge))).astype(ridge.dtype)
    gain = power * abs2(whitener[:, 0, 0]) if d == 1 else jnp.sum(abs2(applied(whitener, q)), axis=(1, 2))
    return Offers(q, whitener, gammas, half_dimension(q.dtype) * jnp.sum(gain / noise_vars - frames * cost, axis=0))
