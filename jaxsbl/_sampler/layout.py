"""A problem as the sampler sees it: each dictionary for itself, and its columns in groups of one size."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import entr
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._core.frames import Chain
from .._core.groups import Groups
from .._core.problem import Problem, Structure
from .._core.surrogate import surrogate
from .._likelihoods.sites import Sites
from .._numerics.kernels import sums, total
from .._numerics.scalars import Flag, Scalar, abs2, half_dimension
from ..operators import Operator
from ..operators._wrappers import as_blocks, columns, stacked_shape

Atoms = Int[Array, " k"]  # the group in each place; g where that is empty
ByDictionary = Float[Array, " f"]

# Arrays of this many entries take no time to fill.
FEW_ENTRIES = 2**20
# The nats that choose a sparse support, over those that check it. Right answers stayed below 0.75.
MOST_CHOICE_PRUNED = 0.9


class Layout(eqx.Module):
    """Small groups are padded with zeros. Members are scaled to share one γ, and the first of each group come first."""

    problem: Problem
    members: Int[Array, " c"] | None = None  # the column of a dictionary that each stands for
    scales: Float[Array, "f c"] | None = None
    gram: Inexact[Array, "f n n"] | None = None

    @staticmethod
    def of(problem: Problem) -> "Layout":
        if problem.ties is None:
            return Layout(problem)
        (groups, weights), (count, _, n) = problem.ties, stacked_shape(problem.matrix.operator)
        labels, cells, size = groups.labels[:n], groups.cells[:n], len(groups.sizes)
        rank = cells - jnp.full(size, groups.bins.size, cells.dtype).at[labels].min(cells)[labels]
        members = jnp.full(group_width(groups, count) * size, n, jnp.int32)
        members = members.at[rank * size + labels].set(jnp.arange(n, dtype=jnp.int32))
        return Layout(problem, members, taken(jnp.sqrt(weights).reshape(count, n), members))

    def under(self, sites: Sites | None) -> "Layout":
        return dataclasses.replace(self, problem=surrogate(self.problem, sites))

    def with_gram(self) -> "Layout":
        blocks = as_blocks(self.problem.matrix.operator)
        return dataclasses.replace(self, gram=jnp.einsum("fmi,fmj->fij", blocks.conj(), blocks))

    @property
    def shape(self) -> tuple[int, int, int]:
        """f, d and g"""
        (count, _, n), groups = stacked_shape(self.problem.matrix.operator), self.problem.structure.groups
        return (count, 1, n) if groups is None else (count, group_width(groups, count), len(groups.sizes))

    @property
    def half(self) -> float:
        return half_dimension(self.problem.y.dtype)

    @property
    def y(self) -> Inexact[Array, "f t m"]:
        return self.split(self.problem.y)

    @property
    def rows(self) -> Scalar | float:
        """How many each dictionary has measured."""
        return self.problem.rows / self.shape[0]

    @property
    def seen(self) -> Bool[Array, " g"]:
        """Which groups have a column that is not zero."""
        norms = self.packed(self.problem.matrix.column_norms[None]).reshape(-1, self.shape[2])
        return jnp.any(norms > 0, axis=0)

    @property
    def choices(self) -> Scalar:
        """How many those are."""
        return total(self.seen.astype(self.problem.y_unit.dtype))

    @property
    def missing(self) -> Scalar | None:
        """How many rows do not count, where that could matter."""
        missing = self.problem.structure.missing
        return (
            jnp.zeros_like(self.problem.y_unit) if missing is None and self.problem.given.noise_var is None else missing
        )

    def packed(self, values: Inexact[Array, "t f*n"]) -> Inexact[Array, "f t c"]:
        """For products with the columns."""
        values = self.split(values)
        return (
            values
            if self.members is None or self.scales is None
            else taken(values, self.members) * self.scales[:, None]
        )

    def unpacked(self, values: Inexact[Array, "f t _"], power: int, at: Int[Array, " _"] | None = None) -> Array:
        """The way back, for coefficients to some `power`: all of them, or those `at` some positions."""
        count, _, n = stacked_shape(self.problem.matrix.operator)
        if self.members is not None and self.scales is not None:
            at = jnp.arange(len(self.members)) if at is None else at
            values, at = values * taken(self.scales, at)[:, None] ** power, taken(self.members, at, n)
        if at is not None:
            values = jnp.zeros_like(values, shape=(*values.shape[:2], n)).at[..., at].set(values, mode="drop")
        return values.swapaxes(0, 1).reshape(values.shape[1], count * n)

    def moments(self, posterior: Chain, at: Int[Array, " _"] | None = None) -> Chain:
        """The same for a posterior."""
        return Chain(*(self.unpacked(part, power, at) for part, power in zip(posterior, (1, 2, 2), strict=True)))

    def positions(self, atoms: Atoms) -> Int[Array, " r"]:
        """Of the atoms' members among the columns; beyond the last for an empty place."""
        _, d, g = self.shape
        return jnp.where(atoms[:, None] < g, atoms[:, None] + g * jnp.arange(d, dtype=atoms.dtype), d * g).ravel()

    def columns(self, at: Int[Array, " r"]) -> Inexact[Array, "f r m"]:
        index, scales = self._columns_at(at)
        return columns(self.problem.matrix.operator, index) * scales[..., None]

    def gram_rows(self, at: Int[Array, " r"]) -> Inexact[Array, "f r c"]:
        """Those columns' products with all the others."""
        if self.gram is None:
            return self.adjoint(self.columns(at)).conj()
        index, scales = self._columns_at(at)
        return self.packed(self._joined(self.gram[:, index] * scales[..., None]))

    def own_grams(self) -> Inexact[Array, "f d d g"]:
        """The products within each group."""
        count, d, g = self.shape
        if d == 1 and count == 1 and self.problem.structure.observed is None:
            return self.seen.astype(self.problem.matrix.dtype).reshape(1, 1, 1, g)
        grouped = self.columns(jnp.arange(d * g)).reshape(count, d, g, -1)
        return jnp.einsum("fagm,fbgm->fabg", grouped.conj(), grouped)

    def adjoint(self, rows: Inexact[Array, "f t m"]) -> Inexact[Array, "f t c"]:
        return self.packed(self.problem.matrix.operator.adjoint(self._joined(rows)))

    def residual(self, x: Inexact[Array, "t f*n"]) -> Inexact[Array, "f t m"]:
        return self.split(self.problem.y - self.problem.matrix.operator.forward(x))

    def misfit(self, residual: Inexact[Array, "f t m"]) -> ByDictionary:
        return sums(abs2(residual).reshape(len(residual), -1))[0] + self.problem.leftover

    def noise_estimate(self, misfit: ByDictionary, determined: ByDictionary | float) -> ByDictionary:
        """The misfit for each degree of freedom left, if the data have `determined` so many values in a frame."""
        return jnp.maximum(misfit / jnp.maximum(self.problem.frames * (self.rows - determined), 1), self.problem.floor)

    def is_underdetermined(self, atoms: Scalar, noise_var: Scalar) -> Flag:
        """Whether so many atoms leave too few measurements to check them: some support was bound to fit."""
        problem, g, size = self.problem, self.choices + 0.5, self.problem.matrix.shape[1] / self.shape[2]
        checks = self.half * problem.frames * jnp.maximum(problem.rows - atoms * size, 0) * jnp.log1p(1 / noise_var)
        return (g * (entr(atoms / g) + entr(1 - atoms / g)) > MOST_CHOICE_PRUNED * checks) & (
            problem.rows < self.choices * size
        )

    def _columns_at(self, at: Int[Array, " r"]) -> tuple[Int[Array, " r"], Float[Array, "#f r"]]:
        if self.members is None or self.scales is None:
            return jnp.minimum(at, self.shape[2] - 1), (at < self.shape[2]).astype(self.problem.y_unit.dtype)[None]
        return jnp.minimum(taken(self.members, at), stacked_shape(self.problem.matrix.operator)[2] - 1), taken(
            self.scales, at
        )

    def split(self, values: Inexact[Array, "t _"]) -> Inexact[Array, "f t _"]:
        return values.reshape(len(values), self.shape[0], -1).swapaxes(0, 1)

    def _joined(self, values: Inexact[Array, "f t _"]) -> Inexact[Array, "t _"]:
        return values.swapaxes(0, 1).reshape(values.shape[1], -1)


def can_sample(a: Operator, structure: Structure) -> bool:
    """A choice inverts a block for each group, padded to the largest. That must cost little beside a pass over A."""
    if structure.groups is None:
        return True
    count, m, n = stacked_shape(a)
    return len(structure.groups.sizes) * group_width(structure.groups, count) ** 3 <= max(4 * m * n, FEW_ENTRIES)


def group_width(groups: Groups, dictionaries: int) -> int:
    return groups.bins.shape[1] // dictionaries


def taken(values: Array, index: Int[Array, "..."], fill: int = 0) -> Array:
    """Along the last axis, with `fill` beyond its end."""
    found = values.at[..., index].get(mode="clip", wrap_negative_indices=False)
    return jnp.where(index < values.shape[-1], found, fill)
