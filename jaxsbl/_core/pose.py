"""From the user's model and `start` to the one problem that the engines know, and their first guess.

They see white noise, an x of the data's type, and one long vector of coefficients for all dictionaries.
`find_whitening` says how to make the noise white, `pose_problem` makes the problem, and `read_start` the guess.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._numerics.arrays import (
    Flag,
    Scalar,
    abs2,
    all_finite,
    divide,
    eps,
    is_complex,
    over_square,
    select,
    with_precision,
)
from .._numerics.compile import compiled, compiled_without_copies
from .._numerics.linalg import inverse_root
from .._numerics.memory import require_room_to_factorise
from .._solution import LEVELS, Restart, Solution
from ..observations import Counts, Intervals, Signs
from ..operators import Dense, Operator
from ..operators._wrappers import RealParts, RowWeighted, Stack, as_blocks, stacked_shape
from .flat import find_span, gather_flat_columns, project_matrix, project_rows
from .frames import Moments
from .groups import GroupAxes, Groups, find_principal_axes
from .likelihoods import Likelihood, Observed, Parts, make_intervals, make_poisson, make_signs
from .matrix import Prepared, is_dense, unprepare
from .problem import ColumnPrior, Given, Hyper, Pools, Problem, Structure, scale_problem

Noise = Float[Array, "f m"] | Inexact[Array, "f m m"]  # variances or a covariance, for each dictionary

Observation = Signs | Intervals | Counts

# Annealing starts σ² at this share of the unexplained power. From a tiny σ², γ sticks to a wrong support.
FIRST_NOISE_SHARE = 0.1
# A warm start explains y if it misfits by no more than this many σ² per measurement.
EXPLAINED = 2.0


class Faults(NamedTuple):
    """What can be wrong with the noise that was given, in the order of `FAULT_MESSAGES`."""

    not_finite: Flag
    negative: Flag
    all_missing: Flag
    not_symmetric: Flag
    not_definite: Flag


FAULT_MESSAGES = (
    "has a NaN, or an infinite covariance between rows that are not missing",
    "holds a negative variance",
    "is infinite in every row, so all rows are missing",
    "is a covariance, but is not symmetric (Hermitian, if complex)",
    "is a covariance, but is not positive definite. Add a small multiple of the identity, or project onto its range",
)


class Whitening(NamedTuple):
    """`factor` times the noise is white, with the variance `level`, except that missing rows become zero.

    The rows keep their size on average, so equal variances change nothing.
    """

    factor: Noise
    level: Scalar
    missing: Bool[Array, "f m"]
    faults: Faults

    def whiten_rows(self, x: Inexact[Array, "f m k"]) -> Inexact[Array, "f m k"]:
        return self.factor @ x if self.factor.ndim == 3 else self.factor[:, :, None] * x

    def whiten_operator(self, a: Operator) -> Operator:
        return Dense(self.factor[0]) @ a if self.factor.ndim == 3 else RowWeighted(a, self.factor[0])

    def log_det(self) -> Scalar:
        """ln |det factor|², over the rows that are not missing."""
        pivots = abs2(_diagonal(self.factor))
        return jnp.sum(jnp.log(jnp.where(pivots > 0, pivots, 1)))


def find_whitening(noise: Noise, exact: bool) -> Whitening:
    """Unless `exact`, no row counts as so quiet that the others would be lost to rounding beside it."""
    given = _diagonal(noise).real
    present = given != jnp.inf
    positive = (given > 0) & present
    if not exact:
        floor = eps(given.dtype) ** 0.5 * lax.stop_gradient(jnp.nanmedian(jnp.where(positive, given, jnp.nan)))
        given = jnp.where(positive & (given < floor), floor, given)
        if noise.ndim == 3:
            noise = jnp.where(jnp.eye(noise.shape[1], dtype=bool), given[:, None], noise)
    least = lax.stop_gradient(jnp.min(given, where=positive, initial=jnp.inf))
    unit = jnp.where(jnp.any(positive), least, 1)
    # A row without noise counts as far quieter than any other.
    variances = jnp.where(positive, given, unit * eps(given.dtype) ** (1 / 3))
    factor = jnp.where(present, lax.rsqrt(variances / unit), 0)
    faults = Faults(
        not_finite=jnp.any(jnp.isnan(given)),
        negative=jnp.any(given < 0),
        all_missing=~jnp.any(present),
        not_symmetric=jnp.array(False),
        not_definite=jnp.array(False),
    )
    if noise.ndim == 3:
        decorrelation, faults = _decorrelate(noise, variances, present, faults)
        factor = decorrelation * factor[:, None, :]
    power = divide(jnp.sum(present, dtype=given.dtype), jnp.sum(abs2(factor)), 1.0)
    level = jnp.where(jnp.any(positive), unit * power, 0)
    return Whitening(factor=factor * jnp.sqrt(power), level=level, missing=~present, faults=faults)


def _decorrelate(
    covariance: Inexact[Array, "f m m"], variances: Float[Array, "f m"], present: Bool[Array, "f m"], faults: Faults
) -> tuple[Inexact[Array, "f m m"], Faults]:
    """The inverse root of the correlations between the rows that are present."""
    real = variances.dtype
    both_present = present[:, :, None] & present[:, None, :]
    scales = lax.rsqrt(variances)
    usable = jnp.where(both_present & jnp.isfinite(covariance), covariance, 0)
    correlations = usable * scales[:, :, None] * scales[:, None, :]
    roots = jax.vmap(inverse_root)(correlations, jnp.where(present, 8 * eps(real), 1).astype(real))
    definite = jnp.all(abs2(_diagonal(roots)) < 0.01 / eps(real))
    return jnp.where(definite, roots, 0), faults._replace(
        not_finite=jnp.any(both_present & ~jnp.isfinite(covariance)),
        not_symmetric=jnp.any(jnp.abs(correlations - correlations.conj().mT) > eps(jnp.float32) ** 0.5),
        not_definite=~definite,
    )


def _diagonal(noise: Noise) -> Inexact[Array, "f m"]:
    return noise if noise.ndim == 2 else jnp.diagonal(noise, axis1=1, axis2=2)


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


class Guess(NamedTuple):
    hyper: Hyper
    posterior: Moments  # as if γ were known
    restart: Restart | None = None
    inclusion: Float[Array, " n"] | None = None


@compiled
def read_start(start: Solution, model: Model, axes: GroupAxes | None) -> Guess:
    """A solution as a guess, laid out as `pose_problem` lays out the problem, but still in the user's units."""
    count = model.dictionaries or 1
    columns = count * len(start.gamma)
    frames = start.lag_covariance.shape[-1] + 1
    averaging = start._averaging
    posterior = Moments(
        mean=start.mean.reshape(columns, frames).T,
        variance=averaging.variance_given_gamma.reshape(columns, frames).T,
        lag=averaging.lag_given_gamma.reshape(columns, frames - 1).T,
    )
    gamma = start.gamma
    if model.always is not None:  # the engines never see these
        is_seen = jnp.ones(len(gamma), bool).at[model.always].set(False)
        gamma = jnp.where(is_seen, gamma, 0)
        posterior = jax.tree.map(lambda part: jnp.where(jnp.tile(is_seen, count), part, 0), posterior)
    restart = averaging.restart.under_bound(model.positive)
    if axes is not None:
        posterior = axes.turn_moments(posterior)
        restart = restart.forget_messages()

    variances = start.noise_var.real
    if variances.ndim == 2 + (model.dictionaries is not None):  # a covariance
        variances = jnp.diagonal(variances, axis1=-2, axis2=-1)
    noise_var = divide(1, jnp.mean(divide(1, variances))) if variances.ndim else variances
    hyper = Hyper(jnp.tile(gamma, count), noise_var / model.parts, start.beta)
    return Guess(hyper, posterior, restart, inclusion=averaging.inclusion.ravel())


def scale_start(problem: Problem, start: Guess | None) -> Guess | None:
    """Bring a guess to working units. One from a failed run counts as none."""
    if start is None:
        return None
    assert start.restart is not None
    unit = problem.x_unit
    gamma, noise_var, beta = start.hyper
    mean, variance, lag = start.posterior
    guess = Guess(
        hyper=Hyper(over_square(gamma, unit), over_square(noise_var, problem.y_unit), beta),
        posterior=Moments(mean / unit, over_square(variance, unit), over_square(lag, unit)),
        restart=start.restart.rescale(1 / problem.y_unit),
        inclusion=start.inclusion,
    )
    guess = jax.tree.map(lambda x: x.astype(with_precision(x.dtype, unit.dtype)), guess)
    assert guess.restart is not None
    guess = guess._replace(
        posterior=guess.posterior._replace(mean=guess.posterior.mean.astype(problem.y.dtype)),
        restart=guess.restart._replace(centre=guess.restart.centre.astype(problem.y.dtype)),
    )
    return select(all_finite(guess), guess, jax.tree.map(jnp.zeros_like, guess))


def complete_guess(problem: Problem, start: Guess | None) -> tuple[Guess, Scalar]:
    """Share out among the γ whatever power of y the start misses: without one, all of it. Also return that power."""
    given = problem.given
    if start is None:
        nothing = Moments.zeros_like(problem.zeros)
        zero = jnp.zeros_like(problem.y_unit)
        start = Guess(Hyper(gamma=nothing.variance[0], noise_var=zero, beta=zero), nothing)
        unexplained = problem.energy / problem.measurements
    else:
        expected = start.hyper.noise_var if given.noise_var is None else given.noise_var
        unexplained = jnp.maximum(problem.misfit(start.posterior.mean) / problem.measurements - EXPLAINED * expected, 0)

    fresh = given.gamma
    if fresh is None:
        fresh = jnp.where(problem.matrix.column_norms > 0, unexplained * problem.rows / problem.matrix.shape[1], 0)
        if problem.structure.prior.scale is not None:
            fresh = problem.to_column_gamma(fresh)
    hyper = Hyper(
        gamma=start.hyper.gamma + fresh,
        noise_var=jnp.maximum(start.hyper.noise_var + FIRST_NOISE_SHARE * unexplained, problem.floor),
        beta=start.hyper.beta,
    )
    posterior = start.posterior._replace(variance=start.posterior.variance + fresh)
    return Guess(hyper.under(given), posterior, start.restart), unexplained
