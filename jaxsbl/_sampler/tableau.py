"""The posterior of x given the atoms, in a form that follows them as they come and go.

Let B be the atoms' columns, and HᴴH = (BᴴB + σ²Γ⁻¹)⁻¹ their covariance over σ². The tableau holds H beside HBᴴA.
Each slot owns a few directions in that array's rows, and a new atom takes them over: one update of rank d. An empty
slot holds columns of zeros. Only the leading rows are in use, so the work follows their number.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .._support.control import count_up
from .._support.numerics import Flag, Scalar, abs2, eps
from .blocks import Blocks, Vectors, grams, times, whiteners, with_ridge
from .layout import Atoms, ByDictionary, Layout, taken

Count = Int[Array, ""]
Rows = Inexact[Array, "f d r+c"]

# The tableau is read this many rows at a time.
BLOCK = 16
# Products of unit columns are uncertain by this many units in the last place.
ROUNDING = 8


class Tableau(NamedTuple):
    root: Inexact[Array, "f r r+c"]
    gram: Inexact[Array, "f r c"]  # BᴴA
    s: Blocks  # what the atoms leave of each group's own products: Tipping and Faul's S, times σ²
    fit: Inexact[Array, "f t r+c"]  # the atoms' mean; then minus the residual's product with each column, their Q

    @property
    def mean(self) -> Inexact[Array, "f t r"]:
        return self.fit[..., : self.root.shape[1]]


class Vacancy(NamedTuple):
    """What a slot's atom adds to the tableau."""

    directions: Inexact[Array, "f r d"]
    rows: Rows  # the root's part along those
    lead: Inexact[Array, "f t d"]  # the same for the fit
    mean: Inexact[Array, "f t d"]


def slots_in_block(layout: Layout) -> int:
    return math.ceil(BLOCK / layout.shape[1])


def room_for(layout: Layout, most: int | None = None) -> int:
    """Slots for as many atoms as the rows could tell apart, and with several frames for twice as many."""
    (count, _, g), (m, n), block = layout.shape, layout.problem.matrix.shape, slots_in_block(layout)
    room = min(g, math.ceil(m / n * g * min(count * layout.problem.frames, 2)) + 1, most or g)
    return block * math.ceil(room / block)


def least_ridge(layout: Layout, slots: Count | Scalar) -> Scalar:
    """Below this, rounding could leave the products of so many slots' columns indefinite."""
    real = layout.problem.y_unit.dtype
    return eps(real) * (ROUNDING + layout.shape[1] * slots.astype(real))


def empty(layout: Layout, room: int) -> Tableau:
    """To be `refactorised`."""
    (count, d, g), y, dtype = layout.shape, layout.problem.y, layout.problem.matrix.dtype
    shapes = (count, room * d, (room + g) * d), (count, room * d, g * d), (count, d, d, g)
    root, gram, s = (jnp.zeros(shape, dtype) for shape in shapes)
    return Tableau(root, gram, s, jnp.zeros((count, len(y), (room + g) * d), y.dtype))


def refactorised(
    layout: Layout,
    old: Tableau,
    own_grams: Blocks,
    atoms: Atoms,
    ridges: Float[Array, "f k"],
    residual: Inexact[Array, "f t m"],
    slots: Count,
) -> tuple[Tableau, ByDictionary, ByDictionary]:
    """The tableau of the first `slots`, afresh; the log determinant of I + ΓBᴴB/σ²; and the penalised misfit.

    The mean is corrected from the old one and its `residual`, which wins back the digits that BᴴB rounds off.
    """
    (_, d, _), size = layout.shape, old.root.shape[1]
    height, positions, ridges = slots_in_block(layout) * d, layout.positions(atoms), jnp.repeat(ridges, d, axis=1)
    mean, q = jnp.where(positions < old.gram.shape[2], old.mean, 0), layout.adjoint(residual)
    slope = taken(q, positions) - ridges[:, None] * mean

    def extend(block: Count, state: tuple[Tableau, ByDictionary, ByDictionary]) -> tuple[Tableau, Array, Array]:
        (root, gram, s, fit), volume, misfit = state
        first = block * height
        at, ridge = lax.dynamic_slice_in_dim(positions, first, height), _rows(ridges, first, height)
        products = _rows(gram, first, height)
        overlaps = taken(root, jnp.where(at < gram.shape[2], size + at, root.shape[2]))
        rows = _with_identity(products, first, size) - _combined(overlaps, root, block, height)
        whitener = _whitener(taken(rows[..., size:], at), ridge, least_ridge(layout, slots))
        rows = whitener @ rows
        lead = jnp.einsum("ftr,fir->fti", slope, rows[..., :size])
        root = lax.dynamic_update_slice_in_dim(root, rows, first, 1)
        volume -= jnp.sum(jnp.log(abs2(jnp.diagonal(whitener, 0, 1, 2)) * ridge), axis=1)
        following = Tableau(root, gram, s - grams(rows[..., size:], d), fit + lead @ rows.conj())
        return following, volume, misfit - jnp.sum(abs2(lead), axis=(1, 2))

    misfit = layout.misfit(residual) + jnp.sum(ridges[:, None] * abs2(mean), axis=(1, 2))
    first = Tableau(old.root, old.gram, own_grams, jnp.concatenate([mean, -q], axis=2))
    return count_up(_blocks(layout, slots), extend, (first, jnp.zeros_like(misfit), misfit))


def vacancy(layout: Layout, tableau: Tableau, slot: Count, slots: Count, held: Flag) -> Vacancy:
    """Unless the slot has `held` an atom, it bears on no other, and the tableau need not be read."""
    (_, d, _), size = layout.shape, tableau.root.shape[1]
    own = lax.dynamic_slice_in_dim(tableau.root, slot * d, d, 2)
    own = jnp.where(jnp.arange(size)[:, None] < _blocks(layout, slots) * slots_in_block(layout) * d, own, 0)
    covariance = jnp.sum(own.conj()[..., None] * own[:, :, None], axis=1)
    whitener = whiteners(covariance[..., None], float(jnp.finfo(own.dtype).tiny))[..., 0]
    directions = times(own, whitener.conj().mT)
    blocks = jnp.where(held, _blocks(layout, slots), 0)
    rows = _combined(directions, tableau.root, blocks, slots_in_block(layout) * d)
    mean = lax.dynamic_slice_in_dim(tableau.fit, slot * d, d, 2)
    return Vacancy(directions, rows, times(mean, whitener.mT), mean)


def without(tableau: Tableau, gone: Vacancy) -> tuple[Blocks, Vectors]:
    """S and Q if that atom were gone."""
    (count, d, _, g), size = tableau.s.shape, tableau.root.shape[1]
    rows = gone.rows[..., size:]
    q = times(gone.lead, rows.conj()) - tableau.fit[..., size:]
    return tableau.s + grams(rows, d), q.reshape(count, -1, d, g)


def replaced(
    layout: Layout, tableau: Tableau, gone: Vacancy, slot: Count, slots: Count, atom: Count, ridge: ByDictionary
) -> Tableau:
    """With another atom in the slot, or none."""
    (root, gram, s, fit), (_, d, g), size = tableau, layout.shape, tableau.root.shape[1]
    at, height, blocks = layout.positions(atom[None]), slots_in_block(layout) * d, _blocks(layout, slots)
    index, products = jnp.where(atom < g, size + at, root.shape[2]), layout.gram_rows(at)
    own = jnp.arange(root.shape[2]) // d == slot
    overlaps = taken(root, index) - times(gone.directions, taken(gone.rows, index))
    rows = jnp.where(own, 0, -_combined(overlaps, root, jnp.where(atom < g, blocks, 0), height))
    rows += _with_identity(products, slot * d, size)
    whitener = _whitener(taken(rows, index), ridge[:, None], least_ridge(layout, slots))
    rows, fit = times(whitener, rows), jnp.where(own, 0, fit - times(gone.lead, gone.rows.conj()))
    change = rows - jnp.where(own, 0, gone.rows)  # the slot's own columns are written afresh

    def update(block: Count, root: Inexact[Array, "f r r+c"]) -> Inexact[Array, "f r r+c"]:
        old, directions = (_rows(x, block * height, height) for x in (root, gone.directions))
        new = jnp.where(own, 0, old) + times(directions, change)
        return lax.dynamic_update_slice_in_dim(root, new, block * height, 1)

    return Tableau(
        count_up(blocks, update, root),
        lax.dynamic_update_slice_in_dim(gram, products, slot * d, 1),
        s + grams(gone.rows[..., size:], d) - grams(rows[..., size:], d),
        fit - times(times(taken(fit, index), whitener.mT), rows.conj()),
    )


def spreads(layout: Layout, tableau: Tableau, slots: Count) -> Float[Array, "f k"]:
    """The atoms' variances over σ², summed over their members."""
    (count, size, _), height = tableau.root.shape, slots_in_block(layout) * layout.shape[1]

    def add(block: Count, total: Float[Array, "f k"]) -> Float[Array, "f k"]:
        rows = _rows(tableau.root, block * height, height)
        return total + jnp.sum(abs2(rows[..., :size]).reshape(count, height, *total.shape[1:], -1), axis=(1, 3))

    return count_up(
        _blocks(layout, slots), add, jnp.zeros_like(tableau.mean.real, shape=(count, size // layout.shape[1]))
    )


def _whitener(block: Inexact[Array, "f d d"], ridge: Float[Array, "f _"], least: Scalar) -> Inexact[Array, "f d d"]:
    return whiteners(with_ridge(block[..., None], jnp.maximum(ridge, least)[..., None]), least)[..., 0]


def _blocks(layout: Layout, slots: Count) -> Count:
    return lax.div(slots + (slots_in_block(layout) - 1), jnp.asarray(slots_in_block(layout), slots.dtype))


def _combined(weights: Inexact[Array, "f r d"], root: Inexact[Array, "f r r+c"], blocks: Count, height: int) -> Rows:
    """weightsᴴ · root, over the leading `blocks` of rows."""

    def add(block: Count, total: Rows) -> Rows:
        if weights.shape[2] > 1:
            some, rows = (_rows(x, block * height, height) for x in (weights, root))
            return total + some.conj().mT @ rows
        # Row by row, XLA reads them where they lie. It would copy a whole block.
        for row in range(height):
            weight, values = (_rows(x, block * height + row, 1) for x in (weights, root))
            total += weight.conj() * values
        return total

    return count_up(blocks, add, jnp.zeros_like(root, shape=(len(root), weights.shape[2], root.shape[2])))


def _with_identity(products: Inexact[Array, "f d c"], first: Count, size: int) -> Rows:
    identity = (first + jnp.arange(products.shape[1])[:, None] == jnp.arange(size)).astype(products.dtype)
    return jnp.concatenate([jnp.broadcast_to(identity, (len(products), *identity.shape)), products], axis=2)


def _rows(x: Inexact[Array, "f r _"], first: Count, height: int) -> Inexact[Array, "f height _"]:
    return lax.dynamic_slice_in_dim(x, first, height, 1, allow_negative_indices=False)
