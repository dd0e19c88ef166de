"""The doubt that a fit leaves out when it picks each γ."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._amp.mixture import Logs, Mixture, first_mixture, improved, with_momentum
from .._amp.weighing import Weighed, weigh_one_frame
from .._amp.weighing_frames import weigh_frames
from .._core.belief import Belief, believed
from .._core.cosines import cosines, inverse_covariance
from .._core.frames import Chain
from .._core.hyper import Hyper
from .._core.problem import Problem
from .._numerics.scalars import divide
from .._solution import Restart

# EM steps on the mixture, when it is fitted after the run. Frames need fewer.
FITTING_STEPS = 24


class Fitted(NamedTuple):
    hyper: Hyper
    posterior: Chain
    precision: Float[Array, " n"]


def around(problem: Problem, point: Fitted) -> Belief:
    """Free one γ at a time, under a mixture that is fitted to what the data then say."""
    operator = problem.matrix.operator
    q = operator.adjoint(problem.y - operator.forward(point.posterior.mean))
    (gamma, noise_var, beta), mean, precision = point.hyper, point.posterior.mean, point.precision
    seen: Bool[Array, " n"] = precision > 0
    basis = cosines(problem)
    r = basis.to_modes(mean + divide(q / noise_var, precision[None]))

    def weighed(prior: Mixture) -> Weighed:
        if len(r) == 1:
            return weigh_one_frame(prior.logs, r, divide(1, precision, 1.0), seen, problem.ties, rough=False)
        return weigh_frames(inverse_covariance(basis.sign * beta, len(r)), prior.logs, r, precision[None], problem.ties)

    count = jnp.maximum(jnp.sum(seen, dtype=gamma.dtype), 1)
    resolution = divide(count, jnp.sum(problem.weighted(precision)), noise_var)
    kept = jnp.sum(gamma * precision / (1 + gamma * precision))
    first = first_mixture((jnp.sum(gamma) + resolution) / count, (kept + 1) / (count + 2), problem.structure.levels)
    steps = math.ceil(FITTING_STEPS / math.sqrt(len(r)))

    def improve(state: tuple[Mixture, Logs], _: None) -> tuple[tuple[Mixture, Logs], None]:
        prior, last_step = state
        return with_momentum(prior, improved(prior, weighed(prior), seen, resolution), last_step), None

    prior = lax.scan(improve, (first, jnp.zeros_like(first.logs)), length=steps)[0][0]
    last, restart = weighed(prior), Restart(prior.levels, prior.weights, jnp.zeros_like(mean[:, 0].real), mean)
    return believed(problem, last, basis, restart, sparse=False)
