"""The sampler as a solver: a greedy search, chains if that leaves doubt, and a refit on the support that they find.

The answer is that one support's fit, with the error that the average over supports expects of it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from .._core.frames import Moments
from .._core.gaussian import is_confident
from .._core.implicit import implicit, make_harmless
from .._core.loop import Options, finish_run, start_run
from .._core.matrix import is_dense, unprepare
from .._core.pose import Guess, scale_start
from .._core.problem import Hyper, Problem, explain_rows_as_outliers, rescale_problem
from .._core.report import Answer, Belief, Findings
from .._core.rotation import rotate
from .._core.solver import Found, Solver
from .._numerics.arrays import Scalar, abs2, all_finite, divide, frozen, on_host, select
from .._numerics.compile import compiled
from .._numerics.control import branch, only_where
from .._numerics.memory import require_room_to_factorise
from .._solution import Method, Restart, Status, has_no_answer
from ..operators import Dense
from .chain import Configuration, start_warm
from .chains import Average, GreedyVerdict, run_chains, search_greedily
from .layout import Count, Layout
from .refit import AtomHyper, Refit, RefitPoint, fit_atoms
from .rounds import Background, run_rounds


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
            return refit_support(problem, sample_supports(problem, None, options), options)
        greedy, verdict = try_greedy_search(problem, start, options)
        doubted = ~on_host(verdict).clear
        average = branch(doubted, lambda: sample_supports(problem.only_if(doubted), greedy, options), greedy)
        return refit_support(problem, average, options)

    def follow(self, problem: Problem, rest: SamplerRest, options: Options) -> Findings:
        average = make_harmless(rest.average, problem.valid)
        refit, background = _set_up_refit(problem, average, options)
        point = implicit(refit, rest.point, rest.accuracy, problem.valid)
        return _collect_findings(refit, background, average, point, options)


def prepare_for_sampler(problem: Problem) -> Problem:
    """The sampler reads A's columns where they lie, so only an operator has to be converted."""
    if not is_dense(problem.matrix):
        require_room_to_factorise(problem.matrix.shape, problem.matrix.dtype)
        problem = rescale_problem(problem, Dense(unprepare(problem.matrix).to_dense()), problem.structure)
    problem = explain_rows_as_outliers(problem)
    return problem.with_matrix(problem.matrix, few_atoms=True)


@compiled
def try_greedy_search(problem: Problem, start: Guess | None, options: Options) -> tuple[Average | None, GreedyVerdict]:
    """For bad input, this is the answer. Under a likelihood it never is, but it still shows near copies."""
    problem, start = frozen((prepare_for_sampler(problem), start))
    guess = scale_start(problem, start)
    if _has_likelihood(problem):  # the first sites only guess at the noise
        problem = dataclasses.replace(problem, given=problem.given._replace(noise_var=None))
    found, verdict = only_where(
        problem.valid, search_greedily, problem, guess, _limit_sweeps(options), not options.sparse
    )
    if _has_likelihood(problem):
        return None, verdict._replace(clear=jnp.zeros_like(verdict.clear))
    return found, verdict._replace(clear=(verdict.clear & options.sparse) | ~problem.valid)


@compiled
def sample_supports(posed: Problem, last: Average | None, options: Options, other: Answer | None = None) -> Average:
    """Run the chains. One goes on from the `last` search, or from the support of an `other` engine's answer."""
    posed, other = frozen((posed, other))
    problem = prepare_for_sampler(posed)
    if _has_likelihood(problem):
        return only_where(problem.valid, run_rounds, problem, _limit_sweeps(options))
    if last is not None and other is not None:
        last = _take_over(problem, last, other)
    if problem.given.noise_var is None:  # only a rotation shows the rows that repeat others
        problem = problem.without_rows(posed.with_matrix(rotate(problem.matrix, rough=False)).structure.missing)
    return only_where(problem.valid, run_chains, problem, last, not options.sparse, _limit_sweeps(options))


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
    return problem.structure.observed is not None or problem.structure.per_row


def _limit_sweeps(options: Options) -> Count:
    """`tol=0` asks for a number of EM steps, and not for a short search."""
    most = options.max_steps or Sampler.max_steps
    return jnp.where(options.takes_all_steps, Sampler.max_steps, most).astype(jnp.int32)


def _take_over(problem: Problem, last: Average, other: Answer) -> Average:
    """Make the other's atoms the optimum that a chain goes on from, unless it found none or no sparse fit.

    Near the phase transition vector AMP finds supports that a cooling chain misses, even where its error bars are no
    good.
    """
    hyper = other.findings.hyper
    guess = Guess(hyper._replace(gamma=jnp.where(other.support, hyper.gamma, 0)), other.findings.given_gamma)
    room = len(last.optimum.atoms)
    start, size = start_warm(Layout.of(problem), room, guess)
    usable = ~has_no_answer(other.status) & all_finite(guess) & (size > 0) & (2 * size < room)
    return last._replace(optimum=select(usable, start, last.optimum))


def _set_up_refit(problem: Problem, average: Average, options: Options) -> tuple[Refit, Background | None]:
    """Under a likelihood, the sparse answer fits sites of its own. The average keeps those of its draws."""
    problem = prepare_for_sampler(problem).without_rows(average.missing)
    if average.expansion is None:
        return Refit(Layout.of(problem), average.optimum, sites=None), None
    if options.sparse:
        return Refit(Layout.of(problem), average.optimum, average.expansion.make_sites(problem)), None
    gaussian, background = average.expansion.make_surrogate(problem)
    return Refit(Layout.of(gaussian), average.optimum, sites=None), background


def _refit(problem: Problem, average: Average, options: Options) -> Found:
    refit, background = _set_up_refit(problem, average, options)
    run = finish_run(refit, options, start_run(refit, None))
    cut_short = (run.status == Status.CONVERGED.value) & ~average.finished
    run = run._replace(
        status=jnp.where(cut_short, Status.MAX_STEPS.value, run.status), settled=run.settled & average.finished
    )
    point = run.state.point
    size = jnp.sum(average.optimum.atoms < refit.layout.groups, dtype=point.noise_var.dtype)
    unchecked = refit.layout.is_underdetermined(size, point.noise_var)
    run = run.judge(trusted=jnp.array(True), ambiguous=unchecked & is_confident(point.posterior))

    findings = _collect_findings(refit, background, average, point, options)
    answer = Answer(
        findings=findings,
        support=findings.hyper.gamma > 0 if options.sparse else average.marginals.inclusion > 0.5,
        status=run.status,
        method=jnp.where(average.greedy, Method.GREEDY.value, Method.SAMPLER.value).astype(run.status.dtype),
        steps=run.steps,
        inner_steps=average.sweeps + run.inner_steps,
        history=run.history,
    )
    return Found(answer, SamplerRest(average, point, run.accuracy))


def _collect_findings(
    refit: Refit, background: Background | None, average: Average, point: RefitPoint, options: Options
) -> Findings:
    problem = refit.problem
    layout = refit.layout.with_sites(point.sites)
    f, d, _ = layout.shape
    atoms = average.optimum.atoms
    at = layout.locate_members(atoms)
    gamma, noise_vars, beta = point.hyper
    gamma = layout.unpack(jnp.broadcast_to(jnp.repeat(gamma, d), (f, 1, len(at))), 2, at)[0]
    posterior = layout.unpack_moments(point.posterior, at)

    as_sampled = point.posterior
    if problem.frames > 1:  # the chains took them as independent
        as_sampled = fit_atoms(*frozen((layout, atoms, point.hyper._replace(beta=jnp.zeros_like(beta))))).posterior
    inclusion, exclusion, slab = average.marginals
    slab = _carry_over(slab, frozen(layout.unpack_moments(as_sampled, at)), posterior)
    if not options.sparse:
        posterior = posterior._replace(mean=_average_draws(layout, average, beta))
        power = inclusion * jnp.mean(abs2(slab.mean) + slab.variance, axis=0)
        gamma = problem.to_column_gamma(problem.to_group_gamma(power))
    restart = Restart.without_messages(problem.structure.levels, problem.zeros)
    belief = Belief(inclusion=inclusion, exclusion=exclusion, slab=slab, gamma=gamma, restart=restart)

    noise_shape = None
    if problem.structure.pools is not None:
        noise_shape = jnp.repeat(noise_vars / point.noise_var, problem.matrix.shape[0] // f)
    sites = point.sites
    if sites is None and average.expansion is not None:
        sites = average.expansion.make_sites(problem)
    findings = Findings.collect(problem, Hyper(gamma, point.noise_var, beta), posterior, belief, noise_shape, sites)
    return findings if background is None else findings._replace(posterior=background.add_to(findings.posterior))


def _average_draws(layout: Layout, average: Average, beta: Scalar) -> Inexact[Array, "t n"]:
    """Each draw's weight moves with its evidence, so the derivatives are the posterior's: in y, Cov[x] Aᴴ / σ²."""

    def add(sums: tuple[Array, Scalar], draw: Configuration, share: Scalar) -> tuple[Array, Scalar]:
        atoms, gamma, noise_vars = draw.sort_atoms()
        fit = fit_atoms(layout, atoms, AtomHyper(gamma, noise_vars, beta).with_given(layout.problem))
        weight = share * jnp.exp(fit.log_evidence - lax.stop_gradient(fit.log_evidence))
        return sums[0] + weight * layout.unpack(fit.posterior.mean, 1, layout.locate_members(atoms)), sums[1] + weight

    @jax.checkpoint
    def step(sums: tuple[Array, Scalar], drawn: tuple[Configuration, Scalar]) -> tuple[tuple[Array, Scalar], None]:
        return lax.cond(drawn[1] > 0, add, lambda sums, *_: sums, sums, *drawn), None

    (x, weight), _ = lax.scan(step, (layout.problem.zeros, jnp.zeros_like(beta)), (average.draws, average.shares))
    return divide(x, weight)


def _carry_over(slab: Moments, sampled: Moments, wanted: Moments) -> Moments:
    """The `slab` moves as its atoms do, from the `sampled` model to the `wanted` one. That has β, and derivatives."""
    ratio = divide(wanted.variance, sampled.variance, 1.0)
    return Moments(slab.mean + (wanted.mean - sampled.mean), slab.variance * ratio, slab.lag + wanted.lag)
