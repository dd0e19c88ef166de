"""Derivatives of a fixed point, by the implicit function theorem.

EM's own map is useless for this: its Jacobian tends to a singular one. The map differentiated here is the
E-step's `refresh` followed by the M-step's closed-form `target`, which has the same fixed points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from .._model.frames import Chain
from .._model.problem import Hyper
from .._rules import Pace, Rule, for_groups
from .._solvers import EStep
from .._support.compile import standard_promotion
from .._support.krylov import Vector, minimal_residual
from .._support.numerics import Flag, Scalar, eps, frozen, is_complex, select

# The tangent solve's relative residual matches the relative change at which the forward solve stopped, up to this.
LOOSEST = 1e-4
# A point is fixed once the map moves it by this share of σ, on average. The support is then final.
ARRIVED, MOST_STEPS = 3e-5, 5000
# Near the edge of the support the Jacobian changes fast, so a point that is close enough for its value is not for that.
CARE = 1e-4


class Point(NamedTuple):
    """The differentiable part of a run's last state."""

    hyper: Hyper
    posterior: Chain
    precision: Float[Array, " n"] | None
    unknowns: Any


class Inputs(NamedTuple):
    e_step: EStep
    rule: Rule


@eqx.filter_custom_jvp
def care(inputs: Any, one: Scalar) -> Scalar:
    """A factor on the default tolerance: `one`, unless the `inputs` are being differentiated."""
    return one


@care.def_jvp
def _care_jvp(primals: tuple[Any, Scalar], tangents: Any) -> tuple[Scalar, Scalar]:
    return CARE * primals[1], jnp.zeros_like(primals[1])


def implicit(inputs: Inputs, point: Point, change: Scalar) -> Point:
    """`point`, with the derivatives in `inputs` of its fixed point.

    `change` is the forward solve's last, which sets their accuracy. If it is infinite they are NaN.
    """
    return (_short_of_fixed_point if inputs.rule.creeps else _fixed_point)(inputs, point, change)


@eqx.filter_custom_jvp
def _short_of_fixed_point(inputs: Inputs, point: Point, change: Scalar) -> Point:
    return point


@_short_of_fixed_point.def_jvp
@standard_promotion
def _short_of_fixed_point_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Point, Point]:
    # While the support is undecided the map's Jacobian can be anything, so finish the journey first.
    inputs, (point, change) = primals[0], frozen(primals[1:])
    limit, arrived = _limit(frozen(inputs), point, jnp.isfinite(change))

    def follow(inputs: Inputs) -> Point:
        moving = _fixed_point(inputs, limit, jnp.where(arrived, change, jnp.inf))
        return jax.tree.map(lambda value, moving, still: value + (moving - still), point, moving, limit)

    return eqx.filter_jvp(follow, (inputs,), tangents[:1])


@eqx.filter_custom_jvp
def _fixed_point(inputs: Inputs, point: Point, change: Scalar) -> Point:
    return point


@_fixed_point.def_jvp
@standard_promotion
def _fixed_point_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Point, Point]:
    inputs, point, change = primals
    point = _fixed_point(inputs, point, change)  # so that higher derivatives see the point move
    return point, _movement(inputs, tangents[0], point, change)


def _movement(inputs: Inputs, tangent: Inputs, point: Point, change: Scalar) -> Point:
    """Solve (I − ∂F/∂point) movement = ∂F/∂inputs · tangent."""
    with jax.default_matmul_precision("highest"):
        pack, unpack = _coordinates(frozen(point), _units(frozen(inputs), frozen(point)))
        moving, fixed = eqx.partition(inputs, jax.tree.map(eqx.is_array, tangent, is_leaf=lambda x: x is None))
        # One linearisation serves both sides, so the E-step factorises once.
        _, linear = jax.linearize(lambda moving, point: _update(eqx.combine(moving, fixed), point), moving, point)
        same_inputs, same_point = jax.tree.map(jnp.zeros_like, (moving, point))
        push = pack(linear(tangent, same_point))
        # Linearising the linear map drops its products with the inputs' zeros.
        _, jacobian = jax.linearize(lambda point: linear(same_inputs, point), same_point)

        def solve(apply: Callable[[Vector], Vector], b: Vector) -> Vector:
            return _checked_solve(apply, b, change)

        return unpack(lax.custom_linear_solve(lambda v: v - pack(jacobian(unpack(v))), push, solve, solve))


class _Journey(NamedTuple):
    point: Point
    pace: Pace
    distance: Scalar  # NaN for a journey that is not to start
    steps: Int[Array, ""]


def _limit(inputs: Inputs, point: Point, going: Flag) -> tuple[Point, Flag]:
    """Iterate the closed-form map to its fixed point, each hyperparameter at its own pace."""
    pack, _ = _coordinates(point, _units(inputs, point))
    flat, unflatten = ravel_pytree(point.hyper)

    # Rounding errors in y alone move the point by this much.
    near = jnp.maximum(ARRIVED, 30 * eps(flat.dtype) / jnp.sqrt(point.hyper.noise_var))

    def travelling(carry: _Journey) -> Flag:
        return (carry.distance > near) & (carry.steps < MOST_STEPS)

    def step(carry: _Journey) -> _Journey:
        point, pace, _, count = carry
        update = _update(inputs, point)
        here, there = ravel_pytree(point.hyper)[0], ravel_pytree(update.hyper)[0]
        pace = pace.towards(there - here)
        moved = update._replace(hyper=unflatten(here + pace.share * (there - here)))
        return _Journey(moved, pace, jnp.sqrt(jnp.mean((pack(update) - pack(point)) ** 2)), count + 1)

    start = _Journey(point, Pace.first(flat), jnp.where(going, jnp.inf, jnp.nan).astype(flat.dtype), jnp.int32(0))
    with jax.default_matmul_precision("highest"):
        limit, _, distance, _ = lax.while_loop(travelling, step, start)
    return select(distance <= near, limit, point), distance <= near


def _update(inputs: Inputs, point: Point) -> Point:
    moments, unknowns = inputs.e_step.refresh(point.hyper, point.unknowns)
    problem = inputs.e_step.problem
    target = for_groups(inputs.rule, problem).target(problem, point.hyper, moments)
    return Point(target, moments.posterior, None if point.precision is None else moments.precision, unknowns)


def _units(inputs: Inputs, point: Point) -> Point:
    """How far each part moves when y moves by σ. In these units the tangent solve weighs all parts alike."""
    gamma, noise_var, beta, weights = point.hyper
    sigma = jnp.sqrt(noise_var)
    hyper = Hyper(sigma * jnp.sqrt(gamma + noise_var), noise_var, 1 - beta**2, weights)
    precision = None if point.precision is None else 1 / noise_var
    unknowns = inputs.e_step.units(noise_var, point.unknowns)
    return Point(hyper, Chain(sigma, noise_var, noise_var), precision, unknowns)


def _coordinates(point: Point, units: Point) -> tuple[Callable[[Point], Vector], Callable[[Vector], Point]]:
    """Linear maps to and from one real vector. The update is linear over the reals only."""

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
