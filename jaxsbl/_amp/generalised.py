"""Generalised vector AMP (Schniter, Rangan and Fletcher): each iteration also fits the sites anew.

All rows share the sites' variance, so one rotation of A serves throughout.
"""

import dataclasses

import jax.numpy as jnp

from .._core.hyper import Estimate
from .._core.surrogate import first_sites, readings, surrogate
from .._likelihoods.sites import Sites
from .._numerics.scalars import Flag, Scalar, select
from .vamp import Residual, Unknowns, side_by_side
from .vector_amp import Iterate, Posterior, VectorAMP


class GeneralisedAMP(VectorAMP):
    """While it is `holding`, the sites are held too."""

    def begin(self, start: Estimate | None) -> Iterate:
        state = super().begin(start)
        return state._replace(unknowns=state.unknowns._replace(sites=first_sites(self.problem)))

    def gaussian(self, sites: Sites | None) -> VectorAMP:
        problem = surrogate(self.problem, sites)
        rows = dataclasses.replace(self.rows, y=self.cosines.to_modes(problem.y)[:, None])
        return VectorAMP(problem, rows, self.cosines, self.damping, self.gamma, self.holding)

    def posterior(self, last: Unknowns, theta: Scalar, precise: Flag | bool) -> Posterior:
        assert last.sites is not None
        amp = self.gaussian(last.sites)
        found = amp.posterior(last, theta, precise)
        sites = select(self.holding, last.sites, _renewed(amp, last.sites, found.residual))
        return found._replace(unknowns=found.unknowns._replace(sites=sites))


def _renewed(amp: VectorAMP, sites: Sites, left: Residual) -> Sites:
    problem, basis, noise_var = amp.problem, amp.problem.matrix.basis, amp.problem.noise_var
    residual = noise_var * amp.cosines.to_frames(side_by_side(left.s))
    if basis is not None and basis.shape[0] > basis.shape[1]:
        residual = readings(problem, sites) - (problem.y - residual) @ basis.T
    elif basis is not None:
        residual = residual @ basis.T
    leverage = jnp.sum(left.taken) / problem.measurements
    return problem.observed.sites(problem.observed.cavity(sites, residual, leverage[None]), sites.logs, shared=True)
