"""The EM loop. Every solver, and the single E-step of `posterior`, runs through here."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._numerics.batches import while_in_chunks
from .._numerics.control import block_length, repeat
from .._numerics.kernels import in_one_kernel
from .._numerics.scalars import Flag, Scalar, frozen
from .._solution import History, Status
from .solver import Algorithm, Solver, Step

# Blocks of steps double in length from this one. In a batch, a finished member drops out when its block ends.
FIRST_BLOCK = 32
# From this step on, or at the last, a run settles for the tolerance that is enough. Most need half as many.
PATIENCE = 80


class Options(eqx.Module):
    tol: Scalar | None
    max_steps: int | None = eqx.field(static=True)
    unrolled: bool = eqx.field(static=True, default=False)
    history: bool = eqx.field(static=True, default=False)
    progress: Callable[[Any, Any], None] | None = eqx.field(static=True, default=None)
    sparse: bool = eqx.field(static=True, default=True)
    averaged: bool = eqx.field(static=True, default=False)  # whether a solver that picks each γ averages afterwards

    def for_solver(self, solver: Solver | type[Solver]) -> "Options":
        return dataclasses.replace(self, max_steps=self.max_steps or solver.max_steps)

    def for_loop(self, tree: Any) -> Any:
        """The loop passes derivatives only if it is unrolled."""
        return tree if self.unrolled else frozen(tree)


class Run(NamedTuple):
    """An algorithm's state, and its progress. While it runs, `status` is MAX_STEPS: what it would be if it stopped."""

    state: Any
    change: Scalar
    settled: Flag  # converged to the default tolerance or the given one, whichever is looser
    status: Int[Array, ""]
    steps: Int[Array, ""]
    inner_steps: Int[Array, ""]

    @staticmethod
    def first(state: Any, valid: Flag) -> "Run":
        status = jnp.where(valid, Status.MAX_STEPS.value, Status.BAD_INPUT.value).astype(jnp.int32)
        count = jnp.zeros_like(status)
        return Run(state, jnp.full_like(state.beta, jnp.inf), count > 0, status, count, count)

    @property
    def running(self) -> Flag:
        return self.status == Status.MAX_STEPS.value


def advance(algorithm: Algorithm, options: Options, run: Run, quiet: Flag | bool = False) -> Run:
    """One E-step, one M-step and the stopping test. A `quiet` step reports no progress."""
    step = algorithm.step(run.state, options.tol, options.unrolled)
    patience = min(PATIENCE, options.max_steps or PATIENCE)
    run = _tested(run._replace(state=None), step._replace(state=None), options.tol, patience)._replace(state=step.state)
    if (report := options.progress) is not None:
        jax.debug.callback(lambda quiet, *news: None if quiet else report(*news), quiet, run.steps, run.change)
    return run


@in_one_kernel
def _tested(run: Run, step: Step, tol: Scalar | None, patience: int) -> Run:
    if tol is None:
        tol = jnp.where(run.steps + 1 < patience, step.tol, step.enough)
    status = jnp.where(step.content & (step.change < tol), Status.CONVERGED.value, run.status)
    status = jnp.where(jnp.isfinite(step.change), status, Status.DIVERGED.value)
    settled = step.content & (step.change < jnp.maximum(tol, step.enough))
    return Run(None, step.change, settled, status, run.steps + 1, run.inner_steps + step.iterations)


def finish(algorithm: Algorithm, options: Options, run: Run, quiet: Flag | bool = False) -> tuple[Run, History | None]:
    """Scan over blocks of steps. Each block is a loop that a finished run does not enter."""
    assert options.max_steps is not None
    if options.history or options.unrolled:
        length = 1 if options.history else block_length(options.max_steps)
        ends = length * np.arange(1, math.ceil(options.max_steps / length) + 1)
    else:
        ends = FIRST_BLOCK * 2 ** np.arange(1 + ((options.max_steps - 1) // FIRST_BLOCK).bit_length())

    def step(run: Run) -> Run:
        return advance(algorithm, options, run, quiet)

    def block(run: Run, end: Int[Array, ""]) -> tuple[Run, History | None]:
        def going(run: Run) -> Flag:
            return run.running & (run.steps < end)

        if not (options.history or options.unrolled):
            return while_in_chunks(going, step, run), None
        run = repeat(going, step, run, length, options.unrolled)
        record = History(run.change, run.state.noise_var, run.state.beta, run.inner_steps)
        return run, record if options.history else None

    stops = jnp.asarray(np.minimum(ends, options.max_steps), jnp.int32)
    return lax.scan(jax.checkpoint(block, prevent_cse=False) if options.unrolled else block, run, stops)
