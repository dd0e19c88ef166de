"""Array helpers whose values and derivatives stay finite at zero, and turning whatever holds numbers into an array."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int, Shaped

from .compile import Tree

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]

Numbers = Shaped[Array, "..."] | Shaped[np.ndarray, "..."]


def real_dtype(dtype: DTypeLike) -> jnp.dtype:
    return jnp.finfo(dtype).dtype


def eps(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def is_single(dtype: DTypeLike) -> bool:
    return jnp.finfo(dtype).bits == 32


def is_complex(dtype: DTypeLike) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.complexfloating))


def to_single(x: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    return x.astype(jnp.complex64 if is_complex(x.dtype) else jnp.float32)


def noise_floor(dtype: DTypeLike, few_atoms: bool = False) -> float:
    """The least σ², over the power of y, at which rounding errors stay far below the noise.

    A fit of `few_atoms` never forms the covariance of y, in which σ² would be lost beside the signal.
    """
    return 1e-8 if is_single(dtype) else 1e-26 if few_atoms else 1e-14


def largest_correlation(dtype: DTypeLike) -> float:
    """The largest |β| that learning may reach: 1 − β² keeps enough digits to divide by."""
    return 0.999 if is_single(dtype) else 0.999999


def to_correlation(artanh: Scalar) -> Scalar:
    """β, from the unconstrained value that an optimiser moves."""
    limit = largest_correlation(artanh.dtype)
    return jnp.clip(jnp.tanh(artanh), -limit, limit)


def half_dimension(dtype: DTypeLike) -> float:
    """The factor before a Gaussian's exponent and log determinant: ½ if real, 1 if circular complex."""
    return 1.0 if is_complex(dtype) else 0.5


def gamma_variates(shape: Float[Array, "..."] | float, normal: Float[Array, "..."]) -> Float[Array, "..."]:
    """With a mean of 1, by Wilson and Hilferty's cube. It is close for shapes from 1 up."""
    return (1 - 1 / (9 * shape) + jnp.clip(normal, -2.5 * shape**0.5) / (3 * shape**0.5)) ** 3


def inner(a: Inexact[Array, "..."], b: Inexact[Array, "..."]) -> Float[Array, "..."]:
    """Re(a b*), element by element."""
    return a.real * b.real + a.imag * b.imag if is_complex(a.dtype) and is_complex(b.dtype) else a.real * b.real


def abs2(x: Inexact[Array, "..."]) -> Float[Array, "..."]:
    return inner(x, x)


def divide(top: ArrayLike, bottom: Float[Array, "..."], otherwise: ArrayLike = 0.0) -> Inexact[Array, "..."]:
    """top / bottom where bottom is positive, and `otherwise` elsewhere."""
    positive = bottom > 0
    return jnp.where(positive, top / jnp.where(positive, bottom, 1), otherwise)


def over_square(top: Float[Array, "..."], unit: Float[Array, "..."]) -> Float[Array, "..."]:
    """top / unit². The barrier keeps XLA from squaring first, which could overflow."""
    return lax.optimization_barrier(top / unit) / unit


def sqrt(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root, with slope 0 at 0."""
    vanishes = x <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, x)))


def norm(x: Inexact[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    """The Euclidean norm, also where the squares would overflow or underflow."""
    peak = lax.stop_gradient(jnp.max(jnp.abs(x), axis, keepdims=True))
    peak = jnp.where(peak == 0, 1, peak)
    return jnp.squeeze(peak, axis) * sqrt(jnp.sum(abs2(x / peak), axis))


def median_norm(x: Inexact[Array, "_ m"]) -> Scalar:
    """Of the columns that are not zero."""
    norms = norm(x, axis=0)
    return jnp.sort(norms)[len(norms) - 1 - jnp.sum(norms > 0) // 2]


def find_falling_root(
    function: Callable[[Float[Array, "..."]], Float[Array, "..."]], limit: float, zero: Float[Array, "..."]
) -> Float[Array, "..."]:
    """Where each entry falls through 0 within ±`limit`: by bisection, then Newton steps for derivatives."""

    def halve(x: Float[Array, "..."], width: Scalar) -> tuple[Float[Array, "..."], None]:
        return x + width * jnp.sign(function(x)), None

    x = lax.stop_gradient(lax.scan(halve, zero, limit * 0.5 ** jnp.arange(1, 27, dtype=zero.dtype))[0])
    for _ in range(2):
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        x = jnp.clip(x + divide(value, -slope), -limit, limit)
    return x


def unrolled_sum(x: Inexact[Array, "few ..."]) -> Inexact[Array, "..."]:
    """The sum along a short first axis. XLA fuses plain additions, and runs a reduction ten times slower."""
    return sum(x[1:], x[0]) if len(x) else jnp.zeros_like(x, shape=x.shape[1:])


def find_largest(x: Float[Array, " n"]) -> Int[Array, ""]:
    """The first index of the largest entry, or with a NaN the last index. XLA's `argmax` is three times slower."""
    return jnp.min(jnp.where(x == jnp.max(x), jnp.arange(len(x), dtype=jnp.int32), len(x) - 1))


def select(condition: Flag | bool, then: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), then, otherwise)


def all_finite(tree: object) -> Flag:
    return jnp.all(jnp.array([jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(tree)], bool))


def frozen(tree: Tree) -> Tree:
    """The same pytree, with no derivative flowing through its arrays."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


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
