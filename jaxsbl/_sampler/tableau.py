"""The posterior of x given the atoms, in a form that follows them as they come and go.

Let B be the atoms' columns, and HᴴH = (BᴴB + σ²Γ⁻¹)⁻¹ their covariance over σ². The tableau holds H beside HBᴴA.
Each slot owns a few directions in that array's rows, and a new atom takes them over: one update of rank d. An empty
slot holds columns of zeros. Only the rows of the leading `slots` are in use, so the work follows their number.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._numerics.arrays import Flag, Scalar, abs2, eps, inner, unrolled_sum
from .._numerics.compile import Tree, varying_alike
from .layout import Atoms, ByDictionary, Count, Layout, take_or_fill

Root = Inexact[Array, "f r r+c"]
SlotRows = Inexact[Array, "f d r+c"]
GroupMatrices = Inexact[Array, "f d d g"]
GroupVectors = Inexact[Array, "f t d g"]

# The tableau is read this many rows at a time, and has room for an even number of such blocks.
BLOCK = 8
# Products of unit columns are uncertain by this many units in the last place.
PRODUCT_ULPS = 8


class Tableau(NamedTuple):
    root: Root  # H beside HBᴴA
    gram: Inexact[Array, "f r c"]  # BᴴA
    s: GroupMatrices  # what the atoms leave of each group's own products: Tipping and Faul's S, times σ²
    fit: Inexact[Array, "f t r+c"]  # the atoms' mean; then minus the residual's product with each column, their Q

    @property
    def mean(self) -> Inexact[Array, "f t r"]:
        return self.fit[..., : self.root.shape[1]]


class Vacancy(NamedTuple):
    """What a slot's atom adds to the tableau."""

    directions: Inexact[Array, "f r d"]
    rows: SlotRows  # the root's part along those
    lead: Inexact[Array, "f t d"]  # the same for the fit
    mean: Inexact[Array, "f t d"]


def choose_room(layout: Layout, most: int | None = None) -> int:
    """Count slots for as many atoms as the rows could tell apart, and with several frames for twice as many."""
    f, d, g = layout.shape
    m, n = layout.problem.matrix.shape
    room = min(g, math.ceil(m / n * g * min(f * layout.problem.frames, 2)) + 1, most or g)
    multiple = 2 * _choose_block_height(d) // d
    return math.ceil(room / multiple) * multiple


def find_least_ridge(layout: Layout, slots: Count | Scalar) -> Scalar:
    """Find the ridge below which rounding could leave the products of so many slots' columns indefinite."""
    real = layout.problem.y_unit.dtype
    return eps(real) * (PRODUCT_ULPS + layout.width * slots.astype(real))


def start_tableau(layout: Layout, atoms: Atoms, size: Count) -> Tableau:
    """Make a tableau that holds only the products of the first `size` atoms. It is yet to be refactorised."""
    f, d, g = layout.shape
    r = len(atoms) * d
    c = g * d
    dtype = layout.problem.matrix.dtype

    def fill_slot(slot: Count, gram: Inexact[Array, "f r c"]) -> Inexact[Array, "f r c"]:
        return _write_rows(gram, layout.compute_gram_rows(layout.locate_members(atoms[slot, None])), slot * d)

    gram, _ = varying_alike((jnp.zeros((f, r, c), dtype), layout))
    return Tableau(
        root=jnp.zeros((f, r, r + c), dtype),
        gram=count_up(size, fill_slot, gram),
        s=jnp.zeros((f, d, d, g), dtype),
        fit=jnp.zeros((f, len(layout.problem.y), r + c), layout.problem.y.dtype),
    )


def refactorise(
    layout: Layout,
    old: Tableau,
    own_grams: GroupMatrices,
    atoms: Atoms,
    ridges: Float[Array, "f k"],
    residual: Inexact[Array, "f t m"],
    slots: Count,
) -> tuple[Tableau, ByDictionary, ByDictionary]:
    """Build the tableau afresh. Also return the log determinant of I + ΓBᴴB/σ², and the penalised misfit.

    The mean is corrected from the old one and its `residual`, which wins back the digits that BᴴB rounds off.
    """
    d = layout.width
    _, r, c = old.gram.shape
    positions = layout.locate_members(atoms)
    mean = jnp.where(positions < c, old.mean, 0)
    q = layout.apply_adjoint(residual)
    pull = jnp.repeat(ridges, d, axis=1)[:, None] * mean
    slope = take_or_fill(q, positions) - pull

    def add_slot(slot: Count, carry: tuple[Tableau, ByDictionary, ByDictionary]) -> tuple[Tableau, Array, Array]:
        tableau, volume, misfit = carry
        index = r + layout.locate_members(atoms[slot, None])
        ridge = _read_rows(ridges, slot, 1)
        rows = _prepend_identity(_read_rows(tableau.gram, slot * d, d), slot, r)
        rows -= _combine_rows(take_or_fill(tableau.root, index), tableau.root, slot)
        whitener = _whiten_pivot(take_or_fill(rows, index), ridge, find_least_ridge(layout, slots))
        rows = _multiply(whitener, rows)
        lead = jnp.einsum("ftr,fir->fti", slope, rows[..., :r])
        tableau = tableau._replace(
            root=_write_rows(tableau.root, rows, slot * d),
            s=tableau.s - _multiply_within_groups(rows[..., r:], d),
            fit=tableau.fit + _multiply(lead, rows.conj()),
        )
        volume -= jnp.sum(jnp.log(abs2(jnp.diagonal(whitener, axis1=1, axis2=2)) * ridge), axis=1)
        misfit -= jnp.sum(abs2(lead), axis=(1, 2))
        return tableau, volume, misfit

    misfit = layout.compute_misfit(residual) + jnp.sum(inner(pull, mean), axis=(1, 2))
    first = old._replace(s=own_grams, fit=jnp.concatenate([mean, -q], axis=2))
    return count_up(slots, add_slot, (first, jnp.zeros_like(misfit), misfit))


def vacate_slot(layout: Layout, tableau: Tableau, slot: Count, slots: Count, occupied: Flag) -> Vacancy:
    """Find what the slot's atom adds. A slot that is not `occupied` bears on no other, so the root is not read."""
    d = layout.width
    own = lax.dynamic_slice_in_dim(tableau.root, slot * d, d, axis=2, allow_negative_indices=False)
    mean = lax.dynamic_slice_in_dim(tableau.fit, slot * d, d, axis=2, allow_negative_indices=False)
    own = _clear_stale_rows(own, slots * d)
    covariance = own.conj().mT @ own if d > 1 else jnp.sum(abs2(own), axis=1, keepdims=True).astype(own.dtype)
    whitener = invert_roots(covariance[..., None], float(jnp.finfo(own.dtype).tiny))[..., 0]
    directions = _multiply(own, whitener.conj().mT)
    rows = _combine_rows(directions, tableau.root, jnp.where(occupied, slots, 0))
    return Vacancy(directions=directions, rows=rows, lead=_multiply(mean, whitener.mT), mean=mean)


def leave_out_atom(tableau: Tableau, gone: Vacancy) -> tuple[GroupMatrices, GroupVectors]:
    """Return S and Q as they would be if that atom were gone."""
    f, d, _, g = tableau.s.shape
    r = tableau.root.shape[1]
    rows = gone.rows[..., r:]
    q = _multiply(gone.lead, rows.conj()) - tableau.fit[..., r:]
    return tableau.s + _multiply_within_groups(rows, d), q.reshape(f, -1, d, g)


def replace_atom(
    layout: Layout, tableau: Tableau, gone: Vacancy, slot: Count, slots: Count, atom: Count, ridge: ByDictionary
) -> Tableau:
    """Put another atom in the slot, or none."""
    _, d, g = layout.shape
    _, r, length = tableau.root.shape
    positions = layout.locate_members(atom[None])
    index = r + positions  # among the root's columns
    products = layout.compute_gram_rows(positions)
    own = jnp.arange(length, dtype=jnp.int32) // d == slot  # the slot's own columns, which are written afresh

    # The new atom's rows are its products, less what the other atoms explain of them, made white.
    overlaps = take_or_fill(tableau.root, index) - _multiply(gone.directions, take_or_fill(gone.rows, index))
    explained = _combine_rows(overlaps, tableau.root, jnp.where(atom < g, slots, 0))
    rows = _prepend_identity(products, slot, r) - jnp.where(own, 0, explained)
    whitener = _whiten_pivot(take_or_fill(rows, index), ridge[:, None], find_least_ridge(layout, slots))
    rows = _multiply(whitener, rows)

    fit = jnp.where(own, 0, tableau.fit - _multiply(gone.lead, gone.rows.conj()))
    lead = _multiply(take_or_fill(fit, index), whitener.mT)
    change = rows - jnp.where(own, 0, gone.rows)
    height = _choose_block_height(d)

    def update_block(first: Count, root: Root) -> Root:
        old = jnp.where(own, 0, _read_rows(root, first, height))
        return _write_rows(root, old + _multiply(_read_rows(gone.directions, first, height), change), first)

    return Tableau(
        root=count_up(slots * d, update_block, tableau.root, stride=height),
        gram=_write_rows(tableau.gram, products, slot * d),
        s=tableau.s + _multiply_within_groups(gone.rows[..., r:], d) - _multiply_within_groups(rows[..., r:], d),
        fit=fit - _multiply(lead, rows.conj()),
    )


def compute_spreads(layout: Layout, tableau: Tableau, slots: Count) -> Float[Array, "f k"]:
    """Return the atoms' variances over σ², summed over their members."""
    f, r, _ = tableau.root.shape

    def add_row(row: Count, total: Float[Array, "f 1 r"]) -> Float[Array, "f 1 r"]:
        return total + abs2(_read_rows(tableau.root, row, 1)[..., :r])

    squares = count_up(slots * layout.width, add_row, jnp.zeros_like(tableau.mean.real, shape=(f, 1, r)))
    return jnp.sum(squares.reshape(f, -1, layout.width), axis=2)


# The rows of the root.


def count_up(end: Count, body: Callable[[Count, Tree], Tree], state: Tree, stride: int = 1) -> Tree:
    """Run `lax.fori_loop` from zero to a traced `end`, in strides."""

    def turn(carry: tuple[Count, Tree]) -> tuple[Count, Tree]:
        index, state = carry
        return index + stride, body(index, state)

    _, state = lax.while_loop(lambda carry: carry[0] < end, turn, varying_alike((jnp.zeros_like(end), state)))
    return state


def _choose_block_height(d: int) -> int:
    return d * math.ceil(BLOCK / d)


def _combine_rows(weights: Inexact[Array, "f r d"], root: Root, slots: Count) -> SlotRows:
    """Return weightsᴴ · root, over the rows of the first `slots`."""
    f, _, d = weights.shape
    weights = _clear_stale_rows(weights, slots * d).conj()
    height = _choose_block_height(d)

    def add_block(first: Count, total: SlotRows) -> SlotRows:
        if d > 1:
            return total + _read_rows(weights, first, height).mT @ _read_rows(root, first, height)
        # Row by row, XLA reads them where they lie. It would copy a whole block.
        for row in range(height):
            total += _read_rows(weights, first + row, 1) * _read_rows(root, first + row, 1)
        return total

    return count_up(slots * d, add_block, jnp.zeros_like(root, shape=(f, d, root.shape[2])), stride=height)


def _prepend_identity(products: Inexact[Array, "f d c"], slot: Count, r: int) -> SlotRows:
    """Put the slot's rows of the r × r identity before its products."""
    f, d, _ = products.shape
    members = slot * d + jnp.arange(d, dtype=jnp.int32)
    identity = (members[:, None] == jnp.arange(r, dtype=jnp.int32)).astype(products.dtype)
    return jnp.concatenate([jnp.broadcast_to(identity, (f, d, r)), products], axis=2)


def _clear_stale_rows(x: Inexact[Array, "f r d"], rows_in_use: Count) -> Inexact[Array, "f r d"]:
    return jnp.where(jnp.arange(x.shape[1], dtype=jnp.int32)[:, None] < rows_in_use, x, 0)


def _read_rows(x: Inexact[Array, "f r ..."], first: Count, height: int) -> Inexact[Array, "f height ..."]:
    return lax.dynamic_slice_in_dim(x, first, height, axis=1, allow_negative_indices=False)


def _write_rows(x: Inexact[Array, "f r _"], rows: Inexact[Array, "f _ _"], first: Count) -> Inexact[Array, "f r _"]:
    return lax.dynamic_update_slice_in_dim(x, rows, first, axis=1, allow_negative_indices=False)


# Algebra on a small matrix for each group. With one column to a group, it is plain arithmetic that XLA can fuse.


def invert_roots(matrices: GroupMatrices, least: Scalar | float) -> GroupMatrices:
    """Return L⁻¹ for each LLᴴ. A pivot that rounding left below the `least` is raised, where LAPACK would give up."""
    d = matrices.shape[1]
    if d == 1:
        return jnp.sqrt(1 / jnp.maximum(matrices.real, least)).astype(matrices.dtype)  # XLA's rsqrt is 5 times slower

    def eliminate(i: Count, both: Inexact[Array, "f d 2*d g"]) -> Inexact[Array, "f d 2*d g"]:
        row = both[:, i] * lax.rsqrt(jnp.maximum(both[:, i, i].real, least))[:, None]
        order = jnp.arange(d)[:, None, None]
        below = both - jnp.where(order > i, row[:, :d, None].conj(), 0) * row[:, None]
        return jnp.where(order == i, row[:, None], below)

    identity = jnp.zeros_like(matrices) + jnp.eye(d, dtype=matrices.dtype)[..., None]
    return lax.fori_loop(0, d, eliminate, jnp.concatenate([matrices, identity], axis=2))[:, :, d:]


def add_ridge(matrices: GroupMatrices, ridge: Float[Array, "f _ _"]) -> GroupMatrices:
    return matrices + ridge[:, None] * jnp.eye(matrices.shape[1], dtype=ridge.dtype)[..., None]


def apply_matrices(matrices: GroupMatrices, vectors: GroupVectors) -> GroupVectors:
    return unrolled_sum(jnp.moveaxis(matrices[:, None] * vectors[:, :, None], 3, 0))


def take_diagonals(matrices: GroupMatrices) -> Float[Array, "d f g"]:
    return jnp.stack([matrices[:, i, i].real for i in range(matrices.shape[1])])


def take_traces(matrices: GroupMatrices) -> Float[Array, "f g"]:
    return unrolled_sum(take_diagonals(matrices))


def _whiten_pivot(pivot: Inexact[Array, "f d d"], ridge: Float[Array, "f 1"], least: Scalar) -> Inexact[Array, "f d d"]:
    """Return the inverse root of one slot's matrix, with its ridge added."""
    return invert_roots(add_ridge(pivot[..., None], jnp.maximum(ridge, least)[..., None]), least)[..., 0]


def _multiply_within_groups(rows: Inexact[Array, "f _ c"], d: int) -> GroupMatrices:
    rows = rows.reshape(*rows.shape[:2], d, -1).swapaxes(0, 1)
    return unrolled_sum(rows[:, :, :, None].conj() * rows[:, :, None])


def _multiply(a: Inexact[Array, "f i j"], b: Inexact[Array, "f j k"]) -> Inexact[Array, "f i k"]:
    return a * b if a.shape[2] == 1 else a @ b
