"""`gridless_sbl`, and what it returns."""

import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._api import inputs
from .._numerics import lapack
from .._numerics.arrays import as_inexact, as_numbers, check_range, is_traced, working_dtype
from .._numerics.compile import compiled, full_precision
from .._numerics.memory import require_memory
from .._numerics.scalars import Scalar, all_finite, divide, frozen, is_complex, noise_floor, norm, over_square
from .._pickling import Pickled
from .._solution import ConvergenceWarning, Status, WithStatus
from .evidence import Scene
from .peak import peak
from .search import search

# The search has room for one source more than this or `max_atoms`. Many equal sources can look like noise to a few.
LEAST_ROOM = 8


class GridlessSolution(Pickled, eqx.Module, WithStatus):
    """The first `count` rows are the sources, in the order of their first coordinate. The other rows are zero.

    Attributes:
        count: The number of sources.
        positions: (max_atoms,) or (max_atoms, d), like the grid.
        position_std: Their standard deviations, given the count. They have no derivatives.
        amplitudes: The posterior mean of each atom's factor, (max_atoms,) or (max_atoms, T).
        noise_var: σ², as given or as learned.
        status: A `Status`, as an integer array.
    """

    count: Int[Array, ""]
    positions: Float[Array, "k ..."]
    position_std: Float[Array, "k ..."]
    amplitudes: Inexact[Array, "k ..."]
    noise_var: Scalar
    status: Int[Array, ""]


def gridless_sbl(
    atom: Callable[[Array], Array], grid: Any, y: Any, noise_var: Any = None, max_atoms: int = 8
) -> GridlessSolution:
    """Find the sources in y = Σ amplitude · atom(position) + noise, and their number.

    Args:
        atom: A differentiable JAX function from one position to a column of M numbers.
        grid: (G,) positions, or (G, d). They only start the search, and need about two points to an atom's width.
        y: (M,), or (M, T) for frames with independent amplitudes.
        noise_var: The noise variance σ², or None to learn it.
        max_atoms: The most sources to return. If there are more, the status is `TOO_MANY_ATOMS`.
    """
    grid, y, max_atoms = as_numbers("grid", grid), as_numbers("y", y), inputs.count("max_atoms", max_atoms)
    if grid.ndim not in (1, 2) or not grid.size or is_complex(grid.dtype):
        raise ValueError(
            f"grid must hold real positions, as (G,) or (G, d), but is {grid.dtype} of shape {grid.shape}."
        )
    if y.ndim not in (1, 2) or not y.size or len(y) < 2:
        raise ValueError(f"y must be (M,) or (M, T) with two rows or more, not {y.shape}. For a batch use jax.vmap.")
    if not callable(atom):
        raise TypeError(f"atom must be a function from a position to a column, not {type(atom).__name__}.")
    real = working_dtype(y.dtype, grid.dtype)
    require_memory(
        ((len(grid) + max_atoms) * y.size // len(y) + len(grid) * len(y)) * real.itemsize,
        f"Searching {len(grid):,} points of the grid for {max_atoms:,} sources",
        "Use a coarser grid, or a smaller max_atoms.",
    )
    check_range("y", y, real)
    grid, y = as_inexact("grid", grid, real), as_inexact("y", y, real)
    found, finite = _solved(atom, grid, y, inputs.noise_and_beta(noise_var, None, real)[0], max_atoms)
    if not is_traced(finite) and not np.asarray(finite).all():
        raise ValueError(f"atom is NaN or infinite on the grid, first at point {np.asarray(finite).argmin()}.")
    if not is_traced(found.status) and np.asarray(found.status) != Status.CONVERGED:
        warnings.warn(str(found.message), ConvergenceWarning, stacklevel=2)
    return found


@compiled
def _solved(
    atom: Callable[[Array], Array], grid: Float[Array, "g ..."], y: Array, noise_var: Scalar | None, max_atoms: int
) -> tuple[GridlessSolution, Bool[Array, " g"]]:
    """Also where the atom is finite."""
    points, m, dtype = frozen(grid).reshape(len(grid), -1), len(y), _column_type(atom, grid, y)

    @full_precision
    def column(position: Float[Array, " d"]) -> Inexact[Array, " m"]:
        return jnp.asarray(atom(position.reshape(grid.shape[1:]))).astype(dtype)

    scene, unit, valid = _scene(column, y.astype(dtype).reshape(m, -1), noise_var)
    columns = frozen(jax.vmap(column)(points))
    finite, most = jnp.all(jnp.isfinite(columns), axis=1), _most_sources(scene, points.shape[1])
    columns, valid = divide(columns, norm(columns, axis=1)[:, None]), valid & jnp.all(finite)
    short = frozen(scene)
    if scene.frames > m:  # the evidence depends only on the products between the rows
        short = Scene(column, lapack.qr(short.y.conj().T)[1].conj().T, short.noise_var, scene.frames)
    near, used, _ = frozen(search(short, points, columns, int(min(max(max_atoms, LEAST_ROOM) + 1, most))))
    sources, variances, is_peak = peak(scene, near, used)

    count, estimate = jnp.sum(used, dtype=jnp.int32), jnp.exp(sources.log_noise)
    if noise_var is None:  # the positions have taken some of the noise
        values = (1 + is_complex(dtype)) * scene.frames * jnp.maximum(m - count, 1).astype(unit.dtype)
        factor = values / jnp.maximum(values - points.shape[1] * count.astype(unit.dtype), 1)
        variances, noise_var = factor * variances, factor * estimate * unit * unit * jnp.any(y != 0)
    faults = ~valid, count > max_atoms, ~is_peak | (count >= most)
    status = jnp.select(faults, [int(Status.BAD_INPUT), int(Status.TOO_MANY_ATOMS), int(Status.AMBIGUOUS)], 0)

    strongest = jnp.argsort(jnp.where(used, -near.log_gamma, jnp.inf))[:max_atoms]
    order = strongest[jnp.argsort(jnp.where(used, near.positions[:, 0], jnp.inf)[strongest])]
    blank = jnp.where(valid, 0, jnp.nan).astype(unit.dtype)

    def listed(values: Inexact[Array, "k _"], like: Array) -> Inexact[Array, "max_atoms ..."]:
        rows = jnp.pad(jnp.where(used[:, None], values, 0)[order], ((0, max_atoms - len(order)), (0, 0)))
        return rows.reshape(max_atoms, *like.shape[1:]) + blank

    amplitudes = unit * divide(
        scene.fit(sources, used).mean, norm(jax.vmap(column)(sources.positions), axis=1)[:, None]
    )
    found = GridlessSolution(
        count=jnp.where(valid, jnp.minimum(count, max_atoms), 0),
        positions=listed(sources.positions, grid),
        position_std=listed(jnp.sqrt(variances), grid),
        amplitudes=listed(amplitudes, y),
        noise_var=noise_var + blank,
        status=status.astype(jnp.int32),
    )
    return found, finite


def _column_type(atom: Callable[[Array], Array], grid: Float[Array, "g ..."], y: Array) -> jnp.dtype:
    column = jax.eval_shape(lambda position: jnp.asarray(atom(position)), grid[0])
    if column.shape != y.shape[:1]:
        raise ValueError(f"atom returns shape {column.shape} for one position, but y needs a column of {y.shape[:1]}.")
    return jnp.result_type(y.dtype, jnp.complex64) if is_complex(column.dtype) else y.dtype


def _scene(column: Callable, y: Inexact[Array, "m t"], noise_var: Scalar | None) -> tuple[Scene, Scalar, Array]:
    """Also the unit of y, and whether the values are valid. Those that are not are replaced."""
    valid = all_finite(y) & (noise_var is None or (noise_var >= 0) & (noise_var < jnp.inf))
    y = jnp.where(valid, y, 0)
    unit = frozen(norm(y)) / y.size**0.5
    unit = jnp.where(unit > 0, unit, 1)
    if noise_var is not None:
        noise_var = jnp.maximum(over_square(jnp.where(valid, noise_var, 1), unit), noise_floor(y.dtype))
    return Scene(column, y / unit, noise_var, y.shape[1]), unit, valid


def _most_sources(scene: Scene, coordinates: int) -> float:
    """With more, free positions could fit any y: their coordinates are at most half the values that check them."""
    (m, frames), parts = scene.y.shape, 1 + is_complex(scene.y.dtype)
    return np.inf if frames >= m else max(parts * frames * m // (parts * frames + 2 * coordinates), 1)
