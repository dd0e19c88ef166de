"""Dense SBL, M-SBL and TSBL."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._model.frames import modes
from .._model.prepared import Prepared, compressed
from .._model.problem import Hyper, Moments, Problem
from .._rules import Rule
from .._solution import Method
from .._support.control import anywhere
from .._support.numerics import Scalar, abs2, eps, is_single
from .._support.spectra import covariance_basis, whiten
from ..hyperpriors import Hyperprior
from .base import EStep, Outcome, Solver, moments_from_modes, named_rule

Statistics = tuple[Inexact[Array, "t n"], Float[Array, "t n"], Float[Array, "t n"]]

# In float32, the shared eigenvectors resolve variances down to this share of the largest γ.
SINGLE_PRECISION_SHARE = 3e-5


class Exact(Solver):
    """The exact E-step, by a factorisation in the smaller of M and N. Right for every matrix.

    Args:
        update: "mackay" (the default), "em" (the default with a hyperprior), or "prune", the default
            solver's rule, which ends with exact zeros in γ.
        hyperprior: A prior on γ; flat if left out.
    """

    method = Method.EXACT
    rule: Rule

    def __init__(
        self, update: Literal["em", "mackay", "prune"] | None = None, *, hyperprior: Hyperprior | None = None
    ) -> None:
        self.rule = named_rule(update or ("mackay" if hyperprior is None else "em"), hyperprior)

    def prepare(self, matrix: Prepared, rough: bool) -> Prepared:
        return compressed(matrix)

    def e_step(self, problem: Problem) -> EStep:
        return Factorisation(problem, problem.matrix.operator.to_dense())

    def m_step(self) -> Rule:
        return self.rule


class Factorisation(EStep):
    matrix: Inexact[Array, "m n"]

    def run(self, hyper: Hyper, memory: None, tol: Scalar, unrolled: bool) -> Outcome:
        return Outcome(*self.refresh(hyper, None))

    def refresh(self, hyper: Hyper, unknowns: None) -> tuple[Moments, None]:
        a, y = self.matrix, self.problem.y
        scales, basis = modes(hyper.beta, len(y))
        # Below this σ², rounding would leave the covariance of y indefinite.
        rounding = 8 * eps(a.dtype) ** (2 if is_single(a.dtype) else 1) * jnp.sum(hyper.gamma)
        noise_vars = jnp.maximum(hyper.noise_var, rounding * scales)
        modal = a, basis.T @ y, hyper.gamma, scales, noise_vars
        if len(y) == 1:
            statistics = _mode_by_mode(*modal)
        elif is_single(a.dtype):
            too_fine = hyper.noise_var < SINGLE_PRECISION_SHARE * jnp.max(scales) * jnp.max(hyper.gamma)
            statistics = lax.cond(anywhere(too_fine), _mode_by_mode, _all_modes_at_once, *modal)
        else:
            statistics = _all_modes_at_once(*modal)
        return moments_from_modes(self.problem, hyper.gamma, (scales, basis), *statistics), None


def _mode_by_mode(
    a: Inexact[Array, "m n"],
    y: Inexact[Array, "t m"],
    gamma: Float[Array, " n"],
    scales: Float[Array, " t"],
    noise_vars: Float[Array, " t"],
) -> Statistics:
    """Q, S and the share of prior variance kept, from one Cholesky factor for each mode."""

    def one(mode: tuple[Inexact[Array, " m"], Scalar, Scalar]) -> Statistics:
        y, scale, noise_var = mode
        root, whitened, kept = whiten(a, scale * gamma, noise_var)
        z = jax.scipy.linalg.solve_triangular(root.astype(y.dtype), y, lower=True)
        return (z.conj() @ whitened).conj(), jnp.sum(abs2(whitened), axis=0), kept

    if len(y) == 1:
        return jax.tree.map(lambda part: part[None], one((y[0], scales[0], noise_vars[0])))
    return lax.map(jax.checkpoint(one), (y, scales, noise_vars))


@eqx.filter_custom_jvp
def _all_modes_at_once(
    a: Inexact[Array, "m n"],
    y: Inexact[Array, "t m"],
    gamma: Float[Array, " n"],
    scales: Float[Array, " t"],
    noise_vars: Float[Array, " t"],
) -> Statistics:
    """The same, from the eigenvectors that all modes' covariances share."""
    basis = covariance_basis(a, gamma).conj()
    a, y = basis.T @ a, y @ basis
    precisions = 1 / (scales[:, None] * (abs2(a) @ gamma) + noise_vars[:, None])
    s = precisions @ abs2(a)
    return (precisions * y) @ a.conj(), s, jnp.maximum(1 - scales[:, None] * gamma * s, eps(a.dtype))


@_all_modes_at_once.def_jvp
def _all_modes_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Statistics, Statistics]:
    # Eigenvectors have no derivative where eigenvalues meet, as they do at zero once γ is sparse.
    return eqx.filter_jvp(_mode_by_mode, primals, tangents)
