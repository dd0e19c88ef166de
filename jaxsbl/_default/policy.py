"""What the default does: a quench; vector AMP if that leaves doubt and A is random-like; the sampler for the rest.

Under a transformation these are the branches of one program. A bare call compiles each when it first needs it.
"""

import math

import equinox as eqx

from .._model.prepared import Prepared, is_dense
from .._rules import EM, MacKay, Prune
from .._sampler.average import Average
from .._sampler.layout import can_sample
from .._solvers import CovarianceFree, Exact, Rotated, Solver
from .._solvers.alternation import Alternating
from .._support.arrays import is_traced
from .._support.control import either, or_zeros
from ..operators._internal import stacked_shape
from . import stages
from .stages import Call, Solved

# With fewer rows or columns the sampler takes milliseconds, and had up to 4 dB less error than message passing.
SMALL = 32
# Up to this many, it also takes the problems on which message passing leaves x unrecovered.
MODERATE = 100
# For a model that `CovarianceFree` lacks, an operator with up to this many entries falls back on its matrix.
LARGEST_OPERATOR = 2**24


class Auto(eqx.Module):
    """The default: `Rotated` where it can be trusted, else a sampler of supports, or `CovarianceFree` for an operator.

    The sampler is first run greedily, and its answer is kept if no atom is in doubt. On every route, the variance
    includes the doubt about the support.
    """


def by_default(call: Call) -> tuple[Solved, Average | None]:
    """Also what the sampler found, which counts where it has answered."""
    a, structure = call.a.operator if isinstance(call.a, Prepared) else call.a, call.structure
    side, is_matrix, observed = min(stacked_shape(a)[1:]), is_dense(call.a), structure.observed
    passes_messages = side >= SMALL and (observed is None or observed.weights is None)
    samples = can_sample(a, structure) and (is_matrix or math.prod(a.shape) <= LARGEST_OPERATOR)

    if structure.pools is not None and structure.pools.per_row and not structure.positive:
        return _trying(call, Exact("prune"), passes_messages and observed is not None), None
    if observed is None and is_matrix and samples:
        return _from_a_quench(call, passes_messages, strict=side < MODERATE)
    if observed is None and not structure.positive:
        return _trying(call, Exact("prune") if is_matrix else CovarianceFree(), True), None
    return _from_vector_amp(call, passes_messages) if samples else (stages.alone(Rotated(), call), None)


def _from_a_quench(call: Call, passes_messages: bool, strict: bool) -> tuple[Solved, Average]:
    average, (clear, rivalled) = stages.quenched(call)
    fast, failed = None, ~clear
    if passes_messages:
        fast, failed = stages.on_trial_if(~clear & ~rivalled, Rotated(), call, strict)
        failed |= ~clear & rivalled
    average = either(failed, lambda: stages.sampled(call, average, failed), average)
    return either(clear | failed, lambda: stages.refitted(call, average, clear | failed), fast), average


def _from_vector_amp(call: Call, passes_messages: bool) -> tuple[Solved, Average | None]:
    """For an operator, or under a likelihood. There a quench cannot answer, but it still shows near copies."""
    if not passes_messages:
        average = stages.sampled(call, None, True)
        return stages.refitted(call, average, True), average
    if is_dense(call.a):
        rivalled = stages.quenched(call)[1].rivalled
        fast, failed = stages.on_trial_if(~rivalled, Rotated(), call, False)
        failed |= rivalled
    else:
        fast, failed = stages.on_trial(Rotated(), call, True)
    if fast is not None and not is_traced(failed) and not failed:
        return fast, None
    average = or_zeros(failed, stages.sampled, call, None, failed)
    return either(failed, lambda: stages.refitted(call, average, failed), fast), average


def _trying(call: Call, fallback: Solver, passes_messages: bool) -> Solved:
    if not passes_messages:
        return stages.alone(fallback, call)
    tried, failed = stages.on_trial(Rotated(), call, True)
    return either(failed, lambda: stages.as_fallback(fallback, call, failed), tried)


def check_solver(solver: Solver | Auto, per_row: bool, joint: bool, needs: str | None) -> None:
    """`needs` names a part of the model that only the default's two engines have."""
    if isinstance(solver, Auto):
        return
    name, prunes = type(solver).__name__, isinstance(solver, Exact) and isinstance(solver.rule, Prune)
    if needs and not isinstance(solver, Rotated):
        raise ValueError(f"{needs} needs the default solver or Rotated(), not {name}().")
    if per_row and not (prunes or (isinstance(solver, Rotated) and not joint)):
        raise ValueError(
            "noise_var='per-row' needs the default solver or Exact('prune'), or for one dictionary Rotated(): "
            "the others let it collapse."
        )
    if joint and not isinstance(solver, Exact | Rotated):
        raise ValueError(f"joint_sbl needs the default solver, Rotated() or Exact(), not {name}().")


def turns_groups(solver: Solver | Auto, sparse: bool) -> bool:
    """EM and MacKay's rule need only sums over a group, so their variances can stay exact, in the user's axes."""
    return not (sparse and isinstance(solver, Alternating) and isinstance(solver.rule, EM | MacKay))
