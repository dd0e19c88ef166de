"""SBL on the atoms of one support, by MacKay's update. It gives the sparse answer, β, and the derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._amp.vector_amp import tolerances
from .._core.frames import Chain, energy, lag_correlation
from .._core.hyper import Estimate
from .._core.implicit import FixedPoint
from .._core.problem import Problem
from .._core.solver import Algorithm, Step
from .._em import estimates
from .._likelihoods.sites import Sites
from .._numerics.kernels import in_one_kernel, totals
from .._numerics.scalars import Scalar, abs2, divide, eps
from .chain import Start
from .fit import Settings, fitted
from .layout import Layout


class Point(NamedTuple):
    settings: Settings
    posterior: Chain
    sites: Sites | None

    @property
    def noise_var(self) -> Scalar:
        return jnp.mean(self.settings.noise_vars)


class Iterate(NamedTuple):
    point: Point  # its posterior is that at its settings
    following: Point

    @property
    def noise_var(self) -> Scalar:
        return self.point.noise_var if self.point.sites is None else jnp.mean(self.point.sites.noise_var)

    @property
    def beta(self) -> Scalar:
        return self.point.settings.beta


class Refit(Algorithm, FixedPoint):
    layout: Layout
    start: Start  # packed
    sites: Sites | None  # the first, if they are to be fitted too

    @property
    def problem(self) -> Problem:
        return self.layout.problem

    def begin(self, start: Estimate | None) -> Iterate:
        (count, d, _), y, beta = self.layout.shape, self.problem.y, self.problem.given.beta
        settings = Settings(*self.start[1:], lag_correlation(y) if beta is None else beta)
        zeros = jnp.zeros_like(y, shape=(count, len(y), len(self.start.atoms) * d))
        point = Point(settings.under(self.problem), Chain(zeros, zeros.real, zeros.real[:, 1:]), self.sites)
        return Iterate(point, point)

    def step(self, state: Iterate, tol: Scalar | None, unrolled: bool) -> Step:
        last, following = state.following, self.update(state.following)
        mean, variance, _ = following.posterior
        step, power, error = totals(abs2(mean - last.posterior.mean), abs2(mean), variance)
        report = _progress(step, power, error, last.settings[1:], following.settings[1:])
        return report._replace(state=Iterate(last._replace(posterior=following.posterior), following))

    def update(self, point: Point) -> Point:
        layout, sites = self.layout.under(point.sites), point.sites
        problem, (count, d, g), frames = layout.problem, layout.shape, layout.problem.frames
        gamma, noise_vars, beta = settings = point.settings if sites is None else point.settings.under(problem)
        posterior, determined, _, misfit, _, rows = fitted(layout, self.start.atoms, settings)
        if sites is not None and rows is not None:
            sites = problem.observed.renewed(sites, *rows)

        def by_atom(values: Float[Array, "f r"]) -> Float[Array, " k"]:
            return jnp.sum(values.reshape(count, -1, d), axis=(0, 2))

        power, values = by_atom(jax.vmap(energy, (0, None))(posterior.mean, beta)), count * frames * d
        # The sampler has found each atom to be needed, so no γ falls far below the noise.
        following = jnp.where(
            self.start.atoms < g, divide(power, by_atom(determined)) + jnp.min(noise_vars) / values, 1
        )
        # Half a value of the last σ² is added to the misfit. That keeps it from zero where the atoms span the rows.
        freedom = jnp.maximum(frames * layout.rows - jnp.sum(determined, axis=1), 0.25)
        noise_vars = jnp.maximum((misfit + noise_vars / 2) / freedom, problem.floor)
        if problem.given.beta is None:
            expected = (power + gamma * (values - by_atom(determined))) / values
            chains, each = Chain(*(jnp.hstack(part) for part in posterior)), jnp.tile(jnp.repeat(expected, d), count)
            beta = estimates.learned_beta(beta, chains, determined.ravel() / frames, each, hasten=True)
        return Point(Settings(following, noise_vars, beta).under(problem), posterior, sites)

    def units(self, point: Point) -> Point:
        (gamma, noise_vars, beta), least = point.settings, jnp.min(point.settings.noise_vars)
        each, settings = noise_vars[:, None, None], Settings(jnp.sqrt(least * (gamma + least)), noise_vars, 1 - beta**2)
        return Point(settings, Chain(each**0.5, each, each), None if point.sites is None else point.sites.units)


@in_one_kernel
def _progress(
    step: Scalar, power: Scalar, error: Scalar, before: tuple[Array, Array], after: tuple[Array, Array]
) -> Step:
    power += eps(power.dtype) * jnp.min(before[0])
    steady = jnp.all(estimates.is_steady(after[0], before[0])) & estimates.is_steady(
        1 - after[1] ** 2, 1 - before[1] ** 2
    )
    return Step(None, step / power, *tolerances(error, power), steady)
