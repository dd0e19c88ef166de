"""Expectation propagation: from an engine's posterior of z to cavities, and from those to new sites."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .._numerics.scalars import Scalar, abs2, divide, eps, is_complex
from .base import Likelihood, Logs, Parts

Entries = Inexact[Array, "t m"]
ByRow = Float[Array, " #m"]

# Sites move this share of the way, where each row has its own. Whole steps can cycle.
DAMPING = 0.7


class Cavity(NamedTuple):
    mean: Entries
    variance: ByRow


class Gaussians(NamedTuple):
    """The frames of a row share a precision, which leaves their problems one matrix. The means are not affected."""

    pull: Entries  # the mean times the precision
    precision: ByRow

    @staticmethod
    def fitted(cavity: Cavity, slope: Entries, curvature: ByRow) -> "Gaussians":
        """Those that have a likelihood's `Scores` at the cavity."""
        precision = curvature / jnp.maximum(1 - cavity.variance * curvature, 30 * eps(curvature.dtype))
        return Gaussians(precision * cavity.mean + slope * (1 + cavity.variance * precision), precision)

    def removed(self, mean: Entries, variance: ByRow) -> Cavity:
        """From a posterior with these moments."""
        kept = jnp.maximum(1 - variance * self.precision, eps(variance.dtype) ** 0.5)
        return Cavity(mean - variance / kept * (self.pull - self.precision * mean), variance / kept)

    def towards(self, other: "Gaussians") -> "Gaussians":
        return Gaussians(*(old + DAMPING * (new - old) for old, new in zip(self, other, strict=True)))


class Sites(NamedTuple):
    gaussians: Gaussians
    logs: Logs
    noise_var: Float[Array, "..."]  # of the likelihood, for one row or each

    @property
    def units(self) -> "Sites":
        """As for a `FixedPoint`."""
        precision = self.gaussians.precision + jnp.mean(self.gaussians.precision)
        noise_var = jnp.where(self.noise_var > 0, self.noise_var, 1)
        return Sites(Gaussians(jnp.sqrt(precision), precision), jnp.ones_like(self.logs), noise_var)


class Observed(eqx.Module):
    """A likelihood as the engines see it. Their rows may be complex, and each has been divided by its size."""

    likelihood: Likelihood
    sizes: Float[Array, " #m"]  # zero for a row that is zero
    intercept: Float[Array, " m"] | None = None  # a column whose coefficient has a flat prior
    weights: Float[Array, " m"] | None = None  # how many times each row counts
    background: bool = eqx.field(static=True, default=False)  # whether x has a dense part too
    split: bool = eqx.field(static=True, default=False)  # whether the rows are real parts, and then imaginary ones

    @property
    def live(self) -> Bool[Array, " #m"]:
        return self.sizes > 0

    def levelled(self, sizes: Float[Array, " #m"]) -> "Observed":
        intercept = None if self.intercept is None else divide(self.intercept, sizes)
        return dataclasses.replace(self, sizes=sizes, intercept=intercept)

    def prior(self, like: Entries, shared: bool) -> tuple[Cavity, Logs]:
        """Where the first sites are fitted."""
        power = jnp.full_like(like.real, 1 + is_complex(like.dtype), shape=1 if shared else like.shape[1])
        return Cavity(jnp.zeros_like(like), power), self.likelihood.first_logs

    def sites(self, cavity: Cavity, logs: Logs, shared: bool) -> Sites:
        """If `shared`, all rows have one precision, as vector AMP needs."""
        parts, tiny = 1 + is_complex(cavity.mean.dtype), eps(logs.dtype)
        if not self.likelihood.has_scale:  # against a fixed σ², the scale of x would creep for hundreds of steps
            power = self._over_rows(jnp.mean(abs2(cavity.mean), axis=0) + cavity.variance) / parts + tiny
            cavity, logs = Cavity(cavity.mean * lax.rsqrt(power), cavity.variance / power), logs - jnp.log(power)
        variance = jnp.broadcast_to(self.sizes**2 * cavity.variance / parts, cavity.mean.shape)
        at = self._parts(self.sizes * cavity.mean), jnp.maximum(self._parts(variance), tiny**2), logs
        slope, curvature, logs, noise_var = self.likelihood.scores(*at)
        curvature = curvature if shared else jnp.maximum(curvature, self.likelihood.least_curvature(*at))

        slope = self.sizes * (lax.complex(*slope) / 2 if parts == 2 else self._rows(slope))
        curvature = jnp.mean(curvature, axis=0) / 2 if parts == 2 else self._rows(curvature)
        curvature = self.sizes**2 * jnp.mean(curvature, axis=0)
        typical = self._over_rows(curvature)
        least = tiny**0.5 * jnp.maximum(typical, 1e-2)  # a row that says nothing still holds z lightly where it is
        pull, precision = Gaussians.fitted(cavity, slope, jnp.maximum(typical if shared else curvature, least))
        times = 1 if self.weights is None or shared else self.weights
        noise_var = parts * (jnp.tile(noise_var, 2) if self.split and noise_var.ndim else noise_var)
        return Sites(Gaussians(jnp.where(self.live, times * pull, 0), times * precision), logs, noise_var)

    def cavity(self, sites: Sites, residual: Entries, leverage: ByRow) -> Cavity:
        """From an engine's fit of the `whitened` sites: what it leaves, and each row's weight in its own fit."""
        pull, precision = sites.gaussians
        if self.intercept is not None:
            own = self._direction(precision) ** 2
            leverage += own if len(leverage) > 1 else jnp.sum(own) / jnp.sum(self.live, dtype=own.dtype)
        copies = 1 if self.weights is None else jnp.maximum(self.weights, 1)  # a row's other copies stay in
        mean = pull / precision - residual / _roots(precision)
        return Gaussians(pull / copies, precision / copies).removed(mean, leverage / precision)

    def renewed(self, sites: Sites, residual: Entries, leverage: ByRow) -> Sites:
        """The next sites, where each row has its own."""
        following = self.sites(self.cavity(sites, residual, leverage), sites.logs, shared=False)
        return following._replace(gaussians=sites.gaussians.towards(following.gaussians))

    def whitened(self, precision: ByRow, rows: Inexact[Array, "k m"]) -> Inexact[Array, "k m"]:
        """Under equal noise of the mean precision, and with the intercept integrated out."""
        rows = rows * _roots(precision)
        return rows if self.intercept is None else rows - jnp.outer(rows @ (e := self._direction(precision)), e)

    def gain(self, sites: Sites) -> Scalar | float:
        """The factor on x that brings it to the likelihood's unit."""
        parts = 1 + is_complex(sites.gaussians.pull.dtype)
        return 1.0 if self.likelihood.has_scale else lax.rsqrt(sites.noise_var / parts)

    def _over_rows(self, values: Float[Array, " m"]) -> Float[Array, "1"]:
        """The mean over those that are not zero."""
        live = jnp.broadcast_to(self.live, values.shape)
        return divide(jnp.sum(jnp.where(live, values, 0), keepdims=True), jnp.sum(live, dtype=values.dtype))

    def _direction(self, precision: ByRow) -> Float[Array, " m"]:
        assert self.intercept is not None
        column = self.intercept * _roots(precision)
        return column * lax.rsqrt(jnp.sum(column**2))

    def _parts(self, z: Entries) -> Parts:
        if is_complex(z.dtype):
            return jnp.stack([z.real, z.imag])
        return z.reshape(len(z), 1 + self.split, -1).swapaxes(0, 1)

    def _rows(self, parts: Parts) -> Entries:
        return parts.swapaxes(0, 1).reshape(parts.shape[1], -1)


def _roots(precision: ByRow) -> ByRow:
    return jnp.sqrt(precision / jnp.mean(precision))
