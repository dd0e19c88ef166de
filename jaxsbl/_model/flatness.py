"""How far the spectrum of AAᴴ is from flat, judged from a few products."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._support.numerics import Flag, Scalar, abs2, divide, real_dtype
from ..operators import Dense, Operator
from .coherence import sketching_matrix

# The power method then reaches nine tenths of a random matrix's norm, and finds an eigenvalue 1.6 times its edge.
POWER_STEPS = 6
# The spread of the eigenvalues comes out to about 3% with this many rows probed, all probes together.
PROBED_ROWS = 2000


def orthogonality(a: Operator) -> Scalar:
    """1 if the rows are orthogonal and alike, falling to 0 where the spectrum is as wide as a random matrix's."""
    m, n = a.shape
    probes = sketching_matrix(m, real_dtype(a.dtype), -(-PROBED_ROWS // m))
    return _orthogonality(a.shape, *_gram_step(a, probes)[1:])


def flatness(matrix: Inexact[Array, "m n"]) -> tuple[Flag, Scalar, Scalar]:
    """Whether no eigenvalue lies beyond a random matrix's; the largest over their mean; and the `orthogonality`."""
    a, (m, n) = Dense(matrix), matrix.shape

    def step(z: Inexact[Array, "1 m"], _: None) -> tuple[Inexact[Array, "1 m"], tuple[Scalar, Scalar]]:
        z, first, second = _gram_step(a, z)
        return z, (first, second)

    probe = sketching_matrix(m, real_dtype(a.dtype), 1) + jnp.zeros_like(matrix, shape=(1, m))
    _, (firsts, seconds) = lax.scan(step, probe, length=POWER_STEPS)
    phi, peak = _orthogonality(a.shape, firsts[0], seconds[0]), jnp.sqrt(seconds[-1]) * m / n
    return peak < (1 + (m / n) ** 0.5) ** 2, peak, phi


def _gram_step(a: Operator, z: Inexact[Array, "p m"]) -> tuple[Inexact[Array, "p m"], Scalar, Scalar]:
    """AAᴴz for z scaled to unit norm, and the first two moments of the spectrum as z weighs it."""
    half = a.adjoint(divide(z, jnp.sqrt(jnp.sum(abs2(z)))))
    image = a.forward(half)
    return image, jnp.sum(abs2(half)), jnp.sum(abs2(image))


def _orthogonality(shape: tuple[int, int], first: Scalar, second: Scalar) -> Float[Array, ""]:
    m, n = shape
    # The eigenvalues' variance over their squared mean is M / N for independent entries.
    return jnp.clip(1 - (divide(second, first**2) - 1) * n / m, 0, 1) * (m <= n)
