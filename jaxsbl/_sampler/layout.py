"""A problem as the sampler sees it: each dictionary for itself, and its columns in groups of one size."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._core.frames import Moments
from .._core.gaussian import estimate_noise, has_too_few_checks
from .._core.groups import Groups
from .._core.likelihoods import Sites
from .._core.matrix import Prepared
from .._core.problem import Problem
from .._numerics.arrays import Flag, Scalar, abs2, half_dimension
from ..operators import Operator
from ..operators._wrappers import as_blocks, stacked_shape, take_columns

Atoms = Int[Array, " k"]  # the group in each slot; g where that is empty
ByDictionary = Float[Array, " f"]
Count = Int[Array, ""]

# Arrays of this many entries take no time to fill.
FEW_ENTRIES = 2**20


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
        groups, weights = problem.ties
        f, _, n = stacked_shape(problem.matrix.operator)
        g = len(groups.sizes)
        labels = groups.labels[:n]
        cells = groups.cells[:n]
        first_cells = jnp.full(g, groups.bins.size, cells.dtype).at[labels].min(cells)
        rank = cells - first_cells[labels]  # of each column within its group
        members = jnp.full(_measure_width(groups, f) * g, n, jnp.int32)
        members = members.at[rank * g + labels].set(jnp.arange(n, dtype=jnp.int32))
        return Layout(problem, members, take_or_fill(jnp.sqrt(weights).reshape(f, n), members))

    def with_sites(self, sites: Sites | None) -> "Layout":
        return dataclasses.replace(self, problem=self.problem.with_sites(sites))

    def with_gram(self) -> "Layout":
        blocks = as_blocks(self.problem.matrix.operator)
        return dataclasses.replace(self, gram=jnp.einsum("fmi,fmj->fij", blocks.conj(), blocks))

    @property
    def shape(self) -> tuple[int, int, int]:
        """f, d and g: the `dictionaries`, a group's `width`, and the `groups`."""
        f, _, n = stacked_shape(self.problem.matrix.operator)
        groups = self.problem.structure.groups
        return (f, 1, n) if groups is None else (f, _measure_width(groups, f), len(groups.sizes))

    @property
    def dictionaries(self) -> int:
        return self.shape[0]

    @property
    def width(self) -> int:
        return self.shape[1]

    @property
    def groups(self) -> int:
        return self.shape[2]

    @property
    def half(self) -> float:
        return half_dimension(self.problem.y.dtype)

    @property
    def y(self) -> Inexact[Array, "f t m"]:
        return self._split(self.problem.y)

    @property
    def rows(self) -> Scalar | float:
        """How many rows each dictionary has measured."""
        return self.problem.rows / self.dictionaries

    @property
    def seen(self) -> Bool[Array, " g"]:
        """Which groups have a column that is not zero."""
        norms = self._pack(self.problem.matrix.column_norms[None]).reshape(-1, self.groups)
        return jnp.any(norms > 0, axis=0)

    @property
    def choices(self) -> Scalar:
        """How many groups are `seen`."""
        return jnp.sum(self.seen, dtype=self.problem.y_unit.dtype)

    @property
    def missing(self) -> Scalar | None:
        """How many rows do not count, where that could matter."""
        missing = self.problem.structure.missing
        if missing is None and self.problem.given.noise_var is None:
            return jnp.zeros_like(self.problem.y_unit)
        return missing

    def unpack(self, values: Inexact[Array, "f t _"], power: int, at: Int[Array, " _"] | None = None) -> Array:
        """Put coefficients, raised to some `power`, in the problem's order: all, or those `at` some positions."""
        f, _, n = stacked_shape(self.problem.matrix.operator)
        if self.members is not None and self.scales is not None:
            at = jnp.arange(len(self.members)) if at is None else at
            values = values * take_or_fill(self.scales, at)[:, None] ** power
            at = take_or_fill(self.members, at, n)
        if at is not None:
            values = jnp.zeros_like(values, shape=(*values.shape[:2], n)).at[..., at].set(values, mode="drop")
        return values.swapaxes(0, 1).reshape(values.shape[1], f * n)

    def unpack_moments(self, posterior: Moments, at: Int[Array, " _"] | None = None) -> Moments:
        mean, variance, lag = posterior
        return Moments(self.unpack(mean, 1, at), self.unpack(variance, 2, at), self.unpack(lag, 2, at))

    def locate_members(self, atoms: Atoms) -> Int[Array, " r"]:
        """Find the positions of the atoms' members among the columns: beyond the last for an empty slot."""
        _, d, g = self.shape
        return jnp.where(atoms[:, None] < g, atoms[:, None] + g * jnp.arange(d, dtype=atoms.dtype), d * g).ravel()

    def gather_columns(self, at: Int[Array, " r"]) -> Inexact[Array, "f r m"]:
        index, scales = self._look_up_columns(at)
        return take_columns(self.problem.matrix.operator, index) * scales[..., None]

    def compute_gram_rows(self, at: Int[Array, " r"]) -> Inexact[Array, "f r c"]:
        """Multiply the columns `at` some positions with all the others."""
        if self.gram is None:
            return self.apply_adjoint(self.gather_columns(at)).conj()
        index, scales = self._look_up_columns(at)
        return self._pack(self._join(self.gram[:, index] * scales[..., None]))

    def compute_own_grams(self) -> Inexact[Array, "f d d g"]:
        """Multiply the columns within each group."""
        f, d, g = self.shape
        if d == 1 and f == 1 and self.problem.structure.observed is None:
            return self.seen.astype(self.problem.matrix.dtype).reshape(1, 1, 1, g)
        grouped = self.gather_columns(jnp.arange(d * g)).reshape(f, d, g, -1)
        return jnp.einsum("fagm,fbgm->fabg", grouped.conj(), grouped)

    def apply_adjoint(self, rows: Inexact[Array, "f t m"]) -> Inexact[Array, "f t c"]:
        return self._pack(self.problem.matrix.operator.adjoint(self._join(rows)))

    def compute_residual(self, x: Inexact[Array, "t f*n"]) -> Inexact[Array, "f t m"]:
        return self._split(self.problem.y - self.problem.matrix.operator.forward(x))

    def compute_misfit(self, residual: Inexact[Array, "f t m"]) -> ByDictionary:
        return jnp.sum(abs2(residual), axis=(1, 2)) + self.problem.leftover

    def noise_estimate(self, misfit: ByDictionary, determined: ByDictionary | float) -> ByDictionary:
        """Guess σ² from the misfit, if the data have `determined` so many values in a frame."""
        return estimate_noise(misfit, self.problem.frames * (self.rows - determined), self.problem.floor)

    def is_underdetermined(self, atoms: Scalar, noise_var: Scalar) -> Flag:
        """Whether so many atoms leave too few measurements to check them: some support was bound to fit."""
        problem = self.problem
        candidates = self.choices + 0.5
        columns_each = problem.matrix.shape[1] / self.groups
        spare_rows = jnp.maximum(problem.rows - atoms * columns_each, 0)
        checks = self.half * problem.frames * spare_rows * jnp.log1p(1 / noise_var)
        return has_too_few_checks(atoms / candidates, candidates, checks) & (problem.rows < self.choices * columns_each)

    def _look_up_columns(self, at: Int[Array, " r"]) -> tuple[Int[Array, " r"], Float[Array, "#f r"]]:
        """Return the column that each position stands for, and its scale: zero where it stands for none."""
        if self.members is None or self.scales is None:
            return jnp.minimum(at, self.groups - 1), (at < self.groups).astype(self.problem.y_unit.dtype)[None]
        _, _, n = stacked_shape(self.problem.matrix.operator)
        return jnp.minimum(take_or_fill(self.members, at), n - 1), take_or_fill(self.scales, at)

    def _pack(self, products: Inexact[Array, "t f*n"]) -> Inexact[Array, "f t c"]:
        """Put products with the columns in the sampler's order and scale."""
        products = self._split(products)
        if self.members is None or self.scales is None:
            return products
        return take_or_fill(products, self.members) * self.scales[:, None]

    def _split(self, values: Inexact[Array, "t _"]) -> Inexact[Array, "f t _"]:
        return values.reshape(len(values), self.dictionaries, -1).swapaxes(0, 1)

    def _join(self, values: Inexact[Array, "f t _"]) -> Inexact[Array, "t _"]:
        return values.swapaxes(0, 1).reshape(values.shape[1], -1)


def can_sample(a: Operator | Prepared, groups: Groups | None) -> bool:
    """A choice inverts a block for each group, padded to the largest. That must cost little beside a pass over A."""
    if groups is None:
        return True
    f, m, n = stacked_shape(a)
    return len(groups.sizes) * _measure_width(groups, f) ** 3 <= max(4 * m * n, FEW_ENTRIES)


def take_or_fill(values: Array, index: Int[Array, "..."], fill: int = 0) -> Array:
    """Index the last axis, with `fill` beyond its end."""
    found = values.at[..., index].get(mode="clip", wrap_negative_indices=False)
    return jnp.where(index < values.shape[-1], found, fill)


def _measure_width(groups: Groups, dictionaries: int) -> int:
    return groups.bins.shape[1] // dictionaries
