"""GGAMP on the rotated problem (UᴴA, Uᴴy), which has the same posterior and orthogonal rows."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._model.frames import Chain, from_modes, modes
from .._model.prepared import Prepared, rotated
from .._model.problem import Hyper, Moments, Problem
from .._rules import Prune, Rule, SharedVarianceSearch
from .._solution import Method
from .._support.control import anywhere
from .._support.numerics import Flag, Scalar, abs2
from ..operators._internal import MixedPrecision
from .base import EStep, Outcome, Solver
from .damping import checked_damping, damping_rule
from .identifiability import is_well_posed
from .kernel import Belief, Channel, Messages, SharedSquares, independent_prior, iterate
from .message_passing import Memory, MessagePassing

# The paper's families stay below this levelled cosine at any ρ; smooth dictionaries exceed it.
MOST_COHERENCE = 0.88
# An operator is not rotated. If it needs more damping than this, one iteration per M-step is too few.
FLAT_DAMPING = 0.7
# On orthogonal rows, GGAMP's variances are too large by up to 1 / (1 − the share of coefficients kept).
MOST_KEPT = 0.5
# Float32 products jitter the mean by a squared change near 1e-13. For a tolerance below this, float64 takes over.
SINGLE_PRECISION_TOL = 1e-11


class Rotated(Solver):
    """The fast solver: one eigendecomposition, then two products a step, ending with exact zeros in γ.

    An operator cannot be rotated, so its rows must be close to orthogonal already.

    Args:
        damping: The first θ, in (0, 1]. By default a matrix starts undamped. It tightens as needed.
    """

    method = Method.ROTATED
    damping: Scalar | None

    def __init__(self, damping: ArrayLike | None = None) -> None:
        self.damping = checked_damping(damping)

    def prepare(self, matrix: Prepared, rough: bool) -> Prepared:
        return rotated(matrix, rough)

    def e_step(self, problem: Problem) -> EStep:
        channel, damping, coherence, local = scalar_variance_channel(problem)
        suitable = (coherence < MOST_COHERENCE) & ~local & (damping > FLAT_DAMPING)
        return OneIteration(problem, channel, damping if self.damping is None else self.damping, suitable, True, 1)

    def m_step(self) -> Rule:
        return Prune(SharedVarianceSearch())


class OneIteration(MessagePassing):
    """One iteration per M-step, with the frames rotated too, into the AR(1) prior's independent modes.

    Frame by frame, GGAMP underrates the variance that correlated frames share, and diverges without damping.
    The messages hold x and s by frame, since a learned β moves the modes, and τ_x by mode.
    """

    def start(self, hyper: Hyper, guess: Chain) -> Memory:
        prior = modes(hyper.beta, self.problem.frames)[0][:, None] * hyper.gamma
        return super().start(hyper, guess._replace(variance=jnp.minimum(prior, jnp.sum(guess.variance, axis=0))))

    def iterate(self, hyper: Hyper, theta: Scalar, messages: Messages) -> tuple[Messages, Belief]:
        scales, basis = modes(hyper.beta, self.problem.frames)
        channel = dataclasses.replace(self.channel, y=basis.T @ self.channel.y)
        messages = Messages(basis.T @ messages.x, basis.T @ messages.s, messages.tau_x)
        (x, s, tau_x), belief = iterate(
            channel, independent_prior(hyper.gamma, scales), hyper.noise_var, theta, messages
        )
        posterior = from_modes(basis, x, tau_x)
        return Messages(posterior.mean, basis @ s, tau_x), belief._replace(posterior=posterior)

    def run(self, hyper: Hyper, memory: Memory, tol: Scalar, unrolled: bool) -> Outcome:
        # The default tolerance tightens as the error falls, so float64 is used for the last steps at most.
        precise = anywhere(tol < SINGLE_PRECISION_TOL)
        return MessagePassing.run(self._with_products(precise), hyper, memory, tol, unrolled)

    def misfit(self, hyper: Hyper, messages: Messages) -> Scalar:
        # The residual at a fixed point, with no third product.
        return jnp.sum(abs2(hyper.noise_var * messages.s)) + self.problem.leftover

    def is_plausible(self, hyper: Hyper, moments: Moments) -> Flag:
        a, squares = self._with_products(False).channel.a, self.channel.squares
        kept = hyper.gamma * moments.precision > 1
        tau_s = 1 / (squares.matvec(jnp.mean(moments.posterior.variance, axis=0)) + hyper.noise_var)
        weights = tau_s / jnp.mean(squares.rmatvec(tau_s))
        signs = kept * jnp.sign(jnp.sum(moments.posterior.mean, axis=0, keepdims=True))
        distinct = is_well_posed(lambda x: kept * a.adjoint(weights * a.forward(x)), signs)
        return distinct & (jnp.mean(kept) <= MOST_KEPT) & super().is_plausible(hyper, moments)

    def _with_products(self, precise: Flag | bool) -> "OneIteration":
        if not isinstance(self.channel.a, MixedPrecision):
            return self
        return eqx.tree_at(lambda e_step: e_step.channel.a, self, self.channel.a.precise_if(precise))


def scalar_variance_channel(problem: Problem) -> tuple[Channel, Scalar, Scalar, Flag]:
    """The channel, the damping that it needs, its coherence, and whether its columns overlap locally."""
    operator, survey = problem.matrix.operator, problem.matrix.survey
    assert survey is not None
    channel = Channel(operator, SharedSquares(survey.row_energies, operator.shape[1]), problem.y)
    return channel, damping_rule(operator.shape, survey.peakiness / min(operator.shape)), survey.coherence, survey.local
