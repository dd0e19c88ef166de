"""One Gibbs sweep: with x integrated out, each slot in turn chooses among all the groups and none."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._support.control import count_up, only_if
from .._support.kernels import total
from .._support.numerics import Scalar
from .._support.truncation import above_zero
from .layout import Atoms, Layout
from .luck import Luck, drawn
from .offers import Offers, offers
from .schedule import Progress
from .tableau import Count, Tableau, least_ridge, replaced, vacancy, without
from .tally import Tally

# The prior counts this many more columns as unused, for each that there is. With none, similar columns all came in.
SPARSENESS = 0.25
# However many atoms there are, the sparse answer keeps only those that gain these nats.
LEAST_PRICE = 1.0


class Support(NamedTuple):
    atoms: Atoms
    gamma: Float[Array, " k"]
    free: Bool[Array, " g"]  # which groups a slot may take
    size: Scalar  # the number of atoms
    tableau: Tableau
    tally: Tally
    doubt: Scalar  # the expected number of changes in this sweep
    moves: Count  # their number


def price(others: Float[Array, "..."], choices: Scalar) -> Float[Array, "..."]:
    """The log odds against one more atom, under a beta-binomial prior."""
    return jnp.log(((1 + SPARSENESS) * choices - others + 1) / (others + 1))


def sweep(layout: Layout, luck: Luck, progress: Progress, draw: Count, support: Support) -> Support:
    """`draw` is the number of the first slot's draw. A sweep that is not random makes the support most probable."""
    noise_vars, slots, g, choices = progress.noise_vars, progress.slots, layout.shape[2], layout.choices
    least, options, positive = least_ridge(layout, slots), jnp.arange(g + 1), layout.problem.structure.positive

    def with_offers(tally: Tally, offered: Offers, probability: Float[Array, " g"], held: Count, own: Array) -> Tally:
        # The tableau knows the mean of the slot's own atom to more digits than its offer does.
        mean, variance = offered.posterior(noise_vars)
        mean = jnp.where(options[:g] == held, own[..., None], mean)
        mean, variance = above_zero(mean, variance)[1:] if positive else (mean, variance)
        return tally.merged(Tally(probability, mean, probability * variance, jnp.zeros_like(mean.real[:, 1:])))

    def visit(slot: Count, support: Support) -> Support:
        atoms, gamma, free, count, tableau, tally, doubt, moves = support
        held = atoms[slot]
        gone, others, free = (
            vacancy(layout, tableau, slot, slots, held < g),
            count - (held < g),
            free | (options[:g] == held),
        )
        offered = offers(*without(tableau, gone), gamma[slot], progress.raising, noise_vars, least)
        offered = offered.cut_at_zero(noise_vars) if positive else offered

        # Any of the slots that are empty could have held one more atom.
        cost, empty = price(others, choices), jnp.log(slots - others)
        logs = jnp.append(jnp.where(free, offered.log_evidence, -jnp.inf), cost + empty)
        # Choices that differ by no more than rounding are taken as equal, and a greedy slot then stays as it is.
        top = jnp.max(logs)
        logs = jnp.minimum(logs - top + 3 * least * jnp.abs(top), 0)
        probability = jnp.exp(logs) / total(jnp.exp(logs))
        greed = jnp.where(options == held, 1e-3, 0) - jnp.where(
            options == g, empty - jnp.maximum(LEAST_PRICE - cost, 0), 0
        )
        chosen = lax.argmax(
            logs + jnp.where(progress.random, drawn(luck.gumbel, draw + slot, g + 1), greed), 0, jnp.int32
        )

        moving = chosen != held
        own = jnp.where(moving & (chosen < g), offered.gamma[chosen], gamma[slot])
        ridge = jnp.where(chosen < g, noise_vars / own, 1)
        return Support(
            atoms.at[slot].set(chosen),
            gamma.at[slot].set(own),
            free & (options[:g] != chosen),
            others + (chosen < g),
            lax.cond(moving, lambda: replaced(layout, tableau, gone, slot, slots, chosen, ridge), lambda: tableau),
            only_if(progress.tallying, with_offers, tally, offered, probability[:g], held, gone.mean),
            doubt + 1 - probability[held],
            moves + moving,
        )

    return count_up(slots, visit, support._replace(doubt=0 * support.doubt, moves=0 * support.moves))
