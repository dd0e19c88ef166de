"""What was seen of A x, if it is not A x plus Gaussian noise. Each of these stands where y does, and batches like y."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ._numerics.arrays import Numbers, as_numbers, is_traced, on_device, with_precision, working_dtype
from ._numerics.scalars import is_complex
from ._pickling import Pickled

__all__ = ["Counts", "Intervals", "Signs"]


class Signs(Pickled, eqx.Module):
    """The sign of A x + noise. Signs do not fix the scale, so x comes in units where σ² is `noise_var`, or else 1.

    Args:
        signs: ±1, or 0 and 1, or booleans. Complex values hold the sign of each part.
    """

    signs: Array

    def __init__(self, signs: Any) -> None:
        signs = as_numbers("signs", signs)
        if not is_traced(signs):
            values = np.unique(_parts(signs))
            if not (np.isin(values, (-1, 1)).all() or np.isin(values, (0, 1)).all()):
                raise ValueError(
                    f"signs must be two-valued: ±1, 0 and 1, or booleans. They hold {values[:5].tolist()}."
                )
        self.signs = on_device(signs)


class Intervals(Pickled, eqx.Module):
    """low ≤ A x + noise ≤ high: quantised, clipped or censored readings.

    Args:
        low, high: They broadcast to one shape. A bound may be infinite, and equal bounds are a plain reading.
            Complex bounds hold those of each part.
    """

    low: Inexact[Array, "..."]
    high: Inexact[Array, "..."]

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = _alike(low=low, high=high)
        if not is_traced((self.low, self.high)):
            low, high = _parts(self.low), _parts(self.high)
            hint = " 1j * inf is NaN: set .real and .imag instead." if is_complex(self.low.dtype) else ""
            _refuse(np.isnan(low) | np.isnan(high), "A bound is NaN", f" A missing reading has -inf and inf.{hint}")
            _refuse(low > high, "low is above high")
            _refuse((low == np.inf) | (high == -np.inf), "Both bounds are the same infinity")


class Counts(Pickled, eqx.Module):
    """Poisson counts with the mean exp(A x + offset).

    Args:
        counts: Whole numbers from 0 up.
        offset: The logarithm of the exposure, or of the rate at x = 0. It broadcasts against the counts.
    """

    counts: Array
    offset: Inexact[Array, "..."]

    def __init__(self, counts: Any, offset: Any = 0.0) -> None:
        # The counts keep their type, so that whole numbers have no say in the precision.
        self.counts, self.offset = on_device(as_numbers("counts", counts)), _alike(counts=counts, offset=offset)[1]
        if is_complex(self.offset.dtype) or self.offset.shape != self.counts.shape:
            raise ValueError(f"counts and offset must be real, and offset must broadcast to {np.shape(counts)}.")
        if not is_traced(self.counts):
            counts = _parts(self.counts)
            _refuse(counts < 0, "counts is negative")
            _refuse(~np.isfinite(counts) | (counts != np.round(counts)), "counts is not a whole number")
        if not is_traced(self.offset):
            _refuse(~np.isfinite(_parts(self.offset)), "offset is NaN or infinite", " Drop rows with no exposure.")


def _alike(**values: Any) -> list[Inexact[Array, "..."]]:
    """In one shape and type. A plain number takes the precision of the arrays."""
    arrays = [as_numbers(name, value) for name, value in values.items()]
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError:
        raise ValueError(f"{' and '.join(values)} have shapes {[a.shape for a in arrays]}, which differ.") from None
    real = working_dtype(*(array.dtype for array in arrays if array.ndim))
    dtype = np.result_type(*(with_precision(array.dtype, real) for array in arrays))
    return [on_device((jnp if is_traced(a) else np).broadcast_to(a, shape).astype(dtype)) for a in arrays]


def _parts(values: Numbers) -> np.ndarray:
    values = np.asarray(values)
    return np.stack([values.real, values.imag]) if is_complex(values.dtype) else values[None]


def _refuse(bad: np.ndarray, fault: str, remedy: str = "") -> None:
    if bad.any():
        raise ValueError(f"{fault} at index {np.argwhere(bad)[0, 1:].tolist()}.{remedy}")
