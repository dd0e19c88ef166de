"""What the default does: a greedy search; vector AMP if that leaves doubt and A is random-like; else the sampler.

The sampler's answer gives way to a dense one that has more evidence.
A large operator gets vector AMP if its spectrum is flat; else the sampler on windows; else vector AMP with bands.
Under a transformation these are the branches of one program. A bare call compiles each when it first needs it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import numpy as np

from .._amp.banded import Banded, BandedRest
from .._amp.rotated import AmpRest, Rotated, suits_one_variance, try_vector_amp
from .._core.guess import Guess
from .._core.loop import Options
from .._core.matrix import is_dense
from .._core.problem import Problem
from .._core.report import Findings
from .._core.rotation import rotate
from .._core.solver import Found, Solver
from .._dense.choice import choose_dense_model, has_dense_rival
from .._dense.fit import DenseRest, fit_dense_model, follow_dense_model, with_inclusion_of
from .._em.exact import Exact
from .._numerics.arrays import Flag, frozen, is_traced, on_host, select
from .._numerics.compile import compiled
from .._numerics.control import branch, only_where
from .._sampler.layout import can_sample, takes_noise_atoms
from .._sampler.solver import Sampler, SamplerRest, refit_support, sample_supports, try_greedy_search
from .._sampler.windows.answer import WindowsRest, can_use_windows, follow_windows, survey_for_windows, try_windows
from .._solution import Method
from ..operators._wrappers import Stack, stacked_shape

# With fewer rows or columns the sampler takes milliseconds, and had up to 4 dB less error than message passing.
SMALL = 32
# Up to this many, it also takes the problems on which message passing leaves x unrecovered.
MODERATE = 100
# An operator with up to this many entries falls back on its matrix, which the sampler can solve whatever it is like.
MODERATE_OPERATOR = 2**22
# For a model that the windows lack, so does one with up to this many.
LARGE_OPERATOR = 2**24

Rest = TypeVar("Rest")
Search = Callable[[Problem, Guess | None, Options], Found]


class Choice(NamedTuple):
    """Where each of two engines came to rest, and which has answered. Each member of a batch chooses for itself."""

    fell_back: Flag
    first: Any
    fallback: Any
    findings: Findings


class Auto(Solver):
    """The default: `Rotated` where it can be trusted, else `Sampler`. On a large operator both go matrix-free.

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
        if type(fallback) is Rotated or not may_pass_messages:
            return fallback.search(problem, start, options)
        amp, failed = try_vector_amp(problem, start, options, strict=False, as_start=False)
        search = _search_uneven_operator if isinstance(fallback, Banded) else partial(_search_in_turns, fallback)
        return _fall_back(on_host(failed), amp, search, problem, start, options)

    def follow(self, problem: Problem, rest: Any, options: Options) -> Findings:
        if isinstance(rest, DenseRest):
            return follow_dense_model(problem, rest)
        if isinstance(rest, WindowsRest):
            return follow_windows(problem, rest, options)
        if isinstance(rest, AmpRest):
            return Rotated().follow(problem, rest, options)
        if isinstance(rest, BandedRest):
            return Banded().follow(problem, rest.amp, options)
        if not isinstance(rest, Choice):
            return _choose_fallback(problem).follow(problem, rest, options)

        def follow_where(chosen: Flag, own: Any, otherwise: Findings) -> Findings:
            if isinstance(own, Choice):  # which has branches of its own
                return select(chosen, self.follow(problem.only_if(chosen), own, options), otherwise)
            return branch(chosen, lambda: self.follow(problem.only_if(chosen), own, options), otherwise)

        if isinstance(rest.fallback, DenseRest):  # whose inclusion is the sampler's
            sparse = self.follow(problem, rest.first, options)
            return with_inclusion_of(sparse, follow_where(rest.fell_back, rest.fallback, otherwise=sparse))
        findings = follow_where(~rest.fell_back, rest.first, otherwise=rest.findings)
        return follow_where(rest.fell_back, rest.fallback, otherwise=findings)


class AutoForPrediction(Auto):
    """From a few dozen rows of correlated features, vector AMP predicted up to 40% worse than a Gaussian prior."""

    least_side = MODERATE


class RotatedOrBanded(Auto):
    """What `Rotated` stands for on an operator whose spectrum may be uneven."""

    rotated: Rotated

    def search(self, problem: Problem, start: Guess | None, options: Options) -> Found:
        uneven = on_host(_is_uneven(problem))
        flat = branch(~uneven, partial(self.rotated.search, problem.only_if(~uneven), start, options), None)
        return _fall_back(uneven, flat, Banded(self.rotated.damping).search, problem, start, options)


@compiled
def _is_uneven(problem: Problem) -> Flag:
    return ~suits_one_variance(rotate(frozen(problem.matrix), rough=False))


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


def _search_uneven_operator(problem: Problem, start: Guess | None, options: Options) -> Found:
    """Use windows if the columns overlap only their neighbours and x is sparse, and else vector AMP with bands."""
    survey = survey_for_windows(problem) if can_use_windows(problem) else None
    if survey is None:
        return Banded().search(problem, start, options)
    overlaps, are_local = survey
    are_local = on_host(are_local)
    outcome = branch(are_local, partial(try_windows, problem.only_if(are_local), overlaps, start, options), None)
    windows, failed = (None, np.False_) if outcome is None else outcome  # None if a bare call has passed it over
    return _fall_back(on_host(failed) | ~are_local, windows, Banded().search, problem, start, options)


def _try_dense_answer(problem: Problem, found: Found, options: Options) -> Found:
    """Where the chains have run to their end, weigh their evidence against that of a Gaussian prior."""
    rest = find_rest(found.rest, SamplerRest)
    if rest is None or options.dense == "never" or not has_dense_rival(problem):
        return found
    sparse = found.answer
    sampled = (on_host(sparse.method) == Method.SAMPLER.value) & on_host(rest.average.finished)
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
    if (is_matrix or _may_form_matrix(problem)) and can_sample(problem.matrix.operator, structure.groups):
        return Sampler()
    if not is_matrix:
        return Banded()
    return Exact("prune") if suits_em else Rotated()


def _may_form_matrix(problem: Problem) -> bool:
    """An operator with bands stands for images in a basis, which have too many atoms for the sampler."""
    if problem.matrix.operator.column_bands() is not None:
        return False
    return math.prod(problem.matrix.shape) <= (MODERATE_OPERATOR if can_use_windows(problem) else LARGE_OPERATOR)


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


def _fall_back(
    failed: Flag, first: Found | None, search: Search, problem: Problem, start: Guess | None, options: Options
) -> Found:
    """Keep the `first` answer, or where it has `failed` take that of another `search`."""
    return _choose(failed, first, branch(failed, partial(search, problem.only_if(failed), start, options), None))


def _choose(fell_back: Flag, first: Found | None, fallback: Found | None) -> Found:
    """An engine that a bare call has passed over is None."""
    if not is_traced(fell_back):
        return cast(Found, fallback if fell_back else first)
    assert first is not None and fallback is not None
    answer = select(fell_back, fallback.answer, first.answer)
    choice = Choice(fell_back=fell_back, first=first.rest, fallback=fallback.rest, findings=answer.findings)
    return Found(answer, choice)
