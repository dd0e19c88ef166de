"""The sampler under a likelihood. In turn, chains run on the sites' surrogate, and the sites are fitted to their draws.

Sites that were fitted to one support would carry its pattern, and the next chains would be sure of it.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.frames import Moments
from .._core.guess import Guess
from .._core.implicit import FixedPoint
from .._core.likelihoods import LogParameters
from .._core.problem import Problem
from .._core.sites import Cavity, Sites
from .._numerics.arrays import Flag, Scalar, abs2, select
from .._numerics.compile import varying_alike
from .._numerics.linalg import row_spectrum
from ..operators import Dense
from .averaging import Average
from .chain import Configuration, start_cold
from .chains import WarmStart, run_chains
from .layout import Count, Layout
from .refit import AtomHyper, RowFit, fit_atoms
from .tableau import choose_room

DrawValues = Float[Array, " draws"]

# Sites that have not settled after this many rounds leave the sampler unfinished.
MOST_ROUNDS = 12
# A round fits the sites in this many steps.
SITE_STEPS = 8
# Each step fits them to this many of the chains' draws.
SITE_DRAWS = 8
# The rounds end once z moves less than its error, and the sites' mean precision by less than this share.
STEADY = 0.3
# The background's γ counts so many values at its first guess. One feature that separates the classes would erase it.
PSEUDO_VALUES = 4.0


class Background(NamedTuple):
    """A small Gaussian part in every coefficient, beside the atoms. To the sampler it is noise that is correlated.

    The weights of a classifier with more features than samples are seldom sparse, and a few that separate the classes
    would otherwise take all the credit.
    """

    problem: Problem  # with that noise made white
    whitener: Float[Array, "m m"]
    gamma: Scalar

    def extend_fit(self, atoms: RowFit) -> RowFit:
        """Go from the atoms' fit to that of both parts, in the rows as they were."""
        leverage = jnp.maximum(1 - self.whitener**2 @ (1 - atoms.leverage), 0)
        return RowFit(atoms.residual @ self.whitener, leverage)

    def update_gamma(self, residual: Float[Array, "t m"]) -> Scalar:
        """Take MacKay's step from the atoms' residual."""
        determined = len(self.whitener) - jnp.sum(self.whitener**2)
        power = jnp.sum(self._compute_mean(residual) ** 2) / len(residual)
        return (power + PSEUDO_VALUES * _guess_background(self.problem)) / (determined + PSEUDO_VALUES)

    def add_to(self, atoms: Moments) -> Moments:
        """Add the background's moments to the atoms'."""
        a = self.problem.matrix.operator
        ratio = self.gamma / self.problem.noise_var
        variance = self.gamma * (1 - ratio * a.column_norms() ** 2) * (self.problem.matrix.column_norms > 0)
        mean = self._compute_mean(self.problem.y - a.forward(atoms.mean))
        return Moments(atoms.mean + mean, atoms.variance + variance, atoms.lag)

    def _compute_mean(self, residual: Float[Array, "t m"]) -> Float[Array, "t n"]:
        return self.gamma / self.problem.noise_var * self.problem.matrix.operator.adjoint(residual)


def _guess_background(problem: Problem) -> Scalar:
    """Return the γ at which the background has half the power."""
    return problem.rows / (2 * problem.matrix.seen_columns[0] + 1)


class SitePoint(NamedTuple):
    sites: Sites
    background: Scalar | None  # its γ


class Surrogate(NamedTuple):
    """The Gaussian problem that the atoms are to solve, and what it stands for."""

    problem: Problem
    sites: Sites
    background: Background | None


def make_surrogate(problem: Problem, point: SitePoint) -> Surrogate:
    sites, gamma = point
    problem = problem.with_sites(sites)
    if gamma is None:
        return Surrogate(problem, sites, background=None)
    a = problem.matrix.operator.to_dense()
    energies, vectors = row_spectrum(a)
    whitener = vectors / jnp.sqrt(1 + gamma / problem.noise_var * jnp.maximum(energies, 0)) @ vectors.T
    matrix = dataclasses.replace(problem.matrix, operator=Dense(whitener @ a))
    problem = dataclasses.replace(problem, matrix=matrix, y=problem.y @ whitener)
    return Surrogate(problem, sites, Background(problem, whitener, gamma))


class Expansion(NamedTuple):
    """Where a likelihood's sites were fitted, for the chains to run on."""

    cavity: Cavity
    logs: LogParameters
    background: Scalar | None  # its γ

    def make_point(self, problem: Problem) -> SitePoint:
        return SitePoint(problem.observed.fit_sites(self.cavity, self.logs, shared=False), self.background)


class SiteStep(FixedPoint):
    """One step of expectation propagation, on a few of the chains' draws."""

    problem: Problem
    draws: Configuration  # along a first axis

    @staticmethod
    def of(problem: Problem, average: Average) -> "SiteStep":
        quantiles = (jnp.arange(SITE_DRAWS, dtype=problem.y_unit.dtype) + 0.5) / SITE_DRAWS
        return SiteStep(problem, average.pick_draws(quantiles))

    def fit_rows(
        self, point: SitePoint, weigh: Callable[[DrawValues], DrawValues]
    ) -> tuple[RowFit, Scalar | None, DrawValues]:
        """Average the draws' fits. Also return the background's next γ, and each draw's log evidence.

        `weigh` takes that evidence to the draws' log weights.
        """
        gaussian, _, background = make_surrogate(self.problem, point)
        evidence, by_draw = lax.map(partial(_fit_draw, Layout.of(gaussian)), self.draws)
        rows = _mix_draws(jax.nn.softmax(weigh(evidence)), by_draw, gaussian.noise_var)
        if background is None:
            return rows, None, evidence
        return background.extend_fit(rows), background.update_gamma(rows.residual), evidence

    def update(self, point: SitePoint) -> SitePoint:
        rows, gamma, _ = self.fit_rows(point, lambda evidence: evidence - lax.stop_gradient(evidence))
        return SitePoint(self.problem.observed.renew_sites(point.sites, *rows), gamma)

    def units(self, point: SitePoint) -> SitePoint:
        return point._replace(sites=point.sites.units)


class _Round(NamedTuple):
    average: Average
    following: Expansion
    drift: Scalar  # of the log of the sites' mean precision
    settled: Flag
    number: Count


def run_rounds(problem: Problem, guess: Guess | None, most_sweeps: Count) -> Average:
    """Run the chains and fit the sites in turn, until the sites settle."""
    layout = Layout.of(problem)
    warm = WarmStart.of(problem, guess)

    def sample_supports(expansion: Expansion, last: Average | None) -> Average:
        gaussian = make_surrogate(problem, expansion.make_point(problem)).problem
        return run_chains(gaussian, last, warm, most_sweeps)._replace(expansion=expansion)

    def needs_round(last: _Round) -> Flag:
        return ~last.settled & (last.number < MOST_ROUNDS)

    def run_round(last: _Round) -> _Round:
        average = sample_supports(last.following, last.average)
        following, has_stayed, drift = _fit_sites(problem, last.following, average)
        # With few rows, the luck of the draws alone sends the precision back and forth.
        swings = (drift * last.drift < 0) & (last.number > 1)
        settled = has_stayed & ((jnp.abs(drift) < STEADY) | swings)
        return _Round(average=average, following=following, drift=drift, settled=settled, number=last.number + 1)

    background = _guess_background(problem) if problem.observed.background else None
    cavity, logs = problem.observed.make_first_cavity(problem.y, shared=False)
    expansion = Expansion(cavity, logs, background)
    if guess is not None and warm is not None:
        expansion = select(warm.usable, _resume_expansion(problem, expansion, guess), expansion)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(sample_supports, expansion, None))
    first = _Round(
        average=blank._replace(optimum=start_cold(layout, choose_room(layout), layout.y)),
        following=expansion,
        drift=jnp.zeros_like(problem.y_unit),
        settled=jnp.array(False),
        number=jnp.zeros_like(most_sweeps),
    )
    first, _ = varying_alike((first, problem))
    last = lax.while_loop(needs_round, run_round, first)
    return last.average._replace(finished=last.average.finished & last.settled)


def _resume_expansion(problem: Problem, first: Expansion, guess: Guess) -> Expansion:
    """Expand about the guess's z. Its posterior stands in for the cavity, which one round mends."""
    a = problem.matrix.operator
    variance = abs2(a.to_dense()) @ jnp.mean(guess.posterior.variance, axis=0) + problem.floor
    logs = first.logs.at[0].set(jnp.log(guess.hyper.noise_var + problem.floor))
    return first._replace(cavity=Cavity(a.forward(guess.posterior.mean), variance), logs=logs)


def _fit_sites(problem: Problem, expansion: Expansion, average: Average) -> tuple[Expansion, Flag, Scalar]:
    """Fit the sites to the chains' draws. Also say whether z has stayed within its error, and how they have drifted."""
    step = SiteStep.of(problem, average)

    def update_sites(carry: tuple[SitePoint, DrawValues], number: Count) -> tuple[tuple, tuple]:
        point, first_evidence = carry
        sites = point.sites
        # As the sites move, each draw's weight moves with its evidence.
        rows, gamma, evidence = step.fit_rows(point, lambda evidence: (number > 0) * (evidence - first_evidence))
        following = Expansion(problem.observed.find_cavity(sites, *rows), sites.logs, gamma)
        renewed = SitePoint(problem.observed.renew_sites(sites, *rows), gamma)
        first_evidence = jnp.where(number == 0, evidence, first_evidence)
        return (renewed, first_evidence), (following, sites.gaussians.precision, jnp.sum(rows.leverage))

    first = (expansion.make_point(problem), jnp.zeros_like(step.draws.gamma[:, 0]))
    _, (steps, precisions, determined) = lax.scan(update_sites, first, jnp.arange(SITE_STEPS))
    moved = jnp.sum(precisions[-1] * jnp.mean(abs2(steps.cavity.mean[-1] - steps.cavity.mean[0]), axis=0))
    drift = jnp.log(jnp.mean(precisions[-1]) / jnp.mean(precisions[0]))
    return jax.tree.map(lambda part: part[-1], steps), moved < determined[-1] + 1, drift


def _fit_draw(layout: Layout, draw: Configuration) -> tuple[Scalar, RowFit]:
    """Return the log evidence of one draw's atoms, and their fit to the rows."""
    atoms, gamma, _ = draw.sort_atoms()
    noise_var = layout.problem.noise_var
    fit = fit_atoms(layout, atoms, AtomHyper(gamma, noise_var[None], jnp.zeros_like(noise_var)))
    assert fit.rows is not None
    return fit.log_evidence, fit.rows


def _mix_draws(weights: DrawValues, by_draw: RowFit, noise_var: Scalar) -> RowFit:
    """Average the fits, which have a first axis for the draws."""
    residual = jnp.tensordot(weights, by_draw.residual, 1)
    free = 1 - weights @ by_draw.leverage
    between = weights @ jnp.mean(abs2(by_draw.residual - residual), axis=1) / noise_var
    # To first order their spread adds to the leverage, which must stay below one.
    return RowFit(residual, 1 - free + free * between / (free + between))
