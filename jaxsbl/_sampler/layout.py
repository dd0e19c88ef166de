"""A problem as the sampler sees it: each dictionary for itself, and its columns in groups of one size."""

import dataclasses
import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import entr
from jaxtyping import Array, Bool, Float, Inexact, Int, Shaped

from .._core.frames import Moments
from .._core.gaussian import estimate_noise, has_too_few_checks
from .._core.groups import Groups
from .._core.matrix import Prepared
from .._core.problem import Problem
from .._core.sites import Sites
from .._numerics.arrays import Flag, Scalar, abs2, half_dimension
from ..operators import Operator
from ..operators._wrappers import Stack, as_blocks, stacked_shape, take_columns

Atoms = Int[Array, " k"]  # the group in each slot; g where that is empty
ByDictionary = Float[Array, " f"]
Count = Int[Array, ""]

# Arrays of this many entries take no time to fill.
FEW_ENTRIES = 2**20
# Where each row has its own noise, up to this many rows get an atom each, or as many as there are columns.
MOST_NOISE_ATOMS = 1024
# A pair move chooses among √g groups, so that it has about as many candidates as a visit, but within these bounds.
# In a lead field, 24 missed the sources half as often again as 48.
LEAST_NEIGHBOURS = 16
MOST_NEIGHBOURS = 48


class Layout(eqx.Module):
    """Small groups are padded with zeros. Members are scaled to share one γ, and the first of each group come first.

    Where each row has its own noise, the last groups are *noise atoms*: columns of the identity, whose γ adds to σ².
    """

    problem: Problem
    members: Int[Array, " c"] | None = None  # the column of a dictionary that each stands for
    scales: Float[Array, "f c"] | None = None
    gram: Inexact[Array, "f n n"] | None = None
    extended: Stack | None = None  # each dictionary beside the identity, if there are noise atoms

    @staticmethod
    def of(problem: Problem) -> "Layout":
        if problem.structure.per_row:
            return _add_noise_atoms(problem)
        if problem.ties is None:
            return Layout(problem)
        members, scales = _arrange_groups(problem)
        return Layout(problem, members.ravel(), scales.reshape(len(scales), -1))

    def with_sites(self, sites: Sites | None) -> "Layout":
        return dataclasses.replace(self, problem=self.problem.with_sites(sites))

    def with_y(self, y: Inexact[Array, "t m"]) -> "Layout":
        return dataclasses.replace(self, problem=dataclasses.replace(self.problem, y=y))

    def with_gram(self) -> "Layout":
        blocks = as_blocks(self.operator)
        return dataclasses.replace(self, gram=jnp.einsum("fmi,fmj->fij", blocks.conj(), blocks))

    @property
    def operator(self) -> Operator:
        return self.problem.matrix.operator if self.extended is None else self.extended

    @property
    def shape(self) -> tuple[int, int, int]:
        """f, d and g: the `dictionaries`, a group's `width`, and the `groups`."""
        f, _, n = stacked_shape(self.problem.matrix.operator)
        groups = self.problem.structure.groups
        g = (n if groups is None else len(groups.sizes)) + self.noise_groups
        return f, 1 if self.members is None else len(self.members) // g, g

    @property
    def noise_groups(self) -> int:
        pools = self.problem.structure.pools
        return self.problem.matrix.shape[0] // pools.parts if pools is not None and pools.per_row else 0

    @property
    def column_groups(self) -> int:
        return self.groups - self.noise_groups

    def mark_noise(self, groups: Int[Array, " k"]) -> Bool[Array, " #k"]:
        """Mark the noise atoms among some groups."""
        return (groups >= self.column_groups) & (groups < self.groups) if self.noise_groups else jnp.zeros(1, bool)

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
    def neighbours(self) -> int:
        """Among how many groups a pair move chooses."""
        return min(max(math.isqrt(self.groups), LEAST_NEIGHBOURS), MOST_NEIGHBOURS)

    @property
    def values_per_group(self) -> int:
        """How many values of x share one γ."""
        return self.dictionaries * self.problem.frames * self.width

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
        return jnp.any(norms > 0, axis=0) | self.mark_noise(jnp.arange(self.groups, dtype=jnp.int32))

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

    def to_columns(self, values: Float[Array, " g"]) -> Float[Array, " n"]:
        """Give each of the problem's columns its group's value."""
        ties = self.problem.ties
        return values[: self.column_groups] if ties is None else values[ties.groups.labels]

    def to_groups(self, values: Shaped[Array, " n"]) -> Shaped[Array, " g"]:
        """Give each group its first column's value, and a noise atom zero."""
        _, _, n = stacked_shape(self.problem.matrix.operator)
        return values if self.members is None else take_or_fill(values[:n], self.members[: self.groups])

    def compute_row_noise(
        self, atoms: Atoms, gamma: Float[Array, " k"], noise_vars: ByDictionary
    ) -> Float[Array, " m"]:
        """Return each row's variance: its dictionary's, plus the γ of its noise atom."""
        by_row = jnp.broadcast_to(noise_vars[:, None], self.y[:, 0].shape)
        if self.noise_groups:
            own = jnp.zeros_like(gamma, shape=self.groups).at[atoms].set(gamma, mode="drop")[self.column_groups :]
            by_row += jnp.tile(own.reshape(len(by_row), -1), by_row.size // own.size)
        return by_row.ravel()

    def locate_members(self, atoms: Atoms) -> Int[Array, " r"]:
        """Find the positions of the atoms' members among the columns: beyond the last for an empty slot."""
        _, d, g = self.shape
        return jnp.where(atoms[:, None] < g, atoms[:, None] + g * jnp.arange(d, dtype=atoms.dtype), d * g).ravel()

    def gather_columns(self, at: Int[Array, " r"]) -> Inexact[Array, "f r m"]:
        index, scales = self._look_up_columns(at)
        return take_columns(self.operator, index) * scales[..., None]

    def compute_gram_rows(self, at: Int[Array, " r"]) -> Inexact[Array, "f r c"]:
        """Multiply the columns `at` some positions with all the others."""
        if self.gram is None:
            return self.apply_adjoint(self.gather_columns(at)).conj()
        index, scales = self._look_up_columns(at)
        return self._pack(self._join(self.gram[:, index] * scales[..., None]))

    def compute_gram_block(self, at: Int[Array, " r"]) -> Inexact[Array, "f r r"]:
        """Multiply the columns `at` some positions with each other."""
        if self.gram is None:
            columns = self.gather_columns(at)
            return columns.conj() @ columns.mT
        index, scales = self._look_up_columns(at)
        return self.gram[:, index[:, None], index] * scales[:, None] * scales[..., None]

    def compute_own_grams(self) -> Inexact[Array, "f 1 d d g"]:
        """Multiply the columns within each group."""
        f, d, g = self.shape
        if self.members is None and self.problem.structure.observed is None:
            return self.seen.astype(self.problem.matrix.dtype).reshape(1, 1, 1, 1, g)
        grouped = self.gather_columns(jnp.arange(d * g)).reshape(f, d, g, -1)
        return jnp.einsum("fagm,fbgm->fabg", grouped.conj(), grouped)[:, None]

    def apply_adjoint(self, rows: Inexact[Array, "f t m"]) -> Inexact[Array, "f t c"]:
        return self._pack(self.operator.adjoint(self._join(rows)))

    def compute_residual(self, x: Inexact[Array, "t f*n"]) -> Inexact[Array, "f t m"]:
        return self._split(self.problem.y - self.problem.matrix.operator.forward(x))

    def compute_misfit(self, residual: Inexact[Array, "f t m"]) -> ByDictionary:
        return jnp.sum(abs2(residual), axis=(1, 2)) + self.problem.leftover

    def noise_estimate(self, misfit: ByDictionary, determined: ByDictionary | float) -> ByDictionary:
        """Guess σ² from the misfit, if the data have `determined` so many values in a frame."""
        return estimate_noise(misfit, self.problem.frames * (self.rows - determined), self.problem.floor)

    def is_underdetermined(self, atoms: Atoms, noise_var: Scalar) -> Flag:
        """Whether the atoms leave too few measurements to check them: some support was bound to fit."""
        problem = self.problem
        size = jnp.sum(atoms < self.column_groups, dtype=noise_var.dtype)
        choices = self.choices - self.noise_groups
        if (odds := problem.structure.prior.odds) is not None:  # as many equal ones would leave as much to choose
            choices = jnp.maximum(choices * jnp.exp(jnp.mean(entr(odds))), size)
        candidates = choices + 0.5
        columns_each = problem.matrix.shape[1] / self.column_groups
        spare_rows = jnp.maximum(problem.rows - size * columns_each, 0)
        checks = self.half * problem.frames * spare_rows * jnp.log1p(1 / noise_var)
        return has_too_few_checks(size / candidates, candidates, checks) & (problem.rows < choices * columns_each)

    def _look_up_columns(self, at: Int[Array, " r"]) -> tuple[Int[Array, " r"], Float[Array, "#f r"]]:
        """Return the column that each position stands for, and its scale: zero where it stands for none."""
        if self.members is None or self.scales is None:
            return jnp.minimum(at, self.groups - 1), (at < self.groups).astype(self.problem.y_unit.dtype)[None]
        _, _, n = stacked_shape(self.operator)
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


def _arrange_groups(problem: Problem) -> tuple[Int[Array, "d g"], Float[Array, "f d g"]]:
    """Return the column that each member of each group stands for, and its scale, which is zero for padding."""
    f, _, n = stacked_shape(problem.matrix.operator)
    columns = jnp.arange(n, dtype=jnp.int32)
    if problem.ties is None:
        return columns[None], jnp.ones_like(problem.y_unit, shape=(f, 1, n))
    groups, weights = problem.ties
    g = len(groups.sizes)
    labels = groups.labels[:n]
    cells = groups.cells[:n]
    first_cells = jnp.full(g, groups.bins.size, cells.dtype).at[labels].min(cells)
    rank = cells - first_cells[labels]  # of each column within its group
    members = jnp.full((_measure_width(groups, f), g), n, jnp.int32).at[rank, labels].set(columns)
    return members, take_or_fill(jnp.sqrt(weights).reshape(f, n), members)


def _add_noise_atoms(problem: Problem) -> Layout:
    """Each row of each dictionary gets a group. If a row was split into its parts, they are the group's members."""
    assert problem.structure.pools is not None
    parts = problem.structure.pools.parts
    blocks = as_blocks(problem.matrix.operator)
    f, m, n = blocks.shape
    members, scales = _arrange_groups(problem)
    own_members = jnp.tile(n + jnp.arange(m, dtype=jnp.int32).reshape(parts, -1), f)
    own_scales = jnp.repeat(jnp.eye(f, dtype=scales.dtype), m // parts, axis=1)[:, None].repeat(parts, axis=1)

    def join(first: Array, second: Array, padding: int) -> Array:
        width = max(len(members), parts)
        both = [jnp.pad(x, ((0, width - len(x)), (0, 0)), constant_values=padding) for x in (first, second)]
        return jnp.hstack(both).ravel()

    identity = jnp.broadcast_to(jnp.eye(m, dtype=blocks.dtype), (f, m, m))
    return Layout(
        problem=problem,
        members=join(members, own_members, padding=n),
        scales=jax.vmap(partial(join, padding=0))(scales, own_scales),
        extended=Stack(jnp.concatenate([blocks, identity], axis=2)),
    )


def takes_noise_atoms(problem: Problem) -> bool:
    """In a tall A they would far outnumber the columns. They would also be bounded under x ≥ 0, and lack projecting."""
    f, m, n = stacked_shape(problem.matrix.operator)
    return f * m <= max(n, MOST_NOISE_ATOMS) and not problem.structure.positive and problem.structure.flat is None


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
