"""From any model to the one that the solvers know, and their solution back.

They see white noise, an x of the data's type, and one long vector of coefficients for all dictionaries.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._core.groups import Axes, principal_axes
from .._core.prepared import Prepared, is_dense, unprepared
from .._core.problem import Given, Pools, Structure
from .._numerics.compile import compiled
from .._numerics.memory import require_room_to_factorise
from .._solution import Solution
from ..operators import Dense, Operator
from ..operators._wrappers import RealParts, Stack, Weighted, as_blocks, side_by_side, stacked_shape
from .models import Model
from .observed import observed

Map = Callable[[Array], Array]


class Reduced(NamedTuple):
    a: Operator
    y: Inexact[Array, "m ..."]
    given: Given
    structure: Structure
    start: Solution | None
    axes: Axes | None


@compiled
def reduced(
    a: Operator | Prepared, y: Inexact[Array, "m ..."], given: Given, model: Model, start: Solution | None, turn: bool
) -> Reduced:
    """With `turn`, the groups of a matrix go to their principal axes."""
    a, white, missing, axes = unprepared(a), model.whitening, model.padding, None
    (count, m, _), parts, frames = stacked_shape(a), 1 + model.real, y.shape[1:]

    seen = None
    if model.observation is not None or (model.per_row and model.dictionaries is None):
        y = y.astype(jnp.result_type(y, a.dtype))
        seen = observed(model.observation, y, model.noise_var, model.labels, model.real)

    def new_rows(x: Inexact[Array, "f m k"]) -> Inexact[Array, "f rows k"]:
        x = x if white is None else white.rows(x)
        return jnp.concatenate([x.real, x.imag], axis=1) if model.real else x

    y = new_rows(y.reshape(count, m, -1)).reshape(-1, *frames)
    if white is not None:
        y, given = jnp.where(jnp.any(white.faults), jnp.nan, y), given._replace(noise_var=white.level)
        missing = parts * jnp.sum(white.missing, dtype=white.level.dtype)
    if given.noise_var is not None:
        given = given._replace(noise_var=given.noise_var / parts)

    if is_dense(a) or model.per_row:
        if not is_dense(a):
            require_room_to_factorise(a.shape, a.dtype)
        blocks = new_rows(as_blocks(a))
        if turn and model.pieces is not None:
            axes = principal_axes(model.pieces, side_by_side(blocks))
            blocks = axes.columns(side_by_side(blocks)).reshape(parts * m, count, -1).swapaxes(0, 1)
        a = Stack(blocks) if count > 1 else Dense(blocks[0])
    else:
        a = a if white is None else white.operator(a)
        if model.real and isinstance(a, Weighted):  # the weights stay outside, where the survey finds them
            a = Weighted(RealParts(a.unweighted), jnp.tile(a.weights, 2))
        elif model.real:
            a = RealParts(a)

    learns_levels = model.per_row or (count > 1 and given.noise_var is None)
    pools = Pools(count, parts, model.per_row) if learns_levels else None
    structure = Structure(model.groups, pools, missing, positive=model.positive, observed=seen)
    return Reduced(a, y, given, structure, _start(start, model, axes), axes)


@compiled
def restored(solution: Solution, model: Model, axes: Axes | None) -> Solution:
    solution = solution if axes is None else _turned(solution, axes.inverse())
    count, history = model.dictionaries, solution.history
    if history is not None:
        history = dataclasses.replace(history, noise_var=(1 + model.real) * history.noise_var)
    noise_var = _learned_noise(solution.noise_var, model) if model.noise_var is None else model.noise_var
    solution = dataclasses.replace(solution, noise_var=noise_var, history=history)
    if count is None:
        return solution

    def split(part: Array) -> Array:
        return part.reshape(count, len(part) // count, *part.shape[1:])

    solution = _mapped(solution, split, split, split)
    return dataclasses.replace(solution, gamma=split(solution.gamma)[0], support=split(solution.support)[0])


def _learned_noise(noise_var: Float[Array, "..."], model: Model) -> Float[Array, "..."]:
    """From the solver's one level, or one for each of its rows, to the shape that the model promises."""
    parts = 1 + model.real
    if not noise_var.ndim:
        return parts * (noise_var[None] if model.dictionaries else noise_var)
    by_row = parts * noise_var.reshape(model.dictionaries or 1, parts, -1)[:, 0]
    levels = by_row if model.per_row else by_row[:, 0]
    return levels if model.dictionaries else levels[0]


def _start(start: Solution | None, model: Model, axes: Axes | None) -> Solution | None:
    if start is None:
        return None
    if (count := model.dictionaries) is not None:

        def joined(part: Array) -> Array:
            return part.reshape(count * part.shape[1], *part.shape[2:])

        variances = jnp.diagonal(start.noise_var, axis1=1, axis2=2) if start.noise_var.ndim == 3 else start.noise_var
        start = _mapped(start, joined, joined, joined)
        start = dataclasses.replace(start, gamma=jnp.tile(start.gamma, count), noise_var=variances.ravel())
    start = dataclasses.replace(start, noise_var=start.noise_var / (1 + model.real))
    return start if axes is None else _turned(start, axes)


def _turned(solution: Solution, axes: Axes) -> Solution:
    def along_columns(turn: Map) -> Map:
        return lambda part: turn(part[None])[0] if part.ndim == 1 else turn(part.T).T

    def means(x: Inexact[Array, "t n"]) -> Inexact[Array, "t n"]:
        return axes.means(x.astype(jnp.result_type(x, axes.vectors)))

    solution = _mapped(solution, along_columns(means), along_columns(axes.variances), lambda part: part)
    # Vector AMP's messages belong to the old axes, and a width of zero says that there are none.
    restart = solution._averaging.restart._replace(width=0 * solution._averaging.restart.width)
    return dataclasses.replace(solution, _averaging=solution._averaging._replace(restart=restart))


def _mapped(solution: Solution, means: Map, variances: Map, inclusion: Map) -> Solution:
    averaging = solution._averaging._replace(
        inclusion=inclusion(solution._averaging.inclusion),
        slab_mean=means(solution._averaging.slab_mean),
        slab_variance=variances(solution._averaging.slab_variance),
        variance_given_gamma=variances(solution._averaging.variance_given_gamma),
        lag_given_gamma=variances(solution._averaging.lag_given_gamma),
    )
    variance, lag = variances(solution.variance), variances(solution.lag_covariance)
    return dataclasses.replace(
        solution, mean=means(solution.mean), variance=variance, lag_covariance=lag, _averaging=averaging
    )
