"""A problem in working units, as the engines see it.

A has unit columns, y at most unit power, and the noise is white, so no constant depends on the user's units.
Frames run along the first axis.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .._numerics.arrays import (
    Flag,
    Scalar,
    abs2,
    all_finite,
    divide,
    eps,
    is_complex,
    is_traced,
    median_norm,
    noise_floor,
    norm,
    over_square,
    real_dtype,
    sqrt,
)
from .._solution import LEVELS
from ..operators import Dense, Operator
from .groups import Groups
from .likelihoods import make_outliers
from .matrix import Prepared, is_dense, scale_columns, unprepare
from .sites import Observed, Sites

# An energy below this share of the mean is rounding, also in data that were once stored in float32.
ROUNDING_ENERGY = 1e-11
# The log odds of a column that is ruled out. They are finite, so that no derivative is NaN.
RULED_OUT = -1e30
# An entry is an outlier if it exceeds the root mean square of its column by this factor.
OUTLYING = 5.0


class Given(NamedTuple):
    """The hyperparameters that the user fixed; None for those to learn."""

    gamma: Float[Array, " n"] | None
    noise_var: Scalar | None
    beta: Scalar | None


class Hyper(NamedTuple):
    gamma: Float[Array, " n"]
    noise_var: Scalar
    beta: Scalar

    def under(self, given: Given) -> "Hyper":
        """The values `given`, and these for the rest."""
        return Hyper(*(ours if theirs is None else theirs for ours, theirs in zip(self, given, strict=True)))


class Pools(NamedTuple):
    """Which noise levels to learn: one for each dictionary, and maybe one for each of its rows."""

    dictionaries: int
    parts: int  # 2 if a dictionary's rows are the real and then the imaginary parts, which share a level
    per_row: bool


class ColumnPrior(eqx.Module):
    """What the user knows about each column."""

    odds: Float[Array, " n"] | None = None
    scale: Float[Array, " n"] | None = None
    bands: Int[Array, " n"] | None = None
    band_count: int = eqx.field(static=True, default=0)
    profile: bool = eqx.field(static=True, default=True)  # whether one may be learned

    @property
    def log_odds(self) -> Float[Array, " n"] | None:
        if self.odds is None:
            return None
        return jnp.where(self.odds > 0, jnp.log(jnp.where(self.odds > 0, self.odds, 1)), RULED_OUT)

    def with_bands_of(self, a: Operator) -> "ColumnPrior":
        """An operator's own bands take the place of the columns' order in a learned profile."""
        bands = a.column_bands() if self.profile and self.bands is None else None
        if bands is None:
            return self
        labels = lax.optimization_barrier(jnp.asarray(bands, jnp.int32))  # XLA would fold them slowly
        return dataclasses.replace(self, bands=labels, band_count=int(bands.max()) + 1)

    def normalise(self, columns: int, groups: Groups | None) -> tuple["ColumnPrior", Flag]:
        """Give the ratios a mean of 1 over all the `columns`, and a group its members' mean odds. Also check them."""

        def spread_out(ratios: Float[Array, " n"] | None, valid: Flag) -> tuple[Float[Array, " n"] | None, Flag]:
            if ratios is None:
                return None, valid
            usable = jnp.all(jnp.isfinite(ratios) & (ratios >= 0)) & jnp.any(ratios > 0)
            ratios = jnp.tile(jnp.where(usable, ratios, 1), columns // len(ratios))
            ratios /= lax.stop_gradient(jnp.max(ratios))
            return ratios / jnp.mean(ratios), valid & usable

        odds, valid = spread_out(self.odds, jnp.array(True))
        scale, valid = spread_out(self.scale, valid)
        odds = odds if odds is None or groups is None else groups.mean(odds)
        return dataclasses.replace(self, odds=odds, scale=scale), valid


class Structure(eqx.Module):
    """What a problem may have beyond one γ for each column and one noise level."""

    groups: Groups | None = None  # of columns that share a γ
    missing: Scalar | None = None  # the number of rows that do not count: not measured, or no more than repeats
    prior: ColumnPrior = ColumnPrior()
    flat: Inexact[Array, "k m"] | None = None  # orthonormal rows that span the columns under a flat prior
    observed: Observed | None = None  # a likelihood, in place of y and its Gaussian noise
    pools: Pools | None = eqx.field(static=True, default=None)
    levels: int = eqx.field(static=True, default=LEVELS)  # of γ, in a learned prior
    positive: bool = eqx.field(static=True, default=False)  # whether x ≥ 0
    independent: bool = eqx.field(static=True, default=False)  # whether β is known to be 0 while tracing

    @property
    def per_row(self) -> bool:
        """Whether each row's variance is to be learned."""
        return self.pools is not None and self.pools.per_row

    def count_rows(self, matrix: Prepared) -> Scalar | int:
        return matrix.shape[0] if self.missing is None else jnp.maximum(matrix.shape[0] - self.missing, 1)


class Ties(NamedTuple):
    """A group shares one γ in the user's units. With unit columns, a member has that γ times its weight."""

    groups: Groups
    weights: Float[Array, " n"]  # about 1 on average over a group


class Problem(eqx.Module):
    """Each engine needs A in a form of its own. It calls `with_matrix`, which brings y to the rows of that form."""

    matrix: Prepared
    y: Inexact[Array, "t r"]
    y_unit: Scalar
    x_unit: Float[Array, " n"]
    given: Given
    valid: Flag
    structure: Structure
    weights: Float[Array, " n"] | None  # of the `ties`
    floor: float = eqx.field(static=True)  # under σ²
    _leftover: Float[Array, "*f"] | None = None  # None while y is in the rows as measured

    def with_matrix(self, matrix: Prepared, few_atoms: bool = False) -> "Problem":
        """The problem with A in another form. An engine that fits `few_atoms` can take a lower floor under σ²."""
        floor = noise_floor(self.y.dtype, few_atoms)
        if self._leftover is not None:
            return dataclasses.replace(self, matrix=matrix)
        y, leftover = _project_on_rows(self.y, matrix.basis)
        problem = dataclasses.replace(self, matrix=matrix, y=y, _leftover=leftover, floor=floor)
        if self.structure.observed is not None:
            return problem.with_sites(problem.first_sites)
        if self.given.noise_var is not None:
            return dataclasses.replace(problem, given=self.given._replace(noise_var=jnp.maximum(self.noise_var, floor)))
        if matrix.survey is None or matrix.basis is None:
            return problem
        missing = 0 if self.structure.missing is None else self.structure.missing  # these are among the redundant rows
        return problem.without_rows(jnp.maximum(_count_redundant_rows(problem), missing))

    def with_sites(self, sites: Sites | None) -> "Problem":
        """The Gaussian problem that stands for a likelihood, given its sites.

        If each row has its own precision, the matrix must not be rotated, and its columns lose their unit norms.
        """
        if sites is None:
            return self
        matrix = self.matrix
        precision = sites.gaussians.precision
        if len(precision) > 1:
            weighted = self.observed.whiten_rows(precision, matrix.operator.to_dense().T).T
            matrix = dataclasses.replace(matrix, operator=Dense(weighted))
        y, leftover = _project_on_rows(self.read_sites(sites), matrix.basis)
        given = self.given._replace(noise_var=jnp.maximum(1 / jnp.mean(precision), self.floor))
        return dataclasses.replace(self, matrix=matrix, y=y, _leftover=leftover, given=given)

    def read_sites(self, sites: Sites) -> Inexact[Array, "t m"]:
        """The y that stands for them, before any rotation."""
        pull, precision = sites.gaussians
        return self.observed.whiten_rows(precision, pull / precision)

    @property
    def first_sites(self) -> Sites:
        """With one precision for all rows."""
        like = jnp.zeros_like(self.y, shape=(self.frames, self.matrix.shape[0]))
        return self.observed.fit_sites(*self.observed.make_first_cavity(like, shared=True), shared=True)

    def without_rows(self, missing: Scalar | None) -> "Problem":
        """With so many rows that do not count."""
        return dataclasses.replace(self, structure=dataclasses.replace(self.structure, missing=missing))

    def only_if(self, wanted: Flag) -> "Problem":
        """In a batch, a member that an engine is not `wanted` for counts as invalid, and so takes no steps."""
        return dataclasses.replace(self, valid=self.valid & wanted) if is_traced(wanted) else self

    @property
    def leftover(self) -> Float[Array, "*f"]:
        """The energy of y outside the rows that the matrix, or each dictionary, keeps."""
        assert self._leftover is not None, "Call with_matrix first."
        return self._leftover

    @property
    def frames(self) -> int:
        return len(self.y)

    @property
    def rows(self) -> Scalar | int:
        """How many were measured."""
        return self.structure.count_rows(self.matrix)

    @property
    def measurements(self) -> Scalar | int:
        return self.frames * self.rows

    @property
    def zeros(self) -> Inexact[Array, "t n"]:
        """x = 0"""
        return jnp.zeros_like(self.y, shape=(self.frames, self.matrix.shape[1]))

    @property
    def energy(self) -> Scalar:
        """‖y‖²"""
        return jnp.sum(abs2(self.y)) + jnp.sum(self.leftover)

    def misfit(self, x: Inexact[Array, "t n"]) -> Scalar:
        """‖y − A x‖²"""
        return jnp.sum(abs2(self.y - self.matrix.operator.forward(x))) + jnp.sum(self.leftover)

    @property
    def noise_var(self) -> Scalar:
        """Of a problem that gives it."""
        assert self.given.noise_var is not None
        return self.given.noise_var

    @property
    def observed(self) -> Observed:
        """Of a problem that has a likelihood."""
        assert self.structure.observed is not None
        return self.structure.observed

    @property
    def ties(self) -> Ties | None:
        groups = self.structure.groups
        return None if groups is None or self.weights is None else Ties(groups, self.weights)

    @property
    def members(self) -> Float[Array, " n"] | int:
        """How many columns share each one's γ."""
        return 1 if self.ties is None else self.ties.groups.members(self.y_unit)

    def to_group_gamma(self, gamma: Float[Array, " n"]) -> Float[Array, " n"]:
        """The γ of each column's group."""
        return gamma if self.ties is None else self.ties.groups.total(gamma) / self.ties.groups.total(self.ties.weights)

    def to_column_gamma(self, shared: Float[Array, " n"]) -> Float[Array, " n"]:
        """Each column's γ, from its group's."""
        return shared if self.ties is None else self.ties.weights * shared


def scale_problem(a: Operator | Prepared, y: Inexact[Array, "t m"], given: Given, structure: Structure) -> Problem:
    """Move to working units. Bad values are noted in `valid` and replaced, so that they cannot spread."""
    if structure.observed is not None:
        a, structure = _level_rows(a, structure)
    matrix = scale_columns(a)
    valid = matrix.finite & all_finite(y)
    y = jnp.where(jnp.isfinite(y), y, 0).astype(jnp.promote_types(y.dtype, matrix.dtype))
    gamma, valid = _check_within(given.gamma, 0, jnp.inf, valid)
    noise_var, valid = _check_within(given.noise_var, 0, jnp.inf, valid)
    beta, valid = _check_within(given.beta, -1, 1, valid)

    if structure.observed is None:
        y_unit = _find_y_unit(y, noise_var, structure, matrix)
    else:
        y_unit = structure.observed.likelihood.unit
        valid &= structure.observed.likelihood.valid
    norms, weights = _tie_norms(matrix.column_norms, structure)
    x_unit = divide(y_unit, norms, y_unit)
    floor = noise_floor(y.dtype, few_atoms=True)
    return Problem(
        matrix=matrix,
        y=y / y_unit,
        y_unit=y_unit,
        x_unit=x_unit,
        given=Given(
            gamma=None if gamma is None else over_square(gamma, x_unit),
            noise_var=None if noise_var is None else jnp.maximum(over_square(noise_var, y_unit), floor),
            beta=beta,
        ),
        valid=valid,
        structure=structure,
        weights=weights,
        floor=floor,
    )


def rescale_problem(problem: Problem, a: Operator, structure: Structure) -> Problem:
    """The same data in the working units of another form of A, or of another model of the noise."""
    noise_var = None if problem.given.noise_var is None else problem.noise_var * problem.y_unit * problem.y_unit
    scaled = scale_problem(a, problem.y * problem.y_unit, problem.given._replace(noise_var=noise_var), structure)
    return dataclasses.replace(scaled, valid=scaled.valid & problem.valid)


def explain_rows_as_outliers(problem: Problem) -> Problem:
    """Each row's variance as a likelihood's, which is how vector AMP and the sampler learn it."""
    pools = problem.structure.pools
    if pools is None or not pools.per_row:
        return problem
    y = problem.y * problem.y_unit
    parts = jnp.stack([y.real, y.imag]) if is_complex(y.dtype) else y.reshape(len(y), pools.parts, -1).swapaxes(0, 1)
    sizes = jnp.ones_like(problem.y_unit, shape=1)
    observed = Observed(make_outliers(parts), sizes, flat=problem.structure.flat, split=pools.parts == 2)
    structure = dataclasses.replace(problem.structure, observed=observed, pools=None)
    return rescale_problem(problem, unprepare(problem.matrix), structure)


def _check_within(value: Array | None, low: float, high: float, valid: Flag) -> tuple[Array | None, Flag]:
    """Replace what is neither zero nor strictly within the bounds by zero, and note that in `valid`."""
    if value is None:
        return None, valid
    usable = ((value > low) | (value == 0)) & (value < high)
    return jnp.where(usable, value, 0), valid & jnp.all(usable)


def _find_y_unit(y: Inexact[Array, "t m"], noise_var: Scalar | None, structure: Structure, matrix: Prepared) -> Scalar:
    """The root mean square of y, or a given σ if that is larger."""
    if structure.pools is None:
        unit = norm(y) / (len(y) * structure.count_rows(matrix)) ** 0.5
    else:  # a few very noisy rows must not set the scale
        unit = median_norm(y) / len(y) ** 0.5
    if noise_var is not None:
        unit = jnp.maximum(unit, sqrt(noise_var))
    return jnp.where(unit > 0, unit, 1)


def _tie_norms(norms: Float[Array, " n"], structure: Structure) -> tuple[Float[Array, " n"], Array | None]:
    """The norms that set the units of x, and each column's weight: in its group, or with a `scale` among them all."""
    groups = structure.groups
    if groups is None:
        return norms, None
    if (scale := structure.prior.scale) is not None:
        norms = jnp.where(norms > 0, norms, jnp.max(norms))
        sizes = divide(norms * scale, norm(norms * scale) / len(norms) ** 0.5, 1.0)
        return norms, jnp.maximum(sizes**2, eps(norms.dtype) ** 2)
    typical = groups.typical(norms)
    weights = divide(jnp.where(norms > 0, norms, typical), typical, 1.0) ** 2
    weights = jnp.maximum(weights, jnp.finfo(norms.dtype).tiny ** 0.5)
    return typical * jnp.sqrt(weights), weights


def _level_rows(a: Operator | Prepared, structure: Structure) -> tuple[Operator | Prepared, Structure]:
    """Give a matrix rows of one size, so that one variance can serve for all of z. An operator must have them."""
    observed = structure.observed
    assert observed is not None
    real = real_dtype(a.dtype)
    if is_dense(a):
        matrix = unprepare(a).to_dense()
        sizes = _measure_rows(matrix, observed)
        observed = observed.divide_rows(sizes)
        a = Dense(observed.whiten_rows(jnp.ones(1, real), matrix.T / jnp.where(sizes > 0, sizes, 1)).T)
    missing = jnp.sum(~jnp.broadcast_to(observed.live, a.shape[0]), dtype=real)
    return a, dataclasses.replace(structure, observed=observed, missing=missing)


def _measure_rows(matrix: Inexact[Array, "m n"], observed: Observed) -> Float[Array, " m"]:
    """Find the size of each row's z under the prior, over that of a typical row."""
    has_scale = observed.likelihood.has_scale  # if not, a huge entry says no more than a large one
    columns = divide(matrix, norm(matrix, axis=0)) if has_scale else scale_robustly(matrix, observed.flat is not None)
    squares = jnp.sum(abs2(columns), axis=1)
    if observed.flat is not None:
        squares += jnp.sum(abs2(observed.flat), axis=0)
    live = squares > 0
    geometric = jnp.exp(jnp.mean(jnp.log(jnp.where(live, squares, 1)), where=live))
    return sqrt(divide(squares, jnp.mean(squares, where=live) if has_scale else geometric))


def scale_robustly(matrix: Inexact[Array, "m n"], centred: bool) -> Inexact[Array, "m n"]:
    """Give the columns the scale at which they would have unit norm without their outliers.

    A column without usual entries, such as the indicator of a rare category, simply gets unit norm.
    """
    columns = divide(matrix, norm(matrix, axis=0))
    live = jnp.any(columns != 0, axis=1, keepdims=True)
    is_usual = live & (len(columns) * abs2(columns) < OUTLYING**2)
    count = jnp.sum(is_usual, axis=0, dtype=real_dtype(columns.dtype))
    shifted = live * (columns - centred * divide(jnp.sum(is_usual * columns, axis=0), count))
    usual = sqrt(len(columns) * divide(jnp.sum(is_usual * abs2(shifted), axis=0), count))
    return jnp.where(usual > 100 * eps(usual.dtype), divide(shifted, usual), columns)


def _project_on_rows(
    y: Inexact[Array, "t m"], basis: Inexact[Array, "*f m r"] | None
) -> tuple[Inexact[Array, "t r"], Float[Array, "*f"]]:
    """y in the rows that a matrix keeps, and its energy outside them."""
    if basis is None:
        return y, jnp.zeros_like(y.real, shape=())
    if basis.ndim == 3:
        inside, leftover = jax.vmap(_project_on_rows, (1, 0), (1, 0))(y.reshape(len(y), len(basis), -1), basis)
        return inside.reshape(len(y), -1), leftover
    inside = y @ basis.conj()
    outside = y - inside @ basis.T if inside.shape != y.shape else jnp.zeros_like(y, shape=())
    return inside, jnp.sum(abs2(outside))


def _count_redundant_rows(problem: Problem) -> Scalar:
    """How many orthogonal rows vanish in both A and y, as with copies. A learned σ² would see no noise there."""
    matrix = problem.matrix
    assert matrix.survey is not None
    powers = jnp.sum(abs2(problem.y), axis=0)
    least_power = ROUNDING_ENERGY * jnp.mean(powers)
    least_energy = ROUNDING_ENERGY * matrix.shape[1] / len(powers)
    count = jnp.sum((matrix.survey.row_energies.ravel() < least_energy) & (powers <= least_power), dtype=powers.dtype)
    # The rows that a tall matrix has lost do measure the noise, unless they agree as exactly.
    lost = matrix.shape[0] - len(powers)
    return count + jnp.where((count > 0) & (jnp.sum(problem.leftover) <= lost * least_power), lost, 0)
