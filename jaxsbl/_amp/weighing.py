"""Weighing a few values of γ against each coefficient's r = x + noise, and averaging the posterior over them."""

import abc
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .._core.cosines import Cosines
from .._core.frames import Chain
from .._core.problem import Ties
from .._numerics.kernels import in_one_kernel
from .._numerics.scalars import abs2, half_dimension, real_dtype, single, unrolled_sum

ByLevel = Float[Array, "k n"]
Table = Float[Array, " k #n"]
Logs = Float[Array, "2 k"]  # of a mixture's weights, and of its γ, except that the first γ is zero


class Weighed(eqx.Module):
    """How probable each of k values of γ is. `fit` and `cost` are as in `Moments`, given that value.

    With `ties`, all of these are those of each coefficient's group.
    """

    r: Inexact[Array, "t n"]
    ties: Ties | None
    gammas: Float[Array, "k 1"]
    log_odds: ByLevel
    probability: ByLevel
    fit: ByLevel
    cost: Table

    @abc.abstractmethod
    def moments(self) -> tuple[Inexact[Array, "t n"], Float[Array, "t n"]]:
        """The mean and the variance by mode."""

    @abc.abstractmethod
    def slab(self, basis: Cosines) -> Chain:
        """The posterior given that the coefficient is not zero, frame by frame."""


class OneFrame(Weighed):
    """Given a γ, the mean keeps a share of r and loses the rest."""

    kept: Table
    lost: Table
    variance: Table

    def moments(self) -> tuple[Inexact[Array, "1 n"], Float[Array, "1 n"]]:
        return self._averaged(self.probability, 0)

    def slab(self, basis: Cosines) -> Chain:
        if self.ties is None:  # the odds against zero cannot underflow
            others = self.probability[1:] / unrolled_sum(self.probability[1:])[None]
        else:
            others = probabilities(self.log_odds[1:])
        mean, variance = self._averaged(others, 1)
        return Chain(mean, variance, variance[1:])

    def _averaged(self, shares: ByLevel, first: int) -> tuple[Inexact[Array, "1 n"], Float[Array, "1 n"]]:
        tables, real = (self.kept, self.lost, self.lost**2, self.variance), real_dtype(self.r.dtype)
        kept, lost, lost_squared, within = (unrolled_sum(shares * table[first:])[None] for table in tables)
        between = jnp.maximum(lost_squared - lost**2, 0) * abs2(self.r).astype(shares.dtype)
        gain = jnp.where(lost < kept, 1 - lost.astype(real), kept)  # the smaller share has the digits
        return gain * self.r, (within + between).astype(real)


@functools.partial(jax.jit, static_argnames="rough")
def weigh_one_frame(
    logs: Logs,
    r: Inexact[Array, "1 n"],
    tau: Float[Array, "..."],
    seen: Bool[Array, " n"] | None,
    ties: Ties | None,
    rough: bool,
) -> OneFrame:
    """`tau` has one entry, or one for each column. A column that is not `seen` says nothing.

    If `rough`, the weighing is in float32.
    """
    power, half = abs2(single(r) if rough else r), half_dimension(r.dtype)
    weights = None if ties is None else ties.weights[None]
    log_weights, gammas, kept, lost, variance, sharpness, log_det = _tables(logs, tau, seen, weights, power.dtype)
    deviance, fit, cost = sharpness * power + log_det, sharpness * (sharpness * power), sharpness
    if ties is not None:
        scale = ties.weights.astype(power.dtype)[None]
        deviance, fit, cost = (ties.groups.total(part) for part in (deviance, scale * fit, scale * cost))
    log_odds = log_weights - half * deviance
    return OneFrame(r, ties, gammas, log_odds, probabilities(log_odds), fit, cost, kept, lost, variance)


def gammas_of(logs: Logs) -> Float[Array, " k"]:
    return jnp.where(np.arange(logs.shape[1]) > 0, jnp.exp(logs[1]), 0)


def probabilities(log_odds: ByLevel) -> ByLevel:
    """A softmax that XLA fuses."""
    odds = jnp.exp(log_odds - functools.reduce(jnp.maximum, lax.stop_gradient(log_odds))[None])
    return odds / unrolled_sum(odds)[None]


@in_one_kernel
def _tables(
    logs: Logs, tau: Float[Array, "..."], seen: Bool[Array, " n"] | None, weights: Table | None, dtype: jnp.dtype
) -> tuple[Table, ...]:
    gammas, precision = gammas_of(logs)[:, None], 1 / tau.reshape(1, -1)
    precision = precision if seen is None else jnp.where(seen[None], precision, 0)
    own = gammas if weights is None else gammas * weights
    lost = 1 / (1 + own * precision)
    tables = logs[0][:, None], gammas, own * precision * lost, lost, own * lost, precision * lost, -jnp.log(lost)
    return tuple(table.astype(dtype) for table in tables)
