"""What the default does: a quench; vector AMP if that leaves doubt and A is random-like; the sampler for the rest.

Under a transformation these are the branches of one program. A bare call compiles each when it first needs it.
"""

import equinox as eqx

from .._model.prepared import Prepared, is_dense
from .._rules import EM, MacKay, Prune
from .._sampler.layout import can_sample
from .._solution import Solution
from .._solvers import CovarianceFree, Exact, Rotated, Solver
from .._solvers.alternation import Alternating
from .._support.control import either
from ..operators._internal import stacked_shape
from . import stages
from .stages import Call

# With fewer rows or columns the sampler takes milliseconds, and had up to 4 dB less error than message passing.
SMALL = 32
# Up to this many, it also takes the problems on which message passing leaves x unrecovered.
MODERATE = 100


class Auto(eqx.Module):
    """The default: `Rotated` where it can be trusted, else a sampler of supports, or `CovarianceFree` for an operator.

    The sampler is first run greedily, and its answer is kept if no atom is in doubt. On every route, the variance
    includes the doubt about the support.
    """


def by_default(call: Call) -> Solution:
    a, pools = call.a.operator if isinstance(call.a, Prepared) else call.a, call.structure.pools
    if pools is not None and pools.per_row:
        return stages.alone(Exact("prune"), call)
    if not is_dense(call.a) or not can_sample(a, call.structure):
        tried, failed = stages.on_trial(Rotated(), call, True)
        fallback = Exact("prune") if is_dense(call.a) else CovarianceFree()
        return either(failed, lambda: stages.as_fallback(fallback, call, failed), tried)

    average, (clear, rivalled) = stages.quenched(call)
    fast, failed = None, ~clear
    if (side := min(stacked_shape(a)[1:])) >= SMALL:
        fast, failed = stages.on_trial_if(~clear & ~rivalled, Rotated(), call, strict=side < MODERATE)
        failed |= ~clear & rivalled
    average = either(failed, lambda: stages.sampled(call, average, failed), average)
    return either(clear | failed, lambda: stages.refitted(call, average, clear | failed), fast)


def check_solver(solver: Solver | Auto, per_row: bool, joint: bool) -> None:
    if isinstance(solver, Auto):
        return
    if per_row and not (isinstance(solver, Exact) and isinstance(solver.rule, Prune)):
        raise ValueError("noise_var='per-row' needs the default solver or Exact('prune'): the others let it collapse.")
    if joint and not isinstance(solver, Exact | Rotated):
        raise ValueError(f"joint_sbl needs the default solver, Rotated() or Exact(), not {type(solver).__name__}().")


def turns_groups(solver: Solver | Auto, sparse: bool) -> bool:
    """EM and MacKay's rule need only sums over a group, so their variances can stay exact, in the user's axes."""
    return not (sparse and isinstance(solver, Alternating) and isinstance(solver.rule, EM | MacKay))
