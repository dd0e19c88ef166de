"""A small Gaussian part in every coefficient, beside the atoms. To the sampler it is noise that is correlated.

The weights of a classifier with more features than samples are seldom sparse, and a few that separate the classes
would otherwise take all the credit.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.frames import Chain
from .._core.problem import Problem
from .._numerics.scalars import Scalar, divide
from .._numerics.spectra import row_spectrum
from ..operators import Dense
from .fit import Rows


class Background(NamedTuple):
    problem: Problem  # with that noise made white
    whitener: Float[Array, "m m"]
    gamma: Scalar

    def refitted(self, residual: Float[Array, "t m"], leverage: Float[Array, " m"]) -> tuple[Rows, Scalar]:
        """From the atoms' fit to that of both parts, in the rows as they were; and MacKay's update of γ."""
        determined = len(leverage) - jnp.sum(self.whitener**2)
        gamma = divide(jnp.sum(self._mean(residual) ** 2) / len(residual), determined)
        return (residual @ self.whitener, jnp.maximum(1 - self.whitener**2 @ (1 - leverage), 0)), gamma

    def added(self, atoms: Chain) -> Chain:
        a, ratio = self.problem.matrix.operator, self.gamma / self.problem.noise_var
        variance = self.gamma * (1 - ratio * a.column_norms() ** 2) * (self.problem.matrix.column_norms > 0)
        mean = self._mean(self.problem.y - a.forward(atoms.mean))
        return Chain(atoms.mean + mean, atoms.variance + variance, atoms.lag)

    def _mean(self, residual: Float[Array, "t m"]) -> Float[Array, "t n"]:
        return self.gamma / self.problem.noise_var * self.problem.matrix.operator.adjoint(residual)


def with_background(problem: Problem, gamma: Scalar | None) -> tuple[Problem, Background | None]:
    """The problem that the atoms are to solve, if there is a background with that γ."""
    if gamma is None:
        return problem, None
    a = problem.matrix.operator.to_dense()
    energies, vectors = row_spectrum(a)
    whitener = vectors / jnp.sqrt(1 + gamma / problem.noise_var * jnp.maximum(energies, 0)) @ vectors.T
    matrix = dataclasses.replace(problem.matrix, operator=Dense(whitener @ a))
    problem = dataclasses.replace(problem, matrix=matrix, y=problem.y @ whitener)
    return problem, Background(problem, whitener, gamma)
