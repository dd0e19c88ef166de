"""What a solve returns."""

import enum
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int
from numpy.typing import ArrayLike

from ._numerics.arrays import on_device
from ._numerics.compile import compiled
from ._numerics.gaussians import credible_interval
from ._pickling import Fields, Pickled

# Of γ in a learned prior, as a rule. Three lost a dB on an ECG.
LEVELS = 4


class Status(enum.IntEnum):
    """How a run ended. Compare with a solution's `status`, also under `jit`."""

    CONVERGED = 0
    MAX_STEPS = 1
    DIVERGED = 2
    BAD_INPUT = 3
    UNRELIABLE = 4
    AMBIGUOUS = 5
    TOO_MANY_ATOMS = 6


def has_no_answer(status: Int[Array, "*batch"]) -> Bool[Array, "*batch"]:
    return (status == Status.BAD_INPUT.value) | (status == Status.DIVERGED.value)


class Method(enum.IntEnum):
    """The engine that produced a solution.

    `GREEDY` is the sampler's greedy search, and `GAUSSIAN` its dense rival. On a large operator, `BANDED` is vector AMP
    with a variance for each band, and `WINDOWS` the sampler. The others are the solvers of those names.
    """

    GGAMP = 0
    ROTATED = 1
    EXACT = 2
    COVARIANCE_FREE = 3
    SAMPLER = 4
    GREEDY = 5
    GAUSSIAN = 6
    BANDED = 7
    WINDOWS = 8


OTHER_SOLVERS = (
    "If you passed solver=, leave it out so that the library chooses. Otherwise use Sampler() or Exact(), or for an "
    "operator that is too large for those, CovarianceFree()."
)
MESSAGES = {
    Status.CONVERGED: "The solver converged.",
    Status.MAX_STEPS: "The solver ran out of steps before it converged. Raise max_steps, loosen tol, "
    "or check that noise_var is not far too small.",
    Status.DIVERGED: "The solver diverged. " + OTHER_SOLVERS,
    Status.BAD_INPUT: "The input has a NaN or infinite value, a negative variance, |beta| >= 1 or an impossible "
    "observation; or the prior has a negative entry, all odds zero or dependent columns always in; or A's rmatvec is "
    "not its adjoint.",
    Status.UNRELIABLE: "Message passing is not to be trusted: A has nearly parallel columns, or the fit is "
    "implausible. " + OTHER_SOLVERS,
    Status.AMBIGUOUS: "The solver came to rest, but the data do not single out a sparse answer. Take more "
    "measurements, or raise noise_var if it is too small or x is only roughly sparse.",
    Status.TOO_MANY_ATOMS: "There are more sources than max_atoms, and only the strongest are returned. Raise it, or "
    "check atom and noise_var: a model that does not fit shows up as further sources.",
}


class WithStatus:
    status: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the status is `CONVERGED`."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str | list[str]:
        """The status in words, with a remedy; a list for a batch. Not available under `jit`."""
        return np.array([MESSAGES[status] for status in Status])[np.asarray(self.status)].tolist()


class History(Pickled, eqx.Module):
    """One entry for each of `max_steps` steps. Entries after the last step repeat it.

    Attributes:
        change: The mean's squared relative change, which `tol` bounds.
        noise_var: σ² after the step.
        beta: β after the step.
        inner_steps: The iterations so far.
    """

    change: Float[Array, " steps"]
    noise_var: Float[Array, " steps"]
    beta: Float[Array, " steps"]
    inner_steps: Int[Array, " steps"]


class Restart(NamedTuple):
    """What a warm start needs to go on where vector AMP stopped, for A with unit columns. Else all zeros."""

    levels: Float[Array, " levels"]
    signed_weights: Float[Array, " levels+1"]
    width: Float[Array, " t"]
    centre: Inexact[Array, "t n"]

    # Users save solutions leaf by leaf, so a solution can gain none. The weights' sum therefore tells two more facts:
    # it is negative under x ≥ 0, and zero if γ was taken as known. Only the members below know that.

    def under_bound(self, positive: bool) -> "Restart":
        """Note the bound x ≥ 0, or take the note off again. Under the other bound, the weights are left unusable."""
        return self._replace(signed_weights=-self.signed_weights) if positive else self

    @property
    def is_positive(self) -> Bool[Array, "*batch"]:
        return jnp.sum(self.signed_weights, axis=-1) < 0

    @property
    def takes_gamma_as_known(self) -> Bool[Array, "*batch"]:
        return jnp.sum(self.signed_weights, axis=-1) == 0

    @staticmethod
    def without_messages(levels: int, zeros: Inexact[Array, "t n"], gamma_is_known: bool = False) -> "Restart":
        """For an engine that has nothing to restart from."""
        none = jnp.zeros_like(zeros.real, shape=levels)
        weights = jnp.pad(none, (1, 0), constant_values=0 if gamma_is_known else 1)
        return Restart(levels=none, signed_weights=weights, width=zeros.real[:, 0], centre=zeros)

    def forget_messages(self) -> "Restart":
        """For when groups are turned to other axes. A width of zero says that there are no messages."""
        return self._replace(width=jnp.zeros_like(self.width))

    def rescale(self, unit: Float[Array, ""]) -> "Restart":
        return self._replace(
            levels=self.levels * unit * unit, width=self.width * unit * unit, centre=self.centre * unit
        )


class Averaging(NamedTuple):
    """What averaging over γ adds to a solution. The slab is the posterior of a coefficient that is not zero."""

    inclusion: Float[Array, " n"]
    slab_mean: Inexact[Array, "n ..."]
    slab_variance: Float[Array, "n ..."]
    variance_given_gamma: Float[Array, "n ..."]
    lag_given_gamma: Float[Array, "n t-1"]
    restart: Restart


class Solution(Pickled, eqx.Module, WithStatus):
    """The posterior of x and the hyperparameters behind it, in the user's units.

    Attributes:
        mean: The posterior mean, (N,) or (N, T): at `gamma`, or with `sparse=False` averaged over supports.
            From `joint_sbl`, this and the next two have a first axis for the dictionaries.
        variance: The expected squared error of each entry of `mean`, doubt about the support included.
            `GGAMP`, `Exact`, `CovarianceFree` and `posterior` take γ as known instead.
        lag_covariance: The same for the product of each frame's error with the next one's, (N, T − 1).
        gamma: The prior variance of each coefficient.
        support: Which coefficients the solver keeps; with `sparse=False`, the probable ones.
        noise_var: σ², as given or as learned: one number, or one for each row or dictionary.
        beta: The correlation between frames, as given or as learned.
        status: A `Status`, as an integer array.
        method: The `Method` that ran, as an integer array.
        steps: The number of EM steps, or of the sampler's refit.
        inner_steps: The number of message-passing iterations or sampler's sweeps; other E-steps count as one each.
        history: Each step's progress, if asked for.
    """

    mean: Inexact[Array, "n ..."]
    variance: Float[Array, "n ..."]
    lag_covariance: Float[Array, "n t-1"]
    gamma: Float[Array, " n"]
    support: Bool[Array, " n"]
    noise_var: Inexact[Array, "..."]
    beta: Float[Array, ""]
    status: Int[Array, ""]
    method: Int[Array, ""]
    steps: Int[Array, ""]
    inner_steps: Int[Array, ""]
    history: History | None
    _averaging: Averaging = eqx.field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self._averaging is None:
            object.__setattr__(self, "_averaging", _with_gamma_known(self))

    def _to_plain(self) -> Fields:
        averaging = self._averaging._replace(restart=self._averaging.restart._asdict())  # type: ignore[arg-type]
        return vars(self) | {"_averaging": averaging._asdict()}

    @classmethod
    def _from_plain(cls, saved: Fields) -> Fields:
        averaging = saved["_averaging"]
        return saved | {"_averaging": Averaging(**averaging | {"restart": Restart(**averaging["restart"])})}

    @property
    def inclusion(self) -> Float[Array, " n"]:
        """The probability that each coefficient is not zero. It is 0 or 1 from a solver that takes γ as known."""
        inclusion = self._averaging.inclusion  # `joint_sbl` repeats it for each dictionary
        return inclusion if inclusion.ndim == self.gamma.ndim else inclusion[..., 0, :]

    def interval(self, level: ArrayLike = 0.9) -> tuple[Inexact[Array, "n ..."], Inexact[Array, "n ..."]]:
        """Bounds, shaped like the mean, between which each entry lies with a probability of at least `level`.

        They leave equal tails, so a coefficient that is almost surely zero gets [0, 0]. For complex x, the bounds'
        real parts hold the real part, and their imaginary parts the imaginary one.

        Args:
            level: A probability strictly between 0 and 1.

        Returns:
            The lower bounds and the upper ones.
        """
        averaging = jax.tree.map(on_device, self._averaging)
        chance, positive = _read_slab(averaging.inclusion, averaging.restart)
        return credible_interval(level, self.mean, chance, averaging.slab_mean, averaging.slab_variance, positive)

    @property
    def method_name(self) -> str | list[str]:
        """The method in words; a list for a batch. Not available under `jit`."""
        return np.array([method.name.lower() for method in Method])[np.asarray(self.method)].tolist()


@compiled
def _read_slab(
    inclusion: Float[Array, "*batch n"], restart: Restart
) -> tuple[Float[Array, "*batch n"], Bool[Array, "*batch"]]:
    """The slab's probability, which is 1 if γ was taken as known; and whether x ≥ 0."""
    known = restart.takes_gamma_as_known
    return jnp.where(jnp.expand_dims(known, range(known.ndim, inclusion.ndim)), 1, inclusion), restart.is_positive


def _with_gamma_known(solution: Solution) -> Averaging:
    """For a solver that does not average. Every solution has these arrays, so that any two share a pytree."""
    xp: Any = np if isinstance(solution.mean, np.ndarray) else jnp
    lag = solution.lag_covariance
    batch = solution.status.shape
    frames = lag.shape[-1] + 1
    columns = math.prod(lag.shape[len(batch) : -1])  # of all the dictionaries
    support = xp.asarray(solution.support, lag.dtype)
    return Averaging(
        inclusion=xp.broadcast_to(support if lag.ndim == support.ndim + 1 else support[..., None, :], lag.shape[:-1]),
        slab_mean=solution.mean,
        slab_variance=solution.variance,
        variance_given_gamma=solution.variance,
        lag_given_gamma=lag,
        restart=Restart(
            levels=xp.zeros_like(solution.variance, shape=(*batch, LEVELS)),
            signed_weights=xp.zeros_like(solution.variance, shape=(*batch, LEVELS + 1)),
            width=xp.zeros_like(solution.variance, shape=(*batch, frames)),
            centre=xp.zeros_like(solution.mean, shape=(*batch, frames, columns)),
        ),
    )


class ConvergenceWarning(UserWarning):
    """A call outside `jit` and `vmap` did not converge."""


class PrecisionWarning(UserWarning):
    """The noise level needs more digits than the working precision has."""
