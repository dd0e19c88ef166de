"""The evidence for some sources, with their amplitudes integrated out, and the search for its maximum.

`search_sources` adds the best source on the grid until no slot is free, and then drops the weakest until none is left.
All of them move off the grid after each change, and the set whose evidence best repays its sources wins. The way up
passes sources that pay only together. The way down finds close pairs that took a third source to pull apart.

`find_peak` then takes Newton steps. They give the positions their derivatives, and the Hessian gives their errors.

In shapes, k counts the slots for sources, and d a position's coordinates.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Inexact, Int

from ._core.gaussian import fit_columns
from ._numerics.arrays import Flag, Scalar, abs2, divide, eps, frozen, half_dimension, noise_floor, norm, select
from ._numerics.compile import varying_alike
from ._numerics.linalg import inverse_root

# A move pays as if a position were known to about the width of its atom. Weak sources would otherwise leap.
MOVE_STIFFNESS = 2.0
# A γ stays above this share of σ², from where it can come back.
LEAST_SOURCE_GAMMA = 1e-3
# A source must raise the log evidence by ln M, and this much for each coordinate: noise peaks somewhere too.
# At 3, one fit in fifty had a source too many.
NATS_PER_COORDINATE = 4.0
# A climb ends once a step gains fewer nats than this.
LEAST_CLIMB_GAIN = 3e-3
# A climb that keeps gaining ends after so many steps.
MOST_CLIMB_STEPS = 40
# Each Newton step makes one more order of derivatives right.
PEAK_NEWTON_STEPS = 3


class Sources(NamedTuple):
    """What the evidence depends on, or a move in it."""

    positions: Float[Array, "k d"]
    log_gamma: Float[Array, " k"]  # for columns of unit norm
    log_noise: Scalar


class Amplitudes(NamedTuple):
    """The amplitudes' posterior given some sources, and the evidence for those."""

    cost: Scalar  # minus the log evidence
    columns: Inexact[Array, "k m"]  # zeros for a slot that is not used
    root: Inexact[Array, "k k"]  # rootᴴ root is the covariance over σ²
    mean: Inexact[Array, "k t"]
    residual: Inexact[Array, "m t"]
    variance_share: Float[Array, " k"]  # each amplitude's variance over its γ


class Scene(eqx.Module):
    """The data and the atom, in units that give y about unit power.

    y may hold fewer columns than `frames`, with the same products between its rows.
    """

    atom: Callable[[Float[Array, " d"]], Inexact[Array, " m"]]
    y: Inexact[Array, "m t"]
    noise_var: Scalar | None
    frames: int

    def make_unit_column(self, position: Float[Array, " d"]) -> Inexact[Array, " m"]:
        column = self.atom(position)
        return divide(column, norm(column, axis=0))


def fit_amplitudes(
    scene: Scene, sources: Sources, used: Bool[Array, " k"], columns: Inexact[Array, "k m"] | None = None
) -> Amplitudes:
    """Integrate out the amplitudes of the `used` slots. Pass the sources' unit `columns` if they are at hand."""
    if columns is None:
        columns = jax.vmap(scene.make_unit_column)(sources.positions)
    columns = jnp.where(used[:, None], columns, 0)
    noise_var = jnp.exp(sources.log_noise)
    ridge = jnp.where(used, jnp.exp(sources.log_noise - sources.log_gamma), 1)
    least_ridge = 2 * len(used) * eps(ridge.dtype)
    fit = fit_columns(columns, columns.conj() @ columns.T, scene.y.T, ridge, least_ridge, refinements=2)
    log_determinant = len(scene.y) * sources.log_noise + fit.volume
    return Amplitudes(
        cost=half_dimension(scene.y.dtype) * (scene.frames * log_determinant + (fit.misfit + fit.penalty) / noise_var),
        columns=columns,
        root=fit.inverse_root,
        mean=fit.mean.T,
        residual=fit.residual.T,
        variance_share=ridge * fit.spread,
    )


def _propose_move(scene: Scene, sources: Sources, used: Bool[Array, " k"]) -> tuple[Amplitudes, Sources]:
    """Fit the amplitudes, and propose a move that raises the evidence. It has no derivatives.

    The move is Gauss and Newton's in the positions, and MacKay's in γ and σ².
    """

    def make_column_twice(position: Float[Array, " d"]) -> tuple[Inexact[Array, " m"], Inexact[Array, " m"]]:
        column = scene.make_unit_column(position)
        return column, column  # one to differentiate, and one to keep

    slopes, columns = lax.stop_gradient(jax.vmap(jax.jacfwd(make_column_twice, has_aux=True))(sources.positions))
    slopes = jnp.where(used[:, None, None], slopes.mT, 0)
    fit = fit_amplitudes(scene, sources, used, columns)
    noise_var = jnp.exp(sources.log_noise)

    determined = scene.frames * jnp.maximum(1 - fit.variance_share, 0)
    gamma = jnp.maximum(divide(jnp.sum(abs2(fit.mean), axis=1), determined), LEAST_SOURCE_GAMMA * noise_var)
    next_noise_var = noise_var
    if scene.noise_var is None:
        freedom = jnp.maximum(scene.frames * len(scene.y) - jnp.sum(determined), 0.5)
        next_noise_var = jnp.maximum(jnp.sum(abs2(fit.residual)) / freedom, noise_floor(noise_var.dtype))
    return fit, Sources(
        positions=_solve_gauss_newton(scene, fit, slopes, noise_var),
        log_gamma=jnp.log(gamma) - sources.log_gamma,
        log_noise=jnp.log(next_noise_var / noise_var),
    )


def _solve_gauss_newton(
    scene: Scene, fit: Amplitudes, slopes: Inexact[Array, "k d m"], noise_var: Scalar
) -> Float[Array, "k d"]:
    """Find the positions' move, from the `slopes` of their columns."""
    k, d, m = slopes.shape
    factor = 2 * half_dimension(scene.y.dtype)
    # A slope along the column itself only turns the amplitude.
    slopes -= jnp.einsum("kdm,km->kd", slopes, fit.columns.conj())[..., None] * fit.columns[:, None]
    slope_norms = norm(slopes, axis=2)
    slopes = divide(slopes, slope_norms[..., None])

    seen = fit.root @ fit.columns.conj()
    pull = fit.mean.conj() @ fit.residual.T / noise_var - scene.frames * fit.root.T @ seen.conj()
    gradient = factor * jnp.sum(slopes.conj() * pull[:, None], axis=2).real

    # From here on, each coordinate of each source has a row.
    slopes = slopes.reshape(k * d, m)
    means = jnp.repeat(fit.mean, d, axis=0)
    overlap = seen @ slopes.T
    unexplained = slopes.conj() @ slopes.T - overlap.conj().T @ overlap
    curvature = factor / noise_var * (unexplained * (means.conj() @ means.T)).real
    rounding = 8 * k * d * eps(noise_var.dtype) * jnp.sum(abs2(means), axis=1) / noise_var
    root = inverse_root(curvature, MOVE_STIFFNESS + rounding)
    move = root.T @ (root @ gradient.ravel())
    return divide(move.reshape(k, d), slope_norms)


class SourceSet(NamedTuple):
    """One candidate of the search."""

    sources: Sources
    used: Bool[Array, " k"]  # which slots hold a source
    fit: Amplitudes


def search_sources(scene: Scene, grid: Float[Array, "g d"], columns: Inexact[Array, "g m"], slots: int) -> SourceSet:
    """Find the set of sources whose evidence best repays their number. `columns` are the grid's, with unit norm."""
    source_price = math.log(len(scene.y)) + NATS_PER_COORDINATE * grid.shape[1]

    def add_prices(candidate: SourceSet) -> Scalar:
        return candidate.fit.cost + source_price * jnp.sum(candidate.used, dtype=grid.dtype)

    def take_turn(carry: tuple[SourceSet, SourceSet], turn: Int[Array, ""]) -> tuple[tuple[SourceSet, SourceSet], None]:
        last, best = carry
        changed = select(turn < slots, _add_source(scene, last, grid, columns), _drop_source(scene, last))
        current = _climb_evidence(scene, changed)
        best = select(add_prices(current) < add_prices(best), current, best)
        return (current, best), None

    empty = varying_alike(_make_empty_set(scene, grid, columns, slots))
    (_, best), _ = lax.scan(take_turn, (empty, empty), jnp.arange(2 * slots - 1))
    return best


def _make_empty_set(scene: Scene, grid: Float[Array, "g d"], columns: Inexact[Array, "g m"], slots: int) -> SourceSet:
    """Start with no sources, so that all of y is noise. Free slots wait at the grid's first point."""
    noise_var = scene.noise_var
    if noise_var is None:
        power = jnp.sum(abs2(scene.y)) / (scene.frames * len(scene.y))
        noise_var = jnp.maximum(power, noise_floor(grid.dtype))
    sources = Sources(
        positions=jnp.tile(grid[0], (slots, 1)),
        log_gamma=jnp.zeros_like(grid, shape=(slots,)),
        log_noise=jnp.log(noise_var),
    )
    used = jnp.zeros(slots, bool)
    return SourceSet(sources, used, fit_amplitudes(scene, sources, used, jnp.tile(columns[0], (slots, 1))))


def _add_source(scene: Scene, last: SourceSet, grid: Float[Array, "g d"], columns: Inexact[Array, "g m"]) -> SourceSet:
    """Put the point of the grid that gains most in a free slot, by Tipping and Faul's sparsity S and quality Q."""
    sources, used, fit = last
    sparsity = 1 - jnp.sum(abs2(columns @ (fit.root @ fit.columns.conj()).T), axis=1)
    sparsity = jnp.maximum(sparsity, eps(sparsity.dtype) ** 0.5)
    squared_quality = jnp.sum(abs2(columns.conj() @ fit.residual), axis=1)
    ratio = squared_quality / (scene.frames * sparsity * jnp.exp(sources.log_noise))

    point = jnp.argmax(ratio)
    slot = jnp.argmin(used)
    gamma_over_noise = jnp.maximum((ratio[point] - 1) / sparsity[point], LEAST_SOURCE_GAMMA)
    sources = sources._replace(
        positions=sources.positions.at[slot].set(grid[point]),
        log_gamma=sources.log_gamma.at[slot].set(sources.log_noise + jnp.log(gamma_over_noise)),
    )
    return SourceSet(sources, used.at[slot].set(True), fit)


def _drop_source(scene: Scene, last: SourceSet) -> SourceSet:
    """Free the slot of the source that is missed least."""
    sources, used, fit = last
    variance = fit.variance_share * jnp.exp(sources.log_gamma)
    loss = jnp.sum(abs2(fit.mean), axis=1) / variance + scene.frames * jnp.log(fit.variance_share)
    slot = jnp.argmin(jnp.where(used, loss, jnp.inf))
    return last._replace(used=used.at[slot].set(False))


class _Climb(NamedTuple):
    best: SourceSet
    move: Sources  # proposed at the best
    length: Scalar  # the share of the move to try next
    gain: Scalar  # the size of the last step's change in the cost
    steps: Int[Array, ""]


def _climb_evidence(scene: Scene, start: SourceSet) -> SourceSet:
    """Move the sources until the evidence stops rising. A step that loses is tried again at a quarter of its length."""
    expected_misfit = half_dimension(scene.y.dtype) * scene.frames * len(scene.y)  # over σ²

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
    infinity = start.fit.cost * 0 + jnp.inf
    first = _Climb(
        best=start._replace(fit=start.fit._replace(cost=infinity)),
        move=jax.tree.map(jnp.zeros_like, start.sources),
        length=jnp.ones_like(infinity),
        gain=infinity,
        steps=jnp.int32(0),
    )
    return lax.while_loop(is_climbing, try_step, varying_alike(first)).best


class EvidencePeak(NamedTuple):
    sources: Sources
    position_variances: Float[Array, "k d"]
    is_settled: Flag  # whether the evidence falls in all directions, and the steps have come to rest


def find_peak(scene: Scene, near: Sources, used: Bool[Array, " k"]) -> EvidencePeak:
    """Take Newton steps from `near`, all with the Hessian there. If they do not settle, stay at `near`."""
    start, unravel = ravel_pytree(near)
    learns_noise = scene.noise_var is None and near.log_noise > jnp.log(2 * noise_floor(near.log_noise.dtype))
    is_free = Sources(
        positions=jnp.broadcast_to(used[:, None], near.positions.shape),
        log_gamma=used,
        log_noise=jnp.asarray(learns_noise),
    )
    free, _ = ravel_pytree(is_free)

    def unpack_sources(flat: Float[Array, " size"]) -> Sources:
        sources = unravel(flat)
        return sources if scene.noise_var is None else sources._replace(log_noise=jnp.log(scene.noise_var))

    cost_gradient = jax.grad(lambda flat: fit_amplitudes(scene, unpack_sources(flat), used).cost)
    root, scales = _invert_hessian(frozen(jax.jacfwd(cost_gradient)(start)), free)
    is_definite = jnp.all(jnp.isfinite(root))
    root = jnp.where(is_definite, root, 0)

    def take_newton_step(flat: Float[Array, " size"], _: None) -> tuple[Float[Array, " size"], Scalar]:
        white_gradient = root @ jnp.where(free, cost_gradient(flat), 0)
        return flat - white_gradient @ root, lax.stop_gradient(white_gradient @ white_gradient)

    end, squared_distances = lax.scan(take_newton_step, start, length=PEAK_NEWTON_STEPS)
    # At a high SNR, the last digit of a position or of y can be worth more than a deviation.
    squared_size = jnp.sum(divide(start, scales) ** 2) + scene.y.size / jnp.exp(near.log_noise)
    rounding = (8 * eps(start.dtype)) ** 2 * squared_size
    is_settled = is_definite & (squared_distances[-1] < 0.1 + rounding)
    variances = unravel(jnp.where(is_definite, jnp.sum(root**2, axis=0), jnp.inf))
    return EvidencePeak(unpack_sources(jnp.where(is_settled, end, start)), variances.positions, is_settled)


def _invert_hessian(
    hessian: Float[Array, "size size"], free: Bool[Array, " size"]
) -> tuple[Float[Array, "size size"], Float[Array, " size"]]:
    """Find a root with rootᵀ root = H⁻¹ on the `free` entries. Also return the scales that give H a unit diagonal."""
    scales = jnp.where(free, divide(1, jnp.sqrt(jnp.abs(jnp.diag(hessian))), 1.0), 0)
    scaled = jnp.where(free[:, None] & free, hessian, 0) * jnp.outer(scales, scales)
    root = inverse_root(scaled, jnp.where(free, 0, 1).astype(scaled.dtype)) * scales
    return root, scales
