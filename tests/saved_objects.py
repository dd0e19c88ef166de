"""One of each public object that can be saved, with what each must still give.

`python tests/saved_objects.py FILE.zip` writes a release's fixture, with that release on the path.
"""

import functools
import io
import operator
import pickle
import sys
import tempfile
import types
import warnings
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import reference as ref
import scipy.sparse

import jaxsbl
from jaxsbl import hyperpriors, observations, operators
from jaxsbl.sklearn import SBLClassifier, SBLRegressor

P = ref.problem(16, 24, 2, 40)
FRAMES = ref.problem(16, 24, 2, 40, frames=3, beta=0.7)
# Exact("prune") screens the columns of a matrix this large. Few distinct entries keep the fixture small.
SCREENED = ref.measure(np.random.default_rng(0).choice([-1.0, 1.0], (128, 256)), 3, 40)
LONG = np.zeros(1024)
LONG[[5, 700]] = 1, -2


def solvers():
    return {
        "GGAMP": jaxsbl.GGAMP(),
        "GGAMP with settings": jaxsbl.GGAMP(0.5, mean_removal=False, hyperprior=hyperpriors.Laplace(0.1)),
        "Rotated": jaxsbl.Rotated(0.9),
        "Exact": jaxsbl.Exact(),
        "Exact with a hyperprior": jaxsbl.Exact(hyperprior=hyperpriors.StudentT(0.1, 1e-3)),
        "Exact pruning": jaxsbl.Exact("prune"),
        "CovarianceFree": jaxsbl.CovarianceFree(probes=9),
    }


def large_operator():
    return operators.SubsampledDCT(1024, np.random.default_rng(0).permutation(1024)[:300])


def states():
    def started(*data, **options):
        return jaxsbl.step(jaxsbl.step(jaxsbl.init(*data, **options)))

    found = {name: started(P.a, P.y, 3 * P.v, solver=solver) for name, solver in solvers().items()}
    return found | {
        "frames, all learned": started(FRAMES.a, FRAMES.y, solver=jaxsbl.Rotated(), tol=1e-9),
        "frames, unrolled": started(FRAMES.a, FRAMES.y, 3 * FRAMES.v, 0.7, gradient="unrolled"),
        "screened": started(SCREENED.a, SCREENED.y, SCREENED.v, solver=jaxsbl.Exact("prune")),
        "operator": started(large_operator(), large_operator() @ LONG, 1e-8, solver=jaxsbl.Rotated()),
        "float32": started(P.a.astype("f4"), P.y.astype("f4"), 3 * P.v, solver=jaxsbl.Exact()),
        "batch": jax.vmap(lambda y: started(P.a, y, 3 * P.v))(np.stack([P.y, -2 * P.y])),
    }


def one_step_on(state):
    def mean(state):
        return jaxsbl.step(state).solution().mean

    return jax.vmap(mean)(state) if state.running.ndim else mean(state)


def linear_operators():
    return {
        "Dense": operators.Dense(P.a),
        "Diagonal": operators.Diagonal(P.y),
        "Sparse": operators.Sparse(scipy.sparse.csr_array(P.a * (P.a > 0.2))),
        "Convolution": operators.Convolution(P.y[:5], 24, "same"),
        "SubsampledFFT": operators.SubsampledFFT((4, 6), [0, 3, 7]),
        "SubsampledDCT": operators.SubsampledDCT(24, [1, 2, 9], inverse=True),
        "Composition": operators.Dense(P.a) @ operators.SubsampledDCT(24),
        "FunctionOperator": operators.FunctionOperator(
            functools.partial(operator.matmul, P.a), P.a.shape, float, rmatvec=functools.partial(operator.matmul, P.a.T)
        ),
    }


def layers():
    # Not SciPy's operator: SciPy's later releases do not open its pickles.
    on_host = types.SimpleNamespace(shape=(600, 600), dtype=np.dtype(float), matvec=np.negative, rmatvec=np.negative)
    found = {name: jaxsbl.SBLLayer(P.a, P.v, 0.3, solver=solver) for name, solver in solvers().items()}
    return found | {
        "default": jaxsbl.SBLLayer(P.a, np.full(16, P.v), groups=2, positive=True, sparse=False, solver=jaxsbl.Auto()),
        "prepared": jaxsbl.SBLLayer(jaxsbl.prepare(P.a), P.v, solver=jaxsbl.Exact()),
        "on the host": jaxsbl.SBLLayer(on_host, 0.1),
    }


def solutions():
    return {
        "default": jaxsbl.sbl(P.a, P.y, P.v),
        "positive": jaxsbl.sbl(P.a, P.a @ abs(P.x), P.v, positive=True, solver=jaxsbl.Rotated()),
        "history": jaxsbl.tsbl(FRAMES.a, FRAMES.y, solver=jaxsbl.Rotated(), history=True, max_steps=200),
        "batch": jax.vmap(lambda y: jaxsbl.sbl(P.a, y, P.v, solver=jaxsbl.Exact()))(np.stack([P.y, -P.y])),
        "joint": jaxsbl.joint_sbl(np.stack([P.a, -P.a]), np.stack([P.y, P.y]), solver=jaxsbl.Exact()),
    }


def trial(key, scale, kind):
    return {"x": scale * jax.random.normal(key), "long": jnp.asarray(len(kind) > 1)}


def swept(folder, trials=3):
    grid = {"scale": [1.0, 2.0], "kind": ["p", "qq"]}
    return jaxsbl.sweep(trial, jax.random.key(3), grid, trials, chunk_size=2, folder=folder, progress=False)


def others():
    tone = np.cos(0.7 * np.arange(16)) + 0.1 * P.a[:, 0]
    return {
        "regressor": SBLRegressor(solver=jaxsbl.Exact("prune")).fit(P.a, np.c_[P.y, -P.y]),
        "regressor with a background": SBLRegressor(sparse=False).fit(P.a, P.y + 0.2 * P.a.sum(axis=1)),
        "classifier": SBLClassifier().fit(P.a, np.digitize(P.a[:, 0], [-0.1, 0.1])),
        "fit": jaxsbl.fit_hyperparameters(P.a, P.y, noise_var=P.v, steps=2, solver=jaxsbl.Exact()),
        "gridless": jaxsbl.gridless_sbl(lambda f: jnp.cos(f * np.arange(16)), np.linspace(0.1, 3, 60), tone),
        "prepared": jaxsbl.prepare(P.a),
        "prepared, tall": jaxsbl.prepare(P.a.T),
        "prepared operator": jaxsbl.prepare(large_operator()),
        "Signs": observations.Signs(P.y > 0),
        "Intervals": observations.Intervals(np.floor(P.y), np.ceil(P.y)),
        "Counts": observations.Counts(np.arange(16), P.y),
        "sweep": swept(None),
        "instance": jaxsbl.problems.draw(jax.random.key(0), n=8),
        "status": jaxsbl.Status.AMBIGUOUS,
        "method": jaxsbl.Method.ROTATED,
    }


def everything():
    kinds = {"state": states, "operator": linear_operators, "layer": layers, "solution": solutions, "other": others}
    return {f"{kind}: {name}": value for kind, build in kinds.items() for name, value in build().items()}


def readings(value):
    """What a user would read from the object, or get by using it."""
    if isinstance(value, jaxsbl.State):
        return [value.running, one_step_on(value)]
    if isinstance(value, operators.Operator):
        return [value @ np.arange(value.shape[1], dtype=value.dtype), value.adjoint(np.ones((1, value.shape[0])))]
    if isinstance(value, jaxsbl.SBLLayer):
        settings = repr((value.groups, value.positive, value.sparse, value.A.shape, type(value.solver).__name__))
        return [*jax.tree.leaves(value), np.frombuffer(settings.encode(), np.uint8)]
    if isinstance(value, jaxsbl.Solution):
        return [*jax.tree.leaves(value), value.inclusion, *value.interval()]
    if isinstance(value, SBLRegressor):
        return [*value.predict(P.a + 0.1, return_std=True), *value.interval(), value.inclusion_]
    if isinstance(value, SBLClassifier):
        return [value.predict_proba(P.a + 0.1), value.coef_]
    if isinstance(value, jaxsbl.Prepared):
        m, n = value.shape
        return [jaxsbl.posterior(value, np.cos(np.arange(m)), np.ones(n), 0.1, solver=jaxsbl.Exact()).mean]
    if isinstance(value, jaxsbl.SweepResult):
        return [value["x"], value["long"], value.done, value.grid["scale"]]
    return jax.tree.leaves(value)


def write_fixture(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_LZMA) as archive, tempfile.TemporaryDirectory() as folder:
        for name, value in everything().items():
            expected = [np.asarray(reading) for reading in readings(value)]
            archive.writestr(f"{name}.pickle", pickle.dumps((value, expected)))
            if isinstance(value, jaxsbl.SBLLayer | jaxsbl.Solution):
                leaves = io.BytesIO()
                eqx.tree_serialise_leaves(leaves, value)
                archive.writestr(f"{name}.eqx", leaves.getvalue())
        swept(folder)
        for file in Path(folder).iterdir():
            archive.write(file, f"sweep/{file.name}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    write_fixture(sys.argv[1])
