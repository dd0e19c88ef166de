"""Redraw one window: its atoms by the matrix sampler's moves, and then their coefficients."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._numerics.arrays import all_finite, select
from ..._numerics.linalg import cholesky, solve_lower
from ..layout import ByDictionary, Layout, take_or_fill
from ..luck import read_draw
from ..pairs import sweep_pairs
from ..schedule import count_wanted_slots
from ..sweep import ActiveSet, Sweep, sweep_slots
from ..tableau import find_least_ridge, start_tableau
from ..tally import Tally
from ..tiers import repeat_for_modes

# The slots of a window. Any further atoms in it stay as they are.
ROOM = 32
# Of a pair move. With 16, clusters of three atoms stayed stuck far more often.
NEIGHBOURS = 40


class Window(Layout):
    """A few columns, known by their products alone. Any vector of rows is held as its products with them."""

    block: Inexact[Array, "w w"] = eqx.field(kw_only=True)  # of AᴴA
    products: Inexact[Array, "t w"] = eqx.field(kw_only=True)  # with what the rest of x leaves of y

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, 1, len(self.block)

    @property
    def neighbours(self) -> int:
        return NEIGHBOURS

    @property
    def y(self) -> Inexact[Array, "1 t w"]:
        return self.products[None]

    @property
    def seen(self) -> Bool[Array, " w"]:
        return jnp.diagonal(self.block).real > 0

    def gather_columns(self, at: Int[Array, " r"]) -> Inexact[Array, "1 r w"]:
        return self.compute_gram_rows(at).conj()

    def compute_gram_rows(self, at: Int[Array, " r"]) -> Inexact[Array, "1 r w"]:
        return self.block.at[at].get(mode="fill", fill_value=0)[None]

    def compute_gram_block(self, at: Int[Array, " r"]) -> Inexact[Array, "1 r r"]:
        return take_or_fill(self.compute_gram_rows(at), at)

    def compute_own_grams(self) -> Inexact[Array, "1 1 1 1 w"]:
        return jnp.diagonal(self.block).reshape(1, 1, 1, 1, -1)

    def apply_adjoint(self, rows: Inexact[Array, "1 t w"]) -> Inexact[Array, "1 t w"]:
        return rows

    def compute_misfit(self, residual: Inexact[Array, "1 t w"]) -> ByDictionary:
        """The products do not tell it, and no move needs it."""
        return jnp.zeros_like(residual.real, shape=1)


class Draw(NamedTuple):
    """A draw of x, or of its part in a window."""

    x: Inexact[Array, "t n"]  # in the modes
    gamma: Float[Array, " n"]  # zero where there is no atom


def redraw_window(
    sweep: Sweep, last: Draw, offers: Float[Array, " room"], normal: Inexact[Array, "t w"]
) -> tuple[Draw, Tally]:
    """The `sweep`'s window holds the products with the whole residual, from which its own atoms are still taken."""
    window = sweep.layout
    assert isinstance(window, Window)
    w = window.groups
    atoms = jnp.flatnonzero(last.gamma, size=ROOM, fill_value=w).astype(jnp.int32)
    size = jnp.sum(atoms < w, dtype=jnp.int32)
    products = window.products + take_or_fill(last.x, atoms) @ window.gather_columns(atoms)[0]
    window = eqx.tree_at(lambda window: window.products, window, products)
    sweep = sweep._replace(layout=window, mode=sweep.mode._replace(slots=jnp.minimum(count_wanted_slots(size), ROOM)))
    active = ActiveSet(
        atoms=atoms,
        gamma=jnp.where(atoms < w, take_or_fill(last.gamma, atoms), offers),
        size=size,
        free=window.seen & (last.gamma == 0),
        tableau=start_tableau(window, atoms),
        is_stale=jnp.array(True),
    )

    order, pair_order = read_draw(sweep.luck.normal, sweep.first_draw, 2 * ROOM).reshape(2, ROOM)
    active, tally, _, _ = sweep_slots(sweep, active, Tally.empty(window), order)
    active = sweep_pairs(sweep, active, pair_order)

    def replace(old: Array, new: Array) -> Array:
        return old.at[..., atoms].set(0, mode="drop").at[..., active.atoms].set(new, mode="drop")

    # Probed entries can leave the products of nearly dependent atoms indefinite. The window then stays as it was.
    drawn = Draw(_draw_coefficients(sweep, active, normal), active.gamma)
    return select(all_finite(drawn), jax.tree.map(replace, last, drawn), last), tally


def _draw_coefficients(sweep: Sweep, active: ActiveSet, normal: Inexact[Array, "t w"]) -> Inexact[Array, "t k"]:
    """Under x ≥ 0, the few draws that cross the bound are reflected."""
    window = sweep.layout
    levels = sweep.mode.levels
    ridges = levels.compute_ridges(active.gamma, is_noise=jnp.zeros(1, bool))[0]
    ridges = jnp.maximum(ridges, find_least_ridge(window, active.size))
    gram = window.compute_gram_block(active.atoms)[0]
    roots = jax.vmap(lambda ridge: cholesky(gram + jnp.diag(ridge)))(ridges)
    deviation = jnp.sqrt(levels.noise_vars[0])

    def draw_mode(root: Inexact[Array, "k k"], pull: Inexact[Array, " k"], normal: Inexact[Array, " k"]) -> Array:
        white = solve_lower(root, pull[:, None]) + deviation * normal[:, None]
        return solve_lower(jnp.flip(root.conj().T), white[::-1])[::-1, 0]  # in reverse order, that root is lower too

    roots = jnp.broadcast_to(repeat_for_modes(roots[None], len(normal))[0], (len(normal), ROOM, ROOM))
    x = jax.vmap(draw_mode)(roots, take_or_fill(window.y[0], active.atoms), take_or_fill(normal, active.atoms))
    basis = sweep.tiers.basis
    return basis.to_modes(jnp.abs(basis.to_frames(x))) if window.problem.structure.positive else x
