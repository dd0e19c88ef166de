"""The AR(1) prior in the cosine basis, where smoothing costs O(T) and needs no pass along the frames.

With K[s, t] = β^|s − t|, the DCT-II turns K⁻¹ into a diagonal matrix plus one term for each end of the frames.
The basis does not depend on β, so it is built once even while β is learned.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._core.frames import Moments, lag_correlation
from .._core.problem import Problem
from .._core.sinusoids import Basis, make_basis
from .._numerics.basics import Scalar, unrolled_sum


class Cosines(NamedTuple):
    """With a `sign` of −1, the basis negates every other frame: β is then −β."""

    basis: Basis
    sign: Scalar


class PriorPrecision(NamedTuple):
    """K⁻¹ = diag(diagonal) + strength · Σ end endᵀ. The ends' sum is in the even modes, their difference in the odd."""

    diagonal: Float[Array, "t 1"]
    ends: Float[Array, "ends t 1"]
    strength: Scalar


def choose_cosines(problem: Problem) -> Cosines:
    """Cosines nearly decorrelate frames only if β > 0, so the sign follows β, or y if β is to be learned."""
    beta = lag_correlation(problem.y) if problem.given.beta is None else problem.given.beta
    sign = jnp.where((beta < 0) & (problem.frames > 1), -1, jnp.ones_like(problem.y_unit))
    return Cosines(make_basis(problem.frames, sign), sign)


def invert_prior(beta: Scalar, frames: int) -> PriorPrecision:
    """`beta` includes the basis's sign."""
    if frames == 1:
        return PriorPrecision(jnp.ones((1, 1), beta.dtype), jnp.zeros((0, 1, 1), beta.dtype), beta)
    order = np.arange(frames)
    diagonal = ((1 - beta) ** 2 + beta * mode_roughness(frames).astype(beta.dtype)) / ((1 - beta) * (1 + beta))
    first_frame = np.sqrt(np.where(order == 0, 1, 2) / frames) * np.cos(np.pi * order / (2 * frames))
    ends = np.sqrt(2) * first_frame * (order % 2 == np.arange(2)[:, None])
    return PriorPrecision(diagonal[:, None], jnp.asarray(ends[:, :, None], beta.dtype), beta / (1 + beta))


def mode_roughness(frames: int) -> Float[np.ndarray, " t"]:
    """Σ |x_t − x_{t−1}|² for each mode."""
    return 4 * np.sin(np.pi * np.arange(frames) / (2 * frames)) ** 2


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
        """Of each mode."""
        return self.gamma * (self.h - unrolled_sum(self.weight * self.lean**2))

    def mean(self, r: Inexact[Array, "t n"]) -> Inexact[Array, "t n"]:
        """Of each mode."""
        shift = self.precision * r
        pull = self.weight * jnp.sum(self.lean * shift[None], axis=1, keepdims=True)
        return self.gamma * (self.h * shift - unrolled_sum(self.lean * pull))

    def frame_moments(self, basis: Basis, r: Inexact[Array, "t n"]) -> Moments:
        lean = basis.to_frames(self.lean)
        variance, lag = basis.frame_covariances(self.h)
        variance -= unrolled_sum(self.weight * lean**2)
        lag -= unrolled_sum(self.weight * lean[:, 1:] * lean[:, :-1])
        return Moments(basis.to_frames(self.mean(r)), self.gamma * variance, self.gamma * lag)


def make_smoother(prior: PriorPrecision, gamma: Float[Array, " #n"], precision: Float[Array, " t #n"]) -> Smoother:
    """By the Sherman–Morrison formula. γ or the precision may be zero."""
    gamma = gamma.reshape(1, -1)
    h = 1 / (prior.diagonal + gamma * precision)
    lean = prior.ends * h[None]
    reach = prior.strength * jnp.sum(prior.ends * lean, axis=1, keepdims=True)
    return Smoother(
        gamma=gamma,
        precision=precision,
        h=h,
        lean=lean,
        weight=prior.strength / (1 + reach),
        log_det=unrolled_sum(jnp.log1p(reach[:, 0])) - jnp.sum(jnp.log(h), axis=0),
    )
