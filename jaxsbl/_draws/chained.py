"""Draws where the sampler has answered: short chains go on from the default's, and each sweep gives one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from .._core.calls import Call, Solved, posed
from .._em.exact import Exact
from .._sampler import chain
from .._sampler.average import Average
from .._sampler.fit import Settings, fitted
from .._sampler.layout import Layout
from .._sampler.schedule import Kind

# A chain's first and last few sweeps are not drawn from, so shorter ones would waste more.
SWEEPS = 25


def source(call: Call, solved: Solved, average: Average, count: int) -> tuple[int, Callable[[Array], Array]]:
    problem, size = posed(None, call, True)[0].without_rows(average.missing), min(count, SWEEPS)
    unit = problem.x_unit
    if (at := average.expansion) is not None:
        problem, unit = at.applied(problem)[0], unit * problem.observed.gain(at.sites(problem))
    layout, kind = Layout.of(problem), Kind(jnp.int32(size), jnp.array(False), jnp.int32(Exact.max_steps))
    shape = layout.shape[0], problem.frames, len(average.optimum.atoms) * layout.shape[1]

    def block(key: Array) -> Inexact[Array, "block t n"]:
        start_key, luck_key, *keys = jax.random.split(key, 2 + size)
        start = average.picked(jax.random.uniform(start_key, dtype=unit.dtype)).packed()
        end = chain.run(layout, kind, start, jax.random.bits(luck_key, dtype=jnp.uint32).astype(jnp.int32), size)

        def one(part: tuple[Array, Array]) -> Inexact[Array, "t n"]:
            sweep = part[0] % end.progress.tallied.astype(jnp.int32)  # with many atoms, a chain takes fewer
            atoms, gamma, noise_vars = jax.tree.map(lambda stack: stack[sweep], end.draws).packed()
            normal = jax.random.normal(part[1], shape, problem.y.dtype)
            x = fitted(layout, atoms, Settings(gamma, noise_vars, solved.solution.beta), normal).draw
            assert x is not None
            return unit * layout.unpacked(x, 1, layout.positions(atoms))

        return lax.map(one, (jnp.arange(size, dtype=jnp.int32), jnp.stack(keys)))

    return size, block
