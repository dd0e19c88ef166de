"""The time of a gradient over the forward solve's, and its memory as the steps grow."""

import jax
import jax.numpy as jnp
from common import best_time, draw, header, row

import jaxsbl

A, Y, X, NOISE_VAR = draw(1000)


def loss_with(**options):
    return lambda a, y, noise_var: jnp.sum((jaxsbl.sbl(a, y, noise_var, **options).mean - X) ** 2)


def times(solver, inflation):
    loss, point = loss_with(solver=solver), (A, Y, inflation * NOISE_VAR)
    functions = [jax.jit(f) for f in (loss, jax.value_and_grad(loss, (1, 2)), jax.value_and_grad(loss, (0, 1, 2)))]
    assert jnp.isfinite(functions[1](*point)[1][1])
    forward, *backward = (best_time(lambda f=f: f(*point), 15)[0] for f in functions)
    return forward, *(seconds / forward for seconds in backward)


def scratch_mib(gradient, steps):
    function = jax.jit(
        jax.grad(loss_with(solver=jaxsbl.Rotated(), gradient=gradient, tol=0.0, max_steps=steps), (1, 2))
    )
    return function.lower(A, Y, NOISE_VAR).compile().memory_analysis().temp_size_in_bytes / 2**20


if __name__ == "__main__":
    header("Solver", "Forward, s", "With gradient in y and σ²", "In A as well")
    row("Default", *times(None, 1))
    row("`GGAMP()`", *times(jaxsbl.GGAMP(), 3))
    row("`Exact()`", *times(jaxsbl.Exact(), 3))
    header("Gradient", "Scratch at 50 steps, MiB", "At 500 steps")
    for gradient in ("implicit", "unrolled"):
        row(gradient, scratch_mib(gradient, 50), scratch_mib(gradient, 500))
