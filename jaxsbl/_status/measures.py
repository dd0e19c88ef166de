"""What the tests look at. These functions measure; the limits are in `verdict`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import entr
from jaxtyping import Array, Float, Inexact, Int

from .._loop.driver import Iterate
from .._model.coherence import sample_columns, sketch_coherence, sketching_matrix
from .._model.prepared import is_dense
from .._model.problem import Hyper, Moments, Problem
from .._model.ridge import spectrum
from .._rules.estimates import determined, needed
from .._solvers.message_passing import MessagePassing
from .._solvers.pivots import Fit, like
from .._solvers.rotated import VectorAMP
from .._solvers.vamp import predicted
from .._support.numerics import Flag, Scalar, abs2, divide, half_dimension, inner, sqrt
from ..operators import Operator

Vector = Inexact[Array, "1 n"]

# A null direction shows within this many steps, or else the residual falls to a share too small to hide one.
MOST_STEPS, NEGLIGIBLE = 20, 1e-4
# On a steep spectrum the atoms have taken up the first direction or two, so one step sees nothing.
KRYLOV_STEPS, LEAST_PROBES = 5, 4


def overlap(e_step: MessagePassing | VectorAMP) -> tuple[Scalar, Flag]:
    """The largest cosine between two columns, as the E-step sees them; and whether columns overlap locally."""
    matrix = e_step.problem.matrix
    if isinstance(e_step, MessagePassing) and is_dense(matrix):
        (m, n), centred = matrix.shape, e_step.channel.a.to_dense()
        sketch = sketching_matrix(m, centred.dtype) @ centred[:m, :n]
        return sketch_coherence(sketch), sample_columns(matrix.operator)[1]
    assert matrix.survey is not None
    return matrix.survey.coherence, matrix.survey.local


def left_by_columns(problem: Problem, a: Operator, fit: Fit) -> Float[Array, "2"]:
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
    return divide(after + outside, before + outside) + NEGLIGIBLE


def misfit_and_freedom(e_step: MessagePassing | VectorAMP, state: Iterate) -> tuple[Scalar, Scalar]:
    """‖y − A mean‖² / σ², and the degrees of freedom left, which it should about equal."""
    problem, posterior = e_step.problem, state.moments.posterior
    if isinstance(e_step, VectorAMP):
        rows, messages = e_step.products(False), state.memory.messages
        misfit = jnp.sum(abs2(rows.y - rows.a.forward(posterior.mean))) + problem.leftover
        used = rows.columns * jnp.sum(jnp.minimum(messages.variance / messages.tau, 1))
    else:
        misfit, used = problem.misfit(posterior.mean), jnp.sum(determined(state.hyper, state.moments))
    return misfit / state.hyper.noise_var, jnp.maximum(problem.measurements - used, 1)


def noise_share(e_step: VectorAMP, state: Iterate) -> Scalar:
    """The share of the error in r that comes from the noise. The rest comes from the other coefficients."""
    rows, messages, noise_var = e_step.rows, state.memory.messages, state.hyper.noise_var
    gain = 1 / (noise_var + predicted(rows, messages))
    from_noise = divide((noise_var * gain**2) @ rows.energies * rows.columns, (gain @ rows.energies) ** 2, noise_var)
    return jnp.sum(from_noise) / jnp.sum(messages.tau)


def is_well_posed(e_step: VectorAMP, state: Iterate, least: float) -> Flag:
    """Whether the posterior's precision, scaled to a unit diagonal, has no eigenvalue below `least`.

    On a structured dictionary, message passing can explain one atom by a cluster of its neighbours. The fit is
    then perfect and the mean barely moves, so only the near dependence of those columns gives it away.
    """
    rows, messages, mean = e_step.products(False), state.memory.messages, state.moments.posterior.mean
    gain = 1 / (state.hyper.noise_var + jnp.mean(predicted(rows, messages), axis=0, keepdims=True))
    weights = divide(gain * rows.columns, gain[0] @ rows.energies)
    # The share of each coefficient's precision that comes from the data.
    share = divide(*(jnp.sum(part, axis=0, keepdims=True) for part in (inner(mean, messages.r), abs2(messages.r))))
    root = sqrt(share)

    def shifted(x: Vector) -> Vector:
        return (1 - share - least) * x + root * rows.a.adjoint(weights * rows.a.forward(root * x))

    return _is_definite(shifted, share * jnp.sign(jnp.sum(mean, axis=0, keepdims=True)))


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
    residual: Vector
    direction: Vector
    size: Scalar
    definite: Flag
    steps: Int[Array, ""]


def _is_definite(apply: Callable[[Vector], Vector], start: Vector) -> Flag:
    """Run conjugate gradients, and watch for a direction of negative curvature."""
    first = jnp.sum(abs2(start))

    def going(search: _Search) -> Flag:
        return search.definite & (search.size > NEGLIGIBLE * first) & (search.steps < MOST_STEPS)

    def step(search: _Search) -> _Search:
        image = apply(search.direction)
        curvature = jnp.sum(inner(image, search.direction))
        residual = search.residual - divide(search.size, curvature) * image
        size = jnp.sum(abs2(residual))
        direction = residual + size / search.size * search.direction
        return _Search(residual, direction, size, curvature > 0, search.steps + 1)

    return lax.while_loop(
        going, step, _Search(start, start, first, first >= 0, jnp.zeros_like(first, jnp.int32))
    ).definite
