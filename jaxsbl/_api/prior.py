"""Check a `Prior` against the problem that it comes with."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from .._core.groups import Groups
from .._core.pose import Data
from .._core.problem import ColumnPrior
from .._numerics.arrays import Numbers, as_inexact, is_traced, on_device, real_dtype
from .._prior import Prior
from ..operators import Dense
from ..operators._wrappers import stacked_shape


def add_prior(data: Data, prior: Any) -> Data:
    if prior is None:
        return data
    if not isinstance(prior, Prior):
        raise TypeError(f"prior must be a jaxsbl.Prior, not {type(prior).__name__}.")
    count, _, n = stacked_shape(data.a)
    real = real_dtype(data.y.dtype)
    groups = data.model.groups
    bands = None if prior.bands is None else _check_bands(np.array(prior.bands, np.int32), n, groups)
    checked = ColumnPrior(
        odds=_check_ratios("odds", prior.odds, n, real),
        scale=_check_ratios("scale", prior.scale, n, real),
        bands=None if bands is None else on_device(np.tile(bands, count)),
        band_count=0 if bands is None else int(bands.max()) + 1,
        profile=prior.profile is not False and prior.scale is None,
    )
    if prior.scale is not None and groups is None:  # a scale is a column's weight, as within a group
        groups = Groups.from_labels(np.arange(n))
    always = _check_always(prior.always, data) if prior.always else None
    return data.with_model(prior=checked, always=always, groups=groups)


def _check_length(name: str, values: Numbers, n: int) -> None:
    if values.shape not in ((n,), (n, 1), (1, n)):
        raise ValueError(f"{name} has shape {values.shape}, but needs ({n},): one entry for each column of A.")


def _check_ratios(name: str, ratios: Numbers | None, n: int, real: DTypeLike) -> Float[Array, " n"] | None:
    if ratios is None:
        return None
    _check_length(name, ratios, n)
    if isinstance(ratios, np.ndarray):  # so that they fit a lower precision
        ratios = ratios / ratios.max()
    return as_inexact(name, ratios.reshape(n), real)


def _check_bands(bands: Int[np.ndarray, " n"], n: int, groups: Groups | None) -> Int[np.ndarray, " n"]:
    _check_length("bands", bands, n)
    if groups is not None:
        labels = jax.device_get(groups.labels)[:n]
        if len(np.unique(np.stack([labels, bands]), axis=1).T) > labels.max() + 1:
            raise ValueError("A group has members in several bands. They come and go together, so they need one band.")
    return bands


def _check_always(given: tuple[int, ...], data: Data) -> Int[Array, " k"] | None:
    _, m, n = stacked_shape(data.a)
    columns = np.array(given)
    if columns.dtype == bool:
        _check_length("always", columns, n)
        columns = np.flatnonzero(columns)
    elif (outside := columns[(columns < -n) | (columns >= n)]).size:
        raise ValueError(f"always names column {outside[0]}, but A has {n} columns.")
    columns = np.unique(columns % n)
    if len(columns) > m * data.model.parts:
        raise ValueError(f"always names {len(columns)} columns, but {m} rows cannot determine so many.")
    if not len(columns):
        return None
    if isinstance(data.a, Dense) and not is_traced(data.a):
        require_independent(jax.device_get(data.a.matrix)[:, columns], data.model.real)
    return on_device(columns.astype(np.int32))


def require_independent(columns: np.ndarray, real_x: bool) -> None:
    columns = np.vstack([columns.real, columns.imag]) if real_x else columns
    peaks = np.maximum(np.abs(columns).max(axis=0), jnp.finfo(columns.dtype).tiny)
    if np.linalg.matrix_rank(columns / peaks) < columns.shape[1]:
        raise ValueError("The columns in always are zero or linearly dependent, so no data can determine them.")
