"""The posterior of x given the atoms and their γ, and SBL on those atoms by MacKay's update.

That refit gives the sparse answer, β, and the derivatives.
"""

import itertools
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._core.frames import Moments, cut_off_negatives, find_modes, lag_correlation, learn_beta, prior_energy
from .._core.gaussian import ColumnFit, estimate_noise, fit_columns, is_steady
from .._core.guess import Guess
from .._core.implicit import FixedPoint
from .._core.loop import Algorithm, Step, choose_tolerances
from .._core.problem import Problem
from .._core.sites import Cavity, Gaussians, Sites
from .._numerics.arrays import Scalar, abs2, divide, eps
from .._numerics.control import anywhere
from .chain import Configuration
from .layout import Atoms, ByDictionary, Layout
from .schedule import GREEDY_ATOMS
from .tableau import find_least_ridge

Coefficients = Inexact[Array, "f t r"]

# Steps of expectation propagation for x ≥ 0. The first is exact where the errors are uncorrelated.
POSITIVE_STEPS = 8


class AtomHyper(NamedTuple):
    """The hyperparameters of a fit on some atoms."""

    gamma: Float[Array, " k"]
    noise_vars: ByDictionary
    beta: Scalar

    def with_given(self, problem: Problem) -> "AtomHyper":
        """Take the σ² and β that the problem gives, and keep the rest."""
        _, noise_var, beta = problem.given
        noise_vars = self.noise_vars if noise_var is None else jnp.full_like(self.noise_vars, noise_var)
        return AtomHyper(self.gamma, noise_vars, self.beta if beta is None else beta)


class RowFit(NamedTuple):
    """What a likelihood's sites need to know of a fit."""

    residual: Inexact[Array, "t m"]
    leverage: Float[Array, " m"]


class AtomFit(NamedTuple):
    posterior: Moments  # each part is (f, t, r)
    determined: Float[Array, "f r"]  # how many of each coefficient's values the data determine
    draw: Coefficients | None
    misfit: ByDictionary
    log_evidence: Scalar
    rows: RowFit | None  # under a likelihood


@eqx.filter_jit
def fit_atoms(layout: Layout, atoms: Atoms, hyper: AtomHyper, normal: Coefficients | None = None) -> AtomFit:
    """Find the posterior on some sorted atoms; if they are few, so is the work. `normal` variates give a draw."""
    _, d, g = layout.shape
    room = len(atoms)
    fit = _fit_positive if layout.problem.structure.positive else _fit_gaussian

    def fit_leading(size: int) -> AtomFit:
        def pad_to_room(x: Array) -> Array:
            return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, (room - size) * d)])

        own_normal = None if normal is None else normal[..., : size * d]
        found = fit(layout, atoms[:size], hyper._replace(gamma=hyper.gamma[:size]), own_normal)
        return found._replace(
            posterior=jax.tree.map(pad_to_room, found.posterior),
            determined=pad_to_room(found.determined),
            draw=None if found.draw is None else pad_to_room(found.draw),
        )

    sizes = _list_sizes(room)
    if not sizes:
        return fit(layout, atoms, hyper, normal)
    too_small = jnp.stack([anywhere(atoms[size] < g) for size in sizes])
    # The checkpoint keeps a branch that is not taken from filling its residuals with zeros.
    larger = [jax.checkpoint(partial(fit_leading, size)) for size in [*sizes[1:], room]]
    return lax.switch(jnp.sum(too_small, dtype=jnp.int32), [partial(fit_leading, sizes[0]), *larger])


def _list_sizes(room: int) -> list[int]:
    """List the numbers of atoms, well below the room, for which a fit is compiled too."""
    sizes = (GREEDY_ATOMS * 3**power for power in itertools.count())
    return list(itertools.takewhile(lambda size: 5 * size < 2 * room, sizes))


def _fit_gaussian(
    layout: Layout, atoms: Atoms, hyper: AtomHyper, normal: Coefficients | None, sites: Gaussians | None = None
) -> AtomFit:
    """Fit each mode of the frames for itself. `sites` are further factors of the prior."""
    gamma, noise_vars, beta = hyper
    _, d, g = layout.shape
    used = jnp.repeat(atoms < g, d)
    columns = layout.gather_columns(layout.locate_members(atoms))
    gram = jnp.einsum("fim,fjm->fij", columns.conj(), columns)
    size = jnp.sum(atoms < g, dtype=beta.dtype)
    least_ridge = find_least_ridge(layout, size) * jnp.diagonal(gram, axis1=1, axis2=2).real
    scales, basis = find_modes(beta, layout.problem.frames)

    def to_modes(frames: Inexact[Array, "f t _"]) -> Inexact[Array, "t f _"]:
        return basis.to_modes(frames).swapaxes(0, 1)

    def fit_mode(
        inputs: tuple[Array, Array, Array | None, Array | None],
    ) -> tuple[ColumnFit, Array | None, Array | None]:
        y, ridge, pull, variates = inputs
        fit = jax.vmap(fit_columns)(columns, gram, y, ridge, least_ridge, pull)
        leverage = None
        if layout.problem.structure.observed is not None:
            leverage = jnp.sum(abs2(fit.inverse_root @ columns.conj()), axis=1)
        error = None if variates is None else jnp.einsum("fi,fij->fj", variates, fit.inverse_root.conj())
        # The roots of all the modes together would take much memory, so none is kept.
        return fit._replace(inverse_root=fit.inverse_root[:, :0]), leverage, error

    prior = jnp.where(layout.mark_noise(atoms), 1, scales[:, None]) * gamma  # a noise atom is white
    prior_ridges = noise_vars[:, None] / jnp.repeat(prior, d, axis=1)[:, None]
    ridges = prior_ridges if sites is None else prior_ridges + noise_vars * sites.precision
    pulls = None if sites is None else noise_vars * to_modes(sites.pull[None])
    variates = None if normal is None else normal.swapaxes(0, 1)
    fits, leverages, errors = lax.map(fit_mode, (to_modes(layout.y), ridges, pulls, variates))  # (t, f, ...)

    variances = jnp.where(used, noise_vars[:, None] * fits.spread, 0)
    misfit = jnp.sum(fits.misfit, axis=0) + layout.problem.leftover
    cost = jnp.sum(fits.volume + fits.penalty / noise_vars + layout.rows * jnp.log(noise_vars))
    cost += jnp.sum(misfit / noise_vars)
    draw = None
    if errors is not None:
        draw = basis.to_frames((fits.mean + jnp.sqrt(noise_vars)[:, None] * errors).swapaxes(0, 1))
    rows = None
    if leverages is not None:
        rows = RowFit(basis.to_frames(fits.residual[:, 0]), jnp.mean(leverages[:, 0], axis=0))
    return AtomFit(
        posterior=jax.vmap(Moments.from_modes, (None, 1, 1))(basis, fits.mean, variances),
        determined=jnp.where(used, jnp.sum(jnp.maximum(1 - prior_ridges * fits.spread, 0), axis=0), 0),
        draw=draw,
        misfit=misfit,
        log_evidence=-layout.half * cost,
        rows=rows,
    )


def _fit_positive(layout: Layout, atoms: Atoms, hyper: AtomHyper, normal: Coefficients | None) -> AtomFit:
    """Fit under x ≥ 0, with a site for each bound. The few draws that the sites let through it are reflected."""

    def update_sites(sites: Gaussians, _: None) -> tuple[Gaussians, tuple[AtomFit, Scalar]]:
        fit = _fit_gaussian(layout, atoms, hyper, normal, sites)
        mean, variance, lag = (part[0] for part in fit.posterior)
        cavity = sites.remove_from(mean, variance)
        log_mass, cut = cut_off_negatives(Moments(cavity.mean, cavity.variance, lag))
        slope = divide(cut.mean - cavity.mean, cavity.variance)
        lost = 1 - divide(cut.variance, cavity.variance, 1.0)
        shared = Cavity(cavity.mean, jnp.mean(cavity.variance, axis=0))
        following = Gaussians.match_scores(shared, slope, divide(jnp.mean(lost, axis=0), shared.variance))
        fit = fit._replace(posterior=Moments(*(part[None] for part in cut)))
        return sites.move_towards(following), (fit, jnp.sum(log_mass))

    zeros = jnp.zeros_like(layout.y, shape=(layout.problem.frames, len(atoms) * layout.width))
    _, (fits, log_masses) = lax.scan(update_sites, Gaussians(zeros, zeros[0]), length=POSITIVE_STEPS)
    fit = jax.tree.map(lambda steps: steps[-1], fits)
    draw = None if fit.draw is None else jnp.abs(fit.draw)
    return fit._replace(draw=draw, log_evidence=fits.log_evidence[0] + log_masses[0])


class RefitPoint(NamedTuple):
    hyper: AtomHyper
    posterior: Moments
    sites: Sites | None

    @property
    def noise_var(self) -> Scalar:
        return jnp.mean(self.hyper.noise_vars)


class RefitState(NamedTuple):
    point: RefitPoint  # its posterior is that at its hyperparameters
    following: RefitPoint

    @property
    def noise_var(self) -> Scalar:
        return self.point.noise_var if self.point.sites is None else jnp.mean(self.point.sites.noise_var)

    @property
    def beta(self) -> Scalar:
        return self.point.hyper.beta


class Refit(Algorithm, FixedPoint):
    """SBL on the atoms of one support, by MacKay's update."""

    layout: Layout
    start: Configuration  # with its atoms sorted
    sites: Sites | None  # the first, if they are to be fitted too

    @property
    def problem(self) -> Problem:
        return self.layout.problem

    def begin(self, start: Guess | None) -> RefitState:
        f, d, _ = self.layout.shape
        y = self.problem.y
        beta = lag_correlation(y) if self.problem.given.beta is None else self.problem.given.beta
        hyper = AtomHyper(self.start.gamma, self.start.noise_vars, beta).with_given(self.problem)
        zeros = jnp.zeros_like(y, shape=(f, len(y), len(self.start.atoms) * d))
        point = RefitPoint(hyper, Moments(zeros, zeros.real, zeros.real[:, 1:]), self.sites)
        return RefitState(point, point)

    def step(self, state: RefitState, tol: Scalar | None, unrolled: bool) -> Step:
        last = state.following
        following = self.update(last)
        mean, variance, _ = following.posterior
        power = jnp.sum(abs2(mean)) + eps(variance.dtype) * jnp.min(last.hyper.noise_vars)
        default_tol, enough = choose_tolerances(jnp.sum(variance), power)
        steady_noise = jnp.all(is_steady(following.hyper.noise_vars, last.hyper.noise_vars))
        steady_beta = is_steady(1 - following.hyper.beta**2, 1 - last.hyper.beta**2)
        return Step(
            state=RefitState(last._replace(posterior=following.posterior), following),
            change=jnp.sum(abs2(mean - last.posterior.mean)) / power,
            tol=default_tol,
            enough=enough,
            content=steady_noise & steady_beta,
        )

    def update(self, point: RefitPoint) -> RefitPoint:
        """Fit the atoms at the point's hyperparameters, and update those and the sites from that fit."""
        sites = point.sites
        layout = self.layout.with_sites(sites)
        problem = layout.problem
        f, d, g = layout.shape
        hyper = point.hyper if sites is None else point.hyper.with_given(problem)
        fit = fit_atoms(layout, self.start.atoms, hyper)
        if sites is not None and fit.rows is not None:
            sites = problem.observed.renew_sites(sites, fit.rows.residual, fit.rows.leverage)

        def sum_by_atom(values: Float[Array, "f r"]) -> Float[Array, " k"]:
            return jnp.sum(values.reshape(f, -1, d), axis=(0, 2))

        values = layout.values_per_group
        is_noise = jnp.repeat(jnp.broadcast_to(layout.mark_noise(self.start.atoms), hyper.gamma.shape), d)
        power = sum_by_atom(jax.vmap(prior_energy, (0, None))(fit.posterior.mean, jnp.where(is_noise, 0, hyper.beta)))
        determined = sum_by_atom(fit.determined)
        # The sampler has found each atom to be needed, so no γ falls far below the noise.
        gamma = jnp.where(self.start.atoms < g, divide(power, determined) + jnp.min(hyper.noise_vars) / values, 1)

        # Half a value of the last σ² is added to the misfit. That keeps it from zero where the atoms span the rows.
        freedom = problem.frames * layout.rows - jnp.sum(fit.determined, axis=1)
        noise_vars = estimate_noise(fit.misfit + hyper.noise_vars / 2, freedom, problem.floor, least_freedom=0.25)

        beta = hyper.beta
        if problem.given.beta is None:
            expected = (power + hyper.gamma * (values - determined)) / values
            by_member = jnp.tile(jnp.repeat(expected, d), f)
            joined = Moments(*(jnp.hstack(part) for part in fit.posterior))
            informed = jnp.where(is_noise, 0, fit.determined).ravel() / problem.frames
            beta = learn_beta(beta, joined, informed, by_member, hasten=True)
        return RefitPoint(AtomHyper(gamma, noise_vars, beta).with_given(problem), fit.posterior, sites)

    def units(self, point: RefitPoint) -> RefitPoint:
        gamma, noise_vars, beta = point.hyper
        least = jnp.min(noise_vars)
        variance = noise_vars[:, None, None]
        return RefitPoint(
            hyper=AtomHyper(jnp.sqrt(least * (gamma + least)), noise_vars, 1 - beta**2),
            posterior=Moments(variance**0.5, variance, variance),
            sites=None if point.sites is None else point.sites.units,
        )
