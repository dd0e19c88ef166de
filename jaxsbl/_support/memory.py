"""Refuse dense work that cannot fit, before anything is allocated."""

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
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (allowed := container.read_text().strip()).isdigit():
        total = min(total, int(allowed))
    return total * jax.process_count()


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
