"""The search for the set of sources whose evidence best repays their number.

It adds the best source on the grid until no slot is free, and then drops the weakest until none is left. All of them
move off the grid after each change. The way up passes sources that pay only together. The way down finds close pairs
that took a third source to pull apart.

What the best set leaves must then pass for noise. It may instead hold an offset, or many more sources.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .._core.flat import project_rows
from .._numerics.arrays import Flag, Scalar, abs2, divide, eps, noise_floor, select
from .._numerics.compile import varying_alike
from .climb import LEAST_SOURCE_GAMMA, SourceSet, climb_evidence
from .scene import Scene, Sources, fit_amplitudes, orthonormalise

# A source must raise the log evidence by ln M, and this much for each coordinate: noise peaks somewhere too.
# At 3, one fit in fifty had a source too many.
NATS_PER_COORDINATE = 4.0
# Up to this many sources are tried roughly, to see whether they explain what a few cannot.
MOST_ROUGH_SOURCES = 64


class Grid(NamedTuple):
    points: Float[Array, "g d"]
    columns: Inexact[Array, "g c m"]  # from `Scene.make_columns`

    @staticmethod
    def of(scene: Scene, points: Float[Array, "g d"]) -> "Grid":
        return Grid(points, jax.vmap(scene.make_columns)(points)[0])

    @property
    def source_price(self) -> float:
        return math.log(self.columns.shape[2]) + NATS_PER_COORDINATE * self.points.shape[1]

    def match(self, residual: Inexact[Array, "m t"]) -> Float[Array, " g"]:
        """The energy of the residual along each point's columns."""
        g, _, m = self.columns.shape
        return jnp.sum(abs2(self.columns.reshape(-1, m) @ residual.conj()).reshape(g, -1), axis=1)


class _Turn(NamedTuple):
    found: SourceSet
    flat: Inexact[Array, "m p"]  # that it was found under
    has_offset: Flag
    searches: Int[Array, ""]


def search_sources(
    scene: Scene, points: Float[Array, "g d"], slots: int, offset: Inexact[Array, "m 1"] | None
) -> tuple[SourceSet, Inexact[Array, "m p"]]:
    """Find the best set, and return the flat columns too. They become the unit `offset` if the sources leave one."""

    def search(last: _Turn) -> _Turn:
        flat = scene.flat if offset is None else jnp.where(last.has_offset, offset, 0)
        own = scene.with_flat(flat)
        grid = Grid.of(own, points)
        found = _search_up_and_down(own, grid, slots)
        has_offset = last.has_offset if offset is None else _weigh_offset(own, found, offset) > grid.source_price
        return _Turn(found, flat, has_offset, last.searches + 1)

    def needs_search(last: _Turn) -> Flag:
        return last.searches < 1 + last.has_offset

    first = _Turn(_make_empty_set(scene, points[0], slots), scene.flat, jnp.array(False), searches=jnp.int32(0))
    last = lax.while_loop(needs_search, search, varying_alike(first))
    return last.found, last.flat


def _weigh_offset(scene: Scene, found: SourceSet, offset: Inexact[Array, "m 1"]) -> Scalar:
    """Count the nats by which the residual lies along the `offset` more than along the other directions."""
    residual = found.fit.residual
    typical = jnp.sum(abs2(residual)) / scene.rows + scene.frames * noise_floor(residual.dtype)
    ratio = jnp.maximum(jnp.sum(abs2(offset.conj().T @ residual)) / typical, 1)
    return scene.half * scene.frames * (ratio - 1 - jnp.log(ratio))


class _Path(NamedTuple):
    last: SourceSet
    best: SourceSet
    fullest: SourceSet


def _search_up_and_down(scene: Scene, grid: Grid, slots: int) -> SourceSet:
    """If there are far more sources than slots, return a set that fills them all."""

    def add_prices(candidate: SourceSet) -> Scalar:
        return candidate.fit.cost + grid.source_price * jnp.sum(candidate.used, dtype=grid.points.dtype)

    def take_turn(path: _Path, turn: Int[Array, ""]) -> tuple[_Path, None]:
        changed = select(turn < slots, _add_source(scene, path.last, grid), _drop_source(scene, path.last))
        current = climb_evidence(scene, changed)
        best = select(add_prices(current) < add_prices(path.best), current, path.best)
        return _Path(current, best, fullest=select(turn < slots, current, path.fullest)), None

    empty = varying_alike(_make_empty_set(scene, grid.points[0], slots))
    path, _ = lax.scan(take_turn, _Path(empty, empty, empty), jnp.arange(2 * slots - 1))
    return select(_has_many_more(scene, grid, path.best), path.fullest, path.best)


def _make_empty_set(scene: Scene, waiting: Float[Array, " d"], slots: int) -> SourceSet:
    """Start with no sources, so that all of y is noise. Free slots have the position `waiting`."""
    noise_var = scene.noise_var
    if noise_var is None:
        power = jnp.sum(abs2(scene.y)) / (scene.frames * scene.rows)
        noise_var = jnp.maximum(power, noise_floor(waiting.dtype))
    sources = Sources(
        positions=jnp.tile(waiting, (slots, 1)),
        log_gamma=jnp.zeros_like(waiting, shape=(slots,)),
        log_noise=jnp.log(noise_var),
    )
    used = jnp.zeros(slots, bool)
    return SourceSet(sources, used, fit_amplitudes(scene, sources, used))


def _add_source(scene: Scene, last: SourceSet, grid: Grid) -> SourceSet:
    """Put the point of the grid that gains most in a free slot, by Tipping and Faul's sparsity S and quality Q."""
    sources, used, fit = last
    width = grid.columns.shape[1]
    sparsity = 1 - grid.match(fit.seen.conj().T) / width
    sparsity = jnp.maximum(sparsity, eps(sparsity.dtype) ** 0.5)
    ratio = grid.match(fit.residual) / (width * scene.frames * sparsity * jnp.exp(sources.log_noise))

    point = jnp.argmax(ratio)
    slot = jnp.argmin(used)
    gamma_over_noise = jnp.maximum((ratio[point] - 1) / sparsity[point], LEAST_SOURCE_GAMMA)
    sources = sources._replace(
        positions=sources.positions.at[slot].set(grid.points[point]),
        log_gamma=sources.log_gamma.at[slot].set(sources.log_noise + jnp.log(gamma_over_noise)),
    )
    return SourceSet(sources, used.at[slot].set(True), fit)


def _drop_source(scene: Scene, last: SourceSet) -> SourceSet:
    """Free the slot of the source that is missed least."""
    sources, used, fit = last
    variance = fit.variance_share * jnp.exp(sources.log_gamma)[:, None]
    loss = jnp.sum(jnp.sum(abs2(fit.mean), axis=2) / variance + scene.frames * jnp.log(fit.variance_share), axis=1)
    slot = jnp.argmin(jnp.where(used, loss, jnp.inf))
    return last._replace(used=used.at[slot].set(False))


def _has_many_more(scene: Scene, grid: Grid, best: SourceSet) -> Flag | bool:
    """Whether more sources than slots would pay. With σ² learned, none of many equal ones need pay by itself.

    Matching pursuit goes on from the `best` set. Each source takes out its columns and their slopes, which stand in
    for a move off the grid, and what it takes out has a variance of its own.
    """
    slots, d = best.sources.positions.shape
    _, c, m = grid.columns.shape
    width = c * (1 + d)
    count = min(3 * m // (4 * width), MOST_ROUGH_SOURCES)
    each_pays = scene.half * scene.frames * m / MOST_ROUGH_SOURCES > 2 * grid.source_price
    if scene.noise_var is not None or count <= slots or each_pays:
        return False
    known = best.sources.positions[jnp.argsort(~best.used)]

    def take_out(state: tuple[Array, Array], number: Int[Array, ""]) -> tuple[tuple[Array, Array], Array]:
        basis, residual = state
        strongest = grid.points[jnp.argmax(grid.match(residual))]
        tangents = scene.find_tangents(jnp.where(number < jnp.sum(best.used), known[number], strongest))
        new = jnp.vstack([tangents.columns, tangents.slopes.reshape(-1, m)])
        new, _ = orthonormalise(project_rows(basis.reshape(1, -1, m).mT, new))
        taken = new.conj() @ residual
        residual -= new.T @ taken
        energies = jnp.stack([jnp.sum(abs2(part)) for part in (new, taken, residual)])
        return (basis.at[number].set(new), residual), energies

    def weigh(energy: Array, size: Array) -> Array:
        """Minus the log likelihood of so many directions, at their best variance."""
        variance = divide(energy, size * scene.frames) + noise_floor(energy.dtype)
        return scene.half * scene.frames * size * jnp.log(variance)

    start = varying_alike((jnp.zeros_like(scene.y, shape=(count, width, m)), scene.y))
    sizes, taken, left = lax.scan(take_out, start, jnp.arange(count))[1].T
    costs = jnp.cumsum(weigh(taken, sizes) + grid.source_price) + weigh(left, scene.rows - jnp.cumsum(sizes))
    none = weigh(jnp.sum(abs2(scene.y)), scene.rows)
    return jnp.min(costs[slots:]) < jnp.minimum(jnp.min(costs[:slots]), none)
