"""A sweep's grid, and its trial function compiled for chunks of trials on one device or a mesh."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PRNGKeyArray, Shaped

Axes = dict[str, list[Any]]
GridPoint = dict[str, Any]
PointId = tuple[tuple[str, str], ...]

# The columns that `SweepResult.to_dict` adds.
RESERVED = {"trial", "failed"}

Static = tuple[tuple[str, Any], ...]  # the names and values of the parameters that are not traced


def check_axes(grid: Mapping[str, Iterable[Any]]) -> Axes:
    """Each parameter's values, as Python's own numbers and strings."""
    axes = {}
    for name, values in grid.items():
        if isinstance(values, Iterable) and not isinstance(values, str):
            values = list(values)
        array = np.asarray(values)
        if array.ndim != 1 or not array.size or array.dtype.kind not in "biufU" or name in RESERVED:
            raise ValueError(f"grid[{name!r}] must be a non-empty list of numbers or strings, not named {RESERVED}.")
        if array.dtype.kind == "U":  # NumPy has made strings of any numbers among them
            axes[name] = [np.asarray(value).item() for value in values]
        else:
            axes[name] = array.tolist()
    return axes


def list_points(axes: Axes) -> list[GridPoint]:
    """Every combination of the values, in row-major order."""
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def identify_point(point: GridPoint) -> PointId:
    """What tells one point from another, in whichever grid they stand."""
    return tuple(sorted((name, _spell(value)) for name, value in point.items()))


def merge_grids(grids: list[Axes]) -> Axes:
    """The first grid, followed by the values that only the others have."""
    axes = {name: list(axis) for name, axis in grids[0].items()}
    for grid, name in itertools.product(grids[1:], axes):
        known = set(map(_spell, axes[name]))
        axes[name] += [value for value in grid[name] if _spell(value) not in known]
    return axes


def _spell(value: Any) -> str:
    """10 and 10.0 are one value: adding 12.5 to an axis turns the first into the second."""
    return repr(int(value) if isinstance(value, float) and value.is_integer() else value)


class Chunk(NamedTuple):
    """Some trials at one point."""

    point: GridPoint
    trials: Int[np.ndarray, " chunk"]
    values: dict[str, Shaped[np.ndarray, "chunk ..."]]
    width: int  # how many trials ran together on one device, which affects their rounding


class Runner:
    """Runs trials. Trial i gets the key `fold_in(key, i)` at every grid point, however the trials are chunked."""

    def __init__(self, trial: Callable[..., Any], key: PRNGKeyArray, static: set[str], mesh: Mesh | None) -> None:
        self.trial = trial
        self.key = key
        self.static = static
        # All the mesh's devices along one axis, whatever its own axes and their types.
        self.mesh = None if mesh is None else Mesh(mesh.devices.ravel(), ("trials",))
        self.devices = 1 if mesh is None else mesh.size
        self._one = jax.jit(self._run_one, static_argnums=0)
        self._many = jax.jit(self._run_many, static_argnums=0)

    def run(self, point: GridPoint, trials: Int[np.ndarray, " chunk"], width: int) -> Chunk:
        """Run up to `width` trials on each device. A short chunk is padded, so that it does not compile again."""
        numbers: Any = np.resize(trials, width * self.devices).astype(np.uint32)
        if self.mesh is not None:
            sharding = NamedSharding(self.mesh, PartitionSpec("trials"))
            numbers = jax.make_array_from_callback(numbers.shape, sharding, numbers.__getitem__)
        outputs = self._many(*self._split(point), numbers)
        values = {str(name): np.asarray(value)[: len(trials)] for name, value in outputs.items()}
        return Chunk(point, trials, values, width)

    def name_variant(self, point: GridPoint) -> str:
        """Points with the same name share one compiled program."""
        static, traced = self._split(point)
        parts = [f"{name}={value!r}" for name, value in static]
        parts += [f"{name}: {type(value).__name__}" for name, value in traced.items()]
        return ", ".join(sorted(parts))

    def trace(self, point: GridPoint) -> jax.stages.Traced:
        return self._one.trace(*self._split(point), np.zeros((), np.uint32))

    def describe_outputs(self, points: Iterable[GridPoint]) -> dict[Any, list[Any]]:
        """Each output's shape and type, which must be the same at all points."""
        kinds = [
            {name: [list(value.shape), value.dtype.name] for name, value in self.trace(point).out_info.items()}
            for point in points
        ]
        for kind in kinds:
            if kind != kinds[0]:
                raise ValueError(f"The trial's outputs must be alike at all grid points, not {kinds[0]} and {kind}.")
        return kinds[0]

    def _split(self, point: GridPoint) -> tuple[Static, GridPoint]:
        static = {name: value for name, value in point.items() if name in self.static or isinstance(value, str)}
        traced = {name: value for name, value in point.items() if name not in static}
        return tuple(static.items()), traced

    def _run_one(self, static: Static, traced: GridPoint, number: Int[Array, ""]) -> dict[Any, Array]:
        outputs = self.trial(jax.random.fold_in(self.key, number), **dict(static), **traced)
        if not isinstance(outputs, Mapping):
            outputs = outputs._asdict() if hasattr(outputs, "_asdict") else {"value": outputs}
        if clash := set(outputs) & (RESERVED | set(traced) | set(dict(static))):
            raise ValueError(f"The trial's outputs cannot be named like a parameter, 'trial' or 'failed': {clash}.")
        if len({isinstance(name, str) for name in outputs}) > 1:
            raise TypeError(f"The names of the trial's outputs must be all strings or none, not {list(outputs)}.")
        if not all(jnp.isscalar(value) or hasattr(value, "shape") for value in outputs.values()):
            raise TypeError("The trial must return an array, or a dictionary of arrays.")
        return {name: jnp.asarray(value) for name, value in outputs.items()}

    def _run_many(self, static: Static, traced: GridPoint, numbers: Int[Array, " chunk"]) -> dict[Any, Array]:
        def on_one_device(traced: GridPoint, numbers: Int[Array, " width"]) -> dict[Any, Array]:
            if len(numbers) == 1:  # without `vmap`, every branch stays a real one
                return jax.tree.map(lambda value: value[None], self._one(static, traced, numbers[0]))
            return jax.vmap(lambda number: self._one(static, traced, number))(numbers)

        if self.mesh is None:
            return on_one_device(traced, numbers)
        whole = PartitionSpec()
        split = PartitionSpec("trials")
        on_all = jax.shard_map(on_one_device, mesh=self.mesh, in_specs=(whole, split), out_specs=split, check_vma=False)
        return jax.lax.with_sharding_constraint(on_all(traced, numbers), NamedSharding(self.mesh, whole))
