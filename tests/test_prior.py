"""What the user knows about the columns, and the profile that the default learns."""

import pickle

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import scipy.linalg
from reference import db, error

import jaxsbl
from jaxsbl import Prior, Status
from jaxsbl.observations import Counts
from jaxsbl.sklearn import SBLClassifier, SBLRegressor

M, N = 100, 200
ENGINES = pytest.mark.parametrize("solver", [jaxsbl.Rotated(), jaxsbl.Sampler()], ids=["AMP", "sampler"])


def measure(x, snr_db=30, seed=0, rows=M):
    rng = np.random.default_rng(seed)
    a = ref.gaussian(rng, (rows, len(x)), np.iscomplexobj(x)) / np.sqrt(rows)
    v = np.mean(abs(a @ x) ** 2) * 10 ** (-snr_db / 10)
    return a, a @ x + v**0.5 * ref.gaussian(rng, (rows, *x.shape[1:]), np.iscomplexobj(x)), v


def wiener(a, y, gamma, v):
    return (gamma[:, None] * a.conj().T) @ np.linalg.solve(gamma * a @ a.conj().T + v * np.eye(len(a)), y)


def falling(shape=(N,), complex_=False, seed=1):
    """A dense x whose variance falls with the cube of the place, and that variance."""
    gamma = (1 + np.arange(N) / 8) ** -3.0
    return (gamma**0.5 * ref.gaussian(np.random.default_rng(seed), shape[::-1], complex_)).T, gamma


@pytest.mark.parametrize(
    "shape, complex_, options",
    [
        pytest.param((N,), False, {}, id="plain"),
        pytest.param((N, 3), True, {}, id="complex frames", marks=pytest.mark.slow),
        pytest.param((N,), False, {"groups": 2}, id="groups", marks=pytest.mark.slow),
        pytest.param((N,), False, {"positive": True}, id="positive", marks=pytest.mark.slow),
    ],
)
def test_the_default_learns_how_the_variance_falls(shape, complex_, options):
    x, gamma = falling(shape, complex_)
    x = abs(x) if "positive" in options else x
    a, y, v = measure(x)
    solution = jaxsbl.tsbl(a, y, v, 0.0, **options)
    assert solution.converged and solution.method_name == "rotated"
    assert db(solution.mean, x) < db(wiener(a, y, gamma, v), x) + 1.5
    assert 0.5 < np.sum(abs(solution.mean - x) ** 2) / solution.variance.sum() < 2


@pytest.mark.slow
def test_vector_amp_comes_to_rest_on_a_photograph_behind_a_matrix_that_it_does_not_rotate():
    """The coarse coefficients and the residual used to swing ever wider."""
    for seed in (1, 2):
        a, y, x, v = map(np.asarray, cases.photograph(seed))
        solution = jaxsbl.sbl(a, y, v, solver=jaxsbl.Rotated())
        assert solution.converged and solution.steps < 200
        octaves = np.split(x, 2 ** np.arange(6, 10))
        gamma = np.concatenate([np.full(len(octave), np.mean(octave**2)) for octave in octaves])
        assert db(solution.mean, x) < db(wiener(a, y, gamma, v), x)


@pytest.mark.slow
def test_the_norms_can_carry_the_profile_and_it_can_be_turned_off():
    """x is alike in the user's units, and the columns differ."""
    rng = np.random.default_rng(0)
    x, gamma = falling()
    a, y, v = measure(x)
    order = rng.permutation(N)
    learned, flat = (jaxsbl.sbl((a * gamma**0.5)[:, order], y, prior=Prior(profile=p)) for p in (None, False))
    best, x = db(wiener(a, y, gamma, v), x), x[order]
    assert db(learned.mean * gamma[order] ** 0.5, x) < best + 1.5 < db(flat.mean * gamma[order] ** 0.5, x)
    assert error(flat.mean * gamma[order] ** 0.5, jaxsbl.sbl(a, y, prior=Prior(profile=False)).mean[order]) < 2e-3


def test_a_cluster_of_non_zeros_keeps_the_exact_zeros_around_it():
    x = np.r_[np.random.default_rng(0).choice([-1.0, 1.0], 50), np.zeros(150)]
    a, y, v = measure(x, 40)
    solution = jaxsbl.sbl(a, y, v)
    assert (solution.support == (x != 0)).all() and solution.inclusion[50:].sum() < 2
    assert error(solution.mean[:50], np.linalg.pinv(a[:, :50]) @ y) < 1e-3


@pytest.mark.slow
def test_problems_without_a_profile_get_none():
    for seed in range(30):
        p = ref.problem(M, N, 3 + seed, 10 + seed, seed)
        a = p.a * 10 ** np.random.default_rng(seed).uniform(-2, 2, N)
        free, flat = (jaxsbl.sbl(a, p.y, p.v, prior=Prior(profile=profile)) for profile in (None, False))
        assert error(a @ free.mean, a @ flat.mean) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["scale", "bands"])
def test_a_scale_or_bands_stand_in_for_the_order(kind):
    order, gamma, gaps = np.random.default_rng(0).permutation(N), falling()[1], []
    prior = Prior(scale=7 * gamma[order] ** 0.5) if kind == "scale" else Prior(bands=np.log(gamma[order]).round())
    for seed in range(6):
        x = falling(seed=seed + 1)[0]
        a, y, v = measure(x, seed=seed)
        solution = jaxsbl.sbl(a[:, order], y, v, prior=prior, sparse=False)
        gaps.append(db(solution.mean, x[order]) - db(wiener(a, y, gamma, v), x))
    assert np.mean(gaps) < (0.7 if kind == "scale" else 1.5)


@pytest.mark.slow
@ENGINES
@pytest.mark.parametrize("kind", ["odds", "bands"])
def test_knowing_where_the_non_zeros_gather_saves_measurements(solver, kind):
    rng = np.random.default_rng(0)
    likely = rng.permutation(N) < 40
    x = rng.standard_normal(N) * (rng.random(N) < np.where(likely, 0.6, 0.01))
    a, y, v = measure(x, 40, rows=55)
    prior = Prior(odds=np.where(likely, 150, 1)) if kind == "odds" else Prior(bands=np.where(likely, "in", "out"))
    solution = jaxsbl.sbl(a, y, v, prior=prior, solver=solver)
    assert db(solution.mean, x) < db(wiener(a, y, 1.0 * (x != 0), v), x) + 5


@pytest.mark.slow
def test_the_sampler_shares_a_coefficient_between_copies_by_their_odds():
    a = ref.problem(30, 12).a
    a[:, 1:3] = a[:, :1]
    odds = np.r_[1.0, 3.0, 0.0, np.ones(9)]
    y = a[:, 0] + 1e-3 * np.random.default_rng(0).standard_normal(30)

    def include(odds):
        return jaxsbl.sbl(a, y, 1e-6, prior=Prior(odds=odds), solver=jaxsbl.Sampler()).inclusion

    inclusion, slope = jax.jit(lambda odds: jax.jvp(include, (odds,), (np.eye(12)[0],)))(odds)
    # Either copy explains y. Both together do too, at the price of one more atom.
    assert inclusion[2] == 0 and abs(inclusion[0] / inclusion[:2].sum() - 0.25) < 0.1
    assert abs(slope[0] - 0.25 * 0.75) < 0.07 and abs(slope[1] + 0.25 * 0.75) < 0.07


@pytest.mark.slow
@ENGINES
def test_a_column_that_is_ruled_out_stays_out_however_well_it_fits(solver):
    p = ref.problem(M, N, 5, 40)
    best = np.argmax(abs(p.x))
    solution = jaxsbl.sbl(p.a, p.y, prior=Prior(odds=np.arange(N) != best), solver=solver)
    assert solution.inclusion[best] == solution.mean[best] == solution.variance[best] == 0
    assert np.isfinite(solution.variance).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["odds", "scale", "profile", "always"])
def test_gradients_match_finite_differences(kind):
    x, gamma = falling()
    a, y, v = measure(x, 20)
    push = np.random.default_rng(0).standard_normal(N)

    def loss(step):
        prior = {
            "odds": lambda: Prior(odds=jnp.exp(step * push), profile=False),
            "scale": lambda: Prior(scale=gamma**0.5 * jnp.exp(step * push)),
            "profile": lambda: None,
            "always": lambda: Prior(always=[0, 1]),
        }[kind]()
        turn = 0 if kind in ("odds", "scale") else step * push[None]
        solution = jaxsbl.sbl(
            a * (1 + turn * np.ones((M, 1))), y, v, prior=prior, sparse=False, solver=jaxsbl.Rotated(), tol=1e-22
        )
        return jnp.sum((solution.mean - x) ** 2) + jnp.sum(solution.variance)

    both = jax.jit(jax.value_and_grad(loss))
    assert both(0.0)[1].item() == pytest.approx((both(1e-5)[0] - both(-1e-5)[0]).item() / 2e-5, rel=2e-3)


def with_covariates(complex_=False):
    """Three covariates, of which one has no effect, beside features that are far from centred."""
    rng = np.random.default_rng(0)
    a = np.c_[np.ones(M), ref.gaussian(rng, (M, 2), complex_), 1 + ref.gaussian(rng, (M, 57), complex_)]
    x = np.zeros(60, a.dtype)
    x[[0, 1, 7, 30, 41]] = 1e4, 3, 1, -2, 1.5
    kept = (x != 0) | (np.arange(60) < 3)
    return a, a @ x + 0.1 * ref.gaussian(rng, (M,), complex_), kept


@pytest.mark.parametrize(
    "complex_, solver, wrap",
    [
        (False, None, np.asarray),
        (True, jaxsbl.Rotated(), np.asarray),
        pytest.param(False, jaxsbl.Sampler(), jaxsbl.prepare, marks=pytest.mark.slow),
    ],
    ids=["default", "complex AMP", "prepared sampler"],
)
def test_columns_that_are_always_in_get_the_least_squares_fit(complex_, solver, wrap):
    a, y, kept = with_covariates(complex_)
    solution = jaxsbl.sbl(wrap(a), y, 0.01, prior=Prior(always=np.arange(60) < 3), solver=solver)
    inverse = np.linalg.pinv(a[:, kept])
    assert solution.converged and (solution.support == kept).all() and (solution.inclusion[:3] == 1).all()
    np.testing.assert_allclose(solution.mean[kept], inverse @ y, atol=2e-3, rtol=0)
    np.testing.assert_allclose(solution.variance[:3], 0.01 * np.sum(abs(inverse[:3]) ** 2, axis=1), rtol=0.25)


@pytest.mark.slow
def test_the_papers_solver_takes_a_scale_within_groups_and_columns_that_are_always_in():
    """Both are changes of the problem that NumPy can make."""
    a, y, _ = with_covariates()
    scale, solver = np.tile([1.0, 5.0], 30), jaxsbl.Exact("em")
    options = dict(groups=2, solver=solver, tol=1e-14, max_steps=5000)
    solution = jaxsbl.sbl(a, y, 0.1, prior=Prior(scale=scale, always=[0, 1]), **options)
    others = scipy.linalg.null_space(a[:, :2].T).T
    plain = jaxsbl.sbl(others @ (a * scale)[:, 2:], others @ y, 0.1, **options)
    assert error(solution.mean[2:], scale[2:] * plain.mean) < 1e-3


@pytest.mark.slow
def test_draws_keep_the_correlation_between_an_intercept_and_the_rest():
    a, y, kept = with_covariates()
    draws = jaxsbl.sample(jax.random.key(0), a, y, 0.01, 2000, prior=Prior(always=[0, 1, 2]))
    right = np.asarray(draws)[np.all((np.asarray(draws) != 0) == kept, axis=1)]
    assert len(right) > 1000
    assert error(np.cov(right[:, kept].T), 0.01 * np.linalg.inv(a[:, kept].T @ a[:, kept])) < 0.2


@pytest.mark.slow
def test_an_offset_that_is_always_in_combines_with_other_models():
    a, y, kept = with_covariates()
    best, prior = np.linalg.pinv(a[:, kept]) @ y, Prior(always=[0, 1, 2])
    wild = jaxsbl.sbl(a, y + 50.0 * (np.arange(M) % 25 == 0), "per-row", prior=prior)
    np.testing.assert_allclose(wild.mean[kept], best, atol=0.03, rtol=0)
    joint = jaxsbl.joint_sbl([a, 2 * a], [y, y], prior=prior)
    np.testing.assert_allclose(joint.mean[:, kept], [best, best / 2], atol=5e-3, rtol=0)
    with jax.enable_x64(False):
        single = jaxsbl.sbl(a.astype("f4"), y.astype("f4"), prior=prior)
    np.testing.assert_allclose(np.asarray(single.mean)[kept], best, atol=0.01, rtol=0)


@pytest.mark.slow
def test_a_bound_spares_the_columns_that_are_always_in():
    a, y, kept = with_covariates()
    a[:, 30] *= -1
    a[:, 1] *= -1
    solution = jaxsbl.sbl(a, y, 0.01, prior=Prior(always=[0, 1, 2]), positive=True, solver=jaxsbl.Rotated())
    inverse = np.linalg.pinv(a[:, kept])[1:3]
    reach = 1.645 * 0.1 * np.linalg.norm(inverse, axis=1)
    low, high = solution.interval(0.9)
    np.testing.assert_allclose([low[1:3], high[1:3]], [inverse @ y - reach, inverse @ y + reach], atol=3e-3, rtol=0)
    assert low[3:].min() == 0 and high[1] < 0


@pytest.mark.slow
def test_an_operator_takes_columns_that_are_always_in():
    p = ref.problem(400, 800, 20, 40)
    x = p.x + 1e3 * (np.arange(800) == 5)
    operator = jaxsbl.FunctionOperator(lambda x: jnp.asarray(p.a) @ x, p.a.shape, float)
    solution = jaxsbl.sbl(operator, p.y + p.a @ (x - p.x), prior=Prior(always=[5]))
    best = np.linalg.pinv(p.a * (x != 0)) @ (p.y + p.a @ (x - p.x))
    assert solution.converged and db(solution.mean, x) < db(best, x) + 3


@pytest.mark.slow
def test_counts_by_calendar_year_with_an_intercept_match_maximum_likelihood():
    rng = np.random.default_rng(0)
    a = np.c_[np.ones(200), rng.integers(2000, 2020, 200), rng.standard_normal((200, 20))]
    counts = rng.poisson(np.exp(-99 + 0.05 * a[:, 1] + 0.3 * a[:, 9]))
    columns, eta = a[:, [0, 1, 9]], np.log(counts + 0.5)
    for _ in range(30):
        inverse = np.linalg.pinv(columns * np.exp(eta / 2)[:, None])
        best = inverse @ (np.exp(eta / 2) * (eta + counts / np.exp(eta) - 1))
        eta = columns @ best
    solution, deviation = jaxsbl.sbl(a, Counts(counts), prior=Prior(always=[0])), np.linalg.norm(inverse, axis=1)
    assert np.all(abs(solution.mean[np.array([0, 1, 9])] - best) < 0.3 * deviation)
    np.testing.assert_allclose(solution.variance[np.array([0, 1, 9])] ** 0.5, deviation, rtol=0.2)


@pytest.mark.slow
def test_the_estimators_take_a_prior_and_learn_no_profile_unasked():
    x, _ = falling()
    a, y, _ = measure(x)
    priors = None, Prior(), Prior(profile=False), Prior(profile=True)
    *plain, learned = (SBLRegressor(prior=prior, solver=jaxsbl.Rotated()).fit(a, y).coef_ for prior in priors)
    assert error(plain[0], plain[2]) == error(plain[1], plain[2]) == 0 and db(learned, x) < db(plain[0], x) - 1.5

    half = Prior(odds=np.arange(N) < 100)
    assert not SBLRegressor(prior=half, sparse=False).fit(a, y).coef_[100:].any()

    p = ref.problem(200, 20, 2, 10)
    idle, best = np.argmin(abs(p.x)), np.argmax(abs(p.x))
    model = SBLClassifier(prior=Prior(always=[idle])).fit(p.a + 5, p.y > 0)
    assert model.support_[0, [idle, best]].all() and model.inclusion_[0, idle] == 1
    assert abs(model.coef_[0, idle]) < 3 * model.variance_[0, idle] ** 0.5 and model.score(p.a + 5, p.y > 0) > 0.8


def test_a_batch_reports_each_bad_prior_and_solves_the_rest():
    p = ref.problem(40, 60, 4, 30)
    odds = np.stack([np.ones(60), np.zeros(60), np.r_[-1, np.ones(59)], np.r_[np.nan, np.ones(59)]])
    layer = jaxsbl.SBLLayer(p.a, p.v, solver=jaxsbl.Rotated())
    batch = jax.vmap(lambda odds: layer.solve(p.y, prior=Prior(odds)))(odds)
    assert batch.status.tolist() == [Status.CONVERGED] + 3 * [Status.BAD_INPUT]
    assert error(batch.mean[0], layer(p.y)) < 1e-3


def test_a_prior_pickles():
    prior = Prior(odds=[1.0, 2.0], bands=["a", "b"], always=[True, False], profile=False)
    again = pickle.loads(pickle.dumps(prior))
    assert jax.tree.structure(again) == jax.tree.structure(prior) and again.odds.tolist() == [1, 2]


A, Y = np.random.default_rng(0).standard_normal((3, 6)), np.ones(3)
REFUSED = {
    r"odds has shape \(5,\)": lambda: jaxsbl.sbl(A, Y, prior=Prior(odds=np.ones(5))),
    r"bands has shape \(5,\)": lambda: jaxsbl.sbl(A, Y, prior=Prior(bands=np.ones(5))),
    r"always has shape \(2,\)": lambda: jaxsbl.sbl(A, Y, prior=Prior(always=[True, False])),
    "scale must be finite and not negative, but entry 1 is -2": lambda: Prior(scale=[1, -2]),
    "entry 0 is nan": lambda: Prior(odds=[np.nan, 1]),
    "odds is zero for every column": lambda: Prior(odds=[0, 0]),
    "always names 4 columns, but 3 rows": lambda: jaxsbl.sbl(A, Y, prior=Prior(always=range(4))),
    "always names column 6": lambda: jaxsbl.sbl(A, Y, prior=Prior(always=[6])),
    "linearly dependent": lambda: jaxsbl.sbl(A[:, [0, 0, 1]], Y, prior=Prior(always=[0, 1])),
    "indices of columns": lambda: Prior(always=[0.5]),
    "missing label": lambda: Prior(bands=[1, np.nan]),
    "several bands": lambda: jaxsbl.sbl(A, Y, groups=2, prior=Prior(bands=np.arange(6))),
    "cannot be traced": lambda: jax.jit(lambda bands: Prior(bands=bands))(np.arange(6)),
    "mean nothing to it": lambda: jaxsbl.sbl(A, Y, prior=Prior(odds=np.ones(6)), solver=jaxsbl.GGAMP()),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_prior_is_refused_with_its_cause(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
