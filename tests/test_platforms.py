"""What must hold on other devices and other versions of JAX, and the limits on size."""

import importlib.metadata
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import jaxsbl
from jaxsbl import operators, problems
from jaxsbl._numerics import memory
from jaxsbl._numerics.compile import is_top_level

KEY = jax.random.key(0)
P = ref.problem()


def composed(a):
    return operators.Dense(a) @ operators.Dense(jnp.eye(60))


class Written(operators.Operator):
    """A user's own, which asks for no precision."""

    def __init__(self):
        self.shape, self.dtype = P.a.shape, P.a.dtype

    def matvec(self, x):
        return P.a @ x


PRODUCTS = {
    "@": lambda a: composed(a) @ a.T,
    "matvec": lambda a: operators.Dense(a).rmatvec(operators.Dense(a).matvec(a[0])),
    "a subclass": lambda a: (Written() @ a[0], Written().to_dense(), Written().spectral_norm()),
    "to_dense": lambda a: composed(a).to_dense(),
    "norms": lambda a: (composed(a).column_norms(), composed(a).spectral_norm()),
    "joint_sbl": lambda a: jaxsbl.joint_sbl([composed(a)] * 2, a[:, :2].T, solver=jaxsbl.Exact()).mean,
    "low rank": lambda a: problems.low_rank_matrix(KEY, 4, 6, 0.5),
    "ill-conditioned": lambda a: problems.ill_conditioned_matrix(KEY, 4, 6, 10.0),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_products_ask_for_full_precision(name):
    program = jax.make_jaxpr(PRODUCTS[name])(P.a)
    on_accelerator = ref.equations(program.jaxpr, skipped=("cpu",))
    found = {eq.params["precision"] for eq in on_accelerator if eq.primitive.name == "dot_general"}
    assert found == {(jax.lax.Precision.HIGHEST,) * 2}


def test_a_cpu_is_not_asked_for_the_precision_that_it_always_has():
    program = jax.jit(lambda a: operators.Dense(a).adjoint(operators.Dense(a).forward(a[:1]))).lower(P.a).as_text()
    assert program.count("dot_general") == 2 and "HIGHEST" not in program


def test_a_bare_call_is_told_from_a_transformed_one():
    seen = [is_top_level()]
    for transform in (jax.jit, jax.vmap, jax.grad):
        transform(lambda x: seen.append(is_top_level()) or x.sum())(np.ones(2))
    assert seen == [True, False, False, False]


def test_every_imported_package_is_declared():
    sources = "".join(path.read_text(encoding="utf-8") for path in Path(jaxsbl.__file__).parent.rglob("*.py"))
    imported = set(re.findall(r"^(?:from (\w+)[\w.]* import|import (\w+))", sources, re.MULTILINE))
    names = {name for pair in imported for name in pair if name} - sys.stdlib_module_names
    project = (Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8")
    packages = importlib.metadata.packages_distributions()
    assert "numpy" in names and [name for name in names if f'"{packages[name][0]}>=' not in project] == []


TOO_LARGE = {
    "draws": lambda: jaxsbl.sample(KEY, P.a, P.y, draws=10**11),
    "frame": lambda: jaxsbl.tsbl(operators.SubsampledFFT(2**30, [0, 1]), np.ones((2, 10**4))),
    "history": lambda: jaxsbl.sbl(P.a, P.y, history=True, max_steps=2**30),
    "trials": lambda: jaxsbl.sweep(jax.random.normal, KEY, {}, 10**13),
    "grid": lambda: jaxsbl.gridless_sbl(jnp.cos, np.broadcast_to(0.0, 10**12), P.y),
    "problem": lambda: problems.draw(KEY, n=10**7),
    "dense": lambda: operators.SubsampledFFT(2**22).to_dense(),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_work_that_cannot_fit_is_refused_at_once(name, monkeypatch):
    monkeypatch.setattr(memory, "_host_capacity", lambda: 16 * memory.GIB)
    with pytest.raises(MemoryError, match=rf"{name}.* needs about [\d,.]+ GiB of memory, and there are 16.0"):
        TOO_LARGE[name]()


def test_an_array_on_one_of_several_accelerators_has_the_memory_of_one(monkeypatch):
    accelerator = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 1000})
    monkeypatch.setattr(jax, "local_devices", lambda backend: [accelerator] * 8)
    monkeypatch.setattr(jax, "device_count", lambda: 8)
    memory.require_memory(1000, "This", "")
    with pytest.raises(MemoryError):
        memory.require_memory(1001, "This", "")
