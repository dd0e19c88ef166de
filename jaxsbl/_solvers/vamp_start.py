"""Where vector AMP starts: from nothing, from an estimate, or where an earlier run of its own stopped."""

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._model.cosines import Cosines
from .._model.frames import lag_correlation
from .._model.hyper import Estimate, first_guess
from .._model.problem import Problem, noise_floor
from .._rules.mixture import Mixture, first_mixture
from .._support.kernels import in_one_kernel, totals
from .._support.numerics import Scalar, abs2, divide, select
from .vamp import ByMode, Columns, Messages, Rows, Unknowns, by_mode

# The first guess is that this share of the measurements is needed. Twice as much took a tenth more steps.
FIRST_LOAD = 0.3


def first_unknowns(problem: Problem, rows: Rows, cosines: Cosines, start: Estimate | None) -> tuple[Unknowns, Columns]:
    """Also the first mean."""

    def in_modes(x: Inexact[Array, "t n"]) -> Columns:
        return cosines.to_modes(x).reshape(len(x), *rows.seen.shape)

    ((_, noise_var, beta), posterior, restart), unexplained = first_guess(problem, start)
    mean, ratio = in_modes(posterior.mean), problem.rows / problem.matrix.shape[1]
    residual = rows.y if start is None else rows.y - rows.forward(mean)
    power, error = totals(abs2(posterior.mean) + posterior.variance, posterior.variance)
    (misfits,) = by_mode(abs2(residual))
    prior, variance, shares = _scales(misfits, power, error, mean.size, ratio, problem.structure.faint)
    messages = Messages(mean, variance, variance, jnp.zeros_like(residual), jnp.zeros_like(mean), mean, variance)

    noise_vars = jnp.broadcast_to(noise_var, rows.phi.shape)
    if problem.given.noise_var is None:
        # Weak rows reveal the noise, and then σ² best comes from below. On even rows it would stay too low.
        weakest = divide(jnp.min(rows.energies, axis=1), jnp.mean(rows.energies, axis=1))[:, None]
        lowered = jnp.maximum(noise_var * weakest, unexplained / problem.measurements)
        noise_vars = jnp.mean(shares, axis=0) * jnp.where(unexplained > 0, lowered, noise_vars)
    if problem.given.beta is None:
        beta = jnp.where(unexplained > 0, lag_correlation(problem.y), beta)

    if restart is not None:
        if restart.weights.shape == prior.weights.shape:
            usable = (unexplained == 0) & jnp.all(restart.levels > 0) & jnp.all(restart.weights > 0)
            prior = select(usable, Mixture.of(restart.levels, restart.weights), prior)
        s, width = (1 - rows.phi) * residual / noise_vars, jnp.broadcast_to(restart.width[:, None, None], shares.shape)
        resumed = messages._replace(centre=in_modes(restart.centre), width=width, s=s, q=rows.adjoint(s))
        messages = select((unexplained == 0) & jnp.all(restart.width > 0), resumed, messages)
    return Unknowns(messages, prior, noise_vars, beta), mean


@in_one_kernel
def _scales(
    misfits: ByMode, power: Scalar, error: Scalar, size: int, rows_per_column: Scalar | float, faint: bool
) -> tuple[Mixture, ByMode, ByMode]:
    """The prior; the variance, of which each mode and dictionary takes its share of the misfit; and that share."""
    floor = noise_floor(power.dtype)
    shares = (misfits + floor) / jnp.mean(misfits + floor)
    prior = first_mixture(power / size + floor, jnp.minimum(FIRST_LOAD * rows_per_column, 0.5), faint)
    return prior, (error / size + floor) * shares, shares
