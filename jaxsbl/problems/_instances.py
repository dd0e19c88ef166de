"""A whole problem from one key."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Inexact, PRNGKeyArray

from .._api.inputs import count
from .._numerics.compile import compiled
from .._numerics.memory import require_memory
from .._numerics.scalars import Scalar
from . import _matrices as matrices
from ._signals import add_noise, sparse_signal

# Each family's function, and the level that `draw` uses if given none.
_RECIPES: dict[str, tuple[Callable[..., Array], float]] = {
    "iid": (lambda key, m, n, level, dtype: matrices.iid_matrix(key, m, n, dtype), 0.0),
    "correlated": (matrices.correlated_matrix, 0.9),
    "low-rank": (matrices.low_rank_matrix, 0.45),
    "ill-conditioned": (matrices.ill_conditioned_matrix, 100.0),
    "mean": (matrices.nonzero_mean_matrix, 0.1),
}
FAMILIES = tuple(_RECIPES)


class Instance(NamedTuple):
    """y = A x + noise of variance `noise_var`."""

    A: Inexact[Array, "m n"]
    y: Inexact[Array, "m ..."]
    x: Inexact[Array, "n ..."]
    noise_var: Scalar


def draw(
    key: PRNGKeyArray,
    family: str = "iid",
    level: ArrayLike | None = None,
    *,
    n: int = 1000,
    m: int | None = None,
    k: ArrayLike | None = None,
    snr_db: ArrayLike = 60.0,
    frames: int | None = None,
    beta: ArrayLike = 0.0,
    dtype: DTypeLike = float,
) -> Instance:
    """One of the paper's problems; by default M = N/2 and exactly K = N/5 entries are non-zero.

    `level` is ρ for "correlated" (0.9 by default), R/N for "low-rank" (0.45), κ for "ill-conditioned" (100)
    and μ for "mean" (0.1).
    """
    if family not in _RECIPES:
        raise ValueError(f"family must be one of {FAMILIES}, not {family!r}.")
    n = count("n", n)
    m, frames = max(n // 2, 1) if m is None else count("m", m), None if frames is None else count("frames", frames)
    numbers = m * n + (m + n) * (frames or 1)
    require_memory(
        numbers * jax.dtypes.canonicalize_dtype(dtype).itemsize, f"A {m} x {n} problem", "Draw a smaller one."
    )
    return _draw(key, family, level, n, m, k, snr_db, frames, beta, dtype)


@compiled
def _draw(
    key: PRNGKeyArray,
    family: str,
    level: ArrayLike | None,
    n: int,
    m: int,
    k: ArrayLike | None,
    snr_db: ArrayLike,
    frames: int | None,
    beta: ArrayLike,
    dtype: DTypeLike,
) -> Instance:
    build, usual_level = _RECIPES[family]
    keys = jax.random.split(key, 3)
    a = build(keys[0], m, n, usual_level if level is None else level, dtype)
    x = sparse_signal(keys[1], n, max(n // 5, 1) if k is None else k, frames, beta, dtype)
    y, noise_var = add_noise(keys[2], a @ x, snr_db)
    return Instance(a, y, x, noise_var)
