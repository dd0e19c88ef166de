"""M-steps: rules that update γ, σ² and β from an E-step's expectations. `EM` is the paper's."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.frames import Moments, learn_beta, prior_energy
from .._core.gaussian import estimate_noise, is_steady
from .._core.guess import FIRST_NOISE_SHARE
from .._core.loop import held_tolerance
from .._core.problem import Hyper, Problem
from .._numerics.arrays import Flag, Scalar, divide, half_dimension, is_single
from ..hyperpriors import Hyperprior

# A warm start's zeros restart at this share of σ², because neither EM nor MacKay's rule can leave zero.
REVIVED = 0.01
# Each annealing step keeps this share of σ²'s distance from its goal; at 0.1 more hard problems stuck.
ANNEALING = 0.3


class Expectations(NamedTuple):
    """What an E-step finds. The evidence's slope in γ is proportional to `fit` − `cost`.

    With C the covariance of y and one frame, `fit` is |aᴴC⁻¹y|² and `cost` is aᴴC⁻¹a for each column a:
    Tipping and Faul's Q² and S. Unlike the mean and variance, they still inform at γ = 0.
    """

    posterior: Moments
    fit: Float[Array, " n"]
    cost: Float[Array, " n"]
    precision: Float[Array, " n"]  # 1 / τ_r: how sharply the data alone see a coefficient, averaged over frames
    misfit: Scalar  # ‖y − A mean‖²
    frames: Float[Array, " n"]  # how many independent frames inform each γ: 1 to T

    @staticmethod
    def before_any_step(hyper: Hyper, guess: Moments) -> "Expectations":
        unset = jnp.zeros_like(hyper.gamma)
        return Expectations(guess, fit=unset, cost=unset, precision=unset, misfit=unset[0], frames=unset)


class Rule(eqx.Module):
    """A rule may keep a `schedule`, any pytree, from one step to the next."""

    # Whether the rule approaches its fixed point so slowly that it stops with the support undecided.
    creeps: ClassVar[bool] = True

    def start(self, problem: Problem, hyper: Hyper, unexplained: Scalar) -> tuple[Hyper, Any]:
        """The first hyperparameters and schedule, given the power of y that the starting point misses."""
        return hyper, None

    @abc.abstractmethod
    def update(
        self, problem: Problem, hyper: Hyper, expected: Expectations, schedule: Any, movement: Scalar
    ) -> tuple[Hyper, Any, Flag]:
        """The next hyperparameters and schedule, and whether the rule is content to stop.

        `movement` is the mean's squared change in this step, over the posterior's total variance.
        """

    @abc.abstractmethod
    def target(self, problem: Problem, hyper: Hyper, expected: Expectations) -> Hyper:
        """A closed-form update with the same fixed points as `update`, fit for implicit differentiation."""

    def support(self, problem: Problem, hyper: Hyper, expected: Expectations) -> Bool[Array, " n"]:
        """The coefficients whose γ is not on its way to zero."""
        return (hyper.gamma > 0) & (self.target(problem, hyper, expected).gamma > 0)

    def tolerance(self, uncertainty: Scalar) -> Scalar:
        """The default `tol`, given the posterior's variance over its squared mean."""
        # EM creeps: at 60 dB, 1e-8 stops 2 to 5 dB short. Float32's own jitter reaches 1e-11.
        return jnp.full_like(uncertainty, 3e-10 if is_single(uncertainty.dtype) else 1e-10)


class EM(Rule):
    hyperprior: Hyperprior

    def start(self, problem: Problem, hyper: Hyper, unexplained: Scalar) -> tuple[Hyper, None]:
        return _revive_zeros(hyper), None

    def update(
        self, problem: Problem, hyper: Hyper, expected: Expectations, schedule: None, movement: Scalar
    ) -> tuple[Hyper, None, Flag]:
        units = problem.x_unit**2
        weight = problem.frames * problem.members * half_dimension(problem.y.dtype)
        power = _expect_power(problem, hyper, expected)
        gamma = (self.hyperprior.update(power * units, weight) / units).astype(power.dtype)  # (M1), (U1)
        noise_var = problem.given.noise_var
        if noise_var is None:
            misfit = expected.misfit + hyper.noise_var * jnp.sum(count_determined(hyper, expected))
            noise_var = estimate_noise(misfit, problem.measurements, problem.floor)  # (M2)
        beta = _next_beta(problem, hyper, expected, gamma, hasten=False)
        return Hyper(gamma, noise_var, beta), None, jnp.array(True)

    def target(self, problem: Problem, hyper: Hyper, expected: Expectations) -> Hyper:
        def log_prior(gamma: Float[Array, " n"]) -> Scalar:
            densities = self.hyperprior.log_density(gamma * problem.x_unit**2)
            return jnp.sum(densities / problem.members) / half_dimension(problem.y.dtype)

        # A scoring step on the evidence times the hyperprior; with a flat one it is `find_best_gamma`.
        gamma = jnp.where(hyper.gamma > 0, hyper.gamma, 1)
        slope, curvature = jax.jvp(jax.grad(log_prior), (gamma,), (jnp.ones_like(gamma),))
        information = expected.cost**2 / problem.frames + jnp.maximum(-curvature, 0)
        step = divide(expected.fit - expected.cost + slope, information)
        return _complete_target(problem, hyper, expected, jnp.where(hyper.gamma > 0, hyper.gamma + step, 0))


class MacKay(Rule):
    def start(self, problem: Problem, hyper: Hyper, unexplained: Scalar) -> tuple[Hyper, None]:
        return heat_noise(problem, _revive_zeros(hyper), unexplained), None

    def update(
        self, problem: Problem, hyper: Hyper, expected: Expectations, schedule: None, movement: Scalar
    ) -> tuple[Hyper, None, Flag]:
        goal = find_noise_goal(problem, hyper, expected)
        following = Hyper(
            gamma=hyper.gamma * divide(expected.fit, expected.cost),
            noise_var=cool_noise(hyper.noise_var, goal),
            beta=hasten_beta(problem, hyper, expected),
        )
        # Where y can be fitted exactly, a learned σ² sinks for ever without moving the mean.
        return following, None, (hyper.noise_var == goal) | (problem.given.noise_var is None)

    def target(self, problem: Problem, hyper: Hyper, expected: Expectations) -> Hyper:
        return _complete_target(problem, hyper, expected, find_best_gamma(hyper, expected))


class Hold(Rule):
    """No M-step: the loop then just runs the E-step to convergence."""

    creeps = False

    def update(
        self, problem: Problem, hyper: Hyper, expected: Expectations, schedule: None, movement: Scalar
    ) -> tuple[Hyper, None, Flag]:
        return hyper, None, jnp.array(True)

    def target(self, problem: Problem, hyper: Hyper, expected: Expectations) -> Hyper:
        return hyper.under(problem.given)

    def tolerance(self, uncertainty: Scalar) -> Scalar:
        return held_tolerance(uncertainty)


class Tied(Rule):
    """Shows the `rule` each member in its group's units, with the group's mean statistics. So they all move as one."""

    rule: Rule

    def start(self, problem: Problem, hyper: Hyper, unexplained: Scalar) -> tuple[Hyper, Any]:
        shared = hyper._replace(gamma=problem.to_group_gamma(hyper.gamma))
        hyper, schedule = self.rule.start(problem, shared, unexplained)
        return _to_columns(problem, hyper), schedule

    def update(
        self, problem: Problem, hyper: Hyper, expected: Expectations, schedule: Any, movement: Scalar
    ) -> tuple[Hyper, Any, Flag]:
        hyper, schedule, content = self.rule.update(*_pool_groups(problem, hyper, expected), schedule, movement)
        return _to_columns(problem, hyper), schedule, content

    def target(self, problem: Problem, hyper: Hyper, expected: Expectations) -> Hyper:
        return _to_columns(problem, self.rule.target(*_pool_groups(problem, hyper, expected)))

    def support(self, problem: Problem, hyper: Hyper, expected: Expectations) -> Bool[Array, " n"]:
        return self.rule.support(*_pool_groups(problem, hyper, expected))


def _to_columns(problem: Problem, hyper: Hyper) -> Hyper:
    return hyper._replace(gamma=problem.to_column_gamma(hyper.gamma))


def _pool_groups(problem: Problem, hyper: Hyper, expected: Expectations) -> tuple[Problem, Hyper, Expectations]:
    assert problem.ties is not None
    groups, weights = problem.ties
    roots = jnp.sqrt(weights)
    mean, variance, lag = expected.posterior
    cost = groups.mean(weights * expected.cost)
    # A member that the data hardly see adds little to the number of independent values.
    information = groups.mean(divide(divide(weights * expected.cost, cost) ** 2, expected.frames))
    pooled = Expectations(
        posterior=Moments(mean / roots, variance / weights, lag / weights),
        fit=groups.mean(weights * expected.fit),
        cost=cost,
        precision=groups.mean(weights * expected.precision),
        misfit=expected.misfit,
        frames=divide(1, information, 1.0),
    )
    shared = hyper._replace(gamma=problem.to_group_gamma(hyper.gamma))
    return dataclasses.replace(problem, x_unit=problem.x_unit * roots), shared, pooled


# The estimates from which the rules are built.


def count_determined(hyper: Hyper, expected: Expectations) -> Float[Array, " n"]:
    """How many of each coefficient's T values the data determine, rather than the prior: T − tr(K⁻¹Σ)/γ."""
    return hyper.gamma * expected.cost


def count_undetermined(problem: Problem, hyper: Hyper, expected: Expectations) -> Float[Array, " n"]:
    return jnp.maximum(problem.frames - count_determined(hyper, expected), 0)


def count_needed(hyper: Hyper, expected: Expectations) -> Scalar:
    """How many values the fit needs: all those determined, less what only serves γ that are on their way down."""
    return jnp.minimum(jnp.sum(count_determined(hyper, expected)), jnp.sum(hyper.gamma * expected.fit))


def find_best_gamma(hyper: Hyper, expected: Expectations) -> Float[Array, " n"]:
    """|r|² − τ_r: the γ at which the evidence peaks with all others held, or a scoring step there if T > 1."""
    return hyper.gamma + expected.frames * divide(divide(expected.fit, expected.cost) - 1, expected.cost)


def find_noise_goal(problem: Problem, hyper: Hyper, expected: Expectations) -> Scalar:
    """σ² as given, or else the misfit per degree of freedom left: (M2)'s fixed point, approached much faster."""
    if problem.given.noise_var is not None:
        return problem.given.noise_var
    freedom = problem.measurements - jnp.sum(count_determined(hyper, expected))
    return estimate_noise(expected.misfit, freedom, problem.floor, least_freedom=1e-3 * problem.measurements)


def heat_noise(problem: Problem, hyper: Hyper, unexplained: Scalar) -> Hyper:
    """Raise a given σ² to where a learned one starts."""
    if problem.given.noise_var is None:
        return hyper
    return hyper._replace(noise_var=hyper.noise_var + FIRST_NOISE_SHARE * unexplained)


def cool_noise(noise_var: Scalar, goal: Scalar) -> Scalar:
    return jnp.where(is_steady(noise_var, goal), goal, goal + ANNEALING * (noise_var - goal))


def hasten_beta(problem: Problem, hyper: Hyper, expected: Expectations) -> Scalar:
    return _next_beta(problem, hyper, expected, _expect_power(problem, hyper, expected), hasten=True)


def _next_beta(problem: Problem, hyper: Hyper, expected: Expectations, gamma: Array, hasten: bool) -> Scalar:
    if problem.given.beta is not None:
        return problem.given.beta
    return learn_beta(hyper.beta, expected.posterior, count_determined(hyper, expected) / problem.frames, gamma, hasten)


def _expect_power(problem: Problem, hyper: Hyper, expected: Expectations) -> Float[Array, " n"]:
    """E[xᴴK⁻¹x] / T: (M1), and (U1) with the smoother's true covariances."""
    spread = hyper.gamma * count_undetermined(problem, hyper, expected)
    power = (prior_energy(expected.posterior.mean, hyper.beta) + spread) / problem.frames
    return power if problem.ties is None else problem.ties.groups.mean(power)


def _revive_zeros(hyper: Hyper) -> Hyper:
    lost = (hyper.gamma == 0) & jnp.any(hyper.gamma > 0)
    return hyper._replace(gamma=jnp.where(lost, REVIVED * hyper.noise_var, hyper.gamma))


def _complete_target(problem: Problem, hyper: Hyper, expected: Expectations, gamma: Float[Array, " n"]) -> Hyper:
    beta = _next_beta(problem, hyper, expected, hyper.gamma, hasten=True)
    return Hyper(jnp.where(gamma > 0, gamma, 0), find_noise_goal(problem, hyper, expected), beta)
