"""Convolution of a signal, an image or a volume with a kernel."""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int
from numpy.typing import ArrayLike
from scipy.fft import next_fast_len

from .._numerics.arrays import abs2, as_inexact, eps, is_complex, sqrt
from .._pickling import Fields, Pickled
from ._base import MOST_GRAM_ENTRIES, GramEntries, Operator, subtract_places


class _Edges(NamedTuple):
    """Along one axis, each column holds a run of the kernel's taps. Only those near an edge lose some."""

    first: Int[np.ndarray, " runs"]
    last: Int[np.ndarray, " runs"]  # exclusive
    run: Int[np.ndarray, " side"]  # of each column

    def sum_taps(self, values: Inexact[Array, "..."], axis: int) -> Inexact[Array, "..."]:
        """Sum over each run, from the nearer end, so that little cancels."""
        values = jnp.moveaxis(values, axis, 0)
        zeros = jnp.zeros_like(values[:1])
        before = jnp.concatenate([zeros, jnp.cumsum(values, axis=0)])
        after = jnp.concatenate([jnp.cumsum(values[::-1], axis=0)[::-1], zeros])
        is_early = jnp.abs(before[self.first]) <= jnp.abs(after[self.last])
        sums = jnp.where(is_early, before[self.last] - before[self.first], after[self.first] - after[self.last])
        return jnp.moveaxis(sums, 0, axis)


class Convolution(Pickled, Operator):
    """Convolution with a kernel. An image or a volume is passed flattened, and so is the result.

    Args:
        kernel: The filter's taps, with as many axes as the signal.
        size: The length of the signal, or the shape of the image.
        mode: Along each axis, "full" (every output), "causal" (the first `size`), "same" (the middle `size`) or
            "circular" (as "causal", with the rest wrapped round).

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxsbl.operators import Convolution
        >>> echo = Convolution([1.0, 2.0], size=3)
        >>> echo.shape
        (4, 3)
        >>> (echo @ jnp.array([1.0, 0.0, 3.0])).round().tolist()
        [1.0, 2.0, 3.0, 6.0]
    """

    kernel: Inexact[Array, "..."]
    grid: tuple[int, ...] = eqx.field(static=True)
    outputs: tuple[int, ...] = eqx.field(static=True)  # the shape of the result
    offset: tuple[int, ...] = eqx.field(static=True)  # of the first output that is kept
    period: tuple[int, ...] = eqx.field(static=True)  # the shape of the FFT

    def __init__(self, kernel: ArrayLike, size: int | Sequence[int], mode: str = "full") -> None:
        self.grid = tuple(map(operator.index, np.atleast_1d(size)))
        self.kernel = as_inexact("kernel", kernel, ndim=len(self.grid))
        taps = np.array(self.kernel.shape)
        if mode not in ("full", "causal", "same", "circular"):
            raise ValueError(f"mode must be 'full', 'causal', 'same' or 'circular', not {mode!r}.")
        if min(*self.grid, *taps) < 1 or (mode == "circular" and np.any(taps > self.grid)):
            raise ValueError(f"A kernel of shape {self.kernel.shape} has no {mode} convolution with size {size}.")
        full = tuple((taps + self.grid - 1).tolist())
        self.outputs = full if mode == "full" else self.grid
        self.offset = tuple((side - 1) // 2 if mode == "same" else 0 for side in self.kernel.shape)
        self.period = self.grid if mode == "circular" else tuple(next_fast_len(side, real=True) for side in full)
        self.shape = (math.prod(self.outputs), math.prod(self.grid))
        self.dtype = self.kernel.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        kept = tuple(slice(first, first + side) for first, side in zip(self.offset, self.outputs, strict=True))
        return self._apply_kernel(x.reshape(self.grid), correlate=False)[kept].ravel()

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        shifted = jnp.pad(y.reshape(self.outputs), [(first, 0) for first in self.offset])
        return self._apply_kernel(shifted, correlate=True)[tuple(map(slice, self.grid))].ravel()

    def column_norms(self) -> Float[Array, " n"]:
        energy = abs2(self.kernel)
        least = eps(self.dtype) * jnp.sum(energy)  # a smaller column would drown in the FFT's rounding
        for axis, edges in enumerate(self._find_edges()):
            energy = jnp.take(edges.sum_taps(energy, axis), edges.run, axis)
        return sqrt(jnp.where(energy < least, 0, energy)).ravel()

    def find_gram(self) -> GramEntries | None:
        """An entry depends on the lag between its columns, and on the taps that the first has lost at the edges."""
        taps = np.array(self.kernel.shape)
        lags = 2 * taps - 1
        is_circular = np.equal(self.period, self.grid)
        if math.prod((taps * lags).tolist()) > MOST_GRAM_ENTRIES or np.any(is_circular & (lags > self.grid)):
            return None
        edges = self._find_edges()
        table = self._tabulate_overlaps(edges)

        def look_up(i: Int[Array, "..."], j: Int[Array, "..."]) -> Inexact[Array, "..."]:
            runs = [jnp.asarray(axis.run)[at] for axis, at in zip(edges, jnp.unravel_index(i, self.grid), strict=True)]
            shifts = []
            for axis, lag in enumerate(subtract_places(i, j, self.grid)):
                shift = lag + self.kernel.shape[axis] - 1
                shifts.append(shift % self.grid[axis] if is_circular[axis] else shift)
            return table.at[*runs, *shifts].get(mode="fill", fill_value=0, wrap_negative_indices=False)

        return look_up

    def _tabulate_overlaps(self, edges: list[_Edges]) -> Inexact[Array, "..."]:
        """Multiply each run of taps with the kernel at each lag. The runs' axes come first."""
        shifted = jnp.pad(self.kernel, [(side - 1, side - 1) for side in self.kernel.shape])
        for axis, side in enumerate(self.kernel.shape):
            windows = np.add.outer(np.arange(side, dtype=np.int32), np.arange(2 * side - 1, dtype=np.int32))
            shifted = jnp.moveaxis(jnp.take(shifted, windows, axis), axis + 1, -1)
        table = self.kernel.conj().reshape(self.kernel.shape + (1,) * self.kernel.ndim) * shifted
        for axis, own in enumerate(edges):
            table = own.sum_taps(table, axis)
        return table

    def _find_edges(self) -> list[_Edges]:
        def along(taps: int, side: int, outputs: int, offset: int, period: int) -> _Edges:
            place = np.arange(side)
            first, last = np.clip([offset - place, offset + outputs - place], 0, taps)
            if period == side:  # the taps wrap round, so none is lost
                first[:] = 0
                last[:] = taps
            is_new = np.diff(first + last, prepend=-1) != 0
            return _Edges(first[is_new], last[is_new], run=np.cumsum(is_new, dtype=np.int32) - 1)

        return list(map(along, self.kernel.shape, self.grid, self.outputs, self.offset, self.period))

    def _apply_kernel(self, x: Inexact[Array, "..."], correlate: bool) -> Inexact[Array, "..."]:
        """Convolve x with the kernel, or correlate it, circularly over the period."""
        fft = jnp.fft.fftn if is_complex(self.dtype) else jnp.fft.rfftn
        ifft = jnp.fft.ifftn if is_complex(self.dtype) else jnp.fft.irfftn
        response = fft(self.kernel, self.period)
        if correlate:
            response = response.conj()
        return ifft(fft(x, self.period) * response, self.period)

    @classmethod
    def _from_plain(cls, saved: Fields) -> Fields:
        if "grid" in saved:
            return saved
        m, n = saved["shape"]  # up to format 3, it had one axis
        return saved | {"grid": (n,), "outputs": (m,), "offset": (saved["offset"],), "period": (saved["period"],)}
