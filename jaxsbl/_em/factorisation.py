"""The exact E-step, by factorising the covariance of y."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._core.frames import modes
from .._core.hyper import Hyper, Moments
from .._numerics.compile import full_precision
from .._numerics.control import anywhere
from .._numerics.lapack import solve_lower
from .._numerics.scalars import Scalar, abs2, eps, is_single
from .._numerics.spectra import covariance_basis, whiten
from .e_step import EStep, Outcome, moments_from_modes

Statistics = tuple[Inexact[Array, "t n"], Float[Array, "t n"], Float[Array, "t n"]]

# In float32, the shared eigenvectors resolve variances down to this share of the largest γ.
SINGLE_PRECISION_SHARE = 3e-5


class Factorisation(EStep):
    def run(self, hyper: Hyper, memory: Any, tol: Scalar, unrolled: bool) -> Outcome:
        return Outcome(*self.solved(hyper, memory, shortcut=not unrolled))

    def refresh(self, hyper: Hyper, unknowns: Any) -> tuple[Moments, Any]:
        return self.solved(hyper, unknowns, shortcut=False)

    def solved(self, hyper: Hyper, memory: Any, shortcut: bool) -> tuple[Moments, Any]:
        """The `shortcut` for β = 0 has the wrong derivative in β."""
        problem, (scales, basis) = self.problem, modes(hyper.beta, self.problem.frames)
        found = statistics(problem.matrix.operator.to_dense(), basis.to_modes(problem.y), hyper, scales, shortcut)
        return moments_from_modes(problem, hyper.gamma, (scales, basis), *found), None


def statistics(
    a: Inexact[Array, "m n"], y: Inexact[Array, "t m"], hyper: Hyper, scales: Float[Array, " t"], shortcut: bool
) -> Statistics:
    """Q, S and the share of prior variance kept, for each mode of y."""
    # Below this σ², rounding would leave the covariance of y indefinite.
    rounding = 8 * eps(a.dtype) ** (2 if is_single(a.dtype) else 1) * jnp.sum(hyper.gamma)
    modal = a, y, hyper.gamma, scales, jnp.maximum(hyper.noise_var, rounding * scales)
    if len(scales) == 1:
        return _alike(*modal)
    return lax.cond(anywhere(hyper.beta != 0), _unlike, _alike, *modal) if shortcut else _unlike(*modal)


def _alike(
    a: Inexact[Array, "m n"],
    y: Inexact[Array, "t m"],
    gamma: Float[Array, " n"],
    scales: Float[Array, " t"],
    noise_vars: Float[Array, " t"],
) -> Statistics:
    """From one Cholesky factor, for modes that are all like the first."""
    root, whitened, kept = whiten(a, scales[0] * gamma, noise_vars[0])
    z = solve_lower(root, y.T).T
    q = (z.conj() @ whitened).conj()
    return q, jnp.broadcast_to(jnp.sum(abs2(whitened), axis=0), q.shape), jnp.broadcast_to(kept, q.shape)


def _unlike(*modal: Any) -> Statistics:
    """For any modes."""
    a, _, gamma, scales, noise_vars = modal
    if not is_single(a.dtype):
        return _all_modes_at_once(*modal)
    too_fine = jnp.min(noise_vars) < SINGLE_PRECISION_SHARE * jnp.max(scales) * jnp.max(gamma)
    return lax.cond(anywhere(too_fine), _mode_by_mode, _all_modes_at_once, *modal)


def _mode_by_mode(*modal: Any) -> Statistics:
    a, y, gamma, scales, noise_vars = modal

    def one(mode: tuple[Inexact[Array, "1 m"], Float[Array, "1"], Float[Array, "1"]]) -> Statistics:
        return jax.tree.map(lambda part: part[0], _alike(a, mode[0], gamma, *mode[1:]))

    return lax.map(jax.checkpoint(one), (y[:, None], scales[:, None], noise_vars[:, None]))


@eqx.filter_custom_jvp
def _all_modes_at_once(
    a: Inexact[Array, "m n"],
    y: Inexact[Array, "t m"],
    gamma: Float[Array, " n"],
    scales: Float[Array, " t"],
    noise_vars: Float[Array, " t"],
) -> Statistics:
    """From the eigenvectors that all modes' covariances share."""
    basis = covariance_basis(a, gamma).conj()
    a, y = basis.T @ a, y @ basis
    precisions = 1 / (scales[:, None] * (abs2(a) @ gamma) + noise_vars[:, None])
    s = precisions @ abs2(a)
    return (precisions * y) @ a.conj(), s, jnp.maximum(1 - scales[:, None] * gamma * s, eps(a.dtype))


@_all_modes_at_once.def_jvp
@full_precision
def _all_modes_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Statistics, Statistics]:
    # Eigenvectors have no derivative where eigenvalues meet, as they do at zero once γ is sparse.
    return eqx.filter_jvp(_mode_by_mode, primals, tangents)
