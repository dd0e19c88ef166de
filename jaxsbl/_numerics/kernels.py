"""Ways to compute the same thing in fewer kernels. On a CPU, each takes XLA about 15 ms to compile.

XLA makes three kernels of a `jnp.sum` of products, and one of nearly every scalar.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .compile import P, Tree, full_precision, varying_alike

Terms = tuple[Float[Array, "..."], ...]

# One running sum would lose too many digits over more terms than this, so longer ones are taken in blocks.
BLOCK = 4096
# Beyond about this many numbers, XLA does not take a loop as small.
FEW = 64


def sums(*terms: Float[Array, "... #n"]) -> Terms:
    """Each term's sum along the last axis, in one pass, once they are broadcast to one shape."""
    return _sums(tuple(jnp.broadcast_arrays(*terms)))


def totals(*terms: Float[Array, "..."]) -> Terms:
    """The same over all axes."""
    return _sums(tuple(term.ravel() for term in jnp.broadcast_arrays(*terms)))


def total(term: Float[Array, "..."]) -> Float[Array, ""]:
    return totals(term)[0]


def largest(term: Float[Array, "..."]) -> Float[Array, ""]:
    """The greatest of some magnitudes, or NaN, as a constant."""
    return _reduced(lax.max, (lax.stop_gradient(term).ravel(),))[0]


@jax.custom_jvp
def _sums(terms: Terms) -> Terms:
    *rest, n = terms[0].shape
    if n <= BLOCK:
        return _reduced(lax.add, terms)
    padding = [(0, 0)] * len(rest) + [(0, -n % BLOCK)]
    return _sums(_sums(tuple(jnp.pad(term, padding).reshape(*rest, -1, BLOCK) for term in terms)))


@_sums.defjvp
def _sums_jvp(primals: tuple[Terms], tangents: tuple[Terms]) -> tuple[Terms, Terms]:
    # A scan may drop this rule before a second derivative, and JAX's own fails unless all operands have a tangent.
    # So they pass through one array, which XLA takes apart again.
    (terms,), kind = primals, np.result_type(*(term.dtype for term in primals[0]))
    alike = jnp.stack([term.astype(kind) for term in (terms if len(terms) > 1 else 2 * terms)])
    values = (value.astype(term.dtype) for value, term in zip(_sums(tuple(alike)), terms, strict=False))
    return tuple(values), tuple(jnp.sum(tangent, axis=-1) for tangent in tangents[0])


def _reduced(combine: Callable[[Array, Array], Array], terms: Terms) -> Terms:
    if terms[0].shape[-1] == 1:
        return tuple(term[..., 0] for term in terms)
    if len(terms) == 1:  # only a reduction with several operands is left whole
        return (combine(*_reduced(combine, (terms[0], jnp.zeros_like(terms[0])))),)
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(combine, a, b)), (terms[0].ndim - 1,))


def in_one_kernel(function: Callable[P, Tree]) -> Callable[P, Tree]:
    """For arithmetic on a few scalars. XLA compiles a small loop as one kernel, so this makes it a loop of one turn."""

    @functools.wraps(function)
    def fused(*args: P.args, **kwargs: P.kwargs) -> Tree:
        arrays, rest = eqx.partition((args, kwargs), eqx.is_array)
        if jax.default_backend() != "cpu" or sum(array.size for array in jax.tree.leaves(arrays)) > FEW:
            return function(*args, **kwargs)
        leaves, structure = jax.tree.flatten(rest)
        return _looped(function, (structure, *leaves), arrays)

    return fused


@functools.partial(jax.jit, static_argnums=(0, 1))
def _plain(function: Callable[..., Any], rest: tuple[Any, ...], arrays: Any) -> Any:
    args, kwargs = eqx.combine(arrays, rest[0].unflatten(rest[1:]))
    return full_precision(function)(*args, **kwargs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _looped(function: Callable[..., Any], rest: tuple[Any, ...], arrays: Any) -> Any:
    # The barriers keep XLA from unrolling the loop, and from moving its work out.
    def turn(state: tuple[Array, Any]) -> tuple[Array, Any]:
        pending, inside = lax.optimization_barrier((state[0], arrays))
        return ~pending, varying_alike((_plain(function, rest, inside), arrays))[0]

    def unset(like: jax.ShapeDtypeStruct) -> Array:
        # Zeros would take a kernel.
        return jnp.asarray(np.arange(like.size)[::-1].reshape(like.shape).astype(like.dtype))

    first = lax.optimization_barrier(np.True_), jax.tree.map(unset, _plain.eval_shape(function, rest, arrays))
    return lax.while_loop(lambda state: state[0], turn, varying_alike((first, arrays))[0])[1]


@_looped.defjvp
def _looped_jvp(function: Callable[..., Any], rest: tuple[Any, ...], primals: Any, tangents: Any) -> Any:
    return jax.jvp(functools.partial(_plain, function, rest), primals, tangents)
