"""SBL as the paper has it: an E-step at given γ, and a rule that then picks each γ anew."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._core.hyper import Estimate, Hyper, Moments, first_guess, relative_change
from .._core.problem import Problem
from .._core.solver import Algorithm, Solver, Step
from .._numerics.scalars import Scalar, abs2, divide
from ..hyperpriors import Flat, Hyperprior
from .classic import EM, MacKay
from .e_step import EStep
from .prune import Prune
from .rule import Hold, Rule
from .search import BlendedSearch
from .tied import for_groups


class Iterate(NamedTuple):
    hyper: Hyper
    moments: Moments
    memory: Any  # the E-step's
    schedule: Any  # the rule's

    @property
    def noise_var(self) -> Scalar:
        return self.hyper.noise_var

    @property
    def beta(self) -> Scalar:
        return self.hyper.beta


class Alternation(Algorithm):
    e_step: EStep
    rule: Rule

    @property
    def problem(self) -> Problem:
        return self.e_step.problem

    @property
    def m_step(self) -> Rule:
        return for_groups(self.rule, self.problem)

    def begin(self, start: Estimate | None) -> Iterate:
        problem = self.e_step.opening(self.problem.zeros if start is None else start.posterior.mean)
        guess, unexplained = first_guess(problem, start)
        hyper, schedule = self.m_step.start(problem, guess, unexplained)
        return Iterate(hyper, *self.e_step.start(hyper, guess.posterior), schedule)

    def tolerance(self, state: Iterate) -> Scalar:
        mean, variance, _ = state.moments.posterior
        return self.rule.tolerance(relative_change(variance, mean, state.hyper))

    def step(self, state: Iterate, tol: Scalar | None, unrolled: bool) -> Step:
        default_tol = self.tolerance(state)
        tol = default_tol if tol is None else tol
        moments, memory, iterations = self.e_step.run(state.hyper, state.memory, tol, unrolled)

        squares = abs2(moments.posterior.mean - state.moments.posterior.mean)
        movement = divide(jnp.sum(squares), jnp.sum(moments.posterior.variance))
        hyper, schedule, content = self.m_step.update(self.problem, state.hyper, moments, state.schedule, movement)
        change = relative_change(squares, moments.posterior.mean, state.hyper)  # (M3), (U2)
        change = jnp.where(jnp.isfinite(movement + hyper.noise_var + hyper.beta), change, jnp.nan)
        return Step(Iterate(hyper, moments, memory, schedule), change, default_tol, default_tol, content, iterations)


class Alternating(Solver):
    """A solver that pairs an E-step with a rule."""

    update: str = eqx.field(static=True)
    hyperprior: Hyperprior | None

    @property
    def rule(self) -> Rule:
        if self.update == "em":
            return EM(self.hyperprior or Flat())
        return MacKay() if self.update == "mackay" else Prune(BlendedSearch())

    @abc.abstractmethod
    def e_step(self, problem: Problem) -> EStep: ...

    def bind(self, problem: Problem) -> Alternation:
        return Alternation(self.e_step(problem), self.rule if problem.given.gamma is None else Hold())


def check_update(update: str, hyperprior: Hyperprior | None) -> str:
    if hyperprior is not None and not isinstance(hyperprior, Hyperprior):
        raise TypeError(f"hyperprior must be an instance of jaxsbl.hyperpriors.Hyperprior, not {hyperprior!r}.")
    if update not in ("em", "mackay", "prune"):
        raise ValueError(f"update must be 'em', 'mackay' or 'prune', not {update!r}.")
    if hyperprior is not None and update != "em":
        raise ValueError(f"A hyperprior needs update='em', not {update!r}.")
    return update
