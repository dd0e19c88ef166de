"""Vector AMP under a learned prior: one iteration for each M-step. The frames stay in the cosine basis throughout."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.cosines import Cosines, Inverse, Smoother, inverse_covariance, smoother
from .._core.damping import Swing, Watcher
from .._core.frames import Chain, not_negative
from .._core.hyper import Estimate
from .._core.problem import Problem
from .._core.rotation import ROUGH_TOL
from .._core.solver import Algorithm, Step
from .._em.rule import Hold
from .._likelihoods.sites import Sites
from .._numerics.kernels import in_one_kernel, totals
from .._numerics.scalars import Flag, Scalar, abs2, divide, eps, inner, single, sqrt
from .learned import correlation_estimate, noise_estimate
from .mixture import Logs, Mixture, improved, with_momentum
from .vamp import (
    ByDictionary,
    ByMode,
    Columns,
    Messages,
    Residual,
    Rows,
    Unknowns,
    by_mode,
    from_data,
    from_prior,
    side_by_side,
)
from .vamp_start import first_unknowns
from .weighing import Weighed, weigh_one_frame
from .weighing_frames import Frames, weigh_frames
from .weighing_positive import cut_at_zero, in_modes

# The default tolerance, as the mean's squared step over its variance: 0.1% of a standard deviation. For the estimate
# 1.5% is enough, but the gradient of a squared error is only as accurate as the mean at which it is taken.
FINAL_MOVEMENT, ENOUGH_MOVEMENT = 1e-6, 2.4e-4
# At a looser `tol` the variance must be steady too, or slow stretches on ill-conditioned matrices pass for the end.
STEADY_VARIANCE = 2e-3

Learned = tuple[Mixture, ByDictionary, Scalar]


class Posterior(NamedTuple):
    unknowns: Unknowns  # the next
    mean: Columns
    variance: Float[Array, "t f n"]
    residual: Residual


class Iterate(NamedTuple):
    unknowns: Unknowns
    mean: Columns
    heading: Columns  # of the last step, in float32 and at unit length
    momentum: Logs  # the last step of the prior
    tol: Scalar  # the default, as of the last step
    watcher: Watcher

    @property
    def noise_var(self) -> Scalar:
        sites = self.unknowns.sites
        return self.unknowns.noise_var if sites is None else jnp.mean(sites.noise_var)

    @property
    def beta(self) -> Scalar:
        return self.unknowns.beta


class VectorAMP(Algorithm):
    """While it is `holding`, the prior is Gaussian with the variances `gamma`, and nothing is learned."""

    _problem: Problem
    rows: Rows
    cosines: Cosines
    damping: Scalar
    gamma: Float[Array, " n"] | None = None
    holding: Flag | bool = False

    @property
    def problem(self) -> Problem:
        return self._problem

    def held(self, gamma: Float[Array, " n"], holding: Flag | bool = True) -> "VectorAMP":
        return dataclasses.replace(self, gamma=gamma, holding=holding)

    def gaussian(self, sites: Sites | None) -> "VectorAMP":
        """The same, on the `sites`' surrogate if there are any."""
        return self

    def begin(self, start: Estimate | None) -> Iterate:
        unknowns, mean = first_unknowns(self.problem, self.rows, self.cosines, start)
        heading, momentum = jnp.zeros_like(single(mean)), jnp.zeros_like(unknowns.prior.logs)
        return Iterate(unknowns, mean, heading, momentum, jnp.ones_like(self.damping), Watcher.first(self.damping))

    def step(self, state: Iterate, tol: Scalar | None, unrolled: bool) -> Step:
        rows, watcher = self.rows, state.watcher
        # The default tolerance tightens as the error falls, so float64 is used for the last steps at most.
        precise = (state.tol if tol is None else tol) < ROUGH_TOL
        # Damping blends in the last messages, and the first step has none. Only the damping of x tightens: slowing
        # s as well would leave a cycle as it is, only slower.
        theta_s, theta_x = (jnp.where(watcher.steps > 0, theta, 1) for theta in (self.damping, watcher.damping))
        unknowns, mean, variance, _ = self.posterior(state.unknowns, theta_s, precise)
        messages, wanted, noise_vars, beta, _ = unknowns
        step = mean - state.mean
        errors, steps, *others = by_mode(variance, abs2(step), inner(step, state.heading), abs2(mean))
        messages = from_prior(rows, theta_x, messages, mean, errors, steps)
        prior, momentum = with_momentum(state.unknowns.prior, wanted, state.momentum, watcher.damping / self.damping)

        report, scale, watcher = _progress(watcher, self.holding, noise_vars, beta, errors, steps, *others)
        if self.problem.given.gamma is not None:
            exact = Hold().tolerance(report.tol)
            report = report._replace(tol=exact, enough=exact)
        unknowns = unknowns._replace(messages=messages, prior=prior)
        return report._replace(state=Iterate(unknowns, mean, single(scale * step), momentum, report.tol, watcher))

    def refresh(self, unknowns: Unknowns, theta_x: Scalar) -> Unknowns:
        """A step in full precision, without what vanishes at a fixed point."""
        unknowns, mean, variance, _ = self.posterior(unknowns, lax.stop_gradient(self.damping), True)
        messages = from_prior(self.rows, theta_x, unknowns.messages, mean, by_mode(variance)[0], 0.0)
        return unknowns._replace(messages=messages)

    def weigh(self, unknowns: Unknowns, precise: bool = False) -> Weighed:
        """The learned prior's levels, against each coefficient's r."""
        (messages, prior, _, beta, _), ties, seen = unknowns, self.problem.ties, self.rows.seen
        r, rough = side_by_side(messages.r), self.problem.matrix.rough and not precise
        if len(r) > 1 or self.problem.structure.positive:
            precision = 1 / messages.tau[:, 0] if ties is None else self._precision(messages)
            weighed = weigh_frames(self._inverse(beta), prior.logs, r, precision, ties)
            return cut_at_zero(weighed, self.cosines, beta) if self.problem.structure.positive else weighed
        if ties is None:
            return weigh_one_frame(prior.logs, r, messages.tau, None, None, rough)
        return weigh_one_frame(prior.logs, r, jnp.broadcast_to(messages.tau[0], seen.shape), seen.ravel(), ties, rough)

    def given_gamma(self, unknowns: Unknowns) -> Chain:
        """The posterior at the γ that are held, frame by frame."""
        posterior = self._smoother(unknowns).in_frames(self.cosines, side_by_side(unknowns.messages.r))
        return not_negative(posterior)[1] if self.problem.structure.positive else posterior

    def posterior(self, last: Unknowns, theta: Scalar, precise: Flag | bool) -> Posterior:
        """The linear half and the M-step."""
        rows, given, sign = self.rows, self.problem.given, self.cosines.sign
        noise_vars = last.noise_vars if given.noise_var is None else jnp.full_like(rows.phi, given.noise_var)
        messages, residual = from_data(rows, noise_vars, theta, last.messages, self.holding, precise)
        now = Unknowns(messages, last.prior, noise_vars, last.beta if given.beta is None else given.beta)

        def hold() -> tuple[Learned, Array, Array]:
            if self.problem.structure.positive:
                return now[1:4], *in_modes(self.cosines, self.given_gamma(now))
            held = self._smoother(now)
            return now[1:4], held.mean(side_by_side(messages.r)), held.variance

        def learn() -> tuple[Learned, Array, Array]:
            weighed, seen, beta = self.weigh(now, precise is True), rows.seen.ravel(), now.beta
            prior = improved(now.prior, weighed, seen, messages.tau)
            if given.beta is None:
                assert isinstance(weighed, Frames)
                signed, factor = correlation_estimate(sign * beta, weighed, seen)
                prior, beta = Mixture(prior.logs.at[1, 1:].add(jnp.log(factor))), sign * signed
            return (prior, self._noise_vars(noise_vars, residual), beta), *weighed.moments()

        if isinstance(self.holding, bool):
            learned, mean, variance = hold() if self.holding else learn()
        else:
            learned, mean, variance = lax.cond(self.holding, hold, learn)
        shape = messages.r.shape
        mean = jnp.where(rows.seen, mean.reshape(shape), 0) if self.problem.structure.positive else mean.reshape(shape)
        variance = jnp.where(rows.seen, variance.reshape(shape), 0)
        return Posterior(Unknowns(messages, *learned), mean, variance, residual)

    def _smoother(self, unknowns: Unknowns) -> Smoother:
        assert self.gamma is not None
        return smoother(self._inverse(unknowns.beta), self.gamma, self._precision(unknowns.messages))

    def _noise_vars(self, noise_vars: ByDictionary, residual: Residual) -> ByDictionary:
        problem, (frames, count, m) = self.problem, self.rows.y.shape
        if problem.given.noise_var is not None:
            return noise_vars
        misfit, freedom = (jnp.sum(part, axis=0) for part in residual[:2])
        misfit = noise_vars**2 * misfit + problem.leftover.reshape(-1, 1)
        freedom = noise_vars * freedom + (problem.measurements / count - frames * m)
        return noise_estimate(noise_vars, misfit, freedom, problem.energy / (problem.measurements / count))

    def _precision(self, messages: Messages) -> Float[Array, "t n"]:
        return side_by_side(jnp.where(self.rows.seen, 1 / messages.tau, 0))

    def _inverse(self, beta: Scalar) -> Inverse:
        return inverse_covariance(self.cosines.sign * beta, self.problem.frames)


def tolerances(error: Scalar, power: Scalar) -> tuple[Scalar, Scalar]:
    """The default tolerance, and the one that is enough, for a mean with this `power` and expected squared `error`."""
    doubt, jitter = jnp.minimum(error / power, 1), (30 * eps(power.dtype)) ** 2
    return jnp.maximum(FINAL_MOVEMENT * doubt, jitter), jnp.maximum(ENOUGH_MOVEMENT * doubt, jitter)


@in_one_kernel
def _progress(
    watcher: Watcher, holding: Flag | bool, noise_vars: ByDictionary, beta: Scalar, *sums: ByMode
) -> tuple[Step, Scalar, Watcher]:
    """A step's report, without its state; the factor that gives it unit length; and the next `watcher`."""
    (error, size, onward, power), noise_var = totals(*sums), jnp.mean(noise_vars)
    power += eps(power.dtype) * len(sums[0]) * noise_var  # so that a mean of zero has not changed
    change = size / (watcher.damping**2 * power)  # heavy damping must not pass for convergence
    change = jnp.where(jnp.isfinite(error + noise_var + beta), change, jnp.nan)
    tol, enough = tolerances(error, power)
    steady = holding | (change < tol) | (jnp.abs(error - watcher.error) <= STEADY_VARIANCE * error)
    swing = Swing(size, watcher.size, onward * sqrt(watcher.size), power)
    return Step(None, change, tol, enough, steady), divide(1, sqrt(size)), watcher.after(swing, error)
