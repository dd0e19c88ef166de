"""The AR(1) prior in the cosine basis, where smoothing costs O(T) and needs no pass along the frames.

With K[s, t] = β^|s − t|, the DCT-II turns K⁻¹ into a diagonal matrix plus one term for each end of the chain.
The basis does not depend on β, so it is built once even while β is learned.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._numerics.scalars import Scalar, unrolled_sum
from .frames import Chain, lag_correlation
from .problem import Problem
from .sinusoids import Basis, make_basis


class Cosines(NamedTuple):
    """With a `sign` of −1, the basis negates every other frame: β is then −β."""

    basis: Basis
    sign: Scalar

    def to_modes(self, frames: Inexact[Array, "t n"]) -> Inexact[Array, "t n"]:
        return self.basis.to_modes(frames)

    def to_frames(self, modes: Inexact[Array, "... t n"]) -> Inexact[Array, "... t n"]:
        return self.basis.to_frames(modes)


def cosines(problem: Problem) -> Cosines:
    """Cosines nearly decorrelate frames only if β > 0, so the sign follows β, or y if β is to be learned."""
    beta = lag_correlation(problem.y) if problem.given.beta is None else problem.given.beta
    sign = jnp.where((beta < 0) & (problem.frames > 1), -1, jnp.ones_like(problem.y_unit))
    return Cosines(make_basis(problem.frames, sign), sign)


class Inverse(NamedTuple):
    """K⁻¹ = diag(diagonal) + strength · Σ end endᵀ. The ends' sum is in the even modes, their difference in the odd."""

    diagonal: Float[Array, "t 1"]
    ends: Float[Array, "ends t 1"]
    strength: Scalar


def inverse_covariance(beta: Scalar, frames: int) -> Inverse:
    """`beta` includes the basis's sign."""
    if frames == 1:
        return Inverse(jnp.ones((1, 1), beta.dtype), jnp.zeros((0, 1, 1), beta.dtype), beta)
    diagonal = ((1 - beta) ** 2 + beta * roughness(frames).astype(beta.dtype)) / ((1 - beta) * (1 + beta))
    first = _heights(frames) * np.cos(np.pi * np.arange(frames) / (2 * frames))
    ends = np.sqrt(2) * first * (np.arange(frames) % 2 == np.arange(2)[:, None])
    return Inverse(diagonal[:, None], jnp.asarray(ends[:, :, None], beta.dtype), beta / (1 + beta))


class Smoother(NamedTuple):
    """For x ~ N(0, γK) seen as r = x + noise: (K⁻¹ + γ · precision)⁻¹ = diag(h) − Σ weight · lean leanᵀ.

    γ times this is the posterior's covariance. An axis marked "#n" has length 1 if all coefficients agree along it.
    """

    gamma: Float[Array, "1 #n"]
    precision: Float[Array, " t #n"]
    h: Float[Array, " t #n"]
    lean: Float[Array, "ends t #n"]
    weight: Float[Array, "ends 1 #n"]
    log_det: Float[Array, " #n"]  # of K⁻¹ + γ · precision

    @property
    def variance(self) -> Float[Array, " t #n"]:
        return self.gamma * (self.h - unrolled_sum(self.weight * self.lean**2))

    def mean(self, r: Inexact[Array, "t n"]) -> Inexact[Array, "t n"]:
        shift = self.precision * r
        pull = self.weight * jnp.sum(self.lean * shift[None], axis=1, keepdims=True)
        return self.gamma * (self.h * shift - unrolled_sum(self.lean * pull))

    def in_frames(self, cosines: Cosines, r: Inexact[Array, "t n"]) -> Chain:
        lean = cosines.to_frames(self.lean)
        variance, lag = cosines.basis.frame_covariances(self.h)
        variance -= unrolled_sum(self.weight * lean**2)
        lag -= unrolled_sum(self.weight * lean[:, 1:] * lean[:, :-1])
        return Chain(cosines.to_frames(self.mean(r)), self.gamma * variance, self.gamma * lag)


def smoother(inverse: Inverse, gamma: Float[Array, " #n"], precision: Float[Array, " t #n"]) -> Smoother:
    """By the Sherman–Morrison formula. γ or the precision may be zero."""
    (diagonal, ends, strength), gamma = inverse, gamma.reshape(1, -1)
    h = 1 / (diagonal + gamma * precision)
    lean = ends * h[None]
    reach = strength * jnp.sum(ends * lean, axis=1, keepdims=True)
    log_det = unrolled_sum(jnp.log1p(reach[:, 0])) - jnp.sum(jnp.log(h), axis=0)
    return Smoother(gamma, precision, h, lean, strength / (1 + reach), log_det)


def roughness(frames: int) -> Float[np.ndarray, " t"]:
    """Σ |x_t − x_{t−1}|² for each mode."""
    return 4 * np.sin(np.pi * np.arange(frames) / (2 * frames)) ** 2


def _heights(frames: int) -> Float[np.ndarray, " t"]:
    return np.sqrt(np.where(np.arange(frames) == 0, 1, 2) / frames)
