"""SBL on the atoms of one support, by MacKay's update. It gives the sparse answer, β, and the derivatives."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._loop.adjoint import FixedPoint
from .._model.frames import Chain, energy, from_modes, lag_correlation, modes
from .._model.hyper import Estimate, Hyper, Moments
from .._model.problem import Problem
from .._rules import estimates
from .._solvers.base import Algorithm, Step
from .._solvers.vector_amp import tolerances
from .._support.control import anywhere
from .._support.kernels import in_one_kernel, sums, total, totals
from .._support.numerics import Flag, Scalar, abs2, divide, eps, is_single
from .._support.spectra import inverse_root
from .chain import Start
from .layout import Atoms, ByDictionary, Layout
from .schedule import QUENCH_ATOMS
from .tableau import ROUNDING


class Settings(NamedTuple):
    gamma: Float[Array, " k"]
    noise_vars: ByDictionary
    beta: Scalar


class Fit(NamedTuple):
    posterior: Chain  # each part is (f, t, r)
    determined: Float[Array, "f r"]  # how many of each coefficient's values the data determine
    misfit: ByDictionary
    log_evidence: Scalar


class Point(NamedTuple):
    settings: Settings
    posterior: Chain

    @property
    def noise_var(self) -> Scalar:
        return jnp.mean(self.settings.noise_vars)


class Iterate(NamedTuple):
    point: Point  # its posterior is that at its settings
    following: Settings

    @property
    def noise_var(self) -> Scalar:
        return self.point.noise_var

    @property
    def beta(self) -> Scalar:
        return self.point.settings.beta


class Refit(Algorithm, FixedPoint):
    layout: Layout
    start: Start  # packed
    trusted: Flag  # unless the search for the atoms ran to its end, this does not converge

    @property
    def problem(self) -> Problem:
        return self.layout.problem

    def begin(self, start: Estimate | None) -> Iterate:
        (count, d, _), y, beta = self.layout.shape, self.problem.y, self.problem.given.beta
        settings = Settings(*self.start[1:], lag_correlation(y) if beta is None else beta)
        zeros = jnp.zeros_like(y, shape=(count, len(y), len(self.start.atoms) * d))
        settings = under_given(self.problem, settings)
        return Iterate(Point(settings, Chain(zeros, zeros.real, zeros.real[:, 1:])), settings)

    def step(self, state: Iterate, tol: Scalar | None, unrolled: bool) -> Step:
        settings, (following, posterior) = state.following, self.update(state.point._replace(settings=state.following))
        step, power, error = totals(
            abs2(posterior.mean - state.point.posterior.mean), abs2(posterior.mean), posterior.variance
        )
        report = _progress(step, power, error, settings[1:], following[1:], self.trusted)
        return report._replace(state=Iterate(Point(settings, posterior), following))

    def update(self, point: Point) -> Point:
        layout, problem, (gamma, noise_vars, beta) = self.layout, self.problem, point.settings
        (count, d, g), frames = layout.shape, problem.frames
        posterior, determined, misfit, _ = fitted(layout, self.start.atoms, point.settings)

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
            before, after = (jnp.tile(jnp.repeat(part, d), count) for part in (gamma, expected))
            chains = Chain(*(jnp.hstack(part) for part in posterior))
            moments = Moments(chains, before, determined.ravel() / before, before, beta, before)
            beta = estimates.next_beta(problem, Hyper(before, noise_vars[0], beta), moments, after, hasten=True)
        return Point(under_given(problem, Settings(following, noise_vars, beta)), posterior)

    def units(self, point: Point) -> Point:
        (gamma, noise_vars, beta), least = point.settings, jnp.min(point.settings.noise_vars)
        each = noise_vars[:, None, None]
        return Point(Settings(jnp.sqrt(least * (gamma + least)), noise_vars, 1 - beta**2), Chain(each**0.5, each, each))


def under_given(problem: Problem, settings: Settings) -> Settings:
    _, noise_var, beta = problem.given
    noise_vars = settings.noise_vars if noise_var is None else jnp.full_like(settings.noise_vars, noise_var)
    return Settings(settings.gamma, noise_vars, settings.beta if beta is None else beta)


@in_one_kernel
def _progress(
    step: Scalar, power: Scalar, error: Scalar, before: tuple[Array, Array], after: tuple[Array, Array], trusted: Flag
) -> Step:
    power += eps(power.dtype) * jnp.min(before[0])
    steady = jnp.all(estimates.is_steady(after[0], before[0])) & estimates.is_steady(
        1 - after[1] ** 2, 1 - before[1] ** 2
    )
    return Step(None, step / power, *tolerances(error, power), steady & trusted)


@eqx.filter_jit
def fitted(layout: Layout, atoms: Atoms, settings: Settings) -> Fit:
    """The posterior given the atoms. If they are few, so is the work."""
    room, (_, d, g) = len(atoms), layout.shape
    if room <= 2 * QUENCH_ATOMS:
        return _fitted(layout, atoms, settings)

    def few() -> Fit:
        fit = _fitted(layout, atoms[:QUENCH_ATOMS], settings._replace(gamma=settings.gamma[:QUENCH_ATOMS]))
        wider = jax.tree.map(lambda x: jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, (room - QUENCH_ATOMS) * d)]), fit[:2])
        return fit._replace(posterior=wider[0], determined=wider[1])

    # The checkpoint keeps a branch that is not taken from filling its residuals with zeros.
    return lax.cond(anywhere(atoms[QUENCH_ATOMS] < g), jax.checkpoint(lambda: _fitted(layout, atoms, settings)), few)


def _fitted(layout: Layout, atoms: Atoms, settings: Settings) -> Fit:
    (gamma, noise_vars, beta), (_, d, g) = settings, layout.shape
    columns, (scales, basis) = layout.columns(layout.positions(atoms)), modes(beta, layout.problem.frames)
    gram, used = jnp.einsum("fim,fjm->fij", columns.conj(), columns), jnp.repeat(atoms < g, d)
    # Below this ridge, rounding could leave the Gram matrix indefinite.
    least = eps(gram.dtype) * (ROUNDING + total(used.astype(beta.dtype))) * jnp.diagonal(gram, 0, 1, 2).real

    def solved(b: Inexact[Array, "r m"], gram: Array, least: Array, y: Inexact[Array, " m"], ridge: Array) -> tuple:
        half = inverse_root(gram, jnp.maximum(ridge, least))

        # Further steps win back what the Gram matrix rounded off.
        mean, residual = jnp.zeros_like(y, shape=len(b)), y
        for _ in range(4 if is_single(y.dtype) else 2):
            mean += (half @ (b.conj() @ residual - ridge * mean)) @ half.conj()
            residual = y - mean @ b
        volume, penalty = totals(-jnp.log(abs2(jnp.diag(half)) * ridge), ridge * abs2(mean))
        return mean, sums(abs2(half).T)[0], total(abs2(residual)), volume, penalty

    def mode(part: tuple[Inexact[Array, "f m"], Float[Array, "f r"]]) -> tuple:
        return jax.vmap(solved)(columns, gram, least, *part)

    ridges = noise_vars[:, None] / (scales[:, None, None] * jnp.repeat(gamma, d))
    mean, spread, misfit, volume, penalty = lax.map(
        mode, (jnp.einsum("ts,ftm->sfm", basis.astype(layout.y.dtype), layout.y), ridges)
    )
    posterior = jax.vmap(from_modes, (None, 1, 1))(basis, mean, jnp.where(used, noise_vars[:, None] * spread, 0))
    determined = jnp.where(used, jnp.sum(jnp.maximum(1 - ridges * spread, 0), axis=0), 0)
    misfit = jnp.sum(misfit, axis=0) + layout.problem.leftover
    cost = jnp.sum(volume + penalty / noise_vars + layout.rows * jnp.log(noise_vars)) + jnp.sum(misfit / noise_vars)
    return Fit(posterior, determined, misfit, -layout.half * cost)
