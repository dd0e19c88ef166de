"""Some rows of the Fourier or cosine transform."""

import copy
import math
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.fft import dctn, idctn
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, Float, Inexact, Int
from numpy.typing import ArrayLike

from .._numerics.arrays import Scalar, eps, is_complex, is_traced, real_dtype, sqrt
from .._numerics.compile import standard_promotion
from .._pickling import Pickled
from ._base import GramEntries, Operator, subtract_places

# On a CPU, XLA vectorises an FFT only across a batch, so a long one is split into this many. At N = 2²⁰ that saves a
# third of a solve's time. Transforms shorter than `LONG_FFT` fit in the cache, and gain nothing.
FFT_PARTS = 16
LONG_FFT = 2**16
# The twiddle factors are the product of two small tables, one of them this wide.
TWIDDLE_WIDTH = 64


class SubsampledTransform(Pickled, Operator):
    """Some rows of an orthonormal transform of a signal or image, which is passed flattened."""

    grid: tuple[int, ...] = eqx.field(static=True)
    rows: Int[Array, " m"]

    def __init__(self, size: int | Sequence[int], rows: ArrayLike | None, dtype: DTypeLike) -> None:
        self.grid = tuple(int(side) for side in np.atleast_1d(size))
        n = math.prod(self.grid)
        self.rows = jnp.asarray(rows if is_traced(rows) else _check_rows(rows, n))
        if self.rows.ndim != 1 or not jnp.issubdtype(self.rows.dtype, jnp.integer):
            raise ValueError("Traced rows must be a vector of indices: a mask would leave the shape of y open.")
        self.shape = (len(self.rows), n)
        self.dtype = jax.dtypes.canonicalize_dtype(dtype)

    def in_single_precision(self) -> Self:
        """Copy the operator in single precision.

        Returns:
            The same rows of the same transform, in float32 or complex64.
        """
        twin = copy.copy(self)
        object.__setattr__(twin, "dtype", np.dtype(np.complex64 if is_complex(self.dtype) else np.float32))
        return twin

    def copies(self) -> Float[Array, " n"]:
        """Count how often each row of the whole transform is taken.

        Returns:
            (N,): the counts, in the order of the transform's output.
        """
        return self._scatter_rows(jnp.ones(len(self.rows), real_dtype(self.dtype))).ravel()

    def spectral_norm(self) -> Scalar:
        return jnp.sqrt(jnp.max(self.copies()))

    @property
    def _indices(self) -> Int[Array, " m"]:
        """The rows, in a type that can hold every index and its negative."""
        if self.rows.dtype.kind == "u":  # so that a huge one does not wrap round
            limit = min(self.shape[1], jnp.iinfo(self.rows.dtype).max)
            return jnp.minimum(self.rows, limit).astype(int)
        return self.rows.astype(np.promote_types(self.rows.dtype, jnp.int32))

    def _gather_rows(self, whole: Inexact[Array, "..."], places: Int[Array, " m"] | None = None) -> Array:
        """Take the operator's rows from the output of the whole transform, or from these `places` in it."""
        return self._mark_bad_rows(whole.ravel().at[self._indices if places is None else places].get(mode="clip"))

    def _scatter_rows(self, y: Inexact[Array, " m"], places: Int[Array, " m"] | None = None) -> Array:
        """Add each value to its row of a grid of zeros: the adjoint of `_gather_rows`."""
        zeros = jnp.zeros_like(y, shape=self.shape[1])
        places = self._indices if places is None else places
        return zeros.at[places].add(self._mark_bad_rows(y), mode="clip").reshape(self.grid)

    def _mark_bad_rows(self, values: Inexact[Array, " m"]) -> Inexact[Array, " m"]:
        """Put NaN where traced rows lie outside the transform or are a mask. The solvers report that as bad input."""
        rows = self._indices
        n = self.shape[1]
        is_valid = (rows >= -n) & (rows < n)
        if len(rows) == n and n > 2:
            is_valid &= jnp.any((rows != 0) & (rows != 1))
        return values * jnp.where(is_valid, 1, jnp.nan).astype(values.dtype)


def _check_rows(rows: ArrayLike | None, n: int) -> Int[np.ndarray, " m"]:
    """Check rows that are not traced, and return them as indices."""
    rows = np.arange(n) if rows is None else np.asarray(rows)
    if rows.dtype == bool and rows.size == n:
        rows = np.flatnonzero(rows)
    if rows.ndim != 1 or rows.dtype.kind not in "iu" or not rows.size or rows.min() < 0 or rows.max() >= n:
        raise ValueError(f"rows must be a vector of indices from 0 to {n - 1}, or a mask of {n} booleans.")
    if rows.size == n and n > 2 and rows.max() <= 1:
        raise ValueError("rows looks like a mask of zeros and ones. Pass a mask as booleans: rows.astype(bool).")
    return rows.astype(np.int32 if n <= 2**31 else np.int64)


class SubsampledFFT(SubsampledTransform):
    """Rows of the orthonormal FFT: `fftn(x.reshape(size), norm="ortho").ravel()[rows]`.

    Args:
        size: The length of the signal, or the shape of the image, which is passed flattened.
        rows: Indices into the flattened transform, or a boolean mask; by default all rows.
        dtype: A complex type.
    """

    def __init__(self, size: int | Sequence[int], rows: ArrayLike | None = None, dtype: DTypeLike = complex) -> None:
        if not is_complex(dtype):
            raise ValueError(f"The FFT needs a complex dtype, not {np.dtype(dtype)}.")
        super().__init__(size, rows, dtype)

    def matvec(self, x: Complex[Array, " n"]) -> Complex[Array, " m"]:
        def at_once(x: Array) -> Array:
            return self._gather_rows(jnp.fft.fftn(x.reshape(self.grid)))

        def in_parts(x: Array) -> Array:
            return self._gather_rows(_fft_in_parts(x), self._places_in_parts)

        rows = lax.platform_dependent(x, cpu=in_parts, default=at_once) if self._is_long else at_once(x)
        return rows / math.sqrt(self.shape[1])

    def rmatvec(self, y: Complex[Array, " m"]) -> Complex[Array, " n"]:
        def at_once(y: Array) -> Array:
            return jnp.fft.ifftn(self._scatter_rows(y)).ravel()

        def in_parts(y: Array) -> Array:
            return _ifft_in_parts(self._scatter_rows(y, self._places_in_parts))

        y = y * math.sqrt(self.shape[1])
        return lax.platform_dependent(y, cpu=in_parts, default=at_once) if self._is_long else at_once(y)

    def column_norms(self) -> Float[Array, " n"]:
        m, n = self.shape
        squares = self._mark_bad_rows(jnp.full(m, 1 / n, real_dtype(self.dtype)))
        return jnp.full(n, jnp.sqrt(jnp.sum(squares)))

    def find_gram(self) -> GramEntries:
        by_lag = jnp.fft.ifftn(self.copies().reshape(self.grid)).ravel()
        return lambda i, j: by_lag[jnp.ravel_multi_index(subtract_places(i, j, self.grid), self.grid, mode="wrap")]

    @property
    def _is_long(self) -> bool:
        n = self.shape[1]
        return len(self.grid) == 1 and n >= LONG_FFT and n % (FFT_PARTS * TWIDDLE_WIDTH) == 0

    @property
    def _places_in_parts(self) -> Int[Array, " m"]:
        """Part p holds the frequencies p, p + `FFT_PARTS`, and so on."""
        n = self.shape[1]
        within, part = jnp.divmod(self._indices % n, FFT_PARTS)
        return part * (n // FFT_PARTS) + within


def _fft_in_parts(x: Complex[Array, " n"]) -> Complex[Array, "parts k"]:
    """By decimation in frequency: a small DFT across the parts, the twiddle factors, and an FFT within each part."""
    x = x.astype(np.promote_types(x.dtype, np.complex64))
    return jnp.fft.fft(_twiddle(_transform_across_parts(x, sign=-1), sign=-1))


def _ifft_in_parts(spectrum: Complex[Array, " n"]) -> Complex[Array, " n"]:
    within = jnp.fft.ifft(spectrum.reshape(FFT_PARTS, -1))
    return _transform_across_parts(_twiddle(within, sign=1), sign=1).ravel()


def _transform_across_parts(x: Complex[Array, "..."], sign: int) -> Complex[Array, "parts k"]:
    """The DFT, or for a positive `sign` its inverse."""
    matrix = _make_phases(np.arange(FFT_PARTS), sign / FFT_PARTS) / (FFT_PARTS if sign > 0 else 1)
    return matrix.astype(x.dtype) @ x.reshape(FFT_PARTS, -1)


def _twiddle(x: Complex[Array, "parts k"], sign: int) -> Complex[Array, "parts k"]:
    coarse = _make_phases(np.arange(0, x.shape[1], TWIDDLE_WIDTH), sign / x.size).astype(x.dtype)
    fine = _make_phases(np.arange(TWIDDLE_WIDTH), sign / x.size).astype(x.dtype)
    return (x.reshape(FFT_PARTS, -1, TWIDDLE_WIDTH) * coarse[:, :, None] * fine[:, None]).reshape(x.shape)


def _make_phases(times: Int[np.ndarray, " k"], rate: float) -> Complex[np.ndarray, "parts k"]:
    return np.exp(2j * np.pi * rate * np.outer(np.arange(FFT_PARTS), times))


class SubsampledDCT(SubsampledTransform):
    """Rows of the orthonormal DCT-II.

    Args:
        size: The length of the signal, or the shape of the image, which is passed flattened.
        rows: Indices into the flattened transform, or a boolean mask; by default all rows.
        dtype: A real type. The operator applies to complex data too.
        inverse: Whether to take rows of the inverse transform: samples of a signal whose DCT is x.
    """

    inverse: bool = eqx.field(static=True)

    def __init__(
        self, size: int | Sequence[int], rows: ArrayLike | None = None, dtype: DTypeLike = float, inverse: bool = False
    ) -> None:
        if not jnp.issubdtype(dtype, jnp.floating):
            raise ValueError(f"The DCT needs a real dtype, not {np.dtype(dtype)}; it applies to complex data too.")
        super().__init__(size, rows, dtype)
        self.inverse = inverse

    def matvec(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        transform = idctn if self.inverse else dctn
        return self._gather_rows(transform(x.reshape(self.grid), norm="ortho"))

    def rmatvec(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        transform = dctn if self.inverse else idctn
        return transform(self._scatter_rows(y), norm="ortho").ravel()

    @standard_promotion
    def column_norms(self) -> Float[Array, " n"]:
        squares = self.copies().reshape(self.grid)
        for axis in range(len(self.grid)):
            squares = jnp.apply_along_axis(self._sum_squared_entries, axis, squares)
        # A column of zeros comes out as rounding, which scaling must not blow up.
        rounding = 8 * eps(self.dtype) * jnp.max(squares)
        return sqrt(jnp.where(squares < rounding, 0, squares)).ravel()

    def _sum_squared_entries(self, copies: Float[Array, " side"]) -> Float[Array, " side"]:
        """Sum the squares down each column of a one-dimensional transform, with each row taken `copies` times.

        A DCT's squared entries are (1 + cos 2πk(j + ½)/n) / n, halved at k = 0, so one FFT gives the sums.
        """
        k = jnp.arange(len(copies), dtype=copies.dtype)
        half = jnp.where(k == 0, 0.5, 1)
        twist = jnp.exp(1j * jnp.pi * k / len(k))
        if self.inverse:
            return half * (jnp.mean(copies) + (twist * jnp.fft.ifft(copies)).real)
        return jnp.mean(half * copies) + jnp.fft.ifft(twist * half * copies).real
