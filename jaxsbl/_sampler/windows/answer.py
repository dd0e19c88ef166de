"""Search by windows, and turn the end of the chain into an answer.

The answer's derivatives are those of a Gaussian fit at the γ that the chain has found.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from ..._core.frames import Moments, find_modes
from ..._core.gaussian import solve_with_prior
from ..._core.guess import Guess, scale_start
from ..._core.implicit import make_harmless, with_slope_of
from ..._core.loop import Options
from ..._core.problem import Hyper, Problem
from ..._core.report import Answer, Belief, Findings
from ..._core.solver import Found
from ..._numerics.arrays import Flag, Scalar, abs2, divide, frozen, inner, largest_correlation, sqrt
from ..._numerics.compile import compiled
from ..._numerics.control import only_where
from ..._solution import History, Method, Restart, Status
from ...operators._wrappers import Scaled
from ..averaging import Marginals, PooledTally
from ..layout import Layout
from ..solver import Sampler, limit_sweeps
from .chain import WindowsState, run_windows
from .gram import can_find_entries, has_sound_entries
from .lattice import Overlaps, survey_overlaps

# The sparse answer keeps the columns that are more probable than this. Two that share an atom then both stay.
LEAST_INCLUSION = 1 / 3


class WindowsRest(NamedTuple):
    overlaps: Overlaps
    end: WindowsState


def can_use_windows(problem: Problem) -> bool:
    """Whether the model allows it: Gaussian noise of one level, and a γ to learn for each column."""
    structure = problem.structure
    groups = structure.groups
    is_single = groups is None or len(groups.sizes) == problem.matrix.shape[1]
    is_gaussian = structure.observed is None and structure.pools is None
    return is_single and is_gaussian and problem.given.gamma is None


@compiled
def survey_for_windows(problem: Problem) -> tuple[Overlaps, Flag] | None:
    """Also say whether windows suit the operator. None if they cannot, whatever its values are."""
    a = frozen(problem.matrix.operator)
    if not can_find_entries(a):
        return None
    overlaps = survey_overlaps(a)
    return overlaps, overlaps.are_local & has_sound_entries(a, overlaps)


@compiled
def try_windows(posed: Problem, overlaps: Overlaps, start: Guess | None, options: Options) -> tuple[Found, Flag]:
    """Search on the default's behalf, and say whether that has failed."""
    problem = prepare_for_windows(posed)
    arguments = frozen((problem, overlaps, scale_start(problem, start), limit_sweeps(options)))
    end, gave_up = only_where(problem.valid, run_windows, *arguments)
    rest = WindowsRest(overlaps, end)
    findings = follow_windows(posed, rest, options)
    assert findings.belief is not None
    hyper = findings.hyper

    sweeps = end.progress.sweeps
    history = None
    if options.history:  # the answer takes one step
        entries = jnp.zeros_like(hyper.beta), hyper.noise_var, hyper.beta, sweeps
        history = History(*(jnp.full(options.max_steps or Sampler.max_steps, entry) for entry in entries))
    answer = Answer(
        findings=findings,
        support=hyper.gamma > 0 if options.sparse else findings.belief.inclusion > 0.5,
        status=jnp.where(end.has_sampled, Status.CONVERGED.value, Status.MAX_STEPS.value).astype(sweeps.dtype),
        method=jnp.full_like(sweeps, Method.WINDOWS.value),
        steps=jnp.ones_like(sweeps),
        inner_steps=sweeps,
        history=history,
    )
    return Found(answer, rest), gave_up


def prepare_for_windows(problem: Problem) -> Problem:
    """A `scale` goes into the units of x, so that all columns have one law of γ."""
    matrix = problem.matrix
    if problem.weights is not None:
        scales = jnp.sqrt(problem.weights)
        matrix = dataclasses.replace(matrix, operator=Scaled(matrix.operator, scales))
        structure = dataclasses.replace(problem.structure, groups=None)
        problem = dataclasses.replace(problem, x_unit=scales * problem.x_unit, structure=structure, weights=None)
    return problem.with_matrix(matrix, few_atoms=True)


def follow_windows(posed: Problem, rest: WindowsRest, options: Options) -> Findings:
    """As `Solver.follow`."""
    problem = prepare_for_windows(posed)
    end = make_harmless(rest.end, problem.valid)
    tally = end.tally.reweigh(1 / jnp.maximum(end.progress.tallied, 1))
    marginals = PooledTally(jnp.maximum(1 - tally.weight, 0), end.scale, tally).compute_marginals(Layout(problem))
    inclusion, exclusion, slab = _follow_odds(problem, frozen(marginals))
    power = jnp.mean(abs2(slab.mean) + slab.variance, axis=0)
    gamma = (inclusion > LEAST_INCLUSION if options.sparse else inclusion) * power * (problem.matrix.column_norms > 0)
    hyper = Hyper(gamma, end.noise_var, _measure_correlation(marginals)).under(problem.given)

    average = lax.stop_gradient(inclusion * slab.mean)
    mean = _fit_given_gamma(problem, hyper, start=jnp.where(gamma > 0, average, 0))
    if problem.given.noise_var is None:
        hyper = hyper._replace(noise_var=hyper.noise_var * _relative_change(problem.misfit(mean)))
    growth = _relative_change(hyper.noise_var)
    slab = Moments(with_slope_of(slab.mean, mean), growth * slab.variance, growth * slab.lag)
    posterior = Moments(mean, (gamma > 0) * slab.variance, (gamma > 0) * slab.lag)
    if not options.sparse:
        posterior = Moments(with_slope_of(average, mean), inclusion * slab.variance, inclusion * slab.lag)
    elif problem.structure.positive:
        posterior = posterior._replace(mean=jnp.maximum(mean, 0))

    restart = Restart.without_messages(problem.structure.levels, problem.zeros)
    weights = jnp.ones_like(gamma)
    belief = Belief(inclusion=inclusion, exclusion=exclusion, slab=slab, gamma=gamma, weights=weights, restart=restart)
    return Findings.collect(problem, hyper, posterior, belief)


def _relative_change(value: Scalar) -> Scalar:
    """1, with the derivative of the logarithm of `value`."""
    return divide(value, lax.stop_gradient(value), 1.0)


def _follow_odds(problem: Problem, marginals: Marginals) -> Marginals:
    """Let each inclusion move with its own prior odds."""
    log_odds = problem.structure.prior.log_odds
    if log_odds is None:
        return marginals
    inclusion, exclusion, slab = marginals
    change = inclusion * exclusion * (log_odds - lax.stop_gradient(log_odds))
    return Marginals(inclusion + change, exclusion - change, slab)


def _measure_correlation(marginals: Marginals) -> Scalar:
    """Estimate β from the expected products of each frame with the next."""
    inclusion, _, (mean, variance, lag) = frozen(marginals)
    powers = inclusion * (abs2(mean) + variance)
    products = inclusion * (inner(mean[1:], mean[:-1]) + lag)
    limit = largest_correlation(mean.dtype)
    return jnp.clip(divide(2 * jnp.sum(products), jnp.sum(powers[1:] + powers[:-1])), -limit, limit)


def _fit_given_gamma(problem: Problem, hyper: Hyper, start: Inexact[Array, "t n"]) -> Inexact[Array, "t n"]:
    """Find the posterior mean, by conjugate gradients on its difference from a `start`."""
    a = problem.matrix.operator
    scales, basis = find_modes(hyper.beta, problem.frames)
    widths = sqrt(scales[:, None] * hyper.gamma / hyper.noise_var)
    pull = basis.to_modes(a.adjoint(problem.y - a.forward(start)))
    prior_pull = -divide(basis.to_modes(start), widths)
    ones = jnp.ones_like(hyper.gamma)
    change = solve_with_prior(lambda x: a.adjoint(a.forward(x)), widths, ones, pull, prior_pull, relative=True)
    return start + basis.to_frames(change)
