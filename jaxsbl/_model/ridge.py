"""What the spectrum of A says before any coefficient is told from another."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.numerics import Scalar, abs2, eps, frozen
from .._support.spectra import row_spectrum
from .prepared import compressed, is_dense
from .problem import Problem


def spectrum(problem: Problem) -> tuple[Float[Array, " r"], Float[Array, " r"]]:
    """The eigenvalues of AAᴴ in rising order, and the energy of y along each. An operator's are taken as equal."""
    a, y, (m, n) = frozen(problem.matrix), frozen(problem.y), problem.matrix.operator.shape
    if not is_dense(a):
        even = jnp.ones_like(problem.y_unit, shape=min(m, n))
        return even * n / len(even), even * jnp.sum(abs2(y)) / len(even)
    if m > n:
        shorter = compressed(a)
        assert shorter.basis is not None
        a, y = shorter, y @ shorter.basis.conj()
    if a.survey is not None:
        return a.survey.row_energies, jnp.sum(abs2(y), axis=0)
    values, vectors = row_spectrum(a.operator.to_dense())
    return jnp.maximum(values, 0), jnp.sum(abs2(y @ vectors.conj()), axis=0)


def shared_gamma(problem: Problem) -> Scalar:
    """The most evident γ for all coefficients at once, sought on a grid: a steep spectrum gives many peaks."""
    values, energies = spectrum(problem)
    ratios = np.geomspace(1e-2, 1e-2 / eps(values.dtype), 48).astype(values.dtype) / values[-1]  # γ / σ²
    variances = 1 + jnp.outer(ratios, values)
    noise_vars = (jnp.sum(energies[None] / variances, axis=1) + frozen(problem.leftover)) / problem.measurements
    best = jnp.argmin(problem.matrix.shape[0] * jnp.log(noise_vars) + jnp.sum(jnp.log(variances), axis=1))
    return ratios[best] * noise_vars[best]
