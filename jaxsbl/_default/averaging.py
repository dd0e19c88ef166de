"""The posterior with γ averaged over its learned distribution: inclusion, true error bars, and a γ to report."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .._loop.adjoint import Point
from .._model.cosines import Cosines, Smoother, cosines, inverse_covariance
from .._model.frames import Chain
from .._model.problem import Problem
from .._rules.mixture import Mixture, first_mixture, improved
from .._rules.weighing import Weighed, weigh
from .._solution import Averaging, Restart
from .._solvers.rotated import VectorAMP
from .._support.numerics import abs2, divide, inner, select, unrolled_sum

ByColumn = Float[Array, " n"]

# A sparse answer fades a coefficient in between these probabilities, which keeps it continuous in y.
FADE = 0.4, 0.6
# EM steps on the mixture, when it is fitted after the run. Each stands for several.
FITTING_STEPS = 12


class Belief(NamedTuple):
    """The posterior of each coefficient, frame by frame."""

    probability: Float[Array, "levels+1 n"]
    gammas: Float[Array, " levels+1"]
    cost: Float[Array, "levels+1 n"]  # given each γ
    slab: Chain  # given that the coefficient is not zero
    restart: Restart

    @property
    def inclusion(self) -> Float[Array, " n"]:
        return jnp.minimum(unrolled_sum(self.probability[1:]), 1)

    @property
    def mean(self) -> Inexact[Array, "t n"]:
        return self.inclusion[None] * self.slab.mean

    def gamma(self, sparse: bool) -> Float[Array, " n"]:
        """The γ whose Gaussian prior shrinks r as much as the mixture does; if `sparse`, zero where improbable."""
        kept = jnp.clip((self.inclusion - FADE[0]) / (FADE[1] - FADE[0]), 0, 1) if sparse else 1.0
        costs = self.probability * self.cost
        fits = unrolled_sum(self.gammas[:, None] * costs)
        return divide(kept * fits, (1 - kept) * self.cost[0] + kept * unrolled_sum(costs))

    def errors(self, given_gamma: Chain) -> tuple[Chain, Averaging]:
        """The same mean with its expected squared error, and what else a solution keeps."""
        slab = self.slab
        errors = _about(given_gamma.mean, (self.probability[0], _nothing(slab.mean)), (self.inclusion, slab))
        return errors, Averaging(self.inclusion, slab.mean, slab.variance, *given_gamma[1:], self.restart)


def from_messages(e_step: VectorAMP, point: Point) -> Belief:
    """Vector AMP has learned the mixture, and its messages say how the data see each coefficient."""
    assert point.hyper.weights is not None
    prior, messages = Mixture(point.hyper.gamma, point.hyper.weights), point.unknowns[0]
    restart = Restart(*prior, messages.width[:, 0], e_step.cosines.to_frames(messages.centre))
    belief = _belief(e_step.cosines, prior, e_step.weigh(point.hyper, messages), restart)

    # Behind a column of zeros, the prior is all there is to know.
    power, seen = prior.weights @ prior.gammas / jnp.sum(prior.weights[1:]), e_step.rows.seen[None]
    zero = jnp.zeros_like(power)
    unseen = prior.weights[:, None], zero, Chain(zero, power, point.hyper.beta * power)
    probability, cost, slab = select(seen, (belief.probability, belief.cost, belief.slab), unseen)
    return belief._replace(probability=probability, cost=cost, slab=slab)


def around(problem: Problem, point: Point) -> Belief:
    """From a fit that picked each γ: free one γ at a time, and fit a mixture to what the data then say."""
    (gamma, noise_var, beta, _), mean, precision = point.hyper, point.posterior.mean, point.precision
    assert precision is not None
    operator = problem.matrix.operator
    seen: Bool[Array, " n"] = precision > 0
    basis, slope = cosines(problem), operator.adjoint(problem.y - operator.forward(mean)) / noise_var
    r = basis.to_modes(mean + divide(slope, precision[None]))

    def weighed(prior: Mixture) -> Weighed:
        return weigh(inverse_covariance(basis.sign * beta, len(r)), prior.gammas, prior.weights, r, precision[None])

    count = jnp.maximum(jnp.sum(seen, dtype=gamma.dtype), 1)
    resolution = divide(count, jnp.sum(precision), noise_var)
    kept = jnp.sum(gamma * precision / (1 + gamma * precision))
    first = first_mixture((jnp.sum(gamma) + resolution) / count, (kept + 1) / (count + 2))
    prior, _ = lax.scan(lambda p, _: (improved(p, weighed(p), seen, resolution), None), first, length=FITTING_STEPS)
    return _belief(basis, prior, weighed(prior), Restart(*prior, jnp.zeros_like(mean[:, 0].real), mean))


def _belief(basis: Cosines, prior: Mixture, weighed: Weighed, restart: Restart) -> Belief:
    def merged(so_far: tuple[ByColumn, Chain], level: tuple[ByColumn, Smoother]) -> tuple[tuple[ByColumn, Chain], None]:
        (before, slab), (log_odds, smoother) = so_far, level
        old, new = jax.nn.sigmoid(before - log_odds), jax.nn.sigmoid(log_odds - before)
        given = smoother.in_frames(basis, weighed.r)
        mean = old[None] * slab.mean + new[None] * given.mean
        return (jnp.logaddexp(before, log_odds), _about(mean, (old, slab), (new, given))), None

    levels = jax.tree.map(lambda part: part[1:], (weighed.log_odds, weighed.smoothers))
    (_, slab), _ = lax.scan(merged, (jnp.full_like(weighed.log_odds[0], -jnp.inf), _nothing(weighed.r)), levels)
    return Belief(weighed.probability, prior.gammas, weighed.cost, slab, restart)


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
