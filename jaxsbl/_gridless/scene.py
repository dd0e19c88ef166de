"""The data and the atom, and the evidence for some sources with their amplitudes integrated out."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .._core.flat import project_rows
from .._core.gaussian import fit_columns
from .._numerics.arrays import Scalar, abs2, divide, eps, half_dimension, norm

Position = Float[Array, " d"]

# A vector depends on the earlier ones if what they leave of it is within this many units in the last place.
DEPENDENT_ULPS = 100


class Sources(NamedTuple):
    """What the evidence depends on, or a move in it."""

    positions: Float[Array, "k d"]
    log_gamma: Float[Array, " k"]  # for orthonormal columns
    log_noise: Scalar


class Amplitudes(NamedTuple):
    """The amplitudes' posterior given some sources, and the evidence for those."""

    cost: Scalar  # minus the log evidence
    columns: Inexact[Array, "k c m"]  # zeros for a slot that is not used
    root: Inexact[Array, "k*c k*c"]  # rootᴴ root is the covariance over σ²
    mean: Inexact[Array, "k c t"]
    residual: Inexact[Array, "m t"]
    variance_share: Float[Array, "k c"]  # each amplitude's variance over its γ

    @property
    def seen(self) -> Inexact[Array, "k*c m"]:
        """seenᴴ seen takes y to its fit."""
        return self.root @ self.columns.reshape(len(self.root), -1).conj()


class Tangents(NamedTuple):
    """How a source's columns change with its position, along axes in which a step of 1 is about the atom's width.

    So nothing depends on the origin or the units of a coordinate.
    """

    columns: Inexact[Array, "c m"]
    slopes: Inexact[Array, "d c m"]  # along each axis
    axes: Float[Array, "d d"]  # each row is a step in the position
    sharpness: Float[Array, " d"]  # one over the atom's width in each coordinate alone


class Scene(eqx.Module):
    """The noise is white, and y has about unit power.

    y may hold fewer columns than `frames`, with the same products between its rows.
    """

    atom: Callable[[Position], Inexact[Array, "c m"]]
    y: Inexact[Array, "m t"]
    noise_var: Scalar | None
    frames: int
    flat: Inexact[Array, "m p"]  # the columns that are always in, which y is free of: orthonormal, or zero
    least_sharpness: Float[Array, " d"] | float = 0.0  # which keeps a step finite where a coordinate hardly matters

    def with_flat(self, flat: Inexact[Array, "m p"]) -> "Scene":
        return dataclasses.replace(self, y=project_rows(flat[None], self.y.T).T, flat=flat)

    @property
    def rows(self) -> Scalar:
        """How many the flat columns leave."""
        return len(self.y) - jnp.sum(abs2(self.flat))

    @property
    def half(self) -> float:
        return half_dimension(self.y.dtype)

    def make_columns(self, position: Position) -> tuple[Inexact[Array, "c m"], Inexact[Array, "c c"]]:
        """Make a source's columns orthonormal. Also return the matrix that does so."""
        return orthonormalise(project_rows(self.flat[None], self.atom(position)))

    def find_tangents(self, position: Position) -> Tangents:
        """They are constants, without derivatives."""

        def make_columns_twice(position: Position) -> tuple[Inexact[Array, "c m"], Inexact[Array, "c m"]]:
            columns, _ = self.make_columns(position)
            return columns, columns  # one to differentiate, and one to keep

        slopes, columns = jax.lax.stop_gradient(jax.jacfwd(make_columns_twice, has_aux=True)(position))
        slopes = jnp.moveaxis(slopes, 2, 0)
        slopes -= slopes @ columns.conj().T @ columns  # a slope along the columns only turns the amplitudes
        parts = jnp.hstack([slopes.real, slopes.imag]).reshape(len(position), -1) / len(columns) ** 0.5
        sharpness = norm(parts, axis=1)
        shortfall = jnp.maximum(self.least_sharpness - sharpness, 0)
        _, axes = orthonormalise(jnp.hstack([parts, jnp.diag(shortfall)]))
        return Tangents(columns, jnp.tensordot(axes, slopes, 1), axes, sharpness)


def orthonormalise(rows: Inexact[Array, "r m"]) -> tuple[Inexact[Array, "r m"], Inexact[Array, "r r"]]:
    """Gram and Schmidt's method, under which a dependent row becomes zero. Also return the matrix that does it."""
    size = rows.shape[1]
    done: list[Array] = []
    for row in jnp.hstack([rows, jnp.eye(len(rows), dtype=rows.dtype)]):
        first_length = norm(row[:size], axis=0)
        for earlier in done:
            row -= jnp.vdot(earlier[:size], row[:size]) * earlier
        length = norm(row[:size], axis=0)
        done.append(divide(row, jnp.where(length > DEPENDENT_ULPS * eps(rows.dtype) * first_length, length, 0)))
    both = jnp.stack(done)
    return both[:, :size], both[:, size:]


def fit_amplitudes(
    scene: Scene, sources: Sources, used: Bool[Array, " k"], columns: Inexact[Array, "k c m"] | None = None
) -> Amplitudes:
    """Integrate out the amplitudes of the `used` slots. Pass the sources' `columns` if they are at hand."""
    if columns is None:
        columns, _ = jax.vmap(scene.make_columns)(sources.positions)
    k, c, m = columns.shape
    columns = jnp.where(used[:, None, None], columns, 0)
    each = columns.reshape(k * c, m)
    noise_var = jnp.exp(sources.log_noise)
    ridge = jnp.repeat(jnp.where(used, jnp.exp(sources.log_noise - sources.log_gamma), 1), c)
    least_ridge = 2 * k * c * eps(ridge.dtype)
    fit = fit_columns(each, each.conj() @ each.T, scene.y.T, ridge, least_ridge, refinements=2)
    log_determinant = scene.rows * sources.log_noise + fit.volume
    return Amplitudes(
        cost=scene.half * (scene.frames * log_determinant + (fit.misfit + fit.penalty) / noise_var),
        columns=columns,
        root=fit.inverse_root,
        mean=fit.mean.T.reshape(k, c, -1),
        residual=fit.residual.T,
        variance_share=(ridge * fit.spread).reshape(k, c),
    )
