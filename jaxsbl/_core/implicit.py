"""Derivatives of a fixed point, by the implicit function theorem. The solve itself is never differentiated."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int

from .._numerics.compile import full_precision
from .._numerics.krylov import Vector, minimal_residual
from .._numerics.scalars import Flag, Scalar, eps, frozen, is_complex, select

# The tangent solve's relative residual matches the relative change at which the forward solve stopped, up to this.
LOOSEST = 1e-4
# A point is fixed once the map moves it by this share of its units, on average. The support is then final.
ARRIVED, MOST_STEPS = 3e-5, 5000

Point = Any  # a pytree of float and complex arrays, with a `noise_var`


class FixedPoint(eqx.Module):
    """A smooth map whose fixed point a run approaches. Derivatives are taken in the arrays of its fields."""

    @abc.abstractmethod
    def update(self, point: Point) -> Point: ...

    @abc.abstractmethod
    def units(self, point: Point) -> Point:
        """How far each part moves when y moves by σ. In these units the tangent solve weighs all parts alike."""

    def result(self, point: Point) -> Any:
        """What is wanted of the fixed point: a pytree of float and complex arrays."""
        return point

    def limit(self, point: Point, change: Scalar) -> tuple[Point, Scalar]:
        """Where to linearise, and the `change` that then counts. If the Jacobian changes fast, `approach` that."""
        return point, change


@eqx.filter_custom_jvp
def implicit(system: FixedPoint, point: Point, change: Scalar) -> Any:
    """The `result` at `point`, with the derivatives that it has at the fixed point nearby.

    `change` is the forward solve's last, which sets their accuracy. They are NaN if it is infinite, for a run that
    did not settle, or NaN, for one that diverged or never began.
    """
    return system.result(point)


@implicit.def_jvp
@full_precision
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    system, point, change = frozen(primals)
    # The map is linearised at a harmless point if the run has no answer, so that its NaNs can be masked out.
    # x must come first: for an empty array `where` returns that argument, and `grad` of `vmap` needs it batched.
    point = jax.tree.map(lambda x: jnp.where(~jnp.isnan(change), x, 0.5), point)
    value, (limit, change) = system.result(point), system.limit(point, change)

    def follow(system: FixedPoint) -> Any:
        moving = system.result(_fixed_point(system, limit, change))
        return jax.tree.map(lambda value, moving: value + (moving - lax.stop_gradient(moving)), value, moving)

    return eqx.filter_jvp(follow, primals[:1], tangents[:1])


@eqx.filter_custom_jvp
def _fixed_point(system: FixedPoint, point: Point, change: Scalar) -> Point:
    return point


@_fixed_point.def_jvp
@full_precision
def _fixed_point_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Point, Point]:
    """Solve (I − ∂F/∂point) movement = ∂F/∂system · tangent."""
    (system, _, change), tangent = primals, tangents[0]
    point = _fixed_point(*primals)  # so that higher derivatives see the point move
    pack, unpack = _coordinates(frozen(system), frozen(point))
    moving, fixed = eqx.partition(system, jax.tree.map(eqx.is_array, tangent, is_leaf=lambda x: x is None))
    # One linearisation serves both sides, so an E-step factorises once. Two would break Hessians.
    _, linear = jax.linearize(lambda moving, point: _update(eqx.combine(moving, fixed), point), moving, point)
    same_system, same_point = jax.tree.map(jnp.zeros_like, (moving, point))
    push = pack(linear(tangent, same_point))
    # Linearising the linear map drops its products with the system's zeros.
    _, jacobian = jax.linearize(lambda point: linear(same_system, point), same_point)

    def solve(apply: Callable[[Vector], Vector], b: Vector) -> Vector:
        return _checked_solve(apply, b, change)

    return point, unpack(lax.custom_linear_solve(lambda v: v - pack(jacobian(unpack(v))), push, solve, solve))


@eqx.filter_jit
def _update(system: FixedPoint, point: Point) -> Point:
    """Jitted, so that it is traced once."""
    return system.update(point)


class _Approach(NamedTuple):
    point: Point
    memory: Any
    distance: Scalar  # NaN if it is not to start
    steps: Int[Array, ""]


def approach(
    system: FixedPoint,
    point: Point,
    change: Scalar,
    relaxed: Callable[[Point, Point, Any], tuple[Point, Any]],
    memory: Any,
) -> tuple[Point, Flag]:
    """The fixed point and True, or else `point` and False.

    `relaxed` takes a point, its update and a `memory` of earlier steps to the next point and memory.
    """
    pack, _ = _coordinates(system, point)
    # Rounding errors in y alone move the point by this much.
    near = jnp.maximum(ARRIVED, 30 * eps(change.dtype) / jnp.sqrt(point.noise_var))

    def going(last: _Approach) -> Flag:
        return (last.distance > near) & (last.steps < MOST_STEPS)

    def step(last: _Approach) -> _Approach:
        update = _update(system, last.point)
        distance = jnp.sqrt(jnp.mean(pack(jax.tree.map(jnp.subtract, update, last.point)) ** 2))
        return _Approach(*relaxed(last.point, update, last.memory), distance, last.steps + 1)

    first = _Approach(point, memory, jnp.where(jnp.isfinite(change), jnp.inf, jnp.nan * near), jnp.int32(0))
    limit, _, distance, _ = lax.while_loop(going, step, first)
    return select(distance <= near, limit, point), distance <= near


def _coordinates(system: FixedPoint, point: Point) -> tuple[Callable[[Point], Vector], Callable[[Vector], Point]]:
    """Linear maps to and from one real vector. The update is linear over the reals only."""
    units = system.units(point)

    def split(tree: Point) -> Any:
        scaled = jax.tree.map(lambda x, unit: x / unit, tree, units)
        return jax.tree.map(lambda x: jnp.stack([x.real, x.imag]) if is_complex(x.dtype) else x, scaled)

    def join(x: Array, like: Array, unit: Array) -> Array:
        return unit * (lax.complex(x[0], x[1]) if is_complex(like.dtype) else x)

    _, unravel = ravel_pytree(split(point))
    return lambda tree: ravel_pytree(split(tree))[0], lambda v: jax.tree.map(join, unravel(v), point, units)


def _checked_solve(apply: Callable[[Vector], Vector], b: Vector, change: Scalar) -> Vector:
    """The solution, or NaN if it is not one. A zero right side gives zero, so that a failed run can be masked out."""
    size, settled = jnp.max(jnp.abs(b)), jnp.isfinite(change)
    unit = jnp.where(settled & (size > 0), b / size, 0)
    tol = jnp.clip(jnp.sqrt(change), eps(b.dtype) ** 0.6, LOOSEST)
    x, residual = minimal_residual(apply, unit, tol)
    solved = residual <= 100 * tol * jnp.linalg.norm(unit)
    return jnp.where(size == 0, 0, jnp.where(settled & solved, size * x, jnp.nan))
