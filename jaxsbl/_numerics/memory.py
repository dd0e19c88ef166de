"""Refuse work that cannot fit, before anything is allocated."""

import contextlib
import functools
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil
from jax.typing import DTypeLike

GIB = 2**30


def require_memory(size: int, work: str, remedy: str, beside: object = None) -> None:
    """Raise unless `size` bytes fit on the default device, or on those that hold the array `beside`."""
    _refuse_beyond(_device_capacity(beside), size, work, remedy)


def require_host_memory(size: int, work: str, remedy: str) -> None:
    """Raise unless `size` bytes of NumPy arrays fit."""
    _refuse_beyond(_host_capacity(), size, work, remedy)


def require_room_to_factorise(shape: tuple[int, ...], dtype: DTypeLike, count: int = 1, beside: object = None) -> None:
    """Raise unless five copies of each of `count` matrices fit, and four squares of the smaller side."""
    m, n = shape
    require_memory(
        (5 * count * m * n + 4 * min(m, n) ** 2) * np.dtype(dtype).itemsize,
        f"Factorising A as a dense {m} x {n} matrix",
        "Pass A matrix-free instead, as a jaxsbl.FunctionOperator or a sparse matrix, to the default solver or to "
        "CovarianceFree().",
        beside,
    )


def _refuse_beyond(capacity: float, size: int, work: str, remedy: str) -> None:
    if size > capacity:
        raise MemoryError(
            f"{work} needs about {size / GIB:,.1f} GiB of memory, and there are {capacity / GIB:,.1f} GiB. {remedy}"
        )


def _device_capacity(array: object) -> float:
    """The bytes of one device, times the number of parts into which `array` is split."""
    device: Any
    if isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer):
        device = next(iter(array.sharding.addressable_devices))
        parts = array.size // max(math.prod(array.sharding.shard_shape(array.shape)), 1)
    else:
        setting = jax.default_device.value  # a device, a platform or None
        device = setting if isinstance(setting, jax.Device) else jax.local_devices(backend=setting)[0]
        # The compiler has yet to lay out a traced array, and may use all of its mesh.
        parts = jax.typeof(array).sharding.mesh.size if isinstance(array, jax.core.Tracer) else 1
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit * max(parts, 1)
    return _host_capacity() * min(max(parts, 1), jax.process_count())  # a process's CPU devices share its memory


@functools.cache
def _host_capacity() -> float:
    return min(psutil.virtual_memory().total, container_limit(Path("/")))


def container_limit(root: Path) -> float:
    """The tightest limit on this process's control group or one above it, in version 1 or 2."""
    own = root / "proc/self/cgroup"
    lines = own.read_text().splitlines() if own.exists() else []
    groups = [Path(line.split(":", 2)[2].lstrip("/")) for line in lines if line.split(":")[1] in ("", "memory")]
    limits = []
    for folder in {Path(), *groups, *(parent for group in groups for parent in group.parents)}:
        for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int((root / "sys/fs/cgroup" / file).read_text()))
    return min(limits, default=np.inf)
