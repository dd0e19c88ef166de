"""Whether the data single out the sparse fit that was found.

Beyond the phase transition SBL still comes to rest, on a support that fits y perfectly and is wrong. Counting
gives it away: so few measurements are left to check the fit that one of the many supports was bound to pass.
"""

import jax.numpy as jnp
from jax.scipy.special import entr
from jaxtyping import Array, Float

from .._model.prepared import Prepared, is_dense
from .._model.problem import Hyper, Moments, Problem
from .._rules.estimates import needed
from .._support.numerics import Flag, abs2, half_dimension
from .._support.spectra import row_spectrum

# If A sees this share of x above the noise, any support that fits gives much the same x.
FULLY_SEEN = 0.9
# In heavy noise the support is always in doubt, but a variance above this share of the mean's power says as much.
MODEST = 0.005


def is_ambiguous(problem: Problem, hyper: Hyper, moments: Moments, most_choice: float) -> Flag:
    """Whether the posterior claims a precision that chance could account for.

    `most_choice` bounds the nats that it takes to choose the support, over the nats that check it.
    """
    n, size = len(hyper.gamma), needed(hyper, moments) / problem.frames
    choice = n * (entr(size / n) + entr(1 - size / n))  # about ln (N choose size)

    # The support takes up the strongest directions of A. Each of the others checks it, by its SNR.
    snr = _spectrum(problem.matrix) * jnp.mean(hyper.gamma) / hyper.noise_var
    spare = jnp.clip(len(snr) - size - jnp.arange(len(snr), dtype=snr.dtype), 0, 1)
    checks = half_dimension(problem.y.dtype) * problem.frames * jnp.sum(spare * jnp.log1p(snr))

    underdetermined = jnp.sum(snr / (1 + snr)) < FULLY_SEEN * n
    confident = jnp.sum(moments.posterior.variance) < MODEST * jnp.sum(abs2(moments.posterior.mean))
    return (choice > most_choice * checks) & underdetermined & confident


def _spectrum(a: Prepared) -> Float[Array, " r"]:
    """The eigenvalues of AAᴴ or AᴴA in rising order. An operator's are taken as equal."""
    m, n = a.shape
    if not is_dense(a):
        return jnp.full(min(m, n), n / min(m, n), a.column_norms.dtype)
    if a.survey is not None:
        return a.survey.row_energies
    matrix = a.operator.to_dense()
    return jnp.maximum(row_spectrum(matrix.T if len(matrix) > n else matrix)[0], 0)
