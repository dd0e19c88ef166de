"""What the tests look at. These functions measure; the limits are in `verdict`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import entr
from jaxtyping import Array, Float, Inexact, Int

from .._amp.vamp import Columns, Rows, by_mode, predicted
from .._amp.vector_amp import Iterate, VectorAMP
from .._em.estimates import needed
from .._em.message_passing import MessagePassing
from .._numerics.kernels import in_one_kernel, totals
from .._numerics.scalars import Flag, Scalar, abs2, divide, half_dimension, inner, sqrt
from .coherence import overlaps_locally, sketch_coherence, sketching_matrix
from .hyper import Hyper, Moments
from .prepared import is_dense
from .problem import Problem
from .ridge import spectrum
from .rotation import ROUGH_TOL

Vector = Inexact[Array, "1 f n"]

# A null direction shows within this many steps, or else the residual falls to a share too small to hide one.
MOST_STEPS, NEGLIGIBLE = 20, 1e-4


def overlap(e_step: MessagePassing | VectorAMP) -> tuple[Scalar, Flag]:
    """The largest cosine between two columns, as the E-step sees them; and whether columns overlap locally."""
    matrix = e_step.problem.matrix
    if isinstance(e_step, MessagePassing) and is_dense(matrix):
        (m, n), centred = matrix.shape, e_step.channel.a.to_dense()
        sketch = sketching_matrix(m, centred.dtype) @ centred[:m, :n]
        return sketch_coherence(sketch), overlaps_locally(matrix.operator.to_dense(), sketch, m)
    assert matrix.survey is not None
    return jnp.max(matrix.survey.coherence), jnp.any(matrix.survey.local)


class Symptoms(NamedTuple):
    misfit: Scalar  # ‖y − A mean‖² / σ²
    freedom: Scalar  # the degrees of freedom left, which that should about equal
    error: Scalar  # the variance that the run admits to, over σ²
    noise_share: Scalar  # of the error in r. The rest comes from the other coefficients
    well_posed: Flag


def symptoms(amp: VectorAMP, state: Iterate, least_eigenvalue: float) -> Symptoms:
    problem, rows, (messages, _, noise_vars, *_) = amp.problem, amp.rows, state.unknowns
    gain = 1 / (noise_vars + predicted(rows, messages))
    squares = abs2(rows.y - rows.forward(state.mean)) - ROUGH_TOL * abs2(rows.y)  # less what float32 could add
    squares, noise, sharpness = by_mode(squares, noise_vars * gain * gain * rows.energies, gain * rows.energies)
    weights = jnp.mean(divide(rows.columns, sharpness) * gain, axis=0, keepdims=True)  # AᴴWA has a unit diagonal
    return Symptoms(
        jnp.sum((jnp.sum(squares, axis=0) + problem.leftover.reshape(-1, 1)) / noise_vars),
        problem.measurements - jnp.sum(rows.columns * jnp.minimum(messages.variance / messages.tau, 1)),
        state.watcher.error / state.unknowns.noise_var,
        jnp.sum(divide(noise * rows.columns, sharpness**2, noise_vars)) / jnp.sum(messages.tau),
        _is_well_posed(rows, weights, state.mean, _data_share(amp, state), least_eigenvalue),
    )


def _data_share(amp: VectorAMP, state: Iterate) -> Vector:
    """The share of each coefficient's precision that comes from the data."""
    r, tau = state.unknowns.messages[-2:]
    # Under x ≥ 0 the mean does not vanish with r.
    power = abs2(r) + tau if amp.problem.structure.positive else abs2(r)
    return divide(*(jnp.sum(part, axis=0, keepdims=True) for part in (inner(state.mean, r), power)))


def _is_well_posed(rows: Rows, weights: Float[Array, "1 f m"], mean: Columns, share: Vector, least: float) -> Flag:
    """Whether the posterior's precision, scaled to a unit diagonal, has no eigenvalue below `least`.

    On a structured dictionary, message passing can explain one atom by a cluster of its neighbours. The fit is
    then perfect and the mean barely moves, so only the near dependence of those columns gives it away.
    """
    root = sqrt(share)

    def shifted(x: Vector) -> Vector:
        return (1 - least) * x + root * (rows.adjoint(weights * rows.forward(root * x)) - root * x)

    return _is_definite(shifted, root**2 * jnp.sign(jnp.sum(mean, axis=0, keepdims=True)))


def choice_and_checks(problem: Problem, hyper: Hyper, moments: Moments) -> tuple[Scalar, Scalar, Scalar]:
    """The nats that it takes to choose the support, the nats that check it, and the share of x that A sees.

    Beyond the phase transition SBL still comes to rest, on a support that fits y perfectly and is wrong. Counting
    gives it away: so few measurements are left to check the fit that one of the many supports was bound to pass.
    """
    n, size = len(hyper.gamma), needed(hyper, moments) / problem.frames
    units = n if problem.ties is None else len(problem.ties.groups.sizes)
    choice = units * (entr(size / n) + entr(1 - size / n))  # about the logarithm of the binomial coefficient

    # The support takes up the strongest directions of A. Each of the others checks it, by its SNR.
    snr = spectrum(problem) * jnp.mean(hyper.gamma) / hyper.noise_var
    spare = jnp.clip(len(snr) - size - jnp.arange(len(snr), dtype=snr.dtype), 0, 1)
    checks = half_dimension(problem.y.dtype) * problem.frames * jnp.sum(spare * jnp.log1p(snr))
    return choice, checks, jnp.sum(snr / (1 + snr)) / n


def weak_share(problem: Problem, hyper: Hyper) -> Scalar:
    """The share of Σγ outside the M / 2 largest."""
    weak = jnp.sort(hyper.gamma, descending=True)[problem.matrix.shape[0] // 2 :]
    return divide(jnp.sum(weak), jnp.sum(hyper.gamma))


class _Search(NamedTuple):
    size: Scalar  # of the last residual, squared
    least_size: Scalar
    curvature: Scalar  # along the last direction
    steps: Int[Array, ""]


def _is_definite(apply: Callable[[Vector], Vector], start: Vector) -> Flag:
    """Run conjugate gradients, in Chronopoulos and Gear's form, and watch for a direction of negative curvature."""

    def going(state: tuple[Vector, Vector, _Search]) -> Flag:
        size, least_size, curvature, steps = state[2]
        return (curvature > 0) & (size > least_size) & (steps <= MOST_STEPS)

    def step(state: tuple[Vector, Vector, _Search]) -> tuple[Vector, Vector, _Search]:
        residual, last_image, search = state
        image = apply(residual)
        kept, length, search = _lengths(search, *totals(abs2(residual), inner(image, residual)))
        image += kept * last_image  # of the direction, which itself is not needed
        return residual - length * image, image, search

    zero = jnp.zeros_like(start.real, shape=())
    first = _Search(zero + jnp.inf, zero, zero + 1, zero.astype(jnp.int32))
    return lax.while_loop(going, step, (start, jnp.zeros_like(start), first))[2].curvature > 0


@in_one_kernel
def _lengths(last: _Search, size: Scalar, form: Scalar) -> tuple[Scalar, Scalar, _Search]:
    """The share of the last direction to keep, and the length of the step."""
    kept, least_size = size / last.size, jnp.where(last.steps == 0, NEGLIGIBLE * size, last.least_size)
    curvature = jnp.where(size > least_size, form - kept**2 * last.curvature, 1)
    return kept, divide(size, curvature), _Search(size, least_size, curvature, last.steps + 1)
