"""One iteration of vector AMP (Rangan, Schniter and Fletcher), in two halves with the prior between them.

Arrays run over modes, dictionaries, and rows or columns. Each mode of each dictionary has one variance for all its
coefficients. With φ = 1 this is VAMP, which needs orthogonal rows. With φ = 0 it is Table I with scalar variances,
which suits independent entries. Between them, φ is the share of the Onsager correction that is made in x, and the
rest is made in s. For every φ a fixed point has σ²s = y − Ax.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Shaped

from .._numerics.arrays import Flag, Scalar, abs2, divide, inner
from .._numerics.control import anywhere
from .._numerics.linalg import are_apart
from ..operators import Operator
from ..operators._wrappers import get_quick_copy

OverColumns = Inexact[Array, "t f n"]
OverRows = Inexact[Array, "t f m"]
PerMode = Float[Array, "t f 1"]
Pooled = Float[Array, "t f #n"]  # one value for each mode, or with bands each column's own
PerDictionary = Float[Array, "f 1"]

# The slope of the mean in r is kept off 0 and 1, where the next message's variance would vanish or be infinite.
LEAST_SLOPE = 1e-6
MOST_SLOPE = 0.99
# A residual may exceed its prediction by this factor, as it does by chance, before τ is raised to match.
RESIDUAL_LEEWAY = 1.2
# The Richardson step suits eigenvalues from here to the peak. At 1, orthogonal rows would sit on a kink.
LOWEST_EIGENVALUE = 0.9


class AmpMessages(NamedTuple):
    centre: OverColumns  # the prior's message: x is about centre ± √width
    width: Pooled
    variance: Pooled  # of the posterior
    s: OverRows
    q: OverColumns  # Aᴴs
    r: OverColumns  # the data's message: r = x + noise of variance τ
    tau: Pooled
    solved: Inexact[Array, "systems t f n"] | None = None  # where conjugate gradients go on from


class Residual(NamedTuple):
    """What the linear half leaves of y."""

    s: OverRows  # the residual over σ², undamped
    freedom: PerMode  # its degrees of freedom, over σ²
    leverage: OverRows  # of each row


class LinearModel(eqx.Module):
    """y = A x + noise, as vector AMP sees it."""

    a: Operator
    y: OverRows
    energies: Float[Array, "f m"]  # of the rows
    phi: PerDictionary  # their orthogonality
    peak: PerDictionary  # the largest eigenvalue of AAᴴ, over what the energies predict
    restlessness: Scalar  # the share of the mean's last step that counts as error
    seen: Bool[Array, "f n"]  # the columns that are not zero
    columns: PerDictionary  # their number, or 1
    say: Shaped[Array, " f*n"]  # how much each coefficient counts in learning the prior
    unevenness: Scalar  # the factor on the error that the coefficients cause each other
    usual_slope: Scalar | None  # of log γ in the log of a column's norm, before the data; None if a profile starts flat
    is_matrix: bool = eqx.field(static=True)
    resumes: ClassVar[bool] = True  # whether a solution keeps the messages, for a warm start
    damps_sites: ClassVar[bool] = False  # of a likelihood
    learns_odds: ClassVar[bool] = True  # in a profile

    def pool(self, values: Float[Array, "t f n"]) -> Pooled:
        """Average over the columns that share a variance."""
        return sum_per_mode(values) / self.columns

    def adopt(self, messages: AmpMessages) -> AmpMessages:
        """Bring first messages, which have one variance for each mode, to the form that this model keeps."""
        return messages

    def forward(self, x: OverColumns, precise: Flag | bool = False) -> OverRows:
        """In float32 where that is an option, unless `precise`."""

        def apply(a: Operator) -> OverRows:
            return a.forward(join_dictionaries(x)).astype(x.dtype).reshape(*x.shape[:2], -1)

        quick = get_quick_copy(self.a)
        if isinstance(precise, bool) or quick.dtype == self.a.dtype:
            return apply(self.a if precise is True else quick)
        return lax.cond(anywhere(precise), lambda: apply(self.a), lambda: apply(quick))

    def adjoint(self, s: OverRows, precise: bool = False) -> OverColumns:
        """Nothing cancels against this product, so float32 serves at any noise level."""
        a = self.a if precise else get_quick_copy(self.a)
        return a.adjoint(join_dictionaries(s)).astype(s.dtype).reshape(*s.shape[:2], -1)

    def couple(self, s: OverRows) -> OverRows:
        """AAᴴ off its diagonal, times s. On rotated rows that is zero, and so is its derivative unless energies repeat.

        No rotation can follow A there. A fixed point does not depend on this term, but the steps to it do.
        """

        def off_diagonal() -> OverRows:
            image = self.forward(self.adjoint(s, precise=True), precise=True) - self.energies * s
            return image - lax.stop_gradient(image)

        apart = are_apart(self.energies[:, 1:], self.energies[:, :-1], self.energies[:, -1:])
        return lax.cond(anywhere(~jnp.all(apart)), off_diagonal, lambda: jnp.zeros_like(s))

    def update_from_data(
        self,
        noise_var: PerDictionary,
        theta: Scalar,
        last: AmpMessages,
        holding: Flag | bool,
        precise: Flag | bool,
        unrolled: bool,
    ) -> tuple[AmpMessages, Residual]:
        """The linear half: new s, r and τ. Unless γ is held, a large residual raises τ."""
        coupled = unrolled and self.is_matrix  # which changes no value, but unrolled derivatives need it
        spread = predict_spread(self, last)
        gain = 1 / (noise_var + spread)
        solved = gain * (self.y - self.forward(last.centre + self.phi * last.width * last.q, precise) + spread * last.s)
        if coupled:
            solved += gain * last.width * self.couple(last.s - solved)
        # On orthogonal rows that solution is exact. On others s takes a Richardson step, which must not overshoot.
        step_size = jnp.minimum(theta + self.phi * (1 - theta), 2 / (LOWEST_EIGENVALUE + self.phi * self.peak))
        s = last.s + step_size * (solved - last.s)
        q = self.adjoint(s, precise is True)

        sharpness = sum_per_mode(self.energies * gain)
        freedom = sum_per_mode(gain)
        # τ = N / sharpness − φ · width, in a form that does not cancel.
        tau = divide(self.columns - s.shape[2] + noise_var * freedom, sharpness) + (1 - self.phi) * last.variance
        # One factor for all modes: discounting only those that defy the prior would let the others erase x.
        pull = self.energies * abs2(solved)
        if coupled:
            pull += inner(solved, self.couple(solved))
        surprise = jnp.mean(divide(sum_per_mode(pull), sharpness), axis=0)
        excess = jnp.where(holding, 1, jnp.maximum(surprise / RESIDUAL_LEEWAY, 1))
        messages = last._replace(
            s=s / excess,
            q=q / excess,
            r=last.centre + divide(self.columns, sharpness) * q,
            tau=jnp.maximum(tau, noise_var) * excess,
        )
        return messages, Residual(solved, freedom, spread * gain)


def join_dictionaries(x: Inexact[Array, "t f n"]) -> Inexact[Array, "t f*n"]:
    """One long vector for each mode, as the prior and the operator see it."""
    return x.reshape(len(x), -1)


def sum_per_mode(terms: Float[Array, "t f _"]) -> PerMode:
    return jnp.sum(terms, axis=-1, keepdims=True)


def predict_spread(model: LinearModel, messages: AmpMessages) -> Float[Array, "t f m"]:
    """The variance that the error in x gives to each row's residual."""
    return (model.phi * messages.width + (1 - model.phi) * messages.variance) * model.energies


def update_from_prior(
    model: LinearModel, theta: Scalar, last: AmpMessages, mean: OverColumns, error: Pooled, step: Pooled | float
) -> AmpMessages:
    """The other half: take out of the posterior what r put in.

    `error` is the posterior's variance and `step` the mean's last squared change, both pooled.
    """

    def damp(new: Pooled, old: Pooled) -> Pooled:
        return (theta * jnp.sqrt(new) + (1 - theta) * jnp.sqrt(old)) ** 2  # successive errors add in phase

    slope = jnp.clip(error / last.tau, LEAST_SLOPE, MOST_SLOPE)
    onsager = model.unevenness * slope / (1 - slope)
    return last._replace(
        centre=last.centre + theta * (mean + model.phi * onsager * (mean - last.r) - last.centre),
        width=damp(onsager * last.tau + model.restlessness * step, last.width),
        variance=damp(slope * last.tau, last.variance),
    )


def slow_residual(last: AmpMessages, now: AmpMessages, share: Scalar) -> AmpMessages:
    """Keep only a `share` of the step in s, all of which has gone into r. On orthogonal rows that changes nothing.

    On others, where the error far exceeds the noise, s sums up the residual and the sure coefficients sum up s. The
    two then swing without friction, however much both are damped. The part of the step that is not kept is friction.
    """
    return now._replace(s=last.s + share * (now.s - last.s), q=last.q + share * (now.q - last.q))
