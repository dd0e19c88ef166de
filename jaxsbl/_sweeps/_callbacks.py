"""Digests of the Python that a trial calls back into, which its compiled code does not show."""

import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def callbacks_in(jaxpr: Jaxpr) -> Iterator[Any]:
    """Those that return something. Printing changes no result."""
    for equation in jaxpr.eqns:
        if "callback" in equation.params and equation.outvars:
            callback = equation.params["callback"]
            yield getattr(callback, "callback_func", callback)
        for inner in jaxprs_in_params(equation.params):
            yield from callbacks_in(inner)


def digests(callbacks: Iterable[Any]) -> dict[str, str]:
    """One for the code, and one for each variable or attribute that it can reach."""
    named: dict[str, str] = {}
    seen: dict[int, Any] = {}  # holds each object, so that its address is not used again

    def note(name: str, value: Any) -> None:
        text = described(value)
        named[name] = _digest((named.get(name, "") + text).encode())

    def described(value: Any) -> str:
        if value is None or isinstance(value, bool | int | float | complex | str | bytes | np.generic):
            return repr(value)
        if isinstance(value, jax.Array):
            keys = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            value = np.asarray(jax.random.key_data(value) if keys else value)
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return f"{value.dtype}{value.shape}{_digest(value.tobytes())}"
        if isinstance(value, tuple):
            return f"({','.join(map(described, value))})"
        if isinstance(value, set | frozenset):
            return str(sorted(map(described, value)))
        if isinstance(value, types.CodeType):
            return described((value.co_code, value.co_consts, value.co_names))
        if id(value) in seen:
            return f"again {getattr(value, '__qualname__', type(value).__qualname__)}"
        seen[id(value)] = value
        if isinstance(value, list | dict):
            return described(tuple(value.items() if isinstance(value, dict) else value))
        return described(_parts(value, note))

    for callback in callbacks:
        note("code", callback)
    return named


def _parts(value: Any, note: Any) -> Any:
    """What makes up an object, apart from its variables, which go to `note`."""
    if isinstance(value, types.ModuleType):
        return value.__name__
    if isinstance(value, type):
        own = [kind for kind in value.__mro__ if not _is_library(kind)]
        return value.__qualname__, *(part for kind in own for part in vars(kind).values() if callable(part))
    if isinstance(value, types.FunctionType):
        cells = dict(zip(value.__code__.co_freevars, value.__closure__ or (), strict=True))
        variables = {name: cell.cell_contents for name, cell in cells.items() if cell != types.CellType()}
        if not _is_library(value):
            variables = {
                name: value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__
            } | variables
        for name, variable in variables.items():
            note(f"{value.__qualname__}: {name}", variable)
        return value.__code__, value.__defaults__, value.__kwdefaults__
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    try:
        recipe: Any = value.__reduce_ex__(4)
    except Exception:  # a lock or a file, say, which has no value to compare
        return type(value), getattr(value, "__name__", None)
    if isinstance(recipe, str):
        return recipe
    arguments, state, items = recipe[1], recipe[2] if len(recipe) > 2 else None, recipe[3:]
    for name, attribute in state.items() if isinstance(state, dict) else [("state", state)]:
        note(f"{type(value).__qualname__}.{name}", attribute)
    return type(value), arguments, *(tuple(part) for part in items if isinstance(part, Iterator))


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _is_library(definition: Any) -> bool:
    module = sys.modules.get(definition.__module__)
    return definition.__module__ in sys.builtin_module_names or (getattr(module, "__file__", None) or "").startswith(
        LIBRARIES
    )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
