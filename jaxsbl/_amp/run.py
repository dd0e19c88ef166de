"""Vector AMP under a learned prior: one iteration for each M-step. The frames stay in the cosine basis throughout."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._core.frames import Moments, cut_off_negatives, lag_correlation
from .._core.gaussian import estimate_noise
from .._core.guess import Guess, complete_guess
from .._core.loop import Algorithm, Step, choose_tolerances, held_tolerance
from .._core.problem import Problem
from .._core.rotation import ROUGH_TOL
from .._core.sites import Sites
from .._core.survey import LEAST_DAMPING, Swing, tighten_damping
from .._numerics.arrays import Flag, Scalar, abs2, divide, eps, inner, select, sqrt, to_single
from .._numerics.control import anywhere, branch
from .iteration import (
    AmpMessages,
    LinearModel,
    OverColumns,
    PerDictionary,
    Residual,
    join_dictionaries,
    slow_residual,
    sum_per_mode,
    update_from_prior,
)
from .prior import Mixture, MixtureLogs, add_momentum, improve_mixture, learn_beta_and_scale
from .profile import Profile, begin_if_shown, improve_profile, is_in_use, shape_priors, start_profile
from .weighing import (
    Cosines,
    FramesWeighing,
    PriorPrecision,
    Smoother,
    Weighing,
    invert_prior,
    make_smoother,
    to_shared_modes,
    weigh_frames,
    weigh_one_frame,
    weigh_positive,
)

# The first guess is that this share of the measurements is needed. Twice as much took a tenth more steps.
FIRST_LOAD = 0.3
# At a looser `tol` the variance must be steady too, or slow stretches on ill-conditioned matrices pass for the end.
STEADY_VARIANCE = 2e-3
# Cycles take two to six steps, so a window of this many shows them. One or two tightenings of θ end most.
WINDOW = 10
TIGHTENING = 0.7
# Near the phase transition the mean wanders too, but its variance falls by more than this factor in a window.
PROGRESS = 0.95
# Steps that follow each other with a larger cosine than this are on their way somewhere.
STRAIGHT = 0.95


class Unknowns(NamedTuple):
    """What one iteration hands to the next."""

    messages: AmpMessages
    prior: Mixture
    noise_vars: PerDictionary
    beta: Scalar
    sites: Sites | None = None
    profile: Profile | None = None

    @property
    def noise_var(self) -> Scalar:
        return jnp.mean(self.noise_vars)


class Denoised(NamedTuple):
    """The outcome of the linear half and the M-step."""

    unknowns: Unknowns
    mean: OverColumns
    variance: Float[Array, "t f n"]


class Watcher(NamedTuple):
    """Lowers θ when the mean grows no surer, and either swings back and forth or circles for a whole `WINDOW`."""

    damping: Scalar
    steps: Scalar
    size: Scalar  # of the last step, squared
    error: Scalar  # the posterior's total variance
    path: Scalar  # the squared steps since this window began
    agreement: Scalar  # their inner products with the steps before them
    last_path: Scalar
    least_error: Scalar  # at the end of any window

    @staticmethod
    def first(damping: Scalar) -> "Watcher":
        zero = jnp.zeros_like(damping)
        endless = jnp.full_like(damping, jnp.inf)
        return Watcher(
            damping,
            steps=zero,
            size=zero,
            error=zero,
            path=zero,
            agreement=zero,
            last_path=endless,
            least_error=endless,
        )

    def note_step(self, swing: Swing, error: Scalar) -> "Watcher":
        steady = jnp.abs(error - self.error) < (1 - PROGRESS) * error
        damping = jnp.where(steady, tighten_damping(self.damping, swing), self.damping)
        now = self._replace(
            damping=damping,
            steps=self.steps + 1,
            size=jnp.where(damping < self.damping, 0, swing.size),  # the next step comes too soon to show the effect
            error=error,
            path=self.path + swing.size,
            agreement=self.agreement + swing.agreement,
        )
        circles = (2 * now.path > self.last_path) & (now.agreement < STRAIGHT * now.path)
        stuck = circles & (error > PROGRESS * self.least_error) & swing.above_rounding
        lower = jnp.maximum(TIGHTENING * self.damping, jnp.minimum(self.damping, LEAST_DAMPING))
        next_window = now._replace(
            damping=jnp.where(stuck, lower, damping),
            path=jnp.zeros_like(error),
            agreement=jnp.zeros_like(error),
            last_path=now.path,
            least_error=jnp.minimum(error, self.least_error),
        )
        return select(now.steps % WINDOW == 0, next_window, now)


class AmpState(NamedTuple):
    unknowns: Unknowns
    mean: OverColumns
    heading: OverColumns  # of the last step, in float32 and at unit length
    momentum: MixtureLogs  # the last step of the prior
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
    """While it is `holding`, the prior is Gaussian with the variances `gamma`, and nothing is learned.

    Under a likelihood this is generalised vector AMP (Schniter, Rangan and Fletcher): each iteration also fits the
    sites anew. All rows share the sites' variance, so one rotation of A serves throughout.
    """

    _problem: Problem
    model: LinearModel
    cosines: Cosines
    damping: Scalar
    gamma: Float[Array, " n"] | None = None
    held_where: Flag | bool | None = None  # if not always; a plain `False` here would be traced in a user's loop

    @property
    def problem(self) -> Problem:
        return self._problem

    @property
    def holding(self) -> Flag | bool:
        return self.gamma is not None if self.held_where is None else self.held_where

    def hold(self, gamma: Float[Array, " n"], where: Flag | bool | None = None) -> "VectorAMP":
        return dataclasses.replace(self, gamma=gamma, held_where=where)

    def with_sites(self, sites: Sites | None) -> "VectorAMP":
        """The same, on the Gaussian problem that the `sites` make if there are any."""
        if sites is None:
            return self
        problem = self.problem.with_sites(sites)
        model = dataclasses.replace(self.model, y=self.cosines.basis.to_modes(problem.y)[:, None])
        return dataclasses.replace(self, _problem=problem, model=model)

    def begin(self, start: Guess | None) -> AmpState:
        unknowns, mean = _find_first_unknowns(self, start)
        return AmpState(
            unknowns=unknowns,
            mean=mean,
            heading=jnp.zeros_like(to_single(mean)),
            momentum=jnp.zeros_like(unknowns.prior.logs),
            tol=jnp.ones_like(self.damping),
            watcher=Watcher.first(self.damping),
        )

    def step(self, state: AmpState, tol: Scalar | None, unrolled: bool) -> Step:
        watcher = state.watcher
        # The default tolerance tightens as the error falls, so float64 is used for the last steps at most.
        precise = (state.tol if tol is None else tol) < ROUGH_TOL
        # Damping blends in the last messages, and the first step has none. Only the damping of x tightens: slowing
        # the s that goes into r as well would leave a cycle as it is, only slower.
        theta_s = jnp.where(watcher.steps > 0, self.damping, 1)
        theta_x = jnp.where(watcher.steps > 0, watcher.damping, 1)

        unknowns, mean, variance = self.denoise(state.unknowns, theta_s, precise, unrolled, _is_test_step(watcher))
        move = mean - state.mean
        pool = self.model.pool
        messages = update_from_prior(self.model, theta_x, unknowns.messages, mean, pool(variance), pool(abs2(move)))
        slowing = watcher.damping / self.damping
        messages = slow_residual(state.unknowns.messages, messages, slowing)
        prior, momentum = add_momentum(state.unknowns.prior, unknowns.prior, state.momentum, slowing)

        error = jnp.sum(sum_per_mode(variance))
        size = jnp.sum(sum_per_mode(abs2(move)))
        # The noise is added so that a mean of zero has not changed.
        power = jnp.sum(abs2(mean)) + eps(size.dtype) * len(mean) * unknowns.noise_var
        change = size / (watcher.damping**2 * power)  # heavy damping must not pass for convergence
        change = jnp.where(jnp.isfinite(error + unknowns.noise_var + unknowns.beta), change, jnp.nan)
        default_tol, enough = choose_tolerances(error, power)
        steady = self.holding | (change < default_tol) | (jnp.abs(error - watcher.error) <= STEADY_VARIANCE * error)
        if self.problem.given.gamma is not None:
            default_tol = enough = held_tolerance(change)

        agreement = jnp.sum(inner(move, state.heading)) * sqrt(watcher.size)
        following = AmpState(
            unknowns=unknowns._replace(messages=messages, prior=prior),
            mean=mean,
            heading=to_single(divide(1, sqrt(size)) * move),
            momentum=momentum,
            tol=default_tol,
            watcher=watcher.note_step(Swing(size, watcher.size, agreement, power), error),
        )
        return Step(following, change=change, tol=default_tol, enough=enough, content=steady)

    def refresh(self, last: Unknowns, theta_x: Scalar) -> Unknowns:
        """A step in full precision, without what vanishes at a fixed point."""
        theta_s = lax.stop_gradient(self.damping)
        unknowns, mean, variance = self.denoise(last, theta_s, precise=True)
        messages = update_from_prior(self.model, theta_x, unknowns.messages, mean, self.model.pool(variance), 0.0)
        return unknowns._replace(messages=slow_residual(last.messages, messages, theta_x / theta_s))

    def denoise(
        self, last: Unknowns, theta: Scalar, precise: Flag | bool, unrolled: bool = False, testing: Flag | None = None
    ) -> Denoised:
        """The linear half, the posterior under the prior, and the M-step. While `testing`, a profile may begin."""
        amp = self.with_sites(last.sites)
        given = amp.problem.given
        noise_vars = last.noise_vars if given.noise_var is None else jnp.full_like(amp.model.phi, given.noise_var)
        messages, residual = amp.model.update_from_data(
            noise_vars, theta, last.messages, self.holding, precise, unrolled
        )
        beta = last.beta if given.beta is None else given.beta
        now = Unknowns(messages, last.prior, noise_vars, beta, last.sites, last.profile)

        learn = partial(amp._learn, now, residual, precise is True, testing)
        hold = partial(amp._keep, now)
        if isinstance(self.holding, bool):
            learned, mean, variance = hold() if self.holding else learn()
        else:
            learned, mean, variance = lax.cond(self.holding, hold, learn)
        mean = mean.reshape(messages.r.shape)
        if self.problem.structure.positive:  # the mean does not vanish with r
            mean = jnp.where(self.model.seen, mean, 0)
        variance = jnp.where(self.model.seen, variance.reshape(mean.shape), 0)
        sites = None if last.sites is None else select(self.holding, last.sites, amp._renew_sites(last.sites, residual))
        return Denoised(learned._replace(messages=messages, sites=sites), mean, variance)

    def weigh(self, unknowns: Unknowns, precise: bool = False) -> Weighing:
        """Weigh the learned prior's levels against each coefficient's r."""
        problem = self.problem
        messages = unknowns.messages
        precision = 1 / messages.tau[:, 0] if problem.ties is None else self._precision(messages)
        r = join_dictionaries(messages.r)
        columns = shape_priors(problem, unknowns.profile)
        arguments = unknowns.prior.log_weights, unknowns.prior.gammas, r, precision, columns
        if problem.frames == 1 and not problem.structure.positive:
            return weigh_one_frame(*arguments, rough=problem.matrix.rough and not precise)
        weighing = weigh_frames(*arguments, self._invert_prior(unknowns.beta))
        return weigh_positive(weighing, self.cosines.basis, unknowns.beta) if problem.structure.positive else weighing

    def held_posterior(self, unknowns: Unknowns) -> Moments:
        """At the γ that are held, frame by frame."""
        posterior = self._smoother(unknowns).frame_moments(self.cosines.basis, join_dictionaries(unknowns.messages.r))
        return cut_off_negatives(posterior)[1] if self.problem.structure.positive else posterior

    def _keep(self, now: Unknowns) -> Denoised:
        if self.problem.structure.positive:
            return Denoised(now, *to_shared_modes(self.cosines.basis, self.held_posterior(now)))
        smoother = self._smoother(now)
        return Denoised(now, smoother.mean(join_dictionaries(now.messages.r)), smoother.variance)

    def _learn(self, now: Unknowns, residual: Residual, precise: bool, testing: Flag | None) -> Denoised:
        now = now._replace(noise_vars=self._learn_noise(now.noise_vars, residual))
        if now.profile is None or testing is None or self.problem.structure.prior.bands is not None:
            return self._learn_prior(now, precise)
        in_use = is_in_use(self.problem, now.profile)
        flat = now._replace(profile=None)

        def learn_without_profile() -> Denoised:
            learned = self._learn_prior(flat, precise)
            return learned._replace(unknowns=learned.unknowns._replace(profile=now.profile))

        # A table for each column takes longer than one for all.
        learned = lax.cond(anywhere(in_use), partial(self._learn_prior, now, precise), learn_without_profile)
        following = learned.unknowns.profile
        following = branch(testing & ~in_use, lambda: begin_if_shown(self.problem, self.weigh(flat)), following)
        return learned._replace(unknowns=learned.unknowns._replace(profile=following))

    def _learn_prior(self, now: Unknowns, precise: bool) -> Denoised:
        weighing = self.weigh(now, precise)
        prior = improve_mixture(now.prior, weighing, self.model.say, now.messages.tau)
        beta = now.beta
        if self.problem.given.beta is None:
            assert isinstance(weighing, FramesWeighing)
            signed, factor = learn_beta_and_scale(self.cosines.sign * beta, weighing, self.model.seen.ravel())
            prior = prior.scale_levels(factor)
            beta = self.cosines.sign * signed
        profile = now.profile
        if profile is not None:
            profile = improve_profile(self.problem, profile, weighing, self.model)
        return Denoised(now._replace(prior=prior, beta=beta, profile=profile), *weighing.mode_moments())

    def _learn_noise(self, last: PerDictionary, residual: Residual) -> PerDictionary:
        problem = self.problem
        if problem.given.noise_var is not None:
            return last
        frames, count, m = self.model.y.shape
        measurements = problem.measurements / count
        misfit = last**2 * jnp.sum(sum_per_mode(abs2(residual.s)), axis=0) + problem.leftover.reshape(-1, 1)
        freedom = last * jnp.sum(residual.freedom, axis=0) + (measurements - frames * m)
        # One value is set aside, so σ² cannot sink to where it leaves none.
        estimate = estimate_noise(misfit + last, freedom, problem.floor, least_freedom=-jnp.inf)
        return jnp.minimum(estimate, jnp.maximum(problem.energy / measurements, problem.floor))

    def _renew_sites(self, sites: Sites, left: Residual) -> Sites:
        problem = self.problem
        basis = problem.matrix.basis
        residual = problem.noise_var * self.cosines.basis.to_frames(join_dictionaries(left.s))
        if basis is not None and basis.shape[0] > basis.shape[1]:
            residual = problem.read_sites(sites) - (problem.y - residual) @ basis.T
        elif basis is not None:
            residual = residual @ basis.T
        leverage = jnp.sum(left.leverage) / problem.measurements
        cavity = problem.observed.find_cavity(sites, residual, leverage[None])
        following = problem.observed.fit_sites(cavity, sites.logs, shared=True)
        if not self.model.damps_sites:
            return following
        return following._replace(gaussians=sites.gaussians.move_towards(following.gaussians))

    def _smoother(self, unknowns: Unknowns) -> Smoother:
        assert self.gamma is not None
        return make_smoother(self._invert_prior(unknowns.beta), self.gamma, self._precision(unknowns.messages))

    def _precision(self, messages: AmpMessages) -> Float[Array, "t n"]:
        return join_dictionaries(jnp.where(self.model.seen, 1 / messages.tau, 0))

    def _invert_prior(self, beta: Scalar) -> PriorPrecision:
        return invert_prior(self.cosines.sign * beta, self.problem.frames)


def _is_test_step(watcher: Watcher) -> Flag:
    """The evidence for a profile is tested after 2, 4, 8 and so on steps."""
    steps = watcher.steps.astype(jnp.int32)
    return (steps > 1) & (steps & (steps - 1) == 0)


def _find_first_unknowns(amp: VectorAMP, start: Guess | None) -> tuple[Unknowns, OverColumns]:
    """Start from nothing, from an estimate, or where an earlier run stopped. Also return the first mean."""
    problem = amp.problem
    model = amp.model

    def to_modes(x: Inexact[Array, "t n"]) -> OverColumns:
        return amp.cosines.basis.to_modes(x).reshape(len(x), *model.seen.shape)

    guess, unexplained = complete_guess(problem, start)
    mean = to_modes(guess.posterior.mean)
    residual = model.y if start is None else model.y - model.forward(mean)
    # Each mode and dictionary takes its share of the variance from its share of the residual.
    shares = sum_per_mode(abs2(residual)) + problem.floor
    shares = shares / jnp.mean(shares) if shares.size > 1 else jnp.ones_like(shares)
    ratio = problem.rows / problem.matrix.shape[1]
    if start is None and problem.given.gamma is None:
        power = error = unexplained * ratio
    else:
        power = jnp.mean(abs2(guess.posterior.mean) + guess.posterior.variance)
        error = jnp.mean(guess.posterior.variance)
    prior = Mixture.first(power + problem.floor, jnp.minimum(FIRST_LOAD * ratio, 0.5), problem.structure.levels)
    variance = (error + problem.floor) * shares
    no_s = jnp.zeros_like(residual)
    messages = AmpMessages(
        mean, width=variance, variance=variance, s=no_s, q=jnp.zeros_like(mean), r=mean, tau=variance
    )

    noise_vars = jnp.broadcast_to(guess.hyper.noise_var, model.phi.shape)
    if problem.given.noise_var is None:
        # Weak rows reveal the noise, and then σ² best comes from below. On even rows it would stay too low.
        weakest = divide(jnp.min(model.energies, axis=1), jnp.mean(model.energies, axis=1))[:, None]
        lowered = jnp.maximum(noise_vars * weakest, unexplained / problem.measurements)
        noise_vars = jnp.mean(shares, axis=0) * jnp.where(unexplained > 0, lowered, noise_vars)
    beta = guess.hyper.beta
    if problem.given.beta is None:
        beta = jnp.where(unexplained > 0, lag_correlation(problem.y), beta)

    if guess.restart is not None:
        levels, weights, width, centre = guess.restart
        if weights.shape == prior.weights.shape:
            usable = (unexplained == 0) & jnp.all(levels > 0) & jnp.all(weights > 0)
            prior = select(usable, Mixture.from_levels(levels, weights), prior)
        s = (1 - model.phi) * residual / noise_vars
        widths = jnp.broadcast_to(width[:, None, None], shares.shape)
        resumed = messages._replace(centre=to_modes(centre), width=widths, s=s, q=model.adjoint(s))
        messages = select((unexplained == 0) & jnp.all(width > 0), resumed, messages)
    sites = None if problem.structure.observed is None else problem.first_sites
    profile = start_profile(problem, model)
    if profile is not None and model.usual_slope is not None:  # the mean γ is to stay as it is
        prior = prior.scale_levels(1 / jnp.mean(shape_priors(problem, profile).scale(jnp.ones_like(problem.x_unit))))
    return Unknowns(model.adopt(messages), prior, noise_vars, beta, sites, profile), mean
