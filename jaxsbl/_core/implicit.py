"""The one derivative rule: that of a fixed point, by the implicit function theorem.

The search is never differentiated. Where it has come to rest, one step of the engine that answered is linearised.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int

from .._numerics.arrays import Flag, Scalar, eps, frozen, is_complex, select
from .._numerics.compile import Tree, full_precision
from .._numerics.linalg import Vector, solve_minimal_residual
from .loop import Options
from .problem import Problem
from .report import Findings
from .solver import Found, Solver

# The tangent solve's relative residual matches the relative change at which the search stopped, up to this.
LOOSEST_RESIDUAL = 1e-4
# A point is fixed once a step moves it by this share of its units, on average. The support is then final.
ARRIVED = 3e-5
MOST_APPROACH_STEPS = 5000

Point = Any  # a pytree of float and complex arrays, with a `noise_var`


@eqx.filter_custom_jvp
def attach_derivatives(solver: Solver, problem: Problem, found: Found, options: Options) -> Findings:
    """The findings of a search, with the derivatives that they have at the fixed point nearby."""
    return found.answer.findings


@attach_derivatives.def_jvp
@full_precision
def _attach_derivatives_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Findings, Findings]:
    found, options = frozen(primals[2:])

    def follow(solver: Solver, problem: Problem) -> Findings:
        moving = solver.follow(problem, found.rest, options)
        return jax.tree.map(with_slope_of, found.answer.findings, moving)

    return eqx.filter_jvp(follow, primals[:2], tangents[:2])


@jax.custom_jvp
def with_slope_of(value: Array, moving: Array) -> Array:
    """`value`, with the derivatives of `moving`."""
    return value


@with_slope_of.defjvp
def _with_slope_of_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_slope_of(*primals), tangents[1]


class FixedPoint(eqx.Module):
    """One step of an engine, as a smooth map. Derivatives are taken in the arrays of its fields."""

    @abc.abstractmethod
    def update(self, point: Point) -> Point: ...

    @abc.abstractmethod
    def units(self, point: Point) -> Point:
        """How far each part moves when y moves by σ. In these units the tangent solve weighs all parts alike."""

    def refine(self, point: Point, accuracy: Scalar) -> tuple[Point, Scalar]:
        """Where to linearise, and the accuracy that then counts. If the Jacobian changes fast, `approach` that."""
        return point, accuracy


def implicit(step: FixedPoint, point: Point, accuracy: Scalar, valid: Flag) -> Point:
    """The fixed point near `point`, as a function of the `step`'s arrays.

    Its derivatives are NaN if the problem is not `valid`, or if the `Run.accuracy` is not finite.
    """
    accuracy = jnp.where(valid, accuracy, jnp.nan)
    point = make_harmless(point, ~jnp.isnan(accuracy))
    return _at_rest(step, *frozen(step).refine(point, accuracy))


def make_harmless(tree: Tree, usable: Flag) -> Tree:
    """Put finite numbers in place of what is not `usable`, so that its NaN derivatives can be masked out."""
    # x must come first: for an empty array `where` returns that argument, and `grad` of `vmap` needs it batched.
    return jax.tree.map(lambda x: jnp.where(usable, x, 0.5) if eqx.is_inexact_array(x) else x, tree)


@eqx.filter_custom_jvp
def _at_rest(step: FixedPoint, point: Point, accuracy: Scalar) -> Point:
    return point


@_at_rest.def_jvp
@full_precision
def _at_rest_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Point, Point]:
    """Solve (I − ∂F/∂point) movement = ∂F/∂step · tangent."""
    step, _, accuracy = primals
    tangent = tangents[0]
    point = _at_rest(*primals)  # so that higher derivatives see the point move
    pack, unpack = _make_coordinates(frozen(step), frozen(point))
    moving, fixed = eqx.partition(step, jax.tree.map(eqx.is_array, tangent, is_leaf=lambda x: x is None))
    # One linearisation serves both sides, so an E-step factorises once. Two would break Hessians.
    _, linear = jax.linearize(lambda moving, point: _update(eqx.combine(moving, fixed), point), moving, point)
    same_step, same_point = jax.tree.map(jnp.zeros_like, (moving, point))
    push = pack(linear(tangent, same_point))
    # Linearising the linear map drops its products with the step's zeros.
    _, jacobian = jax.linearize(lambda point: linear(same_step, point), same_point)
    solve = partial(_solve_or_fail, accuracy=accuracy)
    return point, unpack(lax.custom_linear_solve(lambda v: v - pack(jacobian(unpack(v))), push, solve, solve))


@eqx.filter_jit
def _update(step: FixedPoint, point: Point) -> Point:
    """Jitted, so that it is traced once."""
    return step.update(point)


def _solve_or_fail(apply: Callable[[Vector], Vector], b: Vector, accuracy: Scalar) -> Vector:
    """The solution, or NaN if it is not one. A zero right side gives zero, so that a failed run can be masked out."""
    size = jnp.max(jnp.abs(b))
    settled = jnp.isfinite(accuracy)
    unit = jnp.where(settled & (size > 0), b / size, 0)
    tol = jnp.clip(jnp.sqrt(accuracy), eps(b.dtype) ** 0.6, LOOSEST_RESIDUAL)
    x, residual = solve_minimal_residual(apply, unit, tol)
    solved = residual <= 100 * tol * jnp.linalg.norm(unit)
    return jnp.where(size == 0, 0, jnp.where(settled & solved, size * x, jnp.nan))


class _Approach(NamedTuple):
    point: Point
    memory: Any
    distance: Scalar  # NaN if it is not to start
    steps: Int[Array, ""]


def approach(
    step: FixedPoint,
    point: Point,
    accuracy: Scalar,
    relax: Callable[[Point, Point, Any], tuple[Point, Any]],
    memory: Any,
) -> tuple[Point, Flag]:
    """Step on to the fixed point, and say whether it was reached. If not, `point` comes back.

    `relax` takes a point, its update and a `memory` of earlier steps to the next point and memory.
    """
    pack, _ = _make_coordinates(step, point)
    # Rounding errors in y alone move the point by this much.
    near = jnp.maximum(ARRIVED, 30 * eps(accuracy.dtype) / jnp.sqrt(point.noise_var))

    def going(last: _Approach) -> Flag:
        return (last.distance > near) & (last.steps < MOST_APPROACH_STEPS)

    def advance(last: _Approach) -> _Approach:
        update = _update(step, last.point)
        distance = jnp.sqrt(jnp.mean(pack(jax.tree.map(jnp.subtract, update, last.point)) ** 2))
        return _Approach(*relax(last.point, update, last.memory), distance, last.steps + 1)

    distance = jnp.where(jnp.isfinite(accuracy), jnp.inf, jnp.full_like(near, jnp.nan))
    last = lax.while_loop(going, advance, _Approach(point, memory, distance, steps=jnp.int32(0)))
    arrived = last.distance <= near
    return select(arrived, last.point, point), arrived


def _make_coordinates(step: FixedPoint, point: Point) -> tuple[Callable[[Point], Vector], Callable[[Vector], Point]]:
    """Linear maps to and from one real vector. The update is linear over the reals only."""
    units = step.units(point)

    def split(tree: Point) -> Any:
        scaled = jax.tree.map(lambda x, unit: x / unit, tree, units)
        return jax.tree.map(lambda x: jnp.stack([x.real, x.imag]) if is_complex(x.dtype) else x, scaled)

    def join(x: Array, like: Array, unit: Array) -> Array:
        return unit * (lax.complex(x[0], x[1]) if is_complex(like.dtype) else x)

    _, unravel = ravel_pytree(split(point))
    return lambda tree: ravel_pytree(split(tree))[0], lambda v: jax.tree.map(join, unravel(v), point, units)
