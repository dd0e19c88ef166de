"""Groups, unequal noise, a real x and several dictionaries."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import bumps, db, error, gaussian, kronecker_posterior, log_density, problem

import jaxsbl
from jaxsbl import Status, operators

LABELS = np.random.default_rng(0).permutation(np.repeat(np.arange(20), [1, 2, 3, 4, 5] * 4))


def grouped(a, labels, k, snr_db, seed=0, frames=()):
    rng = np.random.default_rng([seed, 2])
    x = gaussian(rng, (a.shape[1], *frames), np.iscomplexobj(a))
    x[~np.isin(labels, rng.choice(np.unique(labels), k, replace=False))] = 0
    v = np.mean(np.abs(a @ x) ** 2) * 10 ** (-snr_db / 10)
    return x, a @ x + np.sqrt(v) * gaussian(rng, (len(a), *frames), np.iscomplexobj(a)), v


def genie(a, y, x, v):
    return kronecker_posterior(a, y, 1.0 * x.reshape(len(x), -1).any(axis=1), v)[0]


def turning(labels, seed=0):
    """An orthogonal matrix that mixes only the members of each group."""
    return np.linalg.qr(np.random.default_rng(seed).standard_normal(2 * labels.shape) * (labels == labels[:, None]))[0]


@pytest.mark.parametrize("update", ["em", "mackay"])
def test_the_textbook_rules_reach_the_evidences_peak_for_groups(update):
    a = problem().a * np.geomspace(0.3, 3, 60)
    _, y, v = grouped(a, LABELS, 3, 20)
    one = jaxsbl.sbl(a, y, v, groups=LABELS, solver=jaxsbl.Exact(update), tol=0, max_steps=3000)
    mean, variance, _ = kronecker_posterior(a, y, np.asarray(one.gamma), v)
    same = LABELS[:, None] == LABELS
    np.testing.assert_allclose(one.gamma, same @ (mean**2 + variance) / same.sum(1), rtol=1e-3, atol=1e-9)
    np.testing.assert_allclose(one.variance, variance, rtol=1e-3, atol=1e-9)
    assert error(one.mean, mean) < 1e-5


@pytest.mark.slow
def test_turning_uneven_groups_changes_nothing_else():
    a = problem(rho=0.9).a * np.geomspace(0.3, 3, 60)
    a[:, np.flatnonzero(LABELS == 4)[0]] = 0
    (x, y, v), turn = grouped(a, LABELS, 3, 30), turning(LABELS)
    plain, turned = (jaxsbl.sbl(b, y, v, groups=[f"g{label}" for label in LABELS]) for b in (a, a @ turn))
    same = LABELS[:, None] == LABELS
    assert plain.converged and db(plain.mean, x) < db(genie(a, y, x, v), x) + 1.5
    assert error(turn @ turned.mean, plain.mean) < 1e-4 and error(turned.gamma, plain.gamma) < 1e-3
    assert error(same @ np.asarray(turned.variance), same @ np.asarray(plain.variance)) < 0.02
    np.testing.assert_allclose(plain.gamma, same @ np.asarray(plain.gamma) / same.sum(1), rtol=1e-10)
    np.testing.assert_array_equal(plain.support, np.asarray(plain.mean) != 0)
    assert jaxsbl.sbl(jaxsbl.prepare(a), y, v, groups=LABELS, start=plain).inner_steps < plain.inner_steps


@pytest.mark.slow
def test_a_near_copy_of_a_group_shares_its_inclusion_by_the_evidence():
    a, rng = problem().a, np.random.default_rng(1)
    a[:, LABELS == 7] = a[:, LABELS == 2] @ turning(np.zeros(3)) + 0.002 * rng.standard_normal((30, 3))
    y = a[:, LABELS == 2].sum(axis=1) + 0.01 * rng.standard_normal(30)
    solution = jaxsbl.sbl(a, y, 1e-4, groups=LABELS)
    one, other = (log_density(a, y, float(solution.gamma.max()) * (label == LABELS), 1e-4) for label in (2, 7))
    shares = [float(solution.inclusion[label == LABELS][0]) for label in (2, 7)]
    expected = 1 / (1 + np.exp(other - one))
    assert solution.support[LABELS == 2].all() and expected < 0.95 and shares[0] == pytest.approx(expected, abs=0.03)
    assert 1 - expected <= shares[1] < 1.1 - expected  # the copy may also join the group


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsbl.ConvergenceWarning")  # flagged runs count too
def test_error_bars_of_groups_are_true_where_neighbours_compete():
    a, labels = bumps(30, 60, 3.0), np.arange(60) % 30
    a[:, 30:] = np.gradient(a[:, :30], axis=0)
    cases = [grouped(a, labels, 2, 15, seed) for seed in range(40)]
    solutions = [jaxsbl.sbl(a, y, v, groups=labels) for _, y, v in cases]
    errors = np.array([np.sum((np.asarray(s.mean) - x) ** 2) for s, (x, _, _) in zip(solutions, cases, strict=True)])
    claims = np.array([float(s.variance.sum()) for s in solutions])
    assert 0.4 < errors.sum() / claims.sum() < 2.5 and np.mean(errors > 10 * claims) <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [True, False])
def test_vector_amp_pools_the_evidence_of_complex_blocks_in_single_precision(sparse):
    a, labels = problem(120, 300, complex_=True, rho=0.5).a, np.arange(300) // 5
    x, y, v = grouped(a, labels, 14, 25, frames=(2,))
    solution = jaxsbl.tsbl(a.astype("c8"), y.astype("c8"), groups=5, sparse=sparse, solver=jaxsbl.Rotated())
    assert (
        solution.converged
        and solution.mean.dtype == np.complex64
        and db(solution.mean, x) < db(genie(a, y, x, v), x) + 1
    )
    np.testing.assert_array_equal(solution.support, x.any(axis=1))
    assert 0.6 < np.sum(np.abs(np.asarray(solution.mean) - x) ** 2) / float(solution.variance.sum()) < 1.6


def test_given_noise_is_the_textbook_gaussian_model():
    p, rng = problem(12, 20, 3, frames=2, complex_=True), np.random.default_rng(0)
    root, gamma, kept = gaussian(rng, (12, 12), True), rng.random(20), np.arange(12) % 4 > 0
    covariance = root @ root.conj().T + np.eye(12)
    inverse = np.linalg.inv(np.linalg.cholesky(covariance[kept][:, kept]))
    covariance[~kept, ~kept], y = np.inf, np.where(kept[:, None], p.y, np.nan)
    white = inverse @ p.a[kept], inverse @ p.y[kept], gamma, 1.0, 0.6
    solution = jaxsbl.posterior(p.a, y, gamma, covariance, 0.6)
    mean, variance, _ = kronecker_posterior(*white)
    assert error(solution.mean, mean) < 1e-10 and error(solution.variance, variance) < 1e-10
    np.testing.assert_array_equal(solution.noise_var, covariance)
    expected = log_density(*white) + 4 * np.linalg.slogdet(inverse)[1]
    assert jaxsbl.log_evidence(p.a, y, gamma, covariance, 0.6) == pytest.approx(expected, rel=1e-10)


@pytest.mark.slow
def test_one_program_serves_any_pattern_of_missing_rows_and_flags_bad_ones():
    p, rng = problem(40, 60, 4, 40), np.random.default_rng(0)
    variances = np.where(rng.random((6, 40)) < 0.25, np.inf, p.v)
    variances[2, 5:], variances[3], variances[4, 0] = np.inf, np.inf, -1
    ys = np.where(np.isinf(variances), np.nan, p.y)
    ys[5, np.isfinite(variances[5]).argmax()] = np.nan
    batch = jax.jit(jax.vmap(jaxsbl.sbl, (None, 0, 0)))(p.a, ys, variances)
    assert batch.status[3:].tolist() == [Status.BAD_INPUT] * 3 and batch.converged[:2].all()
    for mean, kept in zip(batch.mean[:2], np.isfinite(variances), strict=False):
        assert error(mean, genie(p.a[kept], p.y[kept], p.x, p.v)) < 0.005
    # Five rows cannot single out four atoms, however many others are missing.
    assert not batch.converged[2] or batch.variance[2].sum() > 0.1 * np.sum((np.asarray(batch.mean[2]) - p.x) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("m, frames", [(60, 1), (60, 20), (200, 1)])
def test_learned_row_variances_find_the_bad_rows(m, frames):
    p, rng = problem(m, 100, 6, 30, frames=frames), np.random.default_rng(3)
    p.y, p.x = p.y + p.a @ np.sign(p.x), p.x + np.sign(p.x)  # none so small that only the genie could keep it
    variances = p.v * np.where(np.arange(m) % 10, 1, 1e6)
    y = p.y + np.sqrt(variances - p.v)[:, None] * rng.choice([-1, 1], (m, frames))
    solution, weights = jaxsbl.tsbl(p.a, y, "per-row", 0.0), variances[:, None] ** -0.5
    assert solution.converged and db(solution.mean, p.x) < db(genie(p.a * weights, y * weights, p.x, 1.0), p.x) + 3
    assert np.abs(np.log10(np.asarray(solution.noise_var) / variances)).max() < 1


@pytest.mark.slow
def test_a_real_x_with_groups_and_missing_rows_through_a_large_operator():
    rng = np.random.default_rng(0)
    a = operators.SubsampledFFT(2048, rng.choice(np.arange(1, 1024), 300, replace=False))
    x = rng.standard_normal(2048) * np.repeat(rng.permutation(256) < 30, 8)
    variances = np.where(rng.random(300) < 0.1, np.inf, 1e-5 * rng.uniform(0.2, 5, 300))
    y = np.asarray(a @ x) + np.sqrt(np.where(np.isinf(variances), np.nan, variances)) * gaussian(rng, 300, True)
    solution = jaxsbl.sbl(a, y, variances, groups=8, real=True)
    rows = np.asarray(a.to_dense()) / np.sqrt(variances / 2)[:, None]
    whitened = np.nan_to_num(y) / np.sqrt(variances / 2)
    best = genie(np.vstack([rows.real, rows.imag]), np.append(whitened.real, whitened.imag), x, 1.0)
    assert solution.converged and solution.method_name == "rotated" and solution.mean.dtype == np.float64
    assert db(solution.mean, x) < db(best, x) + 1
    assert 0.5 < np.sum((np.asarray(solution.mean) - x) ** 2) / solution.variance.sum() < 2


def dictionaries(frames=3):
    rng = np.random.default_rng(0)
    a, x, levels = gaussian(rng, (3, 10, 40), True), np.zeros((3, 40, frames), complex), np.array([1e-4, 1e-2, 1.0])
    x[:, [4, 5, 30]] = gaussian(rng, (3, 3, frames), True)
    return a, x, a @ x + np.sqrt(levels)[:, None, None] * gaussian(rng, (3, 10, frames), True), levels


@pytest.mark.slow
def test_dictionaries_share_gamma_and_learn_their_own_noise():
    a, x, y, levels = dictionaries()
    solution = jaxsbl.joint_sbl(list(a), y, tol=1e-20)
    assert solution.converged and np.flatnonzero(solution.support).tolist() == [4, 5, 30]
    assert np.abs(np.log10(np.asarray(solution.noise_var) / levels)).max() < 0.4
    for f in range(3):
        expected = kronecker_posterior(a[f], y[f], np.asarray(solution.gamma), float(solution.noise_var[f]))[0]
        assert error(solution.mean[f], expected) < 1e-7
    low, high = solution.interval(0.9999)
    assert solution.inclusion.shape == (40,) and ((low.real <= x.real) & (x.real <= high.real)).all()
    assert jaxsbl.joint_sbl(a, y, start=solution).steps < 10


def random_dictionaries(m, n, k):
    """Two, whose columns differ in size and whose noise differs by 20 dB."""
    rng = np.random.default_rng(0)
    a = np.stack([problem(m, n, seed=seed, rho=0.6).a * rng.uniform(0.7, 1.4, n) for seed in range(2)])
    x, levels = rng.standard_normal((2, n, 1)) * (rng.permutation(n) < k)[:, None], np.array([1e-4, 1e-2])
    return a, x, a @ x + np.sqrt(levels)[:, None, None] * rng.standard_normal((2, m, 1)), levels


@pytest.mark.slow
@pytest.mark.parametrize("m, n, known", [(150, 300, False), (150, 300, True), (250, 100, False)])
def test_random_dictionaries_take_vector_amp(m, n, known):
    a, x, y, levels = random_dictionaries(m, n, 50)
    solution = jaxsbl.joint_sbl(a, y, levels if known else None)
    assert solution.converged and solution.method_name == "rotated"
    np.testing.assert_allclose(solution.noise_var, levels, rtol=0.3)
    for f in range(2):
        mean = kronecker_posterior(a[f], y[f], np.asarray(solution.gamma), float(solution.noise_var[f]))[0]
        assert error(solution.mean[f], mean) < 1e-3
        assert db(solution.mean[f], x[f]) < db(genie(a[f], y[f], x[f], levels[f]), x[f]) + 3
    noise = np.sqrt(levels)[:, None, None] * np.random.default_rng(1).standard_normal((8, *y.shape))
    solutions = [jaxsbl.joint_sbl(a, a @ x + one, levels if known else None) for one in noise]
    errors, claims = np.sum([((np.asarray(s.mean) - x) ** 2, s.variance) for s in solutions], axis=(0, 3, 4))
    assert np.all((errors > 0.6 * claims) & (errors < 1.6 * claims))


def test_one_coherent_dictionary_sends_all_past_message_passing():
    a, x, _, _ = random_dictionaries(100, 200, 4)
    a[1] = bumps(100, 200, 3.0)
    solution = jaxsbl.joint_sbl(a, a @ x, 1e-8)
    assert solution.converged and solution.method_name == "greedy" and error(solution.mean, x) < 1e-3


@pytest.mark.slow
def test_gradients_through_vector_amp_on_dictionaries():
    a, x, y, _ = random_dictionaries(30, 50, 6)

    @jax.jit
    def loss(t):
        solution = jaxsbl.joint_sbl(a + t * a[::-1], y, solver=jaxsbl.Rotated(), tol=1e-26, max_steps=5000)
        return jnp.sum((solution.mean - x) ** 2) + solution.noise_var.sum()

    assert jax.jit(jax.grad(loss))(0.0) == pytest.approx(float(loss(1e-6) - loss(-1e-6)) / 2e-6, rel=1e-4)


@pytest.mark.slow
def test_everything_at_once_in_a_batch_of_dictionaries():
    a, x, y, levels = dictionaries()
    x, y = x.real, y - 1j * a @ x.imag
    y[0, 0] += 100
    solve = jax.vmap(lambda y: jaxsbl.joint_sbl(a, y, "per-row", None, groups=2, real=True, sparse=False))
    batch = solve(np.stack([y, np.nan * y]))
    assert batch.status.tolist() == [Status.CONVERGED, Status.BAD_INPUT] and batch.noise_var.shape == (2, 3, 10)
    assert np.flatnonzero(batch.inclusion[0] > 0.5).tolist() == [4, 5, 30, 31] and batch.noise_var[0, 0, 0] > 3000
    for f in (1, 2):
        rows, values = (np.concatenate([part[f].real, part[f].imag]) for part in (a, y))
        best = kronecker_posterior(rows, values, 0.5 * np.isin(np.arange(40), [4, 5, 30, 31]), levels[f] / 2)[0]
        assert db(batch.mean[0, f], x[f]) < db(best, x[f]) + 3
    assert error(batch.mean[0, 0], x[0]) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "learned, solver, spread",
    [(False, None, "gamma"), (True, jaxsbl.Exact("prune"), "variance"), (True, None, "noise_var")],
    ids=["given noise", "per-row by pruning", "per-row by noise atoms"],
)
def test_gradients_match_finite_differences(learned, solver, spread):
    """The sampler's variance is an average over draws, so its slope is tested against the posterior's, elsewhere."""
    a, rng = problem(24, 30, rho=0.5).a, np.random.default_rng(0)
    x, y, v = grouped(a, np.arange(30) // 3, 2, 15 if learned else 40, frames=(1,))
    point = a, y, v * np.append(rng.uniform(0.5, 2, 23), np.inf)
    direction = [rng.standard_normal(part.shape) * scale for part, scale in zip(point, (0.1, 0.1, v), strict=True)]

    def loss(a, y, variances):
        noise_var = "per-row" if learned else variances
        solution = jaxsbl.tsbl(a, y, noise_var, groups=3, solver=solver, tol=1e-26, max_steps=5000)
        return jnp.sum((solution.mean - x) ** 2) + (1 if learned else 1e-3) * getattr(solution, spread).sum()

    both = jax.jit(jax.value_and_grad(loss, (0, 1, 2)))
    ahead, behind = (both(*(p + h * d for p, d in zip(point, direction, strict=True)))[0] for h in (1e-5, -1e-5))
    slope = sum(np.sum(g * d) for g, d in zip(both(*point)[1], direction, strict=True))
    assert float(slope) == pytest.approx(float(ahead - behind) / 2e-5, rel=1e-4)


@pytest.mark.slow
def test_the_layer_and_the_estimator_take_groups():
    from jaxsbl.sklearn import SBLRegressor

    a = problem().a
    x, y, v = grouped(a, LABELS, 4, 40)
    layer = jaxsbl.SBLLayer(a, np.full(30, v), groups=LABELS)
    assert [leaf.shape for leaf in jax.tree.leaves(eqx.filter(layer, eqx.is_array))] == [(30, 60), (30,), ()]
    for mean in (layer(y), SBLRegressor(v, fit_intercept=False, groups=LABELS).fit(a, y).coef_):
        np.testing.assert_array_equal(np.asarray(mean) != 0, x != 0)


A, Y, ONES = np.ones((4, 6)), np.ones(4), np.ones((2, 4, 3))
BAD = {
    "needs \\(6,\\)": lambda: jaxsbl.sbl(A, Y, groups=[0, 1]),
    "does not divide": lambda: jaxsbl.sbl(A, Y, groups=4),
    "block size from 1 up": lambda: jaxsbl.sbl(A, Y, groups=True),
    "missing label": lambda: jaxsbl.sbl(A, Y, groups=[0, 0, 1, 1, 2, np.nan]),
    "cannot be traced": lambda: jax.jit(jaxsbl.sbl)(A, Y, groups=2),
    "negative variance": lambda: jaxsbl.sbl(A, Y, [1, 1, -1, 1]),
    "has a NaN": lambda: jaxsbl.sbl(A, Y, [1, 1, np.nan, 1]),
    "all rows are missing": lambda: jaxsbl.sbl(A, Y, np.full(4, np.inf)),
    "not positive definite": lambda: jaxsbl.sbl(A, Y, np.ones((4, 4))),
    "not symmetric": lambda: jaxsbl.sbl(A, Y, np.tril(np.full((4, 4), 0.1)) + np.eye(4)),
    "NaN or infinite in row 1": lambda: jaxsbl.sbl(A, [np.nan, np.nan, 1, 1], [np.inf, 1, 1, 1]),
    "has shape \\(3,\\)": lambda: jaxsbl.sbl(A, Y, [1, 1, 1]),
    "None or 'per-row'": lambda: jaxsbl.sbl(A, Y, "rows"),
    "only a covariance of complex data": lambda: jaxsbl.sbl(A, Y, np.eye(4) + 0j),
    "real must be True or False": lambda: jaxsbl.sbl(A, Y, real="yes"),
    "default solver, Sampler\\(\\) or Exact": lambda: jaxsbl.sbl(A, Y, "per-row", solver=jaxsbl.GGAMP()),
    "init takes one noise_var": lambda: jaxsbl.init(A, Y, Y),
    "all have one shape": lambda: jaxsbl.joint_sbl([A, A[:, 1:]], ONES),
    "needs \\(3, 4, T\\)": lambda: jaxsbl.joint_sbl([A, A, A], ONES),
    "For one, use tsbl": lambda: jaxsbl.joint_sbl(A, ONES),
    "for each dictionary": lambda: jaxsbl.joint_sbl([A, A], ONES, Y),
    "not GGAMP": lambda: jaxsbl.joint_sbl([A, A], ONES, solver=jaxsbl.GGAMP()),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_input_names_its_cause(cause):
    with pytest.raises(ValueError, match=cause):
        BAD[cause]()


@pytest.mark.slow
@pytest.mark.parametrize("joint", [False, True], ids=["one dictionary", "two"])
def test_a_start_takes_its_noise_level_from_a_covariances_diagonal(joint):
    p, solve = problem(), jaxsbl.joint_sbl if joint else jaxsbl.sbl
    a, y, covariance = (np.stack([part] * 2) if joint else part for part in (p.a, p.y, p.v * np.eye(30)))
    options = dict(solver=jaxsbl.Exact("em"), tol=0.0, max_steps=1)
    start = solve(a, y, covariance, **options)
    same = dataclasses.replace(start, noise_var=np.diagonal(covariance, axis1=-2, axis2=-1))
    np.testing.assert_allclose(*(solve(a, y, start=one, **options).mean for one in (start, same)), rtol=1e-12)
