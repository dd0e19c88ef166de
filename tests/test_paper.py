"""The paper's two algorithms, against its tables and its claims."""

import jax
import numpy as np
import pytest
import reference as ref
from reference import error

import jaxsbl
from jaxsbl import GGAMP, Exact, Status, problems
from jaxsbl._core.survey import choose_damping

PLAIN = GGAMP(0.6, adaptive=False, mean_removal=False, max_inner_steps=4)


def trajectory(state, steps):
    def body(state, _):
        state = jaxsbl.step(state)
        return state, state.solution()

    return jax.lax.scan(body, state, length=steps)[1]


@pytest.mark.parametrize("learn_noise", [False, True])
def test_table_one_step_for_step(learn_noise):
    p = ref.problem(rho=0.5)
    state = jaxsbl.init(p.a, p.y, None if learn_noise else p.v, solver=PLAIN, tol=0.0)
    first, ours = state.solution(), trajectory(state, 8)
    table = ref.table_one(p.a, p.y, np.array(first.gamma), float(first.noise_var), 0.6, 4, 8, learn_noise)
    for i, expected in enumerate(table):
        for got, value in zip((ours.mean, ours.variance, ours.gamma, ours.noise_var), expected, strict=True):
            assert error(got[i], value) < 1e-10
    assert ours.inner_steps[-1] == 32


@pytest.mark.parametrize("beta", [0.9, -0.5])
def test_table_two_step_for_step(beta):
    p = ref.problem(rho=0.5, frames=4, beta=beta)
    state = jaxsbl.init(p.a, p.y, p.v, beta, solver=PLAIN, tol=0.0)
    ours = trajectory(state, 6)
    for i, expected in enumerate(ref.table_two(p.a, p.y, np.array(state.solution().gamma), p.v, beta, 0.6, 4, 6)):
        for got, value in zip((ours.mean, ours.variance, ours.gamma), expected, strict=True):
            assert error(got[i], value) < 1e-10


def test_own_loop_ends_where_the_driver_does():
    p = ref.problem()
    state = jax.lax.while_loop(lambda s: s.running, jaxsbl.step, jaxsbl.init(p.a, p.y, 3 * p.v))
    whole = jaxsbl.sbl(p.a, p.y, 3 * p.v, solver=GGAMP())
    assert error(state.solution().mean, whole.mean) < 1e-12
    assert jaxsbl.step(state).solution().steps == whole.steps


@pytest.mark.parametrize("frames", [None, 3])
def test_exact_em_never_raises_the_cost(frames):
    """With σ², and β if there are frames, learned too."""
    p = ref.problem(20, 40, 4, 20, rho=0.7, frames=frames, beta=0.8)
    run = trajectory(jaxsbl.init(p.a, p.y, solver=Exact("em"), tol=0.0), 40)
    costs = [
        -ref.log_density(p.a, p.y, *map(np.asarray, h)) for h in zip(run.gamma, run.noise_var, run.beta, strict=True)
    ]
    assert np.all(np.diff(costs) < 0)


@pytest.mark.parametrize("rho", [0.0, 0.9])
def test_ggamp_ends_at_dense_sbls_cost(rho):
    p = ref.problem(100, 200, 20, 40, rho=rho)
    runs = [jaxsbl.sbl(p.a, p.y, 3 * p.v, solver=solver, max_steps=3000) for solver in (GGAMP(), Exact("em"))]
    ours, dense = (problems.cost(p.a, p.y, run.gamma, 3 * p.v) for run in runs)
    start = problems.cost(p.a, p.y, np.sum(p.y**2) / 200, 3 * p.v)
    assert abs(ours - dense) < 0.01 * (start - dense)


def test_divergence_without_damping_and_convergence_with_it():
    p = ref.problem(100, 200, 20, 40, rho=0.9)
    solve = jax.jit(lambda solver: jaxsbl.sbl(p.a, p.y, 3 * p.v, solver=solver))
    undamped = solve(GGAMP(1.0, adaptive=False))
    assert undamped.status == Status.DIVERGED and not undamped.converged and np.isnan(undamped.mean).all()
    for damped in (solve(GGAMP(0.25, adaptive=False)), solve(GGAMP(1.0))):  # by hand, and tightened from none
        assert damped.converged and ref.db(damped.mean, p.x) < ref.least_squares_db(p) + 5


def test_damping_rule_solves_the_papers_threshold():
    m, n, share = 500, 1000, 0.04
    theta = choose_damping((m, n), share)
    assert 2 * ((2 - theta) * n + theta * m) / (theta**2 * m * n) == pytest.approx(1.1 * share)
    assert choose_damping((n, m), share) == theta
    assert choose_damping((m, n), 1 / m) == 1


@pytest.mark.parametrize("complex_", [False, True])
def test_mean_removal(complex_):
    p = ref.problem(100, 200, 20, 50, mean=3.0, complex_=complex_)
    solution = jaxsbl.sbl(p.a, p.y, 3 * p.v, solver=GGAMP())
    assert solution.converged and ref.db(solution.mean, p.x) < ref.least_squares_db(p) + 5
    again = jaxsbl.sbl(p.a, p.y, 3 * p.v, solver=GGAMP(), start=solution)
    assert 4 * again.inner_steps < solution.inner_steps


@pytest.mark.parametrize("solver", [GGAMP(), Exact()], ids=["ggamp", "exact"])
def test_noise_and_correlation_are_learned(solver):
    for beta in (0.85, -0.6, 0.0):
        p = ref.problem(100, 60, 25, 25, frames=10, beta=beta)
        solution = jaxsbl.tsbl(p.a, p.y, solver=solver, tol=1e-9)
        assert solution.beta == pytest.approx(beta, abs=0.12)
        assert solution.noise_var == pytest.approx(p.v, rel=0.2)


def test_a_coherent_dictionary_is_not_called_converged():
    p = ref.measure(ref.bumps(100, 200, 4), 4, 60)
    with pytest.warns(jaxsbl.ConvergenceWarning, match="solver="):
        assert jaxsbl.sbl(p.a, p.y, 3 * p.v, solver=GGAMP()).status == Status.UNRELIABLE
