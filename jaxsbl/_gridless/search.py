"""Add the best source on the grid until there is no room, and then drop the weakest until there is none.

All of them move off the grid after each change, and the set whose evidence best repays its sources wins. The way up
passes sources that pay only together. The way down finds close pairs that took a third source to pull apart.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._numerics.compile import varying_alike
from .._numerics.scalars import Flag, Scalar, abs2, eps, half_dimension, noise_floor, select
from .evidence import LEAST_GAMMA, Columns, Fit, Positions, Scene, Sources, Used

# A source must raise the log evidence by ln M, and this much for each coordinate: noise peaks somewhere too.
# At 3, one fit in fifty had a source too many.
PRICE = 4.0
# A climb ends once a step gains fewer nats than this, or after so many steps.
LEAST_GAIN, MOST_STEPS = 3e-3, 40


class Candidate(NamedTuple):
    sources: Sources
    used: Used
    fit: Fit


class Climb(NamedTuple):
    best: Candidate
    move: Sources
    length: Scalar
    gain: Scalar
    steps: Int[Array, ""]


def search(scene: Scene, grid: Positions, columns: Columns, room: int) -> Candidate:
    """`columns` are those of the `grid`."""
    price, zero = math.log(len(scene.y)) + PRICE * grid.shape[1], jnp.zeros_like(grid, shape=())

    def priced(candidate: Candidate) -> Scalar:
        return candidate.fit.cost + price * jnp.sum(candidate.used, dtype=zero.dtype)

    def turn(state: tuple[Candidate, Candidate], number: Int[Array, ""]) -> tuple[tuple[Candidate, Candidate], None]:
        last, best = state
        now = _climbed(scene, select(number < room, _added(scene, last, grid, columns), _dropped(scene, last)))
        return (now, select(priced(now) < priced(best), now, best)), None

    power = jnp.maximum(jnp.sum(abs2(scene.y)) / (scene.frames * len(scene.y)), noise_floor(zero.dtype))
    noise_var = power if scene.noise_var is None else scene.noise_var
    sources, used = (
        Sources(jnp.tile(grid[0], (room, 1)), jnp.full(room, zero), jnp.log(noise_var)),
        jnp.zeros(room, bool),
    )
    none = varying_alike(Candidate(sources, used, scene.fit(sources, used, jnp.tile(columns[0], (room, 1)))))
    return lax.scan(turn, (none, none), jnp.arange(2 * room - 1))[0][1]


def _added(scene: Scene, last: Candidate, grid: Positions, columns: Columns) -> Candidate:
    """With the point of the grid that gains most, by Tipping and Faul's S and Q."""
    (positions, log_gamma, log_noise), used, fit = last
    s = 1 - jnp.sum(abs2(columns @ (fit.half @ fit.columns.conj()).T), axis=1)
    s = jnp.maximum(s, eps(s.dtype) ** 0.5)
    ratio = jnp.sum(abs2(columns.conj() @ fit.residual), axis=1) / (scene.frames * s * jnp.exp(log_noise))
    point, place = jnp.argmax(ratio), jnp.argmin(used)
    own = log_noise + jnp.log(jnp.maximum((ratio[point] - 1) / s[point], LEAST_GAMMA))
    sources = Sources(positions.at[place].set(grid[point]), log_gamma.at[place].set(own), log_noise)
    return Candidate(sources, used.at[place].set(True), fit)


def _dropped(scene: Scene, last: Candidate) -> Candidate:
    """Without the source that is missed least."""
    (_, log_gamma, _), used, fit = last
    loss = jnp.sum(abs2(fit.mean), axis=1) / (fit.kept * jnp.exp(log_gamma)) + scene.frames * jnp.log(fit.kept)
    return last._replace(used=used.at[jnp.argmin(jnp.where(used, loss, jnp.inf))].set(False))


def _climbed(scene: Scene, start: Candidate) -> Candidate:
    """The fit of the `start` is out of date. A step that loses is tried again at a quarter of its length."""
    used, values = start.used, half_dimension(scene.y.dtype) * scene.frames * len(scene.y)

    def going(climb: Climb) -> Flag:
        return ~(climb.gain < LEAST_GAIN) & (climb.steps < MOST_STEPS)

    def step(climb: Climb) -> Climb:
        sources = jax.tree.map(lambda here, move: here + climb.length * move, climb.best.sources, climb.move)
        fit, move = scene.step(sources, used)
        # Against a σ² that is given, the sources that are still missing inflate all costs.
        inflation = jnp.maximum(
            jnp.mean(abs2(fit.residual)) * fit.residual.size / jnp.exp(sources.log_noise) / values, 1
        )
        gain, steps = jnp.abs(climb.best.fit.cost - fit.cost) / inflation, climb.steps + 1
        onward = Climb(Candidate(sources, used, fit), move, jnp.minimum(2 * climb.length, 1), gain, steps)
        return select(fit.cost < climb.best.fit.cost, onward, Climb(*climb[:2], climb.length / 4, gain, steps))

    endless = start.fit.cost * 0 + jnp.inf
    start = start._replace(fit=start.fit._replace(cost=endless))
    first = Climb(start, jax.tree.map(jnp.zeros_like, start.sources), jnp.ones_like(endless), endless, jnp.int32(0))
    return lax.while_loop(going, step, varying_alike(first)).best
