"""What both estimators do with their samples and their solutions."""

import threading
import warnings
from typing import Any, TypeAlias

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from .._numerics.memory import require_room_to_factorise
from .._pickling import FORMAT, Fields, check_format
from .._saved import migrate
from .._solution import Solution, Status
from ._regression import Spread

FeaturesLike: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix

# scikit-learn's checks swap the process's warning filters, which two threads at once would leave swapped.
_CHECKING = threading.Lock()


class Estimator(BaseEstimator):
    """The base of both estimators. It pickles as plain data with a format number, as all public objects do."""

    def __getstate__(self) -> Fields:
        state: Fields = dict(super().__getstate__(), _format=FORMAT)
        if "_spreads" in state:
            state["_spreads"] = [spread._asdict() for spread in state["_spreads"]]
        return state

    def __setstate__(self, state: Fields) -> None:
        state = dict(state) if "_format" in state else migrate(type(self), state)
        check_format(state.pop("_format", FORMAT))
        if "_spreads" in state:
            state["_spreads"] = [Spread(**spread) for spread in state["_spreads"]]
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _store_solutions(self, solutions: list[Solution], pick: int | slice) -> None:
        """Set the attributes that both estimators have. A `pick` of 0 drops their axis for the targets."""
        self.coef_ = np.stack([solution.mean for solution in solutions])[pick]
        self.gamma_ = np.stack([solution.gamma for solution in solutions])[pick]
        self.support_ = np.stack([solution.support for solution in solutions])[pick]
        self.status_ = np.stack([solution.status for solution in solutions])[pick]
        self.inclusion_ = np.stack([solution.inclusion for solution in solutions])[pick]
        self.variance_ = np.stack([solution.variance for solution in solutions])[pick]
        self.n_iter_ = max(int(solution.steps) for solution in solutions)


def check_training_data(
    estimator: Estimator, X: Any, y: Any, sample_weight: ArrayLike | None, least_rows: int, **checks: bool
) -> tuple[Float[np.ndarray, "m n"], np.ndarray, Float[np.ndarray, " m"]]:
    """Check X, y and the weights, and return them as dense arrays without the samples whose weight is zero."""
    with _CHECKING:
        X, y = validate_data(
            estimator, X, y, accept_sparse="csr", dtype=np.float64, ensure_min_samples=least_rows, **checks
        )
        weights = _check_weights(sample_weight, len(y))
    rows: Int[np.ndarray, " m"] = np.flatnonzero(weights)
    if len(rows) < least_rows:
        raise ValueError(f"sample_weight leaves {len(rows)} sample(s) that are not zero, but {least_rows} are needed.")
    require_room_to_factorise((len(rows), X.shape[1]), np.float64)
    if len(rows) < len(y):
        X = X[rows]
    return densify_features(X), y[rows], weights[rows]


def _check_weights(sample_weight: ArrayLike | None, count: int) -> Float[np.ndarray, " m"]:
    weights = np.ones(count) if sample_weight is None else np.asarray(sample_weight, np.float64)
    if weights.ndim == 0:
        weights = np.full(count, weights)
    weights = check_array(weights, ensure_2d=False, input_name="sample_weight")
    if weights.shape != (count,) or (weights < 0).any():
        raise ValueError(f"sample_weight must be {count} numbers, none of them negative.")
    return weights


def check_new_features(estimator: Estimator, X: FeaturesLike) -> Any:
    """Check X against the features that were fitted. A sparse X stays sparse."""
    check_is_fitted(estimator)
    with _CHECKING:
        return validate_data(estimator, X, accept_sparse="csr", dtype=np.float64, reset=False)


def densify_features(X: Any) -> Float[np.ndarray, "m n"]:
    return X.toarray() if scipy.sparse.issparse(X) else X


def drop_padded_columns(solution: Solution, n: int) -> Solution:
    """Keep the first `n` entries of each array that has one for each column."""
    padded = len(solution.gamma)
    return jax.tree.map(lambda part: part[:n] if part.shape[:1] == (padded,) else part, solution)


def warn_of_failed_fits(solutions: list[Solution], learned_noise: bool) -> None:
    """Raise scikit-learn's warning for each failure, at the line that called `fit`."""
    for solution in solutions:
        is_harmless = solution.status == Status.AMBIGUOUS and learned_noise
        if not (solution.converged or is_harmless):
            warnings.warn(str(solution.message), exceptions.ConvergenceWarning, stacklevel=4)
