"""Loops and branches that stay cheap under `vmap`, where a `cond` runs both sides for every member of the batch."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int

from .arrays import Flag, is_traced, select
from .compile import Tree, full_precision, varying_alike

# On a CPU, this many members get most of the gain from sharing a matrix. An accelerator takes the whole batch.
CHUNK_WIDTH = 16


def repeat(
    going: Callable[[Tree], Flag], body: Callable[[Tree], Tree], state: Tree, limit: int, unrolled: bool
) -> Tree:
    """Apply `body` while `going`, which must turn false within `limit` steps.

    Reverse mode cannot pass a `while_loop`, so `unrolled` scans instead, keeping about 2√limit states.
    """
    if not unrolled:
        return lax.while_loop(going, body, state)

    def several(step: Callable[[Tree], Tree], length: int) -> Callable[[Tree], Tree]:
        guarded = jax.checkpoint(lambda s, _: (lax.cond(going(s), step, lambda s: s, s), None), prevent_cse=False)
        return lambda s: lax.scan(guarded, s, length=length)[0]

    block = block_length(limit)
    return several(several(body, block), math.ceil(limit / block))(state)


def count_up(end: Int[Array, ""], body: Callable[[Array, Tree], Tree], state: Tree, stride: int = 1) -> Tree:
    """Run `lax.fori_loop` from zero to a traced `end`, in strides."""

    def turn(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        index, state = carry
        return index + stride, body(index, state)

    _, state = lax.while_loop(lambda carry: carry[0] < end, turn, varying_alike((jnp.zeros_like(end), state)))
    return state


def update_if(flag: Flag, update: Callable[..., Tree], state: Tree, *inputs: Any) -> Tree:
    """Apply `update(state, *inputs)` if `flag`. Unlike a `cond`, a loop of one turn or none works in place."""

    def turn(carry: tuple[Flag, Tree]) -> tuple[Flag, Tree]:
        pending, state = carry
        # The barrier keeps XLA from moving the work on the inputs out of the loop.
        _, pinned = lax.optimization_barrier((pending, inputs))
        return jnp.zeros_like(pending), update(state, *pinned)

    _, state = lax.while_loop(lambda carry: carry[0], turn, varying_alike((flag, state)))
    return state


def block_length(limit: int) -> int:
    """Steps per block: √limit balances the blocks to skip against the steps in each."""
    return math.ceil(math.sqrt(limit))


@custom_vmap
def anywhere(flag: Flag) -> Flag:
    """`flag`, or under `vmap` whether any member has it. A `cond` on this stays a real branch."""
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], flags: Array) -> tuple[Flag, bool]:
    return anywhere(jnp.any(flags)), False


def branch(flag: Flag, then: Callable[[], Tree], otherwise: Tree | None) -> Tree:
    """`then()` where `flag` holds. A flag that is not traced compiles nothing that it does not need.

    If it is traced, zeros stand for an `otherwise` of None. Call a jitted function, so that it is traced only once.
    """
    if not is_traced(flag):
        return then() if flag else cast(Tree, otherwise)
    if otherwise is None:
        zeros = jax.tree.map(lambda like: jnp.zeros_like(flag, like.dtype, like.shape), jax.eval_shape(then))
        return lax.cond(anywhere(flag), then, lambda: zeros)
    return lax.cond(anywhere(flag), lambda: select(flag, then(), otherwise), lambda: otherwise)


def only_where(needed: Flag, function: Callable[..., Tree], *arguments: Any) -> Tree:
    """`function(*arguments)` if `needed`, else zeros. Under `vmap` the members take turns in one workspace."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    call = jax.jit(full_precision(lambda arrays: function(*eqx.combine(arrays, rest))))
    return one_by_one(lambda needed, arrays: branch(needed, lambda: call(arrays), None))(needed, arrays)


def while_in_chunks(going: Callable[[Tree], Flag], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`lax.while_loop`, without derivatives. Under `vmap` on a CPU, the members still going take it a few at a time."""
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
        width = math.ceil(size / math.ceil(size / CHUNK_WIDTH))

        def pending(state: Tree) -> Array:
            return jax.vmap(is_going, axes)(arrays, state)

        def finish_chunk(state: Tree) -> Tree:
            _, index = lax.top_k(pending(state).astype(jnp.float32), width)
            own = jax.tree.map(lambda x, mapped: x[index] if mapped else x, arrays, batched[0])
            done = jax.vmap(finish, axes)(own, jax.tree.map(lambda x: x[index], state))
            return jax.tree.map(lambda x, part: x.at[index].set(part, unique_indices=True), state, done)

        in_chunks = partial(lax.while_loop, lambda state: jnp.any(pending(state)), finish_chunk)
        at_once = partial(jax.vmap(finish, axes), arrays)
        state = at_once(state) if width == size else lax.platform_dependent(state, cpu=in_chunks, default=at_once)
        return state, jax.tree.map(lambda _: True, state)

    return loop(arrays, state)


def one_by_one(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """As JAX's `sequential_vmap`, which fails in a Hessian, where only the tangents are batched."""
    looped = custom_vmap(function)

    @looped.def_vmap
    def in_batch(size: int, batched: list[Any], *arguments: Any) -> tuple[Tree, Any]:
        if not any(jax.tree.leaves(batched)):
            results = function(*arguments)
            return results, jax.tree.map(lambda _: False, results)
        mapped, shared = eqx.partition(list(arguments), list(batched))
        _, results = lax.scan(lambda _, own: (None, looped(*eqx.combine(own, shared))), None, mapped)
        return results, jax.tree.map(lambda _: True, results)

    return looped
