"""`sample` against enumeration and closed forms, and `credible_sets`."""

import itertools

import jax
import numpy as np
import pytest
import reference as ref
import scipy.linalg
import scipy.special
from reference import error

import jaxsbl
from jaxsbl import operators
from jaxsbl._sampler.supports import SPARSENESS
from jaxsbl.observations import Intervals

KEY = jax.random.key(0)


def enumerated(a, y, v, others):
    """The probability of each support, and the mean and covariance of x, beside so many `others` that are sure atoms.

    Each γ is integrated out by Monte Carlo, under a law of scale 1.
    """
    n = a.shape[1]
    supports, gammas = (
        np.array(list(itertools.product([0, 1], repeat=n))),
        1 / np.random.default_rng(0).exponential(size=(2000, n)),
    )
    logs, firsts, seconds = [], [], []
    for support in supports:
        widths = np.sqrt(gammas * support)
        inner = np.linalg.inv(np.eye(n) + widths[:, :, None] * (a.T @ a) * widths[:, None] / v)
        covariance = widths[:, :, None] * inner * widths[:, None]
        mean = covariance @ (a.T @ y / v)
        atoms = support.sum() + others
        prior = scipy.special.betaln(atoms + 1, (1 + SPARSENESS) * (n + others) - atoms + 2)
        logs.append(prior + (np.linalg.slogdet(inner)[1] + mean @ (a.T @ y / v)) / 2)
        firsts.append(mean)
        seconds.append(covariance + mean[:, :, None] * mean[:, None])
    odds = scipy.special.softmax(logs)
    mean = np.tensordot(odds, firsts, 2)
    return odds.sum(axis=1), mean, np.tensordot(odds, seconds, 2) - np.outer(mean, mean)


def test_draws_are_those_of_the_enumeration_of_all_supports(monkeypatch):
    monkeypatch.setattr("jaxsbl._api.default.has_dense_rival", lambda problem: False)  # most of this x is not zero
    a = ref.problem(12, 6, 1, seed=1, rho=0.95).a
    y = a @ [0, 1.0, 0, 0, 1.2, 0] + 0.1 * np.random.default_rng(0).standard_normal(12)
    # Sixteen more coefficients of size 1, each in a row of its own, fix the scale that the sampler learns.
    draws = np.asarray(
        jaxsbl.sample(KEY, scipy.linalg.block_diag(a, np.eye(16)), np.append(y, np.ones(16)), 0.01, 8000)
    )
    draws, (odds, mean, covariance) = draws[:, :6], enumerated(a, y, 0.01, 16)
    shares = np.bincount((draws != 0) @ 2 ** np.arange(5, -1, -1), minlength=64) / 8000
    assert np.sum(odds > 0.02) >= 5 and abs(shares - odds).sum() / 2 < 0.08
    assert error(draws.mean(axis=0), mean) < 0.03 and error(np.cov(draws.T), covariance) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("m, n, method", [(120, 160, "rotated"), (24, 30, "sampler")])
def test_complex_frames_have_the_joint_posterior_of_a_sure_support(m, n, method):
    p = ref.problem(m, n, 6, 25, rho=0.6, complex_=True, frames=3, beta=0.8)
    draws = np.asarray(jaxsbl.sample(KEY, p.a, p.y, p.v, 1010, beta=0.8))
    assert jaxsbl.tsbl(p.a, p.y, p.v, 0.8, sparse=False).method_name == method
    support = p.x.any(axis=1)
    assert draws.shape == (1010, n, 3) and (draws[:, support] != 0).all() and np.mean(draws[:, ~support] != 0) < 0.01
    b = np.kron(p.a[:, support], np.eye(3))
    covariance = np.linalg.inv(b.conj().T @ b / p.v + np.kron(np.eye(6), np.linalg.inv(ref.toeplitz(0.8, 3))))
    errors = draws[:, support].reshape(1010, -1) - covariance @ b.conj().T @ p.y.ravel() / p.v
    assert error(errors.T @ errors.conj() / 1010, covariance) < 0.2


@pytest.mark.slow
def test_where_vector_amp_answers_each_draw_fits_y():
    """Independent draws of the coefficients would misfit by several σ²."""
    rng, a = np.random.default_rng(0), operators.SubsampledDCT(1024, np.random.default_rng(0).permutation(1024)[:300])
    x = rng.standard_normal(1024) * np.repeat(rng.permutation(256) < 50, 4)
    y = a @ x + 0.01 * rng.standard_normal(300)
    draws = np.asarray(jaxsbl.sample(KEY, a, y, 1e-4, 60, groups=4))
    misfits = np.mean((np.asarray(a @ draws.T).T - np.asarray(y)) ** 2, axis=1) / 1e-4
    assert misfits.min() > 0.6 and misfits.max() < 1.5
    assert 0.6 < np.sum((draws.mean(axis=0) - x) ** 2) / draws.var(axis=0).sum() < 1.6
    assert np.isin((draws != 0).reshape(60, 256, 4).sum(axis=2), (0, 4)).all()


@pytest.mark.slow
def test_a_batch_of_keys_and_of_clipped_readings_of_a_positive_x():
    a, x = ref.bumps(40, 24, 1.0), np.eye(24)[5] + 0.4 * np.eye(24)[15]
    y = a @ x + 0.01 * np.random.default_rng(0).standard_normal(40)
    low = np.stack([np.minimum(y, 0.7 * y.max())] * 2 + [np.nan * y])

    def drawn(key, low):
        return jaxsbl.sample(key, a, Intervals(low, np.where(y > 0.7 * y.max(), np.inf, y)), 1e-4, 50, positive=True)

    first, second, spoilt = np.asarray(jax.jit(jax.vmap(drawn))(jax.random.split(KEY, 3), low))
    assert np.isnan(spoilt).all() and first.min() == 0 and not np.allclose(first, second)
    np.testing.assert_allclose([first.mean(axis=0), second.mean(axis=0)], [x, x], atol=0.04)


@pytest.mark.slow
def test_memory_beyond_the_result_does_not_grow_with_the_draws():
    p = ref.problem(20, 30, 3)

    def scratch(count):
        drawn = jax.jit(lambda key, y: jaxsbl.sample(key, p.a, y, p.v, count)).lower(KEY, p.y).compile()
        return drawn.memory_analysis().temp_size_in_bytes

    assert scratch(100_000) - scratch(100) < 0.1 * 100_000 * 30 * 8


def test_credible_sets_gather_similar_columns_until_they_cover_the_level():
    rng = np.random.default_rng(0)
    a, draws = rng.standard_normal((200, 9)), np.zeros((100, 9))
    a[:, 1:4] = -a[:, [0]] + 0.2 * a[:, 1:4]
    draws[np.arange(100), np.repeat([2, 0, 1, 3], [50, 30, 17, 3])] = 1  # one of four near copies
    draws[:, 5] = -2  # a sure column
    draws[np.arange(100), np.repeat([6, 7], 50)] = 1  # one of two that are unlike
    for matrix in (a, jaxsbl.FunctionOperator(lambda x: a @ x, a.shape, a.dtype)):
        assert [s.tolist() for s in jaxsbl.credible_sets(matrix, draws)] == [[5], [2, 0, 1]]
    assert [s.tolist() for s in jaxsbl.credible_sets(a, draws[:, :, None], 0.99)] == [[5], [2, 0, 1, 3]]
    assert jaxsbl.credible_sets(a, 0 * draws) == []


def test_a_set_among_many_equal_columns_holds_what_it_says():
    """Each of 100 columns is as likely, so a set's size is its probability in percent."""
    rng = np.random.default_rng(0)
    a, draws = (
        rng.standard_normal((200, 1)) + 0.1 * rng.standard_normal((200, 100)),
        np.eye(100)[rng.integers(100, size=600)],
    )
    [found] = jaxsbl.credible_sets(a, draws, 0.9)
    assert 87 <= len(found) <= 94

    copies = a[:, :1] * rng.choice([-3, 0.1, 1], 100)
    [found] = jaxsbl.credible_sets(np.c_[copies, a[:, 1]], np.pad(draws[:50], ((0, 0), (0, 1))), 0.9)
    assert sorted(found) == list(range(100))


@pytest.mark.slow
def test_vector_amps_draws_have_its_variance_in_heavy_noise():
    p = ref.problem(150, 300, 50, 12)
    solution, draws = jaxsbl.sbl(p.a, p.y, p.v, sparse=False), np.asarray(jaxsbl.sample(KEY, p.a, p.y, p.v, 100))
    assert solution.method_name == "rotated"
    assert draws.var(axis=0, ddof=1).sum() == pytest.approx(solution.variance.sum().item(), rel=0.1)
    assert np.mean((p.y[None] - draws @ p.a.T) ** 2) == pytest.approx(p.v, rel=0.1)


def test_pure_noise_has_no_sets():
    a = ref.problem(28, 22, 1, seed=1, rho=0.95).a
    y = 0.1 * np.random.default_rng(0).standard_normal(28)
    assert jaxsbl.credible_sets(a, jaxsbl.sample(KEY, a, y, 0.01, 8000)) == []


def test_mistakes_are_named():
    p = ref.problem()
    with pytest.raises(TypeError, match="key must be a JAX random key"):
        jaxsbl.sample(p.a, p.y, p.v)
    with pytest.raises(ValueError, match="draws must be a whole number"):
        jaxsbl.sample(KEY, p.a, p.y, draws=0)
    for draws, level, message in [(p.x, 0.9, "draws has shape"), ([p.x], 95, "level"), ([np.nan * p.x], 0.9, "NaN")]:
        with pytest.raises(ValueError, match=message):
            jaxsbl.credible_sets(p.a, draws, level)
