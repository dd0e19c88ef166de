"""The sampler as a solver: a greedy search, chains if that leaves doubt, and a refit on the support that they find.

The answer is that one support's fit, with the error that the average over supports expects of it.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.gaussian import is_confident
from .._core.guess import Guess, scale_start
from .._core.implicit import implicit, make_harmless, with_slope_of
from .._core.loop import Options, finish_run, start_run
from .._core.matrix import is_dense, unprepare
from .._core.problem import Hyper, Problem, explain_rows_as_outliers, rescale_problem
from .._core.report import Answer, Belief, Findings
from .._core.rotation import rotate
from .._core.solver import Found, Solver
from .._numerics.arrays import Scalar, abs2, all_finite, frozen, on_host, select
from .._numerics.compile import compiled
from .._numerics.control import branch, only_where
from .._numerics.memory import require_room_to_factorise
from .._solution import Method, Restart, Status, has_no_answer
from ..operators import Dense
from .averaging import Average, pool_draws
from .chain import start_warm
from .chains import WarmStart, run_chains
from .greedy import GreedyVerdict, search_greedily
from .layout import Count, Layout, takes_noise_atoms
from .refit import Refit, RefitPoint
from .rounds import SiteStep, Surrogate, make_surrogate, run_rounds


class SamplerRest(NamedTuple):
    average: Average
    point: RefitPoint
    accuracy: Scalar


class Sampler(Solver):
    """Collapsed Gibbs sampling of the support. Right for every matrix, and the default's choice for coherent ones.

    A greedy search runs first, and answers if no atom is in doubt. Otherwise the time grows with the square of the
    number of non-zeros. An operator is made a matrix.
    """

    def search(self, problem: Problem, start: Guess | None, options: Options) -> Found:
        if _has_likelihood(problem) or not is_dense(problem.matrix):
            return refit_support(problem, sample_supports(problem, start, None, options), options)
        greedy, verdict = try_greedy_search(problem, start, options)
        doubted = ~on_host(verdict).clear
        average = branch(doubted, lambda: sample_supports(problem.only_if(doubted), start, greedy, options), greedy)
        return refit_support(problem, average, options)

    def follow(self, problem: Problem, rest: SamplerRest, options: Options) -> Findings:
        average = make_harmless(rest.average, problem.valid)
        refit, surrogate = _set_up_refit(problem, average, options)
        point = implicit(refit, rest.point, rest.accuracy, problem.valid)
        return _collect_findings(refit, surrogate, average, point, options, by_draws=True)


def prepare_for_sampler(problem: Problem) -> Problem:
    """The sampler reads A's columns where they lie, so only an operator has to be converted."""
    if not is_dense(problem.matrix):
        require_room_to_factorise(problem.matrix.shape, problem.matrix.dtype)
        problem = rescale_problem(problem, Dense(unprepare(problem.matrix).to_dense()), problem.structure)
    if not takes_noise_atoms(problem):
        problem = explain_rows_as_outliers(problem)
    return problem.with_matrix(problem.matrix, few_atoms=True)


@compiled
def try_greedy_search(problem: Problem, start: Guess | None, options: Options) -> tuple[Average | None, GreedyVerdict]:
    """For bad input, this is the answer. Under a likelihood it never is, but it still shows near copies."""
    problem, start = frozen((prepare_for_sampler(problem), start))
    guess = scale_start(problem, start)
    if _has_likelihood(problem):  # the first sites only guess at the noise
        problem = dataclasses.replace(problem, given=problem.given._replace(noise_var=None))
    found, verdict = only_where(problem.valid, search_greedily, problem, guess, limit_sweeps(options))
    if _has_likelihood(problem):
        return None, verdict._replace(clear=jnp.zeros_like(verdict.clear))
    # Beside a few wild rows, all of the signal could pass for what little is left unexplained.
    may_answer = options.sparse and not problem.structure.per_row
    return found, verdict._replace(clear=(verdict.clear & may_answer) | ~problem.valid)


@compiled
def sample_supports(
    posed: Problem, start: Guess | None, last: Average | None, options: Options, other: Answer | None = None
) -> Average:
    """Run the chains. One goes on from the `last` search, or from the support of an `other` engine's answer."""
    posed, start, other = frozen((posed, start, other))
    problem = prepare_for_sampler(posed)
    guess = scale_start(problem, start)
    if _has_likelihood(problem):
        return only_where(problem.valid, run_rounds, problem, guess, limit_sweeps(options))
    if last is not None and other is not None:
        last = _take_over(problem, last, other)
    if problem.given.noise_var is None and not problem.structure.per_row:
        # Only a rotation shows the rows that repeat others.
        problem = problem.without_rows(posed.with_matrix(rotate(problem.matrix, rough=False)).structure.missing)
    return only_where(problem.valid, run_chains, problem, last, WarmStart.of(problem, guess), limit_sweeps(options))


@compiled
def refit_support(problem: Problem, average: Average, options: Options) -> Found:
    """Run SBL on the atoms of the average's optimum, and judge the result."""
    options = options.with_default_steps(Sampler.max_steps)
    if options.unrolled:
        return _refit(problem, make_harmless(average, problem.valid), options)
    found = only_where(problem.valid, _refit, problem, average, options)
    answer = found.answer._replace(
        findings=make_harmless(found.answer.findings, problem.valid),  # units of zero would hide its NaN derivatives
        status=jnp.where(problem.valid, found.answer.status, Status.BAD_INPUT.value),
        method=jnp.where(problem.valid, found.answer.method, Method.GREEDY.value),
    )
    return found._replace(answer=answer)


def _has_likelihood(problem: Problem) -> bool:
    return problem.structure.observed is not None or (problem.structure.per_row and not takes_noise_atoms(problem))


def limit_sweeps(options: Options) -> Count:
    """`tol=0` asks for a number of EM steps, and not for a short search."""
    most = options.max_steps or Sampler.max_steps
    return jnp.where(options.takes_all_steps, Sampler.max_steps, most).astype(jnp.int32)


def _take_over(problem: Problem, last: Average, other: Answer) -> Average:
    """Make the other's atoms the optimum that a chain goes on from, unless it found none or no sparse fit.

    Near the phase transition vector AMP finds supports that a cooling chain misses, even where its error bars are no
    good.
    """
    guess = Guess(other.findings.hyper, other.findings.given_gamma)
    start, usable = start_warm(Layout.of(problem), len(last.optimum.atoms), guess, other.support)
    usable &= ~has_no_answer(other.status) & all_finite(guess)
    return last._replace(optimum=select(usable, start, last.optimum))


def _set_up_refit(problem: Problem, average: Average, options: Options) -> tuple[Refit, Surrogate | None]:
    """Under a likelihood, the sparse answer fits sites of its own. The average keeps those of its draws."""
    problem = prepare_for_sampler(problem).without_rows(average.missing)
    if average.expansion is None:
        return Refit(Layout.of(problem), average.optimum, sites=None), None
    point = average.expansion.make_point(problem)
    if options.sparse:
        return Refit(Layout.of(problem), average.optimum, point.sites), None
    roughly = jnp.ones_like(problem.y_unit)  # the draws allow no better accuracy
    point = implicit(SiteStep.of(problem, average), frozen(point), roughly, problem.valid)
    surrogate = make_surrogate(problem, point)
    return Refit(Layout.of(surrogate.problem), average.optimum, sites=None), surrogate


def _refit(problem: Problem, average: Average, options: Options) -> Found:
    refit, surrogate = _set_up_refit(problem, average, options)
    run = finish_run(refit, options, start_run(refit, None))
    cut_short = (run.status == Status.CONVERGED.value) & ~average.finished
    run = run._replace(
        status=jnp.where(cut_short, Status.MAX_STEPS.value, run.status), settled=run.settled & average.finished
    )
    point = run.state.point
    unchecked = refit.layout.is_underdetermined(average.optimum.atoms, point.noise_var)
    run = run.judge(trusted=jnp.array(True), ambiguous=unchecked & is_confident(point.posterior))

    collect = partial(_collect_findings, refit, surrogate, average, point, options)
    findings = collect(by_draws=False)
    if options.unrolled:
        findings = jax.tree.map(with_slope_of, frozen(findings), collect(by_draws=True))
    assert findings.belief is not None
    answer = Answer(
        findings=findings,
        support=findings.hyper.gamma > 0 if options.sparse else findings.belief.inclusion > 0.5,
        status=run.status,
        method=jnp.where(average.greedy, Method.GREEDY.value, Method.SAMPLER.value).astype(run.status.dtype),
        steps=run.steps,
        inner_steps=average.sweeps + run.inner_steps,
        history=run.history,
    )
    return Found(answer, SamplerRest(average, point, run.accuracy))


def _collect_findings(
    refit: Refit, surrogate: Surrogate | None, average: Average, point: RefitPoint, options: Options, by_draws: bool
) -> Findings:
    """The chains' tallies give the better values, but only findings `by_draws` have the posterior's derivatives."""
    problem = refit.problem
    layout = refit.layout.with_sites(point.sites)
    f, d, _ = layout.shape
    atoms = average.optimum.atoms
    at = layout.locate_members(atoms)
    gamma = layout.unpack(jnp.broadcast_to(jnp.repeat(point.hyper.gamma, d), (f, 1, len(at))), 2, at)[0]
    posterior = layout.unpack_moments(point.posterior, at)

    drawn = pool_draws(layout, average, point.hyper) if by_draws or not options.sparse else average.pool
    inclusion, exclusion, slab = (drawn if by_draws else average.pool).compute_marginals(layout)
    if not options.sparse:
        share, _, given = drawn.compute_marginals(layout)
        posterior = posterior._replace(mean=share * given.mean)
        power = inclusion * jnp.mean(abs2(slab.mean) + slab.variance, axis=0)
        gamma = problem.to_column_gamma(problem.to_group_gamma(power))
    restart = Restart.without_messages(problem.structure.levels, problem.zeros)
    weights = problem.to_column_gamma(jnp.ones_like(gamma))
    belief = Belief(inclusion=inclusion, exclusion=exclusion, slab=slab, gamma=gamma, weights=weights, restart=restart)

    noise_shape = None
    if problem.structure.pools is not None:
        noise_shape = layout.compute_row_noise(atoms, point.hyper.gamma, point.hyper.noise_vars) / point.noise_var
    hyper = Hyper(gamma, point.noise_var, point.hyper.beta)
    sites = point.sites if surrogate is None else surrogate.sites
    findings = Findings.collect(problem, hyper, posterior, belief, noise_shape, sites)
    if surrogate is None or surrogate.background is None:
        return findings
    return findings._replace(posterior=surrogate.background.add_to(findings.posterior))
