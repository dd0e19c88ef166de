"""The fast solver: vector AMP on the rotated problem (UᴴA, Uᴴy), which has the same posterior and orthogonal rows."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._model.cosines import Cosines, Inverse, cosines, inverse_covariance, smoother
from .._model.frames import Chain
from .._model.prepared import Prepared, rotated
from .._model.problem import Estimate, Hyper, Problem, noise_floor, relative_change
from .._rules import LearnPrior, Rule
from .._rules.learned import Averages, correlation_estimate, noise_estimate
from .._rules.mixture import Mixture, improved
from .._rules.weighing import Weighed, weigh
from .._solution import Method
from .._support.control import anywhere
from .._support.numerics import Flag, Scalar, abs2
from ..operators._internal import MixedPrecision
from .base import EStep, Outcome, Solver
from .damping import Watch, checked_damping, surveyed_damping
from .vamp import Messages, Rows, from_data, from_prior

# The first θ for independent entries, where damping costs recoveries near the phase transition, and for
# orthogonal rows, where correlated columns need it.
INDEPENDENT_DAMPING, ORTHOGONAL_DAMPING = 0.95, 0.8
# Float32 products jitter the mean by a squared change near 1e-13. For a tolerance below this, float64 takes over.
SINGLE_PRECISION_TOL = 1e-11


class Rotated(Solver):
    """The fast solver for random-like matrices. It learns the distribution of γ and averages over it.

    A step takes two products. Before the first, a matrix whose spectrum is not flat takes one eigendecomposition.
    An operator cannot be rotated, so its spectrum must be close to flat already.

    Args:
        damping: The first θ, in (0, 1]; by default 0.8 to 0.95. It tightens if the run starts to cycle.
    """

    method = Method.ROTATED
    damping: Scalar | None

    def __init__(self, damping: ArrayLike | None = None) -> None:
        self.damping = checked_damping(damping)

    def prepare(self, matrix: Prepared, rough: bool) -> Prepared:
        return rotated(matrix, rough)

    def e_step(self, problem: Problem) -> "VectorAMP":
        matrix, survey, basis = problem.matrix, problem.matrix.survey, cosines(problem)
        assert survey is not None and survey.orthogonality is not None
        phi, y = survey.orthogonality, basis.to_modes(problem.y)
        rows = Rows(matrix.operator, y, survey.row_energies, phi, survey.peakiness, matrix.column_norms > 0)
        usual = jnp.minimum(phi * ORTHOGONAL_DAMPING + (1 - phi) * INDEPENDENT_DAMPING, surveyed_damping(matrix))
        return VectorAMP(problem, rows, basis, usual if self.damping is None else self.damping.astype(phi.dtype))

    def m_step(self) -> Rule:
        return LearnPrior()


Unknowns = tuple[Messages, Scalar]  # with the damping that the run ended on


class Memory(NamedTuple):
    messages: Messages
    mean: Inexact[Array, "t n"]
    watch: Watch


class VectorAMP(EStep):
    """One iteration for each M-step. The frames stay in the cosine basis until `in_frames` is asked for them."""

    rows: Rows
    cosines: Cosines
    damping: Scalar

    def start(self, guess: Estimate, unexplained: Scalar) -> tuple[Averages, Memory]:
        rows, (hyper, posterior, restart) = self.rows, guess
        mean = self.cosines.to_modes(posterior.mean)
        residual = rows.y - self.products(False).a.forward(mean)
        # Each mode takes its share of the variance from its share of the residual.
        powers = jnp.sum(abs2(residual), axis=1, keepdims=True) + noise_floor(mean.dtype)
        variance = (jnp.mean(posterior.variance) + noise_floor(mean.dtype)) * powers / jnp.mean(powers)
        centre, width, s = mean, variance, jnp.zeros_like(residual)
        if restart is not None:
            usable = (unexplained == 0) & jnp.all(restart.width > 0)
            centre = jnp.where(usable, self.cosines.to_modes(restart.centre), centre)
            width = jnp.where(usable, restart.width[:, None], width)
            s = jnp.where(usable, (1 - rows.phi) * residual / hyper.noise_var, s)
        q = jnp.zeros_like(mean) if restart is None else self.products(False).a.adjoint(s)
        memory = Memory(Messages(centre, width, variance, s, q, mean, width), mean, Watch.first(self.damping, mean))
        return _averages(mean, jnp.broadcast_to(variance, mean.shape), hyper), memory

    def resume(self, hyper: Hyper, moments: Averages, memory: Memory) -> tuple[Averages, Memory]:
        return moments._replace(wanted=hyper), memory

    def run(self, hyper: Hyper, memory: Memory, tol: Scalar, unrolled: bool) -> Outcome:
        # The default tolerance tightens as the error falls, so float64 is used for the last steps at most.
        rows = self.products(anywhere(tol < SINGLE_PRECISION_TOL))
        # Damping blends in the last messages, and the first step has none.
        thetas = jnp.where(memory.watch.steps > 0, jnp.stack([self.damping, memory.watch.damping]), 1)
        moments, messages = self._iterate(rows, hyper, thetas, memory.messages, memory.mean)
        mean = moments.posterior.mean
        return Outcome(
            moments, Memory(messages, mean, memory.watch.after(mean, memory.mean, jnp.sum(messages.variance)))
        )

    def refresh(self, hyper: Hyper, unknowns: Unknowns) -> tuple[Averages, Unknowns]:
        thetas = lax.stop_gradient(jnp.stack([self.damping, unknowns[1]]))
        moments, messages = self._iterate(self.rows, hyper, thetas, unknowns[0], None)
        return moments, (messages, thetas[1])

    def relative(self, squares: Float[Array, "t n"], mean: Inexact[Array, "t n"], hyper: Hyper) -> Scalar:
        # Pooled, since a mode may hold next to nothing.
        return relative_change(jnp.mean(squares, axis=0)[None], jnp.mean(abs2(mean), axis=0)[None], hyper)

    def pace(self, memory: Memory) -> Scalar:
        return memory.watch.damping

    def unknowns(self, memory: Memory) -> Unknowns:
        return memory.messages, memory.watch.damping

    def units(self, noise_var: Scalar, unknowns: Unknowns) -> Unknowns:
        messages, sigma = unknowns[0], jnp.sqrt(unknowns[0].tau)
        s = lax.rsqrt(noise_var + messages.variance * self.rows.energies[None])
        return Messages(sigma, messages.width, messages.variance, s, 1 / sigma, sigma, messages.tau), unknowns[1]

    def weigh(self, hyper: Hyper, messages: Messages) -> Weighed:
        assert hyper.weights is not None
        gammas, ties = Mixture(hyper.gamma, hyper.weights).gammas, self.problem.ties
        precision = 1 / messages.tau if ties is None else jnp.where(self.rows.seen[None], 1 / messages.tau, 0)
        return weigh(self._inverse(hyper), gammas, hyper.weights, messages.r, precision, ties)

    def in_frames(self, hyper: Hyper, posterior: Chain, unknowns: Unknowns) -> Chain:
        r, precision = unknowns[0].r, jnp.where(self.rows.seen[None], 1 / unknowns[0].tau, 0)
        return smoother(self._inverse(hyper), hyper.gamma, precision).in_frames(self.cosines, r)

    def products(self, precise: Flag | bool) -> Rows:
        """The rows, multiplied in float32 unless `precise`, where that is an option."""
        a = self.rows.a
        return dataclasses.replace(self.rows, a=a.precise_if(precise)) if isinstance(a, MixedPrecision) else self.rows

    def _inverse(self, hyper: Hyper) -> Inverse:
        return inverse_covariance(self.cosines.sign * hyper.beta, self.problem.frames)

    def _iterate(
        self,
        rows: Rows,
        hyper: Hyper,
        thetas: Float[Array, "2"],
        messages: Messages,
        last: Inexact[Array, "t n"] | None,
    ) -> tuple[Averages, Messages]:
        # Only the damping of x tightens. Slowing s as well would leave a cycle as it is, only slower.
        messages, s, gain = from_data(rows, hyper.noise_var, thetas[0], messages, wary=hyper.weights is not None)
        if hyper.weights is None:
            held = smoother(self._inverse(hyper), hyper.gamma, 1 / messages.tau)
            mean, variance, wanted = held.mean(messages.r), held.variance, hyper
        else:
            weighed = self.weigh(hyper, messages)
            mean, variance = weighed.moments()
            resolution = 1 / jnp.mean(1 / messages.tau)
            prior = improved(Mixture(hyper.gamma, hyper.weights), weighed, rows.seen, resolution, fixed=last is None)
            wanted = self._wanted(hyper, prior, weighed, s, gain)
        step = jnp.zeros_like(messages.tau) if last is None else rows.across(abs2(mean - last))
        messages = from_prior(rows, thetas[1], messages, mean, rows.across(variance), step)
        return _averages(mean, variance, wanted), messages

    def _wanted(
        self, hyper: Hyper, prior: Mixture, weighed: Weighed, s: Inexact[Array, "t m"], gain: Float[Array, "t m"]
    ) -> Hyper:
        problem, sign, (levels, weights), (_, noise_var, beta, _) = self.problem, self.cosines.sign, prior, hyper
        if problem.given.noise_var is None:
            misfit = jnp.sum(abs2(noise_var * s)) + problem.leftover
            noise_var = noise_estimate(noise_var, misfit, jnp.sum(noise_var * gain) + (problem.measurements - s.size))
        else:
            noise_var = problem.given.noise_var
        if problem.given.beta is None:
            beta, factor = correlation_estimate(sign * beta, weighed, self.rows.seen)
            return Hyper(factor * levels, noise_var, sign * beta, weights)
        return Hyper(levels, noise_var, problem.given.beta, weights)


def _averages(mean: Inexact[Array, "t n"], variance: Float[Array, "t n"], wanted: Hyper) -> Averages:
    return Averages(Chain(mean, variance, variance[:0]), wanted)
