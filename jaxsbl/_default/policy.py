"""Which solver the default runs, and when it falls back."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._loop.driver import Options, Run
from .._model.coherence import sketching_matrix
from .._model.prepared import Prepared, is_dense
from .._model.problem import Problem, Structure
from .._rules import EM, MacKay, Prune
from .._solution import Status
from .._solvers import CovarianceFree, Exact, Rotated, Solver
from .._solvers.alternation import Alternating
from .._solvers.greedy import Found
from .._solvers.pivots import Fit, like
from .._status.verdict import MOST_CHOICE_PRUNED
from .._support.numerics import Flag, abs2, divide, half_dimension, tail
from ..operators import Operator
from ..operators._internal import stacked_shape

# Below this many rows or columns the exact E-step costs milliseconds, and message passing's averages are rough.
SMALL = 100

# A few atoms are trusted if at most a fifth are worth under three times their price: where many are, more lie hidden.
SURE_WORTH, MOST_UNSURE = 3.0, 0.2
# What they leave must pass for noise, to within these nats. A learned σ² could hide anything, so it must be low too.
SURPRISE, MOST_UNEXPLAINED = 5.0, 0.1
# On a steep spectrum the atoms have taken up the first direction or two, so one step sees nothing.
KRYLOV_STEPS, LEAST_PROBES = 5, 4


class Auto(eqx.Module):
    """The default: `Rotated` where it can be trusted, else `Exact` for a matrix or `CovarianceFree` for an operator.

    For a matrix, a greedy search for a few atoms comes first, and its answer is kept if it is clear-cut. `Exact` runs
    if A is small or has nearly parallel columns, and if `Rotated` diverges, runs out of steps or ends in an implausible
    fit. On every route, the variance includes the doubt about the support.
    """

    def candidates(self, matrix: Operator | Prepared, structure: Structure) -> tuple[Solver, ...]:
        """The solvers to try after a few atoms, in order."""
        if not is_dense(matrix):
            return Rotated(), CovarianceFree()
        per_row = structure.pools is not None and structure.pools.per_row
        sides = stacked_shape(matrix.operator if isinstance(matrix, Prepared) else matrix)[1:]
        return (Exact("prune"),) if per_row or min(sides) < SMALL else (Rotated(), Exact("prune"))


def check_solver(solver: Solver | Auto, per_row: bool, joint: bool) -> None:
    if isinstance(solver, Auto):
        return
    if per_row and not (isinstance(solver, Exact) and isinstance(solver.rule, Prune)):
        raise ValueError("noise_var='per-row' needs the default solver or Exact('prune'): the others let it collapse.")
    if joint and not isinstance(solver, Exact | Rotated):
        raise ValueError(f"joint_sbl needs the default solver, Rotated() or Exact(), not {type(solver).__name__}().")


def turns_groups(solver: Solver | Auto, options: Options) -> bool:
    """EM and MacKay's rule need only sums over a group, so their variances can stay exact, in the user's axes."""
    return not (options.sparse and isinstance(solver, Alternating) and isinstance(solver.rule, EM | MacKay))


def tries_few_atoms(a: Operator | Prepared, structure: Structure, options: Options) -> bool:
    """The search moves single columns under white noise, and an average over supports needs them all."""
    return options.sparse and is_dense(a) and a.shape[0] > 3 and structure.groups is None and structure.pools is None


def is_clear_cut(problem: Problem, quick: Operator, found: Found) -> Flag:
    """Whether the atoms found stand well above the noise, and leave nothing but noise."""
    m, n, half = problem.rows, problem.matrix.shape[1], half_dimension(problem.y.dtype)
    count = jnp.sum(found.fit.slots.used, dtype=found.misfit.dtype)
    freedom, power, noise_var = problem.frames * (m - count), problem.energy, found.noise_var
    checks = half * freedom * jnp.log(power / problem.measurements / noise_var)
    sure = jnp.sum(found.worth < SURE_WORTH, dtype=count.dtype) <= MOST_UNSURE * count
    clear = found.finished & sure & (count > 0) & (count * math.log(n) < MOST_CHOICE_PRUNED * checks)
    if problem.given.noise_var is not None:
        return clear & (found.misfit < tail(half * freedom, SURPRISE) * freedom * noise_var)

    def is_white() -> Flag:
        residual, white = _left_by_columns(problem, quick, found.fit)
        # Each share is about a beta variable. On a flat spectrum, a quarter of the directions hold what is left.
        odds = jnp.maximum(divide(white, 1 - white), 1 / 3)
        return white < tail(odds * freedom / 4, SURPRISE) * residual

    clear &= found.misfit < MOST_UNEXPLAINED * power
    return lax.cond(clear & (noise_var > problem.floor), is_white, lambda: clear)


def falls_back(first: Run, options: Options) -> Flag:
    """Whether the second solver runs. With `tol=0`, running out of steps is what the user asked for."""
    as_asked = options.tol is not None and (options.tol == 0) & (first.status == Status.MAX_STEPS.value)
    return ~(first.settled | as_asked | (first.status == Status.BAD_INPUT.value))


def _left_by_columns(problem: Problem, a: Operator, fit: Fit) -> Float[Array, "2"]:
    """The shares of the residual and of white noise that a few conjugate-gradient steps with all the columns leave.

    Many coefficients, none of which shows alone, leave a residual that lies along A's strong directions.
    """
    frames, count = problem.frames, jnp.sum(fit.slots.used, dtype=problem.y_unit.dtype)

    def unexplained(rows: Inexact[Array, "p m"]) -> Inexact[Array, "p m"]:
        return rows - rows @ fit.atoms.conj().T @ fit.geometry.inverse.T @ fit.atoms

    def power(rows: Inexact[Array, "p _"]) -> Float[Array, "p 1"]:
        return jnp.sum(abs2(rows), axis=1, keepdims=True)

    def step(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        residual, direction, last = state
        slope = a.adjoint(like(residual, a)).astype(residual.dtype)
        direction = slope + divide(power(slope), last) * direction
        image = unexplained(a.forward(like(direction, a)).astype(residual.dtype))
        return (residual - divide(power(slope), power(image)) * image, direction, power(slope)), None

    probes = max(frames, LEAST_PROBES)
    both = jnp.concatenate([fit.residual, unexplained(sketching_matrix(a.shape[0], fit.residual.dtype, probes))])
    first = both, jnp.zeros_like(both, shape=(len(both), a.shape[1])), jnp.zeros_like(power(both))
    (left, _, _), _ = lax.scan(step, first, length=KRYLOV_STEPS)
    before, after = (jnp.stack([*map(jnp.sum, jnp.split(power(rows), [frames]))]) for rows in (both, left))
    # The rows that a tall matrix has lost hold their share of white noise too.
    lost = (problem.matrix.shape[0] - a.shape[0]) / (a.shape[0] - count + 1)
    outside = jnp.stack([problem.leftover, lost * before[1]])
    return divide(after + outside, before + outside) + 1e-4
