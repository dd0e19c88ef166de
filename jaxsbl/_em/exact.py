"""Dense SBL, M-SBL and TSBL: the exact E-step, by factorising the covariance of y.

It can also learn how the noise differs between rows and between dictionaries. Each of them is either ordinary, and has
the common variance, or draws its own from a broad distribution. The share of ordinary ones is learned. So a single
frame shows its outliers, many frames show each row's variance, and noise that is the same everywhere costs nothing.
"""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Inexact

from .._core.frames import Moments, find_modes
from .._core.matrix import compress_rows, store_unit_columns
from .._core.problem import Hyper, Problem
from .._numerics.arrays import Scalar, abs2, eps, half_dimension, is_single
from .._numerics.compile import full_precision
from .._numerics.control import anywhere
from .._numerics.linalg import Rectangle, Square, cholesky, covariance_basis, qr, range_basis, solve_lower
from .._solution import Method
from ..hyperpriors import Hyperprior
from ..operators._wrappers import Stack, as_blocks
from .em import EMSolver, EStep, EStepResult, ModeStatistics, check_update
from .rules import Expectations

# In float32, the shared eigenvectors resolve variances down to this share of the largest γ.
SINGLE_PRECISION_SHARE = 3e-5
# The first shape of the noise comes from the guess's residual. Each step shows up pools that louder ones had masked.
FIRST_SHAPE_STEPS = 8

NoiseShape = Float[Array, " m"]

# The broad distribution is an inverse gamma with this shape: one real value's worth of the common variance.
BREADTH = 0.5
# The odds of being ordinary that are weighed.
LOG_ODDS = np.arange(-4.0, 7.0)


class Exact(EMSolver):
    """The exact E-step, by a factorisation in the smaller of M and N. Right for every matrix.

    Args:
        update: "mackay" (the default), "em" (the default with a hyperprior), or "prune", which ends
            with exact zeros in γ.
        hyperprior: A prior on γ; flat if left out.
    """

    method = Method.EXACT

    def __init__(
        self, update: Literal["em", "mackay", "prune"] | None = None, *, hyperprior: Hyperprior | None = None
    ) -> None:
        self.update = check_update(update or ("mackay" if hyperprior is None else "em"), hyperprior)
        self.hyperprior = hyperprior

    def make_e_step(self, problem: Problem) -> EStep:
        matrix = problem.matrix
        if isinstance(matrix.operator, Stack) or problem.structure.pools is not None:
            stack = Stack(as_blocks(matrix.operator))
            return StackedEStep(problem.with_matrix(dataclasses.replace(matrix, operator=stack)))
        return ExactEStep(problem.with_matrix(compress_rows(store_unit_columns(matrix))))


class ExactEStep(EStep):
    def run(self, hyper: Hyper, memory: Any, tol: Scalar, unrolled: bool) -> EStepResult:
        return EStepResult(*self.solve(hyper, memory, shortcut=not unrolled))

    def refresh(self, hyper: Hyper, unknowns: Any) -> tuple[Expectations, Any]:
        return self.solve(hyper, unknowns, shortcut=False)

    def solve(self, hyper: Hyper, memory: Any, shortcut: bool) -> tuple[Expectations, Any]:
        problem = self.problem
        scales, basis = find_modes(hyper.beta, problem.frames)
        a = problem.matrix.operator.to_dense()
        found, _ = factorise_modes(a, basis.to_modes(problem.y), hyper, scales, shortcut)
        return found.to_expectations(problem, hyper.gamma, scales, basis), None


class StackedEStep(ExactEStep):
    """For a stack of dictionaries, one by one. It can also learn how the noise differs between rows.

    The memory is then the noise's shape: each row's variance over σ².
    """

    def first_problem(self, guess: Inexact[Array, "t n"]) -> Problem:
        return self.whiten_rows(_find_first_shape(self.problem, guess))[0].problem

    def first_memory(self, hyper: Hyper, guess: Moments) -> NoiseShape | None:
        return _find_first_shape(self.problem, guess.mean)

    def unknowns(self, memory: NoiseShape | None) -> NoiseShape | None:
        return memory

    def units(self, noise_var: Scalar, unknowns: NoiseShape | None) -> NoiseShape | None:
        return unknowns

    def whiten_rows(self, unknowns: NoiseShape | None) -> tuple["StackedEStep", NoiseShape | None]:
        """The columns are then only roughly of unit norm."""
        if unknowns is None:
            return self, None
        blocks = as_blocks(self.problem.matrix.operator)
        weights = lax.rsqrt(unknowns)
        problem = dataclasses.replace(
            self.problem,
            matrix=dataclasses.replace(
                self.problem.matrix, operator=Stack(blocks * weights.reshape(len(blocks), -1, 1))
            ),
            y=self.problem.y * weights,
            structure=dataclasses.replace(self.problem.structure, pools=None),
        )
        return StackedEStep(problem), unknowns

    def solve(self, hyper: Hyper, shape: NoiseShape | None, shortcut: bool) -> tuple[Expectations, NoiseShape | None]:
        problem = self.whiten_rows(shape)[0].problem
        blocks = as_blocks(problem.matrix.operator)
        count, m, n = blocks.shape
        scales, basis = find_modes(hyper.beta, problem.frames)

        def solve_one(part: tuple[Rectangle, Array, Array]) -> tuple[ModeStatistics, Float[Array, " m"]]:
            """Also each row's degrees of freedom."""
            a, y, gamma = part
            rows = jnp.eye(m, dtype=a.dtype)
            if m > n:
                rows = range_basis(a).conj().T
                a = rows @ a
                y = y @ rows.T
            if not self.problem.structure.per_row:
                found, _ = factorise_modes(a, y, hyper._replace(gamma=gamma), scales, shortcut)
                return found, jnp.full(m, problem.frames - jnp.sum(1 - found.kept) / m)
            # As a column with γ = 0, a row's S is its entry of C⁻¹, and σ² times that is one less its leverage.
            padded = hyper._replace(gamma=jnp.pad(gamma, (0, m)))
            both, _ = factorise_modes(jnp.hstack([a, rows]), y, padded, scales, shortcut)
            outside = jnp.maximum(1 - jnp.sum(abs2(rows), axis=0), 0)
            freedom = hyper.noise_var * jnp.sum(both.s[:, n:], axis=0) + problem.frames * outside
            return ModeStatistics(*(x[:, :n] for x in both)), freedom

        y = basis.to_modes(problem.y).reshape(-1, count, m).swapaxes(0, 1)
        each, freedom = lax.map(solve_one, (blocks, y, hyper.gamma.reshape(count, n)))
        found = ModeStatistics(*(x.swapaxes(0, 1).reshape(problem.frames, -1) for x in each))
        expected = found.to_expectations(problem, hyper.gamma, scales, basis)
        if shape is None:
            return expected, None
        misfits = _row_misfits(self.problem, expected.posterior.mean)
        wanted = update_noise_shape(self.problem, shape, misfits, freedom.ravel(), hyper.noise_var)
        return expected, jnp.sqrt(shape * wanted)


def _find_first_shape(problem: Problem, guess: Inexact[Array, "t n"]) -> NoiseShape | None:
    if problem.structure.pools is None:
        return None
    misfits = _row_misfits(problem, guess)
    freedom = jnp.full_like(misfits, problem.frames)

    def refine(shape: NoiseShape, _: None) -> tuple[NoiseShape, None]:
        common = jnp.sum(misfits / shape) / jnp.sum(freedom) + problem.floor
        return update_noise_shape(problem, shape, misfits, freedom, common), None

    return lax.scan(refine, jnp.ones_like(misfits), length=FIRST_SHAPE_STEPS)[0]


def _row_misfits(problem: Problem, mean: Inexact[Array, "t n"]) -> Float[Array, " m"]:
    return jnp.sum(abs2(problem.y - problem.matrix.operator.forward(mean)), axis=0)


class _Modes(NamedTuple):
    """One independent problem for each mode, whose prior variances are its scale times γ."""

    a: Rectangle
    y: Inexact[Array, "t m"]
    gamma: Float[Array, " n"]
    scales: Float[Array, " t"]
    noise_vars: Float[Array, " t"]


class Factorised(NamedTuple):
    statistics: ModeStatistics
    log_dets: Float[Array, " t"]  # of each mode's covariance of y


def factorise_modes(a: Rectangle, y: Inexact[Array, "t m"], hyper: Hyper, scales: Array, shortcut: bool) -> Factorised:
    """Solve each mode's problem exactly. The `shortcut` for β = 0 has the wrong derivative in β."""
    # Below this σ², rounding would leave the covariance of y indefinite.
    rounding = 8 * eps(a.dtype) ** (2 if is_single(a.dtype) else 1) * jnp.sum(hyper.gamma)
    modes = _Modes(
        a=a, y=y, gamma=hyper.gamma, scales=scales, noise_vars=jnp.maximum(hyper.noise_var, rounding * scales)
    )
    if len(scales) == 1:
        return _solve_equal_modes(modes)
    if shortcut:
        return lax.cond(anywhere(hyper.beta != 0), _solve_any_modes, _solve_equal_modes, modes)
    return _solve_any_modes(modes)


def _solve_equal_modes(modes: _Modes) -> Factorised:
    """From one Cholesky factor, for modes that are all like the first."""
    root, whitened, kept = _whiten_columns(modes.a, modes.scales[0] * modes.gamma, modes.noise_vars[0])
    q = (solve_lower(root, modes.y.T).T.conj() @ whitened).conj()
    s = jnp.sum(abs2(whitened), axis=0)
    statistics = ModeStatistics(q, jnp.broadcast_to(s, q.shape), jnp.broadcast_to(kept, q.shape))
    return Factorised(statistics, jnp.full(len(q), jnp.sum(jnp.log(abs2(jnp.diag(root))))))


def _solve_any_modes(modes: _Modes) -> Factorised:
    if not is_single(modes.a.dtype):
        return _solve_modes_at_once(modes)
    too_fine = jnp.min(modes.noise_vars) < SINGLE_PRECISION_SHARE * jnp.max(modes.scales) * jnp.max(modes.gamma)
    return lax.cond(anywhere(too_fine), _solve_modes_in_turn, _solve_modes_at_once, modes)


def _solve_modes_in_turn(modes: _Modes) -> Factorised:
    def solve_one(own: tuple[Array, Scalar, Scalar]) -> Factorised:
        y, scale, noise_var = own
        found = _solve_equal_modes(modes._replace(y=y[None], scales=scale[None], noise_vars=noise_var[None]))
        return jax.tree.map(lambda part: part[0], found)

    return lax.map(jax.checkpoint(solve_one), (modes.y, modes.scales, modes.noise_vars))


@eqx.filter_custom_jvp
def _solve_modes_at_once(modes: _Modes) -> Factorised:
    """From the eigenvectors that all modes' covariances share."""
    basis = covariance_basis(modes.a, modes.gamma).conj()
    a = basis.T @ modes.a
    scales = modes.scales[:, None]
    precisions = 1 / (scales * (abs2(a) @ modes.gamma) + modes.noise_vars[:, None])
    s = precisions @ abs2(a)
    kept = jnp.maximum(1 - scales * modes.gamma * s, eps(a.dtype))
    statistics = ModeStatistics((precisions * (modes.y @ basis)) @ a.conj(), s, kept)
    return Factorised(statistics, -jnp.sum(jnp.log(precisions), axis=1))


@_solve_modes_at_once.def_jvp
@full_precision
def _solve_modes_jvp(primals: tuple[_Modes], tangents: tuple[_Modes]) -> tuple[Factorised, Factorised]:
    # Eigenvectors have no derivative where eigenvalues meet, as they do at zero once γ is sparse.
    return eqx.filter_jvp(_solve_modes_in_turn, primals, tangents)


def _whiten_columns(a: Rectangle, gamma: Float[Array, " n"], noise_var: Scalar) -> tuple[Square, Rectangle, Array]:
    """The Cholesky factor L of A Γ Aᴴ + σ² I, then L⁻¹A, and each posterior variance over its γ."""
    m = len(a)
    identity = jnp.eye(m, dtype=a.dtype)
    if not is_single(a.dtype):
        root = cholesky(jnp.einsum("in,jn->ij", a * gamma, a.conj()) + noise_var * identity)
        whitened = solve_lower(root, a)
        return root, whitened, jnp.maximum(1 - gamma * jnp.sum(abs2(whitened), axis=0), eps(a.dtype))

    # In float32 that matrix would lose any noise below about −50 dB. QR works on its square root, and
    # with the noise's rows first, the rows of tiny γ keep their relative accuracy.
    widths = jnp.sqrt(gamma + eps(a.dtype) ** 2 * lax.stop_gradient(noise_var))
    q, r = qr(jnp.concatenate([jnp.sqrt(noise_var) * identity, (a * widths).conj().T]))
    determined = jnp.sum(abs2(q[m:]), axis=1)
    # For up to M coefficients 1 − determined cancels. QQᴴ is a projection, so the rest of their rows gives it.
    _, best = lax.top_k(determined, min(a.shape))
    others = jnp.sum(abs2(q[m + best] @ q.conj().T).at[jnp.arange(len(best)), m + best].set(0), axis=1)
    sharp = determined[best] > 0.5
    kept = jnp.where(sharp, others / jnp.where(sharp, determined[best], 1), 1 - determined[best])
    return r.conj().T, q[m:].conj().T / widths, (1 - determined).at[best].set(kept)


def update_noise_shape(
    problem: Problem, shape: NoiseShape, misfit: Array, freedom: Array, common: Scalar
) -> NoiseShape:
    """Each row's variance over their harmonic mean. While the `common` one is annealed, only gross outliers show."""
    assert problem.structure.pools is not None
    dictionaries, parts, per_row = problem.structure.pools
    half = half_dimension(problem.y.dtype)
    shape = shape.reshape(dictionaries, parts, -1)
    squares = (half * misfit / common).reshape(shape.shape)
    counts = (half * freedom).reshape(shape.shape)
    precision = jnp.ones_like(shape)
    if per_row:  # against the level of its own dictionary
        level = 1 / jnp.mean(1 / shape, axis=(1, 2), keepdims=True)
        precision *= _expect_precisions(jnp.sum(squares / level, axis=1), jnp.sum(counts, axis=1))[:, None]
        precision /= jnp.mean(precision, axis=(1, 2), keepdims=True)
    if dictionaries > 1:
        by_dictionary = _expect_precisions(jnp.sum(squares * precision, axis=(1, 2)), jnp.sum(counts, axis=(1, 2)))
        precision *= by_dictionary[:, None, None]
    return jnp.mean(precision) / precision.ravel()


def _expect_precisions(squares: Float[Array, "..."], counts: Float[Array, "..."]) -> Float[Array, "..."]:
    """The expected precision behind each of `squares`. At a precision of 1, that is a gamma variable of `counts`."""
    broad = gammaln(counts + BREADTH) - math.lgamma(BREADTH) + BREADTH * math.log(BREADTH)
    unusual = (squares + broad - (counts + BREADTH) * jnp.log(squares + BREADTH))[..., None]  # a log likelihood ratio
    log_odds = LOG_ODDS.astype(squares.dtype)
    evidence = jnp.logaddexp(log_odds - jnp.maximum(unusual, 0), jnp.minimum(unusual, 0)) - jax.nn.softplus(log_odds)
    ordinary = jax.nn.sigmoid(log_odds - unusual) @ jax.nn.softmax(jnp.sum(evidence.reshape(-1, len(log_odds)), axis=0))
    return ordinary + (1 - ordinary) * (counts + BREADTH) / (squares + BREADTH)
