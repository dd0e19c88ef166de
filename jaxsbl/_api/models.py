"""Check the arguments that make up a model: `groups`, `real`, and a `noise_var` that is more than one number."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact

from .._core.groups import Groups
from .._core.noise import FAULTS, Whitening, whitening
from .._numerics.arrays import Numbers, as_numbers, is_traced, on_device, with_precision
from .._numerics.compile import compiled
from .._numerics.scalars import Scalar, is_complex
from ..observations import Counts, Signs
from .observed import Labels, Observation, values_of

PER_ROW = "per-row"


class Model(NamedTuple):
    """What sets a problem apart from a plain one. Rows and columns are counted through all the dictionaries."""

    dictionaries: int | None = None  # for `joint_sbl`
    groups: Groups | None = None
    pieces: Groups | None = None  # each group's members within one dictionary
    noise_var: Inexact[Array, "..."] | None = None  # as given, with its `whitening`
    whitening: Whitening | None = None
    per_row: bool = False
    real: bool = False  # whether the data are complex and x is not
    observation: Observation | None = None  # `noise_var` is then its own, and has no whitening
    labels: Labels = Labels()
    positive: bool = False
    padding: Scalar | None = None  # how many rows of zeros were added, and not measured

    @property
    def is_plain(self) -> bool:
        """Whether the solvers can take A and y as they are."""
        parts = self.dictionaries, self.groups, self.whitening, self.observation
        return all(part is None for part in parts) and not (self.per_row or self.real)

    @property
    def beyond_gaussian(self) -> str | None:
        """The name of what makes the posterior not Gaussian, even at known γ."""
        return type(self.observation).__name__ if self.observation else "positive=True" if self.positive else None


def labels(groups: Any, n: int) -> np.ndarray:
    """A label for each of n columns."""
    if groups is None:
        return np.arange(n)
    if is_traced(groups):
        raise ValueError("groups sets the shapes of arrays, so it cannot be traced: close over it, or make it static.")
    names = np.asarray(groups)
    if names.ndim == 0:
        if names.dtype.kind not in "iuf" or not float(names).is_integer() or names < 1:
            raise ValueError(f"groups must be a block size from 1 up, or one label for each column, not {groups!r}.")
        if n % names:
            raise ValueError(f"groups={groups} does not divide the {n} columns of A. For uneven groups pass labels.")
        return np.arange(n) // int(names)
    if names.shape not in ((n,), (n, 1), (1, n)):
        raise ValueError(f"groups has shape {names.shape}, but needs ({n},): one label for each column of A.")
    if any(name is None or name != name for name in names.ravel().tolist()):
        raise ValueError("groups has a missing label. Give a column that stands alone a label of its own.")
    return np.unique(names.ravel(), return_inverse=True)[1]


def with_groups(model: Model, groups: Any, n: int) -> Model:
    """`n` is the number of columns in one dictionary."""
    if groups is None and model.dictionaries is None:
        return model
    own, count = labels(groups, n), model.dictionaries or 1
    grouped = own.max() < n - 1
    return model._replace(
        groups=Groups.labelled(np.tile(own, count)) if grouped or count > 1 else None,
        pieces=Groups.labelled((own + n * np.arange(count)[:, None]).ravel()) if grouped else None,
    )


def with_noise(model: Model, noise_var: Any, m: int, real: DTypeLike, complex_data: bool, exact: bool) -> Model | None:
    """The model with a noise level for each of a dictionary's m rows; None if `noise_var` asks for no such thing."""
    if isinstance(noise_var, str):
        if noise_var != PER_ROW:
            raise ValueError(f"noise_var must be numbers, None or {PER_ROW!r}, not {noise_var!r}.")
        return model._replace(per_row=True)
    if noise_var is None:
        return None
    given, count = as_numbers("noise_var", noise_var), model.dictionaries
    if count is None:
        if given.size == 1:
            return None
        given = given.reshape(m) if given.shape in ((m, 1), (1, m)) else given
        allowed, wanted = ((m,), (m, m)), f"one number, ({m},) variances or a ({m}, {m}) covariance"
    else:
        given = given.reshape(1).repeat(count) if given.size == 1 else given
        allowed = (count,), (count, m), (count, m, m)  # type: ignore[assignment]
        wanted = f"one number or, for each dictionary, a number, variances or a covariance: {allowed}"
    if given.shape not in allowed:
        raise ValueError(f"noise_var has shape {given.shape}, but must be {wanted}.")
    if is_complex(given.dtype) and not (complex_data and given.shape == allowed[-1]):
        raise ValueError("noise_var is complex, but only a covariance of complex data can be.")
    with np.errstate(over="ignore"):
        cast = given.astype(with_precision(given.dtype, real))
    if isinstance(cast, np.ndarray) and (np.isinf(cast) != np.isinf(given)).any():
        raise ValueError(f"noise_var has values too large for {cast.dtype}: rescale it, or enable float64.")
    white = _whitening(on_device(cast), count, m, exact)
    if not is_traced(white) and (faults := np.asarray(white.faults)).any():
        raise ValueError(f"noise_var {FAULTS[faults.argmax()]}.")
    return model._replace(noise_var=on_device(cast), whitening=white)


def with_observation(
    model: Model, seen: Observation, noise_var: Any, m: int, real: DTypeLike, complex_a: bool
) -> Model:
    name = type(seen).__name__
    if complex_a and not is_complex(values_of(seen).dtype):
        remedy = "Counts need a real A" if isinstance(seen, Counts) else f"{name} must be complex too, for both parts"
        raise ValueError(f"A is complex. {remedy}.")
    if isinstance(noise_var, str) or (isinstance(seen, Counts) and noise_var is not None):
        raise ValueError(f"{name} cannot take noise_var={noise_var!r}. Leave it out.")
    if noise_var is None and not isinstance(seen, Signs | Counts):
        return model._replace(observation=seen)
    given = as_numbers("noise_var", isinstance(seen, Signs) if noise_var is None else noise_var)
    if is_complex(given.dtype) or (given.size > 1 and given.shape not in ((m,), (m, 1), (1, m))):
        raise ValueError(f"With {name}, noise_var must be one real number or ({m},) variances, not {given.shape}.")
    if not is_traced(given) and noise_var is not None:
        values = np.asarray(given)
        if not ((values >= 0).all() and np.isfinite(values).any()) or (isinstance(seen, Signs) and not values.any()):
            raise ValueError("noise_var must hold variances from 0 up, not all infinite. Signs need some noise.")
    return model._replace(
        observation=seen, noise_var=on_device(given.astype(real).reshape(m if given.size > 1 else ()))
    )


def without_missing(model: Model, name: str, y: Numbers) -> Numbers:
    """y with zeros in the rows that are marked missing, whatever they held."""
    if model.whitening is None:
        return y
    xp: Any = jnp if is_traced((model.whitening, y)) else np
    missing = xp.asarray(model.whitening.missing).reshape(-1, *[1] * (y.ndim - 1))
    y = xp.where(missing, 0, xp.asarray(y))
    if xp is np and (bad := np.argwhere(~np.isfinite(y))).size:
        dictionary, row = divmod(bad[0, 0], model.whitening.missing.shape[1])
        place = f"row {row}" + (f" of dictionary {dictionary}" if model.dictionaries else "")
        raise ValueError(f"{name} is NaN or infinite in {place}. If that row is missing, give it an infinite variance.")
    return y


@compiled
def _whitening(given: Inexact[Array, "..."], count: int | None, m: int, exact: bool) -> Whitening:
    noise = given[None] if count is None else given
    return whitening(jnp.broadcast_to(noise[:, None], (len(noise), m)) if noise.ndim == 1 else noise, exact)
