import jax
import numpy as np
import pytest
import reference as ref

from jaxsbl import problems
from jaxsbl.__main__ import main

KEY = jax.random.key(0)


def test_matrix_families_have_their_defining_property():
    assert np.var(problems.iid_matrix(KEY, 200, 400, complex)) == pytest.approx(1 / 400, rel=0.03)
    assert np.mean(problems.nonzero_mean_matrix(KEY, 200, 400, 0.3)) == pytest.approx(0.3, abs=1e-3)
    assert np.linalg.matrix_rank(problems.low_rank_matrix(KEY, 50, 100, 0.3)) == 30
    assert np.linalg.cond(problems.ill_conditioned_matrix(KEY, 50, 100, 250.0)) == pytest.approx(250)
    for rho, a in zip(
        (0.9, -0.4),
        jax.vmap(lambda rho: problems.correlated_matrix(KEY, 20000, 4, rho))(np.array([0.9, -0.4])),
        strict=True,
    ):
        np.testing.assert_allclose(4 * np.cov(a.T), ref.toeplitz(rho, 4), atol=0.04)


def test_signals():
    counts = jax.vmap(lambda k: (problems.sparse_signal(KEY, 50, k) != 0).sum())(np.array([0, 7, 50]))
    assert counts.tolist() == [0, 7, 50]
    x = np.array(problems.bernoulli_gaussian(KEY, 40000, 0.25, frames=3, beta=0.8))
    active = x[x[:, 0] != 0]
    assert len(active) == pytest.approx(10000, rel=0.04) and np.count_nonzero(x) == active.size
    np.testing.assert_allclose(np.cov(active.T), ref.toeplitz(0.8, 3), atol=0.05)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_draw_has_the_snr_and_type_asked_for(dtype):
    a, y, x, v = problems.draw(KEY, "correlated", n=100, m=2000, snr_db=25.0, frames=2, dtype=dtype)
    assert ref.db(y, a @ x) == pytest.approx(-25, abs=0.3) and y.dtype == dtype
    assert np.mean(np.abs(y - a @ x) ** 2) == pytest.approx(float(v), rel=0.08)


def test_metrics():
    x, estimate = np.array([[1.0, 2.0], [0.0, 0.0]]), np.array([[0.0, 2.0], [0.0, 1.0]])
    assert problems.nmse(estimate, x) == pytest.approx(2 / 5) and problems.tnmse(estimate, x) == pytest.approx(5 / 8)
    with pytest.raises(ValueError, match="shape"):
        problems.nmse(estimate[:, :1], x)
    p = ref.problem()
    kept = p.a[:, p.x != 0]
    sigma_y = kept @ kept.T + p.v * np.eye(30)
    assert ref.error(problems.genie(p.a, p.y, p.x, p.v)[p.x != 0], kept.T @ np.linalg.solve(sigma_y, p.y)) < 1e-9
    chi = (np.linalg.slogdet(sigma_y)[1] + p.y @ np.linalg.solve(sigma_y, p.y)) / 2
    assert problems.cost(p.a, p.y, p.x != 0, p.v) == pytest.approx(chi)


def test_the_command_reports_each_trial(capsys):
    assert main(["-n", "120", "-k", "8", "--frames", "2", "--trials", "2", "--solver", "ggamp", "--family", "iid"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if line.endswith("ggamp, converged")]
    assert len(rows) == 2 and all(float(row[1]) < float(row[2]) + 6 < -50 for row in rows)


def test_the_command_refuses_bad_flags(capsys):
    with pytest.raises(SystemExit):
        main(["--level", "1.5"])
    assert "--level must lie" in capsys.readouterr().err
