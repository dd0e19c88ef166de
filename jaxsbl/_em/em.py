"""SBL as the paper has it: an E-step at given γ, and a rule that then picks each γ anew."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Inexact, Int

from .._amp.prior import fit_belief
from .._core.frames import Basis, Moments
from .._core.gaussian import MOST_CHOICE, has_too_few_checks, is_confident
from .._core.guess import Guess, complete_guess
from .._core.implicit import FixedPoint, approach, implicit
from .._core.loop import Algorithm, Options, Run, Step, finish_run, start_run
from .._core.matrix import is_dense
from .._core.problem import Given, Hyper, Problem
from .._core.report import Findings
from .._core.solver import Found, SteppingSolver
from .._numerics.arrays import Flag, Scalar, abs2, divide, eps, frozen, half_dimension
from .._numerics.compile import compiled
from .._numerics.control import branch
from .._numerics.linalg import row_spectrum
from .._solution import Status
from ..hyperpriors import Flat, Hyperprior
from ..operators._wrappers import as_blocks
from .prune import Prune, Relaxation
from .rules import EM, Expectations, Hold, MacKay, Rule, Tied, count_needed

# The nats that choose a support, over those that check it. Right answers stayed below 1.1 under the evidence alone,
# which keeps a share of the zeros.
MOST_CHOICE_UNPRUNED = 1.4
# If A sees this share of x above the noise, any support that fits gives much the same x.
FULLY_SEEN = 0.9
# Unpruned, a learned σ² often collapses. The mean suffers if over this share of it, −30 dB, then fits the noise.
MOST_WEAK_SHARE = 1e-3


class EStepResult(NamedTuple):
    expected: Expectations
    memory: Any
    iterations: Int[Array, ""] | int = 1


class EStep(eqx.Module):
    """The posterior of x at given γ, σ² and β. It may keep a `memory`, any pytree, to warm-start its next run."""

    problem: Problem

    def first_problem(self, guess: Inexact[Array, "t n"]) -> Problem:
        """The problem as the first step will see it."""
        return self.problem

    def first_memory(self, hyper: Hyper, guess: Moments) -> Any:
        return None

    @abc.abstractmethod
    def run(self, hyper: Hyper, memory: Any, tol: Scalar, unrolled: bool) -> EStepResult:
        """With `unrolled`, reverse mode must be able to pass."""

    @abc.abstractmethod
    def refresh(self, hyper: Hyper, unknowns: Any) -> tuple[Expectations, Any]:
        """A smooth map of the `unknowns` that gives the converged expectations at its fixed point."""

    def unknowns(self, memory: Any) -> Any:
        """The part of the memory that implicit differentiation must solve for, if any."""
        return None

    def units(self, noise_var: Scalar, unknowns: Any) -> Any:
        """The natural size of a change in each of the `unknowns`."""
        return None

    def whiten_rows(self, unknowns: Any) -> tuple["EStep", Float[Array, " m"] | None]:
        """If it has learned each row's share of σ²: the E-step for rows whitened by those, and the shares."""
        return self, None

    @property
    def is_exact(self) -> bool:
        """Whether its variances are the posterior's, so that they can count the measurements in use."""
        return True

    def is_trusted(self, hyper: Hyper, expected: Expectations) -> Flag:
        """Whether it shows no sign of having come to rest on a wrong answer."""
        return jnp.array(True)


class ModeStatistics(NamedTuple):
    """For each AR(1) mode, with C the covariance of its y."""

    q: Inexact[Array, "t n"]  # AᴴC⁻¹y
    s: Float[Array, "t n"]  # diag AᴴC⁻¹A
    kept: Float[Array, "t n"]  # the posterior variance over the prior's

    def to_expectations(self, problem: Problem, gamma: Array, scales: Float[Array, " t"], basis: Basis) -> Expectations:
        prior = scales[:, None] * gamma
        posterior = Moments.from_modes(basis, prior * self.q, prior * self.kept)
        cost = scales @ self.s
        frames = divide(1, scales**2 @ divide(self.s, cost[None]) ** 2, 1.0) if len(scales) > 1 else jnp.ones_like(cost)
        return Expectations(
            posterior=posterior,
            fit=scales @ abs2(self.q),
            cost=cost,
            precision=scales @ divide(self.s, self.kept) / len(scales),
            misfit=problem.misfit(posterior.mean),
            frames=frames,
        )


class EMState(NamedTuple):
    hyper: Hyper
    expected: Expectations
    memory: Any  # the E-step's
    schedule: Any  # the rule's

    @property
    def noise_var(self) -> Scalar:
        return self.hyper.noise_var

    @property
    def beta(self) -> Scalar:
        return self.hyper.beta


class Alternation(Algorithm):
    e_step: EStep
    rule: Rule

    @property
    def problem(self) -> Problem:
        return self.e_step.problem

    @property
    def m_step(self) -> Rule:
        return self.rule if self.problem.ties is None or isinstance(self.rule, Hold) else Tied(self.rule)

    def begin(self, start: Guess | None) -> EMState:
        problem = self.e_step.first_problem(self.problem.zeros if start is None else start.posterior.mean)
        guess, unexplained = complete_guess(problem, start)
        hyper, schedule = self.m_step.start(problem, guess.hyper, unexplained)
        return self.state_at(hyper, guess.posterior)._replace(schedule=schedule)

    def state_at(self, hyper: Hyper, guess: Moments) -> EMState:
        expected = Expectations.before_any_step(hyper, guess)
        return EMState(hyper, expected, self.e_step.first_memory(hyper, guess), schedule=None)

    def hold(self, hyper: Hyper) -> "Alternation":
        """The E-step alone, at `hyper`."""
        problem = dataclasses.replace(self.problem, given=Given(*hyper))
        return Alternation(dataclasses.replace(self.e_step, problem=problem), Hold())

    def tolerance(self, state: EMState) -> Scalar:
        mean, variance, _ = state.expected.posterior
        return self.rule.tolerance(relative_change(variance, mean, state.hyper))

    def step(self, state: EMState, tol: Scalar | None, unrolled: bool) -> Step:
        default_tol = self.tolerance(state)
        inner_tol = default_tol if tol is None else tol
        expected, memory, iterations = self.e_step.run(state.hyper, state.memory, inner_tol, unrolled)

        squares = abs2(expected.posterior.mean - state.expected.posterior.mean)
        movement = divide(jnp.sum(squares), jnp.sum(expected.posterior.variance))
        hyper, schedule, content = self.m_step.update(self.problem, state.hyper, expected, state.schedule, movement)
        change = relative_change(squares, expected.posterior.mean, state.hyper)  # (M3), (U2)
        return Step(
            state=EMState(hyper, expected, memory, schedule),
            change=jnp.where(jnp.isfinite(movement + hyper.noise_var + hyper.beta), change, jnp.nan),
            tol=default_tol,
            enough=default_tol,
            content=content,
            iterations=iterations,
        )


def relative_change(squares: Float[Array, "t n"], mean: Inexact[Array, "t n"], hyper: Hyper) -> Scalar:
    """Squared changes over the squared mean, averaged over frames: (M3) and (U2), and 0 for a mean of zero."""
    negligible = eps(mean.dtype) * hyper.noise_var
    return jnp.mean(jnp.sum(squares, axis=1) / (jnp.sum(abs2(mean), axis=1) + negligible))


class EMPoint(NamedTuple):
    """The differentiable part of a run's last state."""

    hyper: Hyper
    posterior: Moments
    precision: Float[Array, " n"] | None  # if the answer is to be averaged over γ
    unknowns: Any

    @staticmethod
    def last(em: Alternation, state: EMState, averaged: bool) -> "EMPoint":
        precision = state.expected.precision if averaged else None
        return EMPoint(state.hyper, state.expected.posterior, precision, em.e_step.unknowns(state.memory))

    @property
    def noise_var(self) -> Scalar:
        return self.hyper.noise_var


class EMRest(NamedTuple):
    point: EMPoint
    accuracy: Scalar
    refit: "EMRest | None" = None  # where the run at the averaged γ ended


class EMStep(FixedPoint):
    """The E-step's `refresh`, and then the rule's closed-form `target`.

    EM's own map has the same fixed points, but its Jacobian tends to a singular one.
    """

    em: Alternation

    def update(self, point: EMPoint) -> EMPoint:
        expected, unknowns = self.em.e_step.refresh(point.hyper, point.unknowns)
        target = self.em.m_step.target(self.em.problem, point.hyper, expected)
        return EMPoint(target, expected.posterior, None if point.precision is None else expected.precision, unknowns)

    def units(self, point: EMPoint) -> EMPoint:
        gamma, noise_var, beta = point.hyper
        sigma = jnp.sqrt(noise_var)
        return EMPoint(
            hyper=Hyper(sigma * jnp.sqrt(gamma + noise_var), noise_var, 1 - beta**2),
            posterior=Moments(sigma, noise_var, noise_var),
            precision=None if point.precision is None else 1 / noise_var,
            unknowns=self.em.e_step.units(noise_var, point.unknowns),
        )

    def refine(self, point: EMPoint, accuracy: Scalar) -> tuple[EMPoint, Scalar]:
        """Near the edge of the support the Jacobian changes fast. Where a rule that creeps stops, it means nothing."""
        first, unflatten = ravel_pytree(point.hyper)

        def relax(point: EMPoint, update: EMPoint, relaxation: Relaxation) -> tuple[EMPoint, Relaxation]:
            here, _ = ravel_pytree(point.hyper)
            there, _ = ravel_pytree(update.hyper)
            relaxation = relaxation.adapt(there - here)
            return update._replace(hyper=unflatten(here + relaxation.share * (there - here))), relaxation

        limit, arrived = approach(self, point, accuracy, relax, Relaxation.first(first))
        return limit, jnp.where(arrived, accuracy, jnp.inf) if self.em.rule.creeps else accuracy


class EMSolver(SteppingSolver):
    """A solver that pairs an E-step with a rule."""

    update: str = eqx.field(static=True)
    hyperprior: Hyperprior | None

    @abc.abstractmethod
    def make_e_step(self, problem: Problem) -> EStep: ...

    def turns_groups(self, options: Options) -> bool:
        """EM and MacKay's rule need only sums over a group, so their variances can stay exact, in the user's axes."""
        return self.update == "prune" or not options.sparse

    def bind(self, problem: Problem, rough: bool = False) -> Alternation:
        rules = {"em": EM(self.hyperprior or Flat()), "mackay": MacKay(), "prune": Prune()}
        return Alternation(self.make_e_step(problem), rules[self.update] if problem.given.gamma is None else Hold())

    def search(self, problem: Problem, start: Guess | None, options: Options) -> Found:
        return _search(self, problem, start, options.with_default_steps(self.max_steps))

    def conclude(self, algorithm: Alternation, run: Run, options: Options) -> Found:
        run = _judge(algorithm, run)
        rest = EMRest(EMPoint.last(algorithm, run.state, options.averaged), run.accuracy)
        findings, whitened = _collect_findings(algorithm, rest.point)
        support = algorithm.m_step.support(algorithm.problem, run.state.hyper, run.state.expected)
        if findings.belief is not None and not options.sparse:
            # The mean is that of the Gaussian prior that shrinks as the average does.
            held = whitened.hold(findings.hyper._replace(gamma=findings.belief.gamma))
            refit = _refit(held, run, algorithm.tolerance(run.state), options)
            refit = refit._replace(settled=refit.settled | run.settled)
            rest = rest._replace(refit=EMRest(EMPoint.last(held, refit.state, averaged=False), refit.accuracy))
            support = findings.belief.inclusion > 0.5
            findings = _with_refit(findings, refit.state.expected.posterior)
            run = run.count_refit(refit)
        return Found(self.make_answer(findings, support, run), rest)

    def follow(self, problem: Problem, rest: EMRest, options: Options) -> Findings:
        em = self.bind(problem)
        findings, whitened = _collect_findings(em, implicit(EMStep(em), rest.point, rest.accuracy, problem.valid))
        if rest.refit is None or findings.belief is None:
            return findings
        held = whitened.hold(findings.hyper._replace(gamma=findings.belief.gamma))
        point = implicit(EMStep(held), rest.refit.point, rest.refit.accuracy, problem.valid)
        return _with_refit(findings, point.posterior)


def check_update(update: str, hyperprior: Hyperprior | None) -> str:
    if hyperprior is not None and not isinstance(hyperprior, Hyperprior):
        raise TypeError(f"hyperprior must be an instance of jaxsbl.hyperpriors.Hyperprior, not {hyperprior!r}.")
    if update not in ("em", "mackay", "prune"):
        raise ValueError(f"update must be 'em', 'mackay' or 'prune', not {update!r}.")
    if hyperprior is not None and update != "em":
        raise ValueError(f"A hyperprior needs update='em', not {update!r}.")
    return update


@compiled
def _search(solver: EMSolver, problem: Problem, start: Guess | None, options: Options) -> Found:
    em = solver.bind(problem)
    return solver.conclude(em, finish_run(em, options, start_run(em, start)), options)


def _collect_findings(em: Alternation, point: EMPoint) -> tuple[Findings, Alternation]:
    """What a point says about x. Also return the algorithm on rows whose learned noise is made white."""
    e_step, noise_shape = em.e_step.whiten_rows(point.unknowns)
    problem = e_step.problem
    posterior = point.posterior
    if problem.given.gamma is None:  # damping only shrinks a pruned mean, so it is cut off here
        posterior = Moments(*(jnp.where(point.hyper.gamma != 0, moment, 0) for moment in posterior))
    belief = None if point.precision is None else fit_belief(problem, point.hyper, posterior.mean, point.precision)
    findings = Findings.collect(problem, point.hyper, posterior, belief, noise_shape)
    return findings, dataclasses.replace(em, e_step=e_step)


def _refit(held: Alternation, run: Run, default_tol: Scalar, options: Options) -> Run:
    """Go on from the `run` with no M-step."""
    tol = frozen(default_tol if options.tol is None else options.tol)
    state = held.state_at(run.state.hyper.under(held.problem.given), run.state.expected.posterior)
    return finish_run(held, Options(tol, options.max_steps, options.unrolled), run.start_refit(state))


def _with_refit(findings: Findings, posterior: Moments) -> Findings:
    assert findings.belief is not None
    return findings._replace(
        hyper=findings.hyper._replace(gamma=findings.belief.gamma),
        posterior=findings.belief.expect_errors(posterior.mean),
        given_gamma=posterior,
    )


def _judge(em: Alternation, run: Run) -> Run:
    """Test a finished run."""
    if em.problem.given.gamma is not None:  # with γ held, the mean at a fixed point is exact on any matrix
        return run
    em, state = frozen((em, run.state))
    trusted = em.e_step.is_trusted(state.hyper, state.expected)
    # The count can take a factorisation, which a run that has already failed is spared.
    passed = trusted & (run.status == Status.CONVERGED.value)
    return run.judge(trusted, ambiguous=branch(passed, lambda: _is_ambiguous(em, state), jnp.zeros_like(passed)))


def _is_ambiguous(em: Alternation, state: EMState) -> Flag:
    """Whether the data fail to single out a sparse answer, although the error bars are small."""
    problem = em.e_step.whiten_rows(em.e_step.unknowns(state.memory))[0].problem
    gamma, noise_var, _ = state.hyper
    prunes = isinstance(em.rule, Prune)
    # Unpruned, a right answer uses up the measurements too if σ² is learned or a hyperprior keeps every γ positive.
    collapses = problem.given.noise_var is None and not prunes
    has_hyperprior = isinstance(em.rule, EM) and not isinstance(em.rule.hyperprior, Flat)
    if has_hyperprior or (collapses and not em.e_step.is_exact):
        return jnp.array(False)

    # The support takes up the strongest directions of A. Each of the others checks it, by its SNR.
    size = count_needed(state.hyper, state.expected) / problem.frames
    snr = _find_spectrum(problem) * jnp.mean(gamma) / noise_var
    spare = jnp.clip(len(snr) - size - jnp.arange(len(snr), dtype=snr.dtype), 0, 1)
    checks = half_dimension(problem.y.dtype) * problem.frames * jnp.sum(spare * jnp.log1p(snr))
    choices = len(gamma) if problem.ties is None else len(problem.ties.groups.sizes)
    unchecked = has_too_few_checks(size / len(gamma), choices, checks, MOST_CHOICE if prunes else MOST_CHOICE_UNPRUNED)
    unchecked &= jnp.sum(snr / (1 + snr)) / len(gamma) < FULLY_SEEN
    if collapses:
        weak = jnp.sort(gamma, descending=True)[problem.matrix.shape[0] // 2 :]
        unchecked &= divide(jnp.sum(weak), jnp.sum(gamma)) > MOST_WEAK_SHARE
    return unchecked & is_confident(state.expected.posterior)


def _find_spectrum(problem: Problem) -> Float[Array, " r"]:
    """The min(M, N) largest eigenvalues of AAᴴ, in rising order. An operator's are taken as equal."""
    a = problem.matrix
    m, n = a.operator.shape
    if not is_dense(a):
        return jnp.full_like(problem.y_unit, n / min(m, n), shape=min(m, n))
    if a.survey is not None:
        return a.survey.row_energies
    blocks = as_blocks(a.operator)
    values, _ = lax.map(row_spectrum, blocks if m <= n else blocks.mT)
    return jnp.sort(jnp.maximum(values, 0).ravel())
