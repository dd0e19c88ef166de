"""What was seen of A x, if it is not A x plus Gaussian noise. Each of these stands where y does, and batches like y."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact
from numpy.typing import ArrayLike

from ._numerics.arrays import Numbers, as_numbers, is_complex, is_traced, on_device, with_precision, working_dtype
from ._pickling import Pickled

__all__ = ["Counts", "Intervals", "Signs"]


class Signs(Pickled, eqx.Module):
    """The sign of A x + noise. Signs do not fix the scale, so x comes in units where σ² is `noise_var`, or else 1.

    Args:
        signs: ±1, or 0 and 1, or booleans. Complex values hold the sign of each part.
    """

    signs: Array

    def __init__(self, signs: ArrayLike) -> None:
        signs = as_numbers("signs", signs)
        if not is_traced(signs):
            values = np.unique(_stack_parts(signs))
            if not (np.isin(values, (-1, 1)).all() or np.isin(values, (0, 1)).all()):
                raise ValueError(
                    f"signs must be two-valued: ±1, 0 and 1, or booleans. They hold {values[:5].tolist()}."
                )
        self.signs = on_device(signs)


class Intervals(Pickled, eqx.Module):
    """low ≤ A x + noise ≤ high: quantised, clipped or censored readings.

    Args:
        low: The lower bounds, which may be -inf. Complex bounds hold those of each part.
        high: The upper bounds, which may be inf. They broadcast against `low`, and equal bounds are a plain reading.

    Examples:
        A sensor that saturates at 1 gives two plain readings and one that is clipped:

        >>> import numpy as np
        >>> from jaxsbl.observations import Intervals
        >>> readings = np.array([0.25, 1.0, 0.5])
        >>> clipped = Intervals(low=readings, high=np.where(readings < 1, readings, np.inf))
        >>> clipped.high.tolist()
        [0.25, inf, 0.5]
    """

    low: Inexact[Array, "..."]
    high: Inexact[Array, "..."]

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = _broadcast_together(low=low, high=high)
        if not is_traced((self.low, self.high)):
            low = _stack_parts(self.low)
            high = _stack_parts(self.high)
            hint = " 1j * inf is NaN: set .real and .imag instead." if is_complex(self.low.dtype) else ""
            _refuse_entries(
                np.isnan(low) | np.isnan(high), "A bound is NaN", f" A missing reading has -inf and inf.{hint}"
            )
            _refuse_entries(low > high, "low is above high")
            _refuse_entries((low == np.inf) | (high == -np.inf), "Both bounds are the same infinity")


class Counts(Pickled, eqx.Module):
    """Counts with the mean exp(A x + offset), which may vary more than Poisson's law allows.

    Each rate has a log-normal factor, whose variance on the log scale is `noise_var`: by default learned, and 0 for the
    plain law.

    Args:
        counts: Whole numbers from 0 up.
        offset: The logarithm of the exposure, or of the rate at x = 0. It broadcasts against the counts.
    """

    counts: Array
    offset: Inexact[Array, "..."]

    def __init__(self, counts: ArrayLike, offset: ArrayLike = 0.0) -> None:
        # The counts keep their type, so that whole numbers have no say in the precision.
        self.counts = on_device(as_numbers("counts", counts))
        _, self.offset = _broadcast_together(counts=counts, offset=offset)
        if is_complex(self.offset.dtype) or self.offset.shape != self.counts.shape:
            raise ValueError(f"counts and offset must be real, and offset must broadcast to {np.shape(counts)}.")
        if not is_traced(self.counts):
            counts = _stack_parts(self.counts)
            _refuse_entries(counts < 0, "counts is negative")
            _refuse_entries(~np.isfinite(counts) | (counts != np.round(counts)), "counts is not a whole number")
        if not is_traced(self.offset):
            _refuse_entries(
                ~np.isfinite(_stack_parts(self.offset)), "offset is NaN or infinite", " Drop rows with no exposure."
            )


def _broadcast_together(**values: ArrayLike) -> list[Inexact[Array, "..."]]:
    """Bring the values to one shape and type. A plain number takes the precision of the arrays."""
    arrays = [as_numbers(name, value) for name, value in values.items()]
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError:
        shapes = [array.shape for array in arrays]
        raise ValueError(f"{' and '.join(values)} have shapes {shapes}, which differ.") from None
    real = working_dtype(*(array.dtype for array in arrays if array.ndim))
    dtype = np.result_type(*(with_precision(array.dtype, real) for array in arrays))

    def broadcast(array: Numbers) -> Inexact[Array, "..."]:
        library = jnp if is_traced(array) else np
        return on_device(library.broadcast_to(array, shape).astype(dtype))

    return [broadcast(array) for array in arrays]


def _stack_parts(values: Numbers) -> np.ndarray:
    """Put the real part, and any imaginary one, along a new first axis."""
    values = np.asarray(values)
    return np.stack([values.real, values.imag]) if is_complex(values.dtype) else values[None]


def _refuse_entries(bad: np.ndarray, fault: str, remedy: str = "") -> None:
    """Raise if any entry is bad, and name the first. The first axis of `bad` is for the parts."""
    if bad.any():
        index = np.argwhere(bad)[0, 1:].tolist()
        raise ValueError(f"{fault} at index {index}.{remedy}")
