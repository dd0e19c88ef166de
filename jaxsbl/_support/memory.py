"""Refuse dense work that cannot fit, before anything is allocated."""

import contextlib
import functools
import os
from pathlib import Path

import jax
import numpy as np
from jax.typing import DTypeLike

GIB = 2**30


def capacity() -> float:
    """Bytes on all devices together; infinite where the system does not say."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit * jax.device_count()
    if not hasattr(os, "sysconf"):
        return np.inf
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(total, container_limit(Path("/"))) * jax.process_count()


@functools.cache
def container_limit(root: Path) -> float:
    """The tightest limit on this process's control group or one above it, in version 1 or 2."""
    own, limits = root / "proc/self/cgroup", []
    lines = own.read_text().splitlines() if own.exists() else []
    groups = [Path(line.split(":", 2)[2].lstrip("/")) for line in lines if line.split(":")[1] in ("", "memory")]
    for folder in {Path(), *groups, *(parent for group in groups for parent in group.parents)}:
        for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int((root / "sys/fs/cgroup" / file).read_text()))
    return min(limits, default=np.inf)


def require_room(shape: tuple[int, ...], dtype: DTypeLike, count: int = 1) -> None:
    """Raise unless five copies of each of `count` matrices fit, and four squares of the smaller side."""
    m, n = shape
    needed, available = (5 * count * m * n + 4 * min(m, n) ** 2) * np.dtype(dtype).itemsize, capacity()
    if needed > available:
        raise MemoryError(
            f"Factorising A as a dense {m} x {n} matrix needs about {needed / GIB:,.1f} GiB of memory, and there are "
            f"{available / GIB:,.1f} GiB. Pass A matrix-free instead, as a jaxsbl.FunctionOperator or a sparse "
            "matrix, to the default solver or to CovarianceFree()."
        )
