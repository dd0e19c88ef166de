"""The AR(1) prior in the cosine basis, where smoothing costs O(T) and needs no pass along the frames.

With K[s, t] = β^|s − t|, the DCT-II turns K⁻¹ into a diagonal matrix plus one term for each end of the chain.
The basis does not depend on β, so it is built once even while β is learned.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._support.numerics import Scalar, abs2, inner
from .frames import Chain, lag_correlation
from .problem import Problem


class Cosines(NamedTuple):
    """The columns of `basis` are the modes. With a `sign` of −1, every other frame is negated: β is then −β."""

    basis: Float[Array, "t t"]
    sign: Scalar

    def to_modes(self, frames: Inexact[Array, "t n"]) -> Inexact[Array, "t n"]:
        return frames if len(frames) == 1 else self.basis.T @ frames

    def to_frames(self, modes: Inexact[Array, "... t n"]) -> Inexact[Array, "... t n"]:
        return modes if len(self.basis) == 1 else self.basis @ modes


def cosines(problem: Problem) -> Cosines:
    """Cosines nearly decorrelate frames only if β > 0, so the sign follows β, or y if β is to be learned."""
    frames, beta = problem.frames, problem.given.beta
    lean = lag_correlation(problem.y) if beta is None else beta
    sign = jnp.where((lean < 0) & (frames > 1), -1, jnp.ones_like(problem.y_unit))
    time, mode = jnp.arange(frames)[:, None], jnp.arange(frames)
    turns = ((2 * time + 1) * mode % (4 * frames)).astype(sign.dtype)  # reduced in integers, which lose no digits
    basis = jnp.cos(np.pi / (2 * frames) * turns) * _heights(frames).astype(sign.dtype)
    return Cosines(jnp.where(time % 2 == 1, sign, 1) * basis, sign)


class Smoothed(NamedTuple):
    """The posterior of x ~ N(0, γK) given r = x + noise, by mode. Its covariance is diag(h) − Σ weight · lean leanᵀ.

    `fit` and `cost` are as in `Moments`. An axis marked "#n" has length 1 if all coefficients agree along it.
    """

    mean: Inexact[Array, "t n"]
    variance: Float[Array, " t #n"]
    deviance: Float[Array, " n"]  # rᴴC⁻¹r + ln det C, up to a term that does not depend on γ
    fit: Float[Array, " n"]
    cost: Float[Array, " #n"]
    end_power: Float[Array, " n"]  # E|x|² of the first frame plus the last
    h: Float[Array, " t #n"]
    lean: Float[Array, "ends t #n"]
    weight: Float[Array, "ends 1 #n"]


def smooth(
    gamma: Float[Array, " #n"], beta: Scalar, r: Inexact[Array, "t n"], precision: Float[Array, " t #n"]
) -> Smoothed:
    """By the Sherman–Morrison formula. `beta` includes the basis's sign, and γ or the precision may be zero."""
    diagonal, ends, strength = _inverse_covariance(beta, len(r))

    def along(vectors: Float[Array, "ends t #n"], x: Inexact[Array, "#ends t #n"]) -> Inexact[Array, "ends 1 #n"]:
        return jnp.sum(vectors * x, axis=1, keepdims=True)

    h = 1 / (diagonal + gamma * precision)
    lean = ends * h
    reach = along(ends, lean)
    weight = strength / (1 + strength * reach)
    m = h * precision * r - jnp.sum(weight * lean * along(lean, precision * r), axis=0)  # the mean over γ
    spread = h - jnp.sum(weight * lean**2, axis=0)

    # C⁻¹r = K⁻¹m. Unlike r − mean, this keeps its digits at high SNR.
    at_ends = along(ends, m)
    solved = diagonal * m + strength * jnp.sum(ends * at_ends, axis=0)
    log_det = jnp.sum(jnp.log1p(strength * reach), axis=(0, 1)) - jnp.sum(jnp.log(h), axis=0)
    deviance, fit = jnp.sum(inner(r, solved), axis=0) + log_det, jnp.sum(inner(m, solved), axis=0)
    end_power = gamma * jnp.sum(gamma * abs2(at_ends) + reach / (1 + strength * reach), axis=(0, 1))
    cost = jnp.sum(spread * precision, axis=0)
    return Smoothed(gamma * m, gamma * spread, deviance, fit, cost, end_power, gamma * h, lean, gamma * weight)


def in_frames(cosines: Cosines, smoothed: Smoothed) -> Chain:
    basis, lean = cosines.basis, cosines.to_frames(smoothed.lean)
    variance = basis**2 @ smoothed.h - jnp.sum(smoothed.weight * lean**2, axis=0)
    lag = (basis[1:] * basis[:-1]) @ smoothed.h - jnp.sum(smoothed.weight * lean[:, 1:] * lean[:, :-1], axis=0)
    return Chain(cosines.to_frames(smoothed.mean), variance, lag)


def roughness(frames: int) -> Float[np.ndarray, " t"]:
    """Σ |x_t − x_{t−1}|² for each mode."""
    return 4 * np.sin(np.pi * np.arange(frames) / (2 * frames)) ** 2


def _heights(frames: int) -> Float[np.ndarray, " t"]:
    return np.sqrt(np.where(np.arange(frames) == 0, 1, 2) / frames)


def _inverse_covariance(beta: Scalar, frames: int) -> tuple[Float[Array, "t 1"], Float[Array, "ends t 1"], Scalar]:
    """K⁻¹ = diag(diagonal) + strength · Σ end endᵀ. The ends' sum is in the even modes, their difference in the odd."""
    if frames == 1:
        return jnp.ones((1, 1), beta.dtype), jnp.zeros((0, 1, 1), beta.dtype), beta
    diagonal = ((1 - beta) ** 2 + beta * roughness(frames).astype(beta.dtype)) / ((1 - beta) * (1 + beta))
    first = _heights(frames) * np.cos(np.pi * np.arange(frames) / (2 * frames))
    ends = np.sqrt(2) * first * (np.arange(frames) % 2 == np.arange(2)[:, None])
    return diagonal[:, None], jnp.asarray(ends[:, :, None], beta.dtype), beta / (1 + beta)
