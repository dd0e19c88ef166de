"""The posterior of x given the atoms, in a form that follows them as they come and go.

Let B be the atoms' columns, and Σ = (BᴴB + σ²Γ⁻¹)⁻¹ their covariance over σ². The tableau's table is Σ beside ΣBᴴA.
One of its rows says what every column would gain if that atom were gone, and replacing an atom takes two updates of
rank d. Their rounding adds up, so each sweep starts from a fresh factorisation.

The table is read in blocks of rows, up to the last atom, so the work follows the atoms and not the room. The rows of
an empty slot hold stale numbers, and its columns zeros.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._numerics.arrays import Flag, Scalar, abs2, eps, inner
from .._numerics.compile import Tree, varying_alike
from .._numerics.control import count_up
from .._numerics.linalg import multiply_small
from .groupwise import GroupMatrices, GroupVectors, add_ridge, invert_roots, multiply_within_groups, take_diagonals
from .layout import Atoms, ByDictionary, Count, Layout, take_or_fill
from .tiers import count_tiers, multiply_by_tier, repeat_for_modes

Table = Inexact[Array, "f b r r+c"]
Rows = Inexact[Array, "f b i r+c"]  # some rows like the table's

# A block has about this many rows.
BLOCK = 16
# Frames can tell apart more atoms than there are rows. Room for more than this many would only take memory.
MOST_EXTRA_ATOMS = 512
# Products of unit columns are uncertain by this many units in the last place.
PRODUCT_ULPS = 8
# Moves may add this many times the rounding of a fresh tableau.
MOST_DRIFT = 4.0
# A move may leave rounding errors of this size in variances that are about 1.
MOST_CANCELLED = 0.1


class Tableau(NamedTuple):
    table: Table
    gram: Inexact[Array, "f 1 r c"]  # BᴴA
    s: GroupMatrices  # what the atoms leave of each group's own products: Tipping and Faul's S, times σ²
    fit: Inexact[Array, "f t r+c"]  # the atoms' mean; then minus the residual's product with each column, their Q

    @property
    def mean(self) -> Inexact[Array, "f t r"]:
        return self.fit[..., : self.table.shape[2]]


class Share(NamedTuple):
    """What some atoms add to the tableau: to the table, their `rows` times the directions that those begin with."""

    rows: Rows
    lead: Inexact[Array, "f t i"]  # their mean, made white as the rows are

    @property
    def fit(self) -> Inexact[Array, "f t r+c"]:
        return multiply_by_tier(self.lead, self.rows.conj())

    def read_directions(self, first: Count | int, height: int) -> Inexact[Array, "f b height i"]:
        return lax.dynamic_slice_in_dim(self.rows, first, height, axis=3, allow_negative_indices=False).conj().mT


def choose_room(layout: Layout, most: int | None = None) -> int:
    """Count slots for as many atoms as the rows could tell apart, and with several frames for up to twice as many."""
    f, d, g = layout.shape
    m, n = layout.problem.matrix.shape
    rows = m / n * layout.column_groups  # over the size of a group
    told_apart = math.ceil(rows + (min(rows, MOST_EXTRA_ATOMS) if f * layout.problem.frames > 1 else 0)) + 1
    room = min(g, told_apart + layout.noise_groups, most or g)
    slots_in_block = min(_choose_block_height(d) // d, room)
    return math.ceil(room / slots_in_block) * slots_in_block


def find_least_ridge(layout: Layout, slots: Count | Scalar) -> Scalar:
    """Find the ridge below which rounding could leave the products of so many slots' columns indefinite."""
    real = layout.problem.y_unit.dtype
    return eps(real) * (PRODUCT_ULPS + layout.width * slots.astype(real))


def find_last_atom(layout: Layout, atoms: Atoms) -> Count:
    """Count the slots up to the last that holds an atom."""
    return jnp.max(jnp.where(atoms < layout.groups, jnp.arange(1, len(atoms) + 1, dtype=jnp.int32), 0))


def start_tableau(layout: Layout, atoms: Atoms) -> Tableau:
    """Make a tableau that holds only the atoms' products. It is yet to be refactorised."""
    f, d, g = layout.shape
    frames = layout.problem.frames
    b = count_tiers(layout.problem)
    r = len(atoms) * d
    c = g * d
    dtype = layout.problem.matrix.dtype
    positions = layout.locate_members(atoms)

    def fill_block(first: Count, height: int, gram: Inexact[Array, "f 1 r c"]) -> Inexact[Array, "f 1 r c"]:
        at = lax.dynamic_slice_in_dim(positions, first, height)
        return _write_rows(gram, layout.compute_gram_rows(at)[:, None], first)

    gram, _ = varying_alike((jnp.zeros((f, 1, r, c), dtype), layout))
    return Tableau(
        table=jnp.zeros((f, b, r, r + c), dtype),
        gram=_loop_over_blocks(layout, atoms, fill_block, gram),
        s=jnp.zeros((f, b, d, d, g), dtype),
        fit=jnp.zeros((f, frames, r + c), layout.problem.y.dtype),
    )


def refactorise(
    layout: Layout,
    old: Tableau,
    own_grams: GroupMatrices,
    atoms: Atoms,
    ridges: Float[Array, "f b k"],
    residual: Inexact[Array, "f t m"],
) -> tuple[Tableau, Float[Array, "f b"], ByDictionary]:
    """Build the tableau afresh. Also return the log determinant of I + ΓBᴴB/σ², and the penalised misfit.

    Cholesky's method first gives H beside HBᴴA, where HᴴH = Σ. S and the mean keep more digits from that than from Σ.
    The mean is corrected from the old one and its `residual`, which wins back the digits that BᴴB rounds off.
    """
    d = layout.width
    _, _, r, c = old.gram.shape
    positions = layout.locate_members(atoms)
    ridges = jnp.where(positions < c, jnp.repeat(ridges, d, axis=2), 1)
    least_ridge = find_least_ridge(layout, jnp.sum(atoms < layout.groups))
    mean = jnp.where(positions < c, old.mean, 0)
    q = layout.apply_adjoint(residual)
    pull = repeat_for_modes(ridges, layout.problem.frames) * mean
    slope = take_or_fill(q, positions) - pull

    def factorise_block(first: Count, height: int, carry: tuple[Tableau, Array, Array]) -> tuple[Tableau, Array, Array]:
        tableau, volume, misfit = carry
        at = lax.dynamic_slice_in_dim(positions, first, height)
        ridge = lax.dynamic_slice_in_dim(ridges, first, height, axis=2)
        rows = _prepend_identity(_read_rows(old.gram, first, height), first, r)
        rows = jnp.where(at[:, None] < c, rows, 0) + jnp.zeros_like(ridge[..., None])

        def take_out_block(earlier: Count, rows: Rows) -> Rows:
            block = _read_rows(tableau.table, earlier, height)
            return rows - take_or_fill(block, r + at).conj().mT @ block

        rows = count_up(first, take_out_block, rows, stride=height)
        whitener = _whiten_pivot(take_or_fill(rows, r + at), ridge, least_ridge)
        rows = whitener @ rows
        share = Share(rows, lead=multiply_by_tier(slope, rows[..., :r].mT))
        tableau = tableau._replace(
            table=_write_rows(tableau.table, rows, first),
            s=tableau.s - multiply_within_groups(rows[..., r:], d),
            fit=tableau.fit + share.fit,
        )
        volume -= jnp.sum(jnp.log(abs2(jnp.diagonal(whitener, axis1=2, axis2=3)) * ridge), axis=2)
        return tableau, volume, misfit - jnp.sum(abs2(share.lead), axis=(1, 2))

    tableau = old._replace(s=jnp.broadcast_to(own_grams, old.s.shape), fit=jnp.concatenate([mean, -q], axis=2))
    misfit = layout.compute_misfit(residual) + jnp.sum(inner(pull, mean), axis=(1, 2))
    carry = tableau, jnp.zeros_like(ridges[..., 0]), misfit
    tableau, volume, misfit = _loop_over_blocks(layout, atoms, factorise_block, carry)
    return tableau._replace(table=_multiply_by_root(layout, atoms, tableau.table)), volume, misfit


def _multiply_by_root(layout: Layout, atoms: Atoms, root: Table) -> Table:
    """Multiply H beside HBᴴA by Hᴴ. That is upper triangular, so a block needs only itself and the later ones."""
    end = layout.width * find_last_atom(layout, atoms)

    def multiply_block(first: Count, height: int, table: Table) -> Table:
        def add_block(offset: Count, rows: Rows) -> Rows:
            block = _read_rows(table, first + offset, height)
            return rows + lax.dynamic_slice_in_dim(block, first, height, axis=3).conj().mT @ block

        rows = count_up(end - first, add_block, jnp.zeros_like(table[:, :, :height]), stride=height)
        return _write_rows(table, rows, first)

    return _loop_over_blocks(layout, atoms, multiply_block, root)


def find_share(layout: Layout, tableau: Tableau, slots: Sequence[Count], occupied: Flag) -> Share:
    """Find what the atoms in these slots add: nothing, unless the slots are `occupied`."""
    d = layout.width
    members = jnp.concatenate([slot * d + jnp.arange(d, dtype=jnp.int32) for slot in slots])

    def whiten_rows() -> Share:
        rows = jnp.concatenate([_read_rows(tableau.table, slot * d, d) for slot in slots], axis=2)
        whitener = invert_roots(take_or_fill(rows, members)[..., None], float(jnp.finfo(rows.dtype).tiny))[..., 0]
        return Share(multiply_small(whitener, rows), multiply_by_tier(take_or_fill(tableau.fit, members), whitener.mT))

    # The branch also makes XLA read the rows once. Otherwise it would copy the whole table before each move.
    return lax.cond(occupied, whiten_rows, lambda: _make_empty_share(tableau, len(members)))


def _make_empty_share(tableau: Tableau, height: int) -> Share:
    f, b, _, length = tableau.table.shape
    rows = jnp.zeros_like(tableau.table, shape=(f, b, height, length))
    return Share(rows, lead=jnp.zeros_like(tableau.fit, shape=(f, tableau.fit.shape[1], height)))


def leave_out(tableau: Tableau, gone: Share) -> tuple[GroupMatrices, GroupVectors]:
    """Return S and Q as they would be without some atoms."""
    f, _, d, _, g = tableau.s.shape
    r = tableau.table.shape[2]
    gone = gone._replace(rows=gone.rows[..., r:])
    q = gone.fit - tableau.fit[..., r:]
    return tableau.s + multiply_within_groups(gone.rows, d), q.reshape(f, -1, d, g)


def explain_products(layout: Layout, tableau: Tableau, atoms: Atoms, at: Int[Array, " i"]) -> Inexact[Array, "f b i i"]:
    """Find what the atoms explain of the products between the columns `at` some positions."""
    r = tableau.table.shape[2]
    used = _mark_rows(layout, atoms < layout.groups)

    def add_block(first: Count, height: int, total: Inexact[Array, "f b i i"]) -> Inexact[Array, "f b i i"]:
        products = take_or_fill(_read_rows(tableau.gram, first, height), at)
        weights = take_or_fill(_read_rows(tableau.table, first, height), r + at)
        return total + products.conj().mT @ jnp.where(_read_rows(used, first, height), weights, 0)

    zeros = jnp.zeros_like(tableau.table, shape=(*tableau.table.shape[:2], len(at), len(at)))
    return _loop_over_blocks(layout, atoms, add_block, zeros)


def replace_atom(
    layout: Layout, tableau: Tableau, atoms: Atoms, slot: Count, atom: Count, ridge: Float[Array, "f b 1"]
) -> tuple[Tableau, Flag]:
    """Put another atom in the slot, or none. Also say whether the result is stale.

    Among nearly dependent atoms, taking one out cancels huge variances, and rounding can grow until an S is negative.
    """
    _, d, g = layout.shape
    _, _, r, length = tableau.table.shape
    here = jnp.arange(len(atoms), dtype=jnp.int32) == slot
    staying = _mark_rows(layout, (atoms < g) & ~here)
    own = jnp.arange(length, dtype=jnp.int32) // d == slot  # the slot's own columns, which are written afresh
    least_ridge = find_least_ridge(layout, jnp.sum(atoms < g))
    gone = find_share(layout, tableau, [slot], atoms[slot] < g)
    fit = jnp.where(own, 0, tableau.fit - gone.fit)

    def find_new_share() -> tuple[Share, Inexact[Array, "f 1 d c"]]:
        """The new atom's rows are its products, less what the other atoms explain of them, made white."""
        positions = layout.locate_members(atom[None])
        index = r + positions  # among the table's columns
        products = layout.compute_gram_rows(positions)[:, None]
        weights = take_or_fill(tableau.table, index)
        weights -= multiply_small(gone.read_directions(0, r), take_or_fill(gone.rows, index))
        weights = jnp.where(staying, weights, 0).conj()
        explained = _combine_rows(layout, atoms, weights, tableau.gram)
        rows = _prepend_identity(products, slot * d, r) - jnp.concatenate([weights.mT, explained], axis=3)
        whitener = _whiten_pivot(take_or_fill(rows, index), ridge, least_ridge)
        lead = -multiply_by_tier(take_or_fill(fit, index), whitener.mT)
        return Share(multiply_small(whitener, rows), lead), products

    nothing = _make_empty_share(tableau, d), jnp.zeros_like(tableau.gram[:, :, :d])
    new, products = lax.cond(atom < g, find_new_share, lambda: nothing)

    def update_block(first: Count, height: int, table: Table) -> Table:
        block = _read_rows(table, first, height) - multiply_small(gone.read_directions(first, height), gone.rows)
        block = jnp.where(_read_rows(staying, first, height) & ~own, block, 0)
        return _write_rows(table, block + multiply_small(new.read_directions(first, height), new.rows), first)

    replaced = Tableau(
        table=_loop_over_blocks(layout, jnp.where(here, atom, atoms), update_block, tableau.table),
        gram=_write_rows(tableau.gram, products, slot * d),
        s=tableau.s + multiply_within_groups(gone.rows[..., r:], d) - multiply_within_groups(new.rows[..., r:], d),
        fit=fit + new.fit,
    )
    cancelled = least_ridge * jnp.max(abs2(gone.rows[..., :r]))
    is_sound = (cancelled < MOST_CANCELLED) & (jnp.min(take_diagonals(replaced.s)) > -MOST_DRIFT * least_ridge)
    return replaced, ~is_sound


def compute_residual(layout: Layout, tableau: Tableau, atoms: Atoms) -> Inexact[Array, "f t m"]:
    """Take the atoms' fit from y."""
    positions = layout.locate_members(atoms)

    def take_out_block(first: Count, height: int, residual: Inexact[Array, "f t m"]) -> Inexact[Array, "f t m"]:
        columns = layout.gather_columns(lax.dynamic_slice_in_dim(positions, first, height))
        return residual - lax.dynamic_slice_in_dim(tableau.fit, first, height, axis=2) @ columns

    return _loop_over_blocks(layout, atoms, take_out_block, layout.y)


def compute_spreads(layout: Layout, tableau: Tableau, atoms: Atoms) -> Float[Array, "f b k"]:
    """Return the atoms' variances over σ², summed over their members."""
    f, b, r, _ = tableau.table.shape
    members = jnp.arange(r, dtype=jnp.int32)
    spreads = jnp.sum(tableau.table[:, :, members, members].real.reshape(f, b, -1, layout.width), axis=3)
    return jnp.where(atoms < layout.groups, jnp.maximum(spreads, 0), 0)


def _combine_rows(
    layout: Layout, atoms: Atoms, weights: Inexact[Array, "f b r d"], gram: Inexact[Array, "f 1 r c"]
) -> Inexact[Array, "f b d c"]:
    """Return weightsᵀ · gram, over the rows up to the last atom."""
    f, b, _, d = weights.shape

    def add_block(first: Count, height: int, total: Inexact[Array, "f b d c"]) -> Inexact[Array, "f b d c"]:
        if d > 1:
            return total + _read_rows(weights, first, height).mT @ _read_rows(gram, first, height)
        # Row by row, XLA reads them where they lie. It would copy a whole block.
        return sum((_read_rows(weights, first + i, 1) * _read_rows(gram, first + i, 1) for i in range(height)), total)

    return _loop_over_blocks(layout, atoms, add_block, jnp.zeros_like(gram, shape=(f, b, d, gram.shape[3])))


def _loop_over_blocks(layout: Layout, atoms: Atoms, body: Callable[[Count, int, Tree], Tree], state: Tree) -> Tree:
    """Run `body(first row, height, state)` for each block up to the last atom."""
    d = layout.width
    height = min(_choose_block_height(d), len(atoms) * d)
    return count_up(d * find_last_atom(layout, atoms), lambda first, state: body(first, height, state), state, height)


def _choose_block_height(d: int) -> int:
    return d * math.ceil(BLOCK / d)


def _mark_rows(layout: Layout, slots: Bool[Array, " k"]) -> Bool[Array, "1 1 r 1"]:
    return jnp.repeat(slots, layout.width)[None, None, :, None]


def _prepend_identity(products: Inexact[Array, "f 1 i c"], first: Count, r: int) -> Inexact[Array, "f 1 i r+c"]:
    """Put rows of the r × r identity, from the `first` on, before the products."""
    members = first + jnp.arange(products.shape[2], dtype=jnp.int32)
    identity = (members[:, None] == jnp.arange(r, dtype=jnp.int32)).astype(products.dtype)
    return jnp.concatenate([jnp.broadcast_to(identity, (*products.shape[:3], r)), products], axis=3)


def _whiten_pivot(
    pivot: Inexact[Array, "f b i i"], ridge: Float[Array, "f b #i"], least: Scalar
) -> Inexact[Array, "f b i i"]:
    """Return the inverse root of a matrix with its ridge added."""
    return invert_roots(add_ridge(pivot[..., None], jnp.maximum(ridge, least)[..., None]), least)[..., 0]


def _read_rows(x: Inexact[Array, "f b r _"], first: Count, height: int) -> Inexact[Array, "f b height _"]:
    return lax.dynamic_slice_in_dim(x, first, height, axis=2, allow_negative_indices=False)


def _write_rows(x: Inexact[Array, "f b r _"], rows: Inexact[Array, "f b i _"], first: Count) -> Array:
    return lax.dynamic_update_slice_in_dim(x, rows, first, axis=2, allow_negative_indices=False)
