"""`sample`"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from .._api import inputs
from .._api.solving import as_call, warn
from .._core.calls import Call, Solved
from .._core.default import Auto, by_default
from .._core.groups import Axes
from .._numerics.arrays import is_traced
from .._numerics.compile import compiled
from .._numerics.control import only_where
from .._numerics.memory import require_memory
from .._numerics.scalars import frozen, real_dtype
from .._sampler.average import Average
from .._solution import LEVELS, Method, has_no_answer
from . import chained, marginal

Source = tuple[int, Callable[[Array], Inexact[Array, "block t n"]]]  # a block's size, and the block for a key


def sample(
    key: Array,
    A: Any,
    y: Any,
    noise_var: Any = None,
    draws: int = 1000,
    *,
    beta: Any = None,
    groups: Any = None,
    real: bool = False,
    positive: bool = False,
) -> Inexact[Array, "draws n ..."]:
    """Joint draws of x from the default's posterior, with exact zeros: (draws, N), or (draws, N, T) for T frames.

    Their spread includes the doubt about the support. Draws that follow each other may be correlated. They have no
    derivatives, and are NaN for bad input under `jit`. The other arguments are those of `tsbl`.
    """
    is_key = isinstance(key, jax.Array) and (jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.dtype == jnp.uint32)
    if not is_key:
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {type(key).__name__}.")
    problem = inputs.data(A, y, noise_var, beta, name="y", frames=True, groups=groups, real=real, positive=positive)
    options, count = inputs.options(None, None, real_dtype(problem.y.dtype), sparse=False), inputs.count("draws", draws)
    _require_room_for_draws(problem, count)
    call, axes = frozen(as_call(problem, Auto(), options, None))
    call = call._replace(structure=call.structure._replace(levels=LEVELS))  # groups' levels leave few exact zeros
    solved, average = by_default(call)
    warn(problem, options, solved.solution, 2)
    method = solved.solution.method
    # Outside a transformation, only the way that is needed is compiled.
    return _drawn(key, call, solved, average, axes, count, None if is_traced(method) else Method(int(method)))


def _require_room_for_draws(problem: inputs.Data, count: int) -> None:
    """The draws are copied once."""
    entries = problem.a.shape[1] * problem.y.size // len(problem.y)
    dtype = np.promote_types(problem.a.dtype, problem.y.dtype)
    require_memory(
        2 * count * entries * (real_dtype(dtype) if problem.model.real else dtype).itemsize,
        f"Holding {count:,} draws of {entries:,} numbers",
        "Ask for fewer draws at a time, each time with another key.",
    )


@compiled
def _drawn(
    key: Array,
    call: Call,
    solved: Solved,
    average: Average | None,
    axes: Axes | None,
    count: int,
    method: Method | None,
) -> Inexact[Array, "draws n ..."]:
    mean, status = solved.solution.mean, solved.solution.status

    def filled(key: Array, call: Call, solved: Solved, average: Average | None, axes: Axes | None) -> Array:
        def by(source: Source) -> Array:
            size, block = source

            def add(number: Array, result: Array) -> Array:
                x = block(jax.random.fold_in(key, number))
                x = x if axes is None else jax.vmap(axes.inverse().means)(x)
                # The last block is moved back to fit.
                return lax.dynamic_update_slice_in_dim(result, x.mT.reshape(size, *mean.shape), number * size, 0)

            return lax.fori_loop(0, -(-count // size), add, jnp.zeros_like(mean, shape=(count, *mean.shape)))

        if average is None or method == Method.ROTATED:
            return by(marginal.source(call, solved, count))
        if method == Method.EXACT:
            return by(chained.source(call, solved, average, count))
        return lax.cond(
            solved.solution.method == Method.EXACT.value,
            lambda: by(chained.source(call, solved, average, count)),
            lambda: by(marginal.source(call, solved, count)),
        )

    lost = has_no_answer(status)
    return only_where(~lost, filled, key, call, solved, average, axes) + jnp.where(lost, jnp.nan, 0).astype(mean.dtype)
