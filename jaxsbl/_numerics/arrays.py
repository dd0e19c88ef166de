"""Turn whatever holds numbers into a JAX array, and check the values that can be seen."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact, Shaped

from .basics import is_complex

Numbers = Shaped[Array, "..."] | Shaped[np.ndarray, "..."]


def is_traced(value: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def as_numbers(name: str, value: Any) -> Numbers:
    """An array of the numbers in `value`, in their own type, and without a copy where possible."""
    if isinstance(value, jax.Array):
        return value
    if hasattr(type(value), "toarray"):
        value = value.toarray()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: drop or fill them first.")
    try:
        array = np.asarray(value)
        if array.dtype == object:
            array = array.astype(complex if any(np.iscomplexobj(item) for item in array.flat) else float)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers with none missing ({error}).") from error
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise ValueError(f"{name} must hold numbers, not {array.dtype}.")
    return array


def working_dtype(*dtypes: DTypeLike) -> jnp.dtype:
    """The real type to compute in: the widest float given, or JAX's default if there are only integers."""
    bits = [jnp.finfo(dtype).bits for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(bits, default=64) >= 64 else np.float32)


def with_precision(dtype: DTypeLike, real: DTypeLike) -> jnp.dtype:
    """`real`, or its complex counterpart if `dtype` is complex."""
    return np.promote_types(real, np.complex64) if is_complex(dtype) else jnp.dtype(real)


def on_host(tree: Any) -> Any:
    """As NumPy arrays, unless it is traced. JAX would compile each operation on them."""
    return tree if is_traced(tree) else jax.device_get(tree)


def on_device(array: Numbers, borrow: bool = False) -> Shaped[Array, "..."]:
    """An explicit transfer, which a transfer guard lets pass. On a CPU, only a borrowed array may share memory."""
    return array if isinstance(array, jax.Array) else jax.device_put(array if borrow else np.array(array))


def as_inexact(
    name: str, value: Any, real: DTypeLike | None = None, ndim: int | None = None, borrow: bool = False
) -> Inexact[Array, "..."]:
    """A finite float or complex array with the precision of `real`, by default its own."""
    array = as_numbers(name, value)
    if ndim is not None and array.ndim != ndim:
        raise ValueError(f"{name} must have {ndim} dimension(s), but has shape {array.shape}.")
    dtype = with_precision(array.dtype, working_dtype(array.dtype) if real is None else real)
    if is_traced(array):
        return jnp.asarray(array, dtype)
    xp = np if isinstance(array, np.ndarray) else jnp
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        cast = xp.asarray(array, dtype)
        if xp.isfinite(cast).all():
            return on_device(cast, borrow or cast is not array)
        if xp.isfinite(array).all():
            raise ValueError(f"{name} has values too large for {np.dtype(dtype)}: rescale it, or enable float64.")
        bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
    raise ValueError(f"{name} has {len(bad)} NaN or infinite value(s), the first at index {bad[0].tolist()}.")


def check_range(name: str, array: Numbers, real: DTypeLike) -> None:
    """Raise if even the largest value would lose its digits to underflow."""
    if isinstance(array, np.ndarray) and jnp.issubdtype(array.dtype, jnp.inexact):
        least = float(jnp.finfo(real).tiny / jnp.finfo(real).eps)
        first = np.abs(array[(0,) * (array.ndim - 1)])  # nearly always enough to tell
        if not (first >= least).any() and 0 < np.abs(array).max() < least:
            raise ValueError(f"{name} has values too small for {np.dtype(real)}: rescale it, or enable float64.")
