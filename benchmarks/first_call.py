"""The time of a first call, compilation included: in a new process, and in a second one with JAX's cache."""

import os
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
from common import draw, header, row, timed

import jaxsbl


def batch_gradient(a, y, noise_var):
    def loss(a):
        return jnp.sum(jax.vmap(lambda y: jaxsbl.sbl(a, y, noise_var).mean)(jnp.stack([y] * 16)) ** 2)

    return jax.grad(loss)(a)


def rotated(*data):
    return jaxsbl.sbl(*data, solver=jaxsbl.Rotated())


CALLS = {
    "Outside `jit`": (jaxsbl.sbl, dict(n=1000)),
    "Outside `jit`, K = 5": (jaxsbl.sbl, dict(n=1000, k=5)),
    "Under `jit`": (jax.jit(jaxsbl.sbl), dict(n=1000)),
    "Under `jit`, with `solver=Rotated()`": (jax.jit(rotated), dict(n=1000)),
    "The gradient of a batch of 16, N = 200": (jax.jit(batch_gradient), dict(n=200)),
}

if __name__ == "__main__":
    if sys.argv[1:]:
        call, spec = CALLS[sys.argv[1]]
        a, y, _, noise_var = jax.block_until_ready(draw(**spec))
        print(f"{timed(lambda: call(a, y, noise_var))[0]:.1f}")
    else:
        header("Call", "First process, s", "Second, with the cache")
        for name in CALLS:
            with tempfile.TemporaryDirectory() as cache:
                settings = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
                command, env = [sys.executable, __file__, name], os.environ | settings
                row(name, *(subprocess.check_output(command, env=env, text=True).strip() for _ in range(2)))
