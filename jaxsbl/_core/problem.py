"""A problem in working units.

In working units A has unit columns and y at most unit power, so no constant depends on the user's units.
Frames run along the first axis.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._likelihoods.sites import Observed
from .._numerics.kernels import in_one_kernel, largest, total, totals
from .._numerics.scalars import Flag, Scalar, abs2, all_finite, divide, median_norm, noise_floor, over_square, sqrt
from .._solution import LEVELS
from .groups import Groups
from .prepared import Prepared
from .redundancy import redundant_rows


class Given(NamedTuple):
    """The hyperparameters that the user fixed; None for those to learn."""

    gamma: Float[Array, " n"] | None
    noise_var: Scalar | None
    beta: Scalar | None


class Pools(NamedTuple):
    """Which noise levels to learn: one for each dictionary, and maybe one for each of its rows."""

    dictionaries: int
    parts: int  # 2 if a dictionary's rows are the real and then the imaginary parts, which share a level
    per_row: bool


class Structure(NamedTuple):
    """What a problem may have beyond one γ for each column and white noise."""

    groups: Groups | None = None  # of columns that share a γ
    pools: Pools | None = None
    missing: Scalar | None = None  # the number of rows that do not count: not measured, or no more than repeats
    levels: int = LEVELS  # of γ, in a learned prior
    positive: bool = False  # whether x ≥ 0
    observed: Observed | None = None  # a likelihood, in place of y and its Gaussian noise


PLAIN = Structure()


class Ties(NamedTuple):
    """A group shares one γ in the user's units. With unit columns, a member has that γ times its weight."""

    groups: Groups
    weights: Float[Array, " n"]  # about 1 on average over a group


class Problem(eqx.Module):
    matrix: Prepared
    y: Inexact[Array, "t r"]
    leftover: Float[Array, "*f"]  # the energy of y outside the rows that the matrix, or each dictionary, keeps
    y_unit: Scalar
    x_unit: Float[Array, " n"]
    given: Given
    valid: Flag
    structure: Structure
    weights: Float[Array, " n"] | None  # of the `ties`
    floor: float = eqx.field(static=True)  # under σ²

    @property
    def frames(self) -> int:
        return len(self.y)

    @property
    def zeros(self) -> Inexact[Array, "t n"]:
        """x = 0"""
        return jnp.zeros_like(self.y, shape=(self.frames, self.matrix.shape[1]))

    @property
    def rows(self) -> Scalar | int:
        """How many were measured."""
        return _measured(self.matrix, self.structure)

    def without_rows(self, missing: Scalar | None) -> "Problem":
        """With so many rows that do not count."""
        return dataclasses.replace(self, structure=self.structure._replace(missing=missing))

    @property
    def measurements(self) -> Scalar | int:
        return self.frames * self.rows

    @property
    def ties(self) -> Ties | None:
        groups = self.structure.groups
        return None if groups is None or self.weights is None else Ties(groups, self.weights)

    @property
    def noise_var(self) -> Scalar:
        """Of a problem that gives it."""
        assert self.given.noise_var is not None
        return self.given.noise_var

    @property
    def observed(self) -> Observed:
        assert self.structure.observed is not None
        return self.structure.observed

    @property
    def members(self) -> Float[Array, " n"] | int:
        """How many columns share each one's γ."""
        return 1 if self.ties is None else self.ties.groups.members(self.y_unit)

    def shared(self, gamma: Float[Array, " n"]) -> Float[Array, " n"]:
        """The γ of each column's group."""
        return gamma if self.ties is None else self.ties.groups.total(gamma) / self.ties.groups.total(self.ties.weights)

    def weighted(self, shared: Float[Array, " n"]) -> Float[Array, " n"]:
        """Each column's γ, from its group's."""
        return shared if self.ties is None else self.ties.weights * shared

    @property
    def energy(self) -> Scalar:
        """‖y‖²"""
        return total(abs2(self.y)) + jnp.sum(self.leftover)

    def misfit(self, x: Inexact[Array, "t n"]) -> Scalar:
        return jnp.sum(abs2(self.y - self.matrix.operator.forward(x))) + jnp.sum(self.leftover)


def pose(
    matrix: Prepared, y: Inexact[Array, "m ..."], given: Given, structure: Structure = PLAIN, few_atoms: bool = False
) -> Problem:
    """Move to working units. Bad values are noted in `valid` and replaced, so that they cannot spread."""
    gamma, floor, peak = given.gamma, noise_floor(y.dtype, few_atoms), largest(jnp.abs(y))
    y = y.reshape(len(y), -1).T
    bad, y = (~jnp.isfinite(y)).astype(peak.dtype), jnp.where(jnp.isfinite(y), y, 0)
    scale = jnp.where((peak > 0) & (peak < jnp.inf), peak, 1)  # squares relative to it stay in range
    (energy, faults), count = totals(abs2(y / scale), bad), len(y) * _measured(matrix, structure)
    if structure.pools is not None:  # a few very noisy rows must not set the scale
        scale, energy, count = median_norm(y), jnp.ones_like(peak), len(y)
    y_unit, noise_var, beta, valid = _scalars(scale, energy, count, given.noise_var, given.beta, floor)
    valid &= matrix.finite & (faults == 0)
    if gamma is not None:
        valid, gamma = valid & all_finite(gamma) & jnp.all(gamma >= 0), _usable(gamma, 0, jnp.inf)
    y = y.astype(jnp.promote_types(y.dtype, matrix.dtype)) / y_unit
    norms, weights = matrix.column_norms, None
    if structure.groups is not None:
        typical = structure.groups.typical(norms)
        norms = jnp.where(norms > 0, norms, typical)
        weights = jnp.maximum(divide(norms, typical, 1.0) ** 2, jnp.finfo(y.dtype).tiny ** 0.5)
        norms = typical * jnp.sqrt(weights)
    x_unit = divide(y_unit, norms, y_unit)
    if gamma is not None:
        gamma = over_square(gamma, x_unit)

    y, leftover = in_basis(y, matrix.basis)
    if noise_var is None and matrix.survey is not None and matrix.basis is not None:
        redundant = redundant_rows(matrix, y, leftover)  # those that are missing among them
        structure = structure._replace(
            missing=jnp.maximum(redundant, 0 if structure.missing is None else structure.missing)
        )
    return Problem(matrix, y, leftover, y_unit, x_unit, Given(gamma, noise_var, beta), valid, structure, weights, floor)


@in_one_kernel
def _scalars(
    scale: Scalar, energy: Scalar, count: Scalar | int, noise_var: Scalar | None, beta: Scalar | None, floor: float
) -> tuple[Scalar, Scalar | None, Scalar | None, Flag]:
    """The unit of y, from its `energy` at some `scale`; σ² in that unit; β; and whether those two are valid."""
    valid = jnp.array(True)
    valid &= noise_var is None or (noise_var >= 0) & (noise_var < jnp.inf)
    valid &= beta is None or jnp.abs(beta) < 1
    noise_var, unit = _usable(noise_var, 0, jnp.inf), scale * sqrt(energy / count)
    unit = unit if noise_var is None else jnp.maximum(unit, sqrt(noise_var))
    unit = jnp.where(unit > 0, unit, 1)
    noise_var = None if noise_var is None else jnp.maximum(over_square(noise_var, unit), floor)
    return unit, noise_var, _usable(beta, -1, 1), valid


def in_basis(
    y: Inexact[Array, "t rows"], basis: Inexact[Array, "*f m r"] | None
) -> tuple[Inexact[Array, "t kept"], Float[Array, "*f"]]:
    """y in the rows that the matrix keeps, and its energy outside them."""
    if basis is None:
        return y, jnp.zeros_like(y.real, shape=())
    if basis.ndim == 3:
        inside, leftover = jax.vmap(in_basis, (1, 0), (1, 0))(y.reshape(len(y), len(basis), -1), basis)
        return inside.reshape(len(y), -1), leftover
    inside = y @ basis.conj()
    outside = y - inside @ basis.T if inside.shape != y.shape else jnp.zeros_like(y, shape=())
    return inside, jnp.sum(abs2(outside))


def _measured(matrix: Prepared, structure: Structure) -> Scalar | int:
    return matrix.shape[0] if structure.missing is None else jnp.maximum(matrix.shape[0] - structure.missing, 1)


def _usable(value: Float[Array, "..."] | None, low: float, high: float) -> Float[Array, "..."] | None:
    return None if value is None else jnp.where(((value > low) | (value == 0)) & (value < high), value, 0)
