"""A batch's gradient must return. It runs in a process of its own, since a deadlock cannot be interrupted."""

import os
import subprocess
import sys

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


def test_the_gradient_of_a_batch_returns_on_two_cores():
    plain = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    assert subprocess.check_output([sys.executable, "-c", PROGRAM], env=plain, text=True, timeout=200).strip() == "True"
