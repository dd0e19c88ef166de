"""Check a call's arguments, and say what is wrong with them."""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact

from .._core.loop import Options
from .._core.prepared import Prepared
from .._core.problem import Given
from .._numerics.arrays import Numbers, as_inexact, as_numbers, check_range, is_traced, with_precision, working_dtype
from .._numerics.memory import require_memory
from .._numerics.scalars import Scalar, is_complex, is_single, noise_floor, real_dtype
from .._solution import PrecisionWarning, Solution
from ..operators import Dense, Operator
from ..operators._wrappers import Stack, stacked_shape
from . import models
from .matrices import dictionaries, matrix
from .models import Model
from .observed import Observation, values_of

# Steps are counted in 32 bits. No run gets this far.
MOST_STEPS = 2**30
# Every solver holds at least this many arrays like x and y.
COPIES_OF_X = 10


class Data(NamedTuple):
    a: Operator | Prepared
    y: Inexact[Array, "m ..."]
    given: Given
    model: Model
    rounded_power: float | None  # the power of y, if float64 input had to be rounded to float32

    def with_model(self, **parts: Any) -> "Data":
        return self._replace(model=self.model._replace(**parts))


def data(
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
    """Everything that defines a problem. Without `frames`, y must be one vector, in any orientation.

    With `exact`, the noise is taken just as given, however quiet a row is.
    """
    values, model = as_numbers(name, values_of(y)), Model(positive=switch("positive", positive))
    a = matrix(a, values.dtype, borrow=True)
    values = _oriented(name, values, a.shape, frames)
    if isinstance(y, Observation):
        model = models.with_observation(model, y, noise_var, len(values), real_dtype(a.dtype), is_complex(a.dtype))
        values, noise_var = np.zeros(values.shape, with_precision(values.dtype, real_dtype(a.dtype))), None
    return _modelled(a, values, name, model, noise_var, beta, groups, real, exact)


def joint_data(a: Any, y: Any, noise_var: Any, beta: Any, groups: Any, real: Any) -> Data:
    """The same for several dictionaries."""
    _refuse_observation(y, "joint_sbl")
    if isinstance(y, list | tuple) and len(shapes := {np.shape(frames) for frames in y}) > 1:
        raise ValueError(f"Y must have one shape for all dictionaries, not {sorted(shapes)}.")
    y = as_numbers("Y", y)
    blocks = dictionaries(a, y.dtype)
    if y.ndim not in (2, 3) or y.shape[:2] != blocks.shape[:2] or not y.size:
        count, m, _ = blocks.shape
        raise ValueError(f"Y has shape {y.shape}, but A has shape {blocks.shape}, which needs ({count}, {m}, T).")
    return _modelled(Stack(blocks), y.reshape(-1, *y.shape[2:]), "Y", Model(len(y)), noise_var, beta, groups, real)


def white_data(a: Any, y: Any, noise_var: Any, beta: Any, caller: str) -> Data:
    _refuse_observation(y, caller)
    problem = data(a, y, noise_var, beta, name="y", frames=True)
    if not problem.model.is_plain:
        raise ValueError(f"{caller} takes one noise_var for all rows. Divide A and y by each row's deviation first.")
    return problem


def fully_given(a: Any, y: Any, gamma: Any, noise_var: Any, beta: Any) -> Data:
    _refuse_observation(y, "This function")
    for name, value in {"gamma": gamma, "noise_var": noise_var, "beta": beta}.items():
        if value is None or isinstance(value, str):
            raise ValueError(f"{name} must be given here, as numbers; sbl and tsbl can learn it.")
    problem = data(a, y, noise_var, beta, name="y", frames=True, exact=True)
    gamma = _variances(gamma, problem.a.shape, real_dtype(problem.y.dtype))
    return problem._replace(given=problem.given._replace(gamma=gamma))


def _refuse_observation(y: Any, caller: str) -> None:
    if isinstance(y, Observation):
        raise ValueError(f"{caller} needs plain measurements. Pass {type(y).__name__} to sbl or tsbl.")


def _modelled(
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
    (_, m, n), real, complex_data = stacked_shape(a), real_dtype(a.dtype), is_complex(a.dtype) or is_complex(y.dtype)
    model = models.with_groups(model._replace(real=switch("real", real_x) and complex_data), groups, n)
    if model.positive and complex_data and not model.real:
        raise ValueError("positive=True needs a real x, but A or y is complex. If x is real, pass real=True too.")
    rounded = isinstance(y, np.ndarray) and y.dtype in (np.float64, np.complex128) and is_single(real)
    if (by_rows := models.with_noise(model, noise_var, m, real, complex_data, exact)) is not None:
        model, noise_var, y = by_rows, None, models.without_missing(by_rows, name, y)
    _require_room_for_frames(a, y)
    check_range(name, y, real)
    measured = as_inexact(name, y, real)
    given = Given(None, *noise_and_beta(noise_var, beta, real))
    if given.beta is None and measured.size == len(measured):
        given = given._replace(beta=as_inexact("beta", 0, real))
    return Data(a, measured, given, model, float(np.mean(np.abs(y) ** 2)) if rounded and not is_traced(y) else None)


def _require_room_for_frames(a: Operator | Prepared, y: Numbers) -> None:
    m, n = a.shape
    frames = y.size // len(y)
    require_memory(
        COPIES_OF_X * (m + n) * frames * with_precision(y.dtype, real_dtype(a.dtype)).itemsize,
        f"Solving for {n:,} coefficients in {frames:,} frame(s)",
        "Solve fewer at a time.",
        beside=a.matrix if isinstance(a, Dense) else y,
    )


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}. Under jit, close over it or make it static.")
    return bool(value)


def noise_and_beta(noise_var: Any, beta: Any, real: DTypeLike) -> tuple[Scalar | None, Scalar | None]:
    return (
        scalar("noise_var", noise_var, real, lambda value: value >= 0, "a variance, so it cannot be negative"),
        scalar("beta", beta, real, lambda value: abs(value) < 1, "a correlation, so it must lie strictly in (-1, 1)"),
    )


def scalar(name: str, value: Any, real: DTypeLike, allowed: Callable[[float], bool], rule: str) -> Scalar | None:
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


def options(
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
    tol = scalar("tol", tol, real, lambda value: value >= 0, "a squared change, so it cannot be negative")
    report = progress if callable(progress) else _print_progress if progress else None
    steps = None if max_steps is None else min(count("max_steps", max_steps), MOST_STEPS)
    if history and steps:
        require_memory(2 * 4 * steps * np.dtype(real).itemsize, f"A history of {steps:,} steps", "Lower max_steps.")
    return Options(tol, steps, gradient == "unrolled", bool(history), report, switch("sparse", sparse))


def count(name: str, value: Any) -> int:
    if is_traced(value):
        raise ValueError(
            f"{name} sets a shape or the length of a loop, so it cannot be traced: close over it, or make it static."
        )
    if not float(value).is_integer() or value < 1:
        raise ValueError(f"{name} must be a whole number from 1 up, not {value}.")
    return int(value)


def check_start(start: Any, problem: Data) -> None:
    if start is None:
        return
    if not isinstance(start, Solution):
        raise TypeError(f"start must be an earlier Solution, not {type(start).__name__}.")
    count, n = problem.model.dictionaries, stacked_shape(problem.a)[2]
    shape = (*([] if count is None else [count]), n, *problem.y.shape[1:])
    if start.mean.shape != shape:
        raise ValueError(f"start has a mean of shape {start.mean.shape}, but this problem's has shape {shape}.")
    complex_x = (is_complex(problem.a.dtype) or is_complex(problem.y.dtype)) and not problem.model.real
    if is_complex(start.mean.dtype) and not complex_x:
        raise ValueError("start is complex, but this problem's x is real.")


def warn_if_rounded(problem: Data, noise_var: Scalar, stacklevel: int) -> None:
    """Warn if the noise is so low that rounding the input to float32 limits the answer."""
    power = problem.rounded_power
    if power and not is_traced(noise_var) and np.min(np.asarray(noise_var)) < 2 * noise_floor(np.float32) * power:
        remedy = (
            "Build A in float64" if working_dtype() == np.float64 else "Call jax.config.update('jax_enable_x64', True)"
        )
        message = f"The float64 input is rounded to float32, which cannot resolve noise below -80 dB. {remedy} first."
        warnings.warn(message, PrecisionWarning, stacklevel=stacklevel + 1)


def _oriented(name: str, y: Numbers, shape: tuple[int, int], frames: bool) -> Numbers:
    (m, n), given = shape, y.shape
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


def _variances(gamma: Any, shape: tuple[int, int], real: DTypeLike) -> Float[Array, " n"]:
    gamma, n = as_numbers("gamma", gamma), shape[1]
    if gamma.shape not in ((), (n,), (n, 1), (1, n)) or is_complex(gamma.dtype):
        raise ValueError(f"gamma has shape {gamma.shape}, but A has shape {shape}, which needs ({n},) real variances.")
    if not is_traced(gamma) and (np.asarray(gamma) < 0).any():
        raise ValueError(f"gamma holds variances, so it cannot be negative; got {np.asarray(gamma).min()}.")
    return jnp.broadcast_to(as_inexact("gamma", gamma, real).reshape(-1), n)


def _print_progress(step: Any, change: Any) -> None:
    print(f"jaxsbl: step {int(step)}, change {float(change):.2e}", file=sys.stderr, flush=True)
