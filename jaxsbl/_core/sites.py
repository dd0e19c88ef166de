"""Expectation propagation, which turns a problem with a likelihood into a Gaussian one.

Each entry's likelihood is replaced with a Gaussian *site*. The site is fitted at its *cavity*: what the prior and all
the other entries say about that entry of z = A x.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .._numerics.arrays import Scalar, abs2, divide, eps, is_complex
from .._numerics.linalg import qr
from .likelihoods import Likelihood, LogParameters, Parts

Entries = Inexact[Array, "t m"]
RowValues = Float[Array, " #m"]  # one for each row, or one that all rows share

# Sites move this share of the way, where each row has its own. Whole steps can cycle.
SITE_DAMPING = 0.7


class Cavity(NamedTuple):
    """What the prior and all the other entries say about each entry of z."""

    mean: Entries
    variance: RowValues


class Gaussians(NamedTuple):
    """A Gaussian factor on each entry of z.

    The frames of a row share a precision, which leaves their problems one matrix. The means are not affected.
    """

    pull: Entries  # the mean times the precision
    precision: RowValues

    @staticmethod
    def match_scores(cavity: Cavity, slope: Entries, curvature: RowValues) -> "Gaussians":
        """Find the Gaussians that have a likelihood's `Scores` at the cavity."""
        precision = curvature / jnp.maximum(1 - cavity.variance * curvature, 30 * eps(curvature.dtype))
        pull = precision * cavity.mean + slope * (1 + cavity.variance * precision)
        return Gaussians(pull, precision)

    def remove_from(self, mean: Entries, variance: RowValues) -> Cavity:
        """Divide these Gaussians out of a posterior with the given moments."""
        kept = jnp.maximum(1 - variance * self.precision, eps(variance.dtype) ** 0.5)
        widened = variance / kept
        return Cavity(mean=mean - widened * (self.pull - self.precision * mean), variance=widened)

    def move_towards(self, other: "Gaussians") -> "Gaussians":
        return Gaussians(
            pull=self.pull + SITE_DAMPING * (other.pull - self.pull),
            precision=self.precision + SITE_DAMPING * (other.precision - self.precision),
        )


class Sites(NamedTuple):
    """The Gaussians that stand for a likelihood, and what it has learned."""

    gaussians: Gaussians
    logs: LogParameters
    noise_var: Float[Array, "..."]  # of the likelihood, for one row or each

    @property
    def units(self) -> "Sites":
        """The typical size of each array, as a `FixedPoint` needs it."""
        precision = self.gaussians.precision + jnp.mean(self.gaussians.precision)
        return Sites(
            gaussians=Gaussians(pull=jnp.sqrt(precision), precision=precision),
            logs=jnp.ones_like(self.logs),
            noise_var=jnp.where(self.noise_var > 0, self.noise_var, 1),
        )


class Observed(eqx.Module):
    """A likelihood as the engines see it. Their rows may be complex, and each has been divided by its size."""

    likelihood: Likelihood
    sizes: RowValues  # zero for a row that is zero
    flat: Inexact[Array, "k m"] | None = None  # the columns whose coefficients have a flat prior, as rows
    weights: Float[Array, " m"] | None = None  # how many times each row counts
    background: bool = eqx.field(static=True, default=False)  # whether x has a dense part too
    split: bool = eqx.field(static=True, default=False)  # whether the rows are real parts, and then imaginary ones

    @property
    def live(self) -> Bool[Array, " #m"]:
        """Whether each row is not zero."""
        return self.sizes > 0

    def divide_rows(self, sizes: RowValues) -> "Observed":
        """Record that each row has been divided by its size, and divide the flat columns alike."""
        return dataclasses.replace(self, sizes=sizes, flat=None if self.flat is None else divide(self.flat, sizes))

    def make_first_cavity(self, like: Entries, shared: bool) -> tuple[Cavity, LogParameters]:
        """Return the prior of z, where the first sites are fitted, and the likelihood's first parameters."""
        power = jnp.full_like(like.real, _count_parts(like), shape=1 if shared else like.shape[1])
        return Cavity(mean=jnp.zeros_like(like), variance=power), self.likelihood.first_logs

    def fit_sites(self, cavity: Cavity, logs: LogParameters, shared: bool) -> Sites:
        """Fit sites at a cavity. If `shared`, all rows have one precision, as vector AMP needs."""
        parts = _count_parts(cavity.mean)
        tiny = eps(logs.dtype)
        if not self.likelihood.has_scale:  # against a fixed σ², the scale of x would creep for hundreds of steps
            power = self._average_live_rows(jnp.mean(abs2(cavity.mean), axis=0) + cavity.variance) / parts + tiny
            cavity = Cavity(mean=cavity.mean * lax.rsqrt(power), variance=cavity.variance / power)
            logs = logs - jnp.log(power)

        # The likelihood takes real parts, of rows at their own sizes.
        mean = self._split_parts(self.sizes * cavity.mean)
        variance = jnp.broadcast_to(self.sizes**2 * cavity.variance / parts, cavity.mean.shape)
        variance = jnp.maximum(self._split_parts(variance), tiny**2)
        scores = self.likelihood.compute_scores(mean, variance, logs)
        curvature = scores.curvature
        if not shared:
            curvature = jnp.maximum(curvature, self.likelihood.compute_least_curvature(mean, variance, logs))

        # Bring its scores back to the engine's rows.
        if parts == 2:
            slope = lax.complex(*scores.slope) / 2
            curvature = jnp.mean(curvature, axis=0) / 2
        else:
            slope = _join_parts(scores.slope)
            curvature = _join_parts(curvature)
        slope = self.sizes * slope
        curvature = self.sizes**2 * jnp.mean(curvature, axis=0)

        if shared and self.weights is not None:
            # The cavity lacks all of a row's copies, and each sees the others. To first order, that scales its scores.
            copies = self.weights / (1 + (self.weights - 1) * cavity.variance * curvature)
            slope *= copies
            curvature *= copies

        typical = self._average_live_rows(curvature)
        least = tiny**0.5 * jnp.maximum(typical, 1e-2)  # a row that says nothing still holds z lightly where it is
        curvature = jnp.maximum(typical if shared else curvature, least)
        pull, precision = Gaussians.match_scores(cavity, slope, curvature)
        count = 1 if self.weights is None or shared else self.weights
        gaussians = Gaussians(pull=jnp.where(self.live, count * pull, 0), precision=count * precision)
        noise_var = jnp.tile(scores.noise_var, 2) if self.split and scores.noise_var.ndim else scores.noise_var
        return Sites(gaussians=gaussians, logs=scores.logs, noise_var=parts * noise_var)

    def find_cavity(self, sites: Sites, residual: Entries, leverage: RowValues) -> Cavity:
        """Find the cavity from an engine's fit of the whitened sites.

        `residual` is what that fit leaves, and `leverage` is each row's weight in its own fit.
        """
        pull, precision = sites.gaussians
        if self.flat is not None:
            own = jnp.sum(abs2(self._find_flat_span(precision)), axis=1)
            leverage += own if len(leverage) > 1 else jnp.sum(own) / jnp.sum(self.live, dtype=own.dtype)
        # Where each row has its own site, its other copies stay in.
        copies = 1 if self.weights is None or len(precision) == 1 else jnp.maximum(self.weights, 1)
        one_copy = Gaussians(pull=pull / copies, precision=precision / copies)
        mean = pull / precision - residual / _compute_row_factors(precision)
        return one_copy.remove_from(mean, leverage / precision)

    def renew_sites(self, sites: Sites, residual: Entries, leverage: RowValues) -> Sites:
        """Take a damped step to the next sites, where each row has its own."""
        cavity = self.find_cavity(sites, residual, leverage)
        following = self.fit_sites(cavity, sites.logs, shared=False)
        return following._replace(gaussians=sites.gaussians.move_towards(following.gaussians))

    def whiten_rows(self, precision: RowValues, rows: Inexact[Array, "k m"]) -> Inexact[Array, "k m"]:
        """Bring vectors over the rows to equal noise of the mean precision, and integrate the flat columns out."""
        rows = rows * _compute_row_factors(precision)
        if self.flat is None:
            return rows
        span = self._find_flat_span(precision)
        return rows - rows @ span.conj() @ span.T

    def compute_x_factor(self, sites: Sites) -> Scalar | float:
        """Compute the factor on x that brings it to the likelihood's unit."""
        if self.likelihood.has_scale:
            return 1.0
        return lax.rsqrt(sites.noise_var / _count_parts(sites.gaussians.pull))

    def _average_live_rows(self, values: Float[Array, " m"]) -> Float[Array, "1"]:
        live = jnp.broadcast_to(self.live, values.shape)
        return divide(jnp.sum(jnp.where(live, values, 0), keepdims=True), jnp.sum(live, dtype=values.dtype))

    def _find_flat_span(self, precision: RowValues) -> Inexact[Array, "m k"]:
        """Find an orthonormal basis of the flat columns under equal noise."""
        assert self.flat is not None
        return qr((self.flat * _compute_row_factors(precision)).T)[0]

    def _split_parts(self, z: Entries) -> Parts:
        if is_complex(z.dtype):
            return jnp.stack([z.real, z.imag])
        return z.reshape(len(z), 2 if self.split else 1, -1).swapaxes(0, 1)


def _join_parts(parts: Parts) -> Entries:
    """Undo `Observed._split_parts`, for real rows."""
    return parts.swapaxes(0, 1).reshape(parts.shape[1], -1)


def _count_parts(z: Entries) -> int:
    return 2 if is_complex(z.dtype) else 1


def _compute_row_factors(precision: RowValues) -> RowValues:
    """Compute the factor on each row that gives its noise the mean precision."""
    return jnp.sqrt(precision / jnp.mean(precision))
