"""An E-step from products with A alone: conjugate gradients for the mean, random probes for the variances."""

import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float, Inexact

from .._core.frames import Moments, find_modes
from .._core.matrix import store_unit_columns
from .._core.problem import Hyper, Problem
from .._numerics.arrays import Scalar, abs2, divide, eps, real_dtype, sqrt
from .._solution import Method
from ..hyperpriors import Hyperprior
from .em import EMSolver, EStep, EStepResult, ModeStatistics, check_update
from .rules import Expectations

# Each E-step starts from the last, so it need only cut its residual by this factor.
REDUCTION = 0.03
# Derivatives start from nothing and need the systems solved: this many times the usual iterations.
DERIVATIVE_PATIENCE = 20

# For each AR(1) mode, the system of the data and then one for each probe.
Systems = Inexact[Array, "t probes+1 n"]


class CovarianceFree(EMSolver):
    """For coherent operators, such as convolutions, that are too large for `Exact`.

    Args:
        update: "prune" (the default), "mackay", or "em" (the default with a hyperprior).
        hyperprior: A prior on γ; flat if left out.
        probes: Random vectors behind the variances, whose relative error is about √(2 / probes).
            Several frames share them out, down to two each.
        max_inner_steps: The most conjugate-gradient iterations in one E-step.
    """

    method = Method.COVARIANCE_FREE
    probes: int = eqx.field(static=True)
    max_inner_steps: int = eqx.field(static=True)

    def __init__(
        self,
        update: Literal["em", "mackay", "prune"] | None = None,
        *,
        hyperprior: Hyperprior | None = None,
        probes: int = 15,
        max_inner_steps: int = 200,
    ) -> None:
        if probes < 1 or max_inner_steps < 1:
            raise ValueError(f"probes and max_inner_steps must be at least 1, not {probes} and {max_inner_steps}.")
        self.update = check_update(update or ("prune" if hyperprior is None else "em"), hyperprior)
        self.hyperprior = hyperprior
        self.probes = int(probes)
        self.max_inner_steps = int(max_inner_steps)

    def make_e_step(self, problem: Problem) -> EStep:
        probes = max(math.ceil(self.probes / problem.frames), min(self.probes, 2))
        return ProbingEStep(problem.with_matrix(store_unit_columns(problem.matrix)), probes, self.max_inner_steps)


class ProbingEStep(EStep):
    """Minimises ‖y − A √γ z‖² / σ² + ‖z − ξ‖², for the data with ξ = 0 and for random y and ξ.

    The first gives the mean, the others draws of the posterior's error. The probes are fixed, so the
    E-step is a deterministic map and has fixed points. The memory holds r for each system, which is
    x plus its column's share of the residual: this changes least when γ does.
    """

    probes: int = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)

    def first_memory(self, hyper: Hyper, guess: Moments) -> Systems:
        _, basis = find_modes(hyper.beta, self.problem.frames)
        return jnp.pad(basis.to_modes(guess.mean)[:, None], ((0, 0), (0, self.probes), (0, 0)))

    def run(self, hyper: Hyper, memory: Systems, tol: Scalar, unrolled: bool) -> EStepResult:
        if unrolled:
            return EStepResult(self.refresh(hyper, None)[0], memory)
        return EStepResult(*self._solve(hyper, memory, REDUCTION, self.max_iterations))

    def refresh(self, hyper: Hyper, unknowns: None) -> tuple[Expectations, None]:
        y = self.problem.y
        nothing = jnp.zeros_like(y, shape=(len(y), self.probes + 1, len(hyper.gamma)))
        expected, _ = self._solve(hyper, nothing, eps(y.dtype) ** 0.85, DERIVATIVE_PATIENCE * self.max_iterations)
        return expected, None

    def _solve(self, hyper: Hyper, r: Systems, reduction: float, iterations: int) -> tuple[Expectations, Systems]:
        y = self.problem.y
        forward = jax.vmap(self.problem.matrix.operator.forward)
        adjoint = jax.vmap(self.problem.matrix.operator.adjoint)
        scales, basis = find_modes(hyper.beta, len(y))
        sigma = jnp.sqrt(hyper.noise_var)
        data = jnp.concatenate([basis.to_modes(y)[:, None] / sigma, self._draw_signs(0, y.shape[1])], axis=1)
        xi = jnp.pad(self._draw_signs(1, len(hyper.gamma)), ((0, 0), (1, 0), (0, 0)))

        # In units of σ, and scaled so that the normal equations have a unit diagonal.
        width = sqrt(scales[:, None, None] * hyper.gamma) / sigma
        shrink = lax.rsqrt(1 + width**2)
        gain = width * shrink

        def normal(w: Systems) -> Systems:
            return shrink**2 * w + gain * adjoint(forward(gain * w))

        w = lax.stop_gradient(shrink * xi + gain * r / sigma)
        residual = shrink * (xi - shrink * w) + gain * adjoint(data - forward(gain * w))
        # One joint system would hear only the data, so each is first brought to the same size.
        size = lax.stop_gradient(jnp.sqrt(jnp.sum(abs2(residual), axis=-1, keepdims=True)) + eps(y.dtype))
        w += size * cg(normal, residual / size, tol=reduction, maxiter=iterations)[0]
        r = gain * w + adjoint(data - forward(gain * w))

        # A last Jacobi sweep gives Q without dividing by γ. Its power and the error's add up to one.
        q = shrink**2 * (r - width * xi)
        error = shrink**2 * (xi + width * r)
        s = jnp.mean(abs2(q[:, 1:]), axis=1)
        kept = jnp.mean(abs2(error[:, 1:]), axis=1)
        total = kept + width[:, 0] ** 2 * s
        found = ModeStatistics(q[:, 0] / sigma, divide(s, total) / hyper.noise_var, divide(kept, total))
        return found.to_expectations(self.problem, hyper.gamma, scales, basis), sigma * r

    def _draw_signs(self, seed: int, length: int) -> Float[Array, "t probes _"]:
        shape = (self.problem.frames, self.probes, length)
        return jax.random.rademacher(jax.random.key(seed), shape, jnp.int8).astype(real_dtype(self.problem.y.dtype))
