"""What an operator's products show about it: whether its adjoint is one, and which of its entries are rounding."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._numerics.scalars import Flag, frozen, is_complex

WRONG_ADJOINT = (
    "A's rmatvec is not the adjoint of its matvec, or one of them gives NaN. It must be the conjugate transpose, "
    "with the same scale."
)
# Inner products through the operator and through its adjoint must agree to this share.
ADJOINT_TOL = 1e-3
# A product's rounding changes when its input is scaled by this, which is no power of two. Its true part does not.
RESCALING = 0.7
# Rounding is at most this many times the largest such change.
ROUNDING = 8


def is_adjoint(matvec: Callable[..., Any], rmatvec: Callable[..., Any], shape: tuple[int, int], dtype: Any) -> Any:
    """For NumPy or JAX functions. A random y shows most faults, and y = Ax shows a small error of scale."""
    parts = np.random.default_rng(0).standard_normal((2, sum(shape)))
    y, x = np.split((parts[0] + 1j * parts[1] if is_complex(dtype) else parts[0]).astype(dtype), shape[:1])
    image = matvec(x)
    scale = abs(image).max()
    scale = scale + (scale == 0)
    image, true = image / scale, True
    for probe in (y, image):
        terms = probe.conj() * image
        gap = terms.sum() - ((rmatvec(probe) / scale).conj() * x).sum()
        true &= abs(gap) <= ADJOINT_TOL * (abs(terms.sum()) + (abs(terms) ** 2).sum() ** 0.5)
    return true


def given_adjoints(a: Any) -> list[Any]:
    """The operators within `a` whose `rmatvec` the user wrote."""
    if not isinstance(a, eqx.Module) or not hasattr(a, "rmatvec"):
        return []
    if getattr(a, "_rmatvec", None) is not None or not type(a).rmatvec.__module__.startswith(__package__):
        return [a]
    return [part for field in dataclasses.fields(a) for part in given_adjoints(getattr(a, field.name))]


def has_true_adjoints(a: Any) -> Flag:
    def is_true(part: Any) -> Flag:
        matvec, rmatvec = (lambda v, f=f: f(jnp.asarray(v)) for f in (part.matvec, part.rmatvec))
        return is_adjoint(matvec, rmatvec, part.shape, part.dtype)

    return jnp.all(jnp.array([is_true(part) for part in given_adjoints(frozen(a))], bool))


def rounding_in(products: Callable[[float], Any]) -> tuple[Any, Any]:
    """The matrix `products(1)`, and its entries that are only rounding: scaling its columns would blow those up.

    `products(c)` is that matrix, computed from inputs that are c times as large.
    """
    matrix = products(1.0)
    change = abs(matrix - products(RESCALING) / RESCALING)
    small = [abs(matrix) <= ROUNDING * change.max(axis=axis, keepdims=True) for axis in (0, 1)]
    return matrix, matrix * (small[0] & small[1])
