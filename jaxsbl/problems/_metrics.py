"""Errors, the bound they are held against, and SBL's cost."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._api import inputs
from .._api.entry import posterior
from .._api.evidence import log_evidence
from .._numerics.arrays import as_numbers, with_precision, working_dtype
from .._numerics.compile import standard_promotion
from .._numerics.scalars import Scalar, abs2, half_dimension
from ..hyperpriors import Hyperprior


def nmse(estimate: ArrayLike, x: ArrayLike) -> Scalar:
    """‖estimate − x‖² / ‖x‖², as a ratio."""
    error, power = _squares(estimate, x)
    return jnp.sum(error) / jnp.sum(power)


def tnmse(estimate: ArrayLike, x: ArrayLike) -> Scalar:
    """The NMSE of each frame, averaged; the NMSE itself for one vector."""
    error, power = _squares(estimate, x)
    return jnp.mean(jnp.sum(error, axis=0) / jnp.sum(power, axis=0))


def decibels(ratio: ArrayLike) -> Float[Array, "..."]:
    return 10 * jnp.log10(ratio)


def genie(A: Any, y: Any, x: ArrayLike, noise_var: Any, beta: Any = 0.0) -> Inexact[Array, "n ..."]:
    """The best estimate for someone told the support of x, whose non-zeros have unit variance.

    Its error is the paper's lower bound: the genie for one frame, the support-aware smoother for several.
    """
    x = jnp.asarray(x)
    return posterior(A, y, jnp.any(x.reshape(len(x), -1) != 0, axis=1), noise_var, beta).mean


@standard_promotion
def cost(A: Any, y: Any, gamma: Any, noise_var: Any, beta: Any = 0.0, hyperprior: Hyperprior | None = None) -> Scalar:
    """The paper's χ(γ) = ½ ln det Σ_y + ½ yᵀ Σ_y⁻¹ y − ln p(γ). Complex data have no factors ½."""
    evidence, problem = log_evidence(A, y, gamma, noise_var, beta), inputs.fully_given(A, y, gamma, noise_var, beta)
    half, white = half_dimension(jnp.result_type(problem.a.dtype, problem.y)), problem.model.whitening
    share = 1 if white is None else jnp.mean(~white.missing, dtype=evidence.dtype)
    value = -evidence - half * share * problem.y.size * math.log(math.pi / half)
    return value if hyperprior is None else value - jnp.sum(hyperprior.log_density(jnp.asarray(problem.given.gamma)))


@standard_promotion
def _squares(estimate: ArrayLike, x: ArrayLike) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    estimate, x = (as_numbers(name, one) for name, one in (("estimate", estimate), ("x", x)))
    estimate, x = (jnp.asarray(one, with_precision(one.dtype, working_dtype(one.dtype))) for one in (estimate, x))
    if estimate.shape != x.shape:
        raise ValueError(f"estimate has shape {estimate.shape}, but x has shape {x.shape}.")
    return abs2(estimate - x), abs2(x)
