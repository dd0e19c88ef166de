"""Dense SBL, M-SBL and TSBL."""

import dataclasses
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .._model.atoms import Slots, narrowed
from .._model.frames import Chain, modes
from .._model.prepared import Prepared, compressed
from .._model.problem import Hyper, Moments, Problem
from .._rules import Prune, Rule
from .._solution import Method
from .._support.control import anywhere
from .._support.numerics import Scalar, abs2, eps, is_single, single
from .._support.spectra import covariance_basis, whiten
from ..hyperpriors import Hyperprior
from ..operators import Dense
from .base import EStep, Outcome, Solver, moments_from_modes, named_rule

Statistics = tuple[Inexact[Array, "t n"], Float[Array, "t n"], Float[Array, "t n"]]

# In float32, the shared eigenvectors resolve variances down to this share of the largest γ.
SINGLE_PRECISION_SHARE = 3e-5
# Pruning works on one column in SHED as soon as the γ of the rest add up to a NEGLIGIBLE share of σ², and on all
# at every SHED-th step. Below this M²N a step is too cheap to repay the compilation.
SHED, NEGLIGIBLE, LEAST_WORK = 8, 0.1, 2**22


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
        (m, n), dense = problem.matrix.operator.shape, Dense(problem.matrix.operator.to_dense())
        problem = dataclasses.replace(problem, matrix=dataclasses.replace(problem.matrix, operator=dense))
        return Shedding(problem) if isinstance(self.rule, Prune) and m * m * n >= LEAST_WORK else Factorisation(problem)

    def m_step(self) -> Rule:
        return self.rule


class Factorisation(EStep):
    def run(self, hyper: Hyper, memory: None, tol: Scalar, unrolled: bool) -> Outcome:
        return Outcome(self.moments(hyper, shortcut=not unrolled), None)

    def refresh(self, hyper: Hyper, unknowns: None) -> tuple[Moments, None]:
        return self.moments(hyper, shortcut=False), None

    def moments(self, hyper: Hyper, shortcut: bool) -> Moments:
        """The `shortcut` for β = 0 has the wrong derivative in β."""
        a, gamma = self.problem.matrix.operator.to_dense(), hyper.gamma
        scales, basis = modes(hyper.beta, self.problem.frames)
        # Below this σ², rounding would leave the covariance of y indefinite.
        rounding = 8 * eps(a.dtype) ** (2 if is_single(a.dtype) else 1) * jnp.sum(gamma)
        modal = a, basis.T @ self.problem.y, gamma, scales, jnp.maximum(hyper.noise_var, rounding * scales)
        if len(scales) == 1:
            q, s, kept = _alike(*modal)
        elif shortcut:
            q, s, kept = lax.cond(anywhere(hyper.beta != 0), _unlike, _alike, *modal)
        else:
            q, s, kept = _unlike(*modal)
        return moments_from_modes(self.problem, gamma, (scales, basis), q, s, kept)


class Shedding(Factorisation):
    """Leaves out the columns whose γ has collapsed. Its memory counts the steps."""

    def first_memory(self, hyper: Hyper, guess: Chain) -> Int[Array, ""]:
        return jnp.zeros_like(hyper.noise_var, jnp.int32)

    def run(self, hyper: Hyper, memory: Any, tol: Scalar, unrolled: bool) -> Outcome:
        if unrolled or self.problem.given.gamma is not None:
            return super().run(hyper, None, tol, unrolled)._replace(memory=memory)
        n = len(hyper.gamma)
        index = lax.top_k(single(hyper.gamma), -(-n // SHED))[1]
        slots = Slots(index, jnp.ones_like(index, bool))

        def narrowly() -> Moments:
            e_step = Factorisation(narrowed(self.problem, slots))
            moments = e_step.moments(hyper._replace(gamma=hyper.gamma[index]), shortcut=True)
            return jax.tree.map(lambda part: slots.scatter(part, n) if part.ndim else part, moments)

        whole = (memory % SHED == 0) | (jnp.sum(hyper.gamma.at[index].set(0)) > NEGLIGIBLE * hyper.noise_var)
        moments = lax.cond(anywhere(whole), lambda: self.moments(hyper, shortcut=True), narrowly)
        return Outcome(moments, memory + 1)


def _alike(
    a: Inexact[Array, "m n"],
    y: Inexact[Array, "t m"],
    gamma: Float[Array, " n"],
    scales: Float[Array, " t"],
    noise_vars: Float[Array, " t"],
) -> Statistics:
    """Q, S and the share of prior variance kept, from one Cholesky factor, for modes that are all like the first."""
    root, whitened, kept = whiten(a, scales[0] * gamma, noise_vars[0])
    z = jax.scipy.linalg.solve_triangular(root.astype(y.dtype), y.T, lower=True).T
    q = (z.conj() @ whitened).conj()
    return q, jnp.broadcast_to(jnp.sum(abs2(whitened), axis=0), q.shape), jnp.broadcast_to(kept, q.shape)


def _unlike(*modal: Any) -> Statistics:
    """The same for any modes."""
    a, _, gamma, scales, noise_vars = modal
    if not is_single(a.dtype):
        return _all_modes_at_once(*modal)
    too_fine = jnp.min(noise_vars) < SINGLE_PRECISION_SHARE * jnp.max(scales) * jnp.max(gamma)
    return lax.cond(anywhere(too_fine), _mode_by_mode, _all_modes_at_once, *modal)


def _mode_by_mode(*modal: Any) -> Statistics:
    a, y, gamma, scales, noise_vars = modal

    def one(mode: tuple[Inexact[Array, "1 m"], Float[Array, "1"], Float[Array, "1"]]) -> Statistics:
        return jax.tree.map(lambda part: part[0], _alike(a, mode[0], gamma, *mode[1:]))

    return lax.map(jax.checkpoint(one), (y[:, None], scales[:, None], noise_vars[:, None]))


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
