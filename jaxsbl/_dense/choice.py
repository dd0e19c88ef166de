"""Weigh a flat Gaussian prior, and one with a profile, against the sampler's.

Unless exact zeros are wanted, those of the sampler's atoms that still stand out keep a γ of their own beside it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._core.features import Features, PerColumn
from .._core.frames import Moments
from .._core.loop import Options
from .._core.problem import Problem
from .._core.report import Answer, Findings
from .._em.rules import Expectations
from .._numerics.arrays import Flag, Scalar, abs2, divide, eps, frozen, half_dimension, select
from .._numerics.compile import compiled, varying_alike
from .._numerics.control import only_where
from .._sampler.averaging import Average
from .._sampler.layout import Count
from ..operators._wrappers import stacked_shape
from .fit import DenseFit, DenseModel, DensePoint, prepare_for_dense
from .prior import CommonGamma

# A dense answer must lead a sparse one by these nats, and a profile must add as many to a flat prior.
CLEAR_LEAD = 3.0
# Where the sparse answer is hardly better than none, this will do. Pure noise passes it about once in twenty.
SLIGHT_LEAD = 1.0
# For prediction it may trail by this many. On gene expression, supports that led by less predicted worse.
HEAD_START = 5.0
# That holds only if the Gaussian part determines this many values. Otherwise the atoms explain nearly everything.
LEAST_DETERMINED = 10.0
# An atom's γ costs about one nat. It pays one more, since the sampler, which averages over atoms, should win a tie.
OWN_GAMMA_PRICE = 2.0
# The steps after the next gained at most about this many times the root of its gain.
LATER_GAINS = 7.0
# A prior has been weighed once a step would gain fewer nats than this, or after so many steps.
LEAST_GAIN = 0.01
MOST_STEPS = 40
# Each of those takes this many Newton steps in the logs, which cost little beside its factorisation.
NEWTON_STEPS = 6


class _Best(NamedTuple):
    model: DenseModel
    evidence: Scalar
    is_dense: Flag  # if not, the evidence is the sampler's


def has_dense_rival(problem: Problem) -> bool:
    """Whether the model lets one Gaussian describe both x and the noise."""
    structure = problem.structure
    is_gaussian = structure.observed is None and structure.pools is None and not structure.positive
    return is_gaussian and stacked_shape(problem.matrix.operator)[0] == 1


@compiled
def choose_dense_model(problem: Problem, sparse: Answer, average: Average, options: Options) -> tuple[DenseModel, Flag]:
    """Find the best dense prior, and say whether it beats the sampler's."""
    return only_where(problem.valid, _choose_model, *frozen((problem, sparse, average, options)))


def _choose_model(posed: Problem, sparse: Answer, average: Average, options: Options) -> tuple[DenseModel, Flag]:
    problem = prepare_for_dense(posed, average.missing)
    prior = problem.structure.prior
    with_atoms = options.dense in ("with atoms", "preferred")
    may_stand_out = sparse.support & with_atoms

    # The more the sampler's evidence exceeds that of pure noise, the more there is to lose by a dense answer.
    lead = jnp.clip(average.evidence - _weigh_pure_noise(problem), SLIGHT_LEAD, CLEAR_LEAD)
    if with_atoms:  # there are no exact zeros to lose
        lead -= CLEAR_LEAD
    head_start = HEAD_START if options.dense == "preferred" else 0.0
    profiled = [False, True] if prior.profile else [prior.bands is not None]

    def start_model(profiled: Flag) -> DenseModel:
        # A profile may explain the strongest atoms for less.
        return _start_model(problem, sparse.findings, profiled, may_stand_out & ~profiled)

    def weigh_next(best: _Best, profiled: Flag) -> tuple[_Best, None]:
        target = best.evidence + jnp.where(profiled & prior.profile, CLEAR_LEAD, lead)
        end = _climb_evidence(problem, start_model(profiled), may_stand_out, target - head_start)
        target -= head_start * (~best.is_dense & (end.determined > LEAST_DETERMINED))
        return select(end.evidence > target, _Best(end.model, end.evidence, is_dense=jnp.array(True)), best), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(start_model, problem.valid))
    first, _ = varying_alike((_Best(blank, average.evidence, is_dense=jnp.array(False)), problem))
    best, _ = lax.scan(weigh_next, first, jnp.array(profiled))
    # Which columns stand out is averaged over the two models.
    assert sparse.findings.belief is not None
    share = jax.nn.sigmoid(best.evidence - average.evidence)
    inclusion = share * best.model.inclusion + (1 - share) * sparse.findings.belief.inclusion
    return best.model._replace(inclusion=inclusion), best.is_dense


def _weigh_pure_noise(problem: Problem) -> Scalar:
    noise_var = problem.energy / problem.measurements + problem.floor
    return -half_dimension(problem.y.dtype) * problem.measurements * (jnp.log(noise_var) + 1)


def _start_model(problem: Problem, sparse: Findings, profiled: Flag, may_stand_out: Bool[Array, " n"]) -> DenseModel:
    """Start from the powers that the sampler expects. Half of what it took for noise may be signal."""
    assert sparse.belief is not None
    mean, variance, _ = sparse.belief.slab
    half_noise = jnp.maximum(sparse.hyper.noise_var / 2, problem.floor)
    powers = sparse.belief.inclusion * jnp.mean(abs2(mean) + variance, axis=0)
    powers = problem.to_column_gamma(problem.to_group_gamma(powers))
    own_gamma = _pick_first_atoms(
        problem, jnp.where(may_stand_out, powers, 0), jnp.sum(powers) + problem.rows * half_noise
    )
    powers = powers - own_gamma + half_noise * problem.rows / len(powers)

    common = CommonGamma.of(problem, profiled)
    flat = common.make_flat_logs(jnp.mean(powers))
    gamma = common.evaluate(flat)
    fitted = common.fit(flat, divide(powers, gamma), count=jnp.sign(gamma), steps=2 * NEWTON_STEPS)
    return DenseModel(
        profiled=profiled,
        own_gamma=own_gamma,
        inclusion=sparse.belief.inclusion,
        missing=problem.structure.missing,
        first=DensePoint(fitted.logs, half_noise, sparse.hyper.beta, Moments.zeros_like(problem.zeros)),
    )


def _pick_first_atoms(problem: Problem, powers: PerColumn, energy: Scalar) -> PerColumn:
    """Keep as many of the largest `powers` as would pay on orthogonal columns. One by one, they hide each other."""
    falling = jnp.sort(powers, descending=True)
    left = jnp.maximum(energy - jnp.cumsum(falling), eps(energy.dtype) * energy)
    taken = jnp.arange(1, len(powers) + 1, dtype=energy.dtype)
    deviance = (problem.rows - taken) * jnp.log(left / energy) + jnp.cumsum(jnp.log1p(problem.rows * falling / energy))
    gains = -half_dimension(problem.y.dtype) * problem.frames * deviance - taken * _price_atom(len(powers), taken)
    best = jnp.argmax(jnp.where(falling > 0, gains, -jnp.inf))
    return jnp.where((powers >= falling[best]) & (gains[best] > 0), powers, 0)


def _price_atom(choices: Scalar | int, atoms: Scalar) -> Scalar:
    """Count the nats that name one more atom, and those for its γ."""
    return OWN_GAMMA_PRICE + jnp.log((choices + 1) / (atoms + 1))


class _Climb(NamedTuple):
    model: DenseModel  # after a step
    evidence: Scalar  # before it
    gain: Scalar  # what the step expects to add to that
    determined: Scalar  # how many values of the Gaussian part the data determine
    steps: Count


def _climb_evidence(problem: Problem, start: DenseModel, may_stand_out: Bool[Array, " n"], target: Scalar) -> _Climb:
    """Move the model's first point to the peak of its evidence, unless the `target` is out of reach."""
    once = Features.of(problem).share  # a group counts once
    keeps_atoms = jnp.any(may_stand_out) & ~start.profiled  # if not, the sampler knows best which columns stand out

    def is_worth_a_step(last: _Climb) -> Flag:
        has_hope = last.evidence + last.gain + LATER_GAINS * jnp.sqrt(last.gain) > target
        return has_hope & (last.gain > LEAST_GAIN) & (last.steps < MOST_STEPS)

    def take_step(last: _Climb) -> _Climb:
        model = last.model
        fit = DenseFit(problem, model)
        update = fit.improve(model.first, NEWTON_STEPS)
        was_atom = model.own_gamma > 0
        price = _price_atom(jnp.sum(once), once @ was_atom)
        own_gamma, gains = _weigh_own_gamma(problem, model.own_gamma, update.expected)
        is_atom = may_stand_out & (gains > price)
        model = model._replace(
            own_gamma=jnp.where(is_atom, own_gamma, 0),
            inclusion=jnp.minimum(start.inclusion, jnp.where(keeps_atoms, jax.nn.sigmoid(gains - price), 1)),
            first=update.following,
        )
        return _Climb(
            model=model,
            evidence=update.evidence - (price + 1) * (once @ was_atom),  # the earlier atoms were dearer
            gain=update.gain + once @ jnp.where(is_atom != was_atom, jnp.abs(gains - price), 0),
            determined=fit.common.evaluate(model.first.logs) @ update.expected.cost,
            steps=last.steps + 1,
        )

    zero = jnp.zeros_like(target)
    first = _Climb(start, evidence=zero, gain=zero + jnp.inf, determined=zero, steps=jnp.int32(0))
    return lax.while_loop(is_worth_a_step, take_step, varying_alike(first))


def _weigh_own_gamma(problem: Problem, own_gamma: PerColumn, expected: Expectations) -> tuple[PerColumn, PerColumn]:
    """Find the best γ of its own for each column or group, and the nats that it gains over none.

    These are Tipping and Faul's formulas, as if all the values that share the γ were measured equally well.
    """

    def total(terms: PerColumn) -> PerColumn:
        return terms if problem.ties is None else problem.ties.groups.total(problem.to_column_gamma(terms))

    values = expected.frames * problem.members
    cost = total(expected.cost) / values
    kept = jnp.maximum(1 - problem.to_group_gamma(own_gamma) * cost, eps(cost.dtype))
    ratio = jnp.maximum(divide(total(expected.fit) / values, cost * kept), 1)  # of its power, to what is expected
    gains = half_dimension(problem.y.dtype) * values * (ratio - 1 - jnp.log(ratio))
    return problem.to_column_gamma(divide((ratio - 1) * kept, cost)), gains
