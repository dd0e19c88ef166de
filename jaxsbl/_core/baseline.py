"""A constant column, beside columns or data that lie far from zero.

A calendar year is nearly parallel to the constant, so the two would need huge coefficients that cancel. A large
baseline in y would set the floor under σ². Both offsets are therefore moved into the constant's coefficient before the
problem is posed, which changes only what the prior is centred on. Without such offsets nothing changes.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._numerics.arrays import Flag, Scalar, abs2, divide, frozen, is_complex, is_traced, norm, on_host
from .._numerics.compile import compiled, compiled_without_copies, varying_alike
from .._numerics.control import branch
from .._solution import Solution, has_no_answer
from ..observations import Intervals
from ..operators import Dense
from ..operators._wrappers import Centred
from .pose import Data

# Values are far from zero if their mean exceeds this many deviations. y keeps that much, so the constant stays needed.
FAR = 10.0
# All of A is read only if some column is constant in this many of its rows.
SAMPLED_ROWS = 16


class Baseline(NamedTuple):
    column: Int[Array, ""]  # which one is constant
    height: Scalar  # its entries
    offsets: Float[Array, " n"]  # the means of the columns that are far from zero, and 0 for the rest
    level: Inexact[Array, "*t"]  # what is taken out of each frame of y

    def add_to(self, x: Inexact[Array, "n ..."], sign: int = 1) -> Inexact[Array, "n ..."]:
        """Go from the centred problem's coefficients to the user's, or with a `sign` of −1 back."""
        return x.at[self.column].add((sign * (self.level - self.offsets @ x) / self.height).astype(x.dtype))


def find_baseline(data: Data) -> Baseline | None:
    """None if there cannot be one. Under a transformation, one that takes nothing out may stand for that."""
    model = data.model
    is_real_matrix = isinstance(data.a, Dense) and not is_complex(data.a.dtype)
    if not is_real_matrix or model.positive or model.prior.scale is not None or data.given.gamma is not None:
        return None
    baseline, is_needed = _measure_offsets(data)
    return baseline if is_traced(is_needed) or on_host(is_needed) else None


@compiled
def _measure_offsets(data: Data) -> tuple[Baseline, Flag]:
    data = frozen(data)
    matrix = data.a.to_dense()  # type: ignore[union-attr]
    odds = data.model.prior.odds

    def mark_constants(rows: Float[Array, "_ n"]) -> Bool[Array, " n"]:
        return jnp.all(rows == rows[0], axis=0) & (rows[0] != 0) & (odds is None or odds > 0)

    def measure() -> Baseline:
        is_constant = mark_constants(matrix)
        column = jnp.argmax(is_constant)
        means, deviations = _find_means(matrix, jnp.ones_like(matrix[:, :1], bool))
        level, deviation = _find_means(*_read_levels(data))
        level *= jnp.maximum(1 - FAR * divide(deviation, jnp.abs(level)), 0)
        is_far = (jnp.abs(means) > FAR * deviations) & ~is_constant
        exists = is_constant[column]
        return Baseline(
            column=column,
            height=jnp.where(exists, matrix[0][column], 1),
            offsets=jnp.where(exists & is_far, means, 0),
            level=jnp.where(exists, level.real if data.model.real else level, 0).astype(nothing.level.dtype),
        )

    nothing = Baseline(
        column=jnp.argmax(jnp.zeros(1)),
        height=jnp.ones_like(matrix[0, 0]),
        offsets=jnp.zeros_like(matrix[0]),
        level=jnp.zeros_like(data.y[0].real if data.model.real else data.y[0]),
    )
    nothing, _ = varying_alike((nothing, data.y))
    sampled = np.linspace(0, len(matrix) - 1, SAMPLED_ROWS).astype(np.int32)
    baseline = branch(jnp.any(mark_constants(matrix[sampled])), measure, nothing)
    return baseline, jnp.any(baseline.offsets != 0) | jnp.any(baseline.level != 0)


def _read_levels(data: Data) -> tuple[Inexact[Array, "m ..."], Bool[Array, "m ..."]]:
    """Values near A x, and which of them count. For signs and counts, `data.y` is zero."""
    seen = data.model.observation
    if isinstance(seen, Intervals) and not is_complex(seen.low.dtype):
        bound = jnp.where(jnp.isfinite(seen.low), seen.low, seen.high).reshape(data.y.shape)
        return bound, jnp.isfinite(bound)
    white = data.model.whitening
    is_present = jnp.ones(len(data.y), bool) if white is None else ~white.missing[0]
    return data.y, jnp.expand_dims(is_present, range(1, data.y.ndim))


def _find_means(values: Inexact[Array, "m ..."], counts: Bool[Array, "m ..."]) -> tuple[Array, Array]:
    """The mean and the deviation of each column."""
    means = jnp.mean(values, axis=0, where=counts)
    size = jnp.sum(counts, axis=0, dtype=means.real.dtype)
    return means, norm(jnp.where(counts, values - means, 0), axis=0) / jnp.sqrt(size)


@compiled_without_copies
def remove_baseline(baseline: Baseline, data: Data, start: Solution | None) -> tuple[Data, Solution | None]:
    assert isinstance(data.a, Dense)
    data = data._replace(a=Centred(data.a, baseline.offsets))
    seen = data.model.observation
    if seen is None:
        data = data._replace(y=data.y - baseline.level)
    elif isinstance(seen, Intervals):
        level = jnp.broadcast_to(baseline.level, data.y.shape).reshape(seen.low.shape)
        data = data.with_model(observation=Intervals(seen.low - level, seen.high - level))
    return data, None if start is None else _move_constant(baseline, start, sign=-1)


@compiled
def restore_baseline(baseline: Baseline, centred: Solution) -> Solution:
    """The constant's coefficient takes on the doubt about those of the centred columns, and is in wherever they are."""
    at = baseline.column
    ratios = baseline.offsets / baseline.height

    def widen(variance: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        return variance.at[at].add(ratios**2 @ variance)

    solution = _move_constant(baseline, centred, sign=1)
    variance = widen(centred.variance)
    averaging = centred._averaging
    chance = jnp.where(jnp.any(baseline.level != 0), 1, jnp.max(jnp.where(ratios != 0, averaging.inclusion, 0)))

    def renew(old: Array, new: Array) -> Array:
        return old.at[at].set(jnp.where(chance > 0.5, new, old[at]))

    averaging = averaging._replace(
        inclusion=averaging.inclusion.at[at].max(chance),
        slab_mean=renew(averaging.slab_mean, solution.mean[at]),
        slab_variance=renew(averaging.slab_variance, variance[at]),
        variance_given_gamma=widen(averaging.variance_given_gamma),
        lag_given_gamma=widen(averaging.lag_given_gamma),
    )
    return dataclasses.replace(
        solution, variance=variance, lag_covariance=widen(centred.lag_covariance), _averaging=averaging
    )


def _move_constant(baseline: Baseline, solution: Solution, sign: int) -> Solution:
    """Move its mean. If that puts it in the support, its γ is its power."""
    at = baseline.column
    mean = baseline.add_to(jnp.asarray(solution.mean), sign)
    is_moved = jnp.any(baseline.level != 0) | jnp.any(solution.support & (baseline.offsets != 0))
    is_own = (jnp.arange(len(mean)) == at) & is_moved & ~has_no_answer(solution.status)
    gamma = jnp.where(is_own, jnp.mean(abs2(mean[at])), solution.gamma)
    return dataclasses.replace(solution, mean=mean, gamma=gamma, support=solution.support | is_own)
