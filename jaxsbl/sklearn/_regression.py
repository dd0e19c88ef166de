"""The linear algebra of regression, in NumPy: weights, the intercept, padding, and the spread of predictions."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.default import SMALL
from .._solution import Solution

# The share of a weight's prior variance that is lost in rounding.
LEAST_SHARE = 1e-14


def merged(
    X: Float[np.ndarray, "m n"], targets: Float[np.ndarray, "m targets"], weights: Float[np.ndarray, " m"], least: int
) -> tuple[Float[np.ndarray, "_ n"], Float[np.ndarray, "_ targets"], Float[np.ndarray, " _"]]:
    """Copies of a sample agree exactly, which a learned σ² would take for no noise. At least `least` rows stay."""
    firsts: dict[bytes, int] = {}
    labels = [firsts.setdefault((row + 0.0).tobytes(), i) for i, row in enumerate(np.hstack([X, targets]))]
    if not least <= len(firsts) < len(X):
        return X, targets, weights
    rows = list(firsts.values())
    return X[rows], targets[rows], np.bincount(labels, weights)[rows]


def padding(size: int) -> int:
    """What brings a size up to one of a few. They lie closer together where solving takes longer than compiling."""
    if size < SMALL:  # the default must still see it as small
        return SMALL - 1 - size
    return -size % 2 ** ((size - 1).bit_length() - (2 if size <= 512 else 4))


def whitened(
    data: Float[np.ndarray, "m n"], weights: Float[np.ndarray, " m"], intercept: bool
) -> Float[np.ndarray, "_ n"]:
    """Rows with equal noise. An `intercept` is integrated out, by keeping only what is orthogonal to its column.

    Plain centring would leave one row's worth of exact zeros, and so pull a learned noise level to nothing.
    """
    roots = np.sqrt(weights)[:, None]
    if not intercept:
        return roots * data
    rows = roots * centred(data, weights)
    return rows[1:] - roots[1:] * rows[0] / (roots[0] + np.sqrt(weights.sum()))


def centred(data: Float[np.ndarray, "m n"], weights: Float[np.ndarray, " m"]) -> Float[np.ndarray, "m n"]:
    shifted = data - data[0]  # so that a constant column becomes exactly zero
    return shifted - weights @ shifted / weights.sum()


class Spread(NamedTuple):
    """A covariance C = W (I − V Vᵀ + V diag(shares) Vᵀ) W: the prior's, shrunk along the directions that were seen.

    To that it adds W⁻¹C's columns, each with an independent factor of the variance `excess`.
    """

    widths: Float[np.ndarray, " n"]
    directions: Float[np.ndarray, "n r"]
    shares: Float[np.ndarray, " r"]
    excess: Float[np.ndarray, " n"] | None = None

    @staticmethod
    def of(X: Float[np.ndarray, "m n"], solution: Solution) -> "Spread":
        """A Gaussian posterior, for a prior under which each weight may be as large as its error.

        Where that falls short of a weight's variance, the weight moves by the rest, and the others make up for it.
        """
        gamma, noise_var = np.maximum(solution.gamma, solution.variance), float(solution.noise_var)
        directions, sizes, _ = np.linalg.svd((X * np.sqrt(gamma)).T, full_matrices=False)
        shares = noise_var / np.maximum(sizes**2 + noise_var, np.finfo(float).tiny)
        kept = np.maximum(1 - np.sum(directions**2, axis=1), 0) + directions**2 @ shares + LEAST_SHARE
        shortfall = np.maximum(np.divide(solution.variance, gamma, out=np.zeros_like(kept), where=gamma > 0) - kept, 0)
        return Spread(np.sqrt(gamma), directions, shares, shortfall / kept**2)

    def along(self, rows: Float[np.ndarray, "p n"]) -> Float[np.ndarray, " p"]:
        """The variance of each row's product with the weights. As a sum of squares, it survives a tiny σ²."""
        seen = rows * self.widths @ self.directions
        unseen = rows * self.widths - seen @ self.directions.T
        more = 0 if self.excess is None else (unseen + seen * self.shares @ self.directions.T) ** 2 @ self.excess
        return seen**2 @ self.shares + np.sum(unseen**2, axis=1) + more


def kept_covariance(X: Float[np.ndarray, "m n"], solution: Solution) -> Float[np.ndarray, "k k"]:
    """(XᵀX / σ² + Γ⁻¹)⁻¹ on the support, by way of a square root that stays accurate for a tiny σ²."""
    support, noise_var = np.asarray(solution.support), float(solution.noise_var)
    widths = np.sqrt(solution.gamma[support])
    root = np.linalg.qr(np.vstack([X[:, support] * widths, np.sqrt(noise_var) * np.eye(len(widths))]), "r")
    half = widths[:, None] * np.linalg.pinv(root)
    return noise_var * half @ half.T
