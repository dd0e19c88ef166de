"""One Gibbs sweep: with x integrated out, each place in turn chooses among all the groups and none."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.control import count_up, only_if
from .._numerics.kernels import total
from .._numerics.scalars import at, numbered, single
from .._numerics.truncation import above_zero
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
    free: Bool[Array, " g"]  # the groups that are seen, and not atoms
    tableau: Tableau


def prices(layout: Layout, room: int) -> Float[Array, " k"]:
    """The log odds against the first atom, the second and so on, under a beta-binomial prior."""
    others = numbered(room).astype(layout.choices.dtype)
    return jnp.log(((1 + SPARSENESS) * layout.choices - others + 1) / (others + 1))


def sweep(
    layout: Layout, luck: Luck, progress: Progress, draw: Count, support: Support, tally: Tally
) -> tuple[Support, Tally]:
    """`draw` is the number of the first place's draw. A sweep that is not random makes the support most probable."""
    g, positive, order = layout.shape[2], layout.problem.structure.positive, numbered(len(support.atoms))
    noise_vars, places, groups, options = progress.noise_vars, progress.places, numbered(g), numbered(g + 1)
    least, costs = least_ridge(layout, places), prices(layout, len(order))

    def with_offers(tally: Tally, offered: Offers, logs: Float[Array, " g+1"], held: Count, own: Array) -> Tally:
        odds = jnp.exp(single(logs)).astype(logs.dtype)
        probability, (mean, variance) = odds[:g] / total(odds), offered.posterior(noise_vars)
        # The tableau knows the mean of the place's own atom to more digits than its offer does.
        mean = jnp.where(groups == held, own[..., None], mean)
        mean, variance = above_zero(mean, variance)[1:] if positive else (mean, variance)
        return tally.merged(Tally(probability, mean, probability * variance, jnp.zeros_like(mean.real[:, 1:])))

    def visit(place: Count, state: tuple[Support, Tally]) -> tuple[Support, Tally]:
        (atoms, gamma, free, tableau), tally = state
        held, others = at(atoms, place), total(((atoms < g) & (order != place)).astype(jnp.int32))
        gone, free = vacancy(layout, tableau, place, places, held < g), free | (groups == held)
        offered = offers(*without(tableau, gone), at(gamma, place), progress.raising, noise_vars, least)
        offered = offered.cut_at_zero(noise_vars) if positive else offered

        # Any of the places that are empty could have held one more atom.
        cost, empty = at(costs, others), jnp.log((places - others).astype(costs.dtype))
        logs = jnp.append(jnp.where(free, offered.log_evidence, -jnp.inf), cost + empty)
        # Choices that differ by no more than rounding are taken as equal, and a greedy place then stays as it is.
        top = jnp.max(logs)
        logs = jnp.minimum(logs - top + 3 * least * jnp.abs(top), 0)
        greed = jnp.where(options == g, jnp.maximum(LEAST_PRICE - cost, 0) - empty, 0)
        greed += jnp.where(options == held, 1e-3, 0)
        nudge = jnp.where(progress.random, drawn(luck.gumbel, draw + place, g + 1), greed)
        chosen = lax.argmax(logs + nudge, 0, jnp.int32)

        def moved() -> Support:
            own = jnp.where(chosen < g, at(offered.gamma, chosen), at(gamma, place))
            changed = replaced(layout, tableau, gone, place, places, chosen, jnp.where(chosen < g, noise_vars / own, 1))
            here = order == place
            return Support(
                jnp.where(here, chosen, atoms), jnp.where(here, own, gamma), free & (groups != chosen), changed
            )

        tally = only_if(progress.tallying, with_offers, tally, offered, logs, held, gone.mean)
        return lax.cond(chosen != held, moved, lambda: state[0]), tally

    return count_up(places, visit, (support, tally))
