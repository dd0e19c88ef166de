"""The linear algebra of regression, in NumPy: weights, the intercept, and the spread of predictions."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._solution import Solution


def whitened(
    data: Float[np.ndarray, "m n"], weights: Float[np.ndarray, " m"], intercept: bool
) -> Float[np.ndarray, "_ n"]:
    """Rows with equal noise. An `intercept` is integrated out, by keeping only what is orthogonal to its column.

    Plain centring would leave one row's worth of exact zeros, and so pull a learned noise level to nothing.
    """
    roots = np.sqrt(weights)[:, None]
    if not intercept:
        return roots * data
    # Subtracting the first row changes nothing, except that a constant column becomes exactly zero.
    shifted = data - data[0]
    centred = roots * (shifted - weights @ shifted / weights.sum())
    return centred[1:] - roots[1:] * centred[0] / (roots[0] + np.sqrt(weights.sum()))


class Spread(NamedTuple):
    """A covariance W (I − V Vᵀ + V diag(shares) Vᵀ) W: the prior's, shrunk along the directions that were seen."""

    widths: Float[np.ndarray, " n"]
    directions: Float[np.ndarray, "n r"]
    shares: Float[np.ndarray, " r"]

    @staticmethod
    def given(X: Float[np.ndarray, "m n"], gamma: Float[np.ndarray, " n"], noise_var: float) -> "Spread":
        directions, sizes, _ = np.linalg.svd((X * np.sqrt(gamma)).T, full_matrices=False)
        return Spread(np.sqrt(gamma), directions, noise_var / np.maximum(sizes**2 + noise_var, np.finfo(float).tiny))

    def along(self, rows: Float[np.ndarray, "p n"]) -> Float[np.ndarray, " p"]:
        """The variance of each row's product with the weights. As a sum of squares, it survives a tiny σ²."""
        seen = rows * self.widths @ self.directions
        return seen**2 @ self.shares + np.sum((rows * self.widths - seen @ self.directions.T) ** 2, axis=1)


def kept_covariance(X: Float[np.ndarray, "m n"], solution: Solution) -> Float[np.ndarray, "k k"]:
    """(XᵀX / σ² + Γ⁻¹)⁻¹ on the support, by way of a square root that stays accurate for a tiny σ²."""
    support, noise_var = np.asarray(solution.support), float(solution.noise_var)
    widths = np.sqrt(solution.gamma[support])
    root = np.linalg.qr(np.vstack([X[:, support] * widths, np.sqrt(noise_var) * np.eye(len(widths))]), "r")
    half = widths[:, None] * np.linalg.pinv(root)
    return noise_var * half @ half.T
