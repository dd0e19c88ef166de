"""The answer of vector AMP, which averages over γ. For exact zeros it runs once more, with the likely γ held."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core import loop as driver
from .._core.answer import Answer, Findings, after_refit, refit_of, with_derivatives
from .._core.belief import Belief, believed
from .._core.frames import Chain
from .._core.hyper import Hyper
from .._core.implicit import FixedPoint, approach
from .._core.loop import Options, Run
from .._numerics.kernels import in_one_kernel
from .._numerics.scalars import Flag, Scalar, select, unrolled_sum
from .._solution import History, Restart
from .mixture import Logs, Mixture, with_momentum
from .vamp import Messages, Unknowns, side_by_side
from .vector_amp import VectorAMP


class Point(NamedTuple):
    unknowns: Unknowns
    refit: Messages | None

    @property
    def noise_var(self) -> Scalar:
        return self.unknowns.noise_var


class AtRest(FixedPoint):
    """One iteration of the run and one of its refit, each with the damping that it ended on."""

    amp: VectorAMP
    dampings: tuple[Scalar, Scalar]

    def update(self, point: Point) -> Point:
        unknowns = self.amp.refresh(point.unknowns, self.dampings[0])
        if point.refit is None:
            return Point(unknowns, None)
        held = self.amp.held(_belief(self.amp, unknowns, sparse=True, precise=True).gamma)
        return Point(unknowns, held.refresh(unknowns._replace(messages=point.refit), self.dampings[1]).messages)

    def units(self, point: Point) -> Point:
        messages, _, noise_vars, beta, sites = point.unknowns

        def of(messages: Messages) -> Messages:
            sigma, s = jnp.sqrt(messages.tau), lax.rsqrt(noise_vars + messages.variance * self.amp.rows.energies)
            return messages._replace(centre=sigma, s=s, q=1 / sigma, r=sigma)

        prior = Mixture(jnp.full_like(beta, messages.r.size**-0.5))  # it acts on every coefficient
        refit = None if point.refit is None else of(point.refit)
        return Point(
            Unknowns(of(messages), prior, noise_vars, 1 - beta**2, None if sites is None else sites.units), refit
        )

    def limit(self, point: Point, change: Scalar) -> tuple[Point, Scalar]:
        """The prior still creeps when the mean has settled."""

        def relaxed(point: Point, update: Point, last_step: Logs) -> tuple[Point, Logs]:
            damping = self.dampings[0] / self.amp.damping
            prior, step = with_momentum(point.unknowns.prior, update.unknowns.prior, last_step, damping)
            return update._replace(unknowns=update.unknowns._replace(prior=prior)), step

        return approach(self, point, change, relaxed, jnp.zeros_like(point.unknowns.prior.logs))[0], change

    def result(self, point: Point) -> Findings:
        amp, (unknowns, refit) = self.amp, point
        belief = _belief(amp, unknowns, refit is not None) if amp.gamma is None else None
        held = amp if belief is None else amp.held(belief.gamma)
        last = unknowns if refit is None else unknowns._replace(messages=refit)
        posterior, averaging = held.given_gamma(last), None
        if belief is not None:
            posterior, averaging = belief.errors(posterior._replace(mean=belief.mean) if refit is None else posterior)

        pools, shape = amp.problem.structure.pools, None
        if pools is not None:
            rows = amp.problem.matrix.shape[0] // pools.dictionaries
            shape = jnp.repeat(unknowns.noise_vars[:, 0] / unknowns.noise_var, rows)
        assert held.gamma is not None
        hyper = Hyper(held.gamma, unknowns.noise_var, unknowns.beta)
        return Findings(hyper, posterior, averaging, shape).with_sites(unknowns.sites)


def finish(amp: VectorAMP, options: Options, run: Run) -> tuple[Run, Run | None, History | None]:
    """The run, and its refit if it needs one. They are two turns of one loop, so the step is compiled once."""
    if not _needs_refit(amp, options):
        run, history = driver.finish(amp, options, run)
        return run, None, history

    def turn(runs: tuple[Run, Run], holding: Flag) -> tuple[tuple[Run, Run], History | None]:
        following, history = _turn(amp, options, runs[1], holding)
        return (runs[1], following), history

    (run, refit), histories = lax.scan(turn, (run, run), jnp.array([False, True]))
    return run, refit, jax.tree.map(lambda both: both[0], histories)


def refit_alone(amp: VectorAMP, options: Options, run: Run) -> Run | None:
    """The same for a run that was stepped by hand."""
    return _turn(amp, options, run, True)[0] if _needs_refit(amp, options) else None


def answer(amp: VectorAMP, run: Run, refit: Run | None, history: History | None, options: Options) -> Answer:
    dampings = tuple(one.state.watcher.damping for one in (run, refit or run))
    point = Point(run.state.unknowns, None if refit is None else refit.state.unknowns.messages)
    run = run if refit is None else after_refit(run, refit)
    findings = with_derivatives(AtRest(amp, dampings), point, run, options)
    support = findings.hyper.gamma > 0 if options.sparse else findings.averaging.inclusion > 0.5
    return Answer(findings, support, run.status, run.steps, run.inner_steps, history)


def _needs_refit(amp: VectorAMP, options: Options) -> bool:
    return options.sparse and amp.gamma is None


def _turn(amp: VectorAMP, options: Options, run: Run, holding: Flag | bool) -> tuple[Run, History | None]:
    held = amp.held(_belief(amp, run.state.unknowns, True).gamma, holding)
    first = in_one_kernel(select)(holding, *(one._replace(state=None) for one in (refit_of(run, run.state), run)))
    return driver.finish(held, options, first._replace(state=run.state), quiet=holding)


@eqx.filter_jit  # so that it is traced once
def _belief(amp: VectorAMP, unknowns: Unknowns, sparse: bool, precise: bool = False) -> Belief:
    """The run has learned the mixture, and its messages say how the data see each coefficient."""
    (messages, prior, _, beta, _), weighed = unknowns, amp.weigh(unknowns, precise)
    levels, weights, inclusion, power = _prior_moments(prior)
    centre, width = amp.cosines.to_frames(side_by_side(messages.centre)), jnp.mean(messages.width[:, :, 0], axis=1)
    belief = believed(amp.problem, weighed, amp.cosines, Restart(levels, weights, width, centre), sparse)
    if weighed.ties is not None:
        return belief
    zero = jnp.zeros_like(power)  # behind a column of zeros, the prior is all there is to know
    unseen = inclusion, weights[0], Chain(zero, power, beta * power), zero
    return Belief._make((*select(amp.rows.seen[0], belief[:4], unseen), belief.restart))


@in_one_kernel
def _prior_moments(prior: Mixture) -> tuple[Float[Array, " levels"], Float[Array, " levels+1"], Scalar, Scalar]:
    """The levels and the weights; the chance that a coefficient is not zero, and then its mean γ."""
    inclusion = unrolled_sum(prior.weights[1:])
    return prior.levels, prior.weights, inclusion, unrolled_sum(prior.weights * prior.gammas) / inclusion
