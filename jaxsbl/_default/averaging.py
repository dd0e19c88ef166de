"""The posterior with γ averaged over its learned distribution: inclusion, true error bars, and a γ to report."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .._loop.adjoint import Point
from .._model.cosines import Cosines, cosines, in_frames
from .._model.frames import Chain
from .._model.problem import Problem
from .._rules.mixture import Mixture, Weighed, first_mixture, improved, weigh
from .._solution import Averaging, Restart
from .._solvers.rotated import VectorAMP
from .._support.numerics import abs2, divide, inner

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
        return jnp.minimum(jnp.sum(self.probability[1:], axis=0), 1)

    @property
    def mean(self) -> Inexact[Array, "t n"]:
        return self.inclusion[None] * self.slab.mean

    def gamma(self, sparse: bool) -> Float[Array, " n"]:
        """The γ whose Gaussian prior shrinks r as much as the mixture does; if `sparse`, zero where improbable."""
        kept = jnp.clip((self.inclusion - FADE[0]) / (FADE[1] - FADE[0]), 0, 1) if sparse else 1.0
        costs = self.probability * self.cost
        return divide(kept * (self.gammas @ costs), (1 - kept) * self.cost[0] + kept * jnp.sum(costs, axis=0))

    def errors(self, given_gamma: Chain) -> tuple[Chain, Averaging]:
        """The same mean with its expected squared error, and what else a solution keeps."""
        mean, slab = given_gamma.mean, self.slab
        zero = Chain(*map(jnp.zeros_like, slab))
        either = jax.tree.map(lambda *parts: jnp.stack(parts), zero, slab)
        errors = _about(mean, jnp.stack([self.probability[0], self.inclusion]), either)
        return errors, Averaging(self.inclusion, slab.mean, slab.variance, *given_gamma[1:], self.restart)


def from_messages(e_step: VectorAMP, point: Point) -> Belief:
    """Vector AMP has learned the mixture, and its messages say how the data see each coefficient."""
    assert point.hyper.weights is not None
    prior, messages = Mixture(point.hyper.gamma, point.hyper.weights), point.unknowns[0]
    weighed = e_step.weigh(point.hyper, *e_step.observed(point.unknowns))
    restart = Restart(*prior, messages.width[:, 0], e_step.cosines.to_frames(messages.centre))
    return _belief(e_step.cosines, prior, weighed, restart)


def around(problem: Problem, point: Point) -> Belief:
    """From a fit that picked each γ: free one γ at a time, and fit a mixture to what the data then say."""
    (gamma, noise_var, beta, _), mean, precision = point.hyper, point.posterior.mean, point.precision
    assert precision is not None
    operator = problem.matrix.operator
    seen: Bool[Array, " n"] = precision > 0
    basis, slope = cosines(problem), operator.adjoint(problem.y - operator.forward(mean)) / noise_var
    r = basis.to_modes(mean + divide(slope, precision[None]))

    def weighed(prior: Mixture) -> Weighed:
        return weigh(prior, basis.sign * beta, r, precision[None])

    count = jnp.maximum(jnp.sum(seen, dtype=gamma.dtype), 1)
    resolution = divide(count, jnp.sum(precision), noise_var)
    kept = jnp.sum(gamma * precision / (1 + gamma * precision))
    first = first_mixture((jnp.sum(gamma) + resolution) / count, (kept + 1) / (count + 2))
    prior, _ = lax.scan(lambda p, _: (improved(p, weighed(p), seen, resolution), None), first, length=FITTING_STEPS)
    return _belief(basis, prior, weighed(prior), Restart(*prior, jnp.zeros_like(mean[:, 0].real), mean))


def _belief(basis: Cosines, prior: Mixture, weighed: Weighed, restart: Restart) -> Belief:
    given = jax.tree.map(lambda part: part[1:], weighed.given)
    levels = jax.vmap(lambda smoothed: in_frames(basis, smoothed))(given)
    shares = jax.nn.softmax(weighed.log_odds[1:], axis=0)
    slab = _about(jnp.sum(shares[:, None] * levels.mean, axis=0), shares, levels)
    return Belief(weighed.probability, prior.gammas, weighed.given.cost, slab, restart)


def _about(mean: Inexact[Array, "t n"], shares: Float[Array, "k n"], parts: Chain) -> Chain:
    """The second moments about `mean` of a mixture, whose `parts` lie along a first axis."""
    offset = parts.mean - mean[None]
    variance, lag = parts.variance + abs2(offset), parts.lag + inner(offset[:, 1:], offset[:, :-1])
    return Chain(mean, *(jnp.sum(shares[:, None] * moment, axis=0) for moment in (variance, lag)))
