"""From an observation to its likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._likelihoods import bounded, outliers, poisson
from .._likelihoods.base import Likelihood, Parts
from .._likelihoods.sites import Observed
from .._numerics.scalars import is_complex
from ..observations import Counts, Intervals, Signs

Observation = Signs | Intervals | Counts


class Labels(NamedTuple):
    """What a classifier adds to `Signs`."""

    intercept: Float[Array, " m"] | None = None
    weights: Float[Array, " m"] | None = None
    background: bool = False


def values_of(y: Any) -> Any:
    """An array that has the shape and the type of y."""
    return jax.tree.leaves(y)[0] if isinstance(y, Observation) else y


def observed(
    observation: Observation | None, y: Inexact[Array, "m ..."], noise_var: Array | None, labels: Labels, real: bool
) -> Observed:
    """Without an `observation`, y has outliers."""

    def parts(values: Array) -> Parts:
        frames = values.astype(y.dtype).reshape(len(y), -1).T
        return jnp.stack([frames.real, frames.imag]) if is_complex(y.dtype) else frames[None]

    likelihood: Likelihood
    noise_var = None if noise_var is None else noise_var / (1 + is_complex(y.dtype))
    if isinstance(observation, Signs):
        assert noise_var is not None
        likelihood = bounded.signs(parts(observation.signs), noise_var, labels.weights)
    elif isinstance(observation, Intervals):
        likelihood = bounded.intervals(parts(observation.low), parts(observation.high), noise_var)
    elif isinstance(observation, Counts):
        likelihood = poisson.poisson(parts(observation.counts), parts(observation.offset))
    else:
        likelihood = outliers.outliers(parts(y))
    return Observed(likelihood, jnp.ones_like(likelihood.unit, shape=1), *labels, split=real)
