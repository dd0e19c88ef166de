"""What the estimators do with their samples and their solutions, in NumPy.

That covers weights, the intercept, padding and the spread of predictions.
"""

import dataclasses
import threading
import warnings
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from .._api.default import SMALL, Auto, AutoForPrediction
from .._api.entry import prepare
from .._api.inputs import GroupsLike, check_data, check_options, check_switch
from .._api.prior import add_prior
from .._api.solve import solve_quietly
from .._core.loop import Options
from .._core.pose import Data
from .._core.solver import Solver
from .._numerics.memory import require_room_to_factorise
from .._pickling import FORMAT, Fields, check_format
from .._prior import Prior
from .._saved import migrate
from .._solution import Solution, Status

FeaturesLike: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix

# scikit-learn's checks swap the process's warning filters, which two threads at once would leave swapped.
_CHECKING = threading.Lock()

# The share of a weight's prior variance that is lost in rounding.
LEAST_VARIANCE_SHARE = 1e-14


class Estimator(BaseEstimator):
    """The base of both estimators. It pickles as plain data with a format number, as all public objects do."""

    fit_intercept: bool
    sparse: bool
    tol: float | None
    max_steps: int | None
    groups: GroupsLike
    prior: Prior | None = None  # which earlier pickles lack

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

    def __sklearn_is_fitted__(self) -> bool:
        """`fit` removes `intercept_` first and sets it last, so a fit that has failed counts as none."""
        return hasattr(self, "intercept_")

    @property
    def _treats_features_alike(self) -> bool:
        """If so, columns can be added as padding."""
        return self.groups is None and self.prior is None

    def _add_prior(self, data: Data) -> Data:
        """The order and the units of features mean nothing, unless the user says so."""
        data = add_prior(data, self.prior)
        if self.prior is not None and self.prior.profile:
            return data
        return data.with_model(prior=dataclasses.replace(data.model.prior, profile=False))

    def _check_options(self) -> Options:
        options = check_options(self.tol, self.max_steps, np.float64, sparse=self.sparse)
        return dataclasses.replace(options, dense="never" if self.sparse else "preferred")  # zeros select features

    def _solve_regressions(
        self,
        X: Float[np.ndarray, "m n"],
        targets: Float[np.ndarray, "targets m ..."],
        noise_var: float | None,
        solver: Solver | None = None,
        positive: bool = False,
    ) -> list[Solution]:
        """Run the solver on each target, in float64. A target may have independent frames."""
        _, n = X.shape
        # Padded to one of a few sizes, folds and the steps of feature elimination share their compiled code.
        is_default = solver is None or isinstance(solver, Auto)
        if is_default and not self.sparse:
            solver = AutoForPrediction()
        extra_rows = count_extra_rows(X) if is_default else 0
        extra_columns = count_padding(n) if is_default and self._treats_features_alike else 0
        X = np.pad(X, ((0, extra_rows), (0, extra_columns)))

        solutions = []
        with jax.enable_x64(True):
            a = X if len(targets) == 1 else prepare(X)
            for target in targets:
                y = np.concatenate([target, np.zeros((extra_rows, *target.shape[1:]))])
                data = check_data(a, y, noise_var, 0.0, name="y", frames=True, groups=self.groups, positive=positive)
                data = self._add_prior(data).with_model(padding=jax.device_put(np.float64(extra_rows)))
                solved = solve_quietly(data, solver, self._check_options(), None)
                solutions.append(drop_padded_columns(jax.device_get(solved.solution), n))
        return solutions

    def _store_solutions(self, solutions: list[Solution], pick: int | slice) -> None:
        """Set the attributes that both estimators have. A `pick` of 0 drops their axis for the targets."""
        self.coef_ = np.stack([solution.mean for solution in solutions])[pick]
        self.gamma_ = np.stack([solution.gamma for solution in solutions])[pick]
        self.support_ = np.stack([solution.support for solution in solutions])[pick]
        self.status_ = np.stack([solution.status for solution in solutions])[pick]
        self.inclusion_ = np.stack([solution.inclusion for solution in solutions])[pick]
        self.variance_ = np.stack([solution.variance for solution in solutions])[pick]
        self.n_iter_ = max(int(solution.steps) for solution in solutions)


class TrainingData(NamedTuple):
    """Dense arrays, without the samples whose weight is zero."""

    X: Float[np.ndarray, "m n"]
    y: np.ndarray
    weights: Float[np.ndarray, " m"]
    whole_y: np.ndarray  # with those samples


def check_training_data(
    estimator: Estimator, X: Any, y: Any, sample_weight: ArrayLike | None, least_rows: int, **checks: bool
) -> TrainingData:
    """Begin a fit: forget the last one, and check the arguments."""
    if hasattr(estimator, "intercept_"):
        del estimator.intercept_
    check_switch("fit_intercept", estimator.fit_intercept)
    if scipy.sparse.issparse(y):
        raise TypeError("y is a sparse matrix, but must be dense. Pass y.toarray().")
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
    return TrainingData(densify_features(X), y[rows], weights[rows], whole_y=y)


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
            warnings.warn(str(solution.message), exceptions.ConvergenceWarning, stacklevel=3)


def merge_copies(
    X: Float[np.ndarray, "m n"],
    targets: Float[np.ndarray, "m targets"],
    weights: Float[np.ndarray, " m"],
    least_rows: int,
) -> tuple[Float[np.ndarray, "_ n"], Float[np.ndarray, "_ targets"], Float[np.ndarray, " _"]]:
    """Merge the copies of each sample into one with their total weight, unless fewer than `least_rows` would stay.

    Copies agree exactly, which a learned σ² would take for no noise.
    """
    first_rows: dict[bytes, int] = {}
    labels = []
    for index, sample in enumerate(np.hstack([X, targets])):
        key = (sample + 0.0).tobytes()  # the sum turns −0 into 0
        labels.append(first_rows.setdefault(key, index))
    if not least_rows <= len(first_rows) < len(X):
        return X, targets, weights
    rows = list(first_rows.values())
    return X[rows], targets[rows], np.bincount(labels, weights)[rows]


def count_padding(size: int) -> int:
    """Count the rows or columns that bring a size up to one of a few.

    Those sizes lie closer together where solving takes longer than compiling.
    """
    if size < SMALL:  # the default must still see it as small
        return SMALL - 1 - size
    next_power_of_two = 2 ** (size - 1).bit_length()
    spacing = next_power_of_two // (4 if size <= 512 else 16)
    return -size % spacing


def count_extra_rows(X: Float[np.ndarray, "m n"]) -> int:
    """Count the rows of padding. They would hide a constant column from the solver, which centres others on it."""
    has_constant = np.any((np.ptp(X, axis=0) == 0) & (X[0] != 0))
    return 0 if has_constant else count_padding(len(X))


def whiten_samples(
    data: Float[np.ndarray, "m n"], weights: Float[np.ndarray, " m"], intercept: bool
) -> Float[np.ndarray, "_ n"]:
    """Give the rows equal noise. An `intercept` is integrated out, by keeping only what is orthogonal to its column.

    Plain centring would leave one row's worth of exact zeros, and so pull a learned noise level to nothing.
    """
    roots = np.sqrt(weights)[:, None]
    if not intercept:
        return roots * data
    rows = roots * centre_columns(data, weights)
    return rows[1:] - roots[1:] * rows[0] / (roots[0] + np.sqrt(weights.sum()))


def centre_columns(data: Float[np.ndarray, "m n"], weights: Float[np.ndarray, " m"]) -> Float[np.ndarray, "m n"]:
    """Subtract each column's weighted mean."""
    shifted = data - data[0]  # so that a constant column becomes exactly zero
    return shifted - weights @ shifted / weights.sum()


class Spread(NamedTuple):
    """A covariance C = W (I − V Vᵀ + V diag(shares) Vᵀ) W: the prior's, shrunk along the directions that were seen.

    To that it adds W⁻¹C's columns, each with an independent factor of the variance `excess`.
    """

    widths: Float[np.ndarray, " n"]  # the diagonal of W
    directions: Float[np.ndarray, "n r"]  # V
    shares: Float[np.ndarray, " r"]
    excess: Float[np.ndarray, " n"] | None = None

    def project_variance(self, rows: Float[np.ndarray, "p n"]) -> Float[np.ndarray, " p"]:
        """Find the variance of each row's product with the weights. As a sum of squares, it survives a tiny σ²."""
        scaled = rows * self.widths
        seen = scaled @ self.directions
        unseen = scaled - seen @ self.directions.T
        variance = seen**2 @ self.shares + np.sum(unseen**2, axis=1)
        if self.excess is None:
            return variance
        shrunk = unseen + seen * self.shares @ self.directions.T
        return variance + shrunk**2 @ self.excess


def estimate_spread(X: Float[np.ndarray, "m n"], solution: Solution) -> Spread:
    """Find the Gaussian posterior for a prior under which each weight may be as large as its error.

    Where that falls short of a weight's variance, the weight moves by the rest, and the others make up for it.
    """
    gamma = np.maximum(solution.gamma, solution.variance)
    widths = np.sqrt(gamma)
    noise_var = float(solution.noise_var)
    directions, singular_values, _ = np.linalg.svd((X * widths).T, full_matrices=False)
    shares = noise_var / np.maximum(singular_values**2 + noise_var, np.finfo(float).tiny)

    # Each weight's variance over its γ: under this Gaussian, and as the solver found it.
    unseen = np.maximum(1 - np.sum(directions**2, axis=1), 0)
    kept = unseen + directions**2 @ shares + LEAST_VARIANCE_SHARE
    wanted = np.divide(solution.variance, gamma, out=np.zeros_like(kept), where=gamma > 0)
    shortfall = np.maximum(wanted - kept, 0)
    return Spread(widths=widths, directions=directions, shares=shares, excess=shortfall / kept**2)


def find_support_covariance(X: Float[np.ndarray, "m n"], solution: Solution) -> Float[np.ndarray, "k k"]:
    """Find (XᵀX / σ² + Γ⁻¹)⁻¹ on the support, by way of a square root that stays accurate for a tiny σ²."""
    support = np.asarray(solution.support)
    noise_var = float(solution.noise_var)
    widths = np.sqrt(solution.gamma[support])
    stacked = np.vstack([X[:, support] * widths, np.sqrt(noise_var) * np.eye(len(widths))])
    triangle = np.linalg.qr(stacked, "r")
    root = widths[:, None] * np.linalg.pinv(triangle)
    return noise_var * root @ root.T
