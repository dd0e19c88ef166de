"""`gridless_sbl`, and what it returns."""

import dataclasses
import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int
from numpy.typing import ArrayLike

from .._gridless import Scene, Sources, SourceSet, find_peak, fit_amplitudes, search_sources
from .._numerics.arrays import (
    Flag,
    Scalar,
    all_finite,
    as_inexact,
    as_numbers,
    check_range,
    divide,
    frozen,
    is_complex,
    is_traced,
    noise_floor,
    norm,
    over_square,
    working_dtype,
)
from .._numerics.compile import compiled, full_precision
from .._numerics.linalg import qr
from .._numerics.memory import require_memory
from .._pickling import Pickled
from .._solution import ConvergenceWarning, Status, WithStatus
from .inputs import check_count, check_noise_var

# The search has one slot more than this or `max_atoms`. Many equal sources can look like noise to a few.
LEAST_SOURCE_SLOTS = 8


class GridlessSolution(Pickled, eqx.Module, WithStatus):
    """The result of `gridless_sbl`.

    The first `count` rows are the sources, in the order of their first coordinate. The other rows are zero.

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
    atom: Callable[[Array], Array],
    grid: ArrayLike,
    y: ArrayLike,
    noise_var: ArrayLike | None = None,
    max_atoms: int = 8,
) -> GridlessSolution:
    """Find the sources in y = Σ amplitude · atom(position) + noise, and their number.

    Args:
        atom: A differentiable JAX function from one position to a column of M numbers.
        grid: (G,) positions, or (G, d). They only start the search, and need about two points to an atom's width.
        y: (M,), or (M, T) for frames with independent amplitudes.
        noise_var: The noise variance σ², or None to learn it.
        max_atoms: The most sources to return. If there are more, the status is `TOO_MANY_ATOMS`.

    Returns:
        A `GridlessSolution`: the sources' number, positions and amplitudes.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsbl
        >>> pixels = jnp.arange(32.0)
        >>> def spot(position):
        ...     return jnp.exp(-((pixels - position) ** 2) / 8)
        >>> y = 2 * spot(10.3) + spot(21.6)
        >>> found = jaxsbl.gridless_sbl(spot, pixels, y, noise_var=1e-4)
        >>> [round(position, 1) for position in found.positions[: found.count].tolist()]
        [10.3, 21.6]
    """
    points = as_numbers("grid", grid)
    data = as_numbers("y", y)
    max_atoms = check_count("max_atoms", max_atoms)
    _check_arguments(atom, points, data)
    real = working_dtype(data.dtype, points.dtype)
    frames = data.size // len(data)
    require_memory(
        ((len(points) + max_atoms) * frames + len(points) * len(data)) * real.itemsize,
        f"Searching {len(points):,} points of the grid for {max_atoms:,} sources",
        "Use a coarser grid, or a smaller max_atoms.",
    )
    check_range("y", data, real)
    points = as_inexact("grid", points, real)
    data = as_inexact("y", data, real)
    given_noise_var = check_noise_var(noise_var, real)

    found, is_finite = _solve_gridless(atom, points, data, given_noise_var, max_atoms)
    if not is_traced(is_finite) and not np.asarray(is_finite).all():
        raise ValueError(f"atom is NaN or infinite on the grid, first at point {np.asarray(is_finite).argmin()}.")
    if not is_traced(found.status) and np.asarray(found.status) != Status.CONVERGED:
        warnings.warn(str(found.message), ConvergenceWarning, stacklevel=2)
    return found


def _check_arguments(atom: object, grid: Array | np.ndarray, y: Array | np.ndarray) -> None:
    if grid.ndim not in (1, 2) or not grid.size or is_complex(grid.dtype):
        raise ValueError(
            f"grid must hold real positions, as (G,) or (G, d), but is {grid.dtype} of shape {grid.shape}."
        )
    if y.ndim not in (1, 2) or not y.size or len(y) < 2:
        raise ValueError(f"y must be (M,) or (M, T) with two rows or more, not {y.shape}. For a batch use jax.vmap.")
    if not callable(atom):
        raise TypeError(f"atom must be a function from a position to a column, not {type(atom).__name__}.")


@compiled
def _solve_gridless(
    atom: Callable[[Array], Array],
    grid: Float[Array, "g ..."],
    y: Inexact[Array, "m ..."],
    noise_var: Scalar | None,
    max_atoms: int,
) -> tuple[GridlessSolution, Bool[Array, " g"]]:
    """Search for the sources, refine them, and report them. Also return where on the grid the atom is finite."""
    points = frozen(grid).reshape(len(grid), -1)
    coordinates = points.shape[1]
    scene, y_unit, is_valid = _pose_scene(atom, grid, y, noise_var)
    columns = frozen(jax.vmap(scene.atom)(points))
    is_finite = jnp.all(jnp.isfinite(columns), axis=1)
    is_valid &= jnp.all(is_finite)
    unit_columns = divide(columns, norm(columns, axis=1)[:, None])

    most_sources = _count_identifiable_sources(scene, coordinates)
    slots = int(min(max(max_atoms, LEAST_SOURCE_SLOTS) + 1, most_sources))
    best = frozen(search_sources(_compress_frames(frozen(scene)), points, unit_columns, slots))
    peak = find_peak(scene, best.sources, best.used)

    count = jnp.sum(best.used, dtype=jnp.int32)
    variances = peak.position_variances
    if noise_var is None:
        correction = _find_noise_correction(scene, count, coordinates)
        variances = correction * variances
        noise_var = correction * jnp.exp(peak.sources.log_noise) * y_unit * y_unit * jnp.any(y != 0)
    amplitudes = y_unit * _find_atom_factors(scene, peak.sources, best.used)
    status = jnp.select(
        [~is_valid, count > max_atoms, ~peak.is_settled | (count >= most_sources)],
        [Status.BAD_INPUT.value, Status.TOO_MANY_ATOMS.value, Status.AMBIGUOUS.value],
        Status.CONVERGED.value,
    )

    order = _order_slots(best, max_atoms)
    nan_if_invalid = jnp.where(is_valid, 0, jnp.nan).astype(y_unit.dtype)

    def list_rows(values: Inexact[Array, "k _"], like: Array) -> Inexact[Array, "max_atoms ..."]:
        rows = jnp.where(best.used[:, None], values, 0)[order]
        rows = jnp.pad(rows, ((0, max_atoms - len(order)), (0, 0)))
        return rows.reshape(max_atoms, *like.shape[1:]) + nan_if_invalid

    found = GridlessSolution(
        count=jnp.where(is_valid, jnp.minimum(count, max_atoms), 0),
        positions=list_rows(peak.sources.positions, like=grid),
        position_std=list_rows(jnp.sqrt(variances), like=grid),
        amplitudes=list_rows(amplitudes, like=y),
        noise_var=noise_var + nan_if_invalid,
        status=status.astype(jnp.int32),
    )
    return found, is_finite


def _pose_scene(
    atom: Callable[[Array], Array], grid: Float[Array, "g ..."], y: Inexact[Array, "m ..."], noise_var: Scalar | None
) -> tuple[Scene, Scalar, Flag]:
    """Scale y to unit power, and replace invalid values. Also return the unit of y, and whether all were valid."""
    dtype = _find_column_dtype(atom, grid, y)

    @full_precision
    def make_column(position: Float[Array, " d"]) -> Inexact[Array, " m"]:
        return jnp.asarray(atom(position.reshape(grid.shape[1:]))).astype(dtype)

    y = y.astype(dtype).reshape(len(y), -1)
    is_valid = all_finite(y)
    if noise_var is not None:
        is_valid &= (noise_var >= 0) & (noise_var < jnp.inf)
    y = jnp.where(is_valid, y, 0)
    y_unit = frozen(norm(y)) / y.size**0.5
    y_unit = jnp.where(y_unit > 0, y_unit, 1)
    if noise_var is not None:
        noise_var = jnp.maximum(over_square(jnp.where(is_valid, noise_var, 1), y_unit), noise_floor(dtype))
    scene = Scene(atom=make_column, y=y / y_unit, noise_var=noise_var, frames=y.shape[1])
    return scene, y_unit, is_valid


def _find_column_dtype(atom: Callable[[Array], Array], grid: Float[Array, "g ..."], y: Array) -> jnp.dtype:
    """Take y's type, made complex if the atom is. Also check the atom's shape."""
    column = jax.eval_shape(lambda position: jnp.asarray(atom(position)), grid[0])
    if column.shape != y.shape[:1]:
        raise ValueError(f"atom returns shape {column.shape} for one position, but y needs a column of {y.shape[:1]}.")
    return jnp.result_type(y.dtype, jnp.complex64) if is_complex(column.dtype) else y.dtype


def _count_identifiable_sources(scene: Scene, coordinates: int) -> float:
    """Count the sources whose coordinates are at most half the values that check them. More could fit any y."""
    m, frames = scene.y.shape
    if frames >= m:
        return np.inf
    reals_per_row = (1 + is_complex(scene.y.dtype)) * frames
    return max(reals_per_row * m // (reals_per_row + 2 * coordinates), 1)


def _compress_frames(scene: Scene) -> Scene:
    """Give y no more columns than rows. The evidence depends only on the products between the rows."""
    if scene.frames <= len(scene.y):
        return scene
    _, triangle = qr(scene.y.conj().T)
    return dataclasses.replace(scene, y=triangle.conj().T)


def _find_noise_correction(scene: Scene, count: Int[Array, ""], coordinates: int) -> Scalar:
    """Find the factor by which a learned σ² falls short, because the positions have taken some of the noise."""
    real = jnp.finfo(scene.y.dtype).dtype
    reals_per_row = (1 + is_complex(scene.y.dtype)) * scene.frames
    freedom = reals_per_row * jnp.maximum(len(scene.y) - count, 1).astype(real)
    return freedom / jnp.maximum(freedom - coordinates * count.astype(real), 1)


def _find_atom_factors(scene: Scene, sources: Sources, used: Bool[Array, " k"]) -> Inexact[Array, "k t"]:
    """Find the mean amplitudes of the user's atoms, whose norm need not be 1."""
    norms = norm(jax.vmap(scene.atom)(sources.positions), axis=1)
    return divide(fit_amplitudes(scene, sources, used).mean, norms[:, None])


def _order_slots(found: SourceSet, max_atoms: int) -> Int[Array, " _"]:
    """Pick the strongest sources' slots, in the order of their first coordinate. Free slots come last."""
    strongest = jnp.argsort(jnp.where(found.used, -found.sources.log_gamma, jnp.inf))[:max_atoms]
    first_coordinates = jnp.where(found.used, found.sources.positions[:, 0], jnp.inf)
    return strongest[jnp.argsort(first_coordinates[strongest])]
