"""An operator whose products run in Python on the host, as those of SciPy's `LinearOperator` and of PyLops do."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Inexact

from .._numerics.arrays import with_precision
from .._numerics.compile import standard_promotion
from .._numerics.scalars import is_complex, real_dtype
from ._base import Operator
from ._checks import WRONG_ADJOINT, is_adjoint, rounding_in


def is_host_operator(a: object) -> bool:
    return all(hasattr(a, name) for name in ("shape", "dtype")) and all(
        callable(getattr(a, name, None)) for name in ("matvec", "rmatvec")
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _Products:
    """Those of A, or of its transpose, with each vector along the last axis."""

    source: Any
    transposed: bool

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Products) and self.source is other.source and self.transposed == other.transposed

    def __hash__(self) -> int:
        return id(self.source)

    def __call__(self, vectors: Any) -> np.ndarray:
        a, vectors = self.source, np.array(vectors)  # a copy, which the operator may overwrite
        rows = vectors.reshape(-1, vectors.shape[-1])
        # Each result is copied at once, since the operator may write the next into the same buffer.
        results = [np.conj(a.rmatvec(row.conj())) if self.transposed else np.array(a.matvec(row)) for row in rows]
        return np.asarray(results, vectors.dtype).reshape(self.shape_for(vectors))

    def shape_for(self, vectors: Any) -> tuple[int, ...]:
        return *vectors.shape[:-1], int(self.source.shape[self.transposed])


class HostOperator(Operator):
    products: _Products = eqx.field(static=True)

    def __init__(self, source: Any, real: jnp.dtype) -> None:
        self.products = _Products(source, False)
        self.shape, self.dtype = (int(source.shape[0]), int(source.shape[1])), with_precision(source.dtype, real)
        # Inside compiled code, an exception would lose its cause and a wrong adjoint would go unnoticed.
        try:
            image = source.matvec(np.ones(self.shape[1], self.dtype))
            if np.iscomplexobj(image) and not is_complex(self.dtype):
                raise ValueError(f"A returns complex numbers, but its dtype is {source.dtype}.")
            if not is_adjoint(
                self.products, lambda y: _Products(source, True)(y.conj()).conj(), self.shape, self.dtype
            ):
                raise ValueError(WRONG_ADJOINT)
        except NotImplementedError as error:
            raise ValueError("A is a LinearOperator without an adjoint: give it an rmatvec.") from error

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return _apply.bind(x, callback=self.products)

    def matrix(self) -> Inexact[np.ndarray, "m n"]:
        """The whole matrix, at once and on the host."""
        (m, n), source = self.shape, self.products.source

        def products(scale: float) -> Inexact[np.ndarray, "m n"]:
            inputs = scale * np.eye(min(m, n), dtype=self.dtype)
            return _Products(source, True)(inputs) if m < n else self.products(inputs).T

        return np.subtract(*rounding_in(products))


def host_to_plain(a: Any) -> Any:
    """For a pickle: a `HostOperator` as the user's own object and a type. Anything else stays as it is."""
    return {"source": a.products.source, "dtype": a.dtype} if isinstance(a, HostOperator) else a


def host_from_plain(saved: Any) -> Any:
    return HostOperator(saved["source"], real_dtype(saved["dtype"])) if isinstance(saved, dict) else saved


def _result(x: Any, *, callback: _Products) -> Any:
    return x.update(shape=callback.shape_for(x), sharding=None)


@standard_promotion
def _call(x: Array, *, callback: _Products) -> Array:
    """The numbers travel as 32-bit words: the callback's thread may not see a local `enable_x64`, and would round."""
    shape, dtype = callback.shape_for(x), x.dtype
    words = jax.ShapeDtypeStruct((*shape[:-1], shape[-1] * dtype.itemsize // 4), np.uint32)

    def on_words(words: Any) -> np.ndarray:
        return np.ascontiguousarray(callback(np.ascontiguousarray(words).view(dtype))).view(np.uint32)

    return jax.pure_callback(on_words, words, x.view(np.uint32)).view(dtype)


def _transpose(cotangent: Array, _: Any, *, callback: _Products) -> list[Array]:
    return [_apply.bind(ad.instantiate_zeros(cotangent), callback=_Products(callback.source, not callback.transposed))]


def _batched(arguments: tuple[Array], axes: tuple[int], *, callback: _Products) -> tuple[Array, int]:
    return _apply.bind(jnp.moveaxis(arguments[0], axes[0], 0), callback=callback), 0


# A bare callback has no derivatives. As a linear primitive, it has them to any order and in both modes.
_apply = Primitive("host_operator")
_apply.def_impl(_call)
_apply.def_abstract_eval(_result)
ad.deflinear2(_apply, _transpose)
batching.primitive_batchers[_apply] = _batched
mlir.register_lowering(_apply, mlir.lower_fun(_call, multiple_results=False), cacheable=False)
