"""What a first call costs. Each row runs in new processes: the second of two has JAX's cache from the first."""

import os
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
from common import draw, header, row, timed

import jaxsbl


def with_solver(solver):
    return lambda *data: jaxsbl.sbl(*data, solver=solver)


def batch_gradient(solver):
    def loss(a, y, noise_var):
        return jnp.sum(jax.vmap(lambda y: jaxsbl.sbl(a, y, noise_var, solver=solver).mean)(jnp.stack([y] * 16)) ** 2)

    return jax.grad(loss)


SOLVERS = jaxsbl.Rotated(), jaxsbl.Exact(), jaxsbl.CovarianceFree(), jaxsbl.GGAMP()
BARE = {"Outside `jit`": dict(n=1000), "Outside `jit`, K = 5": dict(n=1000, k=5)}
JITTED = {
    "Under `jit`": (jaxsbl.sbl, 1000),
    **{f"Under `jit`, `{type(solver).__name__}()`": (with_solver(solver), 1000) for solver in SOLVERS},
    "The gradient of a batch of 16, N = 200": (batch_gradient(None), 200),
    "The same, `Rotated()`": (batch_gradient(jaxsbl.Rotated()), 200),
}


def first_call(name):
    """The kernels, the seconds to trace and to compile, and the seconds until the answer."""
    if name in BARE:
        a, y, _, noise_var = jax.block_until_ready(draw(**BARE[name]))
        return "–", "–", "–", f"{timed(lambda: jaxsbl.sbl(a, y, noise_var))[0]:.1f}"
    call, n = JITTED[name]
    a, y, _, noise_var = jax.block_until_ready(draw(n))
    tracing, lowered = timed(lambda: jax.jit(call).lower(a, y, noise_var))
    compiling, program = timed(lowered.compile)
    whole = tracing + compiling + timed(lambda: program(a, y, noise_var))[0]
    return program.as_text().count(" fusion("), *(f"{seconds:.1f}" for seconds in (tracing, compiling, whole))


if __name__ == "__main__":
    if sys.argv[1:]:
        print(*first_call(sys.argv[1]))
    else:
        header("Call", "Kernels", "Trace, s", "Compile, s", "First call, s", "With the cache, s")
        for name in BARE | JITTED:
            with tempfile.TemporaryDirectory() as cache:
                settings = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
                command = [sys.executable, __file__, name]
                env = os.environ | settings
                first, second = (subprocess.check_output(command, env=env, text=True).split() for _ in range(2))
                row(name, *first, second[-1])
