"""The exact E-step for a stack of dictionaries, one by one. It can also learn how the noise differs between rows."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._core.frames import Chain, modes
from .._core.hyper import Hyper, Moments
from .._core.problem import Problem
from .._numerics.scalars import Scalar, abs2
from .._numerics.spectra import range_basis
from ..operators._wrappers import Stack, as_blocks
from .e_step import moments_from_modes
from .factorisation import Factorisation, Statistics, statistics
from .noise_shape import ByRow, next_shape

# The first shape comes from the residual of the guess. Each step shows up pools that louder ones had masked.
FIRST_STEPS = 8


class Stacked(Factorisation):
    """If the problem has pools of rows, the memory is the noise's shape: each row's variance over σ²."""

    def opening(self, guess: Inexact[Array, "t n"]) -> Problem:
        return self.settled(_first_shape(self.problem, guess))[0].problem

    def first_memory(self, hyper: Hyper, guess: Chain) -> ByRow | None:
        return _first_shape(self.problem, guess.mean)

    def unknowns(self, memory: ByRow | None) -> ByRow | None:
        return memory

    def units(self, noise_var: Scalar, unknowns: ByRow | None) -> ByRow | None:
        return unknowns

    def settled(self, unknowns: ByRow | None) -> tuple["Stacked", ByRow | None]:
        return self if unknowns is None else Stacked(_whitened(self.problem, unknowns)), unknowns

    def solved(self, hyper: Hyper, shape: ByRow | None, shortcut: bool) -> tuple[Moments, ByRow | None]:
        problem, pools = self.settled(shape)[0].problem, self.problem.structure.pools
        blocks, (scales, basis) = as_blocks(problem.matrix.operator), modes(hyper.beta, problem.frames)
        count, m, n = blocks.shape

        def one(
            part: tuple[Inexact[Array, "m n"], Inexact[Array, "t m"], Float[Array, " n"]],
        ) -> tuple[Statistics, ByRow]:
            a, y, gamma = part
            rows = range_basis(a).conj().T if m > n else jnp.eye(m, dtype=a.dtype)
            if m > n:
                a, y = rows @ a, y @ rows.T.astype(y.dtype)
            if pools is None or not pools.per_row:
                q, s, kept = statistics(a, y, hyper._replace(gamma=gamma), scales, shortcut)
                return (q, s, kept), jnp.full(m, problem.frames - jnp.sum(1 - kept) / m)
            # As a column with γ = 0, a row's S is its entry of C⁻¹, and σ² times that is one less its leverage.
            both = statistics(jnp.hstack([a, rows]), y, hyper._replace(gamma=jnp.pad(gamma, (0, m))), scales, shortcut)
            q, s, kept = (part[:, :n] for part in both)
            outside = jnp.maximum(1 - jnp.sum(abs2(rows), axis=0), 0)
            return (q, s, kept), hyper.noise_var * jnp.sum(both[1][:, n:], axis=0) + problem.frames * outside

        y = basis.to_modes(problem.y).reshape(-1, count, m).swapaxes(0, 1)
        found, freedom = lax.map(one, (blocks, y, hyper.gamma.reshape(count, n)))
        q, s, kept = (part.swapaxes(0, 1).reshape(problem.frames, -1) for part in found)
        moments = moments_from_modes(problem, hyper.gamma, (scales, basis), q, s, kept)
        if shape is None:
            return moments, None
        misfit = _misfits(self.problem, moments.posterior.mean)
        wanted = next_shape(self.problem, shape, misfit, freedom.ravel(), hyper.noise_var)
        return moments, jnp.sqrt(shape * wanted)


def factorisation(problem: Problem) -> Factorisation:
    return Stacked(problem) if isinstance(problem.matrix.operator, Stack) else Factorisation(problem)


def _first_shape(problem: Problem, guess: Inexact[Array, "t n"]) -> ByRow | None:
    if problem.structure.pools is None:
        return None
    misfit = _misfits(problem, guess)
    freedom = jnp.full_like(misfit, problem.frames)

    def refined(shape: ByRow, _: None) -> tuple[ByRow, None]:
        return next_shape(
            problem, shape, misfit, freedom, jnp.sum(misfit / shape) / jnp.sum(freedom) + problem.floor
        ), None

    return lax.scan(refined, jnp.ones_like(misfit), length=FIRST_STEPS)[0]


def _misfits(problem: Problem, mean: Inexact[Array, "t n"]) -> ByRow:
    return jnp.sum(abs2(problem.y - problem.matrix.operator.forward(mean)), axis=0)


def _whitened(problem: Problem, shape: ByRow) -> Problem:
    """The problem with its noise's shape taken as known. Its columns are then only roughly of unit norm."""
    blocks, weights = as_blocks(problem.matrix.operator), lax.rsqrt(shape)
    stack = Stack(blocks * weights.reshape(len(blocks), -1, 1).astype(blocks.dtype))
    return dataclasses.replace(
        problem,
        matrix=dataclasses.replace(problem.matrix, operator=stack),
        y=problem.y * weights[None].astype(problem.y.dtype),
        structure=problem.structure._replace(pools=None),
    )
