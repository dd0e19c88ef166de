"""The Gaussian fit of y by a few columns, and what any engine's fit says of the noise and of its own support."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jax.scipy.special import entr
from jaxtyping import Array, Bool, Float, Inexact

from .._numerics.arrays import Flag, Scalar, abs2, divide, eps, is_single, norm
from .._numerics.linalg import inverse_root
from .frames import Moments

Vectors = Inexact[Array, "t n"]

# Conjugate gradients stop at this share of a deviation, or after so many steps.
CG_ACCURACY = 0.01
MOST_CG_STEPS = 2000
# A σ² that moves by less than this share in a step has arrived.
STEADY_SHARE = 0.01
# A right answer misfits by about σ² for each degree of freedom left. Vector AMP widens its error bars to match a
# larger misfit, and operators' signals are often only compressible, so message passing is allowed this many times that.
MOST_MISFIT = 4.0
# The nats that choose a sparse support, over those that check it. Right answers stayed below 0.75.
MOST_CHOICE = 0.9
# In heavy noise the support is always in doubt, but a variance above this share of the mean's power says as much.
MODEST = 0.005


class ColumnFit(NamedTuple):
    """Minus the log evidence is, up to a factor, t · (volume + m log σ²) + (misfit + penalty) / σ²."""

    mean: Inexact[Array, "*t k"]
    residual: Inexact[Array, "*t m"]
    inverse_root: Inexact[Array, "k k"]  # H, where HᴴH is the coefficients' covariance over σ²
    spread: Float[Array, " k"]  # the diagonal of HᴴH
    volume: Scalar  # the log determinant of I + gram / ridge
    misfit: Scalar  # ‖residual‖², over all frames
    penalty: Scalar  # Σ ridge |mean|², over all frames


def fit_columns(
    columns: Inexact[Array, "k m"],
    gram: Inexact[Array, "k k"],
    y: Inexact[Array, "*t m"],
    ridge: Float[Array, " k"],
    least_ridge: Float[Array, "#k"] | Scalar | float,
    pull: Inexact[Array, "*t k"] | None = None,
    refinements: int | None = None,
) -> ColumnFit:
    """Solve (gram + ridge) mean = columnsᴴ y + pull for each frame of y, by iterative refinement.

    `gram` is `columns.conj() @ columns.T`, and `ridge` is σ²/γ. The factorisation takes at least `least_ridge`, so that
    rounding cannot make it fail. `refinements` counts all steps, by default 2, or 4 in float32. Those after the first
    win back what the Gram matrix rounded off.
    """
    if refinements is None:
        refinements = 4 if is_single(y.dtype) else 2
    root = inverse_root(gram, jnp.maximum(ridge, least_ridge))
    mean = jnp.zeros_like(y, shape=(*y.shape[:-1], len(columns)))
    residual = y
    for _ in range(refinements):
        slope = jnp.inner(residual, columns.conj()) - ridge * mean
        if pull is not None:
            slope += pull
        mean += jnp.inner(slope, root) @ root.conj()
        residual = y - mean @ columns
    return ColumnFit(
        mean=mean,
        residual=residual,
        inverse_root=root,
        spread=jnp.sum(abs2(root), axis=0),
        volume=-jnp.sum(jnp.log(abs2(jnp.diag(root)) * ridge)),
        misfit=jnp.sum(abs2(residual)),
        penalty=jnp.sum(ridge * abs2(mean)),
    )


def solve_with_prior(
    apply_gram: Callable[[Vectors], Vectors],
    widths: Float[Array, "*t n"],
    norms: Float[Array, " n"],
    pull: Vectors,
    prior_pull: Vectors | float = 0.0,
    relative: bool = False,
) -> Vectors:
    """Solve (gram + 1 / widths²) x = pull + prior_pull / widths by conjugate gradients, where a width may be zero.

    `norms` are roughly the roots of the gram's diagonal. The error is a small share of x's posterior deviation, or if
    `relative` of x itself.
    """
    # In these coordinates the posterior's precision has a diagonal near 1.
    prior = 1 / jnp.sqrt(1 + (widths * norms) ** 2)
    steps = widths * prior
    right = steps * pull + jnp.where(widths > 0, prior * prior_pull, 0)
    lengths = norm(lax.stop_gradient(right), axis=1)[:, None] if relative else jnp.ones_like(prior, shape=())
    tol = eps(prior.dtype) ** 0.5 if relative else 10 * eps(prior.dtype)
    atol = 0.0 if relative else CG_ACCURACY * jnp.sqrt(jnp.sum(widths > 0, dtype=prior.dtype))

    def apply_precision(u: Vectors) -> Vectors:
        return prior**2 * u + steps * apply_gram(steps * u)

    u, _ = cg(apply_precision, divide(right, lengths), tol=tol, atol=atol, maxiter=MOST_CG_STEPS)
    return lengths * steps * u


def estimate_noise(
    misfit: Float[Array, "..."], freedom: Array | float, floor: Array | float, least_freedom: Scalar | float = 1
) -> Float[Array, "..."]:
    """Guess σ² as the misfit for each degree of freedom that the fit leaves, and at least the `floor`."""
    return jnp.maximum(misfit / jnp.maximum(freedom, least_freedom), floor)


def is_steady(value: Float[Array, "..."], other: Float[Array, "..."]) -> Bool[Array, "..."]:
    return jnp.abs(value - other) < STEADY_SHARE * other


def fits_like_noise(
    misfit: Scalar, freedom: Scalar | int, factor: float = 1.0, nats: float = 2.0, half: float = 0.5
) -> Flag:
    """Whether a misfit, over σ², is within `factor` times its degrees of freedom, or exceeds that only by chance.

    Noise alone fails with a probability below e^−nats (Laurent and Massart). `half` is as from `half_dimension`.
    """
    freedom = jnp.maximum(freedom, 1)
    return misfit <= factor * freedom + jnp.sqrt(2 * nats * freedom / half) + nats / half


def has_too_few_checks(share: Scalar, choices: Scalar | int, checks: Scalar, most: float = MOST_CHOICE) -> Flag:
    """Whether the nats that choose a `share` of the `choices` outweigh the nats that check the fit.

    Beyond the phase transition SBL still comes to rest, on a support that fits y perfectly and is wrong. Counting
    gives it away: so few measurements are left to check the fit that one of the many supports was bound to pass.
    """
    return choices * (entr(share) + entr(1 - share)) > most * checks  # about the logarithm of the binomial coefficient


def is_confident(posterior: Moments) -> Flag:
    """Whether the error bars are too small to tell of a doubt about the support."""
    return jnp.sum(posterior.variance) < MODEST * jnp.sum(abs2(posterior.mean))
