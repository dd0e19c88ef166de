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

from .._support.compile import full_precision
from .._support.krylov import Vector, minimal_residual
from .._support.numerics import Flag, Scalar, eps, frozen, is_complex, select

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

    def towards(self, point: Point, update: Point, pace: Any) -> tuple[Point, Any]:
        """The next point on the way there, if whole updates would overshoot. `pace` starts as `first_pace`."""
        return update, pace

    def first_pace(self, point: Point) -> Any:
        return None

    @property
    def stops_short(self) -> bool:
        """Whether a run ends so far from the fixed point that the map's Jacobian there means nothing."""
        return False


@eqx.filter_custom_jvp
def implicit(system: FixedPoint, point: Point, change: Scalar) -> Any:
    """The `result` at `point`, with the derivatives that it has at the fixed point nearby.

    `change` is the forward solve's last, which sets their accuracy. They are NaN if it is infinite, for a run that
    did not settle, or NaN, for one that diverged.
    """
    return system.result(point)


@implicit.def_jvp
@full_precision
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    system, point, change = frozen(primals)
    # The map is linearised at a harmless point if the run diverged, so that its NaNs can be masked out.
    # x must come first: for an empty array `where` returns that argument, and `grad` of `vmap` needs it batched.
    point = jax.tree.map(lambda x: jnp.where(~jnp.isnan(change), x, 0.5), point)
    # Near the edge of the support the Jacobian changes fast, so a point that is close enough for its value is not
    # for that. Finish the journey first.
    value, (limit, arrived) = system.result(point), _limit(system, point, jnp.isfinite(change))
    change = jnp.where(arrived, change, jnp.inf) if system.stops_short else change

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
    # One linearisation serves both sides, so an E-step factorises once.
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


class _Journey(NamedTuple):
    point: Point
    pace: Any
    distance: Scalar  # NaN for a journey that is not to start
    steps: Int[Array, ""]


def _limit(system: FixedPoint, point: Point, going: Flag) -> tuple[Point, Flag]:
    """The fixed point and True, or else `point` and False."""
    pack, _ = _coordinates(system, point)
    # Rounding errors in y alone move the point by this much.
    near = jnp.maximum(ARRIVED, 30 * eps(point.noise_var.dtype) / jnp.sqrt(point.noise_var))

    def travelling(carry: _Journey) -> Flag:
        return (carry.distance > near) & (carry.steps < MOST_STEPS)

    def step(carry: _Journey) -> _Journey:
        update = _update(system, carry.point)
        distance = jnp.sqrt(jnp.mean(pack(jax.tree.map(jnp.subtract, update, carry.point)) ** 2))
        return _Journey(*system.towards(carry.point, update, carry.pace), distance, carry.steps + 1)

    first = _Journey(point, system.first_pace(point), jnp.where(going, jnp.inf, jnp.nan * near), jnp.int32(0))
    limit, _, distance, _ = lax.while_loop(travelling, step, first)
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
