"""The orthonormal wavelet transform, with the filters of PyWavelets."""

import math
import operator
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pywt
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from .._numerics.arrays import Scalar
from .._pickling import Pickled
from ._base import GramEntries, Operator

# By default the coarsest level keeps at least this many coefficients along each axis.
LEAST_SIDE = 8


class Wavelet(Pickled, Operator):
    """The signal or image that some wavelet coefficients stand for. The basis is orthonormal and periodic.

    The coefficients have the shape of the signal, and lie as `pywt.coeffs_to_array` puts them, with the coarsest in
    the first corner. Both are passed flattened. `rmatvec` takes a signal to its coefficients.

    Args:
        size: The length of the signal, or the shape of the image. Each side must be divisible by 2 to the `levels`.
        wavelet: "haar", a Daubechies filter from "db1" to "db38", or another orthogonal one that PyWavelets names.
        levels: How often the signal is halved; by default as often as leaves 8 coefficients or more on each side.
        dtype: A real type. The operator applies to complex data too.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxsbl.operators import Wavelet
        >>> (Wavelet(4, "haar", 2) @ jnp.array([2.0, 2.0, 0.0, 0.0])).round().tolist()
        [2.0, 2.0, 0.0, 0.0]
    """

    keeps_products: ClassVar[bool] = True
    grid: tuple[int, ...] = eqx.field(static=True)
    wavelet: str = eqx.field(static=True)
    levels: int = eqx.field(static=True)

    def __init__(
        self, size: int | Sequence[int], wavelet: str = "haar", levels: int | None = None, dtype: DTypeLike = float
    ) -> None:
        self.grid = tuple(map(operator.index, np.atleast_1d(size)))
        if min(self.grid) < 1:
            raise ValueError(f"size must be positive, not {size}.")
        if not jnp.issubdtype(dtype, jnp.floating):
            raise ValueError(f"Wavelets need a real dtype, not {np.dtype(dtype)}; they apply to complex data too.")
        if not any(wavelet in pywt.wavelist(family) for family in ("haar", "db", "sym", "coif")):
            raise ValueError(f"wavelet must be an orthogonal one, such as 'haar', 'db4' or 'sym8', not {wavelet!r}.")
        halvings = min((side & -side).bit_length() - 1 for side in self.grid)
        usual = min(halvings, (min(self.grid) // LEAST_SIDE).bit_length() - 1)
        self.levels = max(usual, 1) if levels is None else operator.index(levels)
        if not 1 <= self.levels <= halvings:
            raise ValueError(f"levels must be at least 1, and size {size} divisible by 2 to that power: {self.levels}.")
        self.wavelet = wavelet
        self.shape = (math.prod(self.grid), math.prod(self.grid))
        self.dtype = jax.dtypes.canonicalize_dtype(dtype)

    def matvec(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        x = x.reshape(self.grid)
        for level in reversed(range(self.levels)):
            corner = self._locate_corner(level)
            part = x[corner]
            for axis in range(part.ndim):
                part = self._merge_halves(part, axis)
            x = x.at[corner].set(part)
        return x.ravel()

    def column_norms(self) -> Float[Array, " n"]:
        return jnp.ones(self.shape[1], self.dtype)

    def spectral_norm(self) -> Scalar:
        return jnp.ones((), self.dtype)

    def column_bands(self) -> Int[np.ndarray, " n"]:
        """There is one for each level and direction, and band 0 holds the coarsest coefficients."""
        bands = np.zeros(self.grid, np.int32)
        directions = 2 ** len(self.grid) - 1
        for level in range(self.levels):
            part = bands[self._locate_corner(level)]
            is_detail = np.ix_(*(2 * np.arange(side) // side for side in part.shape))
            direction = sum(flags << axis for axis, flags in enumerate(is_detail))
            part[...] = np.where(direction, direction + directions * (self.levels - 1 - level), 0)
        return bands.ravel()

    def find_gram(self) -> GramEntries:
        return lambda i, j: (i == j).astype(self.dtype)

    def _locate_corner(self, level: int) -> tuple[slice, ...]:
        """Where the coefficients lie that make the signal at one level's resolution. Level 0 is the finest."""
        return tuple(slice(side >> level) for side in self.grid)

    def _merge_halves(self, x: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
        """Along one axis, turn the averages in the first half and the details in the second into samples."""
        filters = pywt.Wavelet(self.wavelet)
        averages, details = jnp.split(x, 2, axis)
        samples = [jnp.zeros_like(averages)] * 2  # the even ones and the odd
        for tap, (low, high) in enumerate(zip(filters.dec_lo, filters.dec_hi, strict=True)):
            shift, parity = divmod(filters.dec_len // 2 - tap, 2)
            samples[parity] += jnp.roll(low * averages + high * details, shift, axis)
        return jnp.stack(samples, axis + 1).reshape(x.shape)
