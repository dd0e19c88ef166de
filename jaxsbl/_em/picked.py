"""The answer of a solver that picks a γ for each coefficient."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._core import loop as driver
from .._core.answer import Answer, Findings, after_refit, refit_of, with_derivatives
from .._core.frames import Chain
from .._core.hyper import Hyper
from .._core.implicit import FixedPoint, approach
from .._core.loop import Options, Run
from .._core.problem import Given
from .._numerics.control import only_where
from .._numerics.scalars import Flag, Scalar, frozen
from .._solution import History
from . import doubt
from .alternation import Alternation, Iterate
from .relaxation import Relaxation
from .rule import Hold


class Point(NamedTuple):
    """The differentiable part of a run's last state."""

    hyper: Hyper
    posterior: Chain
    precision: Float[Array, " n"] | None
    unknowns: Any

    @property
    def noise_var(self) -> Scalar:
        return self.hyper.noise_var


class Stationary(FixedPoint):
    """The E-step's `refresh`, and then the rule's closed-form `target`.

    EM's own map has the same fixed points, but its Jacobian tends to a singular one.
    """

    sbl: Alternation

    def update(self, point: Point) -> Point:
        moments, unknowns = self.sbl.e_step.refresh(point.hyper, point.unknowns)
        target = self.sbl.m_step.target(self.sbl.problem, point.hyper, moments)
        return Point(target, moments.posterior, None if point.precision is None else moments.precision, unknowns)

    def units(self, point: Point) -> Point:
        gamma, noise_var, beta = point.hyper
        sigma = jnp.sqrt(noise_var)
        hyper = Hyper(sigma * jnp.sqrt(gamma + noise_var), noise_var, 1 - beta**2)
        precision = None if point.precision is None else 1 / noise_var
        unknowns = self.sbl.e_step.units(noise_var, point.unknowns)
        return Point(hyper, Chain(sigma, noise_var, noise_var), precision, unknowns)

    def limit(self, point: Point, change: Scalar) -> tuple[Point, Scalar]:
        """Near the edge of the support the Jacobian changes fast. Where a rule that creeps stops, it means nothing."""

        def relaxed(point: Point, update: Point, relaxation: Relaxation) -> tuple[Point, Relaxation]:
            (here, unflatten), (there, _) = ravel_pytree(point.hyper), ravel_pytree(update.hyper)
            relaxation = relaxation.towards(there - here)
            return update._replace(hyper=unflatten(here + relaxation.share * (there - here))), relaxation

        limit, arrived = approach(self, point, change, relaxed, Relaxation.first(ravel_pytree(point.hyper)[0]))
        return limit, jnp.where(arrived, change, jnp.inf) if self.sbl.rule.creeps else change


def last_point(sbl: Alternation, run: Run, options: Options) -> Point:
    hyper, moments, memory, _ = run.state
    point = Point(
        hyper, moments.posterior, moments.precision if options.averaged else None, sbl.e_step.unknowns(memory)
    )
    return with_derivatives(Stationary(sbl), point, run, options)


def answer(sbl: Alternation, run: Run, history: History | None, options: Options, wanted: Flag | None = None) -> Answer:
    """Unless it is `wanted`, the answer may be anything finite."""
    point, support = last_point(sbl, run, options), sbl.m_step.support(sbl.problem, *run.state[:2])
    e_step, noise_shape = sbl.e_step.settled(point.unknowns)
    problem = e_step.problem
    if problem.given.gamma is None:  # damping only shrinks a pruned mean, so it is cut off here
        kept = (point.hyper.gamma != 0) | (run.steps == 0)  # a run that never began keeps its NaN derivatives
        point = point._replace(posterior=Chain(*(jnp.where(kept[None], moment, 0) for moment in point.posterior)))
    hyper, posterior, averaging = point.hyper, point.posterior, None

    if options.averaged:
        assert point.precision is not None
        belief = doubt.around(problem, doubt.Fitted(hyper, posterior, point.precision))
        if not options.sparse:  # the mean is that of the Gaussian prior that shrinks as the average does
            hyper, support = hyper._replace(gamma=belief.gamma), belief.inclusion > 0.5
            posterior, run = _refitted(dataclasses.replace(sbl, e_step=e_step), run, hyper, options, wanted)
        posterior, averaging = belief.errors(posterior)
    findings = Findings(hyper, posterior, averaging, noise_shape)
    return Answer(findings, support, run.status, run.steps, run.inner_steps, history)


def _refitted(sbl: Alternation, run: Run, hyper: Hyper, options: Options, wanted: Flag | None) -> tuple[Chain, Run]:
    """The posterior at `hyper`, by going on from the `run` with no M-step."""
    tol = frozen(sbl.tolerance(run.state) if options.tol is None else options.tol)
    options, problem = Options(tol, options.max_steps, options.unrolled), sbl.problem
    held = Alternation(
        dataclasses.replace(sbl.e_step, problem=dataclasses.replace(problem, given=Given(*hyper))), Hold()
    )
    first = refit_of(run, Iterate(hyper, *held.e_step.start(hyper, run.state.moments.posterior), None))

    def go_on(held: Alternation, options: Options, first: Run) -> Run:
        return driver.finish(held, options, first)[0]

    arguments = options.for_loop((held, options, first))
    refit = go_on(*arguments) if wanted is None else only_where(wanted, go_on, *arguments)
    point = last_point(held, refit._replace(settled=refit.settled | run.settled), options)
    return point.posterior, after_refit(run, refit)
