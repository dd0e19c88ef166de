"""An operator from any linear JAX function."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._numerics.arrays import as_inexact, is_traced, on_device
from .._numerics.scalars import Scalar, is_complex, real_dtype
from .._pickling import Fields, Pickled
from ._base import Operator

Linear = Callable[[Inexact[Array, " _"]], Inexact[Array, " _"]]


class FunctionOperator(Pickled, Operator):
    """A matrix that is never formed. Arrays that the functions close over can be differentiated.

    Args:
        matvec: A linear JAX function from a vector of length N to one of length M.
        shape: (M, N).
        dtype: The type of both vectors.
        rmatvec: The adjoint; by default JAX's transpose of `matvec`.
        column_norms: One number, or one for each column; by default estimated.
        spectral_norm: The largest singular value; by default estimated.
    """

    _matvec: Linear
    _rmatvec: Linear | None
    _column_norms: Float[Array, " n"] | None
    _spectral_norm: Scalar | None

    def __init__(
        self,
        matvec: Linear,
        shape: tuple[int, int],
        dtype: DTypeLike,
        *,
        rmatvec: Linear | None = None,
        column_norms: ArrayLike | None = None,
        spectral_norm: ArrayLike | None = None,
    ) -> None:
        if np.shape(shape) != (2,) or min(shape) < 1:
            raise ValueError(f"shape must be two positive sizes (M, N), not {shape}.")
        if not jnp.issubdtype(dtype, jnp.inexact):
            raise ValueError(f"dtype must be a float or complex type, not {np.dtype(dtype)}.")
        m, n = self.shape = int(shape[0]), int(shape[1])
        self.dtype = jax.dtypes.canonicalize_dtype(dtype)
        self._matvec = _with_arrays_exposed("matvec", matvec, n, m, self.dtype)
        self._rmatvec = None if rmatvec is None else _with_arrays_exposed("rmatvec", rmatvec, m, n, self.dtype)
        self._column_norms = _norms("column_norms", column_norms, (n,), self.dtype)
        self._spectral_norm = _norms("spectral_norm", spectral_norm, (), self.dtype)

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
            if (traced := saved[name]) is not None:
                if traced.program.function is None:
                    raise TypeError("To pickle a FunctionOperator, build it from module-level functions or partials.")
                saved[name] = {"function": traced.program.function, "arrays": traced.arrays}
        return saved

    @classmethod
    def _from_plain(cls, saved: Fields) -> Fields:
        fields = dict(saved)
        m, n = saved["shape"]
        for name, sizes in (("_matvec", (n, m)), ("_rmatvec", (m, n))):
            if (part := saved[name]) is not None:
                traced = _with_arrays_exposed(name[1:], part["function"], *sizes, saved["dtype"])
                fields[name] = _Traced(traced.program, part["arrays"])
        return fields


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    jaxpr: Any
    function: Linear | None  # from which it can be traced again


class _Traced(eqx.Module):
    """A function as a pytree whose leaves are the arrays it closed over."""

    program: _Program = eqx.field(static=True)
    arrays: list[Array]

    def __call__(self, x: Inexact[Array, " _"]) -> Inexact[Array, " _"]:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.arrays, x)[0]

    def __deepcopy__(self, memo: Any) -> "_Traced":
        return self


def _with_arrays_exposed(name: str, function: Linear, inputs: int, outputs: int, dtype: jnp.dtype) -> _Traced:
    def checked(x: Inexact[Array, " _"]) -> Inexact[Array, " _"]:
        result = jnp.asarray(function(x))
        if result.shape != (outputs,):
            raise ValueError(f"{name} maps shape {x.shape} to {result.shape}, but shape= promises {(outputs,)}.")
        if is_complex(result.dtype) and not is_complex(dtype):
            raise ValueError(f"{name} returns complex numbers, but dtype is {dtype}: pass a complex dtype.")
        return result.astype(dtype)

    with jax.default_matmul_precision("highest"):
        traced = jax.make_jaxpr(checked)(jax.ShapeDtypeStruct((inputs,), dtype))
    # Compiled code holds on to the function, so a closure, which pickle would refuse anyway, is not kept.
    named = function.func if isinstance(function, functools.partial) else function
    keep = "<" not in getattr(named, "__qualname__", "") and not is_traced(traced.consts)
    program = _Program(traced.jaxpr, function if keep else None)
    return _Traced(program, [on_device(array) for array in traced.consts])


def _norms(name: str, value: ArrayLike | None, shape: tuple[int, ...], dtype: jnp.dtype) -> Float[Array, "..."] | None:
    if value is None:
        return None
    if np.shape(value) not in ((), shape):
        raise ValueError(f"{name} has shape {np.shape(value)}, but must be one number or have shape {shape}.")
    return jnp.broadcast_to(jnp.abs(as_inexact(name, value)), shape).astype(real_dtype(dtype))
