"""What the driver asks of a solver and of its E-step."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from .._model.frames import Chain, from_modes
from .._model.prepared import Prepared
from .._model.problem import Estimate, Hyper, Moments, Problem, relative_change
from .._rules import EM, BlendedSearch, MacKay, Prune, Rule
from .._solution import Method
from .._support.numerics import Scalar, abs2, divide
from ..hyperpriors import Flat, Hyperprior


class Outcome(NamedTuple):
    moments: Any  # `Moments`, unless the solver's rule asks for something else
    memory: Any
    iterations: Int[Array, ""] | int = 1


class EStep(eqx.Module):
    """An E-step bound to a problem. It may keep a `memory`, any pytree, to warm-start its next run."""

    problem: Problem

    def opening(self, guess: Inexact[Array, "t n"]) -> Problem:
        """The problem as the first step will see it."""
        return self.problem

    def start(self, guess: Estimate, unexplained: Scalar) -> tuple[Any, Any]:
        """Moments that hold the guess, and the first memory."""
        unset = jnp.zeros_like(guess.hyper.gamma)
        moments = Moments(guess.posterior, unset, unset, unset, jnp.zeros_like(unexplained), unset)
        return moments, self.first_memory(guess.hyper, guess.posterior)

    def resume(self, hyper: Hyper, moments: Any, memory: Any) -> tuple[Any, Any]:
        """The same, to go on at other hyperparameters from where a run ended."""
        return self.start(Estimate(hyper, moments.posterior), hyper.noise_var)

    def first_memory(self, hyper: Hyper, guess: Chain) -> Any:
        return None

    @abc.abstractmethod
    def run(self, hyper: Hyper, memory: Any, tol: Scalar, unrolled: bool) -> Outcome:
        """The posterior's moments. With `unrolled`, reverse mode must be able to pass."""

    @abc.abstractmethod
    def refresh(self, hyper: Hyper, unknowns: Any) -> tuple[Any, Any]:
        """A smooth map of the `unknowns` that gives the converged moments at its fixed point."""

    def relative(self, squares: Float[Array, "t n"], mean: Inexact[Array, "t n"], hyper: Hyper) -> Scalar:
        """Squared changes or errors, over the squared mean."""
        return relative_change(squares, abs2(mean), hyper)

    def pace(self, memory: Any) -> Scalar | float:
        """The share of a full step that a run makes, so that heavy damping is not taken for convergence."""
        return 1.0

    def unknowns(self, memory: Any) -> Any:
        """The part of the memory that implicit differentiation must solve for, if any."""
        return None

    def units(self, noise_var: Scalar, unknowns: Any) -> Any:
        """The natural size of a change in each of the `unknowns`."""
        return None

    def settled(self, unknowns: Any) -> tuple["EStep", Float[Array, " m"] | None]:
        """If it has learned each row's share of σ²: the E-step for rows whitened by those, and the shares."""
        return self, None

    def in_frames(self, hyper: Hyper, posterior: Chain, unknowns: Any) -> Chain:
        """The posterior given γ, frame by frame, if the E-step works in another basis."""
        return posterior


class Solver(eqx.Module):
    """Settings only: the arrays of a run live in its E-step and its state."""

    method: ClassVar[Method]
    max_steps: ClassVar[int] = 1000

    @abc.abstractmethod
    def prepare(self, matrix: Prepared, rough: bool) -> Prepared:
        """The matrix in the form that the E-step needs. With `rough`, float32 accuracy is enough."""

    @abc.abstractmethod
    def e_step(self, problem: Problem) -> EStep: ...

    @abc.abstractmethod
    def m_step(self) -> Rule: ...


def named_rule(update: str, hyperprior: Hyperprior | None) -> Rule:
    if hyperprior is not None and not isinstance(hyperprior, Hyperprior):
        raise TypeError(f"hyperprior must be an instance of jaxsbl.hyperpriors.Hyperprior, not {hyperprior!r}.")
    if update == "em":
        return EM(hyperprior or Flat())
    if update not in ("mackay", "prune"):
        raise ValueError(f"update must be 'em', 'mackay' or 'prune', not {update!r}.")
    if hyperprior is not None:
        raise ValueError(f"A hyperprior needs update='em', not {update!r}.")
    return MacKay() if update == "mackay" else Prune(BlendedSearch())


def moments_from_modes(
    problem: Problem,
    gamma: Float[Array, " n"],
    modes: tuple[Float[Array, " t"], Float[Array, "t t"]],
    q: Inexact[Array, "t n"],
    s: Float[Array, "t n"],
    kept: Float[Array, "t n"],
) -> Moments:
    """Moments from each AR(1) mode's Q = AᴴC⁻¹y, S = diag AᴴC⁻¹A and the share of prior variance `kept`."""
    scales, basis = modes
    prior = scales[:, None] * gamma
    posterior = from_modes(basis, prior * q, prior * kept)
    precision = scales @ divide(s, kept) / len(scales)
    cost = scales @ s
    frames = divide(1, scales**2 @ divide(s, cost[None]) ** 2, 1.0) if len(s) > 1 else jnp.ones_like(cost)
    return Moments(posterior, scales @ abs2(q), cost, precision, problem.misfit(posterior.mean), frames)
