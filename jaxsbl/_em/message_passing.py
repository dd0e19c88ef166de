"""The GGAMP E-step: the kernel in a loop."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from .._core.damping import Swing, tightened
from .._core.frames import Chain
from .._core.hyper import Hyper, Moments, relative_change
from .._numerics.control import repeat
from .._numerics.kernels import totals
from .._numerics.scalars import Flag, Scalar, abs2, inner
from .e_step import EStep, Outcome
from .kernel import Belief, Channel, Messages, chained_prior, iterate
from .mean_removal import extended

# A warm start brings its own s if it misfits by less than this many σ².
CONSISTENT = 4.0

Unknowns = tuple[Messages, Scalar]  # with the damping that the run ended on


class Memory(NamedTuple):
    messages: Messages
    damping: Scalar
    last_step: Inexact[Array, "t n"]


class _Loop(NamedTuple):
    memory: Memory
    belief: Belief
    change: Scalar
    iterations: Int[Array, ""]


class MessagePassing(EStep):
    channel: Channel
    damping: Scalar
    adaptive: bool = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)

    def first_memory(self, hyper: Hyper, guess: Chain) -> Memory:
        # (I2) and (I3) from nothing; from a warm start, the s that goes with its mean.
        residual = self.problem.matrix.operator.forward(guess.mean) - self.problem.y
        consistent = jnp.any(guess.mean != 0) & (jnp.mean(abs2(residual)) < CONSISTENT * hyper.noise_var)
        messages = Messages(guess.mean, jnp.where(consistent, residual / hyper.noise_var, 0), guess.variance)
        if self.channel.extra:
            messages = extended(self.channel, messages)
        return Memory(messages, self.damping.astype(hyper.gamma.dtype), jnp.zeros_like(guess.mean))

    def run(self, hyper: Hyper, memory: Memory, tol: Scalar, unrolled: bool) -> Outcome:
        n = len(hyper.gamma)

        def advance(memory: Memory, count: Int[Array, ""]) -> _Loop:
            messages, belief = self.iterate(hyper, memory.damping, memory.messages)
            x = messages.x[:, :n]
            step = x - memory.messages.x[:, :n]
            swing = Swing(*totals(abs2(step), abs2(memory.last_step), inner(step, memory.last_step), abs2(x)))
            damping = tightened(memory.damping, swing) if self.adaptive else memory.damping
            return _Loop(Memory(messages, damping, step), belief, relative_change(abs2(step), x, hyper), count + 1)

        def going(loop: _Loop) -> Flag:
            return (loop.change >= tol) & (loop.iterations < self.max_iterations)  # (A9), (E15)

        if self.max_iterations > 1:  # the step before the M-step says nothing about this E-step's stability
            memory = memory._replace(last_step=jnp.zeros_like(memory.last_step))
        x, tau_x = memory.messages.x[:, :n], memory.messages.tau_x[:, :n]
        unset = Belief(Chain(x, tau_x, tau_x[1:]), *3 * [hyper.gamma])
        loop = _Loop(memory, unset, jnp.full_like(tol, jnp.inf), jnp.zeros_like(tol, jnp.int32))
        loop = repeat(going, lambda loop: advance(loop.memory, loop.iterations), loop, self.max_iterations, unrolled)
        return Outcome(self._moments(hyper, loop.memory.messages, loop.belief), loop.memory, loop.iterations)

    def refresh(self, hyper: Hyper, unknowns: Unknowns) -> tuple[Moments, Unknowns]:
        theta = jax.lax.stop_gradient(unknowns[1])
        messages, belief = self.iterate(hyper, theta, unknowns[0])
        return self._moments(hyper, messages, belief), (messages, theta)

    def unknowns(self, memory: Memory) -> Unknowns:
        return memory.messages, memory.damping

    def units(self, noise_var: Scalar, unknowns: Unknowns) -> Unknowns:
        return Messages(jnp.sqrt(noise_var), 1 / jnp.sqrt(noise_var), noise_var), jnp.ones_like(noise_var)

    def iterate(self, hyper: Hyper, theta: Scalar, messages: Messages) -> tuple[Messages, Belief]:
        return iterate(self.channel, chained_prior(hyper.gamma, hyper.beta), hyper.noise_var, theta, messages)

    def _moments(self, hyper: Hyper, messages: Messages, belief: Belief) -> Moments:
        posterior = belief.posterior._replace(mean=messages.x[:, : len(hyper.gamma)])
        misfit, frames = self.problem.misfit(posterior.mean), jnp.full_like(belief.cost, self.problem.frames)
        return Moments(posterior, belief.fit, belief.cost, belief.precision, misfit, frames)
