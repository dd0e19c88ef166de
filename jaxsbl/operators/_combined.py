"""Operators made of others: Kronecker products, and dictionaries side by side."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Union, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int
from numpy.typing import ArrayLike

from .._numerics.arrays import Scalar, real_dtype
from .._numerics.compile import standard_promotion
from .._pickling import Pickled
from ._base import GramEntries, Operator
from ._matrices import Dense, Sparse, is_sparse

if TYPE_CHECKING:
    from .._api.inputs import SparseMatrix

Part = Union[Operator, ArrayLike, "SparseMatrix"]

# A part with at most this many columns, such as a background, takes one product for each to give its Gram entries.
FEW_COLUMNS = 32


def _to_operator(a: Part) -> Operator:
    if isinstance(a, Operator):
        return a
    return Sparse(cast("SparseMatrix", a)) if is_sparse(a) else Dense(cast(ArrayLike, a))


def _label_bands(a: Operator) -> Int[np.ndarray, " n"]:
    bands = a.column_bands()
    return np.zeros(a.shape[1], np.int32) if bands is None else bands


class Kronecker(Pickled, Operator):
    """The Kronecker product, as `np.kron`: `first` acts down the columns of an image, and `second` along its rows.

    Args:
        first: A matrix or an operator.
        second: Another.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxsbl.operators import Kronecker
        >>> (Kronecker([[1.0], [2.0]], [[1.0, 10.0]]) @ jnp.array([3.0, 1.0])).tolist()
        [13.0, 26.0]
    """

    first: Operator
    second: Operator

    def __init__(self, first: Part, second: Part) -> None:
        self.first = _to_operator(first)
        self.second = _to_operator(second)
        self.shape = (self.first.shape[0] * self.second.shape[0], self.first.shape[1] * self.second.shape[1])
        self.dtype = np.promote_types(self.first.dtype, self.second.dtype)

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        rows = self.second.forward(x.reshape(self.first.shape[1], -1))
        return self.first.forward(rows.T).T.ravel().astype(self.dtype)

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        rows = self.second.adjoint(y.reshape(self.first.shape[0], -1))
        return self.first.adjoint(rows.T).T.ravel().astype(self.dtype)

    @standard_promotion
    def column_norms(self) -> Float[Array, " n"]:
        return jnp.outer(self.first.column_norms(), self.second.column_norms()).ravel()

    @standard_promotion
    def spectral_norm(self) -> Scalar:
        return self.first.spectral_norm() * self.second.spectral_norm()

    def column_bands(self) -> Int[np.ndarray, " n"] | None:
        first, second = map(_label_bands, (self.first, self.second))
        bands = np.add.outer(first * (second.max() + 1), second).ravel()
        return bands if bands.any() else None

    def find_gram(self) -> GramEntries | None:
        first = self.first.find_gram()
        second = self.second.find_gram()
        if first is None or second is None:
            return None
        width = self.second.shape[1]
        return standard_promotion(lambda i, j: first(i // width, j // width) * second(i % width, j % width))


class HStack(Pickled, Operator):
    """Operators side by side, from `hstack`.

    Args:
        parts: Matrices or operators with the same number of rows.
    """

    parts: tuple[Operator, ...]

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = tuple(map(_to_operator, parts))
        shapes = [part.shape for part in self.parts]
        if len({rows for rows, _ in shapes}) != 1:
            raise ValueError(f"hstack needs one or more parts with the same number of rows, not the shapes {shapes}.")
        self.shape = (shapes[0][0], sum(columns for _, columns in shapes))
        self.dtype = functools.reduce(np.promote_types, [part.dtype for part in self.parts])

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        pieces = jnp.split(x[None], self._starts[1:], axis=1)
        images = [part.forward(piece)[0].astype(self.dtype) for part, piece in zip(self.parts, pieces, strict=True)]
        return functools.reduce(jnp.add, images)

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return jnp.concatenate([part.adjoint(y[None])[0].astype(self.dtype) for part in self.parts])

    def column_norms(self) -> Float[Array, " n"]:
        return jnp.concatenate([part.column_norms().astype(real_dtype(self.dtype)) for part in self.parts])

    def column_bands(self) -> Int[np.ndarray, " n"] | None:
        """If any part has bands, each of the others makes one."""
        own = list(map(_label_bands, self.parts))
        firsts = np.cumsum([0] + [bands.max() + 1 for bands in own[:-1]], dtype=np.int32)
        return np.concatenate(list(map(np.add, own, firsts))) if any(map(np.any, own)) else None

    def find_gram(self) -> GramEntries | None:
        """They are known if the widest part knows its own, and the others have few columns."""
        widest = int(np.argmax([part.shape[1] for part in self.parts]))
        start = self._starts[widest]
        width = self.parts[widest].shape[1]
        others = np.r_[:start, start + width : self.shape[1]]
        within = self.parts[widest].find_gram()
        if within is None or len(others) > FEW_COLUMNS:
            return None
        if not len(others):
            return within
        products = self.adjoint(self.forward(jax.nn.one_hot(others, self.shape[1], dtype=self.dtype)))

        def look_up(i: Int[Array, "..."], j: Int[Array, "..."]) -> Inexact[Array, "..."]:
            def is_other(k: Int[Array, "..."]) -> Array:
                return (k < start) | (k >= start + width)

            def multiply(k: Int[Array, "..."], other: Int[Array, "..."]) -> Inexact[Array, "..."]:
                return products.at[jnp.where(other < start, other, other - width), k].get(mode="clip")

            entries = within(jnp.clip(i - start, 0, width - 1), jnp.clip(j - start, 0, width - 1)).astype(self.dtype)
            return jnp.where(is_other(j), multiply(i, j), jnp.where(is_other(i), multiply(j, i).conj(), entries))

        return look_up

    @property
    def _starts(self) -> list[int]:
        return np.cumsum([0] + [part.shape[1] for part in self.parts[:-1]]).tolist()


def hstack(parts: Sequence[Part]) -> HStack:
    """Put matrices and operators side by side, as `np.hstack` does.

    Args:
        parts: Matrices or operators with the same number of rows.

    Returns:
        An operator whose coefficients are those of each part in turn.

    Examples:
        >>> import numpy as np
        >>> from jaxsbl.operators import Convolution, hstack
        >>> hstack([Convolution([1.0, 2.0], size=3), np.ones((4, 1))]).shape
        (4, 4)
    """
    return HStack(parts)
