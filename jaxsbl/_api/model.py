"""Check the arguments that set a model apart from the plain one: groups, noise for each row, and observations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact

from .._core.groups import Groups
from .._core.matrix import Prepared
from .._core.pose import Model, Observation
from .._core.whitening import FAULT_MESSAGES, Whitening, find_whitening
from .._numerics.arrays import Numbers, as_numbers, is_complex, is_traced, on_device, real_dtype, with_precision
from .._numerics.compile import compiled
from ..observations import Counts, Signs
from ..operators import Operator

PER_ROW = "per-row"


def get_values(y: Any) -> Any:
    """An array that has the shape and the type of y."""
    return jax.tree.leaves(y)[0] if isinstance(y, Observation) else y


def check_labels(groups: Any, n: int) -> np.ndarray:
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


def add_groups(model: Model, groups: Any, n: int) -> Model:
    """`n` is the number of columns in one dictionary. The dictionaries' copies of a column form a group too."""
    if groups is None and model.dictionaries is None:
        return model
    own = check_labels(groups, n)
    count = model.dictionaries or 1
    grouped = own.max() < n - 1
    return model._replace(
        groups=Groups.from_labels(np.tile(own, count)) if grouped or count > 1 else None,
        pieces=Groups.from_labels((own + n * np.arange(count)[:, None]).ravel()) if grouped else None,
    )


def add_row_noise(
    model: Model, noise_var: Any, m: int, real: DTypeLike, complex_data: bool, exact: bool
) -> Model | None:
    """The model with a noise level for each of a dictionary's m rows; None if `noise_var` asks for no such thing."""
    if isinstance(noise_var, str):
        if noise_var != PER_ROW:
            raise ValueError(f"noise_var must be numbers, None or {PER_ROW!r}, not {noise_var!r}.")
        return model._replace(per_row=True)
    if noise_var is None:
        return None
    given = as_numbers("noise_var", noise_var)
    count = model.dictionaries
    allowed: tuple[tuple[int, ...], ...]
    if count is None:
        if given.size == 1:
            return None
        given = given.reshape(m) if given.shape in ((m, 1), (1, m)) else given
        allowed = (m,), (m, m)
        wanted = f"one number, ({m},) variances or a ({m}, {m}) covariance"
    else:
        given = given.reshape(1).repeat(count) if given.size == 1 else given
        allowed = (count,), (count, m), (count, m, m)
        wanted = f"one number or, for each dictionary, a number, variances or a covariance: {allowed}"
    if given.shape not in allowed:
        raise ValueError(f"noise_var has shape {given.shape}, but must be {wanted}.")
    if is_complex(given.dtype) and not (complex_data and given.shape == allowed[-1]):
        raise ValueError("noise_var is complex, but only a covariance of complex data can be.")
    with np.errstate(over="ignore"):
        rounded = given.astype(with_precision(given.dtype, real))
    if isinstance(rounded, np.ndarray) and (np.isinf(rounded) != np.isinf(given)).any():
        raise ValueError(f"noise_var has values too large for {rounded.dtype}: rescale it, or enable float64.")
    white = _find_whitening(on_device(rounded), count, m, exact)
    if not is_traced(white) and any(faults := jax.device_get(white.faults)):
        raise ValueError(f"noise_var {FAULT_MESSAGES[np.argmax(faults)]}.")
    return model._replace(noise_var=on_device(rounded), whitening=white)


def add_observation(model: Model, seen: Observation, noise_var: Any, a: Operator | Prepared) -> Model:
    name = type(seen).__name__
    m, _ = a.shape
    if is_complex(a.dtype) and not is_complex(get_values(seen).dtype):
        remedy = "Counts need a real A" if isinstance(seen, Counts) else f"{name} must be complex too, for both parts"
        raise ValueError(f"A is complex. {remedy}.")
    if isinstance(noise_var, str):
        raise ValueError(f"{name} cannot take noise_var={noise_var!r}. Leave it out.")
    if noise_var is None and not isinstance(seen, Signs):  # it is learned
        return model._replace(observation=seen)
    given = as_numbers("noise_var", 1 if noise_var is None else noise_var)
    if is_complex(given.dtype) or (given.size > 1 and given.shape not in ((m,), (m, 1), (1, m))):
        raise ValueError(f"With {name}, noise_var must be one real number or ({m},) variances, not {given.shape}.")
    if not is_traced(given):
        values = np.asarray(given)
        if not ((values >= 0).all() and np.isfinite(values).any()) or (isinstance(seen, Signs) and not values.any()):
            raise ValueError("noise_var must hold variances from 0 up, not all infinite. Signs need some noise.")
    variances = given.astype(real_dtype(a.dtype)).reshape(m if given.size > 1 else ())
    return model._replace(observation=seen, noise_var=on_device(variances))


def zero_missing_rows(model: Model, name: str, y: Numbers) -> Numbers:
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
def _find_whitening(given: Inexact[Array, "..."], count: int | None, m: int, exact: bool) -> Whitening:
    noise = given[None] if count is None else given
    return find_whitening(jnp.broadcast_to(noise[:, None], (len(noise), m)) if noise.ndim == 1 else noise, exact)
