"""What the user knows about the coefficients before seeing y."""

from typing import Any

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from ._numerics.arrays import Numbers, as_numbers, is_complex, is_traced
from ._pickling import Pickled


class Prior(Pickled, eqx.Module):
    """What is known about each coefficient. It is a pytree, and gradients reach `odds` and `scale`.

    Args:
        odds: (N,): each coefficient's prior odds of not being zero. Only their ratios count; 0 rules a column out.
        scale: (N,): each coefficient's prior deviation, in your units. Only their ratios count.
        bands: (N,) labels, known while tracing. Each band learns its own scale and its own share of non-zeros.
        always: Indices or a mask, known while tracing: the columns that are always in, under a flat prior.
        profile: Whether the prior may be learned as a function of each column's norm and place. None means yes in the
            functions, and no in the estimators. `scale` replaces it, and `bands` replace the place. False also
            ignores the bands that an operator has.

    Examples:
        >>> import numpy as np
        >>> import jaxsbl
        >>> rng = np.random.default_rng(0)
        >>> A = np.c_[np.ones(20), rng.standard_normal((20, 40))]
        >>> y = 1000 + 2 * A[:, 3] + 0.01 * rng.standard_normal(20)
        >>> np.flatnonzero(jaxsbl.sbl(A, y, prior=jaxsbl.Prior(always=[0])).support).tolist()
        [0, 3]
    """

    odds: Numbers | None
    scale: Numbers | None
    bands: tuple[int, ...] | None = eqx.field(static=True)  # numbered from 0
    always: tuple[int, ...] | None = eqx.field(static=True)  # indices, or a mask of Python's bools
    profile: bool | None = eqx.field(static=True)

    def __init__(
        self,
        odds: ArrayLike | None = None,
        scale: ArrayLike | None = None,
        bands: ArrayLike | None = None,
        always: ArrayLike | None = None,
        profile: bool | None = None,
    ) -> None:
        if not (profile is None or isinstance(profile, bool | np.bool_)):
            raise ValueError(f"profile must be True, False or None, not {profile!r}.")
        self.odds = None if odds is None else _check_ratios("odds", odds)
        self.scale = None if scale is None else _check_ratios("scale", scale)
        self.bands = None if bands is None else _number_bands(_read_known("bands", bands))
        self.always = None if always is None else _check_always(_read_known("always", always))
        self.profile = None if profile is None else bool(profile)


def _check_ratios(name: str, value: Any) -> Numbers:
    """They keep their own precision, since the estimators work in float64 whatever JAX's default is."""
    ratios = as_numbers(name, value)
    if is_complex(ratios.dtype):
        raise ValueError(f"{name} must be real, not {ratios.dtype}.")
    if not is_traced(ratios):
        known = np.asarray(ratios)
        if (bad := np.flatnonzero(~(np.isfinite(known) & (known >= 0)))).size:
            raise ValueError(f"{name} must be finite and not negative, but entry {bad[0]} is {known.flat[bad[0]]}.")
        if not known.any():
            raise ValueError(f"{name} is zero for every column, which leaves none to explain y.")
    return ratios.copy() if isinstance(ratios, np.ndarray) else ratios


def _read_known(name: str, value: Any) -> np.ndarray:
    if is_traced(value):
        raise ValueError(f"{name} sets the shapes of arrays, so it cannot be traced. Build the Prior outside jit.")
    array = np.asarray(value)
    if np.squeeze(array).ndim > 1:
        raise ValueError(f"{name} must be a vector, but has shape {array.shape}.")
    return array.ravel()


def _number_bands(labels: np.ndarray) -> tuple[int, ...]:
    if any(label is None or label != label for label in labels.tolist()):
        raise ValueError("bands has a missing label. Every column needs one.")
    return tuple(np.unique(labels, return_inverse=True)[1].tolist())


def _check_always(columns: np.ndarray) -> tuple[int, ...]:
    if columns.size and columns.dtype.kind not in "biu":
        raise ValueError(f"always must hold the indices of columns, or be a mask; got {columns.dtype} values.")
    return tuple(columns.tolist())
