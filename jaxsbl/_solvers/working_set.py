"""SBL on a few atoms alone. Its E-step factorises their Gram matrix, so its cost follows their number."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._model.atoms import Slots, inverse_root, narrowed
from .._model.frames import Chain, lag_correlation, modes
from .._model.hyper import Estimate, Hyper, Moments
from .._model.problem import Problem
from .._support.numerics import Scalar, abs2, divide, sqrt
from .e_step import EStep, Outcome, moments_from_modes
from .greedy import Found


class Restricted(EStep):
    gram: Inexact[Array, "k k"]

    def run(self, hyper: Hyper, memory: None, tol: Scalar, unrolled: bool) -> Outcome:
        return Outcome(*self.refresh(hyper, None))

    def refresh(self, hyper: Hyper, unknowns: None) -> tuple[Moments, None]:
        a, (scales, basis) = self.problem.matrix.operator, modes(hyper.beta, self.problem.frames)
        y, prior = basis.T @ self.problem.y, scales[:, None] * hyper.gamma[None]
        ridges = divide(hyper.noise_var, prior, 1.0)
        halves = jax.vmap(inverse_root, (None, 0))(self.gram, ridges)

        def solved(right: Inexact[Array, "t k"]) -> Inexact[Array, "t k"]:
            return jnp.einsum("tji,tj->ti", halves.conj(), jnp.einsum("tij,tj->ti", halves, right))

        mean = solved(a.adjoint(y))
        mean += solved(a.adjoint(y - a.forward(mean)) - ridges * mean)  # wins back what the Gram matrix rounded off
        kept = ridges * jnp.sum(abs2(halves), axis=1)
        statistics = divide(mean, prior), divide(1 - kept, prior), kept
        return moments_from_modes(self.problem, hyper.gamma, (scales, basis), *statistics), None


def restricted(problem: Problem, slots: Slots) -> Restricted:
    narrow = narrowed(problem, slots)
    atoms = narrow.matrix.operator.to_dense()
    return Restricted(narrow, atoms.conj().T @ atoms)


def first_estimate(problem: Problem, found: Found) -> Estimate:
    """From the least-squares fit."""
    x = found.fit.x
    gamma: Float[Array, " k"] = jnp.mean(abs2(x), axis=0)
    hyper = Hyper(gamma, found.noise_var, lag_correlation(divide(x, sqrt(gamma)[None]))).under(problem.given)
    return Estimate(hyper, Chain(x, jnp.zeros_like(x.real), jnp.zeros_like(x.real[1:])))
