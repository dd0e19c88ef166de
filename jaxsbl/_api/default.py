"""What the default does: a greedy search; vector AMP if that leaves doubt and A is random-like; else the sampler.

The sampler's answer gives way to a dense one that has more evidence.
Under a transformation these are the branches of one program. A bare call compiles each when it first needs it.
"""

import math
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import numpy as np

from .._amp.rotated import AmpRest, Rotated, try_vector_amp
from .._core.loop import Options
from .._core.matrix import is_dense
from .._core.pose import Guess
from .._core.problem import Problem
from .._core.report import Findings
from .._core.solver import Found, Solver
from .._dense.choice import choose_dense_model, has_dense_rival
from .._dense.fit import DenseRest, fit_dense_model, follow_dense_model
from .._em.covariance_free import CovarianceFree
from .._em.exact import Exact
from .._numerics.arrays import Flag, is_traced, on_host, select
from .._numerics.compile import compiled
from .._numerics.control import branch, only_where
from .._sampler.layout import can_sample, takes_noise_atoms
from .._sampler.solver import Sampler, SamplerRest, refit_support, sample_supports, try_greedy_search
from .._solution import Method
from ..operators._wrappers import Stack, stacked_shape

# With fewer rows or columns the sampler takes milliseconds, and had up to 4 dB less error than message passing.
SMALL = 32
# Up to this many, it also takes the problems on which message passing leaves x unrecovered.
MODERATE = 100
# For a model that `CovarianceFree` lacks, an operator with up to this many entries falls back on its matrix.
LARGEST_OPERATOR = 2**24

Rest = TypeVar("Rest")


class Choice(NamedTuple):
    """Where each of two engines came to rest, and which has answered. Each member of a batch chooses for itself."""

    fell_back: Flag
    first: Any
    fallback: Any
    findings: Findings


class Auto(Solver):
    """The default: `Rotated` where it can be trusted, else `Sampler`, or `CovarianceFree` for a large operator.

    The sampler's greedy search runs first, and its answer is kept if no atom is in doubt. Whichever answers, the
    variance includes the doubt about the support.
    """

    least_side: ClassVar[int] = SMALL  # of a matrix on which vector AMP is tried

    def search(self, problem: Problem, start: Guess | None, options: Options) -> Found:
        fallback = _choose_fallback(problem)
        may_pass_messages = _may_pass_messages(problem, fallback, self.least_side)
        if isinstance(fallback, Sampler):
            found = (_search_with_sampler if may_pass_messages else fallback.search)(problem, start, options)
            return _try_dense_answer(problem, found, options)
        if isinstance(fallback, Rotated) or not may_pass_messages:
            return fallback.search(problem, start, options)
        amp, failed = try_vector_amp(problem, start, options, strict=False, as_start=False)
        failed = on_host(failed)
        other = branch(failed, lambda: _search_in_turns(fallback, problem.only_if(failed), start, options), None)
        return _choose(failed, amp, other)

    def follow(self, problem: Problem, rest: Any, options: Options) -> Findings:
        if isinstance(rest, DenseRest):
            return follow_dense_model(problem, rest)
        if not isinstance(rest, Choice):
            solver = Rotated() if isinstance(rest, AmpRest) else _choose_fallback(problem)
            return solver.follow(problem, rest, options)

        def follow_where(chosen: Flag, own: Any, otherwise: Findings) -> Findings:
            if isinstance(own, Choice):  # which has branches of its own
                return select(chosen, self.follow(problem.only_if(chosen), own, options), otherwise)
            return branch(chosen, lambda: self.follow(problem.only_if(chosen), own, options), otherwise)

        findings = follow_where(~rest.fell_back, rest.first, otherwise=rest.findings)
        return follow_where(rest.fell_back, rest.fallback, otherwise=findings)


class AutoForPrediction(Auto):
    """From a few dozen rows of correlated features, vector AMP predicted up to 40% worse than a Gaussian prior."""

    least_side = MODERATE


def _search_with_sampler(problem: Problem, start: Guess | None, options: Options) -> Found:
    """Keep the first answer that passes its tests."""
    greedy = None
    clear: Any = np.False_
    coherent: Any = np.False_
    if is_dense(problem.matrix):
        greedy, verdict = try_greedy_search(problem, start, options)
        clear, coherent = on_host(verdict)

    tried = ~clear & ~coherent
    strict = _shorter_side(problem) < MODERATE and greedy is not None
    attempt = partial(try_vector_amp, problem.only_if(tried), start, options, strict, as_start=greedy is not None)
    outcome = branch(tried, attempt, None)  # None if a bare call has passed it over
    amp, failed = (None, np.False_) if outcome is None else outcome

    sampled = on_host(failed) | (~clear & coherent)
    hint = None if amp is None else amp.answer
    average = branch(sampled, lambda: sample_supports(problem.only_if(sampled), start, greedy, options, hint), greedy)

    refitted = clear | sampled
    refit = branch(refitted, lambda: refit_support(problem.only_if(refitted), average, options), None)
    return _choose(refitted, amp, refit)


def _try_dense_answer(problem: Problem, found: Found, options: Options) -> Found:
    """Where the chains have answered, weigh their evidence against that of a Gaussian prior."""
    rest = find_rest(found.rest, SamplerRest)
    if rest is None or options.dense == "never" or not has_dense_rival(problem):
        return found
    sparse = found.answer
    sampled = on_host(sparse.method) == Method.SAMPLER.value
    choice = branch(sampled, lambda: choose_dense_model(problem.only_if(sampled), sparse, rest.average, options), None)
    model, is_better = (None, np.False_) if choice is None else choice  # None if a bare call has passed it over
    is_better = on_host(is_better)
    dense = branch(is_better, partial(fit_dense_model, problem.only_if(is_better), model, sparse, options), None)
    return _choose(is_better, found, dense)


def find_rest(rest: Any, kind: type[Rest]) -> Rest | None:
    """Find where one of the default's engines came to rest, if it can have run."""
    if isinstance(rest, Choice):
        return find_rest(rest.fallback, kind) or find_rest(rest.first, kind)
    return rest if isinstance(rest, kind) else None


def _choose_fallback(problem: Problem) -> Solver:
    """The solver for what vector AMP cannot be trusted with; `Rotated` itself if no other takes the problem."""
    structure = problem.structure
    is_matrix = is_dense(problem.matrix)
    prior = structure.prior
    is_informed = prior.odds is not None or prior.scale is not None or prior.bands is not None
    has_likelihood = structure.observed is not None or (structure.per_row and structure.flat is not None)
    suits_em = not (has_likelihood or structure.positive or is_informed)
    if structure.per_row and suits_em and not takes_noise_atoms(problem):
        return Exact("prune")
    fits_as_matrix = is_matrix or (not suits_em and math.prod(problem.matrix.shape) <= LARGEST_OPERATOR)
    if fits_as_matrix and can_sample(problem.matrix.operator, structure.groups):
        return Sampler()
    if suits_em:
        return Exact("prune") if is_matrix else CovarianceFree()
    return Rotated()


def _may_pass_messages(problem: Problem, fallback: Solver, least_side: int) -> bool:
    structure = problem.structure
    if structure.per_row and isinstance(problem.matrix.operator, Stack):
        return False
    has_slow_fallback = not structure.per_row and not isinstance(fallback, Sampler)
    return _shorter_side(problem) >= least_side or has_slow_fallback


def _shorter_side(problem: Problem) -> int:
    return min(stacked_shape(problem.matrix.operator)[1:])


@compiled
def _search_in_turns(solver: Solver, problem: Problem, start: Guess | None, options: Options) -> Found:
    """The members of a batch take turns in one workspace, and those that are not valid take none."""
    if options.unrolled:
        return solver.search(problem, start, options)
    return only_where(problem.valid, type(solver).search, solver, problem, start, options)


def _choose(fell_back: Flag, first: Found | None, fallback: Found | None) -> Found:
    """An engine that a bare call has passed over is None."""
    if not is_traced(fell_back):
        return cast(Found, fallback if fell_back else first)
    assert first is not None and fallback is not None
    answer = select(fell_back, fallback.answer, first.answer)
    choice = Choice(fell_back=fell_back, first=first.rest, fallback=fallback.rest, findings=answer.findings)
    return Found(answer, choice)
