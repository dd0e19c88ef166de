"""Run any solver from its start to a judged answer."""

from typing import NamedTuple

import jax.numpy as jnp

from .._amp import averaged
from .._amp.vector_amp import VectorAMP
from .._em import picked
from .._em.alternation import Alternation
from .._numerics.scalars import Flag
from .._solution import History, Status
from . import loop as driver
from .answer import Answer
from .hyper import Estimate
from .loop import Options, Run
from .solver import Algorithm
from .verdict import judged


class Attempt(NamedTuple):
    run: Run
    refit: Run | None
    history: History | None


def attempt(
    algorithm: Algorithm, guess: Estimate | None, options: Options, hopeless: Flag | None = None, strict: bool = False
) -> Attempt:
    """Where it is `hopeless`, the algorithm takes no steps. It is `judged` as `strict` says."""
    algorithm, guess, options = options.for_loop((algorithm, guess, options))
    run, refit = Run.first(algorithm.begin(guess), algorithm.problem.valid), None
    if hopeless is not None:
        run = run._replace(status=jnp.where(run.running & hopeless, Status.UNRELIABLE.value, run.status))
    if isinstance(algorithm, VectorAMP):
        run, refit, history = averaged.finish(algorithm, options, run)
    else:
        run, history = driver.finish(algorithm, options, run)
    return Attempt(judged(algorithm, run, strict), refit, history)


def so_far(algorithm: Algorithm, run: Run, options: Options) -> Attempt:
    """The same for a run that was stepped by hand."""
    refit = (
        averaged.refit_alone(*options.for_loop((algorithm, options, run))) if isinstance(algorithm, VectorAMP) else None
    )
    return Attempt(judged(algorithm, run), refit, None)


def answer(algorithm: Algorithm, attempt: Attempt, options: Options, wanted: Flag | None = None) -> Answer:
    """Unless it is `wanted`, the answer may be anything finite."""
    if isinstance(algorithm, VectorAMP):
        return averaged.answer(algorithm, *attempt, options)
    assert isinstance(algorithm, Alternation)
    return picked.answer(algorithm, attempt.run, attempt.history, options, wanted)
