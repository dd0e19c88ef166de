"""Noise that differs between rows, or is correlated, and the change of rows that makes it white."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from .._numerics.scalars import Scalar, abs2, divide, eps
from .._numerics.spectra import inverse_root
from ..operators import Dense, Operator
from ..operators._wrappers import Weighted

Noise = Float[Array, "f m"] | Inexact[Array, "f m m"]  # variances or a covariance, for each dictionary

FAULTS = (
    "has a NaN, or an infinite covariance between rows that are not missing",
    "holds a negative variance",
    "is infinite in every row, so all rows are missing",
    "is a covariance, but is not symmetric (Hermitian, if complex)",
    "is a covariance, but is not positive definite. Add a small multiple of the identity, or project onto its range",
)


class Whitening(NamedTuple):
    """`factor` times the noise is white, with the variance `level`, except that missing rows become zero.

    The rows keep their size on average, so equal variances change nothing.
    """

    factor: Noise
    level: Scalar
    missing: Bool[Array, "f m"]
    faults: Bool[Array, " faults"]

    def rows(self, x: Inexact[Array, "f m k"]) -> Inexact[Array, "f m k"]:
        dtype = jnp.result_type(x, self.factor) if self.factor.ndim == 3 else x.dtype
        factor, x = self.factor.astype(dtype), x.astype(dtype)
        return factor @ x if factor.ndim == 3 else factor[:, :, None] * x

    def operator(self, a: Operator) -> Operator:
        return Dense(self.factor[0]) @ a if self.factor.ndim == 3 else Weighted(a, self.factor[0])

    def log_det(self) -> Scalar:
        """ln |det factor|², over the rows that are not missing."""
        pivots = abs2(_diagonal(self.factor))
        return jnp.sum(jnp.log(jnp.where(pivots > 0, pivots, 1)))


def whitening(noise: Noise, exact: bool) -> Whitening:
    """Unless `exact`, no row counts as so quiet that the others would be lost to rounding beside it."""
    given = _diagonal(noise).real
    present, positive = given != jnp.inf, (given > 0) & (given < jnp.inf)
    if not exact:
        floor = eps(given.dtype) ** 0.5 * lax.stop_gradient(jnp.nanmedian(jnp.where(positive, given, jnp.nan)))
        given = jnp.where(positive & (given < floor), floor, given)
        if noise.ndim == 3:
            noise = jnp.where(jnp.eye(noise.shape[1], dtype=bool), given[:, None], noise)
    least = lax.stop_gradient(jnp.min(given, where=positive, initial=jnp.inf))
    unit = jnp.where(jnp.any(positive), least, 1)
    # A row without noise counts as far quieter than any other.
    variances = jnp.where(positive, given, unit * eps(given.dtype) ** (1 / 3))
    factor = jnp.where(present, lax.rsqrt(variances / unit), 0)
    faults: list[ArrayLike] = [jnp.isnan(given), given < 0, ~jnp.any(present), False, False]
    if noise.ndim == 3:
        between = present[:, :, None] & present[:, None, :]
        scales = lax.rsqrt(variances).astype(noise.dtype)
        cosines = jnp.where(between & jnp.isfinite(noise), noise, 0) * scales[:, :, None] * scales[:, None, :]
        halves = jax.vmap(inverse_root)(cosines, jnp.where(present, 8 * eps(given.dtype), 1).astype(given.dtype))
        definite = abs2(_diagonal(halves)) < 0.01 / eps(given.dtype)
        faults[0] = between & ~jnp.isfinite(noise)
        faults[3:] = jnp.abs(cosines - cosines.conj().mT) > eps(jnp.float32) ** 0.5, ~definite
        factor = jnp.where(jnp.all(definite), halves, 0) * factor[:, None, :].astype(noise.dtype)
    count = jnp.sum(present, dtype=given.dtype)
    power = divide(count, jnp.sum(abs2(factor)), 1.0)
    level = jnp.where(jnp.any(positive), unit * power, 0)
    factor *= jnp.sqrt(power).astype(factor.dtype)
    return Whitening(factor, level, ~present, jnp.stack([jnp.any(fault) for fault in faults]))


def _diagonal(noise: Noise) -> Inexact[Array, "f m"]:
    return noise if noise.ndim == 2 else jnp.diagonal(noise, axis1=1, axis2=2)
