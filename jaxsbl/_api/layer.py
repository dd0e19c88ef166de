"""The solver as a layer of an Equinox model."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact
from numpy.typing import ArrayLike

from .._core.matrix import Prepared
from .._core.solver import Solver
from .._numerics.arrays import Scalar, as_inexact, frozen, is_complex, is_traced, real_dtype, to_correlation
from .._pickling import Fields, Pickled
from .._prior import Prior
from .._solution import Solution
from ..observations import Counts
from ..operators import Dense, Operator
from ..operators._matrix_free import host_from_plain, host_to_plain
from .entry import tsbl
from .inputs import (
    Gradient,
    GroupsLike,
    MatrixLike,
    Measurements,
    check_beta,
    check_matrix,
    check_noise_var,
    check_options,
    check_switch,
)
from .model import check_labels

NEEDS_NUMBERS = "A layer needs numbers to start from: a positive noise_var, and beta."


class SBLLayer(Pickled, eqx.Module):
    """Maps y or an observation, of shape (M,) or (M, T), to the posterior mean of x. Use `jax.vmap` for a batch.

    σ² and β are trainable, and stored as ln σ² and artanh β so that any update keeps them valid. `Counts` ignore σ².

    Args:
        A: A matrix, an operator or the result of `prepare`.
        noise_var: The first σ², or one for each row.
        beta: The first β.
        train_matrix: Whether gradients reach A. If not they are zero, so mask A from any weight decay.
        sparse: Whether the mean has exact zeros, or is averaged over supports.
        groups: The size of blocks of coefficients that share one γ, or a label for each column.
        real: Whether x is real, though A or y is complex.
        positive: Whether x ≥ 0.
        solver: A solver, or None to let the library choose.
        tol: The solver's tolerance, as for `tsbl`.
        max_steps: The most steps that the solver may take.
        gradient: "implicit" differentiates the fixed point, and "unrolled" the steps.

    Examples:
        >>> import numpy as np
        >>> import jaxsbl
        >>> A = np.random.default_rng(0).standard_normal((20, 40))
        >>> layer = jaxsbl.SBLLayer(A, noise_var=1e-4)
        >>> x = layer(2 * A[:, 3] - A[:, 17])
        >>> {index: round(value, 1) for index, value in enumerate(x.tolist()) if abs(value) > 0.1}
        {3: 2.0, 17: -1.0}
    """

    A: Inexact[Array, "m n"] | Operator | Prepared
    log_noise_var: Float[Array, "..."]
    artanh_beta: Scalar
    solver: Solver | None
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
        A: MatrixLike,
        noise_var: ArrayLike,
        beta: ArrayLike = 0.0,
        *,
        train_matrix: bool = False,
        sparse: bool = True,
        groups: GroupsLike = None,
        real: bool = False,
        positive: bool = False,
        solver: Solver | None = None,
        tol: float | None = None,
        max_steps: int | None = None,
        gradient: Gradient = "implicit",
    ) -> None:
        a = check_matrix(A)
        m, n = a.shape
        dtype = real_dtype(a.dtype)
        if train_matrix and isinstance(a, Prepared):
            raise ValueError("A prepared matrix cannot be trained: pass the matrix itself.")
        if beta is None:
            raise ValueError(NEEDS_NUMBERS)
        first_noise_var = _check_first_noise(noise_var, m, dtype)
        first_beta = check_beta(beta, dtype)
        assert first_beta is not None

        self.A = a.matrix if isinstance(a, Dense) else a
        self.log_noise_var = jnp.log(first_noise_var)
        self.artanh_beta = jnp.arctanh(first_beta)
        self.solver = solver
        self.train_matrix = train_matrix
        self.groups = None if groups is None else tuple(check_labels(groups, n).tolist())
        self.real = check_switch("real", real)
        self.positive = check_switch("positive", positive)
        options = check_options(tol, max_steps, dtype, gradient, sparse=sparse)
        self.max_steps = options.max_steps
        self.tol = None if tol is None else np.asarray(tol).item()
        self.gradient = gradient
        self.sparse = bool(sparse)

    def _to_plain(self) -> Fields:
        return vars(self) | {"A": host_to_plain(self.A)}

    @classmethod
    def _from_plain(cls, saved: Fields) -> Fields:
        return saved | {"A": host_from_plain(saved["A"])}

    @property
    def noise_var(self) -> Float[Array, "..."]:
        """The present σ², or one for each row."""
        return jnp.exp(self.log_noise_var)

    @property
    def beta(self) -> Scalar:
        """The present correlation between frames."""
        return to_correlation(self.artanh_beta)

    def solve(self, y: Measurements, *, prior: Prior | None = None) -> Solution:
        """Solve for x, with the layer's present parameters.

        Args:
            y: (M,) or (M, T) measurements, or an observation.
            prior: What is known about this x. A network may supply it.

        Returns:
            The whole solution, with its status, `inclusion` and `interval`.
        """
        return tsbl(
            self.A if self.train_matrix else frozen(self.A),
            y,
            None if isinstance(y, Counts) else self.noise_var,
            self.beta,
            sparse=self.sparse,
            prior=prior,
            groups=self.groups,
            real=self.real,
            positive=self.positive,
            solver=frozen(self.solver),
            tol=self.tol,
            max_steps=self.max_steps,
            gradient=self.gradient,
        )

    def __call__(
        self, y: Measurements, *, prior: Prior | None = None, key: Array | None = None
    ) -> Inexact[Array, "n ..."]:
        """Guess x.

        Args:
            y: (M,) or (M, T) measurements, or an observation.
            prior: What is known about this x. A network may supply it.
            key: Ignored; `eqx.nn.Sequential` passes one.

        Returns:
            The posterior mean, (N,) or (N, T).
        """
        return self.solve(y, prior=prior).mean


def _check_first_noise(noise_var: ArrayLike | None, m: int, real: jnp.dtype) -> Float[Array, "..."]:
    """Check that σ² is one positive number or one for each row, and return it as an array."""
    if noise_var is None or isinstance(noise_var, str):
        raise ValueError(NEEDS_NUMBERS)
    variances = as_inexact("noise_var", noise_var, real)
    if variances.size == 1:
        one_variance = check_noise_var(variances, real)
        assert one_variance is not None
        variances = one_variance
    elif variances.shape != (m,) or is_complex(variances.dtype):
        raise ValueError(f"A layer's noise_var must be one number or ({m},) variances, not of shape {variances.shape}.")
    if not is_traced(variances) and (np.asarray(variances) <= 0).any():
        raise ValueError(NEEDS_NUMBERS)
    return variances
