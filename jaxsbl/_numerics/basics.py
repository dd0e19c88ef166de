"""Array helpers whose values and derivatives stay finite at zero."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from .compile import Tree

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]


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


def select(condition: Flag | bool, then: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), then, otherwise)


def all_finite(tree: object) -> Flag:
    return jnp.all(jnp.array([jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(tree)], bool))


def frozen(tree: Tree) -> Tree:
    """The same pytree, with no derivative flowing through its arrays."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, tree)
