"""A batched loop does the work of all its members until the slowest stops. Here the last few finish one at a time.

The loop tests `with_the_crowd(going(state))`, and `finished` follows it. Outside `vmap` neither does anything.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap

from .numerics import Flag, Tree

# On a CPU, a step taken alone costs about as much as three members' shares of a batched one.
ALONE = 3


@custom_vmap
def with_the_crowd(going: Flag) -> Flag:
    """`going`, or under `vmap` false for all once the members that are left would be quicker in turns."""
    return going


@with_the_crowd.def_vmap
def _with_the_crowd_in_batch(size: int, batched: list[bool], going: jax.Array) -> tuple[Flag, bool]:
    return going & (jnp.sum(going) > _few(size)) if _few(size) else going, True


def finished(going: Callable[[Tree], Flag], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`state`, after each member that `with_the_crowd` stopped has taken its remaining steps.

    `vmap` may trace the functions much later, so neither may close over arrays: see `eqx.filter_closure_convert`.
    """
    arrays, rest = eqx.partition(step, eqx.is_array)

    def finish(arrays: Any, state: Tree) -> Tree:
        return lax.while_loop(going, lambda state: eqx.combine(arrays, rest)(state), state)

    unchanged = custom_vmap(lambda arrays, state: state)

    @unchanged.def_vmap
    def in_batch(size: int, batched: list[Any], arrays: Any, state: Tree) -> tuple[Tree, Any]:
        # If this batch has no part in the state, one around it may still have left stragglers.
        if _few(size) or not all(jax.tree.leaves(batched[1])):
            axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(batched))
            state = jax.vmap(sequential_vmap(finish), axes)(arrays, state)
        return state, jax.tree.map(lambda _: True, state)

    return unchanged(arrays, state)


def _few(size: int) -> int:
    """How many stragglers to leave. On an accelerator a batched step costs little more than one alone."""
    return size // ALONE if jax.default_backend() == "cpu" else 0
