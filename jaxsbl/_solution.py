"""What a solve returns."""

import enum

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int


class Status(enum.IntEnum):
    """How a run ended. Compare with a solution's `status`, also under `jit`."""

    CONVERGED = 0
    MAX_STEPS = 1
    DIVERGED = 2
    BAD_INPUT = 3
    UNRELIABLE = 4
    AMBIGUOUS = 5


class Method(enum.IntEnum):
    """The E-step that produced a solution."""

    GGAMP = 0
    ROTATED = 1
    EXACT = 2
    COVARIANCE_FREE = 3


MESSAGES = {
    Status.CONVERGED: "The solver converged.",
    Status.MAX_STEPS: "The solver ran out of steps before it converged. Raise max_steps, loosen tol, "
    "or check that noise_var is not far too small.",
    Status.DIVERGED: "The solver diverged. Leave out solver= so that the library chooses, or use Exact().",
    Status.BAD_INPUT: "The input has a NaN or infinite value, a negative variance, or |beta| >= 1.",
    Status.UNRELIABLE: "Message passing came to rest, but A has nearly parallel columns or the fit is implausible. "
    "Leave out solver= so that the library chooses, or use Exact().",
    Status.AMBIGUOUS: "The solver came to rest, but the data do not single out its answer, and its variances are "
    "too small. Take more measurements, or raise noise_var if it is too small or x is only roughly sparse.",
}


class History(eqx.Module):
    """One entry for each of `max_steps` steps. Entries after the last step repeat it."""

    change: Float[Array, " steps"]
    noise_var: Float[Array, " steps"]
    beta: Float[Array, " steps"]
    inner_steps: Int[Array, " steps"]


class Solution(eqx.Module):
    """The posterior of x and the hyperparameters behind it, in the user's units.

    Attributes:
        mean: The posterior mean, (N,) or (N, T).
        variance: The posterior variance of each entry, given γ. Message passing approximates it.
        lag_covariance: The posterior covariance of each frame with the next, (N, T − 1).
        gamma: The prior variance of each coefficient.
        support: Which coefficients the solver keeps.
        noise_var: σ², as given or as learned.
        beta: The correlation between frames, as given or as learned.
        status: A `Status`, as an integer array.
        method: The `Method` that ran, as an integer array.
        steps: The number of EM steps.
        inner_steps: The number of GGAMP iterations; other E-steps count as one each.
        history: Each step's progress, if asked for.
    """

    mean: Inexact[Array, "n ..."]
    variance: Float[Array, "n ..."]
    lag_covariance: Float[Array, "n t-1"]
    gamma: Float[Array, " n"]
    support: Bool[Array, " n"]
    noise_var: Float[Array, ""]
    beta: Float[Array, ""]
    status: Int[Array, ""]
    method: Int[Array, ""]
    steps: Int[Array, ""]
    inner_steps: Int[Array, ""]
    history: History | None

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str | list[str]:
        """The status in words, with a remedy; a list for a batch. Not available under `jit`."""
        return np.array([MESSAGES[status] for status in Status])[np.asarray(self.status)].tolist()

    @property
    def method_name(self) -> str | list[str]:
        """The method in words; a list for a batch. Not available under `jit`."""
        return np.array([method.name.lower() for method in Method])[np.asarray(self.method)].tolist()


class ConvergenceWarning(UserWarning):
    """A call outside `jit` and `vmap` did not converge."""


class PrecisionWarning(UserWarning):
    """Float64 input was rounded to float32, although its noise level needs more."""
