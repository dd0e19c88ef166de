"""What is made of the chains: the posterior averaged over supports, and one support to report."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.frames import Chain
from .._core.problem import Problem
from .._core.surrogate import surrogate
from .._likelihoods.base import Logs
from .._likelihoods.sites import Cavity, Sites
from .._numerics.kernels import total
from .._numerics.scalars import Flag, Scalar, select
from .background import Background, with_background
from .chain import Start, State
from .layout import Layout
from .tableau import Count
from .tally import Tally


class Marginals(NamedTuple):
    inclusion: Float[Array, " n"]
    exclusion: Float[Array, " n"]  # 1 − inclusion, with all its digits
    slab: Chain  # given that a coefficient is not zero


class Expansion(NamedTuple):
    """Where a likelihood's sites were fitted, for the chains to run on."""

    cavity: Cavity
    logs: Logs
    background: Scalar | None  # its γ

    def sites(self, problem: Problem) -> Sites:
        return problem.observed.sites(self.cavity, self.logs, shared=False)

    def applied(self, problem: Problem) -> tuple[Problem, Background | None]:
        return with_background(surrogate(problem, self.sites(problem)), self.background)


class Average(NamedTuple):
    marginals: Marginals
    optimum: Start  # a local one, near the mean
    draws: Start  # along a first axis, if they were asked for
    shares: Float[Array, " draws"]
    missing: Scalar | None  # the rows that did not count
    sweeps: Count
    finished: Flag
    expansion: Expansion | None = None

    def picked(self, quantiles: Float[Array, "*d"]) -> Start:
        """The draws at these quantiles of their shares."""
        ends = jnp.cumsum(self.shares)
        index = jnp.sum(ends <= ends[-1] * quantiles[..., None], axis=-1)
        return jax.tree.map(lambda stack: stack[index], self.draws)


class Pool(NamedTuple):
    """The moments of some chains, per sweep."""

    absent: Float[Array, " g"]
    scale: Scalar
    tally: Tally

    @staticmethod
    def of(end: State) -> "Pool":
        tally, sweeps = end.tally, jnp.maximum(end.progress.tallied, 1)
        absent = jnp.maximum(sweeps - tally.weight, 0) / sweeps
        return Pool(absent, end.scale, tally.times(1 / sweeps))

    def joined(self, other: "Pool", share: Scalar) -> "Pool":
        absent, scale = jax.tree.map(lambda a, b: (1 - share) * a + share * b, self[:2], other[:2])
        return Pool(absent, scale, self.tally.times(1 - share).merged(other.tally.times(share)))

    def marginals(self, layout: Layout) -> Marginals:
        (_, d, g), ties, (mean, variance, lag) = layout.shape, layout.problem.ties, self.tally.slab
        # Behind a column of zeros, the prior is all there is to know.
        prior = (total(self.tally.weight) + 1) / (layout.choices + 2)
        inclusion, exclusion = select(layout.seen, (jnp.minimum(self.tally.weight, 1), self.absent), (prior, 1 - prior))
        slab = mean, jnp.where(layout.seen, variance, self.scale), lag
        if ties is not None:
            inclusion, exclusion = inclusion[ties.groups.labels], exclusion[ties.groups.labels]
        return Marginals(inclusion, exclusion, layout.moments(Chain(*(x.reshape(*x.shape[:2], d * g) for x in slab))))
