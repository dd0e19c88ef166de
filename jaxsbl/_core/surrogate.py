"""The Gaussian problem that stands for another likelihood, given its sites."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._likelihoods.sites import Observed, Sites
from .._numerics.kernels import total
from .._numerics.scalars import abs2, divide, norm, real_dtype, sqrt
from ..operators import Dense, Operator
from .prepared import Prepared, is_dense, unprepared
from .problem import Problem, in_basis


def levelled(a: Operator | Prepared, observed: Observed) -> tuple[Operator | Prepared, Observed]:
    """A matrix gets rows of one size, so that one variance can serve for all of z. An operator must have them."""
    if not is_dense(a):
        return a, observed
    matrix, one = unprepared(a).to_dense(), jnp.ones(1, real_dtype(a.dtype))
    squares = jnp.sum(abs2(divide(matrix, norm(matrix, axis=0)[None])), axis=1)
    if observed.intercept is not None:
        squares += observed.intercept**2 / total(observed.intercept**2)
    sizes = sqrt(divide(squares * jnp.sum(squares > 0, dtype=one.dtype), total(squares)))
    observed = observed.levelled(sizes)
    return Dense(observed.whitened(one, matrix.T / jnp.where(sizes > 0, sizes, 1)).T), observed


def observing(problem: Problem, observed: Observed) -> Problem:
    """From one that was posed with y = 0. Its y is only a first guess, until a `surrogate` is made."""
    likelihood, rows = observed.likelihood, problem.matrix.shape[0]
    missing = rows - total(jnp.broadcast_to(observed.live, rows).astype(likelihood.unit.dtype))
    problem = dataclasses.replace(
        problem,
        y_unit=likelihood.unit,
        x_unit=problem.x_unit * likelihood.unit,
        valid=problem.valid & likelihood.valid,
        structure=problem.structure._replace(observed=observed, missing=missing),
    )
    return surrogate(problem, first_sites(problem))


def first_sites(problem: Problem) -> Sites:
    """With one precision for all rows."""
    like = jnp.zeros_like(problem.y, shape=(problem.frames, problem.matrix.shape[0]))
    return problem.observed.sites(*problem.observed.prior(like, shared=True), shared=True)


def surrogate(problem: Problem, sites: Sites | None) -> Problem:
    """If each row has its own precision, the matrix must not be rotated, and its columns lose their unit norms."""
    if sites is None:
        return problem
    matrix, precision, y = problem.matrix, sites.gaussians.precision, readings(problem, sites)
    if len(precision) > 1:
        weighted = problem.observed.whitened(precision, matrix.operator.to_dense().T).T
        matrix = dataclasses.replace(matrix, operator=Dense(weighted))
    y, leftover = in_basis(y, matrix.basis)
    given = problem.given._replace(noise_var=jnp.maximum(1 / jnp.mean(precision), problem.floor))
    return dataclasses.replace(problem, matrix=matrix, y=y, leftover=leftover, given=given)


def readings(problem: Problem, sites: Sites) -> Inexact[Array, "t m"]:
    """The surrogate's y, before any rotation."""
    pull, precision = sites.gaussians
    return problem.observed.whitened(precision, pull / precision)
