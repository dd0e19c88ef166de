"""Measure what could defeat message passing on A, and choose the damping θ against it: the paper's θ_s = θ_x.

The dangers are overlapping columns and an uneven spectrum. Both are found at far less than N² M work.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._numerics.arrays import (
    Flag,
    Scalar,
    abs2,
    as_inexact,
    divide,
    eps,
    frozen,
    inner,
    is_traced,
    real_dtype,
    sqrt,
    to_single,
)
from ..operators import Operator, SubsampledFFT
from ..operators._transforms import SubsampledTransform
from ..operators._wrappers import RowWeighted, Scaled
from .matrix import Prepared, Survey

# In 64 random directions a cosine of 0.95 shows to ±0.01, and unrelated columns stay below 0.7.
SKETCH_ROWS = 64
# Up to this many columns every pair is compared. Beyond, an even sample of this size meets all the others.
MOST_COLUMNS = 16384
COLUMNS_AT_ONCE = 1024
# Each sampled column costs three products. Structure is shared by many columns, so a few speak for all.
SAMPLED_COLUMNS = 8
# Of random columns, 4% have cosines below this over √M. In a frame or a band, far more than a quarter do.
ORTHOGONAL_COSINE = 0.05
MANY_ORTHOGONAL = 0.25
# Frames whose neighbours overlap by less than this gave message passing no trouble.
NEIGHBOUR_COSINE = 0.2
# Message passing can find x up to this cosine between two columns, which lead fields and spectra exceed.
MOST_COHERENCE = 0.98
# The power method then reaches nine tenths of a random matrix's norm, and finds an eigenvalue 1.6 times its edge.
FLATNESS_STEPS = 6
# The spread of the eigenvalues comes out to about 3% with this many rows probed, all probes together.
PROBED_ROWS = 2000

# The paper's safety factor on its convergence threshold Ω.
DAMPING_MARGIN = 1.1
LEAST_DAMPING = 0.01


def make_probes(length: int, dtype: jnp.dtype, count: int = SKETCH_ROWS) -> Inexact[Array, "count length"]:
    """Fixed random numbers. NumPy draws them, since JAX's generator would take 0.3 s to compile."""
    return jnp.asarray(np.random.default_rng(0).integers(-127, 128, (count, length), np.int8)).astype(dtype)


def survey_operator(a: Prepared, quick: Operator) -> Survey:
    """Survey an operator from its products. Those that find overlaps are taken with `quick`, which may be rounded."""
    assert isinstance(a.operator, Scaled)
    m, n = a.shape
    energies = jnp.full(m, n / m, a.column_norms.dtype)
    even = a.operator
    if isinstance(even.unscaled, RowWeighted):
        # Weights change the rows' energies, which message passing allows for, and not their angles.
        weighted = even.unscaled
        energies *= divide(weighted.weights**2, jnp.mean(weighted.weights**2))
        even = Scaled(weighted.unweighted, divide(1, weighted.unweighted.column_norms()))
    if isinstance(even.unscaled, SubsampledTransform):
        # Its rows are orthonormal, except that one taken k times has the eigenvalue k.
        copies = even.unscaled.copies()
        largest = jnp.max(copies) * jnp.max(even.weights) ** 2
        orthogonality = _to_orthogonality(a.shape, jnp.sum(copies), jnp.sum(copies), jnp.sum(copies**2))
    else:
        largest = even.spectral_norm() ** 2
        orthogonality = measure_orthogonality(even)
    # Each Fourier column overlaps with the others just as every other does.
    coherence, local = sample_columns(quick, 1 if isinstance(even.unscaled, SubsampledFFT) else SAMPLED_COLUMNS)
    return Survey(
        row_energies=energies,
        peakiness=largest * min(m, n) / n,
        coherence=coherence.astype(energies.dtype),
        local=local,
        orthogonality=orthogonality,
    )


def measure_coherence(sketch: Inexact[Array, "d n"]) -> Scalar:
    """The largest cosine between two columns of a sketch, or else any that is too large for message passing."""
    n = sketch.shape[1]
    unit = to_single(sketch * lax.rsqrt(jnp.sum(abs2(sketch), axis=0) + jnp.finfo(sketch.dtype).tiny))
    chosen = np.arange(0, n, math.ceil(n / MOST_COLUMNS), dtype=np.int32)
    blocks = np.resize(chosen, (math.ceil(len(chosen) / COLUMNS_AT_ONCE), min(len(chosen), COLUMNS_AT_ONCE)))

    def compare(so_far: Scalar, block: Int[Array, " b"]) -> tuple[Scalar, None]:
        def search_block() -> Scalar:
            squares = jnp.where(_mark_columns(block, n), 0, abs2(unit.T[block].conj() @ unit))
            return jnp.maximum(so_far, jnp.max(squares))

        return lax.cond(so_far > MOST_COHERENCE**2, lambda: so_far, search_block), None

    largest, _ = lax.scan(compare, jnp.zeros_like(unit.real, shape=()), jnp.asarray(blocks))
    return sqrt(largest).astype(real_dtype(sketch.dtype))


def overlaps_locally(matrix: Inexact[Array, "r n"], sketch: Inexact[Array, "d n"], m: int) -> Flag:
    """Whether a few sampled columns, of unit norm in m dimensions, overlap with a few neighbours only.

    GAMP takes the interference on a column to be the sum of many small terms. In a frame, a band or a block
    structure it comes from a few neighbours instead, while most columns are orthogonal to it.
    """
    index = _pick_columns(sketch[:SAMPLED_COLUMNS])
    matrix = to_single(frozen(matrix))
    cosines = jnp.abs(matrix[:, index].conj().T @ matrix)
    return is_local(jnp.where(_mark_columns(index, matrix.shape[1]), 0, cosines), m)


def sample_columns(a: Operator, count: int) -> tuple[Scalar, Flag]:
    """The largest cosine that a few of an operator's columns have with any other, and whether they overlap locally."""
    m, n = a.shape

    def examine(probe: Inexact[Array, "1 m"]) -> tuple[Scalar, Flag]:
        index = _pick_columns(a.adjoint(probe))
        own = _mark_columns(index, n)
        products = jnp.abs(a.adjoint(a.forward(own)))
        cosines = divide(jnp.where(own, 0, products), products[:, index])
        return jnp.max(cosines), is_local(cosines, m)

    largest, local = lax.map(examine, make_probes(m, real_dtype(a.dtype), count)[:, None])
    return jnp.max(largest), jnp.any(local)


def _pick_columns(sketch: Inexact[Array, "s n"]) -> Int[Array, " s"]:
    """Choose columns by what they hold and not by their place, so that their order plays no part."""
    return jnp.argmax(abs2(sketch), axis=1)


def _mark_columns(index: Int[Array, " s"], n: int) -> Bool[Array, "s n"]:
    return index[:, None] == jnp.arange(n)


def is_local(cosines: Float[Array, "s n"], m: int) -> Flag:
    """Whether a column has neighbours, and is orthogonal to many others. Its cosine with itself must be left out."""
    has_neighbours = jnp.any(cosines > NEIGHBOUR_COSINE, axis=1)
    orthogonal = jnp.sum(cosines < ORTHOGONAL_COSINE / m**0.5, axis=1)
    return jnp.any(has_neighbours & (orthogonal > MANY_ORTHOGONAL * cosines.shape[1]))


def measure_orthogonality(a: Operator, probes: int | None = None) -> Scalar:
    """1 if the rows are orthogonal and alike, falling to 0 where the spectrum is as wide as a random matrix's."""
    m, _ = a.shape
    z = make_probes(m, real_dtype(a.dtype), probes or math.ceil(PROBED_ROWS / m))
    image = a.forward(a.adjoint(z))
    return _to_orthogonality(a.shape, jnp.sum(abs2(z)), jnp.sum(inner(image, z)), jnp.sum(abs2(image)))


def measure_flatness(matrix: Inexact[Array, "m n"]) -> tuple[Flag, Scalar]:
    """Whether no eigenvalue of AAᴴ lies beyond a random matrix's; and the largest over their mean."""
    m, n = matrix.shape
    # The power method, unscaled: if it overflows, the spectrum is not flat. With two probes XLA compiles no product.
    images = [make_probes(m, matrix.dtype, 2)]
    for _ in range(FLATNESS_STEPS):
        images.append(jnp.einsum("pn,mn->pm", images[-1] @ matrix, matrix.conj()))
    peak = m / n * jnp.sqrt(jnp.sum(abs2(images[-1])) / jnp.sum(abs2(images[-2])))
    return peak < (1 + (m / n) ** 0.5) ** 2, peak


def _to_orthogonality(shape: tuple[int, int], size: Scalar, product: Scalar, square: Scalar) -> Scalar:
    """From ‖z‖², zᴴGz and ‖Gz‖², for random z and a multiple G of AAᴴ."""
    m, n = shape
    # The eigenvalues' variance over their squared mean is M / N for independent entries.
    return jnp.clip(1 - (divide(size, product) * divide(square, product) - 1) * n / m, 0, 1) * (m <= n)


def choose_damping(shape: tuple[int, int], energy_share: Scalar) -> Scalar:
    """The paper's rule: the largest θ ≤ 1 with Ω(θ, θ) ≥ 1.1 ‖A‖₂² / ‖A‖_F². A tall matrix counts as its transpose."""
    m, n = (float(side) for side in sorted(shape))
    root = jnp.sqrt((1 - m / n) ** 2 + 4 * DAMPING_MARGIN * m * energy_share + 1e-30)
    return jnp.minimum(4 / (1 - m / n + root), 1)


def choose_surveyed_damping(matrix: Prepared) -> Scalar:
    """The paper's rule, from a survey of the most uneven dictionary."""
    assert matrix.survey is not None
    m, n = (side // matrix.survey.peakiness.size for side in matrix.operator.shape)
    return choose_damping((m, n), jnp.max(matrix.survey.peakiness) / min(m, n))


class Swing(NamedTuple):
    """Two steps of x in a row: their squared lengths, their inner product, and the squared length of x."""

    size: Scalar
    last_size: Scalar
    agreement: Scalar
    power: Scalar

    @property
    def above_rounding(self) -> Flag:
        return self.size > (100 * eps(self.size.dtype)) ** 2 * self.power


def tighten_damping(theta: Scalar, swing: Swing) -> Scalar:
    """Lower θ if x swings back and forth without dying down, which is how message passing diverges."""
    growth = -divide(swing.agreement, swing.last_size)
    opposed = growth**2 * swing.last_size > 0.5 * swing.size
    # The loop's gain goes as θ².
    lower = jnp.maximum(0.9 * theta / jnp.sqrt(jnp.clip(growth, 1, 10)), jnp.minimum(theta, LEAST_DAMPING))
    return jnp.where((growth > 0.9) & opposed & swing.above_rounding, lower, theta)


def check_damping(damping: Any) -> Scalar | None:
    if damping is None:
        return None
    if np.ndim(damping) or not (is_traced(damping) or 0 < np.asarray(damping) <= 1):
        raise ValueError(f"damping must be one number in (0, 1], not {damping}.")
    return as_inexact("damping", damping)
