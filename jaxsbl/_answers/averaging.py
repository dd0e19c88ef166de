"""The posterior with γ averaged over its learned distribution: inclusion, true error bars, and a γ to report."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .._loop.adjoint import Point
from .._model.atoms import Slots, overlaps
from .._model.cosines import Cosines, Smoother, cosines, inverse_covariance
from .._model.frames import Chain, pull
from .._model.problem import Problem
from .._rules.mixture import Mixture, first_mixture, improved, mixture_of
from .._rules.weighing import ByLevel, Weighed, weigh
from .._solution import Averaging, Restart
from .._solvers.rotated import VectorAMP
from .._support.control import in_turns
from .._support.numerics import abs2, divide, inner, select, unrolled_sum
from ..operators._internal import Stack
from .group_stand_ins import group_stand_ins, largest_groups
from .stand_ins import Kept, stand_ins

ByColumn = Float[Array, " n"]

# A sparse answer fades a coefficient in between these probabilities, which keeps it continuous in y.
# On ill-conditioned matrices higher ones add to the error, and lower ones to the false positives.
FADE = 1 / 3, 1 / 2
# EM steps on the mixture, when it is fitted after the run. Each stands for several, and frames need fewer.
FITTING_STEPS = 12
# Stand-ins are sought for the largest atoms: this many, or one for every four rows, which bounds the memory.
LEAST_WEIGHED = 100


class Belief(NamedTuple):
    """The posterior of each coefficient, frame by frame."""

    inclusion: ByColumn
    exclusion: ByColumn  # 1 − inclusion, with all its digits
    slab: Chain  # given that the coefficient is not zero
    gamma: ByColumn  # of the Gaussian prior that shrinks it as much
    restart: Restart

    @property
    def mean(self) -> Inexact[Array, "t n"]:
        return self.inclusion[None] * self.slab.mean

    def errors(self, given_gamma: Chain) -> tuple[Chain, Averaging]:
        """The same mean with its expected squared error, and what else a solution keeps."""
        slab = self.slab
        errors = _about(given_gamma.mean, (self.exclusion, _nothing(slab.mean)), (self.inclusion, slab))
        return errors, Averaging(self.inclusion, slab.mean, slab.variance, *given_gamma[1:], self.restart)


def from_messages(e_step: VectorAMP, point: Point, sparse: bool) -> Belief:
    """Vector AMP has learned the mixture, and its messages say how the data see each coefficient."""
    assert point.hyper.weights is not None
    prior, messages = Mixture(point.hyper.gamma, point.hyper.weights), point.unknowns[0]
    restart = Restart(*prior, messages.width[:, 0], e_step.cosines.to_frames(messages.centre))
    weighed = e_step.weigh(point.hyper, messages)
    found = weighed.probability, weighed.cost, _slab(e_step.cosines, weighed)

    if weighed.ties is None:  # behind a column of zeros, the prior is all there is to know
        power, seen = prior.weights @ prior.gammas / jnp.sum(prior.weights[1:]), e_step.rows.seen[None]
        zero = jnp.zeros_like(power)
        found = select(seen, found, (prior.weights[:, None], zero, Chain(zero, power, point.hyper.beta * power)))
    return _belief(e_step.problem, *found, restart, sparse)


def around(problem: Problem, point: Point, atoms: bool) -> Belief:
    """From a fit that picked each γ. If it kept some `atoms` of a matrix, other columns may stand in for them."""
    gamma, room = lax.stop_gradient(point.hyper.gamma), max(problem.matrix.operator.shape[0] // 4, LEAST_WEIGHED)
    if not atoms or (problem.ties is not None and problem.ties.groups.bins.shape[1] > room):
        return _one_by_one(problem, point, _slope(problem, point), None)
    if problem.ties is None:
        largest = jnp.argsort(-gamma)[:room]
        slots = Slots(largest, gamma[largest] > 0)
    else:
        slots = largest_groups(problem.ties.groups, problem.shared(gamma), room)
    return in_turns(_around_atoms, problem, point, slots, False)


def around_few(problem: Problem, point: Point, slots: Slots) -> Belief:
    """The same from a working set, whose precision is known in its `slots` alone."""
    return in_turns(_around_atoms, problem, point, slots, True)


def _around_atoms(problem: Problem, point: Point, slots: Slots, few: bool) -> Belief:
    (gamma, noise_var, beta, _), a, q = point.hyper, problem.matrix.operator, _slope(problem, point)
    cross = a.adjoint(slots.atoms(a).T).conj()
    energies = a.column_norms() ** 2 if isinstance(a, Stack) else 1.0
    ridge = divide(noise_var, slots.gather(gamma), 1.0)
    geometry = overlaps(slots, cross, ridge, energies)
    # The mean's own error leaves a slope along the atoms. Their near copies would take it for a reason to join.
    stray = slots.gather(q) - ridge[None] * pull(slots.gather(point.posterior.mean), beta)
    q -= lax.stop_gradient(stray @ geometry.loadings.conj())
    if few:
        assert point.precision is not None
        rest = jnp.where(problem.matrix.column_norms > 0, geometry.rest, 0)
        point = point._replace(precision=jnp.where(gamma > 0, point.precision, rest / noise_var))
    alone = _one_by_one(problem, point, q, mixture_of(slots.gather(gamma), len(gamma), noise_var) if few else None)
    joining = _about(jnp.zeros_like(q), (alone.inclusion, alone.slab))._replace(mean=alone.mean)
    kept = Kept(slots, geometry, gamma, noise_var, point.posterior.mean, q, alone.inclusion, joining)
    others = stand_ins(kept) if problem.ties is None else group_stand_ins(problem, cross, kept)

    chance, inclusion = others.chance, (1 - others.leaves) * alone.inclusion
    standing = _centred(Chain(*(divide(part, chance[None]) for part in others.moments)))
    staying = Chain(*(part + more for part, more in zip(alone.slab, _centred(others.shift), strict=True)))
    share = chance / jnp.where(chance > 0, inclusion + chance, 1)
    slab = _about(staying.mean + share[None] * (standing.mean - staying.mean), (1 - share, staying), (share, standing))
    exclusion = jnp.maximum(alone.exclusion + others.leaves * alone.inclusion - chance, 0)
    gamma = (1 - others.leaves) * alone.gamma + others.gamma
    return Belief(jnp.minimum(inclusion + chance, 1), exclusion, slab, gamma, alone.restart)


def _slope(problem: Problem, point: Point) -> Inexact[Array, "t n"]:
    """The residual's product with each column."""
    operator = problem.matrix.operator
    return operator.adjoint(problem.y - operator.forward(point.posterior.mean))


def _one_by_one(problem: Problem, point: Point, q: Inexact[Array, "t n"], prior: Mixture | None) -> Belief:
    """Free one γ at a time. Without a `prior`, fit one to what the data then say."""
    (gamma, noise_var, beta, _), mean, precision = point.hyper, point.posterior.mean, point.precision
    assert precision is not None
    seen: Bool[Array, " n"] = precision > 0
    basis = cosines(problem)
    r = basis.to_modes(mean + divide(q / noise_var, precision[None]))

    def weighed(prior: Mixture) -> Weighed:
        inverse = inverse_covariance(basis.sign * beta, len(r))
        return weigh(inverse, prior.gammas, prior.weights, r, precision[None], problem.ties)

    if prior is None:
        count = jnp.maximum(jnp.sum(seen, dtype=gamma.dtype), 1)
        resolution = divide(count, jnp.sum(problem.weighted(precision)), noise_var)
        kept = jnp.sum(gamma * precision / (1 + gamma * precision))
        first = first_mixture((jnp.sum(gamma) + resolution) / count, (kept + 1) / (count + 2), problem.structure.faint)
        steps = math.ceil(FITTING_STEPS / math.sqrt(len(r)))
        fitted, _ = lax.scan(lambda p, _: (improved(p, weighed(p), seen, resolution), None), first, length=steps)
        prior = fitted
    last, restart = weighed(prior), Restart(*prior, jnp.zeros_like(mean[:, 0].real), mean)
    return _belief(problem, last.probability, last.cost, _slab(basis, last), restart, sparse=False)


def _belief(
    problem: Problem, probability: ByLevel, cost: ByLevel, slab: Chain, restart: Restart, sparse: bool
) -> Belief:
    """`cost` is given each γ. If `sparse`, the γ of an improbable coefficient is zero."""
    inclusion, costs = jnp.minimum(unrolled_sum(probability[1:]), 1), probability * cost
    kept = jnp.clip((inclusion - FADE[0]) / (FADE[1] - FADE[0]), 0, 1) if sparse else 1.0
    fits = unrolled_sum(restart.levels[:, None] * costs[1:])
    gamma = divide(kept * fits, (1 - kept) * cost[0] + kept * unrolled_sum(costs))
    return Belief(inclusion, probability[0], slab, problem.weighted(gamma), restart)


def _slab(basis: Cosines, weighed: Weighed) -> Chain:
    def merged(so_far: tuple[ByColumn, Chain], level: tuple[ByColumn, Smoother]) -> tuple[tuple[ByColumn, Chain], None]:
        (before, slab), (log_odds, smoother) = so_far, level
        old, new = jax.nn.sigmoid(before - log_odds), jax.nn.sigmoid(log_odds - before)
        given = smoother.in_frames(basis, weighed.r)
        mean = old[None] * slab.mean + new[None] * given.mean
        return (jnp.logaddexp(before, log_odds), _about(mean, (old, slab), (new, given))), None

    levels = jax.tree.map(lambda part: part[1:], (weighed.log_odds, weighed.smoothers))
    (_, slab), _ = lax.scan(merged, (jnp.full_like(weighed.log_odds[0], -jnp.inf), _nothing(weighed.r)), levels)
    return slab


def _centred(moments: Chain) -> Chain:
    """From second moments about zero to those about the mean."""
    mean, square, lag = moments
    return Chain(mean, jnp.maximum(square - abs2(mean), 0), lag - inner(mean[1:], mean[:-1]))


def _nothing(like: Inexact[Array, "t n"]) -> Chain:
    zeros = jnp.zeros_like(like)
    return Chain(zeros, zeros.real, zeros.real[1:])


def _about(mean: Inexact[Array, "t n"], *parts: tuple[ByColumn, Chain]) -> Chain:
    """The second moments about `mean` of a mixture, from each part's share and moments."""
    _, variance, lag = _nothing(mean)
    for share, part in parts:
        offset = part.mean - mean
        variance += share[None] * (part.variance + abs2(offset))
        lag += share[None] * (part.lag + inner(offset[1:], offset[:-1]))
    return Chain(mean, variance, lag)
