"""What an engine has found, and the `Solution` that reports it in the user's units and layout."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._numerics.arrays import Scalar, abs2, divide, over_square, sqrt
from .._numerics.compile import compiled
from .._numerics.gaussians import mark_unbounded
from .._solution import Averaging, History, Restart, Solution, has_no_answer
from .flat import FlatFit
from .frames import Moments, mix_moments
from .groups import GroupAxes
from .matrix import unprepare
from .pose import Data, Model, whiten_data
from .problem import Given, Hyper, Problem
from .sites import Sites


class Belief(NamedTuple):
    """Each coefficient's posterior, averaged over γ."""

    inclusion: Float[Array, " n"]
    exclusion: Float[Array, " n"]  # 1 − inclusion, with all its digits
    slab: Moments  # given that the coefficient is not zero
    gamma: Float[Array, " n"]  # of the Gaussian prior that shrinks it as much
    weights: Float[Array, " n"]  # by which its prior scales the levels of γ
    restart: Restart

    @property
    def mean(self) -> Inexact[Array, "t n"]:
        return self.inclusion[None] * self.slab.mean

    def expect_errors(self, mean: Inexact[Array, "t n"]) -> Moments:
        """An estimate, with the squared error to expect of it."""
        return mix_moments(mean, (self.exclusion, Moments.zeros_like(self.slab.mean)), (self.inclusion, self.slab))


class Readings(NamedTuple):
    """The Gaussian data that stood for an observation, in the user's units."""

    y: Inexact[Array, "t m"]
    weights: Float[Array, " m"]  # one over each row's deviation


class Findings(NamedTuple):
    """The part of an answer that has derivatives. It is in working units, and carries them."""

    hyper: Hyper
    posterior: Moments  # the estimate and its expected error
    given_gamma: Moments  # the same estimate, if γ were known
    belief: Belief | None
    noise_shape: Float[Array, " m"] | None  # each row's variance over σ², if that was learned
    readings: Readings | None
    x_unit: Float[Array, " n"]
    y_unit: Scalar
    noise_unit: Scalar

    @staticmethod
    def collect(
        problem: Problem,
        hyper: Hyper,
        given_gamma: Moments,
        belief: Belief | None,
        noise_shape: Float[Array, " m"] | None = None,
        sites: Sites | None = None,
    ) -> "Findings":
        """Under a likelihood, the noise to report is that of its `sites` and not that of the Gaussian problem."""
        gain = 1.0 if sites is None else problem.observed.compute_x_factor(sites)
        y_unit = gain * problem.y_unit
        readings = None
        if sites is not None:
            hyper = hyper._replace(noise_var=jnp.mean(sites.noise_var))
            if sites.noise_var.ndim:
                noise_shape = sites.noise_var / hyper.noise_var
            else:
                pull, precision = sites.gaussians
                units = y_unit * problem.observed.sizes
                weights = jnp.broadcast_to(divide(jnp.sqrt(precision), units), pull.shape[1])
                readings = Readings(units * pull / precision, weights)
        return Findings(
            hyper=hyper,
            posterior=given_gamma if belief is None else belief.expect_errors(given_gamma.mean),
            given_gamma=given_gamma,
            belief=belief,
            noise_shape=noise_shape,
            readings=readings,
            x_unit=gain * problem.x_unit,
            y_unit=y_unit,
            noise_unit=jnp.where(problem.energy > 0, y_unit, 0),  # y = 0 has no scale, and so no floor under its noise
        )


class Answer(NamedTuple):
    findings: Findings
    support: Bool[Array, " n"]
    status: Int[Array, ""]
    method: Int[Array, ""]
    steps: Int[Array, ""]
    inner_steps: Int[Array, ""]
    history: History | None


def read_data(problem: Problem, found: Findings, y: Inexact[Array, "t m"]) -> Readings:
    """The Gaussian data that an answer rests on: `y` itself, unless there is an observation."""
    if found.readings is not None:
        return found.readings
    shape = 1 if found.noise_shape is None else found.noise_shape
    deviation = jnp.sqrt(found.hyper.noise_var * shape) * found.noise_unit
    return Readings(y, 1 / jnp.maximum(deviation, problem.floor**0.5 * problem.y_unit))


def fit_flat_columns(data: Data, problem: Problem, found: Findings) -> FlatFit | None:
    if data.model.always is None:
        return None
    a, y, _ = whiten_data(data, turn_groups=False)
    return FlatFit.of(unprepare(a), *read_data(problem, found, y), data.model.always, data.model.labels.intercept)


@compiled
def add_flat_columns(answer: Answer, data: Data, problem: Problem) -> Answer:
    """Put in the coefficients that `pose_problem` has integrated out. Their γ is their expected power."""
    found = answer.findings
    flat = fit_flat_columns(data, problem, found)
    assert flat is not None
    at = flat.positions
    unit = found.x_unit
    # Under this prior, each of the others may be as large as its error.
    widths = unit * sqrt(jnp.maximum(found.hyper.gamma, jnp.mean(found.posterior.variance, axis=0)))
    variance = flat.noise_variance + flat.carry_doubt(widths, problem.matrix.column_norms)
    variance = over_square(variance, unit[at])
    mean = flat.fit_given(unit * found.posterior.mean) / unit[at]

    def put_in(others: Moments) -> Moments:
        return Moments(
            others.mean.at[:, at].set(mean), others.variance.at[:, at].set(variance), others.lag.at[:, at].set(0)
        )

    belief = found.belief
    if belief is not None:
        belief = belief._replace(inclusion=belief.inclusion.at[at].set(1), slab=put_in(belief.slab))
    gamma = found.hyper.gamma.at[at].set(jnp.mean(abs2(mean), axis=0) + variance)
    found = found._replace(
        hyper=found.hyper._replace(gamma=gamma),
        posterior=put_in(found.posterior),
        given_gamma=put_in(found.given_gamma),
        belief=belief,
    )
    return answer._replace(findings=found, support=answer.support.at[at].set(True))


@compiled
def report(answer: Answer, given: Given, model: Model, axes: GroupAxes | None, ndim: int) -> Solution:
    """Undo `pose_problem`, for a y with `ndim` axes.

    Values that the user gave come back as given. Where there is no answer, the rest is NaN.
    """
    found = answer.findings
    lost = has_no_answer(answer.status)
    blank = jnp.where(lost, jnp.nan, 0).astype(found.y_unit.dtype)
    unit = found.x_unit
    count = model.dictionaries or 1
    n = len(unit) // count

    def split_dictionaries(x: Array) -> Array:
        return x if model.dictionaries is None else x.reshape(count, n, *x.shape[1:])

    def restore(moments: Moments) -> Moments:
        moments = Moments(moments.mean * unit, moments.variance * unit * unit, moments.lag * unit * unit)
        moments = moments if axes is None else axes.inverse().turn_moments(moments)
        mean, variance, lag = (split_dictionaries(x.T + blank) for x in moments)
        return Moments(mean[..., 0], variance[..., 0], lag) if ndim == 1 else Moments(mean, variance, lag)

    averaging = None
    if found.belief is not None:
        slab = restore(found.belief.slab)
        if model.positive and model.always is not None:
            slab = slab._replace(variance=mark_unbounded(slab.variance, model.always))
        given_gamma = restore(found.given_gamma)
        restart = found.belief.restart.rescale(found.y_unit).under_bound(model.positive)
        averaging = Averaging(
            inclusion=split_dictionaries(found.belief.inclusion + blank),
            slab_mean=slab.mean,
            slab_variance=slab.variance,
            variance_given_gamma=given_gamma.variance,
            lag_given_gamma=given_gamma.lag,
            restart=restart if axes is None else restart.forget_messages(),
        )
    history = answer.history
    if history is not None:
        history = dataclasses.replace(history, noise_var=model.parts * history.noise_var * found.y_unit * found.y_unit)
    learned = Hyper(
        gamma=(found.hyper.gamma * unit * unit)[:n] + blank,
        noise_var=_restore_noise(found, model) + blank,
        beta=found.hyper.beta + blank,
    )
    hyper = learned.under(given if model.noise_var is None else given._replace(noise_var=model.noise_var))
    posterior = restore(found.posterior)
    return Solution(
        mean=posterior.mean,
        variance=posterior.variance,
        lag_covariance=posterior.lag,
        gamma=hyper.gamma,
        support=answer.support[:n] & ~lost,
        noise_var=hyper.noise_var,
        beta=hyper.beta,
        status=answer.status,
        method=answer.method,
        steps=answer.steps,
        inner_steps=answer.inner_steps,
        history=history,
        _averaging=averaging,  # type: ignore[arg-type]
    )


def _restore_noise(found: Findings, model: Model) -> Float[Array, "..."]:
    """From the engine's one level, or one for each of its rows, to the shape that the model promises."""
    level = model.parts * found.hyper.noise_var * found.noise_unit * found.noise_unit
    if found.noise_shape is None:
        return level[None] if model.dictionaries else level
    by_row = level * found.noise_shape.reshape(model.dictionaries or 1, model.parts, -1)[:, 0]
    levels = by_row if model.per_row else by_row[:, 0]
    return levels if model.dictionaries else levels[0]
