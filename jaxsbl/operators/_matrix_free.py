"""Operators known only by their products: from a JAX function, or from Python code that runs on the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact
from numpy.typing import ArrayLike

from .._numerics.arrays import Scalar, as_inexact, is_complex, is_traced, on_device, real_dtype, with_precision
from .._numerics.compile import standard_promotion
from .._pickling import Fields, Pickled
from ._base import WRONG_ADJOINT, Operator, find_rounding, is_adjoint

LinearFunction = Callable[[Inexact[Array, " _"]], Inexact[Array, " _"]]


class FunctionOperator(Pickled, Operator):
    """A matrix that is never formed. Arrays that the functions close over can be differentiated.

    Args:
        matvec: A linear JAX function from a vector of length N to one of length M.
        shape: (M, N).
        dtype: The type of both vectors.
        rmatvec: The adjoint; by default JAX's transpose of `matvec`.
        column_norms: One number, or one for each column; by default estimated.
        spectral_norm: The largest singular value; by default estimated.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxsbl import FunctionOperator
        >>> running_sum = FunctionOperator(jnp.cumsum, shape=(3, 3), dtype=float)
        >>> (running_sum @ jnp.array([1.0, 0.0, 2.0])).tolist()
        [1.0, 1.0, 3.0]
    """

    _matvec: LinearFunction
    _rmatvec: LinearFunction | None
    _column_norms: Float[Array, " n"] | None
    _spectral_norm: Scalar | None

    def __init__(
        self,
        matvec: LinearFunction,
        shape: tuple[int, int],
        dtype: DTypeLike,
        *,
        rmatvec: LinearFunction | None = None,
        column_norms: ArrayLike | None = None,
        spectral_norm: ArrayLike | None = None,
    ) -> None:
        if np.shape(shape) != (2,) or min(shape) < 1:
            raise ValueError(f"shape must be two positive sizes (M, N), not {shape}.")
        if not jnp.issubdtype(dtype, jnp.inexact):
            raise ValueError(f"dtype must be a float or complex type, not {np.dtype(dtype)}.")
        self.shape = (int(shape[0]), int(shape[1]))
        self.dtype = jax.dtypes.canonicalize_dtype(dtype)
        m, n = self.shape
        self._matvec = _trace_function("matvec", matvec, (m, n), self.dtype)
        self._rmatvec = None if rmatvec is None else _trace_function("rmatvec", rmatvec, (n, m), self.dtype)
        self._column_norms = _check_norms("column_norms", column_norms, (n,), self.dtype)
        self._spectral_norm = _check_norms("spectral_norm", spectral_norm, (), self.dtype)

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self._matvec(x)

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return super().rmatvec(y) if self._rmatvec is None else self._rmatvec(y)

    def column_norms(self) -> Float[Array, " n"]:
        return super().column_norms() if self._column_norms is None else self._column_norms

    def spectral_norm(self) -> Scalar:
        return super().spectral_norm() if self._spectral_norm is None else self._spectral_norm

    def _to_plain(self) -> Fields:
        saved = dict(vars(self))
        for name in ("_matvec", "_rmatvec"):
            traced = saved[name]
            if traced is None:
                continue
            if traced.program.function is None:
                raise TypeError("To pickle a FunctionOperator, build it from module-level functions or partials.")
            saved[name] = {"function": traced.program.function, "arrays": traced.arrays}
        return saved

    @classmethod
    def _from_plain(cls, saved: Fields) -> Fields:
        fields = dict(saved)
        m, n = saved["shape"]
        for name, shape in {"_matvec": (m, n), "_rmatvec": (n, m)}.items():
            if saved[name] is not None:
                traced = _trace_function(name.removeprefix("_"), saved[name]["function"], shape, saved["dtype"])
                fields[name] = _TracedFunction(traced.program, saved[name]["arrays"])
        return fields


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    jaxpr: Any
    function: LinearFunction | None  # from which it can be traced again


class _TracedFunction(eqx.Module):
    """A function as a pytree whose leaves are the arrays it closed over."""

    program: _Program = eqx.field(static=True)
    arrays: list[Array]

    def __call__(self, x: Inexact[Array, " _"]) -> Inexact[Array, " _"]:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.arrays, x)[0]

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def _trace_function(name: str, function: LinearFunction, shape: tuple[int, int], dtype: jnp.dtype) -> _TracedFunction:
    """Trace a function that stands for a matrix of this shape, so that the arrays it closed over become leaves."""
    outputs, inputs = shape

    def call_and_check(x: Inexact[Array, " _"]) -> Inexact[Array, " _"]:
        result = jnp.asarray(function(x))
        if result.shape != (outputs,):
            raise ValueError(f"{name} maps shape {x.shape} to {result.shape}, but shape= promises {(outputs,)}.")
        if is_complex(result.dtype) and not is_complex(dtype):
            raise ValueError(f"{name} returns complex numbers, but dtype is {dtype}: pass a complex dtype.")
        return result.astype(dtype)

    with jax.default_matmul_precision("highest"):
        traced = jax.make_jaxpr(call_and_check)(jax.ShapeDtypeStruct((inputs,), dtype))
    # Compiled code holds on to the function, so a closure, which pickle would refuse anyway, is not kept.
    named = function.func if isinstance(function, functools.partial) else function
    can_pickle = "<" not in getattr(named, "__qualname__", "") and not is_traced(traced.consts)
    program = _Program(traced.jaxpr, function if can_pickle else None)
    return _TracedFunction(program, [on_device(array) for array in traced.consts])


def _check_norms(name: str, value: Any, shape: tuple[int, ...], dtype: jnp.dtype) -> Float[Array, "..."] | None:
    """Check the norms that the user gave, if any, and broadcast them to `shape`."""
    if value is None:
        return None
    if np.shape(value) not in ((), shape):
        raise ValueError(f"{name} has shape {np.shape(value)}, but must be one number or have shape {shape}.")
    return jnp.broadcast_to(jnp.abs(as_inexact(name, value)), shape).astype(real_dtype(dtype))


@dataclasses.dataclass(frozen=True, eq=False)
class _HostProducts:
    """The products of the user's A, or of its transpose, with each vector along the last axis."""

    source: Any
    transposed: bool

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _HostProducts) and self.source is other.source and self.transposed == other.transposed

    def __hash__(self) -> int:
        return id(self.source)

    def __call__(self, vectors: Any) -> np.ndarray:
        vectors = np.array(vectors)  # a copy, which the operator may overwrite
        rows = vectors.reshape(-1, vectors.shape[-1])
        # Each result is copied at once, since the operator may write the next into the same buffer.
        if self.transposed:
            results = [np.conj(self.source.rmatvec(row.conj())) for row in rows]
        else:
            results = [np.array(self.source.matvec(row)) for row in rows]
        return np.asarray(results, vectors.dtype).reshape(self.infer_shape(vectors))

    def transpose(self) -> "_HostProducts":
        return _HostProducts(self.source, not self.transposed)

    def infer_shape(self, vectors: Any) -> tuple[int, ...]:
        length = self.source.shape[1 if self.transposed else 0]
        return (*vectors.shape[:-1], int(length))


class HostOperator(Operator):
    """An operator whose products run in Python on the host, as those of SciPy's `LinearOperator` and of PyLops do."""

    products: _HostProducts = eqx.field(static=True)

    def __init__(self, source: Any, real: jnp.dtype) -> None:
        self.products = _HostProducts(source, transposed=False)
        self.shape = (int(source.shape[0]), int(source.shape[1]))
        self.dtype = with_precision(source.dtype, real)
        # Inside compiled code, an exception would lose its cause and a wrong adjoint would go unnoticed.
        try:
            image = source.matvec(np.ones(self.shape[1], self.dtype))
            if np.iscomplexobj(image) and not is_complex(self.dtype):
                raise ValueError(f"A returns complex numbers, but its dtype is {source.dtype}.")
            transposed = self.products.transpose()
            if not is_adjoint(self.products, lambda y: transposed(y.conj()).conj(), self.shape, self.dtype):
                raise ValueError(WRONG_ADJOINT)
        except NotImplementedError as error:
            raise ValueError("A is a LinearOperator without an adjoint: give it an rmatvec.") from error

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return _host_product.bind(x, callback=self.products)

    def to_numpy(self) -> Inexact[np.ndarray, "m n"]:
        """Form the whole matrix, at once and on the host."""
        m, n = self.shape
        transposed = self.products.transpose()

        def apply_to_identity(scale: float) -> Inexact[np.ndarray, "m n"]:
            inputs = scale * np.eye(min(m, n), dtype=self.dtype)
            return transposed(inputs) if m < n else self.products(inputs).T

        matrix, rounding = find_rounding(apply_to_identity)
        return matrix - rounding


def is_host_operator(a: object) -> bool:
    has_products = all(callable(getattr(a, name, None)) for name in ("matvec", "rmatvec"))
    return has_products and hasattr(a, "shape") and hasattr(a, "dtype")


def host_to_plain(a: Any) -> Any:
    """For a pickle, turn a `HostOperator` into the user's own object and a type. Anything else stays as it is."""
    return {"source": a.products.source, "dtype": a.dtype} if isinstance(a, HostOperator) else a


def host_from_plain(saved: Any) -> Any:
    """Undo `host_to_plain`."""
    return HostOperator(saved["source"], real_dtype(saved["dtype"])) if isinstance(saved, dict) else saved


@standard_promotion
def _call_host(x: Array, *, callback: _HostProducts) -> Array:
    """Run the products on the host.

    The numbers travel as 32-bit words: the callback's thread may not see a local `enable_x64`, and would round.
    """
    dtype = x.dtype
    *batch, length = callback.infer_shape(x)
    result = jax.ShapeDtypeStruct((*batch, length * dtype.itemsize // 4), np.uint32)

    def multiply_words(words: Any) -> np.ndarray:
        vectors = np.ascontiguousarray(words).view(dtype)
        return np.ascontiguousarray(callback(vectors)).view(np.uint32)

    return jax.pure_callback(multiply_words, result, x.view(np.uint32)).view(dtype)


def _describe_product(x: Any, *, callback: _HostProducts) -> Any:
    return x.update(shape=callback.infer_shape(x), sharding=None)


def _transpose_product(cotangent: Array, _: Any, *, callback: _HostProducts) -> list[Array]:
    return [_host_product.bind(ad.instantiate_zeros(cotangent), callback=callback.transpose())]


def _batch_product(arguments: tuple[Array], axes: tuple[int], *, callback: _HostProducts) -> tuple[Array, int]:
    return _host_product.bind(jnp.moveaxis(arguments[0], axes[0], 0), callback=callback), 0


# A bare callback has no derivatives. As a linear primitive, it has them to any order and in both modes.
_host_product = Primitive("host_operator")
_host_product.def_impl(_call_host)
_host_product.def_abstract_eval(_describe_product)
ad.deflinear2(_host_product, _transpose_product)
batching.primitive_batchers[_host_product] = _batch_product
mlir.register_lowering(_host_product, mlir.lower_fun(_call_host, multiple_results=False), cacheable=False)
