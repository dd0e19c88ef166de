"""The posterior of x, given the atoms and their γ."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._core.frames import Chain, from_modes, modes, not_negative
from .._core.problem import Problem
from .._likelihoods.sites import Cavity, Gaussians
from .._numerics.control import anywhere
from .._numerics.kernels import sums, total, totals
from .._numerics.scalars import Scalar, abs2, divide, is_single
from .._numerics.spectra import inverse_root
from .layout import Atoms, ByDictionary, Layout
from .schedule import QUENCH_ATOMS
from .tableau import least_ridge

Coefficients = Inexact[Array, "f t r"]
Rows = tuple[Inexact[Array, "t m"], Float[Array, " m"]]  # the residual and the leverage

# Steps of expectation propagation for x ≥ 0. The first is exact where the errors are uncorrelated.
POSITIVE_STEPS = 8


class Settings(NamedTuple):
    gamma: Float[Array, " k"]
    noise_vars: ByDictionary
    beta: Scalar

    def under(self, problem: Problem) -> "Settings":
        """The values that it gives, and these for the rest."""
        _, noise_var, beta = problem.given
        noise_vars = self.noise_vars if noise_var is None else jnp.full_like(self.noise_vars, noise_var)
        return Settings(self.gamma, noise_vars, self.beta if beta is None else beta)


class Fit(NamedTuple):
    posterior: Chain  # each part is (f, t, r)
    determined: Float[Array, "f r"]  # how many of each coefficient's values the data determine
    draw: Coefficients | None
    misfit: ByDictionary
    log_evidence: Scalar
    rows: Rows | None  # under a likelihood


@eqx.filter_jit
def fitted(layout: Layout, atoms: Atoms, settings: Settings, normal: Coefficients | None = None) -> Fit:
    """Standard `normal` variates give a draw. If the atoms are few, so is the work."""
    room, (_, d, g) = len(atoms), layout.shape
    fit = _positive if layout.problem.structure.positive else _gaussian
    if room <= 3 * QUENCH_ATOMS:
        return fit(layout, atoms, settings, normal)

    def few() -> Fit:
        some = None if normal is None else normal[..., : QUENCH_ATOMS * d]
        small = fit(layout, atoms[:QUENCH_ATOMS], settings._replace(gamma=settings.gamma[:QUENCH_ATOMS]), some)
        more = (0, (room - QUENCH_ATOMS) * d)
        return Fit._make(jax.tree.map(lambda x: jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [more]), small[:3]) + small[3:])

    # The checkpoint keeps a branch that is not taken from filling its residuals with zeros.
    return lax.cond(
        anywhere(atoms[QUENCH_ATOMS] < g), jax.checkpoint(lambda: fit(layout, atoms, settings, normal)), few
    )


def _gaussian(
    layout: Layout, atoms: Atoms, settings: Settings, normal: Coefficients | None, sites: Gaussians | None = None
) -> Fit:
    """`sites` are further factors of the prior."""
    (gamma, noise_vars, beta), (_, d, g), y = settings, layout.shape, layout.y
    columns, (scales, basis) = layout.columns(layout.positions(atoms)), modes(beta, layout.problem.frames)
    gram, used = jnp.einsum("fim,fjm->fij", columns.conj(), columns), jnp.repeat(atoms < g, d)
    least = least_ridge(layout, total((atoms < g).astype(beta.dtype))) * jnp.diagonal(gram, 0, 1, 2).real
    by_row = layout.problem.structure.observed is not None

    def solved(b: Array, gram: Array, least: Array, y: Array, ridge: Array, pull: Array | None, normal: Array) -> tuple:
        half = inverse_root(gram, jnp.maximum(ridge, least))

        # Further steps win back what the Gram matrix rounded off.
        mean, residual = jnp.zeros_like(y, shape=len(b)), y
        for _ in range(4 if is_single(y.dtype) else 2):
            slope = b.conj() @ residual - ridge * mean
            mean += (half @ (slope if pull is None else slope + pull)) @ half.conj()
            residual = y - mean @ b
        volume, penalty = totals(-jnp.log(abs2(jnp.diag(half)) * ridge), ridge * abs2(mean))
        rows = (residual, jnp.sum(abs2(half @ b.conj()), axis=0)) if by_row else None
        error = None if normal is None else normal @ half.conj()
        return mean, sums(abs2(half).T)[0], total(abs2(residual)), volume, penalty, rows, error

    def to_modes(frames: Inexact[Array, "f t _"]) -> Inexact[Array, "t f _"]:
        return basis.to_modes(frames).swapaxes(0, 1)

    ridges = noise_vars[:, None] / (scales[:, None, None] * jnp.repeat(gamma, d))
    whole, pull = ridges, None
    if sites is not None:
        whole, pull = ridges + noise_vars * sites.precision, noise_vars * to_modes(sites.pull[None])
    mean, spread, misfit, volume, penalty, rows, error = lax.map(
        lambda mode: jax.vmap(solved)(columns, gram, least, *mode),
        (to_modes(y), whole, pull, None if normal is None else normal.swapaxes(0, 1)),
    )
    posterior = jax.vmap(from_modes, (None, 1, 1))(basis, mean, jnp.where(used, noise_vars[:, None] * spread, 0))
    determined = jnp.where(used, jnp.sum(jnp.maximum(1 - ridges * spread, 0), axis=0), 0)
    draw = None if error is None else basis.to_frames((mean + jnp.sqrt(noise_vars)[:, None] * error).swapaxes(0, 1))
    misfit = jnp.sum(misfit, axis=0) + layout.problem.leftover
    cost = jnp.sum(volume + penalty / noise_vars + layout.rows * jnp.log(noise_vars)) + jnp.sum(misfit / noise_vars)
    rows = None if rows is None else (basis.to_frames(rows[0][:, 0]), jnp.mean(rows[1][:, 0], axis=0))
    return Fit(posterior, determined, draw, misfit, -layout.half * cost, rows)


def _positive(layout: Layout, atoms: Atoms, settings: Settings, normal: Coefficients | None) -> Fit:
    """Each coefficient has a site for its bound. The few draws that the sites let through it are reflected."""

    def step(sites: Gaussians, _: None) -> tuple[Gaussians, tuple[Fit, Scalar]]:
        fit = _gaussian(layout, atoms, settings, normal, sites)
        mean, variance, lag = (part[0] for part in fit.posterior)
        cavity = sites.removed(mean, variance)
        log_mass, cut = not_negative(Chain(*cavity, lag))
        slope, lost = divide(cut.mean - cavity.mean, cavity.variance), 1 - divide(cut.variance, cavity.variance, 1.0)
        shared = Cavity(cavity.mean, jnp.mean(cavity.variance, axis=0))
        following = Gaussians.fitted(shared, slope, divide(jnp.mean(lost, axis=0), shared.variance))
        fit = fit._replace(posterior=Chain(*(part[None] for part in cut)))
        return sites.towards(following), (fit, total(log_mass))

    zeros = jnp.zeros_like(layout.y, shape=(layout.problem.frames, len(atoms) * layout.shape[1]))
    fits, log_masses = lax.scan(step, Gaussians(zeros, zeros[0]), length=POSITIVE_STEPS)[1]
    fit = jax.tree.map(lambda steps: steps[-1], fits)
    draw = None if fit.draw is None else jnp.abs(fit.draw)
    return fit._replace(draw=draw, log_evidence=fits.log_evidence[0] + log_masses[0])
