"""A problem in working units, and the quantities that E-steps and M-steps exchange.

In working units A has unit columns and y at most unit power, so no constant depends on the user's units.
Frames run along the first axis.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact

from .._solution import Restart
from .._support.numerics import Flag, Scalar, abs2, all_finite, divide, eps, is_single, norm, sqrt
from .frames import Chain
from .groups import Groups
from .prepared import Prepared


def noise_floor(dtype: DTypeLike, few_atoms: bool = False) -> float:
    """The least σ², over the power of y, at which rounding errors stay far below the noise.

    A fit of `few_atoms` never forms the covariance of y, in which σ² would be lost beside the signal.
    """
    return 1e-8 if is_single(dtype) else 1e-26 if few_atoms else 1e-14


class Hyper(NamedTuple):
    """With `weights`, `gamma` holds the levels of a `Mixture` from which every coefficient draws its γ."""

    gamma: Float[Array, " n"]
    noise_var: Scalar
    beta: Scalar
    weights: Float[Array, " levels+1"] | None = None


class Estimate(NamedTuple):
    """An answer, or a guess to start from."""

    hyper: Hyper
    posterior: Chain
    restart: Restart | None = None


class Given(NamedTuple):
    """The hyperparameters that the user fixed; None for those to learn."""

    gamma: Float[Array, " n"] | None
    noise_var: Scalar | None
    beta: Scalar | None

    def over(self, learned: Hyper) -> Hyper:
        """These values, and the `learned` ones for the rest."""
        return learned._replace(**{name: value for name, value in self._asdict().items() if value is not None})


class Moments(NamedTuple):
    """What an E-step finds. The evidence's slope in γ is proportional to `fit` − `cost`.

    With C the covariance of y and one frame, `fit` is |aᴴC⁻¹y|² and `cost` is aᴴC⁻¹a for each column a:
    Tipping and Faul's Q² and S. Unlike the mean and variance, they still inform at γ = 0.
    """

    posterior: Chain
    fit: Float[Array, " n"]
    cost: Float[Array, " n"]
    precision: Float[Array, " n"]  # 1 / τ_r: how sharply the data alone see a coefficient, averaged over frames
    misfit: Scalar  # ‖y − A mean‖²
    frames: Float[Array, " n"]  # how many independent frames inform each γ: 1 to T, or 0 if it was not examined


class Pools(NamedTuple):
    """Which noise levels to learn: one for each dictionary, and maybe one for each of its rows."""

    dictionaries: int
    parts: int  # 2 if a dictionary's rows are the real and then the imaginary parts, which share a level
    per_row: bool


class Structure(NamedTuple):
    """What a problem may have beyond one γ for each column and white noise."""

    groups: Groups | None = None  # of columns that share a γ
    pools: Pools | None = None
    missing: Scalar | None = None  # the number of rows that are zero because they were not measured
    faint: bool = False  # whether groups may have a γ far below the others' and yet not zero


PLAIN = Structure()


class Ties(NamedTuple):
    """A group shares one γ in the user's units. With unit columns, a member has that γ times its weight."""

    groups: Groups
    weights: Float[Array, " n"]  # about 1 on average over a group


class Problem(eqx.Module):
    matrix: Prepared
    y: Inexact[Array, "t r"]
    leftover: Scalar  # the energy of y outside the rows that the matrix keeps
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
    def rows(self) -> Scalar | int:
        """How many were measured."""
        return _measured(self.matrix, self.structure)

    @property
    def measurements(self) -> Scalar | int:
        return self.frames * self.rows

    @property
    def ties(self) -> Ties | None:
        groups = self.structure.groups
        return None if groups is None or self.weights is None else Ties(groups, self.weights)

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
        return jnp.sum(abs2(self.y)) + self.leftover

    def misfit(self, x: Inexact[Array, "t n"]) -> Scalar:
        return jnp.sum(abs2(self.y - self.matrix.operator.forward(x))) + self.leftover


def pose(
    matrix: Prepared, y: Inexact[Array, "m ..."], given: Given, structure: Structure = PLAIN, few_atoms: bool = False
) -> Problem:
    """Move to working units. Bad values are noted in `valid` and replaced, so that they cannot spread."""
    gamma, noise_var, beta = given
    valid = matrix.finite & all_finite((y, given))
    for variance in (gamma, noise_var):
        valid &= variance is None or jnp.all(variance >= 0)
    valid &= beta is None or jnp.abs(beta) < 1
    y = jnp.where(jnp.isfinite(y), y, 0).reshape(len(y), -1).T
    gamma, noise_var, beta = (_usable(gamma, 0, jnp.inf), _usable(noise_var, 0, jnp.inf), _usable(beta, -1, 1))

    y_unit = norm(y) / (len(y) * _measured(matrix, structure)) ** 0.5
    if structure.pools is not None:  # a few very noisy rows must not set the scale
        sizes = norm(y, axis=0) / len(y) ** 0.5
        y_unit = jnp.sort(sizes)[len(sizes) - 1 - jnp.sum(sizes > 0) // 2]
    if noise_var is not None:
        y_unit = jnp.maximum(y_unit, sqrt(noise_var))
    y_unit = jnp.where(y_unit > 0, y_unit, 1)
    y = y.astype(jnp.promote_types(y.dtype, matrix.dtype)) / y_unit
    norms, weights = matrix.column_norms, None
    if structure.groups is not None:
        typical = structure.groups.typical(norms)
        norms = jnp.where(norms > 0, norms, typical)
        weights = jnp.maximum(divide(norms, typical, 1.0) ** 2, jnp.finfo(y.dtype).tiny ** 0.5)
        norms = typical * jnp.sqrt(weights)
    x_unit, floor = divide(y_unit, norms, y_unit), noise_floor(y.dtype, few_atoms)
    if noise_var is not None:
        noise_var = jnp.maximum(noise_var / y_unit / y_unit, floor)
    if gamma is not None:
        gamma = gamma / x_unit / x_unit

    leftover = jnp.zeros_like(y_unit)
    if matrix.basis is not None:
        original, y = y, y @ matrix.basis.conj()
        if y.shape != original.shape:
            leftover = jnp.sum(abs2(original - y @ matrix.basis.T))
    return Problem(matrix, y, leftover, y_unit, x_unit, Given(gamma, noise_var, beta), valid, structure, weights, floor)


def _measured(matrix: Prepared, structure: Structure) -> Scalar | int:
    return matrix.shape[0] if structure.missing is None else jnp.maximum(matrix.shape[0] - structure.missing, 1)


def _usable(value: Float[Array, "..."] | None, low: float, high: float) -> Float[Array, "..."] | None:
    return None if value is None else jnp.where(((value > low) | (value == 0)) & (value < high), value, 0)


def relative_change(squares: Float[Array, "t n"], powers: Float[Array, "t n"], hyper: Hyper) -> Scalar:
    """Squared changes over the squared mean, averaged over frames: (M3) and (U2), and 0 for a mean of zero."""
    negligible = eps(powers.dtype) * hyper.noise_var
    return jnp.mean(jnp.sum(squares, axis=1) / (jnp.sum(powers, axis=1) + negligible))
