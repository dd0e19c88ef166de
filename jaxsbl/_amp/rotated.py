"""The fast solver: vector AMP on the rotated problem (UᴴA, Uᴴy), which has the same posterior and orthogonal rows.

The run averages over γ. For exact zeros it runs once more, with the likely γ held: the refit.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact
from numpy.typing import ArrayLike

from .._core.frames import Moments
from .._core.gaussian import MOST_MISFIT, fits_like_noise
from .._core.guess import Guess
from .._core.implicit import FixedPoint, approach, implicit
from .._core.loop import Options, Run, finish_run, start_run
from .._core.matrix import Prepared, is_dense
from .._core.problem import Hyper, Problem, explain_rows_as_outliers
from .._core.report import Belief, Findings
from .._core.rotation import ROUGH_TOL, Rotation, rotate, rotate_again
from .._core.solver import Found, SteppingSolver
from .._core.survey import MOST_COHERENCE, check_damping, choose_surveyed_damping
from .._numerics.arrays import Flag, Scalar, abs2, divide, frozen, inner, select, sqrt, unrolled_sum
from .._numerics.compile import compiled
from .._numerics.linalg import is_definite
from .._solution import History, Method, Restart, Status
from .iteration import AmpMessages, LinearModel, join_dictionaries, predict_spread, sum_per_mode
from .prior import Mixture, MixtureLogs, add_momentum, make_belief
from .profile import is_in_use
from .run import AmpState, Unknowns, VectorAMP
from .weighing import choose_cosines

# The first θ for independent entries, where damping costs recoveries near the phase transition.
INDEPENDENT_DAMPING = 0.95
# The first θ for orthogonal rows, where columns with at least this cosine need it.
ORTHOGONAL_DAMPING = 0.8
CORRELATED_COSINE = 0.5
# On such columns this share of the last step counts as error. Without it, very sparse x diverged.
RESTLESSNESS = 0.5

# From this cosine between two columns, after levelling, vector AMP is too sure of itself.
MOST_TRUSTED_COHERENCE = 0.88
# An operator is not rotated. If the paper's rule would damp it more than this, its spectrum is too uneven.
FLAT_DAMPING = 0.7
# A run stops once its steps are small beside the error that it admits, so this share of that may show as misfit.
UNFINISHED = 0.01
# Right supports in the paper's families have a least eigenvalue above 0.04, and wrong ones mostly below 1e-4.
LEAST_EIGENVALUE = 0.02
# After a recovery, noise causes over a fifth of the error even at a condition number of 1000.
LEAST_NOISE_SHARE = 0.1


class AmpPoint(NamedTuple):
    unknowns: Unknowns
    refit: AmpMessages | None

    @property
    def noise_var(self) -> Scalar:
        return self.unknowns.noise_var


class AmpRest(NamedTuple):
    point: AmpPoint
    accuracy: Scalar
    dampings: tuple[Scalar, Scalar]  # on which the run and its refit ended
    rotation: Rotation | None  # if the search had to find it


class Rotated(SteppingSolver):
    """The fast solver for random-like matrices. It learns the distribution of γ and averages over it.

    A step takes two products. Before the first, a matrix whose spectrum is not flat takes one eigendecomposition.
    An operator cannot be rotated. Unless its spectrum is close to flat already, each step runs conjugate gradients.

    Args:
        damping: The first θ, in (0, 1]; by default 0.8 to 0.95. It tightens if the run starts to cycle.
    """

    method = Method.ROTATED
    damping: Scalar | None

    def __init__(self, damping: ArrayLike | None = None) -> None:
        self.damping = check_damping(damping)

    def bind(self, problem: Problem, rough: bool = False) -> VectorAMP:
        problem = explain_rows_as_outliers(problem)
        return _set_up(problem.with_matrix(rotate(problem.matrix, rough)), self.damping)

    def search(self, problem: Problem, start: Guess | None, options: Options) -> Found:
        return _search(self, problem, start, options)

    def conclude(self, algorithm: VectorAMP, run: Run, options: Options) -> Found:
        refit = _run_turn(algorithm, options, run, holding=True) if _needs_refit(algorithm, options) else None
        return _make_found(self, algorithm, self.judge(algorithm, run), refit, options)

    def judge(self, amp: VectorAMP, run: Run) -> Run:
        """Give a finished run the status that its tests find."""
        return _judge(amp, run)

    def follow(self, problem: Problem, rest: AmpRest, options: Options) -> Findings:
        amp = self.bind_again(problem, rest)
        return _collect_findings(amp, implicit(AmpStep(amp, rest.dampings), rest.point, rest.accuracy, problem.valid))

    def bind_again(self, problem: Problem, rest: AmpRest) -> VectorAMP:
        """As `bind`, in full precision and in the rows that a search has used."""
        problem = explain_rows_as_outliers(problem)
        known = rest.rotation
        matrix = rotate(problem.matrix, rough=False) if known is None else rotate_again(problem.matrix, known)
        return _set_up(problem.with_matrix(matrix), self.damping)


@compiled
def _search(solver: Rotated, problem: Problem, start: Guess | None, options: Options) -> Found:
    amp = solver.bind(problem, options.rough)
    run, refit = _run_and_refit(amp, options, start_run(amp, start))
    return _with_rotation(_make_found(solver, amp, solver.judge(amp, run), refit, options), problem, amp)


@compiled
def try_vector_amp(
    problem: Problem, start: Guess | None, options: Options, strict: bool, as_start: bool
) -> tuple[Found, Flag]:
    """Search on the default's behalf, and say whether that has failed.

    No step is taken unless A allows an answer, or `as_start` a start for the sampler. If `strict`, the run has failed
    unless it has recovered x.
    """
    solver = Rotated()
    amp = solver.bind(problem, options.rough)
    suited = suits_one_variance(amp.problem.matrix)
    useful = suits_one_variance(amp.problem.matrix, MOST_COHERENCE) if as_start and not options.unrolled else suited
    run = start_run(amp, start)
    run = run._replace(status=jnp.where(run.running & ~useful, Status.UNRELIABLE.value, run.status))
    run, refit = _run_and_refit(amp, options, run)
    run = _judge(amp, run, strict)
    # A few unrolled steps are not meant to converge, so A alone decides.
    passed = suited if options.unrolled else run.settled | (options.takes_all_steps & run.running & suited)
    return _with_rotation(_make_found(solver, amp, run, refit, options), problem, amp), problem.valid & ~passed


def _set_up(problem: Problem, damping: Scalar | None) -> VectorAMP:
    """Vector AMP on a problem whose matrix is surveyed."""
    matrix = problem.matrix
    survey = matrix.survey
    assert survey is not None
    count = survey.orthogonality.size  # of dictionaries
    cosines = choose_cosines(problem)
    overlap = jnp.minimum(jnp.max(survey.coherence) / CORRELATED_COSINE, 1)
    seen = matrix.column_norms > 0
    model = LinearModel(
        a=matrix.operator,
        y=cosines.basis.to_modes(problem.y).reshape(problem.frames, count, -1),
        energies=survey.row_energies.reshape(count, -1),
        phi=survey.orthogonality.reshape(count, 1),
        peak=survey.peakiness.reshape(count, 1),
        restlessness=RESTLESSNESS * overlap,
        seen=seen.reshape(count, -1),
        columns=matrix.seen_columns[:, None],
        say=seen,
        unevenness=jnp.ones_like(overlap),
        usual_slope=None,
        is_matrix=is_dense(matrix),
    )
    if damping is None:
        usual = INDEPENDENT_DAMPING + model.phi * overlap * (ORTHOGONAL_DAMPING - INDEPENDENT_DAMPING)
        damping = jnp.minimum(jnp.min(usual), choose_surveyed_damping(matrix))
    amp = VectorAMP(problem, model, cosines, damping.astype(model.phi.dtype))
    return amp if problem.given.gamma is None else amp.hold(problem.given.gamma)


def _needs_refit(amp: VectorAMP, options: Options) -> bool:
    return options.sparse and amp.gamma is None


def _run_and_refit(amp: VectorAMP, options: Options, run: Run) -> tuple[Run, Run | None]:
    """They are two turns of one loop, so that the step is compiled once."""
    options = options.with_default_steps(Rotated.max_steps)
    if not _needs_refit(amp, options):
        return finish_run(amp, options, run), None

    def turn(runs: tuple[Run, Run], holding: Flag) -> tuple[tuple[Run, Run], History | None]:
        following = _run_turn(amp, options, runs[1], holding)
        return (runs[1], following._replace(history=None)), following.history

    (run, refit), histories = lax.scan(turn, (run, run), jnp.array([False, True]))
    return run._replace(history=jax.tree.map(lambda both: both[0], histories)), refit


def _run_turn(amp: VectorAMP, options: Options, run: Run, holding: Flag | bool) -> Run:
    """Finish the run or, if `holding`, its refit."""
    held = amp.hold(find_belief(amp, run.state.unknowns, sparse=True).gamma, holding)
    progress = select(holding, run.start_refit(run.state)._replace(state=None), run._replace(state=None))
    return finish_run(held, options, progress._replace(state=run.state), quiet=holding)


def _make_found(solver: Rotated, amp: VectorAMP, run: Run, refit: Run | None, options: Options) -> Found:
    point = AmpPoint(run.state.unknowns, None if refit is None else refit.state.unknowns.messages)
    dampings = run.state.watcher.damping, (run if refit is None else refit).state.watcher.damping
    run = run if refit is None else run.count_refit(refit)
    findings = _collect_findings(amp, point)
    support = findings.hyper.gamma > 0 if options.sparse or findings.belief is None else findings.belief.inclusion > 0.5
    return Found(solver.make_answer(findings, support, run), AmpRest(point, run.accuracy, dampings, rotation=None))


def _with_rotation(found: Found, posed: Problem, amp: VectorAMP) -> Found:
    """Keep a rotation that the search has had to find, so that the derivative need not find it again."""
    matrix = amp.problem.matrix
    was_prepared = posed.matrix.survey is not None and not posed.structure.per_row
    if was_prepared or matrix.basis is None or matrix.survey is None:
        return found
    return found._replace(rest=found.rest._replace(rotation=Rotation(matrix.basis, matrix.survey)))


def _collect_findings(amp: VectorAMP, point: AmpPoint) -> Findings:
    unknowns, refit = point
    belief = find_belief(amp, unknowns, sparse=refit is not None) if amp.gamma is None else None
    held = amp if belief is None else amp.hold(belief.gamma)
    posterior = held.held_posterior(unknowns if refit is None else unknowns._replace(messages=refit))
    if belief is not None and refit is None:
        posterior = posterior._replace(mean=belief.mean)

    noise_shape = None
    if (pools := amp.problem.structure.pools) is not None:
        rows = amp.problem.matrix.shape[0] // pools.dictionaries
        noise_shape = jnp.repeat(unknowns.noise_vars[:, 0] / unknowns.noise_var, rows)
    assert held.gamma is not None
    hyper = Hyper(held.gamma, unknowns.noise_var, unknowns.beta)
    return Findings.collect(amp.problem, hyper, posterior, belief, noise_shape, unknowns.sites)


@eqx.filter_jit  # so that it is traced once
def find_belief(amp: VectorAMP, unknowns: Unknowns, sparse: bool, precise: bool = False) -> Belief:
    """The run has learned the mixture, and its messages say how the data see each coefficient."""
    prior = unknowns.prior
    basis = amp.cosines.basis
    restart = Restart(
        levels=prior.levels,
        signed_weights=prior.weights,
        width=jnp.mean(unknowns.messages.width[:, :, 0], axis=1) * amp.model.resumes,
        centre=basis.to_frames(join_dictionaries(unknowns.messages.centre)),
    )
    weighing = amp.weigh(unknowns, precise)
    belief = make_belief(amp.problem, weighing, basis, restart, sparse)
    if amp.problem.ties is not None:
        return belief
    # Behind a column of zeros, the prior is all there is to know.
    chances = weighing.prior_probability.astype(belief.gamma.dtype)
    power = belief.weights * unrolled_sum(prior.weights * prior.gammas) / unrolled_sum(prior.weights[1:])
    zero = jnp.zeros_like(power)
    unseen = unrolled_sum(chances[1:]), chances[0], Moments(zero, power, unknowns.beta * power), zero
    return Belief._make([*select(amp.model.seen[0], belief[:4], unseen), *belief[4:]])


class AmpStep(FixedPoint):
    """One iteration of the run and one of its refit, each with the damping that it ended on."""

    amp: VectorAMP
    dampings: tuple[Scalar, Scalar]

    def update(self, point: AmpPoint) -> AmpPoint:
        unknowns = self.amp.refresh(point.unknowns, self.dampings[0])
        if point.refit is None:
            return AmpPoint(unknowns, None)
        held = self.amp.hold(find_belief(self.amp, unknowns, sparse=True, precise=True).gamma)
        return AmpPoint(unknowns, held.refresh(unknowns._replace(messages=point.refit), self.dampings[1]).messages)

    def units(self, point: AmpPoint) -> AmpPoint:
        messages, _, noise_vars, beta, sites, profile = point.unknowns

        def message_units(messages: AmpMessages) -> AmpMessages:
            sigma = jnp.sqrt(messages.tau)
            s = lax.rsqrt(noise_vars + jnp.mean(messages.variance, axis=2, keepdims=True) * self.amp.model.energies)
            solved = None if messages.solved is None else jnp.ones_like(beta)
            return messages._replace(centre=sigma, s=s, q=1 / sigma, r=sigma, solved=solved)

        unknowns = Unknowns(
            messages=message_units(messages),
            prior=Mixture(jnp.full_like(beta, messages.r.size**-0.5)),  # it acts on every coefficient
            noise_vars=noise_vars,
            beta=1 - beta**2,
            sites=None if sites is None else sites.units,
            profile=None if profile is None else jnp.full_like(beta, (profile.size / messages.r.size) ** 0.5),
        )
        return AmpPoint(unknowns, None if point.refit is None else message_units(point.refit))

    def refine(self, point: AmpPoint, accuracy: Scalar) -> tuple[AmpPoint, Scalar]:
        """The prior still creeps when the mean has settled."""

        def relax(point: AmpPoint, update: AmpPoint, last_step: MixtureLogs) -> tuple[AmpPoint, MixtureLogs]:
            slowing = self.dampings[0] / self.amp.damping
            prior, step = add_momentum(point.unknowns.prior, update.unknowns.prior, last_step, slowing)
            return update._replace(unknowns=update.unknowns._replace(prior=prior)), step

        return approach(self, point, accuracy, relax, jnp.zeros_like(point.unknowns.prior.logs))[0], accuracy


def suits_one_variance(matrix: Prepared, most_coherence: float = MOST_TRUSTED_COHERENCE) -> Flag:
    """Whether A alone allows vector AMP to be trusted, with one variance for all columns."""
    assert matrix.survey is not None
    overlaps = (jnp.max(matrix.survey.coherence) >= most_coherence) | jnp.any(matrix.survey.local)
    return ~overlaps & (choose_surveyed_damping(matrix) > FLAT_DAMPING)


def _judge(amp: VectorAMP, run: Run, strict: bool = False) -> Run:
    """Test a finished run. If `strict`, it is trusted only where it has recovered x."""
    if amp.problem.given.gamma is not None:  # with γ held, the mean at a fixed point is exact on any matrix
        return run
    amp, state = frozen((amp, run.state))
    amp = amp.with_sites(state.unknowns.sites)
    model = amp.model
    messages = state.unknowns.messages
    noise_vars = state.unknowns.noise_vars

    # The error in r comes from the noise, and from the other coefficients.
    gain = 1 / (noise_vars + predict_spread(model, messages))
    sharpness = sum_per_mode(gain * model.energies)
    noise = sum_per_mode(noise_vars * gain * gain * model.energies)
    noise_share = jnp.sum(divide(noise * model.columns, sharpness**2, noise_vars)) / jnp.sum(messages.tau)
    recovered = noise_share >= LEAST_NOISE_SHARE
    # Under a graded prior x need not be sparse, so the small coefficients may well cause most of the error.
    if (profile := state.unknowns.profile) is not None:
        recovered |= is_in_use(amp.problem, profile)
    recovered |= amp.problem.structure.prior.scale is not None

    weights = jnp.mean(divide(model.columns, sharpness) * gain, axis=0, keepdims=True)  # AᴴWA has a unit diagonal
    trusted = suits_one_variance(amp.problem.matrix) & fits_the_data(amp, state) & _is_well_posed(amp, state, weights)
    # A learned σ² takes up a failure, and the variance admits to it.
    ambiguous = ~recovered & (amp.problem.given.noise_var is not None)
    return run.judge(trusted & recovered if strict else trusted, ambiguous)


def fits_the_data(amp: VectorAMP, state: AmpState) -> Flag:
    """Whether the mean leaves no more of y than the noise and its own doubt explain."""
    model = amp.model
    messages, _, noise_vars, *_ = state.unknowns
    squares = abs2(model.y - model.forward(state.mean)) - ROUGH_TOL * abs2(model.y)  # less what float32 could add
    misfit = jnp.sum((jnp.sum(sum_per_mode(squares), axis=0) + amp.problem.leftover.reshape(-1, 1)) / noise_vars)
    determined = jnp.sum(model.seen * jnp.minimum(messages.variance / messages.tau, 1))
    unfinished = UNFINISHED * state.watcher.error / state.unknowns.noise_var
    return fits_like_noise(misfit - unfinished, amp.problem.measurements - determined, MOST_MISFIT)


def _is_well_posed(amp: VectorAMP, state: AmpState, weights: Float[Array, "1 f m"]) -> Flag:
    """Whether the posterior's precision, scaled to a unit diagonal, has no eigenvalue below the least.

    On a structured dictionary, message passing can explain one atom by a cluster of its neighbours. The fit is
    then perfect and the mean barely moves, so only the near dependence of those columns gives it away.
    """
    messages = state.unknowns.messages
    # Under x ≥ 0 the mean does not vanish with r.
    power = abs2(messages.r) + messages.tau if amp.problem.structure.positive else abs2(messages.r)
    # The share of each coefficient's precision that comes from the data.
    share = divide(jnp.sum(inner(state.mean, messages.r), axis=0), jnp.sum(power, axis=0))[None]
    root = sqrt(share)

    def apply_shifted(x: Inexact[Array, "1 f n"]) -> Inexact[Array, "1 f n"]:
        coupled = amp.model.adjoint(weights * amp.model.forward(root * x))
        return (1 - LEAST_EIGENVALUE) * x + root * (coupled - root * x)

    return is_definite(apply_shifted, root**2 * jnp.sign(jnp.sum(state.mean, axis=0, keepdims=True)))
