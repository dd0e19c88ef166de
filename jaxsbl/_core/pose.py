"""From the user's model to the one problem that the engines know.

They see white noise, an x of the data's type, and one long vector of coefficients for all dictionaries.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._likelihoods.families import Likelihood, Parts, make_intervals, make_poisson, make_signs
from .._likelihoods.sites import Observed
from .._numerics.basics import Scalar, is_complex
from .._numerics.compile import compiled_without_copies
from .._numerics.memory import require_room_to_factorise
from .._solution import LEVELS
from ..observations import Counts, Intervals, Signs
from ..operators import Dense, Operator
from ..operators._wrappers import RealParts, RowWeighted, Stack, as_blocks, stacked_shape
from .groups import GroupAxes, Groups, find_principal_axes
from .matrix import Prepared, is_dense, unprepare
from .problem import Given, Pools, Problem, Structure, scale_problem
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
    padding: Scalar | None = None  # how many rows of zeros were added, and not measured
    levels: int = LEVELS  # of γ, in a learned prior

    @property
    def is_plain(self) -> bool:
        """Whether the engines can take A and y as they are."""
        parts = self.dictionaries, self.groups, self.whitening, self.observation
        return all(part is None for part in parts) and not (self.per_row or self.real)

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
    count, m, _ = stacked_shape(data.a)
    a, axes = (data.a, None) if model.is_plain else _change_matrix(unprepare(data.a), model, turn_groups)
    y = _change_rows(data.y.reshape(count, m, -1), model).reshape(a.shape[0], -1).T

    noise_var = data.given.noise_var
    missing = model.padding
    if (white := model.whitening) is not None:
        y = jnp.where(jnp.any(jnp.stack(white.faults)), jnp.nan, y)
        noise_var = white.level
        missing = model.parts * jnp.sum(white.missing, dtype=white.level.dtype)
    given = data.given._replace(noise_var=None if noise_var is None else noise_var / model.parts)

    learns_levels = model.per_row or (count > 1 and noise_var is None)
    structure = Structure(
        groups=model.groups,
        missing=missing,
        observed=None if model.observation is None else _observe(data),
        pools=Pools(count, model.parts, model.per_row) if learns_levels else None,
        levels=model.levels,
        positive=model.positive,
    )
    return scale_problem(a, y, given, structure), axes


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


def _observe(data: Data) -> Observed:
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
        likelihood = make_poisson(split(observation.counts), split(observation.offset))
    sizes = jnp.ones_like(likelihood.unit, shape=1)
    return Observed(likelihood, sizes, **labels._asdict(), split=data.model.real)
