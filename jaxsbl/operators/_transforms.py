"""Operators that run on the FFT."""

import copy
import math
import operator
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.fft import dctn, idctn
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int
from scipy.fft import next_fast_len

from .._numerics.arrays import as_inexact, is_traced
from .._numerics.compile import standard_promotion
from .._numerics.scalars import Scalar, abs2, eps, is_complex, real_dtype, sqrt
from .._pickling import Pickled
from ._base import Operator
from ._fft import place, split_fft, split_ifft, splits


class _Subsampled(Pickled, Operator):
    """Some rows of an orthonormal transform of a signal or image, which is passed flattened."""

    grid: tuple[int, ...] = eqx.field(static=True)
    rows: Int[Array, " m"]

    def __init__(self, size: int | Sequence[int], rows: ArrayLike | None, dtype: DTypeLike) -> None:
        self.grid = tuple(int(side) for side in np.atleast_1d(size))
        n = math.prod(self.grid)
        if not is_traced(rows):
            rows = np.arange(n) if rows is None else np.asarray(rows)
            if rows.dtype == bool and rows.size == n:
                rows = np.flatnonzero(rows)
            if rows.ndim != 1 or rows.dtype.kind not in "iu" or not rows.size or rows.min() < 0 or rows.max() >= n:
                raise ValueError(f"rows must be a vector of indices from 0 to {n - 1}, or a mask of {n} booleans.")
            if rows.size == n > 2 and rows.max() <= 1:
                raise ValueError(
                    "rows looks like a mask of zeros and ones. Pass a mask as booleans: rows.astype(bool)."
                )
            rows = rows.astype(np.int32 if n <= 2**31 else np.int64)
        self.rows = jnp.asarray(rows)
        if self.rows.ndim != 1 or not jnp.issubdtype(self.rows.dtype, jnp.integer):
            raise ValueError("Traced rows must be a vector of indices: a mask would leave the shape of y open.")
        self.shape, self.dtype = (len(self.rows), n), jax.dtypes.canonicalize_dtype(dtype)

    def in_single_precision(self) -> Self:
        twin = copy.copy(self)
        object.__setattr__(twin, "dtype", np.dtype(np.complex64 if is_complex(self.dtype) else np.float32))
        return twin

    def copies(self) -> Float[Array, " n"]:
        """How often each row of the whole transform is taken, in the order of its output."""
        return self._zero_filled(jnp.ones(len(self.rows), real_dtype(self.dtype))).ravel()

    def spectral_norm(self) -> Scalar:
        return jnp.sqrt(jnp.max(self.copies()))

    @property
    def _places(self) -> Int[Array, " m"]:
        """Of the rows in the whole transform's output."""
        return self._indices

    @property
    def _indices(self) -> Int[Array, " m"]:
        """The rows, in a type that can hold every place and its negative."""
        if self.rows.dtype.kind == "u":  # so that a huge one does not wrap round
            return jnp.minimum(self.rows, min(self.shape[1], jnp.iinfo(self.rows.dtype).max)).astype(int)
        return self.rows.astype(np.promote_types(self.rows.dtype, jnp.int32))

    def _picked(self, whole: Inexact[Array, "..."]) -> Inexact[Array, " m"]:
        return self._checked(whole.ravel().at[self._places].get(mode="clip"))

    def _zero_filled(self, y: Inexact[Array, " m"]) -> Inexact[Array, "..."]:
        zeros = jnp.zeros_like(y, shape=self.shape[1])
        return zeros.at[self._places].add(self._checked(y), mode="clip").reshape(self.grid)

    def _checked(self, values: Inexact[Array, " m"]) -> Inexact[Array, " m"]:
        """NaN for traced rows that lie outside the transform or are a mask, which the solvers report as bad input."""
        rows, n = self._indices, self.shape[1]
        inside = (rows >= -n) & (rows < n)
        if len(rows) == n > 2:
            inside &= jnp.any((rows != 0) & (rows != 1))
        return values * jnp.where(inside, 1, jnp.nan).astype(values.dtype)


class SubsampledFFT(_Subsampled):
    """`fftn(x.reshape(size), norm="ortho").ravel()[rows]`, where `rows` holds indices or a mask."""

    def __init__(self, size: int | Sequence[int], rows: ArrayLike | None = None, dtype: DTypeLike = complex) -> None:
        if not is_complex(dtype):
            raise ValueError(f"The FFT needs a complex dtype, not {np.dtype(dtype)}.")
        super().__init__(size, rows, dtype)

    def matvec(self, x: Complex[Array, " n"]) -> Complex[Array, " m"]:
        whole = split_fft(x) if splits(self.grid) else jnp.fft.fftn(x.reshape(self.grid))
        return self._picked(whole) / math.sqrt(self.shape[1])

    def rmatvec(self, y: Complex[Array, " m"]) -> Complex[Array, " n"]:
        whole = self._zero_filled(y * math.sqrt(self.shape[1]))
        return split_ifft(whole) if splits(self.grid) else jnp.fft.ifftn(whole).ravel()

    @property
    def _places(self) -> Int[Array, " m"]:
        return place(self._indices, self.shape[1]) if splits(self.grid) else self._indices

    def column_norms(self) -> Float[Array, " n"]:
        entries = self._checked(jnp.full(self.shape[0], 1 / self.shape[1], real_dtype(self.dtype)))
        return jnp.full(self.shape[1], jnp.sqrt(jnp.sum(entries)))


class SubsampledDCT(_Subsampled):
    """Rows of the orthonormal DCT-II. With `inverse`, samples of a signal whose DCT is x."""

    inverse: bool = eqx.field(static=True)

    def __init__(
        self, size: int | Sequence[int], rows: ArrayLike | None = None, dtype: DTypeLike = float, inverse: bool = False
    ) -> None:
        if not jnp.issubdtype(dtype, jnp.floating):
            raise ValueError(f"The DCT needs a real dtype, not {np.dtype(dtype)}; it applies to complex data too.")
        super().__init__(size, rows, dtype)
        self.inverse = inverse

    def matvec(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        return self._picked((idctn if self.inverse else dctn)(x.reshape(self.grid), norm="ortho"))

    def rmatvec(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        return (dctn if self.inverse else idctn)(self._zero_filled(y), norm="ortho").ravel()

    @standard_promotion
    def column_norms(self) -> Float[Array, " n"]:
        squares = self.copies().reshape(self.grid)
        for axis in range(len(self.grid)):
            squares = jnp.apply_along_axis(self._through_squares, axis, squares)
        # A column of zeros comes out as rounding, which scaling must not blow up.
        return sqrt(jnp.where(squares < 8 * eps(self.dtype) * jnp.max(squares), 0, squares)).ravel()

    def _through_squares(self, copies: Float[Array, " side"]) -> Float[Array, " side"]:
        """The transposed product with a DCT's squared entries, (1 + cos 2πk(j + ½)/n) / n, halved at k = 0."""
        k = jnp.arange(len(copies), dtype=copies.dtype)
        half, twist = jnp.where(k == 0, 0.5, 1), jnp.exp(1j * jnp.pi * k / len(k))
        if self.inverse:
            return half * (jnp.mean(copies) + (twist * jnp.fft.ifft(copies)).real)
        return jnp.mean(half * copies) + jnp.fft.ifft(twist * half * copies).real


class Convolution(Pickled, Operator):
    """Convolution of a signal of length `size` with `kernel`.

    `mode` is "full" (every output), "causal" (the first `size`), "same" (the middle `size`) or "circular".
    """

    kernel: Inexact[Array, " k"]
    offset: int = eqx.field(static=True)
    period: int = eqx.field(static=True)

    def __init__(self, kernel: ArrayLike, size: int, mode: str = "full") -> None:
        self.kernel = as_inexact("kernel", kernel, ndim=1)
        taps, size = len(self.kernel), operator.index(size)
        if mode not in ("full", "causal", "same", "circular"):
            raise ValueError(f"mode must be 'full', 'causal', 'same' or 'circular', not {mode!r}.")
        if min(size, taps) < 1 or (mode == "circular" and taps > size):
            raise ValueError(f"A kernel of length {taps} has no {mode} convolution with a signal of length {size}.")
        full = size + taps - 1
        self.offset = (taps - 1) // 2 if mode == "same" else 0
        self.period = size if mode == "circular" else next_fast_len(full, real=True)
        self.shape, self.dtype = (full if mode == "full" else size, size), self.kernel.dtype

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self._filter(self.kernel, x, correlate=False)[self.offset : self.offset + self.shape[0]]

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self._filter(self.kernel, jnp.pad(y, (self.offset, 0)), correlate=True)[: self.shape[1]]

    def column_norms(self) -> Float[Array, " n"]:
        (m, n), squares = self.shape, abs2(self.kernel)
        before, after = jnp.pad(jnp.cumsum(squares), (1, 0)), jnp.pad(jnp.cumsum(squares[::-1])[::-1], (0, 1))
        if self.period == n:
            return jnp.full(n, sqrt(after[0]))
        first, last = (np.clip(edge - np.arange(n), 0, len(self.kernel)) for edge in (self.offset, self.offset + m))
        # From the nearer end, so that little cancels. A far smaller column would drown in the FFT's rounding.
        energy = jnp.where(before[first] <= after[last], before[last] - before[first], after[first] - after[last])
        return sqrt(jnp.where(energy < eps(self.dtype) * after[0], 0, energy))

    def _filter(self, kernel: Inexact[Array, " k"], x: Inexact[Array, " _"], correlate: bool) -> Inexact[Array, " p"]:
        there, back = (jnp.fft.fft, jnp.fft.ifft) if is_complex(self.dtype) else (jnp.fft.rfft, jnp.fft.irfft)
        response = there(kernel, self.period)
        return back(there(x, self.period) * (response.conj() if correlate else response), self.period)
