"""What both estimators do with their samples and their solutions."""

import threading
import warnings
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from .._numerics.memory import require_room_to_factorise
from .._pickling import FORMAT, Fields, check_format
from .._saved import migrate
from .._solution import Solution, Status
from ._regression import Spread

# scikit-learn's checks swap the process's warning filters, which two threads at once would leave swapped.
_CHECKING = threading.Lock()


class Estimator(BaseEstimator):
    """Pickles as plain data with a format number, as all public objects do."""

    def __getstate__(self) -> Fields:
        state = dict(super().__getstate__(), _format=FORMAT)
        if "_spreads" in state:
            state["_spreads"] = [spread._asdict() for spread in state["_spreads"]]
        return state

    def __setstate__(self, state: Fields) -> None:
        state = dict(state) if "_format" in state else migrate(type(self), state)
        check_format(state.pop("_format", FORMAT))
        if "_spreads" in state:
            state["_spreads"] = [Spread(**spread) for spread in state["_spreads"]]
        super().__setstate__(state)


def training_data(
    estimator: Any, X: Any, y: Any, sample_weight: Any, least: int, **checks: bool
) -> tuple[Float[np.ndarray, "m n"], np.ndarray, Float[np.ndarray, " m"]]:
    """X as a dense array, y and the weights, without the samples whose weight is zero."""
    with _CHECKING:
        X, y = validate_data(estimator, X, y, accept_sparse="csr", dtype=np.float64, ensure_min_samples=least, **checks)
        weights = _checked_weights(sample_weight, len(y))
    rows: Int[np.ndarray, " m"] = np.flatnonzero(weights)
    if len(rows) < least:
        raise ValueError(f"sample_weight leaves {len(rows)} sample(s) that are not zero, but {least} are needed.")
    require_room_to_factorise((len(rows), X.shape[1]), np.float64)
    return dense(X[rows] if len(rows) < len(y) else X), y[rows], weights[rows]


def new_data(estimator: Any, X: Any) -> Any:
    check_is_fitted(estimator)
    with _CHECKING:
        return validate_data(estimator, X, accept_sparse="csr", dtype=np.float64, reset=False)


def dense(X: Any) -> Float[np.ndarray, "m n"]:
    return X.toarray() if scipy.sparse.issparse(X) else X


def first_columns(solution: Solution, n: int) -> Solution:
    padded = len(solution.gamma)
    return jax.tree.map(lambda part: part[:n] if part.shape[:1] == (padded,) else part, solution)


def warn_of_failures(solutions: list[Solution], learned_noise: bool) -> None:
    for solution in solutions:
        if not (solution.converged or (solution.status == Status.AMBIGUOUS and learned_noise)):
            warnings.warn(str(solution.message), exceptions.ConvergenceWarning, stacklevel=4)


def keep_attributes(estimator: Any, solutions: list[Solution], pick: int | slice) -> None:
    names = {"coef": "mean"} | {name: name for name in ("gamma", "support", "status", "inclusion", "variance")}
    for ours, theirs in names.items():
        setattr(estimator, f"{ours}_", np.stack([getattr(solution, theirs) for solution in solutions])[pick])
    estimator.n_iter_ = max(int(solution.steps) for solution in solutions)


def _checked_weights(sample_weight: Any, count: int) -> Float[np.ndarray, " m"]:
    weights = np.ones(count) if sample_weight is None else np.asarray(sample_weight, np.float64)
    weights = check_array(
        np.full(count, weights) if weights.ndim == 0 else weights, ensure_2d=False, input_name="sample_weight"
    )
    if weights.shape != (count,) or (weights < 0).any():
        raise ValueError(f"sample_weight must be {count} numbers, none of them negative.")
    return weights
