"""Matrix-free problems, many frames, and a batch with one matrix. Each problem runs in a process of its own."""

import subprocess
import sys

import jax
import jax.numpy as jnp
from common import best_time, draw, error_db, header, in_db, peak_bytes, row, timed

import jaxsbl
from jaxsbl import problems
from jaxsbl.operators import SubsampledFFT

KEYS = jax.random.split(jax.random.key(0), 3)


def fourier(n):
    return SubsampledFFT(n, jnp.sort(jax.random.choice(KEYS[0], n, (n // 4,), replace=False)))


# The operator, K, the SNR in dB and the number of frames.
CASES = {
    "Partial Fourier, N = 2^17": lambda: (fourier(2**17), 2**17 // 40, 50, None),
    "Partial Fourier, N = 2^20": lambda: (fourier(2**20), 2**20 // 40, 50, None),
    "Partial Fourier, N = 2^13, T = 10": lambda: (fourier(2**13), 2**13 // 40, 50, 10),
    "Partial Fourier, N = 2^13, T = 100": lambda: (fourier(2**13), 2**13 // 40, 50, 100),
}


def solve(name):
    a, k, snr_db, frames = CASES[name]()
    x = problems.sparse_signal(KEYS[1], a.shape[1], k, frames, 0.9, a.dtype)
    y, noise_var = problems.add_noise(KEYS[2], a @ x, snr_db)
    compiling, program = timed(lambda: jax.jit(jaxsbl.tsbl).lower(a, y, noise_var, 0.9).compile())
    seconds, solution = timed(lambda: program(a, y, noise_var, 0.9))
    gib = peak_bytes() / 2**30
    assert solution.converged
    pair = jax.jit(lambda a, z: a.adjoint(a.forward(z)))
    rows = jnp.atleast_2d(x.T).astype(jnp.complex64)
    share = f"{best_time(lambda: pair(a.in_single_precision(), rows))[0] * int(solution.inner_steps) / seconds:.0%}"
    row(
        name,
        solution.method_name,
        int(solution.inner_steps),
        compiling,
        seconds,
        gib,
        share,
        in_db(error_db(solution.mean, x)),
    )


def batch(members=32):
    a = draw(2000).A
    x = jax.vmap(lambda key: problems.sparse_signal(key, 2000, 300))(jax.random.split(KEYS[1], members))
    ys, noise_var = problems.add_noise(KEYS[2], x @ a.T, 60)
    prepared = jaxsbl.prepare(a)
    one = jax.jit(lambda a, y: jaxsbl.sbl(a, y, noise_var).mean)
    many = jax.jit(jax.vmap(one, (None, 0))).lower(prepared, ys).compile()
    looped = best_time(lambda: [one(prepared, y) for y in ys], 3)[0]
    mapped = best_time(lambda: many(prepared, ys), 3)[0]
    header("Problems at N = 2000", "Loop, s", "`vmap`, s", "Scratch, in copies of A")
    row(members, looped, mapped, many.memory_analysis().temp_size_in_bytes / a.nbytes)


if __name__ == "__main__":
    if sys.argv[1:]:
        solve(sys.argv[1])
    else:
        header("Problem", "Method", "Steps", "Compile, s", "Solve, s", "Peak GiB", "FFTs of the steps", "NMSE dB")
        for name in CASES:
            subprocess.run([sys.executable, __file__, name], check=True)
        batch()
