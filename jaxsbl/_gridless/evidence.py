"""The evidence for some sources, with their amplitudes integrated out, and a step that raises it."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .._numerics.scalars import Scalar, abs2, divide, eps, half_dimension, noise_floor, norm
from .._numerics.spectra import inverse_root

Positions = Float[Array, "k d"]
Columns = Inexact[Array, "k m"]
Used = Bool[Array, " k"]

# A step pays as if a position were known to about the width of its atom. Weak sources would otherwise leap.
STIFFNESS = 2.0
# A γ stays above this share of σ², from where it can come back.
LEAST_GAMMA = 1e-3


class Sources(NamedTuple):
    positions: Positions
    log_gamma: Float[Array, " k"]  # for columns of unit norm
    log_noise: Scalar


class Fit(NamedTuple):
    cost: Scalar  # minus the log evidence
    columns: Columns  # zeros for a place that is not used
    half: Inexact[Array, "k k"]  # halfᴴ half is the amplitudes' covariance over σ²
    mean: Inexact[Array, "k t"]
    residual: Inexact[Array, "m t"]
    kept: Float[Array, " k"]  # each amplitude's variance over its γ


class Scene(eqx.Module):
    """y has about unit power. It may hold fewer columns than `frames`, with the same products between its rows."""

    atom: Callable[[Float[Array, " d"]], Inexact[Array, " m"]]
    y: Inexact[Array, "m t"]
    noise_var: Scalar | None
    frames: int

    def column(self, position: Float[Array, " d"]) -> Inexact[Array, " m"]:
        column = self.atom(position)
        return divide(column, norm(column, axis=0))

    def fit(self, sources: Sources, used: Used, columns: Columns | None = None) -> Fit:
        columns = jax.vmap(self.column)(sources.positions) if columns is None else columns
        columns, noise_var = jnp.where(used[:, None], columns, 0), jnp.exp(sources.log_noise)
        ridge = jnp.where(used, jnp.exp(sources.log_noise - sources.log_gamma), 1)
        half = inverse_root(columns.conj() @ columns.T, jnp.maximum(ridge, 2 * len(used) * eps(ridge.dtype)))
        mean, residual = jnp.zeros_like(self.y, shape=(len(used), self.y.shape[1])), self.y
        for _ in range(2):  # the second wins back what the Gram matrix rounded off
            mean += half.conj().T @ (half @ (columns.conj() @ residual - ridge[:, None] * mean))
            residual = self.y - columns.T @ mean
        volume = len(self.y) * sources.log_noise - jnp.sum(jnp.log(abs2(jnp.diag(half)) * ridge))
        misfit = jnp.sum(abs2(residual)) + jnp.sum(ridge[:, None] * abs2(mean))
        cost = half_dimension(self.y.dtype) * (self.frames * volume + misfit / noise_var)
        return Fit(cost, columns, half, mean, residual, ridge * jnp.sum(abs2(half), axis=0))

    def step(self, sources: Sources, used: Used) -> tuple[Fit, Sources]:
        """The fit, and a move: Gauss and Newton's in the positions, and MacKay's in γ and σ². It has no derivatives."""
        both = jax.vmap(jax.jacfwd(lambda position: (self.column(position),) * 2, has_aux=True))(sources.positions)
        slopes, columns = lax.stop_gradient(both)
        fit, noise_var = self.fit(sources, used, columns), jnp.exp(sources.log_noise)
        determined = self.frames * jnp.maximum(1 - fit.kept, 0)
        gamma = jnp.maximum(divide(jnp.sum(abs2(fit.mean), axis=1), determined), LEAST_GAMMA * noise_var)
        estimate = jnp.sum(abs2(fit.residual)) / jnp.maximum(self.frames * len(self.y) - jnp.sum(determined), 0.5)
        following = jnp.maximum(estimate, noise_floor(estimate.dtype)) if self.noise_var is None else noise_var
        moves = self._moves(fit, jnp.where(used[:, None, None], slopes.mT, 0), noise_var)
        return fit, Sources(moves, jnp.log(gamma) - sources.log_gamma, jnp.log(following / noise_var))

    def _moves(self, fit: Fit, slopes: Inexact[Array, "k d m"], noise_var: Scalar) -> Positions:
        (k, d, m), factor = slopes.shape, 2 * half_dimension(self.y.dtype)
        # A slope along the column itself only turns the amplitude.
        slopes -= jnp.einsum("kdm,km->kd", slopes, fit.columns.conj())[..., None] * fit.columns[:, None]
        sizes = norm(slopes, axis=2)
        slopes, seen = divide(slopes, sizes[..., None]), fit.half @ fit.columns.conj()
        pull = fit.mean.conj() @ fit.residual.T / noise_var - self.frames * fit.half.T @ seen.conj()
        gradient, slopes = factor * jnp.sum(slopes.conj() * pull[:, None], axis=2).real, slopes.reshape(k * d, m)
        overlap, amplitudes = seen @ slopes.T, jnp.repeat(fit.mean, d, axis=0)
        left = slopes.conj() @ slopes.T - overlap.conj().T @ overlap
        curvature = factor / noise_var * (left * (amplitudes.conj() @ amplitudes.T)).real
        rounding = 8 * k * d * eps(noise_var.dtype) * jnp.sum(abs2(amplitudes), axis=1) / noise_var
        half = inverse_root(curvature, STIFFNESS + rounding)
        return divide((half.T @ (half @ gradient.ravel())).reshape(k, d), sizes)
