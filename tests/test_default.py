"""The default solver: its accuracy, its choice of method, and its honesty. One shape, so that it compiles once."""

import functools

import jax
import numpy as np
import pytest
import reference as ref
import scipy.linalg
from reference import error

import jaxsbl
from jaxsbl import Exact, Method, Rotated, Status
from jaxsbl._amp.rotated import try_vector_amp
from jaxsbl._api.inputs import check_data, check_options
from jaxsbl._core.matrix import scale_columns
from jaxsbl._core.pose import pose_problem
from jaxsbl._core.rotation import rotate
from jaxsbl._numerics.compile import compiled
from jaxsbl.operators import Dense

M, N = 120, 240
RNG = np.random.default_rng(0)
WHITE = RNG.standard_normal((M, N))
RANDOM = {
    "iid": WHITE,
    "correlated": ref.problem(M, N, rho=0.9).a,
    "mean": WHITE + 10,
    "low rank": RNG.standard_normal((M, 90)) @ WHITE[:90],
    "ill-conditioned": np.geomspace(1, 1e-3, M)[:, None] * WHITE,
    "orthonormal rows": np.linalg.qr(WHITE.T)[0].T,
}
STRUCTURED = {
    "bumps": ref.bumps(M, N, 3),
    "narrow bumps": ref.bumps(M, N, 1),
    "Fourier frame": ref.fourier_frame(M, N),
    "steps": np.tril(np.ones((N, N)))[1::2] + 0.3 * np.eye(M, N, 1),
    "blocks": scipy.linalg.block_diag(WHITE[:80, :60], WHITE[:40, 60:]),
    "near duplicates": np.hstack([WHITE[:, :120], WHITE[:, :120] + 0.05 * WHITE[:, 120:]]),
}


def gap(solution, p):
    return ref.db(solution.mean, p.x) - ref.least_squares_db(p)


@pytest.mark.parametrize("known", [True, False], ids=["known noise", "learned noise"])
@pytest.mark.parametrize("name", RANDOM)
def test_random_matrices_take_the_fast_paths(name, known):
    """Three atoms are for the greedy search, but message passing must manage them too."""
    for seed, k, solver, method in [
        (0, 3, None, "greedy"),
        (0, 3, Rotated(), "rotated"),
        (1, 10, Rotated(), "rotated"),
        (2, 20, Rotated(), "rotated"),
    ]:
        p = ref.measure(RANDOM[name], k, 70, seed)
        solution = jaxsbl.sbl(p.a, p.y, p.v if known else None, solver=solver)
        assert solution.method_name == method and solution.converged
        assert gap(solution, p) < 4 and 0.5 < solution.noise_var / p.v < 1.5


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", [name for name in STRUCTURED if name != "steps"])
def test_structured_dictionaries_are_solved_exactly(name, dtype):
    for seed in range(2):
        p = ref.measure(STRUCTURED[name], 3, 75, seed)
        solution = jaxsbl.sbl(p.a.astype(dtype), p.y.astype(dtype), p.v)
        assert solution.method_name in ("greedy", "sampler") and solution.converged and solution.mean.dtype == dtype
        assert gap(solution, p) < 4


@pytest.mark.parametrize("name", STRUCTURED)
def test_the_fast_solver_alone_never_passes_off_a_wrong_answer(name):
    solve = jax.jit(jaxsbl.sbl)
    for seed in range(4):
        p = ref.measure(STRUCTURED[name], 4, 80, seed)
        solution = solve(p.a, p.y, p.v, solver=Rotated())
        assert not solution.converged or gap(solution, p) < 6


def test_message_passing_objects_to_a_dependent_support():
    """A common mean hides the frame from the tests on A, so only the test on the support can object."""
    a = ref.fourier_frame(M, N) + 1.0
    survey, statuses = jaxsbl.prepare(a).survey, []
    assert survey.coherence < 0.8 and not survey.local
    for seed in range(6):
        p = ref.measure(a, 4, 90, seed)
        statuses.append((fast := jax.jit(jaxsbl.sbl)(p.a, p.y, p.v, solver=Rotated())).status)
        assert error(fast.mean, p.x) < 1e-4 or not fast.converged  # a cluster in place of an atom leaves about 0.3
        assert error(jaxsbl.sbl(p.a, p.y, p.v).mean, p.x) < 1e-4
    assert Status.UNRELIABLE in statuses


@pytest.mark.slow
def test_a_dense_signal_on_a_tall_matrix_gets_the_right_total_variance():
    """Nine coefficients in ten are active. They share one τ, so only the total can match the exact posterior's."""
    p = ref.problem(300, 100, 90, 40)
    solution = jaxsbl.sbl(p.a, p.y, p.v)
    exact = ref.kronecker_posterior(p.a, p.y, np.array(solution.gamma), p.v)[1]
    assert solution.method_name == "rotated"
    assert solution.variance.sum() == pytest.approx(exact.sum(), rel=0.05)


def test_a_large_flat_matrix_is_not_rotated_even_beside_one_that_is():
    """Near the phase transition too, where the mean wanders for a hundred steps before it falls into place."""
    cases = [ref.problem(400, 800, k, 60, rho=rho) for k, rho in [(160, 0.0), (215, 0.0), (160, 0.8)]]
    solve = functools.partial(jaxsbl.sbl, solver=Rotated())
    batch = jax.vmap(solve)(*(np.stack([getattr(p, part) for p in cases]) for part in "ayv"))
    for p, mean in zip(cases, batch.mean, strict=True):
        alone = solve(p.a, p.y, p.v)
        assert gap(alone, p) < 3 and error(mean, alone.mean) < 1e-4
    prepare = compiled(lambda a: rotate(scale_columns(Dense(a)), rough=True))
    bases = [np.asarray(prepare(p.a).basis) for p in cases[1:]]
    assert [np.array_equal(basis, np.eye(400)) for basis in bases] == [True, False]


def test_the_exact_search_holds_up_near_the_phase_transition():
    """Searching with MacKay's update alone, under half of these are recovered."""
    cases = [ref.measure(RANDOM["ill-conditioned"], 45, 70, seed) for seed in range(6)]
    assert sum(gap(jaxsbl.sbl(p.a, p.y, p.v, solver=Exact("prune")), p) < 6 for p in cases) >= 5


@pytest.mark.slow
def test_a_chain_goes_on_from_message_passing_where_cooling_alone_fails():
    """The columns are too coherent for vector AMP to answer, also if it is told to take all its steps."""
    for seed, options in [(1, {}), (3, {}), (4, {}), (4, dict(tol=0.0, max_steps=300))]:
        p = ref.problem(160, 800, 58, 60, seed, rho=0.9)
        solution = jaxsbl.sbl(p.a, p.y, p.v, **options)
        assert solution.method_name == "sampler" and gap(solution, p) < 2


@pytest.mark.slow
def test_untrusted_message_passing_takes_steps_only_to_start_a_chain():
    p = ref.problem(160, 800, 58, 60, 1, rho=0.9)
    data = check_data(p.a, p.y, p.v, None, name="y", frames=False)
    problem, _ = pose_problem(data, False)
    for as_start in (False, True):
        tried, failed = try_vector_amp(problem, None, check_options(None, None, np.float64), False, as_start)
        assert failed and (tried.answer.steps > 0) == as_start


def test_clustered_supports_converge():
    a = RANDOM["correlated"]
    x = np.zeros(N)
    x[100:106] = 1.0
    solution = jaxsbl.sbl(a, a @ x + 1e-4 * WHITE[:, 0], 1e-8)
    assert solution.converged and error(solution.mean, x) < 1e-3


@pytest.mark.parametrize("name", ["iid", "bumps"])
@pytest.mark.parametrize("noise_var", [0.0, None])
def test_noise_free_data(name, noise_var):
    p = ref.measure((RANDOM | STRUCTURED)[name], 4, np.inf)
    solution = jaxsbl.sbl(p.a, p.y, noise_var)
    assert solution.converged and error(solution.mean, p.x) < 1e-9
    np.testing.assert_array_equal(solution.support, p.x != 0)


def test_the_answer_is_the_posterior_at_its_own_hyperparameters():
    p = ref.measure(RANDOM["correlated"], 20, 40)
    solution = jaxsbl.sbl(p.a, p.y, p.v, tol=1e-20)
    assert solution.method_name == "rotated"
    mean, variance, _ = ref.kronecker_posterior(p.a, p.y, np.array(solution.gamma), p.v)
    assert error(solution.mean, mean) < 1e-7 and solution.noise_var == p.v
    assert 0.7 < np.median(solution.variance[solution.support] / variance[solution.support]) < 1.4
    for part in (solution.gamma, solution.mean):
        np.testing.assert_array_equal(part != 0, solution.support)
    assert 18 <= solution.support.sum() <= 24 and solution.variance.all()


def test_error_bars_cover_the_truth():
    scores = []
    for seed in range(10):
        p = ref.measure(WHITE, 20, 50, seed)
        solution = jaxsbl.sbl(p.a, p.y, p.v)
        both = solution.support & (p.x != 0)
        scores += list((solution.mean - p.x)[both] / np.sqrt(solution.variance[both]))
    assert 0.85 < np.std(scores) < 1.2


def test_units_and_order_do_not_matter():
    p = ref.measure(RANDOM["correlated"], 30, 50)
    order, units = RNG.permutation(N), 10 ** RNG.uniform(-5, 5, N)
    plain, moved = jaxsbl.sbl(p.a, p.y, p.v), jaxsbl.sbl((p.a * units)[:, order], 1e-9 * p.y, 1e-18 * p.v)
    assert plain.method_name == "rotated" and error(1e9 * moved.mean * units[order], plain.mean[order]) < 1e-5


@pytest.mark.parametrize("k, method", [(12, "greedy"), (48, "rotated")])
def test_warm_starts(k, method):
    p, other = ref.measure(WHITE, k, 60), ref.measure(WHITE, k, 60, seed=1)
    cold = jaxsbl.sbl(p.a, p.y, p.v)
    warm = jaxsbl.sbl(p.a, p.y, p.v, start=cold)
    assert cold.method_name == warm.method_name == method and warm.inner_steps < cold.inner_steps
    assert warm.steps <= 5 and error(warm.mean, cold.mean) < 1e-3
    assert gap(jaxsbl.sbl(other.a, other.y, other.v, start=cold), other) < 3


@pytest.mark.slow
def test_a_prepared_matrix_serves_every_solver():
    p = ref.measure(RANDOM["correlated"], 10, 40)
    prepared = jaxsbl.prepare(p.a)
    assert prepared.shape == (M, N)
    for solver in (None, jaxsbl.GGAMP(), jaxsbl.Exact()):
        plain, ready = (jaxsbl.sbl(a, p.y, 3 * p.v, solver=solver) for a in (p.a, prepared))
        assert error(ready.mean, plain.mean) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(M, N), (300, 100)], ids=["wide", "tall"])
def test_complex_frames_with_nothing_known(shape):
    for beta in (0.9, -0.5):
        p = ref.problem(*shape, 50, 30, rho=0.7, complex_=True, frames=5, beta=beta)
        solution = jaxsbl.tsbl(p.a, p.y)
        assert solution.method == Method.ROTATED and gap(solution, p) < 1.5 and solution.support.sum() < 65
        assert solution.beta == pytest.approx(beta, abs=0.1) and solution.noise_var == pytest.approx(p.v, rel=0.2)


@pytest.mark.slow
def test_correlation_helps_at_low_snr():
    """The weak modes of correlated frames lie below the noise, which must not count against a coefficient."""
    p = ref.problem(M, N, 48, 15, rho=0.5, frames=8, beta=0.9)
    independent, known, learned = (jaxsbl.tsbl(p.a, p.y, *given) for given in [(p.v, 0.0), (p.v, 0.9), ()])
    assert max(ref.db(known.mean, p.x), ref.db(learned.mean, p.x)) < ref.db(independent.mean, p.x)
    assert learned.beta == pytest.approx(0.9, abs=0.05)


def test_running_out_of_steps_is_reported():
    p = ref.measure(WHITE, 20, 50)
    with pytest.warns(jaxsbl.ConvergenceWarning, match="Raise max_steps"):
        solution = jaxsbl.sbl(p.a, p.y, p.v, max_steps=3)
    assert solution.status == Status.MAX_STEPS and solution.steps == 3


@pytest.mark.slow
def test_a_search_that_is_cut_short_does_not_prolong_the_refit():
    p = ref.measure(STRUCTURED["bumps"], 12, 30)
    with pytest.warns(jaxsbl.ConvergenceWarning, match="Raise max_steps"):
        solution = jaxsbl.sbl(p.a, p.y, p.v, max_steps=20)
    assert solution.method_name == "sampler" and solution.steps < 20


def test_vector_amp_takes_single_steps_in_a_compiled_loop():
    p = ref.problem(M, N, snr_db=40)
    state = jax.lax.while_loop(lambda s: s.running, jaxsbl.step, jaxsbl.init(p.a, p.y, p.v, solver=Rotated()))
    assert state.run.status == Status.CONVERGED
    assert error(state.solution().mean, p.x) < 0.005


def test_a_coefficient_that_flickers_at_zero_does_not_block_convergence():
    """Among many coefficients, one is always being switched off just as another is switched on."""
    p = ref.problem(snr_db=40)
    state = jax.lax.while_loop(lambda s: s.running, jaxsbl.step, jaxsbl.init(p.a, p.y, p.v, solver=Exact("prune")))
    problem, last = state.algorithm.problem, state.run.state
    unused = np.argmin(last.expected.fit / last.expected.cost)
    hyper = last.hyper._replace(gamma=last.hyper.gamma.at[unused].set(1e-3 / last.expected.cost[unused]))
    following, _, content = state.algorithm.rule.update(problem, hyper, last.expected, last.schedule, 0.0)
    assert content and following.gamma[unused] == 0


@pytest.mark.slow
def test_a_learned_correlation_does_not_stick_at_one():
    for seed in range(4):
        p = ref.problem(M, N, 40, 20, seed, rho=0.5, frames=8, beta=0.99)
        assert jaxsbl.tsbl(p.a, p.y).noise_var == pytest.approx(p.v, rel=0.3)


def solve_each(cases, noise_factor, **options):
    """Each case's dB above least squares on the true support, and the solutions. None learns the noise."""
    a, y, v = (np.stack([getattr(p, part) for p in cases]) for part in "ayv")
    batch = jax.vmap(lambda a, y, v: jaxsbl.sbl(a, y, noise_factor and noise_factor * v, **options))(a, y, v)
    gaps = [ref.db(mean, p.x) - ref.least_squares_db(p) for mean, p in zip(batch.mean, cases, strict=True)]
    return np.array(gaps), batch


@pytest.mark.slow
@pytest.mark.parametrize("name, k", [("iid", 72), ("low rank", 45)])
def test_across_the_phase_transition_converged_means_right(name, k):
    cases = [ref.measure(RANDOM[name], k + shift, 70, seed) for seed in range(3) for shift in (-10, 0, 15)]
    batch = [jax.jit(jaxsbl.sbl)(p.a, p.y, p.v) for p in cases]
    right = [gap(solution, p) < 15 for solution, p in zip(batch, cases, strict=True)]
    assert [solution.status for solution in batch] == [Status.CONVERGED if ok else Status.AMBIGUOUS for ok in right]
    assert 0 < sum(right) < len(right)


@pytest.mark.parametrize("solver", [None, Exact(), jaxsbl.GGAMP()], ids=["default", "exact", "ggamp"])
def test_a_signal_that_is_not_sparse_is_reported(solver):
    p = ref.measure(WHITE, N, 60)
    with pytest.warns(jaxsbl.ConvergenceWarning):
        solution = jaxsbl.sbl(p.a, p.y, p.v, solver=solver, tol=1e-8)
    assert solution.status in (Status.AMBIGUOUS, Status.UNRELIABLE) and error(p.a @ solution.mean, p.y) < 0.01


@pytest.mark.slow
def test_the_exact_search_recovers_as_many_signals_as_em():
    cases = [ref.problem(45, 300, 15, 60, seed) for seed in range(24)]
    em, _ = solve_each(cases, 3, solver=Exact("em"), max_steps=300)
    ours, _ = solve_each(cases, 1)
    assert np.sum(ours < 10) >= np.sum(em < 10) - 1 > 10


@pytest.mark.slow
def test_a_learned_noise_level_does_not_hide_a_small_ill_conditioned_problem():
    """If coefficients are dropped while σ² is still high, σ² stays a thousand times too large."""
    a = np.geomspace(1, 0.01, 50)[:, None] * WHITE[:50, :100]
    cases = [ref.measure(a, 18, 60, seed) for seed in range(12)]
    gaps, batch = solve_each(cases, None)
    assert np.sum(gaps < 6) >= 10 and 0.7 < np.median(batch.noise_var / np.array([p.v for p in cases])) < 1.3


@pytest.mark.slow
def test_a_learned_noise_level_does_not_collapse_among_many_columns():
    cases = [ref.problem(40, 400, 4, 20, seed) for seed in range(16)]
    _, batch = solve_each(cases, None)
    assert np.sum(np.abs(np.log(batch.noise_var / np.array([p.v for p in cases]))) < 1) >= 14


def test_em_is_not_called_ambiguous_for_the_zeros_it_has_yet_to_shrink():
    """With few rows and a loose tolerance, it stops while the unused γ still take up most of the measurements."""
    p = ref.problem(75, 500, 22, 60)
    solution = jaxsbl.sbl(p.a, p.y, 3 * p.v, solver=Exact("em"), tol=1e-10)
    assert solution.converged and gap(solution, p) < 4


def test_a_complex_matrix_of_several_blocks_gets_orthogonal_rows():
    a = ref.problem(270, 300, complex_=True).a
    rows = np.asarray(jaxsbl.prepare(a).operator.to_dense())
    np.testing.assert_allclose(rows @ rows.conj().T, np.diag(np.linalg.eigvalsh(a @ a.conj().T)), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("shape, frames", [((500, 1000), ()), ((200, 20000), (3,)), ((4000, 300), ())])
def test_large_problems_trace_in_the_default_precision(shape, frames):
    """Some branches exist only above a size, and under `jit` all of them are traced."""
    a, y = (jax.ShapeDtypeStruct(size, np.float32) for size in (shape, (shape[0], *frames)))
    with jax.enable_x64(False):
        mean = jax.eval_shape(jaxsbl.tsbl, a, y).mean
    assert mean.shape == (shape[1], *frames) and mean.dtype == np.float32
