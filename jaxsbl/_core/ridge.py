"""What the spectrum of A says before any coefficient is told from another."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._numerics.scalars import Scalar, abs2, eps, frozen
from .._numerics.spectra import row_spectrum
from ..operators._wrappers import as_blocks
from .prepared import is_dense
from .problem import Problem


def spectrum(problem: Problem) -> Float[Array, " r"]:
    """The min(M, N) largest eigenvalues of AAᴴ, in rising order. An operator's are taken as equal."""
    a, (m, n) = frozen(problem.matrix), problem.matrix.operator.shape
    if not is_dense(a):
        return jnp.full_like(problem.y_unit, n / min(m, n), shape=min(m, n))
    if a.survey is not None:
        return a.survey.row_energies
    blocks = as_blocks(a.operator)
    return jnp.sort(_spectra(blocks if m <= n else blocks.mT)[0])


def shared_gamma(problem: Problem) -> Scalar:
    """The most evident γ for all coefficients of a wide matrix, sought on a grid: a steep spectrum gives many peaks."""
    a, y = frozen((problem.matrix, problem.y))
    if a.survey is None:
        values, vectors = _spectra(as_blocks(a.operator))
        y = jnp.einsum("tfm,fmr->tfr", y.reshape(len(y), len(vectors), -1), vectors.conj()).reshape(y.shape)
    else:
        values = a.survey.row_energies
    energies = jnp.sum(abs2(y), axis=0)
    ratios = np.geomspace(1e-2, 1e-2 / eps(values.dtype), 48).astype(values.dtype) / jnp.max(values)  # γ / σ²
    variances = 1 + jnp.outer(ratios, values)
    noise_vars = (jnp.sum(energies[None] / variances, axis=1) + frozen(problem.leftover)) / problem.measurements
    best = jnp.argmin(problem.rows * jnp.log(noise_vars) + jnp.sum(jnp.log(variances), axis=1))
    return ratios[best] * noise_vars[best]


def _spectra(blocks: Inexact[Array, "f m n"]) -> tuple[Float[Array, " f*m"], Inexact[Array, "f m m"]]:
    values, vectors = lax.map(row_spectrum, blocks)
    return jnp.maximum(values, 0).ravel(), vectors
