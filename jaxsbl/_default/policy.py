"""The whole policy: which solver runs, when it falls back, and when an answer is trusted."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._loop.driver import Iterate, Options
from .._model.prepared import Prepared, is_dense
from .._model.problem import Problem, Structure
from .._rules import EM, LearnPrior, MacKay, Prune, Rule
from .._solution import Status
from .._solvers import CovarianceFree, EStep, Exact, Rotated, Solver
from .._solvers.damping import surveyed_damping
from .._solvers.greedy import Found
from .._solvers.message_passing import MessagePassing
from .._solvers.rotated import VectorAMP
from .._support.control import anywhere
from .._support.numerics import Flag, abs2, divide, half_dimension, tail
from ..hyperpriors import Flat
from ..operators import Operator
from ..operators._internal import Stack
from . import measures

# Below this many rows or columns the exact E-step costs milliseconds, and message passing's averages are rough.
SMALL = 100

# A few atoms are trusted if at most a fifth are worth under three times their price: where many are, more lie hidden.
SURE_WORTH, MOST_UNSURE = 3.0, 0.2
# What they leave must pass for noise, to within these nats. A learned σ² could hide anything, so it must be low too.
SURPRISE, MOST_UNEXPLAINED = 5.0, 0.1

# The paper's families stay below these cosines, before and after levelling; lead fields and spectra exceed them.
MOST_COHERENCE = {MessagePassing: 0.98, VectorAMP: 0.88}
# An operator is not rotated. If the paper's rule would damp it more than this, its spectrum is too uneven.
FLAT_DAMPING = 0.7

# A right answer misfits by about σ² for each degree of freedom left, and GGAMP's by 1.3 σ² at low SNR. Vector AMP
# widens its error bars to match the misfit. Operators' signals are often only compressible.
MOST_MISFIT, MOST_GGAMP_MATRIX_MISFIT = 4.0, 1.5
# Vector AMP stops once its steps are small beside the error that it admits, so this share of that may show too.
UNFINISHED = 0.01
# Right supports in the paper's families have a least eigenvalue above 0.04, and wrong ones mostly below 1e-4.
LEAST_EIGENVALUE = 0.02

# After a recovery, noise causes over a fifth of the error even at a condition number of 1000.
LEAST_NOISE_SHARE = 0.1
# The nats that choose a support, over those that check it. Right answers stayed below 0.75 when pruned, and below
# 1.1 under the evidence alone, which keeps a share of the zeros.
MOST_CHOICE_PRUNED, MOST_CHOICE = 0.9, 1.4
# If A sees this share of x above the noise, any support that fits gives much the same x.
FULLY_SEEN = 0.9
# Unpruned, a learned σ² often collapses. The mean suffers if over this share of it, −30 dB, then fits the noise.
MOST_WEAK_SHARE = 1e-3
# In heavy noise the support is always in doubt, but a variance above this share of the mean's power says as much.
MODEST = 0.005


class Auto(eqx.Module):
    """The default: `Rotated` where it can be trusted, else `Exact` for a matrix or `CovarianceFree` for an operator.

    For a matrix, a greedy search for a few atoms comes first, and its answer is kept if it is clear-cut. `Exact` runs
    if A is small or has nearly parallel columns, and if `Rotated` diverges, runs out of steps or ends in an implausible
    fit. On every route, the variance includes the doubt about the support.
    """

    def candidates(self, matrix: Operator | Prepared) -> tuple[Solver, ...]:
        """The solvers to try after a few atoms, in order."""
        if not is_dense(matrix):
            return Rotated(), CovarianceFree()
        stacked = isinstance(matrix.operator if isinstance(matrix, Prepared) else matrix, Stack)
        return (Exact("prune"),) if stacked or min(matrix.shape) < SMALL else (Rotated(), Exact("prune"))


def check_solver(solver: Solver | Auto, per_row: bool, joint: bool) -> None:
    if isinstance(solver, Auto):
        return
    if per_row and not (isinstance(solver, Exact) and isinstance(solver.rule, Prune)):
        raise ValueError("noise_var='per-row' needs the default solver or Exact('prune'): the others let it collapse.")
    if joint and not isinstance(solver, Exact):
        raise ValueError(f"joint_sbl needs the default solver or Exact(), not {type(solver).__name__}().")


def turns_groups(solver: Solver | Auto, options: Options) -> bool:
    """EM and MacKay's rule need only sums over a group, so their variances can stay exact, in the user's axes."""
    return isinstance(solver, Auto) or not options.sparse or not isinstance(solver.m_step(), EM | MacKay)


def tries_few_atoms(a: Operator | Prepared, structure: Structure, options: Options) -> bool:
    """The search moves single columns under white noise, and an average over supports needs them all."""
    return options.sparse and is_dense(a) and a.shape[0] > 3 and structure.groups is None and structure.pools is None


def is_clear_cut(problem: Problem, quick: Operator, found: Found) -> Flag:
    """Whether the atoms found stand well above the noise, and leave nothing but noise."""
    m, n, half = problem.rows, problem.matrix.shape[1], half_dimension(problem.y.dtype)
    count = jnp.sum(found.fit.slots.used, dtype=found.misfit.dtype)
    freedom, power, noise_var = problem.frames * (m - count), problem.energy, found.noise_var
    checks = half * freedom * jnp.log(power / problem.measurements / noise_var)
    sure = jnp.sum(found.worth < SURE_WORTH, dtype=count.dtype) <= MOST_UNSURE * count
    clear = found.finished & sure & (count > 0) & (count * math.log(n) < MOST_CHOICE_PRUNED * checks)
    if problem.given.noise_var is not None:
        return clear & (found.misfit < tail(half * freedom, SURPRISE) * freedom * noise_var)

    def is_white() -> Flag:
        residual, white = measures.left_by_columns(problem, quick, found.fit)
        # Each share is about a beta variable. On a flat spectrum, a quarter of the directions hold what is left.
        odds = jnp.maximum(divide(white, 1 - white), 1 / 3)
        return white < tail(odds * freedom / 4, SURPRISE) * residual

    clear &= found.misfit < MOST_UNEXPLAINED * power
    return lax.cond(clear & (noise_var > problem.floor), is_white, lambda: clear)


def suits(e_step: EStep) -> Flag:
    """Whether A alone allows this E-step to be trusted."""
    if not isinstance(e_step, MessagePassing | VectorAMP):
        return jnp.array(True)
    coherence, local = measures.overlap(e_step)
    flat = isinstance(e_step, MessagePassing) or surveyed_damping(e_step.problem.matrix) > FLAT_DAMPING
    return (coherence < MOST_COHERENCE[type(e_step)]) & ~local & flat


def falls_back(first: Iterate, options: Options) -> Flag:
    """Whether the second solver runs. With `tol=0`, running out of steps is what the user asked for."""
    as_asked = options.tol is not None and (options.tol == 0) & (first.status == Status.MAX_STEPS.value)
    return ~(first.settled | as_asked | (first.status == Status.BAD_INPUT.value))


def judged(e_step: EStep, rule: Rule, state: Iterate) -> Iterate:
    """The last state of a run, with the status that the tests give it. An untrusted one is not `settled`."""
    if e_step.problem.given.gamma is not None:  # with γ held, the mean at a fixed point is exact on any matrix
        return state
    trusted = suits(e_step) & _is_plausible(e_step, state)
    converged = state.status == Status.CONVERGED.value
    passed = converged & trusted
    # The count can take a factorisation, which a run that has already failed is spared.
    ambiguous = lax.cond(anywhere(passed), lambda: passed & _is_ambiguous(e_step, rule, state), lambda: passed)
    status = jnp.where(converged & ~trusted, Status.UNRELIABLE.value, state.status)
    return state._replace(status=jnp.where(ambiguous, Status.AMBIGUOUS.value, status), settled=state.settled & trusted)


def _is_plausible(e_step: EStep, state: Iterate) -> Flag | bool:
    """Whether message passing shows no sign of having come to rest on a wrong answer."""
    if not isinstance(e_step, MessagePassing | VectorAMP):
        return True
    misfit, freedom = measures.misfit_and_freedom(e_step, state)
    strict = isinstance(e_step, MessagePassing) and is_dense(e_step.problem.matrix)
    limit = (MOST_GGAMP_MATRIX_MISFIT if strict else MOST_MISFIT) * freedom + 2 * jnp.sqrt(2 * freedom) + 1
    if isinstance(e_step, MessagePassing):
        return misfit <= limit
    limit += UNFINISHED * jnp.sum(state.moments.posterior.variance) / state.hyper.noise_var
    return (misfit <= limit) & measures.is_well_posed(e_step, state, LEAST_EIGENVALUE)


def _is_ambiguous(e_step: EStep, rule: Rule, state: Iterate) -> Flag | bool:
    """Whether the data fail to single out a sparse answer."""
    problem, posterior = e_step.settled(e_step.unknowns(state.memory))[0].problem, state.moments.posterior
    learns_noise = problem.given.noise_var is None
    if isinstance(rule, LearnPrior):  # a learned σ² takes up a failure, and the variance admits to it
        assert isinstance(e_step, VectorAMP)
        return not learns_noise and measures.noise_share(e_step, state) < LEAST_NOISE_SHARE
    # Unpruned, a right answer uses up the measurements too if σ² is learned or a hyperprior keeps every γ positive.
    collapses = learns_noise and not isinstance(rule, Prune)
    has_hyperprior = isinstance(rule, EM) and not isinstance(rule.hyperprior, Flat)
    if has_hyperprior or (collapses and isinstance(e_step, MessagePassing)):
        return False
    choice, checks, seen = measures.choice_and_checks(problem, state.hyper, state.moments)
    confident = jnp.sum(posterior.variance) < MODEST * jnp.sum(abs2(posterior.mean))
    most = MOST_CHOICE_PRUNED if isinstance(rule, Prune) else MOST_CHOICE
    harmed = not collapses or measures.weak_share(problem, state.hyper) > MOST_WEAK_SHARE
    return (choice > most * checks) & (seen < FULLY_SEEN) & confident & harmed
