"""From the user's model to the one problem that the engines know.

They see white noise, an x of the data's type, and one long vector of coefficients for all dictionaries.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from .._numerics.arrays import (
    Scalar,
    is_complex,
)
from .._numerics.compile import compiled_without_copies
from .._numerics.memory import require_room_to_factorise
from .._solution import LEVELS
from ..observations import Counts, Intervals, Signs
from ..operators import Dense, Operator
from ..operators._wrappers import RealParts, RowWeighted, Stack, as_blocks, stacked_shape
from .flat import find_span, gather_flat_columns, project_matrix, project_rows
from .groups import GroupAxes, Groups, find_principal_axes
from .likelihoods import Likelihood, Parts, make_intervals, make_poisson, make_signs
from .matrix import Prepared, is_dense, unprepare
from .problem import ColumnPrior, Given, Pools, Problem, Structure, scale_problem
from .sites import Observed
from .whitening import Whitening

Observation = Signs | Intervals | Counts


class Labels(NamedTuple):
    """What a classifier adds to `Signs`."""

    intercept: Float[Array, " m"] | None = None
    weights: Float[Array, " m"] | None = None
    background: bool = False


class Model(NamedTuple):
    """What sets a problem apart from a plain one. Rows and columns are counted through all the dictionaries."""

    dictionaries: int | None = None  # for `joint_sbl`
    groups: Groups | None = None
    pieces: Groups | None = None  # each group's members within one dictionary
    noise_var: Inexact[Array, "..."] | None = None  # as given, with its `whitening`
    whitening: Whitening | None = None
    per_row: bool = False
    real: bool = False  # whether the data are complex and x is not
    observation: Observation | None = None  # `noise_var` is then its own, and has no whitening
    labels: Labels = Labels()
    positive: bool = False
    independent: bool = False  # whether β is known to be 0 while tracing
    prior: ColumnPrior = ColumnPrior()
    always: Int[Array, " k"] | None = None  # the columns of a dictionary that have a flat prior
    padding: Scalar | None = None  # how many rows of zeros were added, and not measured
    levels: int = LEVELS  # of γ, in a learned prior

    @property
    def is_plain(self) -> bool:
        """Whether the engines can take A and y as they are."""
        parts = self.dictionaries, self.pieces, self.whitening, self.observation, self.always
        return all(part is None for part in parts) and not (self.per_row or self.real)

    @property
    def may_turn_groups(self) -> bool:
        """Whether nothing singles out an axis within a group."""
        return not self.positive and self.prior.scale is None and self.always is None

    @property
    def parts(self) -> int:
        """Into how many rows each of the user's is split."""
        return 2 if self.real else 1


class Data(NamedTuple):
    """A call's arguments, once they are checked."""

    a: Operator | Prepared
    y: Inexact[Array, "m ..."]
    given: Given
    model: Model = Model()
    was_rounded: bool = False  # from float64 to float32

    def with_model(self, **parts: Any) -> "Data":
        return self._replace(model=self.model._replace(**parts))


@compiled_without_copies
def pose_problem(data: Data, turn_groups: bool) -> tuple[Problem, GroupAxes | None]:
    """Whiten and scale the data. If asked, also turn a matrix's groups to their principal axes, and return those."""
    model = data.model
    count = model.dictionaries or 1
    a, y, axes = whiten_data(data, turn_groups and model.may_turn_groups)
    prior, valid = model.prior.normalise(a.shape[1], model.groups)
    if model.groups is None:  # a group may span several bands
        prior = prior.with_bands_of(data.a.operator if isinstance(data.a, Prepared) else data.a)

    noise_var = data.given.noise_var
    missing = model.padding
    if (white := model.whitening) is not None:
        valid &= ~jnp.any(jnp.stack(white.faults))
        noise_var = white.level
        missing = model.parts * jnp.sum(white.missing, dtype=white.level.dtype)
    flat = None
    if model.always is not None:
        span, independent = find_span(gather_flat_columns(unprepare(a), model.always))
        a = project_matrix(span, unprepare(a), model.always)
        y = project_rows(span, y)
        flat = span[0].T
        valid &= independent
        missing = jnp.asarray(count * len(flat), span.real.dtype) + (0 if missing is None else missing)
    given = data.given._replace(noise_var=None if noise_var is None else noise_var / model.parts)

    learns_levels = model.per_row or (count > 1 and noise_var is None)
    structure = Structure(
        groups=model.groups,
        missing=missing,
        prior=prior,
        flat=flat,
        observed=None if model.observation is None else _observe(data, flat),
        pools=Pools(count, model.parts, model.per_row) if learns_levels else None,
        levels=model.levels,
        positive=model.positive,
        independent=model.independent,
    )
    return scale_problem(a, jnp.where(valid, y, jnp.nan), given, structure), axes


def whiten_data(data: Data, turn_groups: bool) -> tuple[Operator | Prepared, Inexact[Array, "t m"], GroupAxes | None]:
    """Make the changes of rows and columns that the model asks for, still in the user's units."""
    model = data.model
    count, m, _ = stacked_shape(data.a)
    a, axes = (data.a, None) if model.is_plain else _change_matrix(unprepare(data.a), model, turn_groups)
    return a, _change_rows(data.y.reshape(count, m, -1), model).reshape(a.shape[0], -1).T, axes


def _change_rows(x: Inexact[Array, "f m k"], model: Model) -> Inexact[Array, "f rows k"]:
    """Whiten the rows, and for a real x split them into their parts."""
    x = x if model.whitening is None else model.whitening.whiten_rows(x)
    return jnp.concatenate([x.real, x.imag], axis=1) if model.real else x


def _change_matrix(a: Operator, model: Model, turn_groups: bool) -> tuple[Operator, GroupAxes | None]:
    if not is_dense(a) and not model.per_row:
        return _change_operator(a, model), None
    if not is_dense(a):
        require_room_to_factorise(a.shape, a.dtype)
    blocks = _change_rows(as_blocks(a), model)
    count, rows, _ = blocks.shape
    axes = None
    if turn_groups and model.pieces is not None:
        wide = blocks.swapaxes(0, 1).reshape(rows, -1)
        axes = find_principal_axes(model.pieces, wide)
        blocks = axes.turn_columns(wide).reshape(rows, count, -1).swapaxes(0, 1)
    return Stack(blocks) if count > 1 else Dense(blocks[0]), axes


def _change_operator(a: Operator, model: Model) -> Operator:
    a = a if model.whitening is None else model.whitening.whiten_operator(a)
    if model.real and isinstance(a, RowWeighted):  # the weights stay outside, where the survey finds them
        return RowWeighted(RealParts(a.unweighted), jnp.tile(a.weights, 2))
    return RealParts(a) if model.real else a


def _observe(data: Data, flat: Inexact[Array, "k m"] | None) -> Observed:
    """The observation's likelihood."""
    observation = data.model.observation
    labels = data.model.labels
    dtype = jnp.result_type(data.y, data.a.dtype)

    def split(values: Array) -> Parts:
        frames = values.astype(dtype).reshape(len(data.y), -1).T
        return jnp.stack([frames.real, frames.imag]) if is_complex(dtype) else frames[None]

    noise_var = None if data.model.noise_var is None else data.model.noise_var / (1 + is_complex(dtype))
    likelihood: Likelihood
    if isinstance(observation, Signs):
        assert noise_var is not None
        likelihood = make_signs(split(observation.signs), noise_var, labels.weights)
    elif isinstance(observation, Intervals):
        likelihood = make_intervals(split(observation.low), split(observation.high), noise_var)
    else:
        assert observation is not None
        likelihood = make_poisson(split(observation.counts), split(observation.offset), noise_var)
    sizes = jnp.ones_like(likelihood.unit, shape=1)
    if labels.intercept is not None:
        intercept = (labels.intercept / jnp.linalg.norm(labels.intercept))[None]
        flat = intercept if flat is None else jnp.concatenate([flat, intercept])
    return Observed(likelihood, sizes, flat, labels.weights, background=labels.background, split=data.model.real)
