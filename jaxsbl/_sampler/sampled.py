"""The sampler's answer: one support's fit, with the error that the average over supports expects of it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from .._core import loop as driver
from .._core.answer import Answer, Findings, with_derivatives
from .._core.belief import Belief
from .._core.frames import Chain
from .._core.hyper import Hyper
from .._core.loop import Options, Run
from .._core.problem import Problem
from .._core.verdict import is_lost
from .._numerics.control import in_turns, only_where
from .._numerics.scalars import Scalar, Tree, abs2, divide, frozen
from .._solution import History, Restart, Status
from .average import Average
from .chain import Start
from .fit import Settings, fitted
from .layout import Layout
from .refit import Refit


def answer(problem: Problem, average: Average, options: Options) -> Answer:
    average = _harmless(problem, average)
    layout, (inclusion, exclusion, slab) = Layout.of(problem), average.marginals
    (count, d, _), atoms = layout.shape, average.optimum.atoms
    expansion, background = average.expansion, None
    sites = None if expansion is None else expansion.sites(problem)
    # The sparse answer has sites of its own. The average keeps those that it was sampled under.
    if expansion is not None and not options.sparse:
        gaussian, background = expansion.applied(problem)
        layout = Layout.of(gaussian)
    refit = Refit(layout, average.optimum, sites if options.sparse else None)
    if options.unrolled:
        run, history = _finish(refit, options)
    else:  # the members of a batch take turns in one workspace
        run, history = only_where(problem.valid, _finish, *frozen((refit, options)))
        run = run._replace(status=jnp.where(problem.valid, run.status, Status.BAD_INPUT.value))
    cut_short = (run.status == Status.CONVERGED.value) & ~average.finished
    run = run._replace(
        status=jnp.where(cut_short, Status.MAX_STEPS.value, run.status), settled=run.settled & average.finished
    )
    point, at = with_derivatives(refit, run.state.point, run, options), layout.positions(atoms)
    sites, layout = point.sites or sites, layout.under(point.sites)
    (gamma, noise_vars, beta), posterior = point.settings, layout.moments(point.posterior, at)
    gamma = layout.unpacked(jnp.broadcast_to(jnp.repeat(gamma, d), (count, 1, len(at))), 2, at)[0]

    independent = point.posterior
    if problem.frames > 1:
        independent = in_turns(fitted, *frozen((layout, atoms, point.settings._replace(beta=0 * beta)))).posterior
    slab = _carried_over(slab, frozen(layout.moments(independent, at)), posterior)
    belief, support = Belief(inclusion, exclusion, slab, gamma, _no_restart(problem)), gamma > 0
    if not options.sparse:
        posterior, support = posterior._replace(mean=in_turns(_mean_of_draws, layout, average, beta)), inclusion > 0.5
        gamma = problem.weighted(problem.shared(inclusion * jnp.mean(abs2(slab.mean) + slab.variance, axis=0)))

    shape = jnp.repeat(noise_vars / point.noise_var, problem.matrix.shape[0] // count)
    hyper, pooled = Hyper(gamma, point.noise_var, beta), problem.structure.pools is not None
    posterior, averaging = belief.errors(posterior)
    posterior = posterior if background is None else background.added(posterior)
    findings = Findings(hyper, posterior, averaging, shape if pooled else None).with_sites(sites)
    lost = (run.status == Status.CONVERGED.value) & is_lost(*frozen((layout, atoms, point)))
    status = jnp.where(lost, Status.AMBIGUOUS.value, run.status)
    return Answer(findings, support, status, run.steps, average.sweeps + run.inner_steps, history)


def _harmless(problem: Problem, tree: Tree) -> Tree:
    """A problem that was skipped has zeros for variances. Their NaN derivatives could not be masked out."""
    return jax.tree.map(lambda x: jnp.where(problem.valid, x, 0.5) if eqx.is_inexact_array(x) else x, tree)


def _finish(refit: Refit, options: Options) -> tuple[Run, History | None]:
    return driver.finish(refit, options, Run.first(refit.begin(None), refit.problem.valid))


def _mean_of_draws(layout: Layout, average: Average, beta: Scalar) -> Inexact[Array, "t n"]:
    """Each draw's weight moves with its evidence, so the derivatives are the posterior's: in y, Cov[x] Aᴴ / σ²."""

    def add(sums: tuple[Array, Scalar], draw: Start, share: Scalar) -> tuple[Array, Scalar]:
        atoms, gamma, noise_vars = draw.packed()
        fit = fitted(layout, atoms, Settings(gamma, noise_vars, beta).under(layout.problem))
        weight = share * jnp.exp(fit.log_evidence - lax.stop_gradient(fit.log_evidence))
        return sums[0] + weight * layout.unpacked(fit.posterior.mean, 1, layout.positions(atoms)), sums[1] + weight

    @jax.checkpoint
    def step(sums: tuple[Array, Scalar], drawn: tuple[Start, Scalar]) -> tuple[tuple[Array, Scalar], None]:
        return lax.cond(drawn[1] > 0, add, lambda sums, *_: sums, sums, *drawn), None

    (x, weight), _ = lax.scan(step, (layout.problem.zeros, 0 * beta), (average.draws, average.shares))
    return divide(x, weight)


def _carried_over(slab: Chain, sampled: Chain, wanted: Chain) -> Chain:
    """The `slab` moves as its atoms do, from the `sampled` model to the `wanted` one. That has β, and derivatives."""
    ratio = divide(wanted.variance, sampled.variance, 1.0)
    return Chain(slab.mean + (wanted.mean - sampled.mean), slab.variance * ratio, slab.lag + wanted.lag)


def _no_restart(problem: Problem) -> Restart:
    """Only the first weight is set, to say that γ was not taken as known."""
    levels = jnp.zeros(problem.structure.levels, problem.y_unit.dtype)
    return Restart(levels, jnp.pad(levels, (1, 0), constant_values=1), problem.zeros.real[:, 0], problem.zeros)
