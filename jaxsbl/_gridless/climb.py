"""Move some sources until their evidence stops rising."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._numerics.arrays import Flag, Scalar, abs2, divide, eps, noise_floor, select
from .._numerics.compile import varying_alike
from .._numerics.linalg import inverse_root
from .scene import Amplitudes, Scene, Sources, fit_amplitudes

# A move pays as if a position were known to about the width of its atom. Weak sources would otherwise leap.
MOVE_STIFFNESS = 2.0
# A γ stays above this share of σ², from where it can come back.
LEAST_SOURCE_GAMMA = 1e-3
# A climb ends once a step gains fewer nats than this.
LEAST_CLIMB_GAIN = 3e-3
# A climb that keeps gaining ends after so many steps.
MOST_CLIMB_STEPS = 40


class SourceSet(NamedTuple):
    """One candidate of the search."""

    sources: Sources
    used: Bool[Array, " k"]  # which slots hold a source
    fit: Amplitudes


def _propose_move(scene: Scene, sources: Sources, used: Bool[Array, " k"]) -> tuple[Amplitudes, Sources]:
    """Fit the amplitudes, and propose a move that raises the evidence. It has no derivatives.

    The move is Gauss and Newton's in the positions, and MacKay's in γ and σ².
    """
    tangents = jax.vmap(scene.find_tangents)(sources.positions)
    fit = fit_amplitudes(scene, sources, used, tangents.columns)
    noise_var = jnp.exp(sources.log_noise)
    steps = _solve_gauss_newton(scene, fit, jnp.where(used[:, None, None, None], tangents.slopes, 0), noise_var)

    determined = scene.frames * jnp.sum(jnp.maximum(1 - fit.variance_share, 0), axis=1)
    gamma = jnp.maximum(divide(jnp.sum(abs2(fit.mean), axis=(1, 2)), determined), LEAST_SOURCE_GAMMA * noise_var)
    next_noise_var = noise_var
    if scene.noise_var is None:
        freedom = jnp.maximum(scene.frames * scene.rows - jnp.sum(determined), 0.5)
        next_noise_var = jnp.maximum(jnp.sum(abs2(fit.residual)) / freedom, noise_floor(noise_var.dtype))
    return fit, Sources(
        positions=jnp.einsum("ka,kad->kd", steps, tangents.axes),
        log_gamma=jnp.log(gamma) - sources.log_gamma,
        log_noise=jnp.log(next_noise_var / noise_var),
    )


def _solve_gauss_newton(
    scene: Scene, fit: Amplitudes, slopes: Inexact[Array, "k d c m"], noise_var: Scalar
) -> Float[Array, "k d"]:
    """Find each source's step along its axes, from the `slopes` of its columns."""
    k, d, c, m = slopes.shape
    pull = fit.mean.conj() @ fit.residual.T / noise_var - scene.frames * (fit.root.T @ fit.seen.conj()).reshape(k, c, m)
    gradient = 2 * scene.half * jnp.sum(slopes.conj() * pull[:, None], axis=(2, 3)).real

    # From here on, each column's slope along each axis has a row.
    slopes = slopes.reshape(k * d * c, m)
    means = jnp.repeat(fit.mean, d, axis=0).reshape(k * d * c, -1)
    overlap = fit.seen @ slopes.T
    unexplained = slopes.conj() @ slopes.T - overlap.conj().T @ overlap
    by_column = (unexplained * (means.conj() @ means.T)).real.reshape(k * d, c, k * d, c)
    curvature = 2 * scene.half / noise_var * jnp.sum(by_column, axis=(1, 3))
    rounding = 8 * k * d * eps(noise_var.dtype) * jnp.sum(abs2(means).reshape(k * d, -1), axis=1) / noise_var
    root = inverse_root(curvature, MOVE_STIFFNESS + rounding)
    return (root.T @ (root @ gradient.ravel())).reshape(k, d)


class _Climb(NamedTuple):
    best: SourceSet
    move: Sources  # proposed at the best
    length: Scalar  # the share of the move to try next
    gain: Scalar  # the size of the last step's change in the cost
    steps: Int[Array, ""]


def climb_evidence(scene: Scene, start: SourceSet) -> SourceSet:
    """Move the sources until the evidence stops rising. A step that loses is tried again at a quarter of its length."""
    expected_misfit = scene.half * scene.frames * scene.rows  # over σ²

    def is_climbing(climb: _Climb) -> Flag:
        return ~(climb.gain < LEAST_CLIMB_GAIN) & (climb.steps < MOST_CLIMB_STEPS)

    def try_step(climb: _Climb) -> _Climb:
        sources = jax.tree.map(lambda here, move: here + climb.length * move, climb.best.sources, climb.move)
        fit, move = _propose_move(scene, sources, start.used)
        # Against a σ² that is given, the sources that are still missing inflate all costs.
        misfit = jnp.mean(abs2(fit.residual)) * fit.residual.size
        inflation = jnp.maximum(misfit / jnp.exp(sources.log_noise) / expected_misfit, 1)
        tried = climb._replace(gain=jnp.abs(climb.best.fit.cost - fit.cost) / inflation, steps=climb.steps + 1)
        accepted = tried._replace(
            best=SourceSet(sources, start.used, fit), move=move, length=jnp.minimum(2 * climb.length, 1)
        )
        rejected = tried._replace(length=climb.length / 4)
        return select(fit.cost < climb.best.fit.cost, accepted, rejected)

    # The start's fit is out of date. A first step of zero, against an infinite cost, renews it.
    infinity = jnp.full_like(start.fit.cost, jnp.inf)
    first = _Climb(
        best=start._replace(fit=start.fit._replace(cost=infinity)),
        move=jax.tree.map(jnp.zeros_like, start.sources),
        length=jnp.ones_like(infinity),
        gain=infinity,
        steps=jnp.int32(0),
    )
    return lax.while_loop(is_climbing, try_step, varying_alike(first)).best
