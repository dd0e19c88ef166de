"""Signs, intervals, counts and outliers, through both engines."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from reference import db, error
from scipy import optimize, stats

import jaxsbl
from jaxsbl import Status, operators
from jaxsbl.observations import Counts, Intervals, Signs


def plain_to_see(p):
    """With no non-zero so small that only someone who knew the support could keep it."""
    p.y, p.x = p.y + p.a @ np.sign(p.x) / 2, p.x + np.sign(p.x) / 2
    return p


RANDOM = plain_to_see(ref.problem(200, 160, 8, 22))
BUMPS = ref.measure(ref.bumps(90, 60, 1.5), 4, 30, seed=2)


def clipped(y, share=0.5):
    top = np.quantile(abs(y), 1 - share)
    return np.where(y <= -top, -np.inf, np.minimum(y, top)), np.where(y >= top, np.inf, np.maximum(y, -top))


def quantised(y, step):
    return step * np.floor(y / step), step * np.floor(y / step) + step


def on_the_support(p, log_likelihood):
    """The most probable x, for someone who knows the support and that the non-zeros are standard normal."""
    b, x = p.a[:, p.x != 0], np.zeros_like(p.x)
    x[p.x != 0] = optimize.minimize(lambda w: w @ w / 2 - log_likelihood(b @ w).sum(), p.x[p.x != 0]).x
    return x


def within(low, high, v):
    def log_likelihood(z):
        mass = stats.norm.cdf(high, z, v**0.5) - stats.norm.cdf(low, z, v**0.5)
        return np.where(low == high, stats.norm.logpdf(np.where(low == high, low, 0), z, v**0.5), np.log(mass + 1e-300))

    return log_likelihood


def overconfidence(solution, x):
    return np.sum(abs(np.asarray(solution.mean) - x) ** 2) / float(solution.variance.sum())


def direction(x):
    return np.asarray(x) / np.linalg.norm(x)


@pytest.mark.slow
@pytest.mark.parametrize("p, method", [(RANDOM, "rotated"), (BUMPS, "sampler")], ids=["random", "bumps"])
@pytest.mark.parametrize("kind", ["clipped", "quantised", "plain"])
def test_intervals_are_nearly_as_good_as_a_known_support(p, method, kind):
    share, ours, best = 0.5 if p is RANDOM else 0.15, [], []
    for y in p.a @ p.x + p.v**0.5 * np.random.default_rng(0).standard_normal((8, len(p.y))):
        low, high = {"clipped": clipped(y, share), "quantised": quantised(y, y.std() / 4), "plain": (y, y)}[kind]
        ours.append(jaxsbl.sbl(p.a, Intervals(low, high)))
        best.append(on_the_support(p, within(low, high, p.v)))
    assert all(s.converged and s.method_name == method for s in ours)
    assert db([s.mean for s in ours], p.x) < db(best, p.x) + 1.5
    assert np.mean([overconfidence(s, p.x) for s in ours]) < 2
    assert kind == "quantised" or 0.8 < np.mean([s.noise_var for s in ours]) / p.v < 1.25


@pytest.mark.slow
def test_near_copies_of_a_few_atoms_go_to_the_sampler():
    """Vector AMP would be sure of a neighbour."""
    cases = [ref.problem(200, 160, 5, 25, seed, rho=0.99) for seed in range(5)]
    solutions = [jaxsbl.sbl(p.a, Intervals(*clipped(p.y))) for p in cases]
    assert all(s.method_name == "sampler" for s in solutions)
    assert np.median([overconfidence(s, p.x) for s, p in zip(solutions, cases, strict=True)]) < 2


@pytest.mark.slow
def test_the_sampler_stays_above_a_level_at_which_the_readings_saturate():
    """Beyond the bound the likelihood is flat, so a site fitted there would let the next chains cross it."""
    lags = np.subtract.outer(np.arange(90), np.arange(0, 90, 1.5))
    a, x = np.exp(-lags / 6) * (lags >= 0), np.eye(60)[[3, 18, 33, 47]].T @ [0.9, 1.4, 1.1, 1.3]
    y = a @ x + 0.02 * np.random.default_rng(0).standard_normal(90)
    solution = jaxsbl.sbl(a, Intervals(*clipped(y, 0.12)))
    assert solution.converged and solution.method_name == "sampler" and db(solution.mean, x) < -30
    assert solution.noise_var == pytest.approx(4e-4, rel=0.4)


def test_rows_that_say_nothing_are_as_if_left_out():
    p, silent = RANDOM, np.arange(200) % 4 == 0
    solution = jaxsbl.sbl(p.a, Intervals(np.where(silent, -np.inf, p.y), np.where(silent, np.inf, p.y)))
    rest = p.a[~silent], p.y[~silent], solution.gamma, solution.noise_var
    assert solution.converged and error(solution.mean, ref.kronecker_posterior(*rest)[0]) < 0.01
    nothing = jaxsbl.sbl(p.a, Intervals(np.full(200, -np.inf), np.inf))
    assert not nothing.mean.any() and np.isfinite(nothing.variance).all()


def test_a_huge_bound_is_as_good_as_an_infinite_one():
    bounds = clipped(RANDOM.y)
    infinite, huge = (jaxsbl.sbl(RANDOM.a, Intervals(*np.clip(bounds, -far, far))) for far in (np.inf, 1e9))
    assert error(huge.mean, infinite.mean) < 1e-6


def test_signs_give_the_direction_in_units_of_the_noise():
    p = ref.problem(600, 160, 8, 10)
    solution = jaxsbl.sbl(p.a, Signs(p.y > 0))
    best = on_the_support(p, lambda z: stats.norm.logcdf(np.sign(p.y) * z / p.v**0.5))
    assert solution.converged and solution.method_name == "rotated" and solution.noise_var == 1
    assert db(direction(solution.mean), direction(p.x)) < db(direction(best), direction(p.x)) + 4
    assert np.linalg.norm(solution.mean) == pytest.approx(np.linalg.norm(p.x) / p.v**0.5, rel=0.2)
    assert error(jaxsbl.sbl(p.a, Signs(p.y > 0), 9.0).mean, 3 * solution.mean) < 1e-6
    separable = jaxsbl.sbl(p.a, Signs(p.a[:, 7] > 0))
    assert separable.converged and db(direction(separable.mean), np.eye(160)[7]) < -30


@pytest.mark.slow
@pytest.mark.parametrize("columns", [20, 120], ids=["sampler", "AMP"])
def test_counts_learn_how_much_more_they_vary_than_poissons_law_allows(columns):
    rng = np.random.default_rng(0)
    a, x = rng.standard_normal((400, columns)), np.r_[0.5, -0.4, 0.4, np.zeros(columns - 3)]
    rates = 20 * np.exp(a @ x)
    wide = Counts(rng.poisson(rates * rng.lognormal(-0.2, 0.4**0.5, 400)), np.log(20))
    solution = jaxsbl.sbl(a, wide)
    assert solution.converged and np.flatnonzero(solution.inclusion > 0.9).tolist() == [0, 1, 2]
    assert solution.noise_var.item() == pytest.approx(0.4, rel=0.2)
    np.testing.assert_allclose(solution.variance[:3], np.mean(0.4 + 1 / rates) / 400, rtol=0.35)

    plain = Counts(rng.poisson(rates), np.log(20))
    learned, given = jaxsbl.sbl(a, plain), jaxsbl.sbl(a, plain, 0.0)
    assert learned.noise_var < 0.01 and given.noise_var == 0
    assert np.sum((learned.mean - given.mean) ** 2) < 0.1 * given.variance.sum()


def test_counts_are_nearly_as_good_as_a_known_support():
    p, offset = RANDOM, np.linspace(2, 5, 200)
    counts = np.random.default_rng(1).poisson(np.exp(p.a @ p.x + offset))
    solution = jaxsbl.sbl(p.a, Counts(counts, offset), sparse=False)
    best = on_the_support(p, lambda z: stats.poisson.logpmf(counts, np.exp(z + offset)))
    assert solution.converged and solution.method_name == "rotated" and solution.noise_var < 0.01
    assert db(solution.mean, p.x) < db(best, p.x) + 5 and 0.3 < overconfidence(solution, p.x) < 3


@pytest.mark.slow
def test_three_in_ten_outliers_on_uneven_rows():
    rng, p = np.random.default_rng(1), RANDOM
    a, loud = p.a * rng.uniform(0.2, 3, (200, 1)), rng.random(200) < 0.3
    y = a @ p.x + np.where(loud, 3 * np.std(a @ p.x), p.v**0.5) * rng.standard_normal(200)
    solution = jaxsbl.sbl(a, y, "per-row")
    best = ref.kronecker_posterior(a[~loud], y[~loud], 1.0 * (p.x != 0), p.v)[0]
    assert solution.converged and solution.method_name == "rotated" and db(solution.mean, p.x) < db(best, p.x) + 3
    assert np.mean((np.asarray(solution.noise_var) > 30 * p.v) == loud) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("real", [False, True], ids=["complex x", "real x"])
def test_each_part_of_complex_frames_is_quantised_through_an_operator_in_float32(real):
    rng, n = np.random.default_rng(0), 1024
    a = operators.SubsampledFFT(n, rng.choice(np.arange(1, n // 2), 300, replace=False), dtype=np.complex64)
    x = ref.gaussian(rng, (n, 3), not real) * (rng.permutation(n) < 20)[:, None]
    matrix = np.asarray(a.to_dense())
    y = matrix @ x + 0.01 * ref.gaussian(rng, (300, 3), True)
    low = (quantised(y.real, 0.1)[0] + 1j * quantised(y.imag, 0.1)[0]).astype(np.complex64)
    solution = jaxsbl.tsbl(a, Intervals(low, low + np.complex64(0.1 + 0.1j)), 1e-4, 0.0, real=real)
    best = ref.kronecker_posterior(matrix, low + 0.05 + 0.05j, 1.0 * x.any(axis=1), 1e-4 + 0.01 / 6)[0]
    assert solution.converged and solution.method_name == "rotated" and 0.6 < overconfidence(solution, x) < 1.6
    assert solution.mean.dtype == (np.float32 if real else np.complex64)
    assert db(solution.mean, x) < db(best.real if real else best, x) + 0.7


def test_a_batch_flags_its_impossible_members():
    p = RANDOM
    counts = np.random.default_rng(1).poisson(20 * np.exp(p.a @ p.x), (3, 200)) + 0.0
    solve = jax.vmap(lambda counts: jaxsbl.sbl(p.a, Counts(counts, np.log(20)), solver=jaxsbl.Rotated()))
    counts[1, 5], counts[2, 9] = -1, 0.5
    batch = solve(counts)
    assert batch.status.tolist() == [Status.CONVERGED] + 2 * [Status.BAD_INPUT] and np.isnan(batch.mean[1:]).all()
    assert db(batch.mean[0], p.x) < -6


@pytest.mark.slow
def test_a_layer_takes_a_batch_of_observations():
    p = RANDOM
    low, high = np.stack([clipped(p.y), clipped(-p.y)], axis=1)
    seen = Intervals(np.vstack([low, low[:1]]), np.vstack([high, high[:1]]))
    seen = eqx.tree_at(lambda seen: seen.high, seen, seen.high.at[2].add(-1))  # below low
    means = jax.vmap(jaxsbl.SBLLayer(p.a, p.v, solver=jaxsbl.Rotated()))(seen)
    assert db(means[0], p.x) < -25 and error(means[1], -means[0]) < 1e-6 and np.isnan(means[2]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "p, solver", [(RANDOM, jaxsbl.Rotated()), (ref.problem(60, 20, 3, 20), None)], ids=["AMP", "sampler"]
)
@pytest.mark.parametrize("kind", ["bounds", "offset", "signs"])
def test_gradients_match_finite_differences(p, solver, kind):
    rng, (low, high) = np.random.default_rng(0), clipped(p.y, 0.3)
    counts, turn, push = (
        rng.poisson(30 * np.exp(p.a @ p.x)),
        rng.standard_normal(p.a.shape),
        rng.standard_normal(len(p.y)),
    )
    seen = {
        "bounds": lambda shift: Intervals(low + shift, high + shift),
        "offset": lambda shift: Counts(counts, np.log(30) + shift),
        "signs": lambda _: Signs(p.y + 0.3 * p.y.std() * push > 0),
    }[kind]

    def loss(steps):
        solution = jaxsbl.sbl(p.a + steps[0] * turn, seen(steps[1] * push), solver=solver, tol=1e-22)
        return jnp.sum(jnp.sin(solution.mean)), solution

    both = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, solution), slope = both(np.zeros(2))
    assert solution.converged and solution.method_name == ("rotated" if solver else "sampler") and slope[0] != 0
    np.testing.assert_allclose(slope, [(both(e)[0][0] - both(-e)[0][0]) / 2e-7 for e in 1e-7 * np.eye(2)], rtol=1e-3)


@pytest.mark.slow
def test_the_samplers_average_follows_a_clipping_level_as_maximum_likelihood_does():
    """The support is beyond doubt. Most readings are clipped, so the sites must move with the answer."""
    p = plain_to_see(ref.problem(200, 20, 3, 25))
    (low, high), columns = clipped(p.y, 0.8), p.a[:, p.x != 0]

    def most_likely(widening):
        def cost(x):
            z, width = columns @ x, p.v**0.5
            above, below = stats.norm.logsf(low + widening, z, width), stats.norm.logcdf(high - widening, z, width)
            return -np.sum(np.select([low == high, high == np.inf], [stats.norm.logpdf(low, z, width), above], below))

        return optimize.minimize(cost, p.x[p.x != 0], method="Nelder-Mead", options=dict(xatol=1e-10, fatol=1e-12)).x

    def average(widening):
        shift = jnp.where(low == high, 0, widening * np.sign(p.y))
        return jaxsbl.sbl(p.a, Intervals(low + shift, high + shift), p.v, sparse=False, solver=jaxsbl.Sampler()).mean

    slope = jax.jit(jax.jacfwd(average))(0.0)[p.x != 0]
    assert error(slope, (most_likely(1e-4) - most_likely(-1e-4)) / 2e-4) < 0.05


@pytest.mark.slow
def test_each_member_of_a_batch_takes_its_own_method_and_a_bad_one_can_be_masked():
    cases = [plain_to_see(ref.problem(48, 40, 3, 25, rho=rho)) for rho in (0, 0.999, 0)]
    a, bounds = np.stack([p.a for p in cases]), np.stack([clipped(p.y, 0.2) for p in cases])
    bounds[2, 0] += 1

    def loss(shift):
        batch = jax.vmap(lambda a, both: jaxsbl.sbl(a, Intervals(*(both + shift)), tol=1e-22))(a, bounds)
        return jnp.sum(jnp.where(batch.converged[:, None], batch.mean, 0) ** 2), batch

    both = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, batch), slope = both(0.0)
    assert batch.method_name[:2] == ["rotated", "sampler"] and batch.status.tolist() == [0, 0, Status.BAD_INPUT]
    np.testing.assert_allclose(slope, (both(1e-7)[0][0] - both(-1e-7)[0][0]) / 2e-7, rtol=1e-3)


A, ONES = RANDOM.a, np.ones(200)
MISTAKES = {
    "two-valued": lambda: Signs([-1, 0, 1]),
    r"low is above high at index \[1\]": lambda: Intervals([0, 2], 1),
    "A bound is NaN": lambda: Intervals([0, np.nan], 1),
    "same infinity": lambda: Intervals([np.inf], np.inf),
    "which differ": lambda: Intervals([0, 0], [1, 1, 1]),
    "counts is negative": lambda: Counts([1, -1]),
    "not a whole number": lambda: Counts([1, 0.5]),
    "offset is NaN or infinite": lambda: Counts([1, 0], -np.inf),
    "offset must broadcast": lambda: Counts([1, 0], [[0], [1]]),
    "Signs needs the default solver or Rotated": lambda: jaxsbl.sbl(A, Signs(ONES), solver=jaxsbl.Exact()),
    "Counts cannot take noise_var": lambda: jaxsbl.sbl(A, Counts(ONES), "per-row"),
    "Signs cannot take noise_var='per-row'": lambda: jaxsbl.sbl(A, Signs(ONES), "per-row"),
    "Signs need some noise": lambda: jaxsbl.sbl(A, Signs(ONES), 0.0),
    r"one real number or \(200,\) variances": lambda: jaxsbl.sbl(A, Intervals(ONES, ONES), np.eye(200)),
    "Intervals must be complex too": lambda: jaxsbl.sbl(1j * A, Intervals(ONES, ONES)),
    "Is A transposed": lambda: jaxsbl.sbl(A.T, Signs(ONES)),
    "joint_sbl needs plain measurements": lambda: jaxsbl.joint_sbl(A[None], Signs(ONES[None])),
    "Pass Counts to sbl or tsbl": lambda: jaxsbl.posterior(A, Counts(ONES), 1.0, 1.0),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()
