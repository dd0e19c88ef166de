"""The change of rows that makes given noise white, and what can be wrong with that noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .._numerics.arrays import Flag, Scalar, abs2, divide, eps
from .._numerics.linalg import inverse_root
from ..operators import Dense, Operator
from ..operators._wrappers import RowWeighted

Noise = Float[Array, "f m"] | Inexact[Array, "f m m"]  # variances or a covariance, for each dictionary


class Faults(NamedTuple):
    """What can be wrong with the noise that was given, in the order of `FAULT_MESSAGES`."""

    not_finite: Flag
    negative: Flag
    all_missing: Flag
    not_symmetric: Flag
    not_definite: Flag


FAULT_MESSAGES = (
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
    faults: Faults

    def whiten_rows(self, x: Inexact[Array, "f m k"]) -> Inexact[Array, "f m k"]:
        return self.factor @ x if self.factor.ndim == 3 else self.factor[:, :, None] * x

    def whiten_operator(self, a: Operator) -> Operator:
        return Dense(self.factor[0]) @ a if self.factor.ndim == 3 else RowWeighted(a, self.factor[0])

    def log_det(self) -> Scalar:
        """ln |det factor|², over the rows that are not missing."""
        pivots = abs2(_diagonal(self.factor))
        return jnp.sum(jnp.log(jnp.where(pivots > 0, pivots, 1)))


def find_whitening(noise: Noise, exact: bool) -> Whitening:
    """Unless `exact`, no row counts as so quiet that the others would be lost to rounding beside it."""
    given = _diagonal(noise).real
    present = given != jnp.inf
    positive = (given > 0) & present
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
    faults = Faults(
        not_finite=jnp.any(jnp.isnan(given)),
        negative=jnp.any(given < 0),
        all_missing=~jnp.any(present),
        not_symmetric=jnp.array(False),
        not_definite=jnp.array(False),
    )
    if noise.ndim == 3:
        decorrelation, faults = _decorrelate(noise, variances, present, faults)
        factor = decorrelation * factor[:, None, :]
    power = divide(jnp.sum(present, dtype=given.dtype), jnp.sum(abs2(factor)), 1.0)
    level = jnp.where(jnp.any(positive), unit * power, 0)
    return Whitening(factor=factor * jnp.sqrt(power), level=level, missing=~present, faults=faults)


def _decorrelate(
    covariance: Inexact[Array, "f m m"], variances: Float[Array, "f m"], present: Bool[Array, "f m"], faults: Faults
) -> tuple[Inexact[Array, "f m m"], Faults]:
    """The inverse root of the correlations between the rows that are present."""
    real = variances.dtype
    both_present = present[:, :, None] & present[:, None, :]
    scales = lax.rsqrt(variances)
    usable = jnp.where(both_present & jnp.isfinite(covariance), covariance, 0)
    correlations = usable * scales[:, :, None] * scales[:, None, :]
    roots = jax.vmap(inverse_root)(correlations, jnp.where(present, 8 * eps(real), 1).astype(real))
    definite = jnp.all(abs2(_diagonal(roots)) < 0.01 / eps(real))
    return jnp.where(definite, roots, 0), faults._replace(
        not_finite=jnp.any(both_present & ~jnp.isfinite(covariance)),
        not_symmetric=jnp.any(jnp.abs(correlations - correlations.conj().mT) > eps(jnp.float32) ** 0.5),
        not_definite=~definite,
    )


def _diagonal(noise: Noise) -> Inexact[Array, "f m"]:
    return noise if noise.ndim == 2 else jnp.diagonal(noise, axis1=1, axis2=2)
