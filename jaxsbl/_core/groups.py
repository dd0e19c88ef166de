"""Groups of columns that share one γ."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._numerics.arrays import abs2, divide, norm, sqrt
from .._numerics.linalg import eigenvectors
from .frames import Moments

BinMatrices = Inexact[Array, "b d d"]


class Groups(eqx.Module):
    """For small matrices within the groups, whole groups are packed into bins that are as wide as the largest."""

    labels: Int[Array, " n"]  # from 0 up
    sizes: Int[Array, " g"]
    bins: Int[Array, "b d"]  # an empty cell holds n
    cells: Int[Array, " n"]  # in the flattened bins

    @staticmethod
    def from_labels(names: np.ndarray) -> "Groups":
        _, labels, sizes = np.unique(names, return_inverse=True, return_counts=True)
        width = int(sizes.max())
        end = 0
        gaps = []  # the empty cells before each group, which keep it from straddling two bins
        for size in sizes.tolist():
            gaps.append(-end % width if end % width + size > width else 0)
            end += gaps[-1] + size
        cells = np.empty_like(labels)
        cells[np.argsort(labels, kind="stable")] = np.arange(len(labels)) + np.repeat(np.cumsum(gaps), sizes)
        bins = np.full(end + -end % width, len(labels))
        bins[cells] = np.arange(len(labels))
        parts = {"labels": labels, "sizes": sizes, "bins": bins.reshape(-1, width), "cells": cells}
        with jax.ensure_compile_time_eval():  # so that they can be read while tracing
            return Groups(**{name: jax.device_put(part.astype(np.int32)) for name, part in parts.items()})

    def members(self, like: Float[Array, "..."]) -> Float[Array, " n"]:
        """The size of each entry's group."""
        return self.sizes[self.labels].astype(like.dtype)

    def total(self, values: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """The sum over each entry's group."""
        return jax.ops.segment_sum(values.T, self.labels, len(self.sizes))[self.labels].T

    def mean(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.total(values) / self.members(values)

    def typical(self, norms: Float[Array, " n"]) -> Float[Array, " n"]:
        """The root mean square over each entry's group, also where the squares would overflow."""
        peak = jax.ops.segment_max(lax.stop_gradient(norms), self.labels, len(self.sizes))[self.labels]
        return peak * sqrt(self.mean(divide(norms, peak) ** 2))

    def pack(self, values: Array, fill: int = 0) -> Array:
        """From (..., n) to (..., b, d)."""
        return jnp.take(values, self.bins, axis=-1, mode="fill", fill_value=fill)

    def unpack(self, values: Inexact[Array, "... b d"]) -> Inexact[Array, "... n"]:
        return values.reshape(*values.shape[:-2], self.bins.size)[..., self.cells]

    def same_group(self) -> Bool[Array, "b d d"]:
        """Which pairs of cells in a bin belong to one group."""
        labels = self.pack(self.labels, -1)
        return labels[:, :, None] == labels[:, None, :]

    def grams(self, columns: Inexact[Array, "m n"]) -> BinMatrices:
        """The products between the columns of each group."""
        packed = self.pack(columns)
        return jnp.where(self.same_group(), jnp.einsum("mbi,mbj->bij", packed.conj(), packed), 0)

    def times(self, rows: Inexact[Array, "t n"], blocks: BinMatrices) -> Inexact[Array, "t n"]:
        """The product with a block-diagonal matrix."""
        packed = self.pack(rows)
        return self.unpack(jnp.einsum("tbi,bij->tbj", packed, blocks.astype(packed.dtype)))


class GroupAxes(NamedTuple):
    """A turn of the coefficients within each group. It leaves their prior as it is."""

    groups: Groups
    vectors: BinMatrices

    def inverse(self) -> "GroupAxes":
        return GroupAxes(self.groups, self.vectors.conj().mT)

    def turn_columns(self, a: Inexact[Array, "m n"]) -> Inexact[Array, "m n"]:
        return self.groups.times(a, self.vectors)

    def turn_means(self, x: Inexact[Array, "t n"]) -> Inexact[Array, "t n"]:
        return self.groups.times(x.astype(jnp.result_type(x, self.vectors)), self.vectors.conj())

    def turn_variances(self, variance: Float[Array, "t n"]) -> Float[Array, "t n"]:
        """As if the errors were uncorrelated. The sum over a group is exact in any case."""
        return self.groups.times(variance, abs2(self.vectors))

    def turn_moments(self, moments: Moments) -> Moments:
        mean, variance, lag = moments
        return Moments(self.turn_means(mean), self.turn_variances(variance), self.turn_variances(lag))


def find_principal_axes(groups: Groups, a: Inexact[Array, "m n"]) -> GroupAxes:
    """The axes in which each group's columns are orthogonal.

    The data then see the members one by one, as they see frames, and the user's choice of axes is forgotten.
    """
    a = jnp.where(jnp.isfinite(a), a, 0)
    norms = norm(a, axis=0)
    grams = groups.grams(divide(a, (groups.typical(norms) * jnp.sqrt(groups.members(norms)))[None]))
    # Eigenvalues lie in [0, 1], so these shifts keep the groups of one bin apart and in their order.
    labels = groups.pack(groups.labels, len(groups.sizes))
    shifts = 2 * jnp.minimum(labels - labels[:, :1], groups.bins.shape[1]).astype(a.dtype)
    vectors = jax.vmap(eigenvectors)(grams + jax.vmap(jnp.diag)(shifts))
    return GroupAxes(groups, jnp.where(groups.same_group(), vectors, 0))
