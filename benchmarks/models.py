"""The time of each model beside that of the plain problem, under `jit`."""

import jax
import jax.numpy as jnp
import numpy as np
from common import best_time, error_db, header, row

import jaxsbl
from jaxsbl import problems

M, N, BLOCK = 400, 1000, 5
DRAW = problems.draw(jax.random.key(0), "iid", n=N, m=M)
X = jax.random.normal(jax.random.key(2), (N,)) * np.repeat(np.random.default_rng(0).permutation(N // BLOCK) < 16, BLOCK)


def measure(solve, a, x, *noise):
    """Seconds for the whole solve and for one more step, the steps, and the error."""
    y, noise_var = problems.add_noise(jax.random.key(1), jnp.einsum("...mn,...n->...m", a, x), 30)
    data = a, y, *(noise_var * shape for shape in noise)
    limited = jax.jit(lambda tol, *data: solve(*data, tol=tol, max_steps=300))
    (long, whole), (short, part) = (best_time(lambda tol=tol: limited(tol, *data), 5, 2.0) for tol in (0.0, 1e-6))
    assert part.converged
    step = (long - short) / int(whole.inner_steps - part.inner_steps)
    return short, step, int(part.inner_steps), error_db(part.mean.ravel(), x.ravel())


def using(solver, function=jaxsbl.sbl, **model):
    return lambda *data, **options: function(*data, solver=solver, **model, **options)


def table(name, solver, models):
    plain = measure(using(solver), DRAW.A, X, 1.0)
    row(name, "plain", plain[0], plain[2], 1e3 * plain[1], 1.0, plain[3])
    for model, (solve, *case) in models.items():
        seconds, step, steps, error = measure(solve, *case)
        row(name, model, seconds, steps, 1e3 * step, step / plain[1], error)


def models(solver):
    halves = (DRAW.A[: M // 2] + 1j * DRAW.A[M // 2 :]).astype(complex)
    two = jnp.stack([DRAW.A, DRAW.A[::-1, ::-1]]), jnp.stack([X, -X])
    return {
        "groups of 5": (using(solver, groups=BLOCK), DRAW.A, X, 1.0),
        "given variances": (using(solver), DRAW.A, X, jnp.linspace(0.9, 1.1, M)),
        "real x, M / 2 complex rows": (using(solver, real=True), halves, X, 1.0),
        '`"per-row"`': (using(solver, noise_var="per-row"), DRAW.A, X),
        "two dictionaries, noise learned": (using(solver, jaxsbl.joint_sbl), *two),
    }


if __name__ == "__main__":
    header("Solver", "Model", "Solve, s", "Steps", "A step, ms", "Over the plain step", "NMSE dB")
    for name, solver in {"`Rotated()`": jaxsbl.Rotated(), '`Exact("prune")`': jaxsbl.Exact("prune")}.items():
        table(name, solver, models(solver))
