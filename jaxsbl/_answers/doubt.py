"""The doubt that a fit leaves out when it picks each γ."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .._model.atoms import Slots, overlaps
from .._model.cosines import cosines, inverse_covariance
from .._model.frames import Chain, about, pull
from .._model.hyper import Hyper
from .._model.problem import Problem
from .._rules.mixture import Logs, Mixture, first_mixture, improved, mixture_of, with_momentum
from .._rules.weighing import Weighed, weigh_one_frame
from .._rules.weighing_frames import weigh_frames
from .._solution import Restart
from .._support.control import in_turns
from .._support.numerics import abs2, divide, inner
from ..operators._internal import Stack
from .belief import Belief, believed
from .group_stand_ins import group_stand_ins, largest_groups
from .stand_ins import Kept, stand_ins

# EM steps on the mixture, when it is fitted after the run. Frames need fewer.
FITTING_STEPS = 24
# Stand-ins are sought for the largest atoms: this many, or one for every four rows, which bounds the memory.
LEAST_WEIGHED = 100


class Fitted(NamedTuple):
    hyper: Hyper
    posterior: Chain
    precision: Float[Array, " n"]


def around(problem: Problem, point: Fitted, atoms: bool) -> Belief:
    """From a fit that picked each γ. If it kept some `atoms` of a matrix, other columns may stand in for them."""
    gamma, room = lax.stop_gradient(point.hyper.gamma), max(problem.matrix.operator.shape[0] // 4, LEAST_WEIGHED)
    if not atoms or (problem.ties is not None and problem.ties.groups.bins.shape[1] > room):
        return _one_by_one(problem, point, _slope(problem, point), None)
    if problem.ties is None:
        largest = jnp.argsort(-gamma)[:room]
        slots = Slots(largest, gamma[largest] > 0)
    else:
        slots = largest_groups(problem.ties.groups, problem.shared(gamma), room)
    return in_turns(_around_atoms, problem, point, slots, False)


def around_few(problem: Problem, point: Fitted, slots: Slots) -> Belief:
    """The same from a working set, whose precision is known in its `slots` alone."""
    return in_turns(_around_atoms, problem, point, slots, True)


def _around_atoms(problem: Problem, point: Fitted, slots: Slots, few: bool) -> Belief:
    (gamma, noise_var, beta), a, q = point.hyper, problem.matrix.operator, _slope(problem, point)
    cross = a.adjoint(slots.atoms(a).T).conj()
    energies = a.column_norms() ** 2 if isinstance(a, Stack) else 1.0
    ridge = divide(noise_var, slots.gather(gamma), 1.0)
    geometry = overlaps(slots, cross, ridge, energies)
    # The mean's own error leaves a slope along the atoms. Their near copies would take it for a reason to join.
    stray = slots.gather(q) - ridge[None] * pull(slots.gather(point.posterior.mean), beta)
    q -= lax.stop_gradient(stray @ geometry.loadings.conj())
    if few:
        rest = jnp.where(problem.matrix.column_norms > 0, geometry.rest, 0)
        point = point._replace(precision=jnp.where(gamma > 0, point.precision, rest / noise_var))
    alone = _one_by_one(problem, point, q, mixture_of(slots.gather(gamma), len(gamma), noise_var) if few else None)
    joining = about(jnp.zeros_like(q), (alone.inclusion, alone.slab))._replace(mean=alone.mean)
    kept = Kept(slots, geometry, gamma, noise_var, point.posterior.mean, q, alone.inclusion, joining)
    others = stand_ins(kept) if problem.ties is None else group_stand_ins(problem, cross, kept)

    chance, inclusion = others.chance, (1 - others.leaves) * alone.inclusion
    standing = _centred(Chain(*(divide(part, chance[None]) for part in others.moments)))
    staying = Chain(*(part + more for part, more in zip(alone.slab, _centred(others.shift), strict=True)))
    share = chance / jnp.where(chance > 0, inclusion + chance, 1)
    slab = about(staying.mean + share[None] * (standing.mean - staying.mean), (1 - share, staying), (share, standing))
    exclusion = jnp.maximum(alone.exclusion + others.leaves * alone.inclusion - chance, 0)
    gamma = (1 - others.leaves) * alone.gamma + others.gamma
    return Belief(jnp.minimum(inclusion + chance, 1), exclusion, slab, gamma, alone.restart)


def _slope(problem: Problem, point: Fitted) -> Inexact[Array, "t n"]:
    """The residual's product with each column."""
    operator = problem.matrix.operator
    return operator.adjoint(problem.y - operator.forward(point.posterior.mean))


def _one_by_one(problem: Problem, point: Fitted, q: Inexact[Array, "t n"], prior: Mixture | None) -> Belief:
    """Free one γ at a time. Without a `prior`, fit one to what the data then say."""
    (gamma, noise_var, beta), mean, precision = point.hyper, point.posterior.mean, point.precision
    seen: Bool[Array, " n"] = precision > 0
    basis = cosines(problem)
    r = basis.to_modes(mean + divide(q / noise_var, precision[None]))

    def weighed(prior: Mixture) -> Weighed:
        if len(r) == 1:
            return weigh_one_frame(prior.logs, r, divide(1, precision, 1.0), seen, problem.ties, rough=False)
        return weigh_frames(inverse_covariance(basis.sign * beta, len(r)), prior.logs, r, precision[None], problem.ties)

    if prior is None:
        count = jnp.maximum(jnp.sum(seen, dtype=gamma.dtype), 1)
        resolution = divide(count, jnp.sum(problem.weighted(precision)), noise_var)
        kept = jnp.sum(gamma * precision / (1 + gamma * precision))
        first = first_mixture((jnp.sum(gamma) + resolution) / count, (kept + 1) / (count + 2), problem.structure.faint)
        steps = math.ceil(FITTING_STEPS / math.sqrt(len(r)))

        def improve(state: tuple[Mixture, Logs], _: None) -> tuple[tuple[Mixture, Logs], None]:
            prior, last_step = state
            return with_momentum(prior, improved(prior, weighed(prior), seen, resolution), last_step), None

        prior = lax.scan(improve, (first, jnp.zeros_like(first.logs)), length=steps)[0][0]
    last, restart = weighed(prior), Restart(prior.levels, prior.weights, jnp.zeros_like(mean[:, 0].real), mean)
    return believed(problem, last, basis, restart, sparse=False)


def _centred(moments: Chain) -> Chain:
    """From second moments about zero to those about the mean."""
    mean, square, lag = moments
    return Chain(mean, jnp.maximum(square - abs2(mean), 0), lag - inner(mean[1:], mean[:-1]))
