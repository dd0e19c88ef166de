"""How far the spectrum of AAᴴ is from flat, judged from a few products."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._numerics.kernels import in_one_kernel, totals
from .._numerics.scalars import Flag, Scalar, abs2, divide, inner, real_dtype
from ..operators import Operator
from ..operators._transforms import _Subsampled
from .coherence import sketching_matrix

# The power method then reaches nine tenths of a random matrix's norm, and finds an eigenvalue 1.6 times its edge.
POWER_STEPS = 6
# The spread of the eigenvalues comes out to about 3% with this many rows probed, all probes together.
PROBED_ROWS = 2000


def orthogonality(a: Operator) -> Scalar:
    """1 if the rows are orthogonal and alike, falling to 0 where the spectrum is as wide as a random matrix's."""
    m, n = a.shape
    probes = sketching_matrix(m, real_dtype(a.dtype), -(-PROBED_ROWS // m))
    image = a.forward(a.adjoint(probes))
    return _orthogonality(a.shape, *totals(abs2(probes), inner(image, probes), abs2(image)))


def flatness(matrix: Inexact[Array, "m n"]) -> tuple[Flag, Scalar, Scalar]:
    """Whether no eigenvalue lies beyond a random matrix's; the largest over their mean; and the `orthogonality`."""
    (m, n), probes = matrix.shape, sketching_matrix(len(matrix), matrix.dtype, 2)
    # The power method, unscaled: if it overflows, the spectrum is not flat. With two probes XLA compiles no product.
    images = [probes]
    for _ in range(POWER_STEPS):
        images.append(jnp.einsum("pn,mn->pm", images[-1] @ matrix, matrix.conj()))
    return _flatness((m, n), *totals(inner(images[1], probes), *(abs2(images[i]) for i in (0, 1, -2, -1))))


@in_one_kernel
def _flatness(shape: tuple[int, int], product: Scalar, *sizes: Scalar) -> tuple[Flag, Scalar, Scalar]:
    ratio = shape[0] / shape[1]
    peak = ratio * jnp.sqrt(sizes[-1] / sizes[-2])
    return peak < (1 + ratio**0.5) ** 2, peak, _orthogonality(shape, sizes[0], product, sizes[1])


def subsampled_spectrum(a: _Subsampled, weights: Float[Array, " n"]) -> tuple[Scalar, Scalar]:
    """A bound on the peak, and the `orthogonality`, for columns that the `weights` bring to unit norm.

    They take no product: the rows are orthonormal, except that one taken k times has the eigenvalue k.
    """
    (m, n), copies = a.shape, a.copies()
    peak = jnp.max(copies) * jnp.max(weights) ** 2 * min(m, n) / n
    return peak, _orthogonality(a.shape, *totals(copies, copies, copies**2))


def _orthogonality(shape: tuple[int, int], size: Scalar, product: Scalar, square: Scalar) -> Scalar:
    """From ‖z‖², zᴴGz and ‖Gz‖², for random z and a multiple G of AAᴴ."""
    m, n = shape
    # The eigenvalues' variance over their squared mean is M / N for independent entries.
    return jnp.clip(1 - (divide(size, product) * divide(square, product) - 1) * n / m, 0, 1) * (m <= n)
