"""Columns that are always in, under a flat prior.

Integrating them out projects the other columns and y off their span, so no engine needs to know of them. Their own
coefficients are then a weighted least-squares fit of what the others leave.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from .._numerics.arrays import Flag, abs2, divide, eps, inner, norm
from .._numerics.linalg import qr, solve_lower
from ..operators import Dense, Operator
from ..operators._wrappers import Projected, Stack, as_blocks, stacked_shape, take_columns
from .gaussian import solve_with_prior
from .matrix import is_dense

Span = Inexact[Array, "f m k"]  # orthonormal columns, for each dictionary

# A column lies in the span if what is left of it is within this many units in the last place.
SPAN_ULPS = 32


def gather_flat_columns(a: Operator, index: Int[Array, " k"]) -> Inexact[Array, "f m k"]:
    if isinstance(a, Dense | Stack):
        return take_columns(a, index).mT
    return a.forward(jax.nn.one_hot(index, a.shape[1], dtype=a.dtype)).T[None]


def find_span(columns: Inexact[Array, "f m k"]) -> tuple[Span, Flag]:
    """Also say whether the columns are independent."""
    span, triangle = jax.vmap(qr)(divide(columns, norm(columns, axis=1)[:, None]))
    pivots = jnp.abs(jnp.diagonal(triangle, axis1=1, axis2=2))
    return span, jnp.all(pivots > SPAN_ULPS * eps(span.dtype))


def project_out(span: Span, columns: Inexact[Array, "f m j"]) -> Inexact[Array, "f m j"]:
    """The second pass takes out the rounding that a large offset leaves in the first."""
    for _ in range(2):
        columns -= span @ (span.conj().mT @ columns)
    return columns


def project_rows(span: Span, rows: Inexact[Array, "t f*m"]) -> Inexact[Array, "t f*m"]:
    return project_out(span, rows.T.reshape(*span.shape[:2], -1)).reshape(-1, len(rows)).T


def project_matrix(span: Span, a: Operator, index: Int[Array, " k"]) -> Operator:
    """The columns at `index`, and any others in their span, become exactly zero."""
    if not is_dense(a):
        return Projected(a, span[0], kept=jnp.ones_like(span.real, shape=a.shape[1]).at[index].set(0))
    blocks = as_blocks(a)
    left = project_out(span, blocks)
    is_rounding = norm(left, axis=1) < SPAN_ULPS * eps(a.dtype) * norm(blocks, axis=1)
    left = jnp.where(is_rounding.at[:, index].set(True)[:, None], 0, left)
    return Stack(left) if isinstance(a, Stack) else Dense(left[0])


class FlatFit(NamedTuple):
    """The flat coefficients as a function of the others, in the user's units."""

    a: Operator  # before the projection
    y: Inexact[Array, "t f*m"]
    weights: Float[Array, " f*m"]  # one over each row's deviation
    columns: Int[Array, " k"]  # which are flat
    span: Span  # of the weighted columns
    root: Inexact[Array, "f k _"]  # from coordinates in that span to the coefficients

    @staticmethod
    def of(
        a: Operator, y: Array, weights: Array, index: Int[Array, " k"], intercept: Float[Array, " m"] | None
    ) -> "FlatFit":
        """An `intercept` is one more flat column, whose coefficient is not reported."""
        columns = gather_flat_columns(a, index)
        if intercept is not None:
            columns = jnp.concatenate([columns, intercept[None, :, None]], axis=2)
        weights = jnp.broadcast_to(weights, a.shape[0])
        span, triangle = jax.vmap(qr)(weights.reshape(len(columns), -1, 1) * columns)
        root = jax.vmap(solve_lower, (0, None))(triangle.mT, jnp.eye(columns.shape[2], dtype=span.dtype)).mT
        return FlatFit(a=a, y=y, weights=weights, columns=index, span=span, root=root[:, : len(index)])

    @property
    def positions(self) -> Int[Array, " f*k"]:
        """Where the flat coefficients lie among those of all dictionaries."""
        count, _, n = stacked_shape(self.a)
        return (n * jnp.arange(count, dtype=self.columns.dtype)[:, None] + self.columns).ravel()

    @property
    def noise_variance(self) -> Float[Array, " f*k"]:
        """Their variance, given the others."""
        return jnp.sum(abs2(self.root), axis=2).ravel()

    def fit_given(self, x: Inexact[Array, "t f*n"], noise: Array | float = 0.0) -> Inexact[Array, "t f*k"]:
        """Their mean given the other coefficients. With white `noise` for the rows, it is a draw."""
        residual = self.weights * (self.y - self.a.forward(x.at[:, self.positions].set(0))) + noise
        coordinates = self.span.conj().mT @ residual.T.reshape(*self.span.shape[:2], -1)
        return (self.root @ coordinates).reshape(-1, len(x)).T

    def carry_doubt(self, widths: Float[Array, " f*n"], norms: Float[Array, " f*n"]) -> Float[Array, " f*k"]:
        """Find the variance that they get from the others, whose prior has these `widths`.

        The others' errors cancel where columns are alike, so their variances alone would not do.
        """
        count, _, k = self.root.mT.shape

        def apply_gram(x: Inexact[Array, "k f*n"]) -> Inexact[Array, "k f*n"]:
            return self.a.adjoint(self.weights * project_rows(self.span, self.weights * self.a.forward(x)))

        widths = widths.at[self.positions].set(0)
        readers = (self.span @ self.root.conj().mT).reshape(-1, k).T
        slopes = self.a.adjoint(self.weights * readers)
        spread = solve_with_prior(apply_gram, widths, jnp.mean(self.weights) * norms, slopes, relative=True)
        return jnp.sum(inner(slopes, spread).reshape(k, count, -1), axis=2).T.ravel()
