"""`gridless_sbl`, and what it returns."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int
from numpy.typing import ArrayLike

from .._core.flat import find_span
from .._core.pose import Model
from .._core.whitening import Whitening
from .._gridless.climb import SourceSet
from .._gridless.peak import find_peak
from .._gridless.scene import Position, Scene, Sources, fit_amplitudes
from .._gridless.search import search_sources
from .._numerics.arrays import (
    Flag,
    Numbers,
    Scalar,
    all_finite,
    as_inexact,
    as_numbers,
    check_range,
    frozen,
    is_complex,
    is_traced,
    noise_floor,
    norm,
    over_square,
    working_dtype,
)
from .._numerics.compile import compiled, full_precision
from .._numerics.linalg import qr, solve_lower
from .._numerics.memory import require_memory
from .._pickling import Fields, Pickled
from .._solution import ConvergenceWarning, Status, WithStatus
from .inputs import check_count, check_noise_var
from .model import add_row_noise, zero_missing_rows
from .prior import require_independent

# The search has one slot more than this or `max_atoms`. Many equal sources can look like noise to a few.
LEAST_SOURCE_SLOTS = 8
# A step in a coordinate is sized as if the atom changed at least this share as fast as it usually does, which is
# measured at so many points of the grid. At a pole, the azimuth does not change it at all.
LEAST_SHARPNESS = 0.2
SAMPLED_POINTS = 31


class GridlessSolution(Pickled, eqx.Module, WithStatus):
    """The result of `gridless_sbl`.

    The first `count` rows are the sources, in the order of their first coordinate. The other rows are zero.

    Attributes:
        count: The number of sources.
        positions: (max_atoms,) or (max_atoms, d), like the grid.
        position_std: Their standard deviations, given the count. They have no derivatives.
        amplitudes: The posterior mean of each atom's factor, (max_atoms,) or (max_atoms, T). If an atom has c
            columns, they lie along a second axis.
        noise_var: σ², as given or as learned.
        status: A `Status`, as an integer array.
        always: The factors of the columns that are always in, (p,) or (p, T); None without any.
    """

    count: Int[Array, ""]
    positions: Float[Array, "k ..."]
    position_std: Float[Array, "k ..."]
    amplitudes: Inexact[Array, "k ..."]
    noise_var: Inexact[Array, "..."]
    status: Int[Array, ""]
    always: Inexact[Array, "p ..."] | None = None

    @classmethod
    def _from_plain(cls, saved: Fields) -> Fields:
        return {"always": None} | saved  # which earlier pickles lack


class _Inputs(NamedTuple):
    """A call's arguments, once they are checked."""

    atom: Callable[[Array], Array]
    grid: Float[Array, "g ..."]
    y: Inexact[Array, "m ..."]
    noise_var: Inexact[Array, "..."] | None  # as given
    whitening: Whitening | None  # if that differs between rows
    always: Inexact[Array, "m p"] | None

    def whiten(self, columns: Inexact[Array, "m _"]) -> Inexact[Array, "m _"]:
        return columns if self.whitening is None else self.whitening.whiten_rows(columns[None])[0]


def gridless_sbl(
    atom: Callable[[Array], Array],
    grid: ArrayLike,
    y: ArrayLike,
    noise_var: ArrayLike | None = None,
    max_atoms: int = 8,
    *,
    always: ArrayLike | None = None,
) -> GridlessSolution:
    """Find the sources in y = Σ amplitude · atom(position) + noise, and their number.

    Args:
        atom: A differentiable JAX function from one position to a column of M numbers, or to (M, c) columns that
            come and go together, such as a cosine and a sine.
        grid: (G,) positions, or (G, d). They only start the search, and need about two points to an atom's width.
        y: (M,), or (M, T) for frames with independent amplitudes.
        noise_var: The noise variance σ², (M,) variances or an (M, M) covariance. None learns one variance.
        max_atoms: The most sources to return. If there are more, the status is `TOO_MANY_ATOMS`.
        always: (M,) or (M, p) columns that are always in, under a flat prior. Without any, a constant offset is
            taken out if the sources leave one.

    Returns:
        A `GridlessSolution`: the sources' number, positions and amplitudes.

    Examples:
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
    inputs = _check_inputs(atom, as_inexact("grid", points, real), data, noise_var, always)

    found, is_finite = _solve_gridless(inputs, max_atoms)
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


def _check_inputs(atom: Callable[[Array], Array], grid: Array, y: Numbers, noise_var: Any, always: Any) -> _Inputs:
    real = grid.dtype
    if isinstance(noise_var, str):
        raise ValueError(f"noise_var must be numbers or None here, not {noise_var!r}.")
    by_rows = add_row_noise(Model(), noise_var, len(y), real, is_complex(y.dtype), exact=False)
    if by_rows is not None:
        y = zero_missing_rows(by_rows, "y", y)
    check_range("y", y, real)
    if always is not None:
        always = as_numbers("always", always)
        if always.ndim not in (1, 2) or len(always) != len(y) or not 0 < always.size < len(y) ** 2:
            raise ValueError(
                f"always has shape {always.shape}, but must be ({len(y)},) or have fewer columns than rows."
            )
        always = as_inexact("always", always.reshape(len(y), -1), real)
        if not is_traced(always):
            require_independent(np.asarray(always), real_x=False)
    return _Inputs(
        atom=atom,
        grid=grid,
        y=as_inexact("y", y, real),
        noise_var=check_noise_var(noise_var, real) if by_rows is None else by_rows.noise_var,
        whitening=None if by_rows is None else by_rows.whitening,
        always=always,
    )


@compiled
def _solve_gridless(inputs: _Inputs, max_atoms: int) -> tuple[GridlessSolution, Bool[Array, " g"]]:
    """Search for the sources, refine them, and report them. Also return where on the grid the atom is finite."""
    grid = inputs.grid
    points = frozen(grid).reshape(len(grid), -1)
    atom_type = _find_atom_type(inputs)
    scene, y_unit, is_valid = _pose_scene(inputs, atom_type.dtype)
    is_finite = jnp.all(jnp.isfinite(jax.vmap(scene.atom)(points)), axis=(1, 2))
    is_valid &= jnp.all(is_finite)

    most_sources = _count_identifiable_sources(scene, points)
    slots = int(min(max(max_atoms, LEAST_SOURCE_SLOTS) + 1, most_sources))
    offset = None
    if inputs.always is None:
        offset = find_span(inputs.whiten(jnp.ones_like(scene.flat))[None])[0][0]
    best, flat = frozen(search_sources(_compress_frames(frozen(scene)), points, slots, frozen(offset)))
    scene = scene if offset is None else scene.with_flat(offset * jnp.any(flat != 0))
    peak = find_peak(scene, best.sources, best.used)

    count = jnp.sum(best.used, dtype=jnp.int32)
    variances = peak.position_variances
    noise_var = inputs.noise_var
    if noise_var is None:
        correction = _find_noise_correction(scene, best)
        variances = correction * variances
        noise_var = correction * jnp.exp(peak.sources.log_noise) * y_unit * y_unit * jnp.any(inputs.y != 0)
    amplitudes = y_unit * _find_atom_factors(scene, peak.sources, best.used)
    status = jnp.select(
        [~is_valid, count > max_atoms, ~peak.is_settled | (count >= most_sources)],
        [Status.BAD_INPUT.value, Status.TOO_MANY_ATOMS.value, Status.AMBIGUOUS.value],
        Status.CONVERGED.value,
    )

    order = _order_slots(best, max_atoms)
    nan_if_invalid = jnp.where(is_valid, 0, jnp.nan).astype(y_unit.dtype)

    def list_rows(values: Inexact[Array, "k ..."], shape: tuple[int, ...]) -> Inexact[Array, "max_atoms ..."]:
        rows = jnp.where(best.used[:, None], values.reshape(slots, -1), 0)[order]
        rows = jnp.pad(rows, ((0, max_atoms - len(order)), (0, 0)))
        return rows.reshape(max_atoms, *shape) + nan_if_invalid

    found = GridlessSolution(
        count=jnp.where(is_valid, jnp.minimum(count, max_atoms), 0),
        positions=list_rows(peak.sources.positions, grid.shape[1:]),
        position_std=list_rows(jnp.sqrt(variances), grid.shape[1:]),
        amplitudes=list_rows(amplitudes, atom_type.shape[1:] + inputs.y.shape[1:]),
        noise_var=noise_var + nan_if_invalid,
        status=status.astype(jnp.int32),
        always=None if inputs.always is None else _fit_always(inputs, scene, peak.sources, amplitudes) + nan_if_invalid,
    )
    return found, is_finite


def _find_atom_type(inputs: _Inputs) -> jax.ShapeDtypeStruct:
    """Check the atom's shape. Its type is that of y, made complex if any column is."""
    m = len(inputs.y)
    atom = jax.eval_shape(lambda position: jnp.asarray(inputs.atom(position)), inputs.grid[0])
    if atom.ndim not in (1, 2) or len(atom) != m or not atom.size:
        raise ValueError(f"atom returns shape {atom.shape} for one position, but y needs ({m},) or ({m}, c).")
    has_complex = is_complex(atom.dtype) or (inputs.always is not None and is_complex(inputs.always.dtype))
    dtype = jnp.result_type(inputs.y.dtype, jnp.complex64) if has_complex else inputs.y.dtype
    return jax.ShapeDtypeStruct(atom.shape, dtype)


def _pose_scene(inputs: _Inputs, dtype: jnp.dtype) -> tuple[Scene, Scalar, Flag]:
    """Whiten y, scale it, and replace invalid values. Also return the unit of y, and whether all were valid."""
    m = len(inputs.y)

    @full_precision
    def make_columns(position: Position) -> Inexact[Array, "c m"]:
        columns = jnp.asarray(inputs.atom(position.reshape(inputs.grid.shape[1:])))
        return inputs.whiten(columns.astype(dtype).reshape(m, -1)).T

    y = inputs.whiten(inputs.y.astype(dtype).reshape(m, -1))
    is_valid = all_finite(y)
    noise_var = inputs.noise_var
    if inputs.whitening is not None:
        noise_var = inputs.whitening.level
        is_valid &= ~jnp.any(jnp.stack(inputs.whitening.faults))
    if noise_var is not None:
        is_valid &= (noise_var >= 0) & (noise_var < jnp.inf)
    flat = jnp.zeros_like(y[:, :1])
    if inputs.always is not None:
        (flat,), are_independent = find_span(inputs.whiten(inputs.always.astype(dtype))[None])
        is_valid &= are_independent
    scene = Scene(make_columns, jnp.where(is_valid, y, 0), noise_var=None, frames=y.shape[1], flat=flat).with_flat(flat)

    y_unit = frozen(norm(scene.y)) / y.size**0.5
    y_unit = jnp.where(y_unit > 0, y_unit, 1)
    if noise_var is not None:
        noise_var = jnp.maximum(over_square(jnp.where(is_valid, noise_var, 1), y_unit), noise_floor(dtype))
    sampled = np.random.default_rng(0).integers(len(inputs.grid), size=SAMPLED_POINTS, dtype=np.int32)
    sharpness = jax.vmap(scene.find_tangents)(frozen(inputs.grid)[sampled].reshape(SAMPLED_POINTS, -1)).sharpness
    least_sharpness = LEAST_SHARPNESS * jnp.median(jnp.nan_to_num(sharpness), axis=0)
    scene = dataclasses.replace(scene, y=scene.y / y_unit, noise_var=noise_var, least_sharpness=least_sharpness)
    return scene, y_unit, is_valid


def _count_identifiable_sources(scene: Scene, points: Float[Array, "g d"]) -> float:
    """Count the sources whose coordinates are at most half the values that check them. More could fit any y."""
    m, frames = scene.y.shape
    if frames >= m:
        return np.inf
    width = len(jax.eval_shape(scene.atom, points[0]))
    reals_per_row = (1 + is_complex(scene.y.dtype)) * frames
    return max(reals_per_row * m // (reals_per_row * width + 2 * points.shape[1]), 1)


def _compress_frames(scene: Scene) -> Scene:
    """Give y no more columns than rows. The evidence depends only on the products between the rows."""
    if scene.frames <= len(scene.y):
        return scene
    _, triangle = qr(scene.y.conj().T)
    return dataclasses.replace(scene, y=triangle.conj().T)


def _find_noise_correction(scene: Scene, found: SourceSet) -> Scalar:
    """Find the factor by which a learned σ² falls short, because the positions have taken some of the noise."""
    count = jnp.sum(found.used, dtype=scene.rows.dtype)
    reals_per_row = (1 + is_complex(scene.y.dtype)) * scene.frames
    freedom = reals_per_row * jnp.maximum(scene.rows - count * found.fit.columns.shape[1], 1)
    return freedom / jnp.maximum(freedom - count * found.sources.positions.shape[1], 1)


def _find_atom_factors(scene: Scene, sources: Sources, used: Bool[Array, " k"]) -> Inexact[Array, "k c t"]:
    """Find the mean amplitudes of the user's columns, which need not be orthonormal."""
    columns, mixtures = jax.vmap(scene.make_columns)(sources.positions)
    return mixtures.mT @ fit_amplitudes(scene, sources, used, columns).mean


def _fit_always(inputs: _Inputs, scene: Scene, sources: Sources, amplitudes: Inexact[Array, "k c t"]) -> Array:
    """Fit the columns that are always in to what the sources leave."""
    assert inputs.always is not None
    fitted = jnp.einsum("kcm,kct->mt", jax.vmap(scene.atom)(sources.positions), amplitudes)
    left = inputs.whiten(inputs.y.reshape(len(fitted), -1)) - fitted
    span, triangle = qr(inputs.whiten(inputs.always.astype(fitted.dtype)))
    inverse = solve_lower(triangle.T, jnp.eye(len(triangle), dtype=triangle.dtype)).T
    return (inverse @ (span.conj().T @ left)).reshape(-1, *inputs.y.shape[1:])


def _order_slots(found: SourceSet, max_atoms: int) -> Int[Array, " _"]:
    """Pick the strongest sources' slots, in the order of their first coordinate. Free slots come last."""
    strongest = jnp.argsort(jnp.where(found.used, -found.sources.log_gamma, jnp.inf))[:max_atoms]
    first_coordinates = jnp.where(found.used, found.sources.positions[:, 0], jnp.inf)
    return strongest[jnp.argsort(first_coordinates[strongest])]
