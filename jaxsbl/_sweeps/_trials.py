"""A trial function, compiled for chunks of trials on one device or a mesh."""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PRNGKeyArray, Shaped

from ._callbacks import callbacks_in, digests
from ._grid import RESERVED, Point

Fixed = tuple[tuple[str, Any], ...]


class Trials:
    """Trial i gets the key `fold_in(key, i)` at every grid point, however the trials are chunked."""

    def __init__(self, trial: Callable[..., Any], key: PRNGKeyArray, static: set[str], mesh: Mesh | None) -> None:
        self.trial, self.key, self.static = trial, key, static
        # All the mesh's devices along one axis, whatever its own axes and their types.
        self.mesh = None if mesh is None else Mesh(mesh.devices.ravel(), ("trials",))
        self._one = jax.jit(self._outputs, static_argnums=0)
        self._chunk = jax.jit(self._many, static_argnums=0)

    def run(self, point: Point, indices: Int[np.ndarray, " chunk"]) -> dict[str, Shaped[np.ndarray, "chunk ..."]]:
        numbers: Any = indices.astype(np.uint32)
        if self.mesh is not None:
            sharding = NamedSharding(self.mesh, PartitionSpec("trials"))
            numbers = jax.make_array_from_callback(numbers.shape, sharding, numbers.__getitem__)
        return {name: np.asarray(value) for name, value in self._chunk(*self._split(point), numbers).items()}

    def describe(self, points: Iterable[Point]) -> dict[str, Any]:
        """Each output's shape and type, which must be the same at all points."""
        kinds = [
            {name: [list(value.shape), value.dtype.name] for name, value in traced.out_info.items()}
            for traced in self._traces(points)
        ]
        for kind in kinds:
            if kind != kinds[0]:
                raise ValueError(f"The trial's outputs must be alike at all grid points, not {kinds[0]} and {kind}.")
        return kinds[0]

    def fingerprint(self, points: Iterable[Point]) -> str:
        """A digest of the trial's code, with the arrays that it closes over."""
        return hashlib.sha256("".join(traced.lower().as_text() for traced in self._traces(points)).encode()).hexdigest()

    def variants(self, points: Sequence[Point]) -> dict[str, Any]:
        """For each compiled variant: a digest of its code alone, and a summary of each array that it closes over."""
        shapes = dict(self._split(point) for point in points)
        return {
            json.dumps(sorted(fixed)): _apart(traced)
            for fixed, traced in zip(shapes, self._traces(points), strict=True)
        }

    def takes(self, point: Point) -> bool:
        """Whether the trial can be traced there. It need not still know a value that the grid has dropped."""
        try:
            self._traces([point])
        except Exception:
            return False
        return True

    def callbacks(self, points: Iterable[Point]) -> dict[str, str]:
        return digests(callback for traced in self._traces(points) for callback in callbacks_in(traced.jaxpr.jaxpr))

    def _traces(self, points: Iterable[Point]) -> list[Any]:
        shapes = dict(self._split(point) for point in points)
        return [self._one.trace(fixed, traced, np.zeros((), np.uint32)) for fixed, traced in shapes.items()]

    def _split(self, point: Point) -> tuple[Fixed, Point]:
        fixed = {name: value for name, value in point.items() if name in self.static or isinstance(value, str)}
        return tuple(fixed.items()), {name: value for name, value in point.items() if name not in fixed}

    def _outputs(self, fixed: Fixed, traced: Point, index: Int[Array, ""]) -> dict[str, Array]:
        outputs = self.trial(jax.random.fold_in(self.key, index), **dict(fixed), **traced)
        if not isinstance(outputs, Mapping):
            outputs = outputs._asdict() if hasattr(outputs, "_asdict") else {"value": outputs}
        if clash := set(outputs) & (RESERVED | set(traced) | self.static):
            raise ValueError(
                f"The trial's outputs cannot be named like a grid parameter, 'trial' or 'failed': {clash}."
            )
        if not all(
            isinstance(name, str) and jnp.isscalar(value) or hasattr(value, "shape") for name, value in outputs.items()
        ):
            raise TypeError("The trial must return an array, or a dictionary of arrays with string keys.")
        return {name: jnp.asarray(value) for name, value in outputs.items()}

    def _many(self, fixed: Fixed, traced: Point, indices: Int[Array, " chunk"]) -> dict[str, Array]:
        def batch(traced: Point, indices: Int[Array, " chunk"]) -> dict[str, Array]:
            if len(indices) == 1:  # without `vmap`, every branch stays a real one
                return jax.tree.map(lambda value: value[None], self._one(fixed, traced, indices[0]))
            return jax.vmap(lambda index: self._one(fixed, traced, index))(indices)

        if self.mesh is None:
            return batch(traced, indices)
        whole, split = PartitionSpec(), PartitionSpec("trials")
        outputs = jax.shard_map(batch, mesh=self.mesh, in_specs=(whole, split), out_specs=split, check_vma=False)(
            traced, indices
        )
        return jax.lax.with_sharding_constraint(outputs, NamedSharding(self.mesh, whole))


def _apart(traced: Any) -> dict[str, Any]:
    closed = traced.jaxpr
    run = jax.jit(lambda consts, *inputs: jax.core.eval_jaxpr(closed.jaxpr, consts, *inputs))
    inputs = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in closed.in_avals)
    code = run.lower(closed.consts, *inputs).as_text()
    return {"code": hashlib.sha256(code.encode()).hexdigest(), "data": [_summary(array) for array in closed.consts]}


def _summary(array: Any) -> float | str:
    """Floats by their norm, which neither rounding nor the signs of eigenvectors change. The rest by a digest."""
    if jnp.issubdtype(array.dtype, jnp.inexact):
        return float(np.linalg.norm(np.nan_to_num(np.abs(np.asarray(array)).astype(float), posinf=0)))
    return digests([array])["code"]
