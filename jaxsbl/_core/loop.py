"""The EM loop. Every engine's steps, and the single E-step of `posterior`, run through here."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._numerics.arrays import Flag, Scalar, eps, is_single
from .._numerics.control import block_length, repeat, while_in_chunks
from .._solution import History, Status, has_no_answer
from .guess import Guess, scale_start
from .problem import Problem

# Blocks of steps double in length from this one. In a batch, a finished member drops out when its block ends.
FIRST_BLOCK = 32
# From this step on, or at the last, a run settles for the tolerance that is enough. Most need half as many.
PATIENT_STEPS = 80
# The default tolerance of an engine that averages, as the mean's squared step over its variance: 0.1% of a standard
# deviation. For the estimate 1.5% is enough, but the gradient of a squared error is only as accurate as the mean.
FINAL_MOVEMENT = 1e-6
ENOUGH_MOVEMENT = 2.4e-4


# Whether a Gaussian prior may answer in place of the default's sampler, and whether it may then keep some atoms. If it
# is "preferred" it may, and it also gets a head start.
DenseAnswer = Literal["never", "alone", "with atoms", "preferred"]


class Options(eqx.Module):
    tol: Scalar | None
    max_steps: int | None = eqx.field(static=True)
    unrolled: bool = eqx.field(static=True, default=False)
    history: bool = eqx.field(static=True, default=False)
    progress: Callable[[Any, Any], None] | None = eqx.field(static=True, default=None)
    sparse: bool = eqx.field(static=True, default=True)
    averaged: bool = eqx.field(static=True, default=False)  # whether a solver that picks each γ averages afterwards
    dense: DenseAnswer = eqx.field(static=True, default="alone")
    rough: bool = eqx.field(static=True, default=False)  # whether A may be prepared in float32

    def with_default_steps(self, max_steps: int) -> "Options":
        return dataclasses.replace(self, max_steps=self.max_steps or max_steps)

    @property
    def takes_all_steps(self) -> Flag | bool:
        """With `tol=0`, running out of steps is what the user asked for."""
        return self.tol is not None and self.tol == 0


class Step(NamedTuple):
    state: Any
    change: Scalar  # the mean's squared relative change; not finite if the run has diverged
    tol: Scalar  # the default for that change
    enough: Scalar  # what will do instead, in a run that is slow to get there
    content: Flag  # whether all else is steady too
    iterations: Int[Array, ""] | int = 1


class Algorithm(eqx.Module):
    """A solver bound to a problem. Its state is any pytree that has a `noise_var` and a `beta`."""

    @property
    @abc.abstractmethod
    def problem(self) -> Problem: ...

    @abc.abstractmethod
    def begin(self, start: Guess | None) -> Any:
        """The state before the first step."""

    @abc.abstractmethod
    def step(self, state: Any, tol: Scalar | None, unrolled: bool) -> Step:
        """One E-step and one M-step. With `unrolled`, reverse mode must be able to pass."""


class Run(NamedTuple):
    """An algorithm's state, and its progress. While it runs, `status` is MAX_STEPS: what it would be if it stopped."""

    state: Any
    change: Scalar
    settled: Flag  # converged to the default tolerance or the given one, whichever is looser
    status: Int[Array, ""]
    steps: Int[Array, ""]
    inner_steps: Int[Array, ""]
    history: History | None = None  # once it has finished, if asked for

    @staticmethod
    def first(state: Any, valid: Flag) -> "Run":
        status = jnp.where(valid, Status.MAX_STEPS.value, Status.BAD_INPUT.value).astype(jnp.int32)
        return Run(
            state=state,
            change=jnp.full_like(state.beta, jnp.inf),
            settled=jnp.zeros_like(valid),
            status=status,
            steps=jnp.zeros_like(status),
            inner_steps=jnp.zeros_like(status),
        )

    @property
    def running(self) -> Flag:
        return self.status == Status.MAX_STEPS.value

    @property
    def accuracy(self) -> Scalar:
        """For `implicit`: the last change; infinite for a run that did not settle, and NaN for one with no answer."""
        return jnp.where(has_no_answer(self.status), jnp.nan, jnp.where(self.settled, self.change, jnp.inf))

    def judge(self, trusted: Flag, ambiguous: Flag) -> "Run":
        """Give a converged run the status that an engine's tests have found. An untrusted one is not `settled`."""
        status = jnp.where(ambiguous, Status.AMBIGUOUS.value, self.status)
        status = jnp.where(trusted, status, Status.UNRELIABLE.value)
        status = jnp.where(self.status == Status.CONVERGED.value, status, self.status)
        return self._replace(status=status, settled=self.settled & trusted)

    def start_refit(self, state: Any) -> "Run":
        """A second run that goes on from `state` with γ held, unless this one failed or never began."""
        return Run.first(state, (self.steps > 0) & (self.status != Status.DIVERGED.value))

    def count_refit(self, refit: "Run") -> "Run":
        """This run, with the refit's iterations counted and its failure reported."""
        status = jnp.where(self.status == Status.CONVERGED.value, refit.status, self.status)
        return self._replace(status=status, inner_steps=self.inner_steps + refit.inner_steps)


def start_run(algorithm: Algorithm, start: Guess | None) -> Run:
    """The run before its first step, from a guess in the user's units or from nothing."""
    return Run.first(algorithm.begin(scale_start(algorithm.problem, start)), algorithm.problem.valid)


def advance_run(algorithm: Algorithm, options: Options, run: Run, quiet: Flag | bool = False) -> Run:
    """One E-step, one M-step and the stopping test. A `quiet` step reports no progress."""
    step = algorithm.step(run.state, options.tol, options.unrolled)
    tol = options.tol
    if tol is None:
        patient = run.steps + 1 < min(PATIENT_STEPS, options.max_steps or PATIENT_STEPS)
        tol = jnp.where(patient, step.tol, step.enough)
    status = jnp.where(step.content & (step.change < tol), Status.CONVERGED.value, run.status)
    run = Run(
        state=step.state,
        change=step.change,
        settled=step.content & (step.change < jnp.maximum(tol, step.enough)),
        status=jnp.where(jnp.isfinite(step.change), status, Status.DIVERGED.value),
        steps=run.steps + 1,
        inner_steps=run.inner_steps + step.iterations,
    )
    if (tell := options.progress) is not None:
        jax.debug.callback(lambda quiet, *news: None if quiet else tell(*news), quiet, run.steps, run.change)
    return run


def finish_run(algorithm: Algorithm, options: Options, run: Run, quiet: Flag | bool = False) -> Run:
    """Scan over blocks of steps. Each block is a loop that a finished run does not enter."""
    assert options.max_steps is not None
    if options.history or options.unrolled:
        length = 1 if options.history else block_length(options.max_steps)
        ends = length * np.arange(1, math.ceil(options.max_steps / length) + 1)
    else:
        ends = FIRST_BLOCK * 2 ** np.arange(1 + ((options.max_steps - 1) // FIRST_BLOCK).bit_length())

    def step(run: Run) -> Run:
        return advance_run(algorithm, options, run, quiet)

    def block(run: Run, end: Int[Array, ""]) -> tuple[Run, History | None]:
        def going(run: Run) -> Flag:
            return run.running & (run.steps < end)

        if not (options.history or options.unrolled):
            return while_in_chunks(going, step, run), None
        run = repeat(going, step, run, length, options.unrolled)
        record = History(run.change, run.state.noise_var, run.state.beta, run.inner_steps)
        return run, record if options.history else None

    stops = jnp.asarray(np.minimum(ends, options.max_steps), jnp.int32)
    run, history = lax.scan(jax.checkpoint(block, prevent_cse=False) if options.unrolled else block, run, stops)
    return run._replace(history=history)


def choose_tolerances(error: Scalar, power: Scalar) -> tuple[Scalar, Scalar]:
    """The default tolerance, and the one that is enough, for a mean with this `power` and expected squared `error`."""
    doubt = jnp.minimum(error / power, 1)
    jitter = (30 * eps(power.dtype)) ** 2
    return jnp.maximum(FINAL_MOVEMENT * doubt, jitter), jnp.maximum(ENOUGH_MOVEMENT * doubt, jitter)


def held_tolerance(like: Scalar) -> Scalar:
    """The default tolerance where the user has given γ."""
    return jnp.full_like(like, 1e-11 if is_single(like.dtype) else 1e-18)
