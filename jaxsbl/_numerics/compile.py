"""How the entry points are compiled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib
from jax.extend.core import get_opaque_trace_state
from jax.sharding import NamedSharding, PartitionSpec

P = ParamSpec("P")
Tree = TypeVar("Tree")


# A call that is not part of a larger program may choose the compiler's settings. This one saves a third of its time
# on a CPU, and other devices ignore it. Later compilers do not have it.
QUICK_BUILD = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else None


def standard_promotion(function: Callable[P, Tree]) -> Callable[P, Tree]:
    """Broadcast and mix types by NumPy's rules, also if the caller has asked JAX for strict ones.

    A custom derivative is traced after its function has returned, so it needs this too.
    """

    @functools.wraps(function)
    def lenient(*args: P.args, **kwargs: P.kwargs) -> Tree:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return lenient


def full_precision(function: Callable[P, Tree]) -> Callable[P, Tree]:
    """The same, with full-precision products too: GPUs would round float32 to TF32."""

    @functools.wraps(function)
    def precise(*args: P.args, **kwargs: P.kwargs) -> Tree:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return standard_promotion(precise)


def multiply(a: jax.Array, b: jax.Array) -> jax.Array:
    """a @ b in full precision, for a large matrix and a vector.

    A CPU always has that precision. Asking JAX 0.12 for it there makes this product six times slower.
    """
    on_cpu = functools.partial(jnp.matmul, precision="default")
    return jax.lax.platform_dependent(a, b, cpu=on_cpu, default=functools.partial(jnp.matmul, precision="highest"))


def compiled(function: Callable[P, Tree]) -> Callable[P, Tree]:
    """Compile a function of pytrees, in `full_precision`."""

    @full_precision
    @functools.wraps(function)
    def precise(*args: P.args, **kwargs: P.kwargs) -> Tree:
        return _with_automatic_sharding(lambda both: function(*both[0], **both[1]), varying_alike((args, kwargs)))

    jit: Any = eqx.filter_jit
    nested = jit(precise)
    alone = jit(precise, compiler_options=QUICK_BUILD)

    @functools.wraps(function)
    def dispatch(*args: P.args, **kwargs: P.kwargs) -> Tree:
        return (alone if is_top_level() else nested)(*args, **kwargs)

    return dispatch


def compiled_without_copies(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """As `compiled`, but an argument that comes back unchanged is not copied. Copying A can outlast a solve."""

    @compiled
    def with_references(*args: Any) -> Any:
        arrays = {id(leaf): _Argument(index) for index, leaf in enumerate(jax.tree.leaves(args)) if eqx.is_array(leaf)}
        return jax.tree.map(lambda leaf: arrays.get(id(leaf), leaf), function(*args))

    @functools.wraps(function)
    def resolve(*args: Any) -> Tree:
        leaves = jax.tree.leaves(args)
        return jax.tree.map(lambda x: leaves[x.index] if isinstance(x, _Argument) else x, with_references(*args))

    return resolve


@dataclasses.dataclass(frozen=True)
class _Argument:
    index: int  # among the leaves


def is_top_level() -> bool:
    """Whether no transformation is under way."""
    with jax.core.eval_context():
        bare = get_opaque_trace_state()
    return get_opaque_trace_state() == bare


def varying_alike(tree: Tree) -> Tree:
    """Inside `shard_map`, mark all arrays as varying wherever one does, so that loop carries keep their types."""
    arrays, rest = eqx.partition(tree, eqx.is_array)

    def axes(array: jax.Array) -> frozenset[str]:
        return jax.typeof(array).manual_axis_type.varying

    union: frozenset[str] = frozenset().union(*map(axes, jax.tree.leaves(arrays)))
    if not union:
        return tree
    return eqx.combine(jax.tree.map(lambda x: jax.lax.pcast(x, tuple(union - axes(x)), to="varying"), arrays), rest)


def _with_automatic_sharding(function: Callable[[Any], Tree], argument: Any) -> Tree:
    """Leave the layout to the compiler, also on a mesh with explicit axes, which `jax.make_mesh` makes by default.

    Outputs are replicated, except that matrices as wide as a sharded input matrix keep its columns' layout.
    """
    arrays, rest = eqx.partition(argument, eqx.is_array)
    types = [jax.typeof(array) for array in jax.tree.leaves(arrays)]
    mesh = next((kind.sharding.mesh for kind in types if kind.sharding.mesh.explicit_axes), None)
    if mesh is None:
        return function(argument)
    columns = {kind.shape[1]: kind.sharding.spec[1] for kind in types if kind.ndim == 2 and kind.sharding.spec[1]}

    def layout(array: jax.ShapeDtypeStruct) -> NamedSharding:
        axis = columns.get(array.shape[1]) if array.ndim == 2 else None
        return NamedSharding(mesh, PartitionSpec(None, axis) if axis else PartitionSpec())

    def on_arrays(arrays: Any) -> Tree:
        return function(eqx.combine(arrays, rest))

    plain = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), arrays)
    # Flags and sizes among the outputs must stay Python's own.
    shapes, static = eqx.partition(eqx.filter_eval_shape(on_arrays, plain), lambda x: type(x) is jax.ShapeDtypeStruct)
    automatic = jax.sharding.auto_axes(
        lambda arrays: eqx.filter(on_arrays(arrays), eqx.is_array), out_sharding=jax.tree.map(layout, shapes)
    )
    with jax.sharding.use_abstract_mesh(mesh):
        return eqx.combine(automatic(arrays), static)
