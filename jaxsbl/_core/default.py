"""What the default does: a quench; vector AMP if that leaves doubt and A is random-like; the sampler for the rest.

Under a transformation these are the branches of one program. A bare call compiles each when it first needs it.
"""

import math
from functools import partial

import equinox as eqx
import numpy as np

from .._amp.rotated import Rotated
from .._em.covariance_free import CovarianceFree
from .._em.exact import Exact
from .._numerics.arrays import is_traced, on_host
from .._numerics.compile import compiled
from .._numerics.control import either
from .._numerics.scalars import Flag
from .._pickling import Pickled
from .._sampler.average import Average
from .._sampler.layout import can_sample
from .._sampler.quench import Verdict
from ..operators._wrappers import stacked_shape
from . import stages
from .calls import Call, Solved, alone
from .prepared import Prepared, is_dense, scaled_in_place
from .solver import Solver

# With fewer rows or columns the sampler takes milliseconds, and had up to 4 dB less error than message passing.
SMALL = 32
# Up to this many, it also takes the problems on which message passing leaves x unrecovered.
MODERATE = 100
# For a model that `CovarianceFree` lacks, an operator with up to this many entries falls back on its matrix.
LARGEST_OPERATOR = 2**24


class Auto(Pickled, eqx.Module):
    """The default: `Rotated` where it can be trusted, else a sampler of supports, or `CovarianceFree` for an operator.

    The sampler is first run greedily, and its answer is kept if no atom is in doubt. Whichever answers, the
    variance includes the doubt about the support.
    """


def by_default(call: Call) -> tuple[Solved, Average | None]:
    """Also what the sampler found, which counts where it has answered."""
    return _in_one_program(call) if is_traced(call) else _in_stages(call)


@compiled
def _in_one_program(call: Call) -> tuple[Solved, Average | None]:
    return _in_stages(call._replace(a=scaled_in_place(call.a)) if call.structure.observed is None else call)


def _in_stages(call: Call) -> tuple[Solved, Average | None]:
    a, structure = call.a.operator if isinstance(call.a, Prepared) else call.a, call.structure
    side, is_matrix, observed = min(stacked_shape(a)[1:]), is_dense(call.a), structure.observed
    passes_messages = side >= SMALL and (observed is None or observed.weights is None)
    gaussian = observed is None and not structure.positive

    if structure.pools is not None and structure.pools.per_row and not structure.positive:
        return _falling_back(call, Exact("prune"), passes_messages and observed is not None), None
    if can_sample(a, structure) and (is_matrix or (not gaussian and math.prod(a.shape) <= LARGEST_OPERATOR)):
        return _sampling(call, passes_messages, strict=side < MODERATE and is_matrix and observed is None)
    if gaussian:
        return _falling_back(call, Exact("prune") if is_matrix else CovarianceFree(), True), None
    return alone(Rotated(), call), None


def _sampling(call: Call, passes_messages: bool, strict: bool) -> tuple[Solved, Average | None]:
    quenches = is_dense(call.a) and (passes_messages or call.structure.observed is None)
    quenched, verdict = stages.quenched(call) if quenches else (None, Verdict(*np.zeros(2, bool)))
    clear, rivalled = on_host(verdict)
    if not passes_messages:
        average = either(~clear, partial(stages.sampled, call, quenched), quenched)
        return stages.refitted(call, average, True), average

    tried = ~clear & ~rivalled
    trial = partial(stages.on_trial, Rotated(), call, strict=strict, as_start=quenched is not None)
    fast, failed = either(tried, trial, None) or (None, tried)
    failed = on_host(failed) | (~clear & rivalled)
    average = either(failed, partial(_sampled_after, call, quenched, fast), quenched)
    return either(clear | failed, partial(stages.refitted, call, average), fast), average


def _sampled_after(call: Call, quenched: Average | None, fast: Solved | None, wanted: Flag | bool) -> Average:
    last = quenched if quenched is None or fast is None else stages.handed_over(call, quenched, fast)
    return stages.sampled(call, last, wanted)


def _falling_back(call: Call, fallback: Solver, passes_messages: bool) -> Solved:
    if not passes_messages:
        return alone(fallback, call)
    tried, failed = stages.on_trial(Rotated(), call, True)
    return either(on_host(failed), partial(stages.as_fallback, fallback, call), tried)
