"""Any rule that picks a γ for each coefficient, made to pick one for each group."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.frames import Chain
from .._core.hyper import Estimate, Hyper, Moments
from .._core.problem import Problem
from .._numerics.scalars import Flag, Scalar, divide
from .rule import Rule


def for_groups(rule: Rule, problem: Problem) -> Rule:
    return Tied(rule) if problem.ties is not None and rule.picks else rule


class Tied(Rule):
    """Shows the `rule` each member in its group's units, with the group's mean statistics. So they all move as one."""

    rule: Rule

    def start(self, problem: Problem, guess: Estimate, unexplained: Scalar) -> tuple[Hyper, Any]:
        hyper, schedule = self.rule.start(problem, guess._replace(hyper=_shared(problem, guess.hyper)), unexplained)
        return _spread(problem, hyper), schedule

    def update(
        self, problem: Problem, hyper: Hyper, moments: Moments, schedule: Any, movement: Scalar
    ) -> tuple[Hyper, Any, Flag]:
        hyper, schedule, content = self.rule.update(*_pooled(problem, hyper, moments), schedule, movement)
        return _spread(problem, hyper), schedule, content

    def target(self, problem: Problem, hyper: Hyper, moments: Moments) -> Hyper:
        return _spread(problem, self.rule.target(*_pooled(problem, hyper, moments)))

    def support(self, problem: Problem, hyper: Hyper, moments: Moments) -> Bool[Array, " n"]:
        return self.rule.support(*_pooled(problem, hyper, moments))


def _shared(problem: Problem, hyper: Hyper) -> Hyper:
    return hyper._replace(gamma=problem.shared(hyper.gamma))


def _spread(problem: Problem, hyper: Hyper) -> Hyper:
    return hyper._replace(gamma=problem.weighted(hyper.gamma))


def _pooled(problem: Problem, hyper: Hyper, moments: Moments) -> tuple[Problem, Hyper, Moments]:
    assert problem.ties is not None
    (groups, weights), (mean, variance, lag), cost = problem.ties, moments.posterior, moments.cost
    examined = groups.total((moments.frames == 0).astype(cost.dtype)) == 0
    fit, mean_cost, precision = (
        jnp.where(examined, groups.mean(weights * part), 0) for part in (moments.fit, cost, moments.precision)
    )
    # A member that the data hardly see adds little to the number of independent values.
    information = groups.mean(divide(divide(weights * cost, mean_cost) ** 2, moments.frames))
    frames = jnp.where(examined, divide(1, information, 1.0), 0)
    roots = jnp.sqrt(weights)
    posterior = Chain(mean / roots[None].astype(mean.dtype), variance / weights[None], lag / weights[None])
    pooled = Moments(posterior, fit, mean_cost, precision, moments.misfit, frames)
    return dataclasses.replace(problem, x_unit=problem.x_unit * roots), _shared(problem, hyper), pooled
