"""The time of a gradient over the forward solve's, its memory as the steps grow, and its error. Also two layers."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.fft
from common import best_time, draw, header, in_db, row, timed
from sklearn.datasets import load_digits

import jaxsbl
from jaxsbl import problems

TRAINING_STEPS = 100
A, Y, X, NOISE_VAR = draw(1000)


def loss_with(**options):
    return lambda a, y, noise_var: jnp.sum((jaxsbl.sbl(a, y, noise_var, **options).mean - X) ** 2)


def times(solver, inflation):
    loss = loss_with(solver=solver)
    point = (A, Y, inflation * NOISE_VAR)
    functions = [jax.jit(f) for f in (loss, jax.value_and_grad(loss, (1, 2)), jax.value_and_grad(loss, (0, 1, 2)))]
    assert jnp.isfinite(functions[1](*point)[1][1])
    forward, *backward = (best_time(lambda f=f: f(*point), 15)[0] for f in functions)
    return forward, *(seconds / forward for seconds in backward)


def scratch_mib(gradient, steps):
    function = jax.jit(
        jax.grad(loss_with(solver=jaxsbl.Rotated(), gradient=gradient, tol=0.0, max_steps=steps), (1, 2))
    )
    return function.lower(A, Y, NOISE_VAR).compile().memory_analysis().temp_size_in_bytes / 2**20


@functools.partial(jax.jit, static_argnames="max_steps")
def slopes(a, y, x, **options):
    """In y: of a linear loss, and of the squared error."""
    mean, back = jax.vjp(lambda y: jaxsbl.sbl(a, y, solver=jaxsbl.Rotated(), **options).mean, y)
    return jax.vmap(back)(jnp.stack([jnp.sign(x), mean - x]))[0]


def errors(snr_db):
    """Median relative errors at the default tolerance, against a run to the limit."""
    cases = [draw(200, "iid", seed, k=20, snr_db=snr_db)[:3] for seed in range(20)]
    pairs = [(slopes(*case), slopes(*case, tol=1e-24, max_steps=20000)) for case in cases]
    ratios = [jnp.linalg.norm(usual - limit, axis=1) / jnp.linalg.norm(limit, axis=1) for usual, limit in pairs]
    return jnp.median(jnp.stack(ratios), axis=0).tolist()


def train_on_digits(**options):
    """Learn 24 rows that measure digits in the cosine basis. Return the seconds a step, and the test NMSE."""
    cosines = scipy.fft.dct(np.eye(8), norm="ortho", axis=0)
    digits = load_digits().data / 16
    xs = (digits - digits[:1500].mean(axis=0)) @ np.kron(cosines, cosines).T
    rng = np.random.default_rng(0)
    layer = jaxsbl.SBLLayer(rng.standard_normal((24, 64)) / 8, 1e-3, train_matrix=True, **options)
    optimizer = optax.adam(0.01)

    @eqx.filter_jit
    def loss(layer, xs, noise):
        clean = xs @ layer.A.T
        return problems.nmse(jax.vmap(layer)(clean + 0.1 * jnp.std(clean) * noise), xs)

    @eqx.filter_jit
    def step(layer, state, xs, noise):
        updates, state = optimizer.update(eqx.filter_grad(loss)(layer, xs, noise), state)
        return eqx.apply_updates(layer, updates), state

    state = optimizer.init(eqx.filter(layer, eqx.is_inexact_array))
    times = []
    for _ in range(TRAINING_STEPS):
        batch = rng.choice(xs[:1500], 16), rng.standard_normal((16, 24))
        seconds, (layer, state) = timed(functools.partial(step, layer, state, *batch))
        times.append(seconds)
    error = loss(layer, xs[1500:], rng.standard_normal((len(xs) - 1500, 24)))
    return float(np.median(times)), in_db(float(problems.decibels(error)))


def compare_layers():
    header("Layer", "A step, s", "NMSE dB on other digits")
    row("The default, with `sparse=False`", *train_on_digits(sparse=False))
    unrolled = dict(solver=jaxsbl.Exact("em"), gradient="unrolled", tol=0.0, max_steps=10)
    row("Ten unrolled EM steps", *train_on_digits(**unrolled))


if __name__ == "__main__":
    compare_layers()
    header("Solver", "Forward, s", "With gradient in y and σ²", "In A as well")
    row("Default", *times(None, 1))
    row("`GGAMP()`", *times(jaxsbl.GGAMP(), 3))
    row("`Exact()`", *times(jaxsbl.Exact(), 3))
    header("Gradient", "Scratch at 50 steps, MiB", "At 500 steps")
    for gradient in ("implicit", "unrolled"):
        row(gradient, scratch_mib(gradient, 50), scratch_mib(gradient, 500))
    header("SNR, dB", "Error of a linear loss's gradient", "Of a squared error's")
    for snr_db in (15, 30):
        row(snr_db, *errors(snr_db))
