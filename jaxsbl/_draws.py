"""Joint draws from the default's posterior."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, PRNGKeyArray
from numpy.typing import ArrayLike

from ._amp.decimation import decimate
from ._amp.rotated import AmpRest
from ._api.default import Auto, find_rest
from ._api.inputs import (
    GroupsLike,
    MatrixLike,
    Measurements,
    NoiseLike,
    check_count,
    check_data,
    check_options,
)
from ._api.prior import add_prior
from ._api.solve import complete_options, in_stages, warn_of_failure
from ._core.baseline import Baseline, find_baseline, remove_baseline
from ._core.flat import FlatFit, project_rows
from ._core.frames import count_independent_frames, find_modes
from ._core.gaussian import solve_with_prior
from ._core.groups import GroupAxes
from ._core.loop import Options
from ._core.matrix import unprepare
from ._core.pose import Data, pose_problem
from ._core.problem import Problem
from ._core.report import Answer, Findings, fit_flat_columns, read_data, report
from ._numerics.arrays import (
    abs2,
    divide,
    frozen,
    half_dimension,
    is_traced,
    real_dtype,
    sqrt,
)
from ._numerics.compile import compiled
from ._numerics.control import only_where
from ._numerics.memory import require_memory
from ._prior import Prior
from ._sampler.averaging import Average
from ._sampler.chain import run_chain
from ._sampler.layout import Layout
from ._sampler.refit import AtomHyper, fit_atoms
from ._sampler.rounds import make_surrogate
from ._sampler.schedule import ChainPlan
from ._sampler.solver import Sampler, SamplerRest, prepare_for_sampler
from ._sampler.windows.answer import WindowsRest, prepare_for_windows
from ._sampler.windows.chain import WindowsChain, WindowsState, plan_chain
from ._solution import Method, Solution, has_no_answer

# A chain's first and last few sweeps are not drawn from, so chains shorter than this would waste more.
DRAWS_PER_CHAIN = 25
# Draws by perturbation share each pass over A, up to this many and this many numbers in all.
MOST_AT_ONCE = 25
MOST_NUMBERS = 2**20


class _Source(NamedTuple):
    size: int
    like: Inexact[Array, "t n"]  # one draw
    draw_block: Callable[[PRNGKeyArray], Inexact[Array, "size t n"]]  # in the user's units


class _Rests(NamedTuple):
    """Where the engines came to rest. One that cannot have answered has None."""

    sampler: SamplerRest | None
    windows: WindowsRest | None
    amp: AmpRest | None


class _Changes(NamedTuple):
    """What has been done to the columns, in that order."""

    baseline: Baseline | None
    axes: GroupAxes | None
    flat: FlatFit | None

    def undo(self, key: PRNGKeyArray, x: Inexact[Array, "size t n"]) -> Inexact[Array, "size t n"]:
        if self.flat is not None:
            noise = jax.random.normal(key, (len(x), *self.flat.y.shape), x.dtype)
            x = x.at[..., self.flat.positions].set(jax.vmap(self.flat.fit_given)(x, noise))
        if self.axes is not None:
            x = jax.vmap(self.axes.inverse().turn_means)(x)
        return x if self.baseline is None else jax.vmap(self.baseline.add_to)(x.mT).mT


def sample(
    key: PRNGKeyArray,
    A: MatrixLike,
    y: Measurements,
    noise_var: NoiseLike = None,
    draws: int = 1000,
    *,
    beta: ArrayLike | None = None,
    prior: Prior | None = None,
    groups: GroupsLike = None,
    real: bool = False,
    positive: bool = False,
) -> Inexact[Array, "draws n ..."]:
    """Draw x from the default's posterior. The spread of the draws includes the doubt about the support.

    Args:
        key: A JAX random key.
        A: An (M, N) matrix, an operator, or the result of `prepare`.
        y: The measurements: (M,) or (M, T), or an observation.
        noise_var: The noise variance in any form that `sbl` takes, or None to learn it.
        draws: How many to return.
        beta: The correlation between one frame and the next, or None to learn it.
        prior: What is known about the coefficients.
        groups: The size of blocks of coefficients that share one γ, or a label for each column.
        real: Whether x is real although the data are complex.
        positive: Whether x ≥ 0.

    Returns:
        Joint draws with exact zeros: (draws, N), or (draws, N, T) for T frames. Those that follow each other may be
        correlated. They have no derivatives, and are NaN for bad input under `jit`.
    """
    is_key = isinstance(key, jax.Array) and (jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.dtype == jnp.uint32)
    if not is_key:
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {type(key).__name__}.")
    data = check_data(A, y, noise_var, beta, name="y", frames=True, groups=groups, real=real, positive=positive)
    data = add_prior(data, prior)
    count = check_count("draws", draws)
    _require_room_for_draws(data, count)
    options = complete_options(check_options(None, None, real_dtype(data.y.dtype), sparse=False), Auto(), data)
    options = dataclasses.replace(options, dense="alone")  # where atoms stand out, their draws need exact zeros
    solution, x = in_stages(_solve_and_draw, frozen(data), options, key, count)
    warn_of_failure(data, options, solution, stacklevel=2)
    return x


def _require_room_for_draws(data: Data, count: int) -> None:
    """The draws are copied once."""
    entries = data.a.shape[1] * data.y.size // len(data.y)
    dtype = np.promote_types(data.a.dtype, data.y.dtype)
    require_memory(
        2 * count * entries * (real_dtype(dtype) if data.model.real else dtype).itemsize,
        f"Holding {count:,} draws of {entries:,} numbers",
        "Ask for fewer draws at a time, each time with another key.",
    )


def _solve_and_draw(data: Data, options: Options, key: PRNGKeyArray, count: int) -> tuple[Solution, Array]:
    baseline = find_baseline(data)
    if baseline is not None:
        data, _ = remove_baseline(baseline, data, None)
    problem, axes = pose_problem(data, True)
    answer, rest = Auto().search(problem, None, options)
    rests = _Rests(find_rest(rest, SamplerRest), find_rest(rest, WindowsRest), find_rest(rest, AmpRest))
    # A bare call compiles only the way of drawing that it needs.
    may_perturb = (rests.sampler is None and rests.windows is None) or is_traced(answer)
    flat = _fit_flat_columns(data, problem, answer.findings) if data.model.always is not None else None
    x = _draw(key, problem, answer, rests, _Changes(baseline, axes, flat), count, may_perturb, data.y.ndim)
    return report(answer, data.given, data.model, axes, data.y.ndim), x


_fit_flat_columns = compiled(fit_flat_columns)


@compiled
def _draw(
    key: PRNGKeyArray,
    problem: Problem,
    answer: Answer,
    rests: _Rests,
    changes: _Changes,
    count: int,
    may_perturb: bool,
    ndim: int,
) -> Inexact[Array, "draws n ..."]:
    shape = (count, *problem.zeros.T.shape[:ndim])

    def draw_all(key: PRNGKeyArray, problem: Problem, answer: Answer, rests: _Rests, changes: _Changes) -> Array:
        def by_chains() -> Array:
            if rests.windows is not None:
                return _collect(key, _make_windows_source(problem, rests.windows, count), changes, shape)
            assert rests.sampler is not None
            source = _make_chain_source(problem, answer.findings, rests.sampler.average, count)
            return _collect(key, source, changes, shape)

        def by_perturbation() -> Array:
            source = _make_perturbed_source(problem, answer, rests.amp, changes.flat, count)
            return _collect(key, source, changes, shape)

        if rests.sampler is None and rests.windows is None:
            return by_perturbation()
        was_sampled = (answer.method == Method.SAMPLER.value) | (answer.method == Method.WINDOWS.value)
        return lax.cond(was_sampled, by_chains, by_perturbation) if may_perturb else by_chains()

    lost = has_no_answer(answer.status)
    x = only_where(~lost, draw_all, key, problem, answer, rests, changes)
    return x + jnp.where(lost, jnp.nan, 0).astype(x.dtype)


def _collect(key: PRNGKeyArray, source: _Source, changes: _Changes, shape: tuple[int, ...]) -> Array:
    """Fill an array with blocks of draws, in the user's layout."""

    def add(number: Array, result: Array) -> Array:
        x = source.draw_block(jax.random.fold_in(key, number))
        x = changes.undo(jax.random.fold_in(key, shape[0] + number), x)
        # The last block is moved back to fit.
        return lax.dynamic_update_slice_in_dim(result, x.mT.reshape(-1, *shape[1:]), number * source.size, 0)

    return lax.fori_loop(0, math.ceil(shape[0] / source.size), add, jnp.zeros_like(source.like, shape=shape))


def _make_chain_source(problem: Problem, found: Findings, average: Average, count: int) -> _Source:
    """Where the sampler has answered, short chains go on from its draws, and each sweep gives one."""
    problem = prepare_for_sampler(problem).without_rows(average.missing)
    if average.expansion is not None:
        problem = make_surrogate(problem, average.expansion.make_point(problem)).problem
    layout = Layout.of(problem)
    size = min(count, DRAWS_PER_CHAIN)
    plan = ChainPlan.alone(problem, samples=jnp.int32(size), most_sweeps=jnp.int32(Sampler.max_steps))
    shape = layout.dictionaries, problem.frames, len(average.optimum.atoms) * layout.width

    def draw_block(key: PRNGKeyArray) -> Inexact[Array, "size t n"]:
        start_key, luck_key, *keys = jax.random.split(key, 2 + size)
        start = average.pick_draws(jax.random.uniform(start_key, dtype=found.x_unit.dtype)).sort_atoms()
        end = run_chain(layout, plan, start, jax.random.bits(luck_key, dtype=jnp.uint32).astype(jnp.int32), size)

        def draw_one(own: tuple[Array, PRNGKeyArray]) -> Inexact[Array, "t n"]:
            number, key = own
            sweep = number % end.progress.tallied.astype(jnp.int32)  # with many atoms, a chain takes fewer
            atoms, gamma, noise_vars = jax.tree.map(lambda stack: stack[sweep], end.draws).sort_atoms()
            normal = jax.random.normal(key, shape, problem.y.dtype)
            x = fit_atoms(layout, atoms, AtomHyper(gamma, noise_vars, found.hyper.beta), normal).draw
            assert x is not None
            return found.x_unit * layout.unpack(x, 1, layout.locate_members(atoms))

        return lax.map(draw_one, (jnp.arange(size, dtype=jnp.int32), jnp.stack(keys)))

    return _Source(size, found.posterior.mean, draw_block)


def _make_windows_source(problem: Problem, rest: WindowsRest, count: int) -> _Source:
    """Where the windows have answered, their chain goes on, and each sweep gives a draw."""
    problem = prepare_for_windows(problem)
    chain = WindowsChain.of(problem, rest.overlaps)
    plan = plan_chain(problem, jnp.int32(Sampler.max_steps))
    sampling = rest.end.progress.mode._replace(random=jnp.array(True), tallying=jnp.array(False))

    def sweep(state: WindowsState, key: PRNGKeyArray) -> tuple[WindowsState, Inexact[Array, "t n"]]:
        mode = sampling._replace(levels=state.progress.mode.levels)
        state = chain.advance(plan, state._replace(progress=rest.end.progress._replace(mode=mode)), key)
        return state, problem.x_unit * chain.tiers.basis.to_frames(state.draw.x)

    return _Source(count, problem.zeros, lambda key: lax.scan(sweep, rest.end, jax.random.split(key, count))[1])


def _make_perturbed_source(
    problem: Problem, answer: Answer, amp: AmpRest | None, flat: FlatFit | None, count: int
) -> _Source:
    """Where no chains have answered.

    The γ are drawn first, and then x given them all, which restores the correlations that the data impose. That is
    the posterior mean for a perturbed y and prior mean (Papandreou and Yuille), and so takes only products with A.
    """
    found = answer.findings
    a = unprepare(problem.matrix)
    y, weights = read_data(problem, found, problem.y * problem.y_unit)
    if found.readings is not None:  # the problem's rows were divided by their sizes
        y = divide(y, problem.observed.sizes)
        weights *= problem.observed.sizes
    scales, basis = find_modes(found.hyper.beta, problem.frames)
    y = basis.to_modes(weights * y)
    column_sizes = jnp.mean(weights) * problem.matrix.column_norms

    def apply_adjoint(rows: Inexact[Array, "t m"]) -> Inexact[Array, "t n"]:
        return a.adjoint(weights * (rows if flat is None else project_rows(flat.span, rows)))

    def draw_one(key: PRNGKeyArray) -> Inexact[Array, "t n"]:
        keys = jax.random.split(key, 4)
        belief = found.belief
        if amp is not None:
            belief = lax.cond(
                answer.method == Method.ROTATED.value, lambda: decimate(keys[3], problem, amp), lambda: belief
            )
        widths = jnp.sqrt(scales)[:, None] * _draw_widths(keys[0], problem, found._replace(belief=belief))
        pull = apply_adjoint(y + jax.random.normal(keys[1], y.shape, y.dtype))
        prior_pull = jax.random.normal(keys[2], widths.shape, y.dtype)
        x = solve_with_prior(lambda x: apply_adjoint(weights * a.forward(x)), widths, column_sizes, pull, prior_pull)
        x = basis.to_frames(x)
        return jnp.abs(x) if problem.structure.positive else x

    size = max(min(count, MOST_AT_ONCE, MOST_NUMBERS // found.posterior.mean.size), 1)
    return _Source(size, found.posterior.mean, lambda key: jax.vmap(draw_one)(jax.random.split(key, size)))


def _draw_widths(key: PRNGKeyArray, problem: Problem, found: Findings) -> Float[Array, " n"]:
    """Each √γ, in the user's units: the learned prior's level, given a draw of the coefficient alone."""
    assert found.belief is not None
    keys = jax.random.split(key, 3)
    mean, variance, _ = found.belief.slab
    levels, weights, _, _ = found.belief.restart
    x = mean + sqrt(variance) * jax.random.normal(keys[0], mean.shape[::-1], mean.dtype).T
    widths = jnp.sqrt(levels[:, None] * found.belief.weights)
    deviance = jnp.mean(abs2(x), axis=0) / widths**2 + jnp.log(levels / levels[0])[:, None]
    labels = jnp.arange(x.shape[1])
    if problem.ties is not None:  # a group's members read the same random numbers
        labels = problem.ties.groups.labels
        deviance = problem.ties.groups.total(deviance)
    values = half_dimension(x.dtype) * count_independent_frames(found.hyper.beta, len(x))
    odds = jnp.log(weights[1:, None]) - values * deviance
    level = jnp.argmax(odds + jax.random.gumbel(keys[1], odds.shape, odds.dtype)[:, labels], axis=0)
    present = jax.random.uniform(keys[2], labels.shape, odds.dtype)[labels] < found.belief.inclusion
    chosen = jnp.take_along_axis(jnp.broadcast_to(widths, odds.shape), level[None], axis=0)[0]
    is_gaussian = found.belief.restart.takes_gamma_as_known
    return found.x_unit * jnp.where(is_gaussian, jnp.sqrt(found.hyper.gamma), jnp.where(present, chosen, 0))
