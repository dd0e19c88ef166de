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
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Float

from ._control import anywhere
from ._driver import Estimate
from ._frames import Chain
from ._numerics import Flag, eps, frozen, is_complex
from ._problem import Hyper, Problem
from ._rules import Rule
from ._solvers import Solver

Vector = Float[Array, " size"]

# GMRES keeps this many vectors, and restarts at most this often.
KRYLOV_SIZE, RESTARTS = 40, 100


class Point(NamedTuple):
    estimate: Estimate
    unknowns: Any


class Inputs(NamedTuple):
    problem: Problem
    solver: Solver
    rule: Rule


@eqx.filter_custom_jvp
def implicit(inputs: Inputs, point: Point, settled: Flag, wanted: Flag | None) -> Point:
    """`point`, as a function of `inputs`. Its derivatives are NaN unless `settled`, and skipped unless `wanted`."""
    return point


@implicit.def_jvp
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Point, Point]:
    inputs, point, settled, wanted = primals
    point = implicit(inputs, point, settled, wanted)  # so that higher derivatives see the point move
    if wanted is None:
        return point, _movement(inputs, tangents[0], point, settled)
    # The checkpoint keeps a branch that is not taken from filling its residuals with zeros.
    movement = jax.checkpoint(lambda change: _movement(inputs, change, point, settled))
    return point, lax.cond(anywhere(wanted), movement, lambda _: jax.tree.map(jnp.zeros_like, point), tangents[0])


def _movement(inputs: Inputs, change: Inputs, point: Point, settled: Flag) -> Point:
    """Solve (I − ∂F/∂point) movement = ∂F/∂inputs · change."""
    with jax.default_matmul_precision("highest"):
        pack, unpack = _coordinates(frozen(point), _units(frozen(inputs), frozen(point)))
        _, push = eqx.filter_jvp(lambda inputs: pack(_update(inputs, point)), (inputs,), (change,))
        if push is None:
            return jax.tree.map(jnp.zeros_like, point)
        _, jacobian = jax.linearize(lambda point: _update(inputs, point), point)

        def solve(apply: Callable[[Vector], Vector], b: Vector) -> Vector:
            return _checked_gmres(apply, b, settled)

        return unpack(lax.custom_linear_solve(lambda v: v - pack(jacobian(unpack(v))), push, solve, solve))


def _update(inputs: Inputs, point: Point) -> Point:
    problem, solver, rule = inputs
    hyper = point.estimate.hyper
    moments, unknowns = solver.e_step(problem).refresh(hyper, point.unknowns)
    return Point(Estimate(rule.target(problem, hyper, moments), moments.posterior), unknowns)


def _units(inputs: Inputs, point: Point) -> Point:
    """How far each part moves when y moves by σ. In these units GMRES weighs all parts alike."""
    gamma, noise_var, beta = point.estimate.hyper
    sigma = jnp.sqrt(noise_var)
    hyper = Hyper(sigma * jnp.sqrt(gamma + noise_var), noise_var, 1 - beta**2)
    unknowns = inputs.solver.e_step(inputs.problem).units(noise_var)
    return Point(Estimate(hyper, Chain(sigma, noise_var, noise_var)), unknowns)


def _coordinates(point: Point, units: Point) -> tuple[Callable[[Point], Vector], Callable[[Vector], Point]]:
    """Linear maps to and from one real vector. The update is linear over the reals only."""

    def split(tree: Point) -> Any:
        scaled = jax.tree.map(lambda x, unit: x / unit, tree, units)
        return jax.tree.map(lambda x: jnp.stack([x.real, x.imag]) if is_complex(x.dtype) else x, scaled)

    def join(x: Array, like: Array, unit: Array) -> Array:
        return unit * (lax.complex(x[0], x[1]) if is_complex(like.dtype) else x)

    _, unravel = ravel_pytree(split(point))
    return lambda tree: ravel_pytree(split(tree))[0], lambda v: jax.tree.map(join, unravel(v), point, units)


def _checked_gmres(apply: Callable[[Vector], Vector], b: Vector, settled: Flag) -> Vector:
    """The solution, or NaN if it is not one. A zero right side gives zero, so that a failed run can be masked out."""
    size = jnp.max(jnp.abs(b))
    unit = jnp.where(settled & (size > 0), b / size, 0)
    tol = eps(b.dtype) ** 0.6
    x, _ = gmres(apply, unit, tol=tol, restart=KRYLOV_SIZE, maxiter=RESTARTS, solve_method="incremental")
    solved = jnp.linalg.norm(apply(x) - unit) <= 100 * tol * jnp.linalg.norm(unit)
    return jnp.where(size == 0, 0, jnp.where(settled & solved, size * x, jnp.nan))
