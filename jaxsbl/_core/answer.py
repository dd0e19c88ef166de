"""What a finished run says about x, in working units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._likelihoods.sites import Sites
from .._solution import Averaging, History, Status, has_no_answer
from .frames import Chain
from .hyper import Hyper
from .implicit import FixedPoint, Point, implicit
from .loop import Options, Run


class Findings(NamedTuple):
    """The part of an answer that has derivatives."""

    hyper: Hyper
    posterior: Chain
    averaging: Averaging | None = None
    noise_shape: Float[Array, " m"] | None = None  # each row's variance over σ², if that was learned
    sites: Sites | None = None

    def with_sites(self, sites: Sites | None) -> "Findings":
        """Under a likelihood, the noise to report is its own and not the surrogate's."""
        if sites is None:
            return self
        level = jnp.mean(sites.noise_var)
        shape = sites.noise_var / level if sites.noise_var.ndim else None
        return self._replace(hyper=self.hyper._replace(noise_var=level), noise_shape=shape, sites=sites)


class Answer(NamedTuple):
    findings: Findings
    support: Bool[Array, " n"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    inner_steps: Int[Array, ""]
    history: History | None


def with_derivatives(system: FixedPoint, point: Point, run: Run, options: Options) -> Any:
    """The result at the `point` where a run ended, with a fixed point's derivatives unless the loop has its own."""
    if options.unrolled:
        return system.result(point)
    change = jnp.where(has_no_answer(run.status), jnp.nan, jnp.where(run.settled, run.change, jnp.inf))
    return implicit(system, point, change)


def refit_of(run: Run, state: Any) -> Run:
    """A run that goes on from `state` with γ held, unless the first `run` failed or never began."""
    return Run.first(state, (run.steps > 0) & (run.status != Status.DIVERGED.value))


def after_refit(run: Run, refit: Run) -> Run:
    """The first run, with the refit's iterations counted and its failure reported."""
    status = jnp.where(run.status == Status.CONVERGED.value, refit.status, run.status)
    return run._replace(status=status, inner_steps=run.inner_steps + refit.inner_steps)
