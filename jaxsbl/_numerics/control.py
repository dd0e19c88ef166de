"""Loops and branches that stay cheap under `vmap`, and differentiable on request."""

import math
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from .arrays import is_traced
from .batches import one_by_one
from .compile import full_precision, varying_alike
from .scalars import Flag, Tree, select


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


def count_up(end: jax.Array, body: Callable[[jax.Array, Tree], Tree], state: Tree, stride: int = 1) -> Tree:
    """`lax.fori_loop` from zero to a traced `end`, in strides."""
    first = varying_alike((jnp.zeros_like(end), state))
    return lax.while_loop(lambda now: now[0] < end, lambda now: (now[0] + stride, body(*now)), first)[1]


def only_if(flag: Flag, change: Callable[..., Tree], state: Tree, *inputs: Any) -> Tree:
    """`change(state, *inputs)` if `flag`. Unlike a `cond`, a loop of one turn or none updates large arrays in place."""

    def turn(state: tuple[Flag, Tree]) -> tuple[Flag, Tree]:
        # The barrier keeps XLA from moving the work on the inputs out of the loop.
        return jnp.zeros_like(state[0]), change(state[1], *lax.optimization_barrier((state[0], inputs))[1])

    return lax.while_loop(lambda state: state[0], turn, varying_alike((flag, state)))[1]


def block_length(limit: int) -> int:
    """Steps per block: √limit balances the blocks to skip against the steps in each."""
    return math.ceil(math.sqrt(limit))


@custom_vmap
def anywhere(flag: Flag) -> Flag:
    """`flag`, or under `vmap` whether any member has it. A `cond` on this stays a real branch."""
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], flags: jax.Array) -> tuple[Flag, bool]:
    return anywhere(jnp.any(flags)), False


@custom_vmap
def left_out(flag: Flag) -> Flag:
    """Inside a branch on `anywhere(flag)`: whether this member did not ask for it. Outside `vmap`, a constant."""
    return jnp.zeros_like(flag)


@left_out.def_vmap
def _left_out_in_batch(size: int, batched: list[bool], flags: jax.Array) -> tuple[Flag, bool]:
    return ~flags, True


def in_turns(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """`function(*arguments)`. Under `vmap` the members take turns in one workspace, unless derivatives are wanted."""
    plain, arrays = _of_arrays(function, arguments)
    lean = jax.custom_jvp(one_by_one(plain))
    lean.defjvp(lambda primals, tangents: (lean(*primals), jax.jvp(plain, primals, tangents)[1]))
    return lean(arrays)


def only_where(needed: Flag, function: Callable[..., Tree], *arguments: Any) -> Tree:
    """`function(*arguments)` if `needed`, else zeros. Under `vmap` the members take turns in one workspace."""
    plain, arrays = _of_arrays(function, arguments)
    return one_by_one(lambda needed, arrays: either(needed, lambda _: plain(arrays), None))(needed, arrays)


def _of_arrays(function: Callable[..., Tree], arguments: Any) -> tuple[Callable[[Any], Tree], Any]:
    """The call as a function of its arrays alone, jitted so that it is traced only once; and those arrays."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    return jax.jit(full_precision(lambda arrays: function(*eqx.combine(arrays, rest)))), arrays


def either(flag: Flag, then: Callable[[Flag | bool], Tree], otherwise: Tree | None) -> Tree:
    """`then(flag)` where `flag` holds. A flag that is not traced compiles no branch, and is passed as True.

    If it is traced, zeros stand for an `otherwise` of None. Call a jitted function, so that it is traced only once.
    """
    if not is_traced(flag):
        return then(True) if flag else cast(Tree, otherwise)
    if otherwise is None:
        zeros = jax.tree.map(
            lambda like: jnp.zeros_like(flag, like.dtype, like.shape), jax.eval_shape(lambda: then(flag))
        )
        return lax.cond(anywhere(flag), lambda: then(flag), lambda: zeros)
    return lax.cond(anywhere(flag), lambda: select(left_out(flag), otherwise, then(flag)), lambda: otherwise)
