"""A chain's schedule: how each sweep is to run, and when the chain ends.

σ² cools to the noise level, a few sweeps settle, the next are tallied, and greedy ones end on a local optimum. A greedy
search takes no samples, and cools as fast as the misfit falls.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.problem import Problem
from .._numerics.arrays import Flag, Scalar, gamma_variates, half_dimension
from .gains import Levels
from .layout import ByDictionary, Count
from .sweep import SweepMode
from .tiers import Spectrum

# A sweep costs the square of the number of atoms. Beyond this many the samples are fewer, and only two chains run.
MANY_ATOMS = 100
# While σ² cools, a sweep keeps this share of it.
COOLING = 0.7
# σ² has arrived once its estimate stays above this share of it, a little more than a sweep would keep.
STALLED = 0.8
# σ² may lie this factor from its estimate: above it while cooling, and below it in a push. If the estimate of a chain
# that had arrived falls as far, it cools anew.
LEEWAY = 3.0
# On a wide kernel, several atoms must enter before any of them helps. Until this many once have, a push goes deeper.
PUSH_ATOMS = 24
# That deeper push may take σ² this factor below its estimate.
DEEPEST_PUSH = 1000.0
# This many sweeps come before the samples, and at most as many greedy ones after them.
SETTLING = 4
# A chain that falls this many scatters behind another gets no weight, and gives up. One that leaps as far ahead of its
# own samples has left a trap, and takes them anew.
FAR_BEHIND = 8.0
# Pair moves follow every so many random sweeps.
PAIR_PERIOD = 2
# Half as many slots as atoms stay empty, and at least this many.
LEAST_EMPTY = 4
# A greedy search gives up at this many atoms: it is lost among more, and message passing is quicker.
GREEDY_ATOMS = 48


class ChainPlan(NamedTuple):
    samples: Count  # sweeps to tally; none for a greedy search
    push: Flag  # whether a learned σ² cools past its estimate before it is let go: it can stall above the truth
    most_sweeps: Count
    rival: Scalar  # the best score of the chains before it, or −∞

    @staticmethod
    def alone(problem: Problem, samples: Count, most_sweeps: Count) -> "ChainPlan":
        """Plan a chain that has no rival, and does not push."""
        no_rival = jnp.full_like(problem.y_unit, -jnp.inf)
        return ChainPlan(samples=samples, push=jnp.array(False), most_sweeps=most_sweeps, rival=no_rival)

    @property
    def is_greedy(self) -> Flag:
        return self.samples == 0


class ChainProgress(NamedTuple):
    mode: SweepMode  # of the next sweep
    arrival: ByDictionary  # the estimate when σ² arrived
    age: Count  # sweeps since σ² arrived
    sweeps: Count
    peak: Scalar  # the most atoms so far
    kept: Scalar  # the weight of what was tallied before the next sweep: 1 if it still counts, else 0
    tallied: Scalar  # how many sweeps that is
    score: Scalar  # the sum of their log posteriors
    finished: Flag


class SweepOutcome(NamedTuple):
    size: Scalar  # the number of atoms
    moves: Scalar
    log_posterior: Scalar
    spectrum: Spectrum
    estimate: ByDictionary  # of σ²
    load: ByDictionary  # the share of the rows that the atoms take up
    freedom: ByDictionary  # the shape of σ²'s posterior


def start_schedule(plan: ChainPlan, levels: Levels, size: Scalar, room: int) -> ChainProgress:
    mode = SweepMode(
        levels=levels,
        slots=jnp.minimum(count_wanted_slots(size), room),
        random=~plan.is_greedy,
        tallying=plan.most_sweeps <= 1,
        pairing=jnp.array(False),
        raising=plan.is_greedy,
    )
    return ChainProgress(
        mode=mode,
        arrival=jnp.zeros_like(levels.noise_vars),
        age=jnp.zeros_like(plan.samples),
        sweeps=jnp.zeros_like(plan.samples),
        peak=size,
        kept=jnp.zeros_like(size),
        tallied=jnp.zeros_like(size),
        score=jnp.zeros_like(size),
        finished=jnp.array(False),
    )


def advance_schedule(
    problem: Problem, plan: ChainPlan, room: int, last: ChainProgress, swept: SweepOutcome, normal: Float[Array, " f"]
) -> ChainProgress:
    greedy = plan.is_greedy
    sweeps = last.sweeps + 1
    noise_vars, age = _cool_noise(problem, plan, room, last, swept, normal)
    # Scores this far apart belong to different fits.
    far = FAR_BEHIND * measure_scatter(swept.size)
    is_sampling = last.mode.random & (last.kept > 0)
    has_escaped = is_sampling & (last.tallied * (swept.log_posterior - far) > last.score)
    age = jnp.where(has_escaped, jnp.minimum(age, 1), age)
    samples = jnp.ceil(plan.samples * (MANY_ATOMS / jnp.maximum(swept.size, MANY_ATOMS)) ** 2).astype(jnp.int32)
    first_greedy = jnp.where(greedy, 1, SETTLING + samples)  # the age at which the samples end

    at_rest = (swept.moves == 0) | (age >= first_greedy + SETTLING)
    finished = ~last.mode.random & (last.age > 0) & (age > 0) & at_rest
    if problem.given.noise_var is not None:  # a learned σ² may yet cool anew
        finished |= last.mode.tallying & (swept.log_posterior < plan.rival - far)
    finished |= greedy & _is_hopeless(last, swept, problem.given.noise_var)

    random = ~greedy & (age < first_greedy)
    tallying = jnp.where(greedy, age > 0, random & (age >= SETTLING))
    tallying |= (sweeps + 1 == plan.most_sweeps) & (age < SETTLING)  # a chain that is cut short still has moments
    # A chain that is keeping up does better under the law: atoms with too large a γ freeze in wrong places.
    raising = (age == 0) & (greedy | jnp.any(LEEWAY**2 * noise_vars < swept.estimate))
    # While samples are taken the slots stay as they are, so that a sweep leaves the posterior unchanged.
    steady = jnp.maximum(last.mode.slots, swept.size.astype(jnp.int32) + 2)
    slots = jnp.where(random & (age > 1), steady, count_wanted_slots(swept.size))
    pairing = ~random | (sweeps % PAIR_PERIOD == 0)
    levels = Levels(noise_vars, swept.spectrum)
    return ChainProgress(
        mode=SweepMode(
            levels=levels,
            slots=jnp.minimum(slots, room),
            random=random,
            tallying=tallying,
            pairing=pairing,
            raising=raising,
        ),
        arrival=jnp.where(age == 0, 0, jnp.where(last.age == 0, swept.estimate, last.arrival)),
        age=age,
        sweeps=sweeps,
        peak=jnp.maximum(last.peak, swept.size),
        kept=(~greedy & (age > SETTLING)).astype(last.kept.dtype),
        tallied=last.kept * last.tallied + last.mode.tallying,
        score=last.kept * last.score + jnp.where(last.mode.tallying, swept.log_posterior, 0),
        finished=finished,
    )


def measure_scatter(size: Scalar) -> Scalar:
    """Estimate how much the log posterior varies from sweep to sweep, with so many atoms."""
    return jnp.maximum(jnp.sqrt(size + 1), 2)


def _is_hopeless(last: ChainProgress, swept: SweepOutcome, given_noise: Scalar | None) -> Flag:
    """Whether a greedy search has met many atoms: each new one hardly lowers the misfit, or the old keep changing."""
    known = 0 if given_noise is None else given_noise
    expected_fall = STALLED ** jnp.maximum(swept.size / 3 / LEAST_EMPTY, 1)
    slow = jnp.all(swept.estimate - known > expected_fall * (last.mode.levels.noise_vars - known))
    crawling = (swept.moves >= LEAST_EMPTY) & slow & (swept.size == last.mode.slots)
    restless = (swept.moves > LEAST_EMPTY) & (last.age > 0)
    return (swept.size >= GREEDY_ATOMS) | crawling | restless


def _cool_noise(
    problem: Problem, plan: ChainPlan, room: int, last: ChainProgress, swept: SweepOutcome, normal: Float[Array, " f"]
) -> tuple[ByDictionary, Count]:
    """Return the next σ², and its age."""
    given = problem.given.noise_var
    now = last.mode.levels.noise_vars
    estimate = swept.estimate
    cooling = last.age == 0
    had_enough_slots = (swept.size < last.mode.slots) | (last.mode.slots == room)
    stalled = (estimate > STALLED * now) & had_enough_slots
    cooled = jnp.where(plan.is_greedy, estimate, jnp.minimum(COOLING * now, LEEWAY * estimate))
    if given is not None:
        arrived = ~cooling | jnp.all((now <= given) | (plan.is_greedy & stalled))
        age = last.age + arrived
        # A greedy search that has stalled far above σ² would only fill its room.
        stays_above = (age == 0) | (plan.is_greedy & (estimate > LEEWAY * given))
        return jnp.where(stays_above, jnp.maximum(cooled, given), given), age

    # The more values share a γ, the less their power varies by chance, and the sooner a push lets every column in.
    depth = LEEWAY ** (2 * half_dimension(problem.y.dtype) * problem.frames) ** -0.5
    depth = jnp.where(jnp.maximum(last.peak, swept.size) < PUSH_ATOMS, DEEPEST_PUSH, depth)
    deepest = jnp.maximum(estimate / depth, problem.floor)
    # With one frame, a fit that takes up much over half the rows is lost. Many frames can use them all.
    has_spare_rows = swept.load < 1 - 0.4 / problem.frames
    pushing = plan.push & cooling & has_spare_rows & (now > deepest)
    arrived = ~cooling | jnp.all(stalled & ~pushing)
    age = jnp.where(jnp.any(LEEWAY * estimate < last.arrival), 0, last.age + arrived)
    cooled = jnp.maximum(cooled, jnp.where(pushing, problem.floor, estimate))
    drawn = estimate / jnp.where(last.mode.random, gamma_variates(swept.freedom, normal), 1)
    return jnp.where(cooling, cooled, drawn), age


def count_wanted_slots(size: Scalar) -> Count:
    return (size + jnp.maximum(size / 2, LEAST_EMPTY)).astype(jnp.int32)
