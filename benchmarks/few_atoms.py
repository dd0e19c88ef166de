"""The default beside fastrvm where few atoms are needed, and on coherent dictionaries. Medians over five draws."""

import jax
import jax.numpy as jnp
import numpy as np
from common import best_time, bumps, draw, error_db, header, row
from peers import fastrvm

import jaxsbl
from jaxsbl import problems

DRAWS = 5


def lead_field(sensors, sources):
    """The radial magnetic field, on a hemisphere, of current dipoles scattered below it."""
    rng = np.random.default_rng(0)
    outer, inner, moments = (rng.standard_normal((count, 3)) for count in (sensors, sources, sources))
    outer, inner = (
        np.c_[part[:, :2], abs(part[:, 2])] / np.linalg.norm(part, axis=1)[:, None] for part in (outer, inner)
    )
    inner *= rng.uniform(0.5, 0.8, (sources, 1))
    return jnp.asarray(outer @ np.cross(inner, moments).T / np.linalg.norm(outer[:, None] - inner, axis=2) ** 3)


def planted(a, k):
    """k atoms of about equal energy, at 40 dB."""

    def one(seed):
        rng, x = np.random.default_rng(seed), np.zeros(a.shape[1])
        atoms = rng.choice(len(x), k, replace=False)
        x[atoms] = rng.uniform(1, 2, k) * rng.choice([-1, 1], k) / np.linalg.norm(a[:, atoms], axis=0)
        y, noise_var = problems.add_noise(jax.random.key(seed), a @ x, 40.0)
        return a, y, x, noise_var

    return one


def cases():
    yield "N = 250, K = 50", lambda seed: draw(250, seed=seed)
    yield "N = 1000, K = 10", lambda seed: draw(1000, seed=seed, k=10)
    yield "i.i.d., N = 4000, K = 20, 40 dB", lambda seed: draw(4000, "iid", seed, k=20, snr_db=40.0)
    yield "i.i.d., 20000 × 300, K = 20, 20 dB", lambda seed: draw(300, "iid", seed, m=20000, k=20, snr_db=20.0)
    yield "Lead field, 200 × 4000, K = 4", planted(lead_field(200, 4000), 4)
    yield "Bumps, 1000 × 2000, K = 20", planted(bumps(1000, 2000, 0.002), 20)
    yield "Bumps, 1000 × 2000, K = 60", planted(bumps(1000, 2000, 0.002), 60)


def measured(solve, a, y, x, noise_var):
    host = np.array(a), np.array(y), 3 * float(noise_var)
    ours, mean = best_time(lambda: solve(a, y, noise_var).mean, 5, budget=1)
    theirs, peer = best_time(lambda: fastrvm(*host), 2, budget=0.5)
    return ours, error_db(mean, x), theirs, error_db(peer, x), ours / theirs


if __name__ == "__main__":
    header("Problem", "Default", "fastrvm", "Default / fastrvm")
    for name, case in cases():
        ours, our_db, theirs, their_db, ratio = np.median(
            [measured(jax.jit(jaxsbl.sbl), *case(seed)) for seed in range(DRAWS)], axis=0
        )
        row(name, f"{ours:.2g} ({our_db:.1f})", f"{theirs:.2g} ({their_db:.1f})", f"{ratio:.2g}")
