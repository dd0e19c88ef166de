"""How a public object pickles: as its public class, a format number and plain data.

Plain data are NumPy arrays, Python's own containers and values, and other public objects. No private name is written,
so private code can change freely. `_saved.py` opens the earlier formats.
"""

import copy
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

# Of pickles and of sweep folders.
FORMAT = 4

Fields = dict[str, Any]


class Pickled:
    """A class whose attributes are not plain data overrides `_to_plain` and `_from_plain`."""

    def _to_plain(self) -> Fields:
        """What to save. Its JAX arrays become NumPy's."""
        return dict(vars(self))

    @classmethod
    def _from_plain(cls, saved: Fields) -> Fields:
        """The attributes, from what was saved."""
        return saved

    def __getstate__(self) -> Fields:
        fields = self._to_plain()
        return {
            "format": FORMAT,
            "on_device": any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(fields)),
            "fields": _map_plain(_to_numpy, fields),
        }

    def __setstate__(self, state: Fields) -> None:
        if "format" not in state:
            from ._saved import migrate

            fields = migrate(type(self), state)
        else:
            check_format(state["format"])
            fields = _map_plain(to_device_whole, state["fields"]) if state["on_device"] else state["fields"]
        vars(self).update(self._from_plain(fields))

    # A copy would otherwise take the same way, which brings arrays to the host and fails on traced ones.

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin


def check_format(number: int) -> None:
    if number > FORMAT:
        raise ValueError(f"This pickle has format {number}; this jaxsbl reads up to {FORMAT}. Upgrade jaxsbl.")


def publish(namespace: dict[str, Any]) -> None:
    """Make the classes in a public module's `__all__` name it as theirs, in pickles and in messages."""
    for name in namespace["__all__"]:
        value = namespace[name]
        if isinstance(value, type) and "._" in value.__module__:
            value.__module__ = namespace["__name__"]


def to_device_whole(value: Any) -> Any:
    """A NumPy array as a JAX array. One that JAX would round, as it does without x64, stays as it is."""
    is_numbers = isinstance(value, np.ndarray) and value.dtype.kind not in "OSU"
    return jax.device_put(value) if is_numbers and jax.dtypes.canonicalize_dtype(value.dtype) == value.dtype else value


def _to_numpy(value: Any) -> Any:
    is_numbers = isinstance(value, jax.Array) and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(value) if is_numbers else value


def _map_plain(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply `function` within Python's own containers. Public objects see to their own arrays."""
    if type(value) is dict:
        return {name: _map_plain(function, item) for name, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_map_plain(function, item) for item in value)
    return function(value)
