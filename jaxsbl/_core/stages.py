"""The default's stages. Each is compiled for itself."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._em.exact import Exact
from .._numerics.compile import compiled
from .._numerics.control import only_where
from .._numerics.scalars import Flag, frozen, select
from .._sampler import sampled as sampled_answers
from .._sampler.average import Average
from .._sampler.chain import warm_start
from .._sampler.chains import chains
from .._sampler.layout import Layout
from .._sampler.quench import Verdict, quench
from .._sampler.rounds import rounds
from .._solution import Method
from . import runs
from .calls import Call, Solved, alone, posed, solved
from .hyper import Estimate
from .loop import Options
from .prepared import is_dense
from .problem import Problem, pose
from .rotation import rotated
from .runs import Attempt
from .solver import Solver
from .units import to_working_units
from .verdict import suits


@compiled
def on_trial(
    solver: Solver, call: Call, wanted: Flag | bool, strict: bool = False, as_start: bool = False
) -> tuple[Solved, Flag]:
    """Also whether the solver has failed. It takes no steps unless they could serve as an answer, or `as_start`."""
    problem, guess, options = posed(solver, call, wanted)
    algorithm = solver.bind(problem)
    suited = suits(frozen(algorithm))
    if options.unrolled:  # a few fixed steps are not meant to converge, so A alone decides
        failed, problem = problem.valid & ~suited, dataclasses.replace(problem, valid=problem.valid & suited)
        algorithm = solver.bind(problem)
        tried = runs.attempt(algorithm, guess, options, strict=strict)
    else:
        useful = suits(frozen(algorithm), as_start) if as_start else suited
        tried = runs.attempt(algorithm, guess, options, ~useful, strict)
        # With `tol=0`, running out of steps is what the user asked for.
        as_asked = options.tol is not None and (options.tol == 0) & tried.run.running & suited
        failed = problem.valid & ~(tried.run.settled | as_asked)
    return solved(solver.method, call, problem, runs.answer(algorithm, tried, options)), failed


@compiled
def as_fallback(solver: Solver, call: Call, wanted: Flag | bool) -> Solved:
    """The members of a batch take turns, and those that are not `wanted` take none."""
    if call.options.unrolled:
        return alone(solver, call, wanted)

    def one(solver: Solver, problem: Problem, guess: Estimate | None, options: Options) -> Attempt:
        run, _, history = runs.attempt(solver.bind(problem), guess, options)
        # The probes of an operator's fallback take much memory, and are of no more use.
        state = run.state if is_dense(problem.matrix) else run.state._replace(memory=None)
        return Attempt(run._replace(state=state), None, history)

    problem, guess, options = posed(solver, call, wanted)
    tried = only_where(problem.valid, one, *frozen((solver, problem, guess, options)))
    # The checkpoint keeps a branch that is not taken from filling its residuals with zeros.
    answer = jax.checkpoint(lambda: runs.answer(solver.bind(problem), tried, options, problem.valid))()
    return solved(solver.method, call, problem, answer)


@compiled
def quenched(call: Call) -> tuple[Average | None, Verdict]:
    """For bad input, the quench is the answer. Under a likelihood it never is, but it still shows near copies."""
    problem, guess, options = frozen(posed(None, call, True))
    if observed := call.structure.observed is not None:  # the first sites only guess at the noise
        problem = dataclasses.replace(problem, given=problem.given._replace(noise_var=None))
    found, verdict = only_where(problem.valid, quench, problem, guess, _most_sweeps(options), not options.sparse)
    if observed:
        return None, verdict._replace(clear=jnp.zeros_like(verdict.clear))
    return found, verdict._replace(clear=(verdict.clear & options.sparse) | ~problem.valid)


@compiled
def handed_over(call: Call, quenched: Average, fast: Solved) -> Average:
    """With vector AMP's atoms as the optimum that a chain goes on from, unless it found none or no sparse fit.

    Near the phase transition it finds supports that a cooling chain misses, even where its error bars are no good.
    """
    problem, solution = frozen((posed(None, call, True)[0], fast.solution))
    solution = dataclasses.replace(solution, gamma=jnp.where(solution.support, solution.gamma, 0))
    guess, room = to_working_units(problem, solution), len(quenched.optimum.atoms)
    assert guess is not None
    start, size = warm_start(Layout.of(problem), room, guess)
    return quenched._replace(optimum=select((size > 0) & (2 * size < room), start, quenched.optimum))


@compiled
def sampled(call: Call, quenched: Average | None, wanted: Flag | bool) -> Average:
    problem, _, options = frozen(posed(None, call, wanted))
    if call.structure.observed is not None:
        return only_where(problem.valid, rounds, problem, _most_sweeps(options))
    if problem.given.noise_var is None:  # only a rotation shows the rows that repeat others
        problem = problem.without_rows(pose(rotated(problem.matrix, False), *frozen(call[1:4])).structure.missing)
    return only_where(problem.valid, chains, problem, quenched, not options.sparse, _most_sweeps(options))


@compiled
def refitted(call: Call, found: Average, wanted: Flag | bool) -> Solved:
    problem, _, options = posed(None, call, wanted)
    problem = problem.without_rows(found.missing)
    return solved(Method.EXACT, call, problem, sampled_answers.answer(problem, found, options))


def _most_sweeps(options: Options) -> Array:
    """`tol=0` asks for a number of EM steps, and not for a short search."""
    endless = options.tol is not None and options.tol == 0
    return jnp.where(endless, Exact.max_steps, options.max_steps or 0).astype(jnp.int32)
