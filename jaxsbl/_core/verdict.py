"""The tests that a finished run must pass, and their limits."""

import jax.numpy as jnp
from jax import lax

from .._amp.vector_amp import VectorAMP
from .._em.alternation import Alternation, Iterate
from .._em.classic import EM
from .._em.estimates import determined
from .._em.message_passing import MessagePassing
from .._em.prune import Prune
from .._numerics.control import anywhere
from .._numerics.kernels import total, totals
from .._numerics.scalars import Flag, Scalar, abs2, frozen
from .._sampler.layout import MOST_CHOICE_PRUNED, Atoms, Layout
from .._sampler.refit import Point
from .._solution import Status
from ..hyperpriors import Flat
from . import measures
from .damping import surveyed_damping
from .loop import Run
from .prepared import is_dense
from .solver import Algorithm

# Message passing can find x up to the first cosine, which lead fields and spectra exceed. From the second, after
# levelling, vector AMP is too sure of itself.
MOST_COHERENCE, MOST_TRUSTED_COHERENCE = 0.98, 0.88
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
# The nats that choose a support, over those that check it. Right answers stayed below 1.1 under the evidence alone,
# which keeps a share of the zeros.
MOST_CHOICE = 1.4
# If A sees this share of x above the noise, any support that fits gives much the same x.
FULLY_SEEN = 0.9
# Unpruned, a learned σ² often collapses. The mean suffers if over this share of it, −30 dB, then fits the noise.
MOST_WEAK_SHARE = 1e-3
# In heavy noise the support is always in doubt, but a variance above this share of the mean's power says as much.
MODEST = 0.005


def suits(algorithm: Algorithm, as_start: bool = False) -> Flag:
    """Whether A alone allows this algorithm to be trusted, or `as_start` to find a start for another."""
    e_step = algorithm.e_step if isinstance(algorithm, Alternation) else algorithm
    if not isinstance(e_step, MessagePassing | VectorAMP):
        return jnp.array(True)
    coherence, local = measures.overlap(e_step)
    if isinstance(e_step, MessagePassing):
        return (coherence < MOST_COHERENCE) & ~local
    most = MOST_COHERENCE if as_start else MOST_TRUSTED_COHERENCE
    return (coherence < most) & ~local & (surveyed_damping(e_step.problem.matrix) > FLAT_DAMPING)


def judged(algorithm: Algorithm, run: Run, strict: bool = False) -> Run:
    """A finished run, with the status that the tests give it. An untrusted one is not `settled`.

    If `strict`, vector AMP is trusted only where it has recovered x.
    """
    if algorithm.problem.given.gamma is not None:  # with γ held, the mean at a fixed point is exact on any matrix
        return run
    algorithm, state = frozen((algorithm, run.state))
    if isinstance(algorithm, VectorAMP):
        amp = algorithm.gaussian(state.unknowns.sites)
        symptoms, given = measures.symptoms(amp, state, LEAST_EIGENVALUE), amp.problem.given.noise_var is not None
        trusted, ambiguous = _diagnosis(symptoms, suits(amp), given, strict)
    else:
        assert isinstance(algorithm, Alternation)
        trusted = suits(algorithm) & _fits(algorithm, state)
        # The count can take a factorisation, which a run that has already failed is spared.
        passed = trusted & (run.status == Status.CONVERGED.value)
        ambiguous = lax.cond(anywhere(passed), lambda: passed & _is_ambiguous(algorithm, state), lambda: passed)
    doubted = jnp.where(trusted, jnp.where(ambiguous, Status.AMBIGUOUS.value, run.status), Status.UNRELIABLE.value)
    status = jnp.where(run.status == Status.CONVERGED.value, doubted, run.status)
    return run._replace(status=status, settled=run.settled & trusted)


def _diagnosis(symptoms: measures.Symptoms, suited: Flag, noise_given: bool, strict: bool) -> tuple[Flag, Flag]:
    """Whether vector AMP is to be trusted, and whether its answer is ambiguous."""
    misfit, freedom, error, noise_share, well_posed = symptoms
    fits, recovered = (
        misfit <= _most_misfit(MOST_MISFIT, freedom) + UNFINISHED * error,
        noise_share >= LEAST_NOISE_SHARE,
    )
    # A learned σ² takes up a failure, and the variance admits to it.
    return suited & fits & well_posed & (recovered | (not strict)), noise_given & ~recovered


def is_lost(layout: Layout, atoms: Atoms, point: Point) -> Flag:
    """Whether a sampled support fits y closely, but leaves too few measurements to check it."""
    mean, variance, _ = point.posterior
    count, (error, power) = total((atoms < layout.shape[2]).astype(variance.dtype)), totals(variance, abs2(mean))
    return layout.is_underdetermined(count, point.noise_var) & (error < MODEST * power)


def _most_misfit(factor: float, freedom: Scalar) -> Scalar:
    freedom = jnp.maximum(freedom, 1)
    return factor * freedom + 2 * jnp.sqrt(2 * freedom) + 1


def _fits(sbl: Alternation, state: Iterate) -> Flag | bool:
    """Whether GGAMP shows no sign of having come to rest on a wrong answer."""
    if not isinstance(sbl.e_step, MessagePassing):
        return True
    problem, (hyper, moments, _, _) = sbl.problem, state
    freedom = problem.measurements - jnp.sum(determined(hyper, moments))
    limit = _most_misfit(MOST_GGAMP_MATRIX_MISFIT if is_dense(problem.matrix) else MOST_MISFIT, freedom)
    return problem.misfit(moments.posterior.mean) <= limit * hyper.noise_var


def _is_ambiguous(sbl: Alternation, state: Iterate) -> Flag | bool:
    """Whether the data fail to single out a sparse answer."""
    e_step, rule, posterior = sbl.e_step, sbl.rule, state.moments.posterior
    problem = e_step.settled(e_step.unknowns(state.memory))[0].problem
    # Unpruned, a right answer uses up the measurements too if σ² is learned or a hyperprior keeps every γ positive.
    collapses = problem.given.noise_var is None and not isinstance(rule, Prune)
    has_hyperprior = isinstance(rule, EM) and not isinstance(rule.hyperprior, Flat)
    if has_hyperprior or (collapses and isinstance(e_step, MessagePassing)):
        return False
    choice, checks, seen = measures.choice_and_checks(problem, state.hyper, state.moments)
    confident = jnp.sum(posterior.variance) < MODEST * jnp.sum(abs2(posterior.mean))
    most = MOST_CHOICE_PRUNED if isinstance(rule, Prune) else MOST_CHOICE
    harmed = not collapses or measures.weak_share(problem, state.hyper) > MOST_WEAK_SHARE
    return (choice > most * checks) & (seen < FULLY_SEEN) & confident & harmed
