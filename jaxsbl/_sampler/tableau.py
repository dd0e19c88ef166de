"""The posterior of x given the atoms, in a form that follows them as they come and go.

Let B be the atoms' columns, and HᴴH = (BᴴB + σ²Γ⁻¹)⁻¹ their covariance over σ². The tableau holds H beside HBᴴA.
Each place owns a few directions in that array's rows, and a new atom takes them over: one update of rank d. An empty
place holds columns of zeros. Only the leading rows are in use, so the work follows their number.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .._numerics.control import count_up
from .._numerics.kernels import sums
from .._numerics.scalars import Flag, Scalar, abs2, at, eps, inner, numbered
from .blocks import Blocks, Vectors, grams, times, whiteners, with_ridge
from .layout import Atoms, ByDictionary, Layout, taken

Count = Int[Array, ""]
Root = Inexact[Array, "f r r+c"]
Rows = Inexact[Array, "f d r+c"]

# The tableau is read this many rows at a time, and has room for an even number of such blocks.
BLOCK = 8
# Products of unit columns are uncertain by this many units in the last place.
PRODUCT_ULPS = 8


class Tableau(NamedTuple):
    root: Root
    gram: Inexact[Array, "f r c"]  # BᴴA
    s: Blocks  # what the atoms leave of each group's own products: Tipping and Faul's S, times σ²
    fit: Inexact[Array, "f t r+c"]  # the atoms' mean; then minus the residual's product with each column, their Q

    @property
    def mean(self) -> Inexact[Array, "f t r"]:
        return self.fit[..., : self.root.shape[1]]


class Vacancy(NamedTuple):
    """What a place's atom adds to the tableau."""

    directions: Inexact[Array, "f r d"]
    rows: Rows  # the root's part along those
    lead: Inexact[Array, "f t d"]  # the same for the fit
    mean: Inexact[Array, "f t d"]


def room_for(layout: Layout, most: int | None = None) -> int:
    """Places for as many atoms as the rows could tell apart, and with several frames for twice as many."""
    (count, d, g), (m, n) = layout.shape, layout.problem.matrix.shape
    room = min(g, math.ceil(m / n * g * min(count * layout.problem.frames, 2)) + 1, most or g)
    return room + -room % (2 * _height(d) // d)


def least_ridge(layout: Layout, places: Count | Scalar) -> Scalar:
    """Below this, rounding could leave the products of so many places' columns indefinite."""
    real = layout.problem.y_unit.dtype
    return eps(real) * (PRODUCT_ULPS + layout.shape[1] * places.astype(real))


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
    places: Count,
) -> tuple[Tableau, ByDictionary, ByDictionary]:
    """The tableau of the first `places`, afresh; the log determinant of I + ΓBᴴB/σ²; and the penalised misfit.

    The mean is corrected from the old one and its `residual`, which wins back the digits that BᴴB rounds off.
    """
    (_, d, _), size, positions = layout.shape, old.root.shape[1], layout.positions(atoms)
    mean, q = jnp.where(positions < old.gram.shape[2], old.mean, 0), layout.adjoint(residual)
    pull = jnp.repeat(ridges, d, axis=1)[:, None] * mean
    slope = taken(q, positions) - pull

    def extend(place: Count, state: tuple[Tableau, ByDictionary, ByDictionary]) -> tuple[Tableau, Array, Array]:
        (root, gram, s, fit), volume, misfit = state
        index, ridge = _index(layout, root, at(atoms, place)), _rows(ridges, place, 1)
        rows = _with_identity(_rows(gram, place * d, d), place, size) - _combined(taken(root, index), root, place)
        whitener = _whitener(taken(rows, index), ridge, least_ridge(layout, places))
        rows = times(whitener, rows)
        lead = jnp.einsum("ftr,fir->fti", slope, rows[..., :size])
        volume -= jnp.sum(jnp.log(abs2(jnp.diagonal(whitener, 0, 1, 2)) * ridge), axis=1)
        s, fit = s - grams(rows[..., size:], d), fit + times(lead, rows.conj())
        return Tableau(_with_rows(root, rows, place * d), gram, s, fit), volume, misfit - jnp.sum(abs2(lead), (1, 2))

    misfit = layout.misfit(residual) + sums(inner(pull, mean).reshape(len(mean), -1))[0]
    first = Tableau(old.root, old.gram, own_grams, jnp.concatenate([mean, -q], axis=2))
    return count_up(places, extend, (first, jnp.zeros_like(misfit), misfit))


def vacancy(layout: Layout, tableau: Tableau, place: Count, places: Count, held: Flag) -> Vacancy:
    """Unless the place has `held` an atom, it bears on no other, and the tableau need not be read."""
    d = layout.shape[1]
    own, mean = (
        lax.dynamic_slice_in_dim(x, place * d, d, 2, allow_negative_indices=False) for x in (tableau.root, tableau.fit)
    )
    own = _leading(own, places * d)
    covariance = own.conj().mT @ own if d > 1 else sums(abs2(own).mT)[0][..., None].astype(own.dtype)
    whitener = whiteners(covariance[..., None], float(jnp.finfo(own.dtype).tiny))[..., 0]
    directions = times(own, whitener.conj().mT)
    return Vacancy(directions, _combined(directions, tableau.root, places * held), times(mean, whitener.mT), mean)


def without(tableau: Tableau, gone: Vacancy) -> tuple[Blocks, Vectors]:
    """S and Q if that atom were gone."""
    (count, d, _, g), size = tableau.s.shape, tableau.root.shape[1]
    rows = gone.rows[..., size:]
    q = times(gone.lead, rows.conj()) - tableau.fit[..., size:]
    return tableau.s + grams(rows, d), q.reshape(count, -1, d, g)


def replaced(
    layout: Layout, tableau: Tableau, gone: Vacancy, place: Count, places: Count, atom: Count, ridge: ByDictionary
) -> Tableau:
    """With another atom in the place, or none."""
    (root, gram, s, fit), (_, d, g), size = tableau, layout.shape, tableau.root.shape[1]
    index, products = _index(layout, root, atom), layout.gram_rows(layout.positions(atom[None]))
    own, height = numbered(root.shape[2]) // d == place, _height(d)
    overlaps = taken(root, index) - times(gone.directions, taken(gone.rows, index))
    rows = _with_identity(products, place, size) - jnp.where(own, 0, _combined(overlaps, root, places * (atom < g)))
    whitener = _whitener(taken(rows, index), ridge[:, None], least_ridge(layout, places))
    rows, fit = times(whitener, rows), jnp.where(own, 0, fit - times(gone.lead, gone.rows.conj()))
    change = rows - jnp.where(own, 0, gone.rows)  # the place's own columns are written afresh

    def update(first: Count, root: Root) -> Root:
        old, directions = (_rows(x, first, height) for x in (root, gone.directions))
        return _with_rows(root, jnp.where(own, 0, old) + times(directions, change), first)

    return Tableau(
        count_up(places * d, update, root, height),
        _with_rows(gram, products, place * d),
        s + grams(gone.rows[..., size:], d) - grams(rows[..., size:], d),
        fit - times(times(taken(fit, index), whitener.mT), rows.conj()),
    )


def spreads(layout: Layout, tableau: Tableau, places: Count) -> Float[Array, "f k"]:
    """The atoms' variances over σ², summed over their members."""
    (count, size, _), d = tableau.root.shape, layout.shape[1]

    def add(row: Count, total: Float[Array, "f 1 r"]) -> Float[Array, "f 1 r"]:
        return total + abs2(_rows(tableau.root, row, 1)[..., :size])

    squares = count_up(places * d, add, jnp.zeros_like(tableau.mean.real, shape=(count, 1, size)))
    return jnp.sum(squares.reshape(count, -1, d), axis=2)


def _index(layout: Layout, root: Root, atom: Count) -> Int[Array, " d"]:
    """Of the atom's members among the root's columns, or beyond the last."""
    return root.shape[1] + layout.positions(atom[None])


def _whitener(block: Inexact[Array, "f d d"], ridge: Float[Array, "f 1"], least: Scalar) -> Inexact[Array, "f d d"]:
    return whiteners(with_ridge(block[..., None], jnp.maximum(ridge, least)[..., None]), least)[..., 0]


def _height(d: int) -> int:
    return d * math.ceil(BLOCK / d)


def _combined(weights: Inexact[Array, "f r d"], root: Root, places: Count) -> Rows:
    """weightsᴴ · root, over the rows of the first `places`."""
    d = weights.shape[2]
    weights, height = _leading(weights, places * d).conj(), _height(d)

    def add(first: Count, total: Rows) -> Rows:
        if d > 1:
            return total + _rows(weights, first, height).mT @ _rows(root, first, height)
        # Row by row, XLA reads them where they lie. It would copy a whole block.
        return sum((_rows(weights, first + row, 1) * _rows(root, first + row, 1) for row in range(height)), total)

    return count_up(places * d, add, jnp.zeros_like(root, shape=(len(root), d, root.shape[2])), height)


def _with_identity(products: Inexact[Array, "f d c"], place: Count, size: int) -> Rows:
    count, d, _ = products.shape
    identity = (place * d + numbered(d)[:, None] == numbered(size)).astype(products.dtype)
    return jnp.concatenate([jnp.broadcast_to(identity, (count, d, size)), products], axis=2)


def _leading(x: Inexact[Array, "f r d"], rows: Count) -> Inexact[Array, "f r d"]:
    """The other rows are stale."""
    return jnp.where(numbered(x.shape[1])[:, None] < rows, x, 0)


def _rows(x: Inexact[Array, "f r ..."], first: Count, height: int) -> Inexact[Array, "f height ..."]:
    return lax.dynamic_slice_in_dim(x, first, height, 1, allow_negative_indices=False)


def _with_rows(x: Inexact[Array, "f r _"], rows: Inexact[Array, "f height _"], first: Count) -> Inexact[Array, "f r _"]:
    return lax.dynamic_update_slice_in_dim(x, rows, first, 1, allow_negative_indices=False)
