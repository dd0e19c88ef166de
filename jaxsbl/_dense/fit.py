"""MacKay's update for the γ of a dense x, and the answer that it comes to rest on."""

from typing import NamedTuple

import jax.numpy as jnp

from .._core.features import PerColumn
from .._core.frames import Moments, find_modes, learn_beta
from .._core.gaussian import estimate_noise
from .._core.guess import Guess
from .._core.implicit import FixedPoint, implicit, make_harmless
from .._core.loop import Algorithm, Options, Step, choose_tolerances, finish_run, start_run
from .._core.matrix import compress_rows, store_unit_columns
from .._core.problem import Hyper, Problem
from .._core.report import Answer, Belief, Findings
from .._core.solver import Found, Solver
from .._em.exact import factorise_modes
from .._em.rules import Expectations
from .._numerics.arrays import Flag, Scalar, abs2, half_dimension
from .._numerics.compile import compiled
from .._numerics.control import only_where
from .._solution import Method, Restart, Status
from .prior import PSEUDO_VALUES, CommonGamma, Logs


class DensePoint(NamedTuple):
    logs: Logs
    noise_var: Scalar
    beta: Scalar
    posterior: Moments  # of the step that led here


class DenseModel(NamedTuple):
    """One dense prior, and where its fit starts."""

    profiled: Flag
    own_gamma: PerColumn  # of the atoms that stand out, on top of the common one
    inclusion: PerColumn  # the probability that each one does
    missing: Scalar | None  # the rows that do not count
    first: DensePoint


class DenseRest(NamedTuple):
    model: DenseModel
    point: DensePoint
    accuracy: Scalar


class DenseUpdate(NamedTuple):
    following: DensePoint
    expected: Expectations  # at the point before it
    evidence: Scalar  # there too
    gain: Scalar  # what the update expects to add to that


class DenseFit(Algorithm, FixedPoint):
    """Its problem must come from `prepare_for_dense`."""

    _problem: Problem
    model: DenseModel

    @property
    def problem(self) -> Problem:
        return self._problem

    @property
    def common(self) -> CommonGamma:
        return CommonGamma.of(self.problem, self.model.profiled)

    def read_hyper(self, point: DensePoint) -> Hyper:
        gamma = self.common.evaluate(point.logs) + self.model.own_gamma
        return Hyper(gamma, point.noise_var, point.beta).under(self.problem.given)

    def begin(self, start: Guess | None) -> DensePoint:
        return self.model.first

    def step(self, state: DensePoint, tol: Scalar | None, unrolled: bool) -> Step:
        following = self.update(state)
        mean, variance, _ = following.posterior
        power = jnp.sum(abs2(mean)) + self.problem.floor
        default_tol, enough = choose_tolerances(jnp.sum(variance), power)
        change = jnp.sum(abs2(mean - state.posterior.mean)) / power
        return Step(following, change=change, tol=default_tol, enough=enough, content=jnp.isfinite(change))

    def update(self, point: DensePoint) -> DensePoint:
        return self.improve(point, newton_steps=1).following

    def units(self, point: DensePoint) -> DensePoint:
        variance = point.noise_var + jnp.mean(point.posterior.variance)
        posterior = Moments(jnp.sqrt(variance), variance, variance)
        return DensePoint(jnp.ones_like(point.logs), point.noise_var, 1 - point.beta**2, posterior)

    def improve(self, point: DensePoint, newton_steps: int) -> DenseUpdate:
        """Find the posterior and the evidence at a point, and take one step from there."""
        problem = self.problem
        frames, rows = problem.y.shape
        half = half_dimension(problem.y.dtype)
        hyper = self.read_hyper(point)
        gamma, noise_var, beta = hyper
        scales, basis = find_modes(beta, frames)
        a = problem.matrix.operator.to_dense()
        statistics, log_dets = factorise_modes(a, basis.to_modes(problem.y), hyper, scales, shortcut=False)
        expected = statistics.to_expectations(problem, gamma, scales, basis)
        log_det = jnp.sum(log_dets) + (problem.measurements - frames * rows) * jnp.log(noise_var)
        deviance = log_det + expected.misfit / noise_var + gamma @ expected.fit

        common = self.common.evaluate(point.logs)
        fitted = self.common.fit(point.logs, common * expected.fit, common * expected.cost, newton_steps)
        gain = fitted.gain
        if problem.given.noise_var is None:
            freedom = problem.measurements - gamma @ expected.cost
            misfit = expected.misfit + PSEUDO_VALUES * noise_var
            noise_var = estimate_noise(misfit, freedom, problem.floor, least_freedom=PSEUDO_VALUES / 2)
            growth = noise_var / hyper.noise_var
            gain += half * freedom * (growth - 1 - jnp.log(growth))
        if problem.given.beta is None:
            beta = learn_beta(beta, expected.posterior, gamma * expected.cost / frames, gamma, hasten=True)
        following = DensePoint(fitted.logs, noise_var, beta, expected.posterior)
        return DenseUpdate(following, expected, evidence=-half * deviance - fitted.profile_cost, gain=gain)


def prepare_for_dense(problem: Problem, missing: Scalar | None) -> Problem:
    return problem.with_matrix(compress_rows(store_unit_columns(problem.matrix))).without_rows(missing)


@compiled
def fit_dense_model(problem: Problem, model: DenseModel, sparse: Answer, options: Options) -> Found:
    """Give the dense answer. It keeps any fault in the status of the `sparse` one."""
    options = options.with_default_steps(Solver.max_steps)
    if options.unrolled:
        return _fit_model(problem, make_harmless(model, problem.valid), sparse, options)
    return only_where(problem.valid, _fit_model, problem, model, sparse, options)


def follow_dense_model(problem: Problem, rest: DenseRest) -> Findings:
    """As `Solver.follow`. The atoms' own γ stay as they are."""
    model = make_harmless(rest.model, problem.valid)
    fit = DenseFit(prepare_for_dense(problem, model.missing), model)
    return _collect_findings(fit, implicit(fit, rest.point, rest.accuracy, problem.valid))


def with_inclusion_of(sparse: Findings, dense: Findings) -> Findings:
    """Give the `dense` findings the inclusion of the `sparse` ones, for the sake of its derivatives."""
    assert sparse.belief is not None and dense.belief is not None
    return dense._replace(belief=dense.belief._replace(inclusion=sparse.belief.inclusion))


def _fit_model(problem: Problem, model: DenseModel, sparse: Answer, options: Options) -> Found:
    fit = DenseFit(prepare_for_dense(problem, model.missing), model)
    run = finish_run(fit, options, start_run(fit, None))
    findings = _collect_findings(fit, run.state)
    answer = Answer(
        findings=findings,
        support=findings.hyper.gamma > 0 if options.sparse else model.inclusion > 0.5,
        status=jnp.where(run.status == Status.CONVERGED.value, sparse.status, run.status),
        method=jnp.full_like(run.status, Method.GAUSSIAN.value),
        steps=run.steps,
        inner_steps=sparse.inner_steps + run.inner_steps,
        history=run.history,
    )
    return Found(answer, DenseRest(model, run.state, run.accuracy))


def _collect_findings(fit: DenseFit, point: DensePoint) -> Findings:
    inclusion = fit.model.inclusion
    problem = fit.problem
    hyper = fit.read_hyper(point)
    belief = Belief(
        inclusion=inclusion,
        exclusion=1 - inclusion,
        slab=point.posterior,
        gamma=hyper.gamma,
        weights=jnp.ones_like(inclusion),
        restart=Restart.without_messages(problem.structure.levels, problem.zeros, gamma_is_known=True),
    )
    gaussian = Findings.collect(problem, hyper, point.posterior, belief=None)
    return gaussian._replace(belief=belief)
