"""Open what earlier releases saved. Every old name and every migration is here.

Formats 1 to 3 are those of jaxsbl 0.1 to 0.3. Their pickles have no format number, and name private classes. Each of
those opens as an `OldRecord`, from which `migrate` makes the plain data of today's format.
"""

import contextlib
import os
import sys
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO, Self

import jax
import jax.numpy as jnp
import numpy as np

from . import operators, problems
from ._amp.iteration import AmpMessages
from ._amp.prior import Mixture
from ._amp.rotated import Rotated
from ._amp.run import Unknowns
from ._api.layer import SBLLayer
from ._api.stepping import State
from ._core.frames import Moments
from ._core.guess import Guess
from ._core.loop import Run, finish_run
from ._core.matrix import Prepared
from ._core.problem import Hyper
from ._core.survey import measure_orthogonality
from ._em.em import EMSolver
from ._em.exact import Exact
from ._numerics.compile import compiled, full_precision
from ._pickling import Fields, to_device_whole
from ._solution import Averaging, History, Restart, Solution, Status
from .operators._matrix_free import host_from_plain
from .operators._wrappers import Scaled

# The modules that old pickles name, and that are gone. No new module may take one of these names.
OLD_MODULES = """
    _driver _fit _frames _layer _prepared _problem _stepping
    _default.policy _gridless.entry _learning.fit _learning.layer _learning.regression _loop.driver
    _sweeps._result problems._instances
    _model.cosines _model.frames _model.hyper _model.prepared _model.problem
    _rules.classic _rules.learned _rules.mixture _rules.pace _rules.prune _rules.relaxation _rules.search
    _solvers.alternation _solvers.auto _solvers.covariance_free _solvers.damping _solvers.exact _solvers.factorisation
    _solvers.ggamp _solvers.kernel _solvers.message_passing _solvers.rotated _solvers.screening _solvers.vamp
    _solvers.vector_amp
    operators._function operators._host operators._internal
""".split()  # noqa: SIM905

# The arrays of a solution that Equinox saved: so many come first, then maybe a history, then what averaging adds.
FIRST_ARRAYS = 11
HISTORY_ARRAYS = 4
AVERAGING_ARRAYS = 9


def load_solution(file: str | os.PathLike[str] | BinaryIO) -> Solution:
    """Open a solution that `eqx.tree_serialise_leaves` wrote, whichever release or solver made it.

    Args:
        file: A path, or an open binary file.

    Returns:
        The solution, or the batch of them. Without x64, float64 arrays stay NumPy's, so that no digit is lost.
    """
    if isinstance(file, str | os.PathLike):
        path = Path(file)
        with (path if path.suffix else path.with_suffix(".eqx")).open("rb") as opened:  # as Equinox names it
            return load_solution(opened)
    arrays = []
    with contextlib.suppress(EOFError):
        while True:
            arrays.append(to_device_whole(np.load(file)))
    extra = len(arrays) - FIRST_ARRAYS
    if extra not in (0, HISTORY_ARRAYS, AVERAGING_ARRAYS, HISTORY_ARRAYS + AVERAGING_ARRAYS) or arrays[4].dtype != bool:
        raise ValueError(f"The file's {len(arrays)} arrays are not one solution's. Is it cut short, or a larger tree?")
    rest = arrays[FIRST_ARRAYS:]
    history = History(*rest[:HISTORY_ARRAYS]) if extra % AVERAGING_ARRAYS else None
    averaging = Averaging._make([*rest[-9:-4], Restart(*rest[-4:])]) if extra >= AVERAGING_ARRAYS else None
    return Solution(*arrays[:FIRST_ARRAYS], history, averaging)  # type: ignore[arg-type, call-arg]


class OldRecord(tuple):
    """An object of a class that is gone. A named tuple's fields are its items, and a module's are its attributes."""

    def __new__(cls, *items: Any) -> Self:
        return super().__new__(cls, items)

    def __getattr__(self, name: str) -> Any:  # for the type checker: pickle sets the attributes
        raise AttributeError(f"This {type(self).__name__} from an earlier jaxsbl has no {name}.")


def _find_old_name(name: str) -> Any:
    """A public class has kept its name wherever it has moved. `Fit` names no other class in a pickle."""
    if name.startswith("__"):
        raise AttributeError(name)
    if name == "_traced_again":
        return lambda recipe, arrays: {"function": recipe[1], "arrays": arrays}
    for module in (sys.modules[__package__], operators, problems):
        if name in getattr(module, "__all__", ()):
            return getattr(module, name)
    return type(name, (OldRecord,), {})


for _name in OLD_MODULES:
    sys.modules[f"{__package__}.{_name}"] = _module = ModuleType(f"{__package__}.{_name}")
    _module.__getattr__ = _find_old_name  # type: ignore[method-assign]
vars(operators._transforms)["Convolution"] = operators.Convolution  # it has left a module that remains


@full_precision
def migrate(kind: type, old: Fields) -> Fields:
    """From the attributes that a public object had in formats 1 to 3, to its plain data in today's."""
    if issubclass(kind, Solution):
        return Solution(**old)._to_plain()  # which adds what formats 1 and 2 can lack
    if issubclass(kind, EMSolver):
        return _migrate_solver(old)
    if issubclass(kind, Prepared):
        return _migrate_prepared(old)
    if issubclass(kind, State):
        return _migrate_state(old)
    if issubclass(kind, SBLLayer):
        return {"sparse": True, "groups": None, "real": False, "positive": False} | old | {"A": _migrate_host(old["A"])}
    if hasattr(kind, "predict"):  # the estimators cannot be imported without scikit-learn
        return _migrate_estimator(old)
    return old


def _migrate_solver(old: Fields) -> Fields:
    fields = dict(old)
    rule = fields.pop("rule")
    return fields | {"update": type(rule).__name__.lower(), "hyperprior": getattr(rule, "hyperprior", None)}


def _migrate_host(a: Any) -> Any:
    return {"source": a.products.source, "dtype": a.dtype} if isinstance(a, OldRecord) else a


def _migrate_prepared(old: Fields) -> Fields:
    a: Any = old["operator"]
    weights = a.weights if isinstance(a, OldRecord) else None
    a = a if weights is None else _migrate_host(a.unscaled)
    survey = old["survey"]
    if survey is not None:
        survey = dict(zip(("row_energies", "peakiness", "coherence", "local", "orthogonality"), survey, strict=False))
        if survey.get("orthogonality") is None:  # in format 1. A matrix has been given orthogonal rows
            ones = jnp.ones_like(survey["peakiness"])
            survey["orthogonality"] = (
                ones if weights is None else measure_orthogonality(Scaled(host_from_plain(a), weights))
            )
    return old | {"operator": a, "weights": weights, "survey": survey}


def _migrate_estimator(old: Fields) -> Fields:
    if "_covariances" in old:
        old = _from_first_regressor(old)
    if "noise_var" in old:  # a regressor
        settings: Fields = {"sparse": True, "groups": None, "positive": False}
        old = {**settings, "_positive": False, "_has_background": np.zeros(1, bool), **old}
    if "_spreads" not in old:
        return old
    names = "widths", "directions", "shares", "excess"
    return old | {"_spreads": [dict(zip(names, spread, strict=False)) for spread in old["_spreads"]]}


def _from_first_regressor(old: Fields) -> Fields:
    """Format 1 kept only the covariance on the support, and had no doubt about the rest."""
    fields = dict(old)
    spreads = []
    variances = []
    supports, gammas = np.atleast_2d(old["support_"], old["gamma_"])
    for support, gamma, covariance in zip(supports, gammas, fields.pop("_covariances"), strict=True):
        widths = np.sqrt(gamma * support)
        directions = np.zeros((len(gamma), len(covariance)))
        shares, directions[support] = np.linalg.eigh(covariance / np.outer(widths[support], widths[support]))
        shares = np.maximum(shares, 0)
        spreads.append((widths, directions, shares))
        variances.append(widths**2 * (directions**2 @ shares))
    return fields | {
        "_spreads": spreads,
        "_slabs": list(zip(np.atleast_2d(old["coef_"]), variances, strict=True)),
        "inclusion_": old["support_"].astype(float),
        "variance_": np.reshape(variances, old["coef_"].shape),
    }


def _migrate_state(old: Fields) -> Fields:
    if "run" in old:  # format 3
        algorithm = old["algorithm"]
        problem = algorithm._problem if isinstance(old["solver"], Rotated) else algorithm.e_step.problem
        iterate, *progress = old["run"]
        missing = problem.structure[2]
    else:
        problem = old["e_step"].problem
        iterate = old["iterate"][:4]
        progress = old["iterate"][4:]
        missing = None

    def name_given(given: OldRecord) -> Fields:
        return dict(zip(("gamma", "noise_var", "beta"), given, strict=True))

    arrays = {name: getattr(problem, name) for name in ("matrix", "y", "leftover", "y_unit", "x_unit", "valid")}
    saved = {
        "solver": old["solver"],
        "tol": old["options"].tol,
        "unrolled": old["options"].unrolled,
        "ndim": old["ndim"],
        "given": name_given(old["given"]),
        "problem": arrays | {"given": name_given(problem.given), "missing": missing},
        "run": dict(zip(("change", "settled", "status", "steps", "inner_steps"), progress, strict=True)),
        "iterate": {},
    }
    if isinstance(old["solver"], Exact):  # which kept a count of its steps, to screen the columns of a large matrix
        iterate = (*iterate[:2], None, iterate[3])
    if isinstance(old["solver"], EMSolver):
        return saved | {"iterate": _migrate_em_iterate(iterate, problem.y.shape[-2])}
    if "run" in old:
        names = "unknowns", "mean", "heading", "momentum", "tol", "watcher"
        return saved | {"iterate": dict(zip(names, map(_list_arrays, iterate), strict=True))}
    if len(iterate[0]) == 4:
        return saved | {"iterate": _from_second_amp(iterate)}
    return _from_first_rotated(saved, iterate)


def _migrate_em_iterate(iterate: tuple[Any, ...], frames: int) -> Fields:
    hyper, moments, memory, schedule = iterate
    if len(moments) == 5:  # format 1 did not count the frames that inform each γ
        moments = (*moments, jnp.full_like(moments[2], frames))
    parts = {"hyper": hyper[:3], "expected": moments, "memory": memory, "schedule": schedule}
    return {name: _list_arrays(part) for name, part in parts.items() if part is not None}


def _from_second_amp(iterate: tuple[Any, ...]) -> Fields:
    """Format 2 had no axis for dictionaries, and watched the run in another way."""
    (levels, noise_var, beta, weights), _, (messages, mean, (damping, steps, _, error, *_)), _ = iterate
    messages = AmpMessages(*(part[..., None, :] for part in messages))
    prior = Mixture(
        jnp.vectorize(lambda *parts: Mixture.from_levels(*parts).logs, signature="(a),(b)->(c,b)")(levels, weights)
    )
    zero = jnp.zeros_like(damping)
    return {
        "unknowns": jax.tree.leaves(Unknowns(messages, prior, noise_var[..., None, None], beta)),
        "mean": [mean[..., None, :]],
        "watcher": [damping, steps.astype(damping.dtype), zero, error, zero, zero, zero + jnp.inf, zero + jnp.inf],
    }


def _from_first_rotated(saved: Fields, iterate: tuple[Any, ...]) -> Fields:
    """In format 1, `Rotated` was another algorithm. Its estimate is a warm start, run to its end if it had one."""
    state = object.__new__(State)
    vars(state).update(State._from_plain(saved))
    estimate = Guess(Hyper(*iterate[0]), Moments(*iterate[1][0]))
    vars(state)["run"] = _restart(state, estimate)
    return state._to_plain()


@compiled
def _restart(state: State, estimate: Guess) -> Run:
    old = state.run
    run = Run.first(state.algorithm.begin(estimate), old.status != Status.BAD_INPUT.value)
    paused = run._replace(status=jnp.where(old.running, Status.CONVERGED.value, run.status))
    ended = finish_run(state.algorithm, state.options, paused)
    return ended._replace(
        status=jnp.where(old.running, run.status, ended.status),
        steps=old.steps + ended.steps,
        inner_steps=old.inner_steps + ended.inner_steps,
    )


def _list_arrays(part: Any) -> list[Any]:
    """Those within some nested tuples, in order."""
    if isinstance(part, tuple):
        return [array for item in part for array in _list_arrays(item)]
    return [] if part is None else [part]
