"""A batch's gradient must return. Batched LAPACK calls can make it wait for ever."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxsbl
from jaxsbl._numerics import linalg

PROGRAM = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])  # more threads would hide the fault
import jax, numpy as np, jaxsbl
rng = np.random.default_rng(1)
a = rng.standard_normal((90, 200), "f4")
x = rng.standard_normal((16, 200), "f4") * (rng.random((16, 200)) < 0.05)
y = x @ a.T + 0.1 * rng.standard_normal((16, 90), "f4")
slope = jax.jit(jax.grad(lambda a: ((jax.vmap(jaxsbl.sbl, (None, 0))(a, y).mean - x) ** 2).sum()))
print(all(np.isfinite(slope(a)).all() for _ in range(3)))
"""


@pytest.mark.slow
def test_the_gradient_of_a_batch_returns_on_two_cores():
    """In a process of its own, since a deadlock cannot be interrupted."""
    plain = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    assert subprocess.check_output([sys.executable, "-c", PROGRAM], env=plain, text=True, timeout=200).strip() == "True"


def factorised_ranks(traced, platform):
    """The number of axes of each operand that goes to a factorisation, once the program is lowered for a platform."""
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    calls = re.findall(r"custom_call @lapack_(\w+).* : \(tensor<((?:\d+x)*)", text)
    return {(name, shape.count("x")) for name, shape in calls}


def test_the_guard_follows_the_platform_that_runs_the_work(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    traced = jax.jit(jax.vmap(linalg.cholesky)).trace(np.ones((3, 4, 4)))
    assert {rank for _, rank in factorised_ranks(traced, "cpu")} == {2}
    assert "while" not in traced.lower(lowering_platforms=("tpu",)).as_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape, dtype, options",
    [((120, 100), "f8", dict(noise_var=np.eye(120))), ((20, 12), "f4", dict(noise_var="per-row", groups=3))],
    ids=["every method", "learned rows and groups"],
)
def test_no_factorisation_is_batched(shape, dtype, options):
    slopes = jax.vmap(jax.grad(lambda a, y: jaxsbl.tsbl(a, y, **options).variance.sum()))
    traced = jax.jit(slopes).trace(np.ones((2, *shape), dtype), np.ones((2, shape[0], 2), dtype))
    found = factorised_ranks(traced, "cpu")
    assert len(found) > 2 and {rank for _, rank in found} == {2}
