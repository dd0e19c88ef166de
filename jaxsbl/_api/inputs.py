"""What the public functions accept, and the checks that say what is wrong with a call's arguments."""

import sys
from collections.abc import Callable
from typing import Any, Literal, Protocol

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact
from numpy.typing import ArrayLike

from .._core.loop import Options
from .._core.matrix import Prepared, is_dense, unprepare
from .._core.pose import Data, Model, Observation
from .._core.problem import Given
from .._numerics.arrays import (
    Numbers,
    Scalar,
    as_inexact,
    as_numbers,
    check_range,
    is_complex,
    is_single,
    is_traced,
    real_dtype,
    with_precision,
    working_dtype,
)
from .._numerics.compile import compiled, is_top_level
from .._numerics.memory import require_memory, require_room_to_factorise
from .._solution import Solution
from ..observations import Counts, Intervals, Signs
from ..operators import Dense, Operator, Sparse
from ..operators._base import WRONG_ADJOINT, find_given_adjoints, has_true_adjoints
from ..operators._matrices import is_sparse
from ..operators._matrix_free import HostOperator, is_host_operator
from ..operators._wrappers import Stack, stacked_shape
from .model import add_groups, add_observation, add_row_noise, get_values, zero_missing_rows

# Steps are counted in 32 bits. No run gets this far.
MOST_STEPS = 2**30
# Every solver holds at least this many arrays like x and y.
COPIES_OF_X = 10


class SparseMatrix(Protocol):
    """A SciPy sparse matrix, or JAX's `BCOO` or `BCSR`."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def todense(self) -> Any: ...


class LinearOperator(Protocol):
    """An operator that runs on the host, such as SciPy's or PyLops's."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def matvec(self, x: Any, /) -> Any: ...

    def rmatvec(self, y: Any, /) -> Any: ...


MatrixLike = ArrayLike | SparseMatrix | Operator | LinearOperator | Prepared
Measurements = ArrayLike | Signs | Intervals | Counts
NoiseLike = ArrayLike | Literal["per-row"] | None
GroupsLike = int | ArrayLike | None  # the size of consecutive blocks, or a label for each column
Gradient = Literal["implicit", "unrolled"]
ProgressLike = bool | Callable[[int, float], None]


def check_data(
    a: Any,
    y: Any,
    noise_var: Any,
    beta: Any,
    *,
    name: str,
    frames: bool,
    groups: Any = None,
    real: Any = False,
    positive: Any = False,
    exact: bool = False,
) -> Data:
    """Check everything that defines a problem. Without `frames`, y must be one vector, in any orientation.

    With `exact`, the noise is taken just as given, however quiet a row is.
    """
    values = as_numbers(name, get_values(y))
    model = Model(positive=check_switch("positive", positive))
    a = check_matrix(a, values.dtype, borrow=True)
    values = _orient_y(name, values, a.shape, frames)
    if isinstance(y, Observation):
        model = add_observation(model, y, noise_var, a)
        values = np.zeros(values.shape, with_precision(values.dtype, real_dtype(a.dtype)))
        noise_var = None
    return _complete_data(a, values, name, model, noise_var, beta, groups, real, exact)


def check_joint_data(a: Any, y: Any, noise_var: Any, beta: Any, groups: Any, real: Any) -> Data:
    """The same for several dictionaries."""
    _refuse_observation(y, "joint_sbl")
    if isinstance(y, list | tuple) and len(shapes := {np.shape(frames) for frames in y}) > 1:
        raise ValueError(f"Y must have one shape for all dictionaries, not {sorted(shapes)}.")
    y = as_numbers("Y", y)
    blocks = _check_dictionaries(a, y.dtype)
    count, m, _ = blocks.shape
    if y.ndim not in (2, 3) or y.shape[:2] != (count, m) or not y.size:
        raise ValueError(f"Y has shape {y.shape}, but A has shape {blocks.shape}, which needs ({count}, {m}, T).")
    model = Model(dictionaries=count)
    return _complete_data(Stack(blocks), y.reshape(-1, *y.shape[2:]), "Y", model, noise_var, beta, groups, real)


def check_white_data(a: Any, y: Any, noise_var: Any, beta: Any, caller: str) -> Data:
    """The same for a function that takes only plain measurements and one noise level."""
    _refuse_observation(y, caller)
    data = check_data(a, y, noise_var, beta, name="y", frames=True)
    if not data.model.is_plain:
        raise ValueError(f"{caller} takes one noise_var for all rows. Divide A and y by each row's deviation first.")
    return data


def check_given_data(a: Any, y: Any, gamma: Any, noise_var: Any, beta: Any) -> Data:
    """The same for a function that learns nothing."""
    _refuse_observation(y, "This function")
    for name, value in {"gamma": gamma, "noise_var": noise_var, "beta": beta}.items():
        if value is None or isinstance(value, str):
            raise ValueError(f"{name} must be given here, as numbers; sbl and tsbl can learn it.")
    data = check_data(a, y, noise_var, beta, name="y", frames=True, exact=True)
    return data._replace(given=data.given._replace(gamma=_check_gamma(gamma, data.a.shape, real_dtype(data.y.dtype))))


def _complete_data(
    a: Operator | Prepared,
    y: Numbers,
    name: str,
    model: Model,
    noise_var: Any,
    beta: Any,
    groups: Any,
    real_x: Any,
    exact: bool = False,
) -> Data:
    _, m, n = stacked_shape(a)
    real = real_dtype(a.dtype)
    complex_data = is_complex(a.dtype) or is_complex(y.dtype)
    model = add_groups(model._replace(real=check_switch("real", real_x) and complex_data), groups, n)
    if model.positive and complex_data and not model.real:
        raise ValueError("positive=True needs a real x, but A or y is complex. If x is real, pass real=True too.")
    _require_room_for_frames(a, y)
    was_rounded = isinstance(y, np.ndarray) and y.dtype in (np.float64, np.complex128) and is_single(real)
    if (by_rows := add_row_noise(model, noise_var, m, real, complex_data, exact)) is not None:
        model = by_rows
        noise_var = None
        y = zero_missing_rows(model, name, y)
    check_range(name, y, real)
    measured = as_inexact(name, y, real)
    has_frames = measured.size > len(measured)
    if beta is None and not has_frames:  # there is nothing to learn it from
        beta = 0
    given = Given(gamma=None, noise_var=check_noise_var(noise_var, real), beta=check_beta(beta, real))
    # A bare call takes β as a number like any other, so that a new one compiles nothing.
    if has_frames and beta is not None and not is_traced(beta) and not is_top_level():
        model = model._replace(independent=not np.any(np.asarray(beta)))
    return Data(a=a, y=measured, given=given, model=model, was_rounded=was_rounded)


def check_matrix(a: Any, *other_dtypes: DTypeLike, borrow: bool = False) -> Operator | Prepared:
    """Turn whatever stands for A into an operator. A matrix takes the wider of its own precision and the others.

    One that is needed only for this call may `borrow` the memory of a NumPy array.
    """
    if isinstance(a, Prepared):
        return a
    if isinstance(a, Operator):
        # Under a transformation, the status reports a wrong adjoint instead.
        if find_given_adjoints(a) and not is_traced(true := _has_true_adjoints(a)) and not np.asarray(true):
            raise ValueError(WRONG_ADJOINT)
        return a
    if is_sparse(a):
        a = a.to_bcoo() if hasattr(a, "to_bcoo") else a
        return Sparse(a.astype(with_precision(a.dtype, working_dtype(a.dtype, *other_dtypes))))
    if is_host_operator(a):
        host = HostOperator(a, working_dtype(a.dtype, *other_dtypes))
        return Dense(host.to_numpy()) if is_dense(host) else host
    if callable(a) and not hasattr(a, "shape"):  # Flax's parameters are callable too
        raise ValueError("A is a function: wrap it as jaxsbl.FunctionOperator(matvec, shape, dtype).")
    a = as_numbers("A", a)
    if a.ndim != 2 or not a.size:
        hint = {1: " For one column pass A[:, None].", 3: " For a batch use jax.vmap."}.get(a.ndim, "")
        raise ValueError(f"A must be an (M, N) matrix with at least one entry, but has shape {a.shape}.{hint}")
    real = working_dtype(a.dtype, *other_dtypes)
    require_room_to_factorise(a.shape, with_precision(a.dtype, real), beside=a)
    check_range("A", a, real)
    return Dense(as_inexact("A", a, real, borrow=borrow))


_has_true_adjoints = compiled(has_true_adjoints)


def _check_dictionaries(a: Any, *other_dtypes: DTypeLike) -> Inexact[Array, "f m n"]:
    if isinstance(a, list | tuple) and a and not np.isscalar(a[0]):
        each = [unprepare(check_matrix(one, *other_dtypes)) for one in a]
        if len(shapes := {one.shape for one in each}) > 1:
            cause = "To even out the rows, pad with zeros and give those an infinite variance."
            raise ValueError(f"The dictionaries must all have one shape, not {sorted(shapes)}. {cause}")
        require_room_to_factorise(each[0].shape, each[0].dtype, len(each))
        return jnp.stack([one.to_dense() for one in each])
    blocks = None if isinstance(a, Operator | Prepared) else as_numbers("A", a)
    if blocks is None or blocks.ndim != 3 or not blocks.size:
        shape = (a if blocks is None else blocks).shape
        raise ValueError(f"A must be (F, M, N) or a list of F matrices, but has shape {shape}. For one, use tsbl.")
    real = working_dtype(blocks.dtype, *other_dtypes)
    require_room_to_factorise(blocks.shape[1:], with_precision(blocks.dtype, real), len(blocks), beside=blocks)
    check_range("A", blocks, real)
    return as_inexact("A", blocks, real, borrow=True)


def check_options(
    tol: Any,
    max_steps: Any,
    real: DTypeLike,
    gradient: str = "implicit",
    history: bool = False,
    progress: Any = False,
    sparse: Any = True,
) -> Options:
    if gradient not in ("implicit", "unrolled"):
        raise ValueError(f"gradient must be 'implicit' or 'unrolled', not {gradient!r}.")
    steps = None if max_steps is None else min(check_count("max_steps", max_steps), MOST_STEPS)
    if history and steps:  # four numbers a step, which are copied once
        require_memory(8 * steps * np.dtype(real).itemsize, f"A history of {steps:,} steps", "Lower max_steps.")
    sparse = check_switch("sparse", sparse)
    return Options(
        tol=_check_scalar("tol", tol, real, lambda value: value >= 0, "a squared change, so it cannot be negative"),
        max_steps=steps,
        unrolled=gradient == "unrolled",
        history=bool(history),
        progress=progress if callable(progress) else _print_progress if progress else None,
        sparse=sparse,
        dense="alone" if sparse else "with atoms",
    )


def check_start(start: Any, data: Data) -> None:
    if start is None:
        return
    if not isinstance(start, Solution):
        raise TypeError(f"start must be an earlier Solution, not {type(start).__name__}.")
    count, _, n = stacked_shape(data.a)
    shape = (*([] if data.model.dictionaries is None else [count]), n, *data.y.shape[1:])
    if start.mean.shape != shape:
        raise ValueError(f"start has a mean of shape {start.mean.shape}, but this problem's has shape {shape}.")
    complex_x = (is_complex(data.a.dtype) or is_complex(data.y.dtype)) and not data.model.real
    if is_complex(start.mean.dtype) and not complex_x:
        raise ValueError("start is complex, but this problem's x is real.")


def check_switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}. Under jit, close over it or make it static.")
    return bool(value)


def check_count(name: str, value: Any) -> int:
    if is_traced(value):
        raise ValueError(
            f"{name} sets a shape or the length of a loop, so it cannot be traced: close over it, or make it static."
        )
    if not float(value).is_integer() or value < 1:
        raise ValueError(f"{name} must be a whole number from 1 up, not {value}.")
    return int(value)


def check_noise_var(noise_var: Any, real: DTypeLike) -> Scalar | None:
    return _check_scalar("noise_var", noise_var, real, lambda value: value >= 0, "a variance, so it cannot be negative")


def check_beta(beta: Any, real: DTypeLike) -> Scalar | None:
    rule = "a correlation, so it must lie strictly in (-1, 1)"
    return _check_scalar("beta", beta, real, lambda value: abs(value) < 1, rule)


def _check_scalar(name: str, value: Any, real: DTypeLike, allowed: Callable[[float], bool], rule: str) -> Scalar | None:
    """One real number, from any shape that holds just one."""
    if value is None:
        return None
    value = as_numbers(name, value)
    if value.size != 1 or is_complex(value.dtype):
        raise ValueError(f"{name} must be one real number, but has shape {value.shape} and type {value.dtype}.")
    if not is_traced(value):
        value = np.asarray(value)
    number = as_inexact(name, value.reshape(()), real)
    if not is_traced(number) and not allowed(float(np.asarray(number))):
        raise ValueError(f"{name} is {rule}; got {value.item()}.")
    return number


def _check_gamma(gamma: Any, shape: tuple[int, int], real: DTypeLike) -> Float[Array, " n"]:
    gamma = as_numbers("gamma", gamma)
    _, n = shape
    if gamma.shape not in ((), (n,), (n, 1), (1, n)) or is_complex(gamma.dtype):
        raise ValueError(f"gamma has shape {gamma.shape}, but A has shape {shape}, which needs ({n},) real variances.")
    if not is_traced(gamma) and (np.asarray(gamma) < 0).any():
        raise ValueError(f"gamma holds variances, so it cannot be negative; got {np.asarray(gamma).min()}.")
    return jnp.broadcast_to(as_inexact("gamma", gamma, real).reshape(-1), n)


def _orient_y(name: str, y: Numbers, shape: tuple[int, int], frames: bool) -> Numbers:
    m, n = shape
    given = y.shape
    if y.ndim == 0 or (not frames and y.ndim == 2 and 1 in y.shape):
        y = y.reshape(-1)
    if y.size and len(y) == m and y.ndim <= 1 + frames:
        return y
    if y.ndim > 2:
        cause = "For a batch of problems use jax.vmap."
    elif not y.size:
        cause = f"{name} is empty."
    elif y.ndim == 2 and not frames:
        cause = "For several frames use tsbl, and for independent problems jax.vmap."
    elif y.ndim == 2 and y.shape[1] == m:
        cause = f"Are the frames in rows? They belong in columns: pass {name}.T."
    elif len(y) == n:
        cause = "Is A transposed? Pass A.T."
    else:
        cause = "Each row of A belongs to one measurement."
    wanted = f"({m}, T)" if frames and y.ndim > 1 else f"({m},)"
    raise ValueError(f"{name} has shape {given}, but A has shape {shape}, which needs {wanted}. {cause}")


def _refuse_observation(y: Any, caller: str) -> None:
    if isinstance(y, Observation):
        raise ValueError(f"{caller} needs plain measurements. Pass {type(y).__name__} to sbl or tsbl.")


def _require_room_for_frames(a: Operator | Prepared, y: Numbers) -> None:
    m, n = a.shape
    frames = y.size // len(y)
    require_memory(
        COPIES_OF_X * (m + n) * frames * with_precision(y.dtype, real_dtype(a.dtype)).itemsize,
        f"Solving for {n:,} coefficients in {frames:,} frame(s)",
        "Solve fewer at a time.",
        beside=a.matrix if isinstance(a, Dense) else y,
    )


def _print_progress(step: Any, change: Any) -> None:
    print(f"jaxsbl: step {int(step)}, change {float(change):.2e}", file=sys.stderr, flush=True)
