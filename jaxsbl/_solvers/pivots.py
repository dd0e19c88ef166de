"""The least-squares fit of y by a few atoms, kept up to date as they come and go."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from .._model.atoms import Overlaps, Slots
from .._model.problem import Problem
from .._support.arrays import with_precision
from .._support.numerics import abs2, is_complex, real_dtype
from ..operators import Operator
from ..operators._internal import columns


class Fit(NamedTuple):
    """What has an entry for every column only ranks the moves, and may have less precision than the rest."""

    slots: Slots
    atoms: Inexact[Array, "k m"]
    geometry: Overlaps
    x: Inexact[Array, "t k"]
    residual: Inexact[Array, "t m"]
    q: Inexact[Array, "t n"]  # the residual's product with each column

    def rounded(self) -> "Fit":
        """With the coefficients and their covariance in the precision of `q`."""
        geometry = self.geometry._replace(inverse=like(self.geometry.inverse, self.q))
        return self._replace(geometry=geometry, x=like(self.x, self.q))


def empty_fit(problem: Problem, quick: Operator, room: int) -> Fit:
    """Its `q` is set by the first move."""
    y, (m, n), empty = problem.y, quick.shape, jnp.zeros_like(problem.y_unit, shape=room)
    atoms = jnp.zeros_like(y, problem.matrix.dtype, (room, m))
    seen = (problem.matrix.column_norms > 0).astype(real_dtype(quick.dtype))
    geometry = Overlaps(jnp.diag(empty + 1).astype(atoms.dtype), jnp.zeros_like(y, quick.dtype, (room, n)), seen)
    x, q = (jnp.zeros_like(y, shape=(len(y), size)) for size in (room, n))
    return Fit(Slots(empty.astype(jnp.int32), empty > 0), atoms, geometry, x, y, like(q, quick))


def moved(fit: Fit, a: Operator, quick: Operator, slot: Int[Array, ""], column: Int[Array, ""]) -> Fit:
    """Empty the slot, and put the column in it unless that is −1: two pivots, and one pass over `quick`, A's copy."""
    slots, atoms, (inverse, loadings, rest), x, residual, _ = fit
    others, fills = jnp.arange(len(atoms)) != slot, column >= 0

    spread, row = inverse[slot, slot].real, loadings[slot]
    share = inverse[:, slot] / spread
    lost = jnp.outer(x[:, slot], share)
    x, residual = jnp.where(others[None], x - lost, 0), residual + lost @ atoms
    inverse = jnp.where(jnp.outer(others, others), inverse - jnp.outer(share, inverse[slot]), 0)
    loadings = jnp.where(others[:, None], loadings - jnp.outer(like(share, row), row), 0)
    rest += abs2(row) / like(spread, row)

    atom = jnp.where(fills, columns(a, column), 0)
    atoms = atoms.at[slot].set(atom)
    own = inverse @ (atoms.conj() @ atom)
    new, share = atom - own @ atoms, jnp.where(others, -own, 1)
    size = jnp.where(fills, jnp.sum(abs2(new)), 1)
    value = residual @ new.conj() / size
    x, residual = x + jnp.outer(value, share), residual - jnp.outer(value, new)
    products = quick.adjoint(like(jnp.concatenate([new[None].astype(x.dtype), residual]), quick))
    row = products[0].conj() if is_complex(quick.dtype) else products[0].real
    geometry = Overlaps(
        inverse + jnp.outer(share, share.conj()) / size,
        loadings + jnp.outer(like(share / size, row), row),
        jnp.maximum(rest - abs2(row) / like(size, row), 0),
    )
    slots = Slots(slots.column.at[slot].set(column), slots.used.at[slot].set(fills))
    return Fit(slots, atoms, geometry, x, residual, products[1:])


def like(values: Inexact[Array, "..."], other: Inexact[Array, "..."] | Operator) -> Inexact[Array, "..."]:
    return values.astype(with_precision(values.dtype, real_dtype(other.dtype)))
