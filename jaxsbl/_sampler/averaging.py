"""The posterior averaged over supports: from the chains' tallies for its value, and from their draws for its slopes."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.frames import Moments
from .._numerics.arrays import Flag, Scalar, abs2, divide, inner, select
from .._numerics.control import branch
from .chain import ChainState, Configuration
from .layout import Count, Layout, take_or_fill
from .refit import AtomHyper, fit_atoms
from .supports import SupportPrior
from .tally import Tally

if TYPE_CHECKING:
    from .rounds import Expansion

# After a greedy search, so many of the supports that are one change away stand for all of them.
NEARBY_SUPPORTS = 15


class Marginals(NamedTuple):
    inclusion: Float[Array, " n"]
    exclusion: Float[Array, " n"]  # 1 − inclusion, with all its digits
    slab: Moments  # given that a coefficient is not zero


class PooledTally(NamedTuple):
    """The moments of some chains, per sweep."""

    absent: Float[Array, " g"]  # how often each group was not an atom
    scale: Scalar  # of the law of γ
    tally: Tally

    @staticmethod
    def of(end: ChainState) -> "PooledTally":
        sweeps = jnp.maximum(end.progress.tallied, 1)
        absent = jnp.maximum(sweeps - end.tally.weight, 0) / sweeps
        return PooledTally(absent, end.scale, end.tally.reweigh(1 / sweeps))

    def merge(self, other: "PooledTally", share: Scalar) -> "PooledTally":
        return PooledTally(
            absent=(1 - share) * self.absent + share * other.absent,
            scale=(1 - share) * self.scale + share * other.scale,
            tally=self.tally.reweigh(1 - share).merge(other.tally.reweigh(share)),
        )

    def compute_marginals(self, layout: Layout) -> Marginals:
        _, d, g = layout.shape
        # Behind a column of zeros, the prior is all there is to know.
        prior = (jnp.sum(self.tally.weight) + 1) / (layout.choices + 2)
        if (odds := layout.problem.structure.prior.odds) is not None:
            own = prior * layout.to_groups(odds)
            prior = own / (own + 1 - prior)
        inclusion = jnp.where(layout.seen, self.tally.weight, prior)
        exclusion = jnp.where(layout.seen, self.absent, 1 - prior)
        inclusion -= lax.stop_gradient(jnp.maximum(inclusion - 1, 0))  # a tally can exceed 1 by chance
        slab = self.tally.slab
        slab = slab._replace(variance=jnp.where(layout.seen, slab.variance, self.scale))
        slab = jax.tree.map(lambda part: part.reshape(*part.shape[:2], d * g), slab)
        return Marginals(layout.to_columns(inclusion), layout.to_columns(exclusion), layout.unpack_moments(slab))


class Average(NamedTuple):
    """What the sampler has found."""

    pool: PooledTally
    optimum: Configuration  # a local one, near the mean
    draws: Configuration  # along a first axis
    shares: Float[Array, " draws"]
    evidence: Scalar  # a rough log p(y), up to the constant that all Gaussian models share
    missing: Scalar | None  # the rows that did not count
    sweeps: Count
    finished: Flag
    greedy: Flag  # whether the greedy search found it, and not the chains
    expansion: "Expansion | None" = None  # under a likelihood

    def pick_draws(self, quantiles: Float[Array, "*d"]) -> Configuration:
        """Pick the draws at these quantiles of their shares."""
        index = _find_quantiles(self.shares, quantiles)
        return jax.tree.map(lambda stack: stack[index], self.draws)


def _find_quantiles(weights: Float[Array, " n"], quantiles: Float[Array, "*d"]) -> Int[Array, "*d"]:
    ends = jnp.cumsum(weights)
    return jnp.sum(ends <= ends[-1] * quantiles[..., None], axis=-1, dtype=jnp.int32)


def _list_nearby_supports(layout: Layout, average: Average) -> tuple[Configuration, Float[Array, " draws"]]:
    """Stand in for draws and their shares after a greedy search: its optimum, and an even sample of single changes."""
    g = layout.groups
    optimum = average.optimum
    count = len(average.shares)
    nearby = min(NEARBY_SUPPORTS, count - 1)
    chances = average.pool.tally.weight
    chances = chances.at[optimum.atoms].set(take_or_fill(average.pool.absent, optimum.atoms), mode="drop")
    number = jnp.arange(count, dtype=chances.dtype)
    changed = _find_quantiles(chances, (number[:, None] + 0.5) / nearby)

    # An atom leaves its slot, and a new one takes the first that is empty.
    leaves = optimum.atoms == changed
    enters = (jnp.cumsum(optimum.atoms == g) == 1) & ~jnp.any(leaves, axis=1, keepdims=True)
    draws = average.draws._replace(
        atoms=jnp.where(enters, changed, jnp.where(leaves, g, optimum.atoms)),
        gamma=jnp.where(enters, average.pool.scale, optimum.gamma),
    )
    doubt = jnp.sum(chances)
    return draws, jnp.where(number < nearby, doubt / nearby, jnp.where(number == nearby, 1 - doubt, 0))


def pool_draws(layout: Layout, average: Average, refitted: AtomHyper) -> PooledTally:
    """Average the exact posterior of each draw's atoms.

    Each draw's weight moves with its evidence, so a derivative is a covariance over the draws, as the posterior's is.
    The draws take the `refitted` β, and their σ² moves in proportion to the refitted one.
    """
    f, d, g = layout.shape
    prior = SupportPrior.of(layout, len(average.optimum.atoms))
    beta = refitted.beta
    growth = refitted.noise_vars / lax.stop_gradient(refitted.noise_vars)
    centre = average.pool.tally.mean  # moments about it keep their digits at any SNR

    def add_draw(sums: tuple[Tally, Scalar], draw: Configuration, share: Scalar) -> tuple[Tally, Scalar]:
        atoms, gamma, noise_vars = draw.sort_atoms()
        fit = fit_atoms(layout, atoms, AtomHyper(gamma, growth * noise_vars, beta).with_given(layout.problem))
        log_posterior = fit.log_evidence + prior.weigh_support(atoms, g)
        weight = share * jnp.exp(log_posterior - lax.stop_gradient(log_posterior))

        def spread_out(values: Array) -> Array:
            by_group = values.reshape(f, values.shape[1], len(atoms), d).mT
            return jnp.zeros_like(values, shape=(*by_group.shape[:3], g)).at[..., atoms].set(by_group, mode="drop")

        mean, variance, lag = map(spread_out, fit.posterior)
        present = jnp.zeros_like(weight, shape=g).at[atoms].set(1, mode="drop")
        offset = mean - present * centre
        terms = Tally(present, offset, variance + abs2(offset), lag + inner(offset[:, 1:], offset[:, :-1]))
        return jax.tree.map(lambda total, term: total + weight * term, sums[0], terms), sums[1] + weight

    @jax.checkpoint
    def step(sums: tuple[Tally, Scalar], drawn: tuple[Configuration, Scalar]) -> tuple[tuple[Tally, Scalar], None]:
        return branch(drawn[1] > 0, lambda: add_draw(sums, *drawn), sums), None

    drawn = select(average.greedy, _list_nearby_supports(layout, average), (average.draws, average.shares))
    nothing = jax.tree.map(jnp.zeros_like, (average.pool.tally, beta))
    (sums, total), _ = lax.scan(step, nothing, drawn)
    offset = divide(sums.mean, sums.weight)
    tally = Tally(
        weight=sums.weight,
        mean=centre + offset,
        squares=sums.squares - sums.weight * abs2(offset),
        lags=sums.lags - sums.weight * inner(offset[:, 1:], offset[:, :-1]),
    ).reweigh(divide(1, total))
    return PooledTally(absent=1 - tally.weight, scale=average.pool.scale, tally=tally)
