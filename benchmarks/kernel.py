"""One GGAMP iteration beside its four bare products, and the paper's algorithm beside dense EM-SBL."""

import jax
import jax.numpy as jnp
import numpy as np
from baselines import dense_em
from common import best_time, draw, error_db, header, row, time_and_error, timed

import jaxsbl


def products(a, squares, x, tau):
    return 0.02 * (a @ x) @ a, (squares @ tau) @ squares


def iteration_costs(n):
    """Seconds for an iteration, M-steps included, and for its products in JAX and in NumPy."""
    a, y, _, noise_var = draw(n)
    count = 400 if n <= 1000 else 50
    ones = np.ones(n)
    squares = a**2
    state = jaxsbl.init(a, y, 3 * noise_var, tol=0.0)
    ours = jax.jit(
        lambda state: jax.lax.fori_loop(0, count // 50, lambda _, state: jaxsbl.step(state), state).solution()
    )
    bare = jax.jit(
        lambda a, s: jax.lax.fori_loop(0, count, lambda _, c: products(a, s, *c), (jnp.ones(n), jnp.ones(n)))
    )
    assert ours(state).inner_steps == count
    rounds = [(best_time(lambda: ours(state), 2)[0], best_time(lambda: bare(a, squares), 2)[0]) for _ in range(3)]
    on_host = np.array(a), np.array(squares)
    numpy_time, _ = best_time(lambda: [products(*on_host, ones, ones) for _ in range(count)], 3)
    return (*np.min(rounds, axis=0) / count, numpy_time / count)


def whole_solves(n):
    a, y, x, noise_var = draw(n)
    ours, solution = best_time(lambda: jaxsbl.sbl(a, y, 3 * noise_var, solver=jaxsbl.GGAMP()), 3)
    dense, mean = timed(lambda: dense_em(np.array(a), np.array(y), 3 * float(noise_var)))
    return time_and_error(ours, error_db(solution.mean, x)), time_and_error(dense, error_db(mean, x))


if __name__ == "__main__":
    header("N", "Iteration, ms", "Over JAX's products", "Over NumPy's", "`GGAMP()`", "Dense EM")
    for n in (1000, 4000):
        ours, in_jax, in_numpy = iteration_costs(n)
        row(n, 1e3 * ours, ours / in_jax, ours / in_numpy, *whole_solves(n))
