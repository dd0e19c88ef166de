"""SBL as the paper has it: an E-step at given γ, and a rule that then picks each γ anew."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._model.hyper import Estimate, Hyper, Moments, first_guess, relative_change
from .._model.problem import Problem
from .._rules import EM, BlendedSearch, Hold, MacKay, Prune, Rule, for_groups
from .._support.numerics import Scalar, abs2, divide
from ..hyperpriors import Flat, Hyperprior
from .base import Algorithm, Solver, Step
from .e_step import EStep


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

    rule: Rule

    @abc.abstractmethod
    def e_step(self, problem: Problem) -> EStep: ...

    def bind(self, problem: Problem) -> Alternation:
        return Alternation(self.e_step(problem), self.rule if problem.given.gamma is None else Hold())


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
