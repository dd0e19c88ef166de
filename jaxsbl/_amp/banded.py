"""Vector AMP on an uneven operator: the linear half by conjugate gradients, and a variance for each band.

A blur hides some bands almost entirely and leaves others sharp. With one variance for all columns the run diverges.
"""

import dataclasses
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._core.guess import Guess
from .._core.loop import Options, Run
from .._core.problem import ColumnPrior, Problem
from .._core.solver import Found
from .._core.survey import SAMPLED_COLUMNS, sample_columns
from .._numerics.arrays import Flag, Scalar, abs2, divide, eps, frozen, real_dtype
from .._solution import Method, Status
from .iteration import AmpMessages, LinearModel, OverColumns, PerDictionary, Pooled, Residual, sum_per_mode
from .rotated import AmpRest, Rotated, fits_the_data
from .run import VectorAMP
from .weighing import choose_cosines

Systems = Inexact[Array, "2 t 1 n"]  # that of the data, and that of the probe

# The first θ, and the share of the mean's last step that counts as error. Without that, images diverged at θ = 0.7.
DAMPING = 0.5
RESTLESSNESS = 1.5
# Each linear half starts from the last, so it need only cut its residual by this factor, in at most so many steps.
REDUCTION = 0.1
MOST_STEPS = 50
# Derivatives start from nothing, and need the systems solved.
MOST_FULL_STEPS = 5000
# Bands with fewer columns share one variance, which the probe could not measure for each.
LEAST_BAND = 32
# At this slope of the profile, coefficients are alike in the user's units. Below it, weak columns get huge ones.
EQUAL_SLOPE = 2.0
# The next three hold where columns overlap locally, as in an image. The coefficients that a blur weakens are smaller.
LOCAL_SLOPE = 3.5
# Doubtful coefficients lie together along edges, and so disturb each other this much more than their average says.
LOCAL_UNEVENNESS = 1.2
# In learning the mixture, a band counts as at most this many columns. Otherwise the large, fine bands set its tails
# from the other bands' errors, which they then take for coefficients. That cost up to 2 dB on blurred photographs.
MOST_SAY = 64
# Without bands, columns of like norm make one. These are the shares of the columns that are stronger than each.
STRONGER = np.array([48, 32, 16, 8, 4, 2]) / 64


class BandedModel(LinearModel):
    """In the coordinates u = (x − centre) / √width, the posterior's precision is I + BᴴB, where B = A √width / σ.

    The probe is the same problem with random signs for y and for the prior's mean. Its solution is a draw of the
    posterior's error, and what it takes from the prior's mean has the rest of the unit variance. The signs are fixed,
    so the run has fixed points.
    """

    bands: Int[Array, " n"]
    band_count: int = eqx.field(static=True)
    resumes: ClassVar[bool] = False
    damps_sites: ClassVar[bool] = True
    # A band that the data barely see would take the errors of the others for a few huge coefficients.
    learns_odds: ClassVar[bool] = False

    def pool(self, values: Float[Array, "t 1 n"]) -> Pooled:
        terms = jnp.concatenate([self.seen * values[:, 0], self.seen.astype(values.dtype)])
        sums = jax.ops.segment_sum(terms.T, self.bands, self.band_count).T
        return divide(sums[:-1], sums[-1:], 1.0)[:, None, self.bands]

    def adopt(self, messages: AmpMessages) -> AmpMessages:
        spread = partial(jnp.broadcast_to, shape=messages.r.shape)
        return messages._replace(
            width=spread(messages.width),
            variance=spread(messages.variance),
            tau=spread(messages.tau),
            solved=jnp.stack([messages.r, self._draw_signs(0, messages.r)]),
        )

    def update_from_data(
        self,
        noise_var: PerDictionary,
        theta: Scalar,
        last: AmpMessages,
        holding: Flag | bool,
        precise: Flag | bool,
        unrolled: bool,
    ) -> tuple[AmpMessages, Residual]:
        assert last.solved is not None
        deviation = jnp.sqrt(last.width)
        sigma = jnp.sqrt(noise_var)
        signs = self._draw_signs(0, last.r)
        rows = jnp.stack([(self.y - self.forward(last.centre)) / sigma, self._draw_signs(1, self.y)])
        start = last.solved.at[0].set((last.solved[0] - last.centre) / deviation)
        means = jnp.stack([jnp.zeros_like(signs), signs])
        step, error = u = self._solve(deviation / sigma, rows, means, start, precise is True, unrolled)
        left, probe_left = rows - jax.vmap(self.forward)(deviation / sigma * u)

        kept = self.pool(abs2(error))
        lost = self.pool(abs2(signs - error)) + eps(kept.dtype)
        messages = last._replace(
            r=last.centre + (1 + kept / lost) * deviation * step,
            tau=jnp.maximum(last.width * kept / lost, noise_var),
            solved=jnp.stack([last.centre + deviation * step, error]),
        )
        # Each count is noisy, but their ratio is good to a small share of the lesser one.
        determined = sum_per_mode(self.seen * lost / (kept + lost))
        free = sum_per_mode(abs2(probe_left))
        leverage = jnp.broadcast_to(determined / (determined + free), left.shape)
        return messages, Residual(s=left / sigma, freedom=sum_per_mode(1 - leverage) / noise_var, leverage=leverage)

    def _solve(
        self, gain: Pooled, rows: Array, means: Systems, start: Systems, precise: bool, unrolled: bool
    ) -> Systems:
        """Move towards the u that minimises ‖rows − A gain u‖² + ‖u − means‖², in each system.

        An `unrolled` step goes all the way. A `precise` one has the derivatives of that solution.
        """

        def apply_precision(u: OverColumns) -> OverColumns:
            return u + gain * self.adjoint(self.forward(gain * u))

        def find_slope(u: Systems) -> Systems:
            return gain * jax.vmap(self.adjoint)(rows - jax.vmap(self.forward)(gain * u)) + means - u

        def correct(slope: Systems, tol: float, steps: int) -> Systems:
            return jax.vmap(lambda own: cg(apply_precision, own, tol=tol, maxiter=steps)[0])(slope)

        correct_fully = partial(correct, tol=eps(gain.dtype) ** 0.7, steps=MOST_FULL_STEPS)
        if unrolled:
            return start + correct_fully(find_slope(start))
        u = lax.stop_gradient(start + correct(find_slope(start), REDUCTION, MOST_STEPS))
        if not precise:
            return u
        slope = find_slope(u)
        return u + correct_fully(slope - lax.stop_gradient(slope))

    def _draw_signs(self, seed: int, like: Array) -> Array:
        return jax.random.rademacher(jax.random.key(seed), like.shape, jnp.int8).astype(like.dtype)


class BandedRest(NamedTuple):
    """Its type tells the default which solver is to follow it."""

    amp: AmpRest


class Banded(Rotated):
    """What `Rotated` turns to on an uneven operator."""

    method = Method.BANDED

    def __init__(self, damping: Scalar | None = None) -> None:
        self.damping = damping

    def bind(self, problem: Problem, rough: bool = False) -> VectorAMP:
        problem = problem.with_matrix(dataclasses.replace(problem.matrix, rough=rough))
        matrix = problem.matrix
        m, n = matrix.shape
        one = jnp.ones((1, 1), real_dtype(problem.y.dtype))
        cosines = choose_cosines(problem)
        seen = matrix.column_norms > 0
        bands, band_count = _find_bands(problem)
        sizes = _count_members(seen, bands, band_count).astype(one.dtype)
        _, is_local = sample_columns(frozen(matrix.operator), SAMPLED_COLUMNS)
        model = BandedModel(
            a=matrix.operator,
            y=cosines.basis.to_modes(problem.y)[:, None],
            energies=jnp.broadcast_to(n / m * one, (1, m)),
            phi=one,
            peak=one,
            restlessness=RESTLESSNESS * one[0, 0],
            seen=seen[None],
            columns=matrix.seen_columns[:, None],
            say=seen * jnp.where(is_local, MOST_SAY / jnp.maximum(sizes, MOST_SAY), 1),
            unevenness=jnp.where(is_local, LOCAL_UNEVENNESS, 1).astype(one.dtype),
            usual_slope=jnp.where(is_local, LOCAL_SLOPE, EQUAL_SLOPE).astype(one.dtype),
            is_matrix=False,
            bands=bands,
            band_count=band_count,
        )
        amp = VectorAMP(
            problem, model, cosines, jnp.asarray(DAMPING if self.damping is None else self.damping, one.dtype)
        )
        return amp if problem.given.gamma is None else amp.hold(problem.given.gamma)

    def search(self, problem: Problem, start: Guess | None, options: Options) -> Found:
        answer, rest = super().search(problem, start, options)
        return Found(answer, BandedRest(rest))

    def judge(self, amp: VectorAMP, run: Run) -> Run:
        if amp.problem.given.gamma is not None:
            return run
        amp, state = frozen((amp, run.state))
        run = run.judge(trusted=fits_the_data(amp.with_sites(state.unknowns.sites), state), ambiguous=jnp.array(False))
        # On spikes under a narrow band of frequencies it wanders for ever, and more steps would not help.
        is_lost = run.running & ~run.settled & (run.steps >= self.max_steps)
        return run._replace(status=jnp.where(is_lost, Status.UNRELIABLE.value, run.status))

    def bind_again(self, problem: Problem, rest: AmpRest) -> VectorAMP:
        return self.bind(problem)


def _find_bands(problem: Problem) -> tuple[Int[Array, " n"], int]:
    """Label the columns that share a variance, and count the labels."""
    prior = problem.structure.prior
    if prior.bands is None:  # an operator's own serve here even if the prior does not use them
        prior = ColumnPrior().with_bands_of(problem.matrix.operator)
    norms = lax.stop_gradient(problem.matrix.column_norms)
    if prior.bands is not None:
        bands = prior.bands
        count = prior.band_count
    else:
        edges = jnp.quantile(norms, jnp.asarray(1 - STRONGER, norms.dtype))
        bands = jnp.sum(norms[:, None] > 1.001 * edges[None], axis=1)  # norms that differ by rounding are alike
        count = len(STRONGER) + 1
    return jnp.where(_count_members(norms > 0, bands, count) < LEAST_BAND, count, bands), count + 1


def _count_members(seen: Bool[Array, " n"], bands: Int[Array, " n"], band_count: int) -> Int[Array, " n"]:
    """Give each column the number of `seen` columns in its band."""
    return jax.ops.segment_sum(seen.astype(jnp.int32), bands, band_count)[bands]
