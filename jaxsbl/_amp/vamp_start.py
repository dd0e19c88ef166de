"""Where vector AMP starts: from nothing, from an estimate, or where an earlier run of its own stopped."""

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._core.cosines import Cosines
from .._core.frames import lag_correlation
from .._core.hyper import Estimate, first_guess
from .._core.problem import Problem
from .._numerics.scalars import abs2, divide, select
from .mixture import Mixture, first_mixture
from .vamp import Columns, Messages, Rows, Unknowns, by_mode

# The first guess is that this share of the measurements is needed. Twice as much took a tenth more steps.
FIRST_LOAD = 0.3


def first_unknowns(problem: Problem, rows: Rows, cosines: Cosines, start: Estimate | None) -> tuple[Unknowns, Columns]:
    """Also the first mean."""

    def in_modes(x: Inexact[Array, "t n"]) -> Columns:
        return cosines.to_modes(x).reshape(len(x), *rows.seen.shape)

    ((_, noise_var, beta), posterior, restart), unexplained = first_guess(problem, start)
    mean, ratio, gamma = in_modes(posterior.mean), problem.rows / problem.matrix.shape[1], problem.given.gamma
    residual = rows.y if start is None else rows.y - rows.forward(mean)
    # Each mode and dictionary takes its share of the variance from its share of the residual.
    shares = by_mode(abs2(residual))[0] + problem.floor
    shares = shares / jnp.mean(shares) if shares.size > 1 else jnp.ones_like(shares)
    if start is None and gamma is None:
        power = error = unexplained * ratio
    else:
        power, error = jnp.mean(abs2(posterior.mean) + posterior.variance), jnp.mean(posterior.variance)
    load, variance = jnp.minimum(FIRST_LOAD * ratio, 0.5), (error + problem.floor) * shares
    prior = first_mixture(power + problem.floor, load, problem.structure.levels)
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
