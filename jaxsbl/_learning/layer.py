"""The solver as a layer of an Equinox model."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._api import inputs, models
from .._api.entry import Gradient, tsbl
from .._api.matrices import matrix
from .._core.default import Auto
from .._core.prepared import Prepared
from .._core.solver import Solver
from .._numerics.arrays import as_inexact, is_traced
from .._numerics.scalars import Scalar, correlation, frozen, is_complex, real_dtype
from .._pickling import Fields, Pickled
from .._solution import Solution
from ..observations import Counts
from ..operators import Dense, Operator
from ..operators._on_host import host_from_plain, host_to_plain

NEEDS_NUMBERS = "A layer needs numbers to start from: a positive noise_var, and beta."


class SBLLayer(Pickled, eqx.Module):
    """Maps y or an observation, of shape (M,) or (M, T), to the posterior mean of x. Use `jax.vmap` for a batch.

    σ² and β are trainable, and stored as ln σ² and artanh β so that any update keeps them valid. `Counts` ignore σ².

    Args:
        A: A matrix, an operator or the result of `prepare`.
        noise_var: The first σ², or one for each row.
        beta: The first β.
        train_matrix: Whether gradients reach A. If not they are zero, so mask A from any weight decay.
        sparse, groups, real, positive, solver, tol, max_steps, gradient: As for `tsbl`.
    """

    A: Inexact[Array, "m n"] | Operator | Prepared
    log_noise_var: Float[Array, "..."]
    artanh_beta: Scalar
    solver: Solver | Auto | None
    train_matrix: bool = eqx.field(static=True)
    tol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)
    gradient: Gradient = eqx.field(static=True)
    sparse: bool = eqx.field(static=True)
    groups: tuple[int, ...] | None = eqx.field(static=True)
    real: bool = eqx.field(static=True)
    positive: bool = eqx.field(static=True)

    def __init__(
        self,
        A: Any,
        noise_var: Any,
        beta: Any = 0.0,
        *,
        train_matrix: bool = False,
        sparse: bool = True,
        groups: Any = None,
        real: bool = False,
        positive: bool = False,
        solver: Solver | Auto | None = None,
        tol: float | None = None,
        max_steps: int | None = None,
        gradient: Gradient = "implicit",
    ) -> None:
        a = matrix(A)
        if train_matrix and isinstance(a, Prepared):
            raise ValueError("A prepared matrix cannot be trained: pass the matrix itself.")
        if beta is None:
            raise ValueError(NEEDS_NUMBERS)
        noise_var = _first_noise(noise_var, a.shape[0], real_dtype(a.dtype))
        _, beta = inputs.noise_and_beta(None, beta, real_dtype(a.dtype))
        self.groups = None if groups is None else tuple(models.labels(groups, a.shape[1]).tolist())
        self.real, self.positive = inputs.switch("real", real), inputs.switch("positive", positive)
        max_steps = inputs.options(tol, max_steps, real_dtype(a.dtype), gradient, sparse=sparse).max_steps
        tol = None if tol is None else np.asarray(tol).item()
        self.A = a.matrix if isinstance(a, Dense) else a
        self.log_noise_var, self.artanh_beta = jnp.log(noise_var), jnp.arctanh(beta)
        self.solver, self.train_matrix = solver, train_matrix
        self.tol, self.max_steps, self.gradient, self.sparse = tol, max_steps, gradient, bool(sparse)

    def _to_plain(self) -> Fields:
        return vars(self) | {"A": host_to_plain(self.A)}

    @classmethod
    def _from_plain(cls, saved: Fields) -> Fields:
        return saved | {"A": host_from_plain(saved["A"])}

    @property
    def noise_var(self) -> Float[Array, "..."]:
        return jnp.exp(self.log_noise_var)

    @property
    def beta(self) -> Scalar:
        return correlation(self.artanh_beta)

    def solve(self, y: Any) -> Solution:
        """The whole solution, with its status, `inclusion` and `interval`."""
        a, solver = self.A if self.train_matrix else frozen(self.A), frozen(self.solver)
        names = "sparse", "groups", "real", "positive", "tol", "max_steps", "gradient"
        noise_var = None if isinstance(y, Counts) else self.noise_var
        return tsbl(a, y, noise_var, self.beta, solver=solver, **{name: getattr(self, name) for name in names})

    def __call__(self, y: Any, *, key: Array | None = None) -> Inexact[Array, "n ..."]:
        """`key` is ignored; `eqx.nn.Sequential` passes one."""
        return self.solve(y).mean


def _first_noise(noise_var: Any, m: int, real: jnp.dtype) -> Float[Array, "..."]:
    if noise_var is None or isinstance(noise_var, str):
        raise ValueError(NEEDS_NUMBERS)
    noise_var = as_inexact("noise_var", noise_var, real)
    if noise_var.size == 1:
        noise_var, _ = inputs.noise_and_beta(noise_var, None, real)
    elif noise_var.shape != (m,) or is_complex(noise_var.dtype):
        raise ValueError(f"A layer's noise_var must be one number or ({m},) variances, not of shape {noise_var.shape}.")
    if not is_traced(noise_var) and (np.asarray(noise_var) <= 0).any():
        raise ValueError(NEEDS_NUMBERS)
    return noise_var
