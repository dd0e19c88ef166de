"""Checks that need their own devices, and so their own process. test_devices.py runs them."""

import re
import subprocess
import sys

import jax
import numpy as np
import reference as ref
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxsbl
from jaxsbl import problems
from jaxsbl.observations import Intervals

jax.config.update("jax_enable_x64", True)
P = ref.problem(100, 208, 24, 40, rho=0.6)


def trial(key, snr_db):
    a, y, x, v = problems.draw(key, n=40, k=4, snr_db=snr_db)
    return problems.nmse(jaxsbl.sbl(a, y, v).mean, x)


def check_sweep(mesh, folder=None):
    arguments = trial, jax.random.key(0), {"snr_db": [20.0, 40.0]}, 6
    split = jaxsbl.sweep(*arguments, mesh=mesh, chunk_size=4, progress=False, folder=folder)
    np.testing.assert_allclose(split["value"], jaxsbl.sweep(*arguments, progress=False)["value"], rtol=1e-8)


def check_sharded_solve(mesh, solver):
    columns = NamedSharding(mesh, PartitionSpec(None, "devices"))
    a = jax.make_array_from_callback(P.a.shape, columns, P.a.__getitem__)
    program = jax.jit(lambda a, y: jaxsbl.sbl(a, y, 3 * P.v, solver=solver, tol=1e-12)).lower(a, P.y).compile()
    solution, expected = program(a, P.y), jaxsbl.sbl(P.a, P.y, 3 * P.v, solver=solver, tol=1e-12)
    assert solution.converged and solution.method_name == ("ggamp" if isinstance(solver, jaxsbl.GGAMP) else "rotated")
    for shard in solution.mean.addressable_shards:
        np.testing.assert_allclose(shard.data, np.asarray(expected.mean)[shard.index], atol=1e-5)
    if solver is not None:  # the default's sampler may gather
        text = program.as_text()
        assert "all-reduce" in text and not re.search(r"\[(10[02],2(08|10|12)|2(08|10|12),10[02])\]", text)


def virtual_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    automatic = jax.make_mesh((4,), ("devices",), axis_types=(AxisType.Auto,))
    explicit = jax.make_mesh((4,), ("devices",), axis_types=(AxisType.Explicit,))
    check_sweep(explicit)
    check_sharded_solve(automatic, jaxsbl.Rotated())
    check_sharded_solve(automatic, jaxsbl.GGAMP())
    check_sharded_solve(explicit, None)

    rows = PartitionSpec("devices")
    solve = jax.vmap(lambda y: jaxsbl.sbl(P.a, y, P.v).mean)
    mapped = jax.jit(jax.shard_map(solve, mesh=automatic, in_specs=rows, out_specs=rows))
    few = ref.measure(P.a, 3, 60)
    assert jaxsbl.sbl(P.a, few.y, P.v).method_name == "greedy"
    means = np.asarray(mapped(np.stack([P.y, few.y] * 2)))
    assert ref.db(means[2], P.x) < ref.least_squares_db(P) + 3 and ref.error(means[3], few.x) < 0.01


def other_models():
    jax.config.update("jax_num_cpu_devices", 2)
    mesh, p = jax.make_mesh((2,), ("devices",), axis_types=(AxisType.Explicit,)), ref.problem(80, 40, 3, 40)
    a = jax.device_put(p.a, NamedSharding(mesh, PartitionSpec(None, "devices")))
    grouped = jax.jit(lambda a, y: jaxsbl.sbl(a, y, groups=2, solver=jaxsbl.Rotated()).mean)(a, p.y)
    assert ref.db(grouped, p.x) < -35
    assert ref.db(jaxsbl.sbl(a, Intervals(p.y - p.v**0.5, p.y + p.v**0.5)).mean, p.x) < -35

    mesh, rows = jax.make_mesh((2,), ("devices",), axis_types=(AxisType.Auto,)), PartitionSpec("devices")
    draw = jax.vmap(lambda y: jaxsbl.sample(jax.random.key(0), p.a, y, draws=20))
    draws = np.asarray(jax.jit(jax.shard_map(draw, mesh=mesh, in_specs=rows, out_specs=rows))(np.stack([p.y, -p.y])))
    assert ref.db(draws[0].mean(axis=0), p.x) < -35 and ref.db(draws[1].mean(axis=0), -p.x) < -35


def one_of_two(rank, folder):
    address = "127.0.0.1:29517"
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=90,
    )
    mesh = jax.make_mesh((2,), ("devices",), axis_types=(AxisType.Auto,))
    assert jax.process_count() == 2 and jax.local_device_count() == 1
    check_sweep(mesh, folder)
    check_sharded_solve(mesh, jaxsbl.Rotated())


def two_processes(folder):
    """Runs in a network namespace of its own."""
    import socket

    assert [name for _, name in socket.if_nameindex()] == ["lo"]
    workers = [subprocess.Popen([sys.executable, __file__, "one_of_two", str(rank), folder]) for rank in range(2)]
    try:
        assert [worker.wait(timeout=240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
