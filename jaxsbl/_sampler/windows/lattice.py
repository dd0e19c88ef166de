"""Find from a few products how an operator's columns lie, and cover them with windows.

The columns are read as the rows of an image, whose width is the lag at which they overlap again. A signal is an image
with one row, and a few kernels side by side are one with a few.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from ..._numerics.arrays import Flag, Scalar, abs2, divide
from ..._numerics.compile import varying_alike
from ...operators import Operator
from ..layout import Count

Axes = Int[Array, "2"]  # down the image, and along its rows

# A window has room for this many columns, in as many rows as hold the most of their overlaps.
WINDOW = 144
HEIGHTS = np.array([1, 2, 3, 4, 6, 12, 24], np.int32)
# Along each axis, every third window is in the same turn.
STRIDE = 3
# The overlaps are averaged over this many columns.
SURVEYED_COLUMNS = 8
# Overlaps at shorter lags than this are those within a row.
NARROWEST_ROW = 16
# Without a neighbour this close, message passing does as well. Columns of one turn must be farther apart than this.
CLOSE_COSINE = 0.4
# A loses the directions whose eigenvalue in AᴴA is below this. Each of the others counts for up to so many columns.
FAINT_EIGENVALUE = 0.01
MOST_REDUNDANCY = 3
# Its multiples spread evenly, and fall in step with no row.
GOLDEN_SECTION = 0.6180339887


class Lattice(NamedTuple):
    sides: Axes  # of the image, whose last row may be short
    window: Axes  # the most that a window spans

    @property
    def counts(self) -> Axes:
        """How many windows there are. The image wraps round, so the first and the last must be in different turns."""
        least = divide_up(self.sides, self.window)
        return jnp.where(least > STRIDE, STRIDE * divide_up(least, STRIDE), least)

    @property
    def turns(self) -> Axes:
        return jnp.minimum(self.counts, STRIDE)

    def list_columns(self, n: int, shift: Float[Array, "2"], turn: Count, number: Count) -> Int[Array, " w"]:
        """List the columns of the window with that `number` in its turn. Where it has none, the entry is n.

        The windows are moved by a `shift`, as a share of their size.
        """
        position = _unravel(turn, self.turns) + self.turns * _unravel(number, self.counts // self.turns)
        span, longer = jnp.divmod(self.sides, self.counts)  # the first few windows take one more
        corner = (shift * span).astype(jnp.int32) + position * span + jnp.minimum(position, longer)
        within = _unravel(jnp.arange(WINDOW, dtype=jnp.int32), self.window)
        row, place = ((corner + within) % self.sides).T
        columns = row * self.sides[1] + place
        return jnp.where(jnp.all(within < span + (position < longer), axis=1), jnp.minimum(columns, n), n)


class Overlaps(NamedTuple):
    """What a survey finds."""

    lattice: Lattice
    are_local: Flag
    distant: Scalar  # a column's squared cosines with those that may share its turn, summed
    spectrum: Float[Array, " n"]  # the eigenvalues of AᴴA, if all columns overlapped alike. If not, some are negative

    @property
    def redundancy(self) -> Count:
        """Count the columns that share each direction that A keeps. The more, the slower a chain sorts them out."""
        # Errors lift as many of the faint eigenvalues as they push below zero.
        share = jnp.mean(jnp.where(jnp.abs(self.spectrum) > FAINT_EIGENVALUE, jnp.sign(self.spectrum), 0))
        return jnp.round(1 / jnp.maximum(share, 1 / MOST_REDUNDANCY)).astype(jnp.int32)


def survey_overlaps(a: Operator) -> Overlaps:
    """The columns of `a` have unit norms, or none."""
    n = a.shape[1]
    cosines, squares = _measure_by_lag(a)
    lags = jnp.arange(1, n // 2 + 1, dtype=jnp.int32)
    squares = jnp.maximum(squares[lags], squares[n - lags])
    row_length = lags[jnp.argmax(jnp.where(lags < NARROWEST_ROW, 0, squares))]

    def lay_out(height: Count) -> tuple[Lattice, Int[Array, "lags 2"]]:
        """Also return how far apart each lag puts two columns, along each axis."""
        length = jnp.where(height > 1, row_length, n)
        sides = jnp.stack([divide_up(n, length), length])
        down = (lags + length // 2) // length * (height > 1)
        return Lattice(sides, jnp.stack([height, WINDOW // height])), jnp.stack([down, jnp.abs(lags - down * length)]).T

    def measure_share_within(height: Count) -> Scalar:
        lattice, apart = lay_out(height)
        down, along = jnp.maximum(1 - apart / lattice.window, 0).T.astype(squares.dtype)
        return squares @ (along * jnp.where(lattice.counts[0] > 1, down, 1))

    heights = jnp.asarray(HEIGHTS)
    lattice, apart = lay_out(heights[jnp.argmax(lax.map(measure_share_within, heights))])
    is_distant = jnp.any(apart > (STRIDE - 1) * (lattice.sides // lattice.counts), axis=1)
    distant = jnp.where(is_distant, squares, 0)
    return Overlaps(
        lattice=lattice,
        are_local=(jnp.max(squares) > CLOSE_COSINE**2) & (jnp.max(distant) < CLOSE_COSINE**2),
        distant=2 * jnp.sum(distant),
        spectrum=jnp.fft.fft(cosines).real,
    )


def divide_up(top: Array | int, bottom: Array | int) -> Array:
    return -(-jnp.asarray(top, jnp.int32) // bottom)


def _measure_by_lag(a: Operator) -> tuple[Inexact[Array, " n"], Float[Array, " n"]]:
    """Find a few columns' cosines with the column at each lag after them.

    Return those of the one that overlaps most, which no edge has cut short, and the mean squares of all.
    """
    n = a.shape[1]

    def add_column(so_far: tuple[Array, Array], column: Count) -> tuple[tuple[Array, Array], None]:
        fullest, squares = so_far
        products = a.adjoint(a.forward(jax.nn.one_hot(column[None], n, dtype=a.dtype)))[0]
        cosines = divide(jnp.roll(products, -column), products[column].real)
        fullest = jnp.where(jnp.sum(abs2(cosines)) > jnp.sum(abs2(fullest)), cosines, fullest)
        return (fullest, squares + abs2(cosines)), None

    columns = (np.arange(1, SURVEYED_COLUMNS + 1) * GOLDEN_SECTION % 1 * n).astype(np.int32)
    zeros, _ = varying_alike((jnp.zeros(n, a.dtype), a))
    (fullest, squares), _ = lax.scan(add_column, (zeros, zeros.real), jnp.asarray(columns))
    return fullest, divide(squares, squares[0])


def _unravel(index: Int[Array, "*i"], shape: Axes) -> Int[Array, "*i 2"]:
    return jnp.stack(jnp.divmod(index, shape[1]), axis=-1)
