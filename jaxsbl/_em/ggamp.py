"""The paper's algorithms: GGAMP-SBL is Table I, and GGAMP-TSBL is Table II. Lines are tagged as there."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int
from numpy.typing import ArrayLike

from .._core.frames import Moments, prior_energy, smooth
from .._core.gaussian import MOST_MISFIT, fits_like_noise
from .._core.matrix import is_dense, store_unit_columns, unrotate
from .._core.problem import Hyper, Problem
from .._core.rotation import rotate
from .._core.survey import (
    MOST_COHERENCE,
    Swing,
    check_damping,
    choose_damping,
    choose_surveyed_damping,
    make_probes,
    measure_coherence,
    overlaps_locally,
    tighten_damping,
)
from .._numerics.arrays import Flag, Scalar, abs2, divide, eps, frozen, inner, sqrt
from .._numerics.control import repeat
from .._numerics.linalg import Rectangle
from .._solution import Method
from ..hyperpriors import Hyperprior
from ..operators import Dense, Operator
from .em import EMSolver, EStep, EStepResult, check_update, relative_change
from .rules import Expectations, count_determined

# A warm start brings its own s if it misfits by less than this many σ².
CONSISTENT = 4.0
# Remove the means once they hold this share of ‖A‖₂². In an i.i.d. matrix they hold about half.
DOMINANT_MEAN = 0.8
# On a matrix, a right answer misfits by up to 1.3 σ² for each degree of freedom, at low SNR.
MOST_MATRIX_MISFIT = 1.5


class Channel(eqx.Module):
    """y = A x + noise, as GGAMP sees it.

    Mean removal appends `extra` rows without noise and as many unknowns with flat priors.
    """

    a: Operator
    squares: Operator  # S = |A|², (I1)
    y: Inexact[Array, "t m"]
    extra: int = eqx.field(static=True, default=0)


class GampMessages(NamedTuple):
    x: Inexact[Array, "t n"]
    s: Inexact[Array, "t m"]
    tau_x: Float[Array, "t n"]


def iterate_ggamp(
    channel: Channel, hyper: Hyper, theta: Scalar, messages: GampMessages
) -> tuple[GampMessages, Expectations]:
    """One damped iteration. 1/τ_p, p/τ_p, 1/τ_r and r/τ_r are carried as such, so that nothing is divided by zero."""
    x, s, tau_x = messages
    noise_vars = jnp.pad(jnp.full(s.shape[1] - channel.extra, hyper.noise_var), (0, channel.extra))
    var_p = channel.squares.forward(tau_x)  # (A1)
    p = channel.a.forward(x) + var_p * s  # (A2)
    tau_s = 1 / (var_p + noise_vars)  # (A3)
    s = (1 - theta) * s + theta * tau_s * (p - channel.y)  # (A4)
    precision_r = channel.squares.adjoint(tau_s)  # (A5)
    shift_r = precision_r * x - channel.a.adjoint(s)  # (A6)
    mean, tau_x, expected = _apply_prior(hyper, shift_r, precision_r)  # (A7)
    x = (1 - theta) * x + theta * mean  # (A8)
    return GampMessages(x, s, tau_x), expected


def _apply_prior(
    hyper: Hyper, shift: Inexact[Array, "t n"], precision: Float[Array, "t n"]
) -> tuple[Inexact[Array, "t n"], Float[Array, "t n"], Expectations]:
    """g_x and τ_r g_x′ for all unknowns, from r / τ_r and 1 / τ_r; and what the M-step needs, except the misfit.

    Frames follow an AR(1) process, which is (D1) and (D2). Mean removal's unknowns have no prior.
    """
    n = len(hyper.gamma)
    unit = smooth(shift[:, :n], hyper.gamma * precision[:, :n], hyper.beta)
    expected = Expectations(
        posterior=Moments(*(hyper.gamma * moment for moment in unit)),
        fit=prior_energy(unit.mean, hyper.beta),
        cost=jnp.sum(unit.variance * precision[:, :n], axis=0),
        precision=jnp.mean(precision[:, :n], axis=0),
        misfit=jnp.zeros_like(hyper.noise_var),
        frames=jnp.full_like(hyper.gamma, len(shift)),
    )
    mean = jnp.concatenate([expected.posterior.mean, shift[:, n:] / precision[:, n:]], axis=1)
    return mean, jnp.concatenate([expected.posterior.variance, 1 / precision[:, n:]], axis=1), expected


class GampMemory(NamedTuple):
    messages: GampMessages
    damping: Scalar
    last_step: Inexact[Array, "t n"]


class _InnerLoop(NamedTuple):
    memory: GampMemory
    expected: Expectations
    change: Scalar
    iterations: Int[Array, ""]


class GampEStep(EStep):
    """The iteration, run to convergence. Its unknowns are the messages, and the damping that the run ended on."""

    channel: Channel
    damping: Scalar
    adaptive: bool = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)

    def first_memory(self, hyper: Hyper, guess: Moments) -> GampMemory:
        # (I2) and (I3) from nothing; from a warm start, the s that goes with its mean.
        residual = self.problem.matrix.operator.forward(guess.mean) - self.problem.y
        consistent = jnp.any(guess.mean != 0) & (jnp.mean(abs2(residual)) < CONSISTENT * hyper.noise_var)
        messages = GampMessages(guess.mean, jnp.where(consistent, residual / hyper.noise_var, 0), guess.variance)
        if self.channel.extra:
            messages = _extend_messages(self.channel, messages)
        return GampMemory(messages, self.damping.astype(hyper.gamma.dtype), jnp.zeros_like(guess.mean))

    def run(self, hyper: Hyper, memory: GampMemory, tol: Scalar, unrolled: bool) -> EStepResult:
        n = len(hyper.gamma)

        def advance(loop: _InnerLoop) -> _InnerLoop:
            last, damping, last_step = loop.memory
            messages, expected = iterate_ggamp(self.channel, hyper, damping, last)
            x = messages.x[:, :n]
            step = x - last.x[:, :n]
            if self.adaptive:
                products = abs2(step), abs2(last_step), inner(step, last_step), abs2(x)
                damping = tighten_damping(damping, Swing(*map(jnp.sum, products)))
            change = relative_change(abs2(step), x, hyper)
            return _InnerLoop(GampMemory(messages, damping, step), expected, change, loop.iterations + 1)

        def going(loop: _InnerLoop) -> Flag:
            return (loop.change >= tol) & (loop.iterations < self.max_iterations)  # (A9), (E15)

        if self.max_iterations > 1:  # the step before the M-step says nothing about this E-step's stability
            memory = memory._replace(last_step=jnp.zeros_like(memory.last_step))
        first = _InnerLoop(
            memory=memory,
            expected=Expectations.before_any_step(hyper, Moments.zeros_like(memory.last_step)),
            change=jnp.full_like(tol, jnp.inf),
            iterations=jnp.zeros_like(tol, jnp.int32),
        )
        last = repeat(going, advance, first, self.max_iterations, unrolled)
        return EStepResult(self._with_damped_mean(last.expected, last.memory.messages), last.memory, last.iterations)

    def refresh(self, hyper: Hyper, unknowns: tuple[GampMessages, Scalar]) -> tuple[Expectations, Any]:
        theta = lax.stop_gradient(unknowns[1])
        messages, expected = iterate_ggamp(self.channel, hyper, theta, unknowns[0])
        return self._with_damped_mean(expected, messages), (messages, theta)

    def unknowns(self, memory: GampMemory) -> tuple[GampMessages, Scalar]:
        return memory.messages, memory.damping

    def units(self, noise_var: Scalar, unknowns: tuple[GampMessages, Scalar]) -> tuple[GampMessages, Scalar]:
        return GampMessages(jnp.sqrt(noise_var), 1 / jnp.sqrt(noise_var), noise_var), jnp.ones_like(noise_var)

    @property
    def is_exact(self) -> bool:
        return False

    def is_trusted(self, hyper: Hyper, expected: Expectations) -> Flag:
        problem = self.problem
        matrix = problem.matrix
        if is_dense(matrix):
            m, n = matrix.shape
            centred = self.channel.a.to_dense()[:m, :n]
            sketch = make_probes(m, centred.dtype) @ centred
            coherence = measure_coherence(sketch)
            local = overlaps_locally(matrix.operator.to_dense(), sketch, m)
        else:
            assert matrix.survey is not None
            coherence = matrix.survey.coherence
            local = matrix.survey.local
        freedom = problem.measurements - jnp.sum(count_determined(hyper, expected))
        misfit = problem.misfit(expected.posterior.mean) / hyper.noise_var
        fits = fits_like_noise(misfit, freedom, MOST_MATRIX_MISFIT if is_dense(matrix) else MOST_MISFIT)
        return (coherence < MOST_COHERENCE) & ~local & fits

    def _with_damped_mean(self, expected: Expectations, messages: GampMessages) -> Expectations:
        posterior = expected.posterior._replace(mean=messages.x[:, : len(expected.fit)])
        return expected._replace(posterior=posterior, misfit=self.problem.misfit(posterior.mean))


class GGAMP(EMSolver):
    """The paper's algorithm: Table I, or Table II for several frames. An operator gets scalar variances.

    Args:
        damping: θ_s = θ_x in (0, 1]; by default from the paper's rule.
        adaptive: Whether to damp harder when an E-step starts to diverge.
        mean_removal: Whether to remove a matrix's mean; by default if it dominates the matrix.
        hyperprior: A prior on γ; flat if left out.
        max_inner_steps: The paper's K_max.
    """

    method = Method.GGAMP
    max_steps = 3000

    damping: Scalar | None
    adaptive: bool = eqx.field(static=True)
    mean_removal: bool | None = eqx.field(static=True)
    max_inner_steps: int = eqx.field(static=True)

    def __init__(
        self,
        damping: ArrayLike | None = None,
        *,
        adaptive: bool = True,
        mean_removal: bool | None = None,
        hyperprior: Hyperprior | None = None,
        max_inner_steps: int = 50,
    ) -> None:
        if max_inner_steps < 1:
            raise ValueError(f"max_inner_steps must be at least 1, not {max_inner_steps}.")
        self.update = check_update("em", hyperprior)
        self.hyperprior = hyperprior
        self.damping = check_damping(damping)
        self.adaptive = adaptive
        self.mean_removal = mean_removal
        self.max_inner_steps = int(max_inner_steps)

    def make_e_step(self, problem: Problem) -> EStep:
        if is_dense(problem.matrix):
            problem = problem.with_matrix(unrotate(store_unit_columns(problem.matrix)))
            channel, damping = _make_matrix_channel(problem, self.mean_removal)
        elif self.mean_removal:
            raise ValueError("mean_removal=True needs A as a matrix, not as a large operator.")
        else:
            problem = problem.with_matrix(rotate(problem.matrix, rough=False))
            channel, damping = _make_operator_channel(problem)
        return GampEStep(
            problem=problem,
            channel=channel,
            damping=damping if self.damping is None else self.damping,
            adaptive=self.adaptive,
            max_iterations=self.max_inner_steps,
        )


def _make_matrix_channel(problem: Problem, mean_removal: bool | None) -> tuple[Channel, Scalar]:
    """The channel, and the paper's damping for it."""
    a = problem.matrix.operator.to_dense()
    if mean_removal is not False:
        a = _remove_mean(a, wanted=_has_mean(frozen(a)) if mean_removal is None else jnp.array(True))
    extra = len(a) - problem.matrix.shape[0]
    channel = Channel(Dense(a), Dense(abs2(a)), jnp.pad(problem.y, ((0, 0), (0, extra))), extra)
    return channel, choose_damping(channel.a.shape, divide(channel.a.spectral_norm() ** 2, jnp.sum(abs2(a))))


def _make_operator_channel(problem: Problem) -> tuple[Channel, Scalar]:
    matrix = problem.matrix
    assert matrix.survey is not None
    squares = _EvenSquares(matrix.survey.row_energies, matrix.shape[1])
    return Channel(matrix.operator, squares, problem.y), choose_surveyed_damping(matrix)


class _EvenSquares(Operator):
    """S when every row spreads its energy evenly over the columns: scalar variances."""

    row_energies: Float[Array, " m"]

    def __init__(self, row_energies: Float[Array, " m"], columns: int) -> None:
        self.row_energies = row_energies
        self.shape = (len(row_energies), columns)
        self.dtype = row_energies.dtype

    def matvec(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.row_energies * jnp.mean(x)

    def rmatvec(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        return jnp.full(self.shape[1], jnp.sum(self.row_energies * y) / self.shape[1])


# Mean removal (Vila, Schniter, Rangan, Krzakala and Zdeborová): two more unknowns carry A's row and column means.


def _split_means(a: Rectangle) -> tuple[Inexact[Array, " m"], Inexact[Array, " n"]]:
    return jnp.mean(a, axis=1), jnp.mean(a, axis=0) - jnp.mean(a)


def _has_mean(a: Rectangle) -> Flag:
    g, c = _split_means(a)
    return jnp.sum(abs2(g[:, None] + c)) > DOMINANT_MEAN * Dense(a).spectral_norm() ** 2


def _remove_mean(a: Rectangle, wanted: Flag) -> Inexact[Array, "m+2 n+2"]:
    """The equivalent larger matrix. Unless `wanted`, the two new rows and columns are left unconnected."""
    m, n = a.shape
    g, c = (wanted * mean for mean in _split_means(a))
    centred = a - g[:, None] - c
    # Scales that give the new rows and columns the norms of the old; the floor covers A of rank one.
    energy = jnp.maximum(jnp.sum(abs2(centred)), 1e-6 * n)
    b12 = jnp.minimum(1, sqrt(divide(energy, n * jnp.sum(abs2(g)), 1.0)))
    b13 = jnp.sqrt(energy / (m * n))
    b21 = jnp.sqrt(energy / (m * (n + b12**2)))
    b31 = jnp.sqrt(energy / (m * (jnp.sum(abs2(c)) + b13**2)))
    columns = jnp.stack([b12 * g, jnp.full_like(g, wanted * b13)], axis=1)
    rows = jnp.stack([jnp.full_like(c, wanted * b21), b31 * c])
    return jnp.block([[centred, columns], [rows, -jnp.diag(jnp.stack([b21 * b12, b31 * b13]))]])


def _extend_messages(channel: Channel, messages: GampMessages) -> GampMessages:
    """Messages for the larger system that agree with those for the original one."""
    a = channel.a.to_dense()
    corner = -jnp.diag(a[-2:, -2:]).real
    rows = a[-2:, :-2] / corner[:, None]
    columns = a[:-2, -2:] / corner
    extra = GampMessages(
        x=messages.x @ rows.T,
        s=messages.s @ columns.conj(),
        tau_x=messages.tau_x @ abs2(rows).T + eps(a.dtype),  # the new rows have no noise, so this must not be zero
    )
    return GampMessages(*(jnp.concatenate(parts, axis=1) for parts in zip(messages, extra, strict=True)))
