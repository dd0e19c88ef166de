"""The time of each model beside that of the plain problem, under `jit`."""

import jax
import jax.numpy as jnp
import numpy as np
from common import best_time, error_db, header, row, time_and_error

import jaxsbl
from jaxsbl import problems

M = 400
N = 1000
BLOCK = 5
DRAW = problems.draw(jax.random.key(0), "iid", n=N, m=M)
X = jax.random.normal(jax.random.key(2), (N,)) * np.repeat(np.random.default_rng(0).permutation(N // BLOCK) < 16, BLOCK)


def measure(solve, a, x, *noise):
    """Seconds for the whole solve, with its error; and milliseconds for one more step."""
    y, noise_var = problems.add_noise(jax.random.key(1), jnp.einsum("...mn,...n->...m", a, x), 30)
    data = a, y, *(noise_var * shape for shape in noise)
    limited = jax.jit(lambda tol, *data: solve(*data, tol=tol, max_steps=300))
    (long, whole), (short, part) = (best_time(lambda tol=tol: limited(tol, *data), 5, 2.0) for tol in (0.0, 1e-6))
    assert part.converged
    step = (long - short) / int(whole.inner_steps - part.inner_steps)
    return time_and_error(short, error_db(part.mean.ravel(), x.ravel())), f"{1e3 * step:.2g}"


def using(solver, function=jaxsbl.sbl, **model):
    return lambda *data, **options: function(*data, solver=solver, **model, **options)


def models(solver):
    halves = (DRAW.A[: M // 2] + 1j * DRAW.A[M // 2 :]).astype(complex)
    two = jnp.stack([DRAW.A, DRAW.A[::-1, ::-1]]), jnp.stack([X, -X])
    return {
        "plain": (using(solver), DRAW.A, X, 1.0),
        "groups of 5": (using(solver, groups=BLOCK), DRAW.A, X, 1.0),
        "given variances": (using(solver), DRAW.A, X, jnp.linspace(0.9, 1.1, M)),
        "real x, M / 2 complex rows": (using(solver, real=True), halves, X, 1.0),
        '`"per-row"`': (using(solver, noise_var="per-row"), DRAW.A, X),
        "two dictionaries, noise learned": (using(solver, jaxsbl.joint_sbl), *two),
    }


if __name__ == "__main__":
    header("Model", "`Rotated()`", "A step, ms", '`Exact("prune")`', "A step, ms")
    both = models(jaxsbl.Rotated()), models(jaxsbl.Exact("prune"))
    for name in both[0]:
        row(name, *(cell for cases in both for cell in measure(*cases[name])))
