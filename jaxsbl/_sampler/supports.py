"""The prior over supports: a price for each further atom, and what the user's odds and bands add to it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from .._numerics.arrays import Scalar
from .layout import Atoms, Layout, take_or_fill

# The prior counts this many more columns as unused, for each that there is. With none, similar columns all came in.
SPARSENESS = 0.25
# The common factor on the odds is tabulated at this many points, up to e to this power.
ODDS_STEPS = 96
ODDS_RANGE = 40.0


class Bands(NamedTuple):
    """Atoms share themselves out as from Pólya's urn, which starts with one atom for each band, spread by size.

    A draw that would overfill a band is void, which makes large supports a little less likely.
    """

    labels: Int[Array, " g"]
    sizes: Float[Array, " bands"]  # how many groups of each are seen

    def sum_over_atoms(self, values: Float[Array, " k"] | float, atoms: Atoms) -> Float[Array, " bands"]:
        labels = take_or_fill(self.labels, atoms, len(self.sizes))
        return jnp.zeros_like(self.sizes).at[labels].add(values, mode="drop")

    def weigh_support(self, atoms: Atoms) -> Scalar:
        """The log probability of the support, over that of any other of its size without bands."""

        def weigh(count: Array, first: Array, size: Array) -> Scalar:
            return jnp.sum(gammaln(count + first) - gammaln(first) + gammaln(size - count + 1) - gammaln(size + 1))

        parts = self.sum_over_atoms(1.0, atoms), self._first_atoms, self.sizes
        return weigh(*parts) - weigh(*map(jnp.sum, parts))

    def weigh_entries(self, atoms: Atoms) -> Float[Array, " g"]:
        """What each group would add to that as a further atom."""
        counts = self.sum_over_atoms(1.0, atoms)
        drawn = counts + self._first_atoms
        free = self.sizes - counts
        return jnp.log(drawn / jnp.sum(drawn) * jnp.maximum(jnp.sum(free), 1) / jnp.maximum(free, 1))[self.labels]

    @property
    def _first_atoms(self) -> Float[Array, " bands"]:
        sizes = jnp.maximum(self.sizes, 1)
        return sizes / jnp.mean(sizes)


class SupportPrior(NamedTuple):
    prices: Float[Array, " k"]  # the log odds against the first atom, the second and so on
    log_odds: Float[Array, " g"] | None
    bands: Bands | None

    @staticmethod
    def of(layout: Layout, room: int) -> "SupportPrior":
        """The number of atoms is beta-binomial. Noise atoms have average odds, and a band of their own."""
        prior = layout.problem.structure.prior
        others = jnp.arange(room, dtype=layout.choices.dtype)
        prices = jnp.log(((1 + SPARSENESS) * layout.choices - others + 1) / (others + 1))
        is_noise = layout.mark_noise(jnp.arange(layout.groups, dtype=jnp.int32))
        log_odds = None
        if prior.log_odds is not None:
            log_odds = layout.to_groups(prior.log_odds)
            prices += _normalise_odds(layout, log_odds, others + 0.5)
        bands = None
        if prior.bands is not None:
            labels = jnp.where(is_noise, prior.band_count, layout.to_groups(prior.bands))
            count = prior.band_count + (layout.noise_groups > 0)
            bands = Bands(labels, jax.ops.segment_sum(layout.seen.astype(prices.dtype), labels, count))
        return SupportPrior(prices, log_odds, bands)

    def weigh_support(self, atoms: Atoms, groups: int) -> Scalar:
        """The log prior of the support, up to a constant."""
        is_paid = jnp.arange(len(atoms), dtype=jnp.int32) < jnp.sum(atoms < groups, dtype=jnp.int32)
        log_prior = -jnp.sum(jnp.where(is_paid, self.prices, 0))
        if self.log_odds is not None:
            log_prior += jnp.sum(take_or_fill(self.log_odds, atoms))
        return log_prior if self.bands is None else log_prior + self.bands.weigh_support(atoms)

    def weigh_entries(self, others: Atoms) -> Float[Array, " #g"]:
        """What each group would add to that beside the `others`, apart from the price."""
        log_odds = jnp.zeros_like(self.prices, shape=1) if self.log_odds is None else self.log_odds
        return log_odds if self.bands is None else log_odds + self.bands.weigh_entries(others)


def _normalise_odds(layout: Layout, log_odds: Float[Array, " g"], sizes: Float[Array, " k"]) -> Float[Array, " k"]:
    """Find what to add to each price, so that the number of atoms keeps its law whatever the odds are.

    By the saddle-point rule, that is the common factor on the odds under which so many atoms are expected.
    """
    factors = jnp.linspace(-jnp.log(2 * layout.choices + 1), ODDS_RANGE, ODDS_STEPS) - jnp.max(log_odds)

    def expect(sign: int) -> Float[Array, " steps"]:
        chances = jnp.where(layout.seen, jax.nn.sigmoid(sign * (factors[:, None] + log_odds)), 0)
        return jnp.log(jnp.sum(chances, axis=1) + jnp.finfo(chances.dtype).tiny ** 0.5)

    wanted = jnp.log(sizes / jnp.maximum(layout.choices - sizes, 0.5))
    return wanted - jnp.interp(wanted, expect(1) - expect(-1), factors)
