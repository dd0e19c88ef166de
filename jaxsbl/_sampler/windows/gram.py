"""The entries of AᴴA within a window: the operator's own if it knows them, or else from its products with combs."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int

from ..._numerics.arrays import Flag, to_single
from ...operators import Operator
from ...operators._base import GramEntries
from ...operators._wrappers import Projected, Scaled
from ..layout import Count
from .lattice import Lattice, Overlaps, divide_up

# The columns are shared out among this many combs, whose teeth then lie nearly three windows apart.
COMBS = 1024
# The combs' products take 4 KiB for each column, so an operator with more columns than this gets none.
MOST_COMBED = 2**17
# A comb's other teeth may add errors of this size to a cosine.
MOST_CROSSTALK = 0.01


def can_find_entries(a: Operator) -> bool:
    return a.shape[1] <= MOST_COMBED or _knows_entries(a)


def has_sound_entries(a: Operator, overlaps: Overlaps) -> Flag:
    return _knows_entries(a) | (overlaps.distant < COMBS * MOST_CROSSTALK**2)


def find_entries(a: Operator, lattice: Lattice) -> GramEntries:
    """Scaling and projecting are applied to the entries. A projection would spoil the combs."""
    if isinstance(a, Scaled):
        unscaled = find_entries(a.unscaled, lattice)
        return lambda i, j: a.weights[i] * a.weights[j] * unscaled(i, j)
    if isinstance(a, Projected):
        whole = find_entries(a.whole, lattice)
        shadows = a.whole.adjoint(a.span.T)
        return lambda i, j: a.kept[i] * a.kept[j] * (whole(i, j) - jnp.sum(shadows[:, i] * shadows[:, j].conj(), 0))
    return a.find_gram() or _probe_with_combs(a, lattice)


def _knows_entries(a: Operator) -> bool:
    while isinstance(a, Scaled | Projected):
        a = a.unscaled if isinstance(a, Scaled) else a.whole
    return a.find_gram() is not None


def _probe_with_combs(a: Operator, lattice: Lattice) -> GramEntries:
    """Near one of a comb's teeth, AᴴA times the comb is that tooth's column of AᴴA."""
    height = jnp.minimum(lattice.sides[0], 8 * lattice.window[0] // 3)
    teeth = divide_up(lattice.sides, jnp.stack([height, COMBS // height]))
    period = divide_up(lattice.sides, teeth)
    row, place = jnp.divmod(jnp.arange(a.shape[1], dtype=jnp.int32), lattice.sides[1])
    comb = row % period[0] * period[1] + place % period[1]

    def probe(number: Count) -> Inexact[Array, " n"]:
        return to_single(a.adjoint(a.forward((comb == number)[None]))[0])

    table = lax.map(probe, jnp.arange(COMBS, dtype=jnp.int32))

    def look_up(i: Int[Array, "..."], j: Int[Array, "..."]) -> Inexact[Array, "..."]:
        return ((table[comb[j], i] + table[comb[i], j].conj()) / 2).astype(a.dtype)

    return look_up
