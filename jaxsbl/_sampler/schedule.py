"""A chain's course: σ² cools to the noise level, the supports are sampled, and greedy sweeps end on a local optimum.

A quench is a chain that takes no samples, and cools as fast as the misfit falls.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.kernels import in_one_kernel
from .._numerics.scalars import Flag, Scalar, gamma_variates
from .layout import ByDictionary
from .tableau import Count

# Two chains run, and up to this many where they leave doubt. Each tallies this many sweeps of one frame.
MOST_CHAINS, SAMPLES = 4, 20
# A sweep costs the square of the number of atoms. Beyond this many the samples are fewer, and only two chains run.
MANY_ATOMS = 100
# A sweep keeps this share of σ², which has arrived once its estimate has STALLED a little above that.
COOLING, STALLED = 0.7, 0.8
# σ² may lie this factor from its estimate: above it while cooling, and below it in a push. If the estimate of a chain
# that had arrived falls as far, it cools anew.
LEEWAY = 3.0
# On a wide kernel, several atoms must enter before any of them helps. Until this many have, a push goes deeper.
PUSH_ATOMS, DEEPEST_PUSH = 24, 1000.0
# This many sweeps come before the samples, and at most as many greedy ones after them.
SETTLING = 4
# Half as many places as atoms stay empty, and at least this many.
LEAST_EMPTY = 4
# A quench gives up at this many atoms: a greedy search is lost among more, and message passing is quicker.
QUENCH_ATOMS = 48


def samples_for(frames: int) -> int:
    """With more frames the posterior is sharper, and fewer will do."""
    return math.ceil(SAMPLES / frames**0.5)


class Kind(NamedTuple):
    samples: Count  # sweeps to tally; none for a quench
    push: Flag  # whether a learned σ² cools past its estimate before it is let go: it can stall above the truth
    most_sweeps: Count


class Progress(NamedTuple):
    noise_vars: ByDictionary
    arrival: ByDictionary  # the estimate when σ² arrived
    places: Count  # how many take part in the next sweep
    age: Count  # sweeps since σ² arrived
    sweeps: Count
    random: Flag  # whether the next sweep is
    tallying: Flag  # the same
    raising: Flag  # whether it lets a new atom take the γ that suits it best
    kept: Scalar  # 1 if what was tallied before it still counts, else 0
    tallied: Scalar  # how many sweeps that is
    score: Scalar  # the sum of their log posteriors
    finished: Flag


class Outcome(NamedTuple):
    """Of a sweep."""

    size: Scalar  # the number of atoms
    moves: Scalar
    last_used: Scalar  # place, from 1
    log_posterior: Scalar
    estimate: ByDictionary  # of σ²
    load: ByDictionary  # the share of the rows that the atoms take up
    freedom: ByDictionary  # the shape of σ²'s posterior
    normal: Float[Array, " f"]  # variates


@in_one_kernel
def first_progress(kind: Kind, noise_vars: ByDictionary, count: Scalar, room: int) -> Progress:
    none, zero, quench = jnp.zeros_like(kind.samples), jnp.zeros_like(count), kind.samples == 0
    places, last = jnp.minimum(_wanted_places(count), room), kind.most_sweeps <= 1
    return Progress(noise_vars, 0 * noise_vars, places, none, none, ~quench, last, quench, zero, zero, zero, zero > 0)


@in_one_kernel
def advanced(
    kind: Kind, last: Progress, swept: Outcome, given: Scalar | None, limits: tuple[int, int, float]
) -> Progress:
    """`limits` are the room, the number of frames, and the floor under σ²."""
    room, quench = limits[0], kind.samples == 0
    noise_vars, age = _cooled(kind, last, swept, given, limits)
    arrival = jnp.where(age == 0, 0, jnp.where(last.age == 0, swept.estimate, last.arrival))
    samples = jnp.ceil(kind.samples * (MANY_ATOMS / jnp.maximum(swept.size, MANY_ATOMS)) ** 2).astype(jnp.int32)
    first_greedy, sweeps = jnp.where(quench, 1, SETTLING + samples), last.sweeps + 1
    finished = ~last.random & (last.age > 0) & (age > 0) & ((swept.moves == 0) | (age >= first_greedy + SETTLING))
    finished |= quench & _gives_up(last, swept, given)

    random = ~quench & (age < first_greedy)
    tallying = jnp.where(quench, age > 0, random & (age >= SETTLING))
    tallying |= (sweeps + 1 == kind.most_sweeps) & (age < SETTLING)  # a chain that is cut short still has moments
    tallied = last.kept * last.tallied + last.tallying
    score = last.kept * last.score + last.tallying * swept.log_posterior
    kept = (~quench & (age > SETTLING)).astype(score.dtype)
    # A chain that is keeping up does better under the law: atoms with too large a γ freeze in wrong places.
    raising = (age == 0) & (quench | jnp.any(LEEWAY**2 * noise_vars < swept.estimate))
    # While samples are taken the places stay as they are, so that a sweep leaves the posterior unchanged.
    steady = jnp.maximum(last.places, swept.size.astype(jnp.int32) + 2)
    places = jnp.clip(
        jnp.where(random & (age > 1), steady, _wanted_places(swept.size)), swept.last_used.astype(jnp.int32), room
    )
    return Progress(noise_vars, arrival, places, age, sweeps, random, tallying, raising, kept, tallied, score, finished)


def _gives_up(last: Progress, swept: Outcome, given: Scalar | None) -> Flag:
    """Where atoms are many, each new one hardly lowers the misfit, and those that a quench has found keep changing."""
    known, new = 0 if given is None else given, jnp.maximum(swept.size / 3 / LEAST_EMPTY, 1)
    slow = jnp.all(swept.estimate - known > STALLED**new * (last.noise_vars - known)) & (swept.size == last.places)
    return (
        (swept.size >= QUENCH_ATOMS)
        | ((swept.moves >= LEAST_EMPTY) & slow)
        | ((swept.moves > LEAST_EMPTY) & (last.age > 0))
    )


def _cooled(
    kind: Kind, last: Progress, swept: Outcome, given: Scalar | None, limits: tuple[int, int, float]
) -> tuple[ByDictionary, Count]:
    """The next σ², and its age."""
    (room, frames, floor), quench, cooling, now = limits, kind.samples == 0, last.age == 0, last.noise_vars
    estimate = swept.estimate
    stalled = (estimate > STALLED * now) & ((swept.size < last.places) | (last.places == room))
    cooled = jnp.where(quench, estimate, jnp.minimum(COOLING * now, LEEWAY * estimate))
    if given is not None:
        age = last.age + (~cooling | jnp.all((now <= given) | (quench & stalled)))
        # A quench that has stalled far above σ² would only fill its room.
        return jnp.where((age == 0) | (quench & (estimate > LEEWAY * given)), jnp.maximum(cooled, given), given), age
    # With one frame, a fit that takes up much over half the rows is lost. Many frames can use them all.
    deepest = jnp.maximum(estimate / jnp.where(swept.size < PUSH_ATOMS, DEEPEST_PUSH, LEEWAY), floor)
    pushing = kind.push & cooling & (swept.load < 1 - 0.4 / frames) & (now > deepest)
    drawn = estimate / jnp.where(last.random, gamma_variates(swept.freedom, swept.normal), 1)
    age = jnp.where(jnp.any(LEEWAY * estimate < last.arrival), 0, last.age + (~cooling | jnp.all(stalled & ~pushing)))
    return jnp.where(cooling, jnp.maximum(cooled, jnp.where(pushing, floor, estimate)), drawn), age


def _wanted_places(count: Scalar) -> Count:
    return (count + jnp.maximum(count / 2, LEAST_EMPTY)).astype(jnp.int32)
