"""The sampler of supports: against enumeration, against NumPy, and on problems whose support is in real doubt."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import scipy.special
import scipy.stats
from reference import error

import jaxsbl
from jaxsbl._api.inputs import check_joint_data
from jaxsbl._api.prior import add_prior
from jaxsbl._core.pose import pose_problem
from jaxsbl._numerics.compile import compiled
from jaxsbl._sampler.chain import start_chain, start_cold
from jaxsbl._sampler.layout import Layout
from jaxsbl._sampler.luck import Luck, read_draw
from jaxsbl._sampler.pairs import move_pair, weigh_pairs
from jaxsbl._sampler.schedule import ChainPlan
from jaxsbl._sampler.solver import prepare_for_sampler
from jaxsbl._sampler.supports import SPARSENESS, SupportPrior
from jaxsbl._sampler.sweep import Sweep, move_atom, renew_tableau, sweep_slots
from jaxsbl._sampler.tableau import choose_room
from jaxsbl._sampler.tiers import find_tiers

solve = jax.jit(jaxsbl.sbl, static_argnames="sparse")


def set_up(data, gamma, atoms=()):
    """A sweep that visits every slot, and a chain's state on some atoms. They all have one γ, in the user's units."""
    problem = prepare_for_sampler(pose_problem(data, False)[0])
    tiers, spectrum = find_tiers(problem)
    layout = Layout.of(problem).with_y(tiers.basis.to_modes(problem.y))
    room = choose_room(layout)
    start = start_cold(layout, room, jnp.zeros_like(layout.y))
    start = start._replace(
        atoms=start.atoms.at[: len(atoms)].set(jnp.array(atoms, jnp.int32)),
        gamma=jnp.full(room, problem.to_group_gamma(gamma / problem.x_unit**2)[0]),
    )
    plan = ChainPlan(samples=jnp.int32(1), push=jnp.array(False), most_sweeps=jnp.int32(0), rival=jnp.array(-jnp.inf))
    state = start_chain(layout, plan, start, spectrum, 0)
    mode = state.progress.mode._replace(slots=jnp.int32(min(layout.groups, room)), tallying=jnp.array(True))
    prior, luck = SupportPrior.of(layout, room), Luck.make_tables(1000)
    return Sweep(layout, layout.compute_own_grams(), tiers, prior, state.sizes, luck, mode, jnp.int32(0)), state


def read_mean(sweep, active):
    x = sweep.layout.unpack(active.tableau.mean, 1, sweep.layout.locate_members(active.atoms))
    return (sweep.tiers.basis.to_frames(x) * sweep.layout.problem.x_unit).T


@compiled
def swept(data, gamma, sweeps):
    """Each support with its mean, and the marginals of all."""
    sweep, state = set_up(data, gamma)
    room = len(state.active.atoms)

    def step(carry, number):
        active, tally = carry
        order = read_draw(sweep.luck.normal, number, room)
        active, tally, _, _ = sweep_slots(sweep._replace(first_draw=number * room), active, tally, order)
        return (active, tally), (active.atoms, read_mean(sweep, active))

    (_, tally), supports = jax.lax.scan(step, (state.active, state.tally), jnp.arange(sweeps, dtype=jnp.int32))
    slab = jax.tree.map(lambda x: x.reshape(*x.shape[:2], x.shape[2] * x.shape[3]), tally.slab)
    mean, variance, _ = sweep.layout.unpack_moments(slab)
    unit = sweep.layout.problem.x_unit
    return *supports, tally.weight / sweeps, (mean * unit).T, (variance * unit**2).T


def tiered_covariance(beta, frames):
    """The AR(1) covariance, with its eigenvalues averaged within each tier."""
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(ref.toeplitz(beta, frames)))
    tiers = np.split(values, {1: [], 2: [1], 5: [1, 2]}[frames])
    return vectors * np.concatenate([np.full(len(tier), tier.mean()) for tier in tiers]) @ vectors.T


def exact_fit(a, y, gamma, v, covariance):
    """The log evidence less a constant, and the mean and variance in all dictionaries, by Kronecker products."""
    evidence, means, variances = 0, [], []
    for one, frames in zip(a, y, strict=True):
        design, prior = np.kron(one, np.eye(len(covariance))), np.kron(np.diag(gamma), covariance)
        total = design @ prior @ design.conj().T + v * np.eye(frames.size)
        gain = prior @ design.conj().T @ np.linalg.inv(total)
        deviance = np.linalg.slogdet(total)[1] + np.vdot(frames, np.linalg.solve(total, frames.ravel())).real
        evidence -= deviance if np.iscomplexobj(y) else deviance / 2
        means.append((gain @ frames.ravel()).reshape(len(gamma), -1))
        variances.append(np.diag(prior - gain @ design @ prior).real.reshape(len(gamma), -1))
    return evidence, np.concatenate(means), np.concatenate(variances)


def enumerated(a, y, labels, v, covariance, favour=lambda support: 1.0):
    """Each group's inclusion, and the first two moments of x, over all supports. Every γ is 1.

    `favour` multiplies a support's prior probability.
    """
    groups, logs, moments = labels.max() + 1, [], []
    supports = np.array(list(itertools.product([0, 1], repeat=groups)))
    for support in supports:
        evidence, mean, variance = exact_fit(a, y, support[labels], v, covariance)
        logs.append(evidence + scipy.special.betaln(support.sum() + 1, (1 + SPARSENESS) * groups - support.sum() + 2))
        moments.append((mean, abs(mean) ** 2 + variance))
    odds = scipy.special.softmax(logs + np.log([favour(support) for support in supports]))
    first, second = np.tensordot(odds, moments, 1)
    return odds @ supports, first, second.real


def small_problem(labels, count, frames, complex_, beta, rows=7):
    rng = np.random.default_rng(3)
    a = np.stack([ref.problem(rows, len(labels), 1, seed=seed, rho=0.9, complex_=complex_).a for seed in range(count)])
    x = ref.gaussian(rng, (count, 2, frames), complex_) @ np.linalg.cholesky(ref.toeplitz(beta, frames)).T
    y = a[:, :, 1:5:3] @ x + 0.3 * ref.gaussian(rng, (count, rows, frames), complex_)
    return a, y, check_joint_data(a, y, 0.09, beta, labels, False)


MODELS = pytest.mark.parametrize(
    "labels, count, frames, complex_, beta",
    [
        pytest.param(np.arange(8), 1, 1, False, 0.0, id="columns"),
        pytest.param(np.array([0, 1, 1, 2, 3, 3, 3, 4]), 1, 2, True, 0.0, id="uneven groups, complex frames"),
        pytest.param(np.arange(6), 2, 1, False, 0.0, id="two dictionaries"),
        pytest.param(np.arange(8), 1, 5, False, -0.9, id="correlated frames"),
    ],
)


@MODELS
def test_sweeps_average_as_the_enumeration_of_all_supports_does(labels, count, frames, complex_, beta):
    a, y, data = small_problem(labels, count, frames, complex_, beta)
    covariance = tiered_covariance(beta, frames)
    atoms, x, inclusion, mean, variance = swept(data, 1.0, 5000)
    expected, first, second = enumerated(a, y, labels, 0.09, covariance)
    assert np.sum((expected > 0.1) & (expected < 0.9)) >= 2
    np.testing.assert_allclose(inclusion, expected, atol=0.025)
    share = np.tile(np.asarray(inclusion)[labels], count)[:, None]
    assert error(share * np.asarray(mean), first) < 0.04
    assert error(share * (abs(np.asarray(mean)) ** 2 + np.asarray(variance)), second) < 0.04
    # The updates since the last factorisation have kept the posterior exact.
    some = np.flatnonzero(np.isin(atoms, labels).any(axis=1))[-5:]
    for last, held in zip(np.asarray(x)[some], np.asarray(atoms)[some], strict=True):
        assert error(last, exact_fit(a, y, 1.0 * np.isin(labels, held), 0.09, covariance)[1]) < 1e-10
    assert len(some) == 5


@pytest.mark.parametrize("kind", ["odds", "bands"])
def test_sweeps_under_a_prior_average_as_the_enumeration_does(kind):
    labels, odds, bands = np.arange(8), np.array([6, 1, 1, 0.3, 1, 4, 1, 1]), np.array([0, 1, 0, 0, 1, 0, 0, 0])

    def favour(support):
        if kind == "odds":
            return np.prod(odds**support) / np.mean(
                [np.prod(some) for some in itertools.combinations(odds, support.sum())]
            )
        counts, sizes = np.bincount(bands, support).astype(int), np.bincount(bands)
        chance = scipy.stats.betabinom.pmf(counts[0], counts.sum(), *sizes / 4)
        return chance * scipy.special.comb(8, counts.sum()) / np.prod(scipy.special.comb(sizes, counts))

    a, y, data = small_problem(labels, 1, 1, False, 0.0)
    prior = jaxsbl.Prior(odds=odds) if kind == "odds" else jaxsbl.Prior(bands=bands)
    plain, expected = (enumerated(a, y, labels, 0.09, np.eye(1), *more)[0] for more in ([], [favour]))
    assert abs(plain - expected).max() > 0.08
    np.testing.assert_allclose(swept(add_prior(data, prior), 1.0, 5000)[2], expected, atol=0.03)


@compiled
def paired(data, start, moves):
    """The odds of the pairs for the first two slots; then the atoms after each of many moves, and the last mean."""
    sweep, state = set_up(data, 1.0, start)
    first, slots = renew_tableau(sweep, state.active)[0], jnp.arange(2, dtype=jnp.int32)

    def step(active, number):
        active = move_pair(sweep._replace(first_draw=number), active, slots)
        return active, active.atoms[: len(start)]

    last, atoms = jax.lax.scan(step, first, jnp.arange(moves, dtype=jnp.int32))
    return *weigh_pairs(sweep, first, slots, first.gamma[0]), atoms, read_mean(sweep, last)


@pytest.mark.slow
@MODELS
def test_pair_moves_draw_as_the_enumeration_of_all_pairs_does(labels, count, frames, complex_, beta):
    a, y, data = small_problem(labels, count, frames, complex_, beta)
    covariance, groups = tiered_covariance(beta, frames), labels.max() + 1
    pairs, log_odds, atoms, x = jax.device_get(paired(data, (0, 2, 4), 3000))
    allowed = np.isfinite(log_odds)
    pairs = np.sort(pairs.T[allowed]).tolist()
    assert sorted(pairs) == [list(pair) for pair in itertools.combinations(np.delete(np.arange(groups), 4), 2)]
    logs = [exact_fit(a, y, 1.0 * np.isin(labels, [*pair, 4]), 0.09, covariance)[0] for pair in pairs]
    odds = scipy.special.softmax(logs)
    np.testing.assert_allclose(scipy.special.softmax(log_odds[allowed]), odds, atol=1e-5)
    drawn = np.sort(atoms[:, :2])
    np.testing.assert_allclose([np.mean(np.all(drawn == pair, axis=1)) for pair in pairs], odds, atol=0.03)
    assert np.all(atoms[:, 2] == 4) and len(np.unique(drawn, axis=0)) > 1
    assert error(x, exact_fit(a, y, 1.0 * np.isin(labels, atoms[-1]), 0.09, covariance)[1]) < 1e-9


@compiled
def swept_in_single_precision(data, start):
    """Whether taking the first atom out leaves a stale tableau; and the atoms and their mean after a greedy sweep."""
    sweep, state = set_up(data, 1e4, start)
    sweep = sweep._replace(mode=sweep.mode._replace(random=jnp.array(False)))
    first = renew_tableau(sweep, state.active)[0]
    without = move_atom(sweep, first, jnp.int32(0), jnp.int32(sweep.layout.groups), first.gamma[0])
    last = sweep_slots(sweep, first, state.tally, jnp.arange(len(first.atoms), dtype=jnp.float32)).active
    return without.is_stale, last.atoms, read_mean(sweep, last)


def test_a_sweep_renews_a_tableau_that_rounding_has_spoilt():
    """Taking out one of two copies cancels variances that are a million times those that remain."""
    a = ref.problem(20, 12).a
    a[:, 1] = a[:, 0]
    y = a[:, [0, 5, 9]] @ [1.0, -1.0, 0.5]
    data = check_joint_data(a[None].astype("f4"), y[None].astype("f4"), 1e-4, 0.0, None, False)
    was_stale, atoms, x = jax.device_get(swept_in_single_precision(data, (0, 1, 5)))
    assert was_stale and np.sort(atoms[atoms < 12]).tolist() in ([0, 5, 9], [1, 5, 9])
    assert error(a @ x[:, 0], y) < 1e-4


BUMPS = ref.bumps(100, 200, 2.4)
BUMPS /= np.linalg.norm(BUMPS, axis=0)


def ratios(solutions, cases):
    return np.array([np.sum((s.mean - p.x) ** 2) / s.variance.sum() for s, p in zip(solutions, cases, strict=True)])


@pytest.mark.slow
@pytest.mark.parametrize("known", [True, False], ids=["known noise", "learned noise"])
def test_crowded_bumps_get_true_error_bars(known):
    cases = [ref.measure(BUMPS, 20, 25, seed) for seed in range(12)]
    solutions = [solve(BUMPS, p.y, p.v if known else None) for p in cases]
    assert all(s.converged and s.method_name == "sampler" for s in solutions)
    assert 0.5 < np.median(ratios(solutions, cases)) < 2.5 and ratios(solutions, cases).max() < 10


@pytest.mark.slow
def test_chains_that_stick_alike_among_overlapping_bumps_are_seldom_believed():
    """Neighbours of opposite sign have imitations that no single move leads out of."""
    a = ref.bumps(150, 300, 4)
    cases = [ref.measure(a / np.linalg.norm(a, axis=0), 12, 45, seed) for seed in range(300)]
    solutions = [solve(p.a, p.y, p.v) for p in cases]
    assert np.mean([s.method_name == "sampler" for s in solutions]) > 0.5
    assert np.mean(ratios(solutions, cases) > 10) <= 0.02


def test_crowded_bumps_are_placed_once_the_noise_allows_and_twice_alike():
    cases = [ref.measure(BUMPS, 20, 70, seed) for seed in range(8)]
    solutions = [solve(BUMPS, p.y, p.v) for p in cases]
    assert np.median([ref.db(s.mean, p.x) - ref.least_squares_db(p) for s, p in zip(solutions, cases, strict=True)]) < 1
    np.testing.assert_array_equal(solve(BUMPS, cases[0].y, cases[0].v).variance, solutions[0].variance)


def test_a_greedy_search_with_near_rivals_in_doubt_is_not_trusted():
    """On columns this alike, a few wrong atoms often fit as well as any single change to them."""
    a = ref.bumps(100, 200, 10)
    cases = [ref.measure(a / np.linalg.norm(a, axis=0), 2 + seed % 4, 45, seed) for seed in range(40)]
    solutions = [solve(p.a, p.y, p.v) for p in cases]
    greedy = np.array([s.method_name == "greedy" for s in solutions])
    assert 5 < greedy.sum() < 35 and np.sum(ratios(solutions, cases)[greedy] > 10) <= 1


@pytest.mark.slow
def test_a_few_atoms_among_near_copies_are_not_left_to_message_passing():
    """These columns pass for random-like, but vector AMP is then sure of a neighbour."""
    cases = [ref.problem(100, 200, 3, 15, seed, rho=0.99) for seed in range(16)]
    solutions = [solve(p.a, p.y, None) for p in cases]
    assert np.mean([s.method_name == "sampler" for s in solutions]) > 0.7 and np.median(ratios(solutions, cases)) < 2


def test_pure_noise_names_no_column():
    for y in np.random.default_rng(0).standard_normal((10, 100)):
        solution = solve(BUMPS, y, None)
        assert (
            solution.method_name == "sampler"
            and solution.inclusion.max() < 0.5
            and solution.noise_var > 0.9 * np.mean(y**2)
        )


@pytest.mark.slow
def test_the_slope_of_the_average_is_the_posteriors_covariance():
    """Two near copies compete for one coefficient, so most of the slope comes from their changing odds."""
    a = np.linalg.qr(ref.problem(20, 10).a)[0]
    a[:, 1] = a[:, 0] + 0.02 * a[:, 1]
    y, v = a[:, :2].mean(axis=1), 1e-4
    slope = jax.jit(jax.jacrev(lambda y: jaxsbl.sbl(a, y, v, sparse=False).mean[0]))(y)
    solution = solve(a, y, v, sparse=False)
    share = float(solution.mean[0])  # of the draws that use the first copy, whose coefficient is about 1
    assert solution.method_name == "sampler" and 0.25 < share < 0.75
    assert error(slope, share * (1 - share) * (a[:, 0] - a[:, 1]) / v) < 0.25


@pytest.mark.slow
def test_more_sources_than_sensors():
    rng, places = np.random.default_rng(1), np.array([11, 27, 38, 55, 66, 79, 95, 108])
    a = np.exp(1j * np.pi * np.outer([0, 1, 2, 6, 10, 13], np.linspace(-1, 1, 120, endpoint=False)))
    y = a[:, places] @ ref.gaussian(rng, (8, 200), True) + 0.3 * ref.gaussian(rng, (6, 200), True)
    solution = jaxsbl.tsbl(a, y, beta=0.0)
    assert solution.method_name == "sampler" and all(solution.gamma[j - 1 : j + 2].sum() > 0.6 for j in places)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["projected", "copied", "copied until tall"])
@pytest.mark.parametrize("a, method", [(BUMPS, "sampler"), (ref.problem(100, 200).a, "rotated")], ids=["bumps", "iid"])
def test_rows_that_repeat_others_do_not_pass_for_no_noise(a, method, kind):
    rng, p = np.random.default_rng(0), ref.measure(a, 4, 12)
    if kind == "projected":
        basis = np.linalg.qr(rng.standard_normal((100, 60)))[0]
        mix, level = basis @ basis.T, p.v
    else:
        copies = 2 if kind == "copied" else 5
        mix, level = np.eye(100)[np.tile(np.arange(50), copies)], copies * p.v
    solution = solve(mix @ a, mix @ p.y, None)
    assert solution.method_name == method and solution.support.sum() <= 8 and 0.5 < solution.noise_var / level < 2


@pytest.mark.slow
def test_many_frames_of_projected_data_are_not_fitted_exactly():
    p, basis = ref.measure(BUMPS, 3, 10, frames=20), np.linalg.qr(ref.problem(100, 20).a)[0]
    solution = jaxsbl.tsbl(basis @ basis.T @ BUMPS, basis @ basis.T @ p.y, beta=0.0)
    assert solution.support.sum() <= 4 and solution.noise_var == pytest.approx(p.v, rel=0.3)


@pytest.mark.slow
def test_a_dictionary_that_holds_only_noise_hides_nothing():
    rng, x = np.random.default_rng(0), 1.0 * np.isin(np.arange(60), [5, 20, 40])
    a = rng.standard_normal((3, 30, 60)) / np.sqrt(30)
    solution = jaxsbl.joint_sbl(a, a @ x * [[0], [1], [1]] + 0.01 * rng.standard_normal((3, 30)))
    assert solution.converged and error(solution.mean, np.outer([0, 1, 1], x)) < 0.03
    np.testing.assert_allclose(solution.noise_var, 1e-4, rtol=0.7)


@pytest.mark.slow
def test_the_sampler_alone_gives_the_defaults_answer_and_compiles_no_message_passing():
    p = ref.measure(BUMPS, 5, 20)
    alone, default = (jaxsbl.sbl(p.a, p.y, p.v, solver=solver) for solver in (jaxsbl.Sampler(), None))
    assert alone.method_name == default.method_name == "sampler"
    np.testing.assert_allclose(alone.mean, default.mean, rtol=1e-6)
    program = jax.make_jaxpr(lambda a: jaxsbl.sbl(a, p.y, p.v, solver=jaxsbl.Sampler()))(p.a)
    assert "eigh" not in {equation.primitive.name for equation in ref.equations(program.jaxpr)}


@pytest.mark.slow
def test_the_sampler_alone_takes_what_the_default_leaves_to_vector_amp():
    p = ref.problem(100, 200, 30, 40)
    assert jaxsbl.sbl(p.a, p.y, p.v).method_name == "rotated"
    solution = jaxsbl.sbl(p.a, p.y, p.v, solver=jaxsbl.Sampler())
    assert solution.method_name in ("greedy", "sampler") and ref.db(solution.mean, p.x) < ref.least_squares_db(p) + 2


def test_the_sampler_refuses_what_it_cannot_do():
    p, solver = ref.problem(), jaxsbl.Sampler()
    with pytest.raises(ValueError, match="no support to sample"):
        jaxsbl.posterior(p.a, p.y, 1.0, p.v, solver=solver)
    with pytest.raises(ValueError, match="too large for Sampler"):
        jaxsbl.sbl(np.ones((4, 400)), np.ones(4), groups=200, solver=solver)
    with pytest.raises(TypeError, match="init needs"):
        jaxsbl.init(p.a, p.y, solver=solver)
    with pytest.raises(MemoryError):
        jaxsbl.sbl(jaxsbl.operators.SubsampledFFT(2**20), np.ones(2**20), solver=solver)
