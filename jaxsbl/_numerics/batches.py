"""Other ways to run a batch. JAX's does the work of all the members at once, until the slowest stops."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from .scalars import Flag, Tree

# On a CPU, this many members get most of the gain from sharing a matrix. An accelerator takes the whole batch.
WIDTH = 16


def while_in_chunks(going: Callable[[Tree], Flag], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`lax.while_loop`, without derivatives. Under `vmap`, the members that are still going take it a few at a time."""
    # `vmap` may trace the rule much later, so the arrays that the functions close over must become arguments.
    functions = going, lambda state: lax.while_loop(going, step, state)
    arrays, rest = eqx.partition([eqx.filter_closure_convert(function, state) for function in functions], eqx.is_array)

    def is_going(arrays: Any, state: Tree) -> Flag:
        return eqx.combine(arrays, rest)[0](state)

    def finish(arrays: Any, state: Tree) -> Tree:
        return eqx.combine(arrays, rest)[1](state)

    loop = custom_vmap(finish)

    @loop.def_vmap
    def in_batch(size: int, batched: list[Any], arrays: Any, state: Tree) -> tuple[Tree, Any]:
        state = jax.tree.map(lambda x, mapped: x if mapped else lax.broadcast(x, [size]), state, batched[1])
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, batched[0]), 0
        chunks = math.ceil(size / WIDTH) if jax.default_backend() == "cpu" else 1

        def pending(state: Tree) -> jax.Array:
            return jax.vmap(is_going, axes)(arrays, state)

        def chunk(state: Tree) -> Tree:
            index = lax.top_k(pending(state).astype(jnp.float32), math.ceil(size / chunks))[1]
            own = jax.tree.map(lambda x, mapped: x[index] if mapped else x, arrays, batched[0])
            done = jax.vmap(finish, axes)(own, jax.tree.map(lambda x: x[index], state))
            return jax.tree.map(lambda x, part: x.at[index].set(part, unique_indices=True), state, done)

        if chunks == 1:
            state = jax.vmap(finish, axes)(arrays, state)
        else:
            state = lax.while_loop(lambda state: jnp.any(pending(state)), chunk, state)
        return state, jax.tree.map(lambda _: True, state)

    return loop(arrays, state)


def one_by_one(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """JAX's `sequential_vmap`, which fails in a Hessian, where only the tangents are batched."""
    looped = custom_vmap(function)

    @looped.def_vmap
    def in_batch(size: int, batched: list[Any], *arguments: Any) -> tuple[Tree, Any]:
        if not any(jax.tree.leaves(batched)):
            results = function(*arguments)
            return results, jax.tree.map(lambda _: False, results)
        mapped, shared = eqx.partition(list(arguments), list(batched))
        results = lax.scan(lambda _, own: (None, looped(*eqx.combine(own, shared))), None, mapped)[1]
        return results, jax.tree.map(lambda _: True, results)

    return looped
