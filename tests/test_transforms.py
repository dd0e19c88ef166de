"""jit, vmap, and what the compiled loop looks like."""

import functools

import jax
import numpy as np
import pytest
import reference as ref
from reference import error

import jaxsbl
from jaxsbl import Method


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, jaxsbl.GGAMP()], ids=["default", "ggamp"])
def test_one_trace_serves_all_calls_and_vmap_matches_them(solver):
    cases = [ref.problem(100, 150, k, 40, seed) for seed, k in enumerate((3, 30, 20))]
    cases[2] = ref.measure(ref.bumps(100, 150, 3), 12, 20) if solver is None else cases[2]
    traces = []

    @jax.jit
    def solve(a, y, v):
        traces.append(None)
        return jaxsbl.sbl(a, y, v, solver=solver)

    each = [solve(p.a, p.y, p.v) for p in cases]
    assert len(traces) == 1
    batch = jax.vmap(solve)(*(np.stack([getattr(p, name) for p in cases]) for name in "ayv"))
    assert error(batch.mean, np.stack([solution.mean for solution in each])) < 1e-5
    if solver is None:
        assert [one.method_name for one in each] == ["greedy", "rotated", "sampler"]
        assert batch.method.tolist() == [Method.GREEDY, Method.ROTATED, Method.SAMPLER]


@pytest.mark.slow
def test_bare_calls_do_not_compile_again_for_new_numbers(caplog):
    p = ref.problem(frames=2)
    jaxsbl.tsbl(p.a, p.y, p.v, 0.0, tol=1e-8)
    with jax.log_compiles():
        jaxsbl.tsbl(2 * p.a, p.y, 3 * p.v, 0.7, tol=1e-9)
        assert "Compiling" not in caplog.text
        jaxsbl.tsbl(p.a[1:], p.y[1:], p.v, 0.7, tol=1e-9)
        assert "Compiling jit(try_greedy_search)" in caplog.text


@pytest.mark.slow
def test_a_shared_matrix_is_factorised_and_stored_once():
    a = jax.ShapeDtypeStruct((400, 800), float)

    def compiled(members):
        batch = jax.vmap(lambda a, y: jaxsbl.sbl(a, y, 1e-4).mean, (None, 0))
        return jax.jit(batch).lower(a, jax.ShapeDtypeStruct((members, 400), float)).compile()

    program = compiled(24)
    assert program.memory_analysis().temp_size_in_bytes < 10 * 400 * 800 * 8
    assert "24,400,400]" not in program.as_text()


@pytest.mark.slow
def test_steps_after_convergence_do_not_run():
    cases, ran = [ref.problem(seed=seed) for seed in range(2)], []

    def solve(a, y):
        return jaxsbl.sbl(a, y, 1e-3, max_steps=5000, progress=lambda step, change: ran.append(step))

    batch = jax.vmap(solve)(np.stack([p.a for p in cases]), np.stack([p.y for p in cases]))
    jax.effects_barrier()
    assert batch.converged.all() and batch.steps.sum() <= len(ran) <= 2 * batch.steps.max()


@pytest.mark.slow
def test_progress_prints_each_step_and_is_absent_when_off(capsys):
    p = ref.problem()
    solution = jax.jit(lambda y: jaxsbl.sbl(p.a, y, p.v, progress=True))(p.y)
    jax.effects_barrier()
    assert capsys.readouterr().err.count("jaxsbl: step") == solution.steps
    assert "callback" not in str(jax.make_jaxpr(lambda y: jaxsbl.sbl(p.a, y, p.v))(p.y))


def test_history_records_each_step():
    p, solve = ref.problem(), functools.partial(jaxsbl.sbl, solver=jaxsbl.Exact("prune"))
    solution = solve(p.a, p.y, tol=1e-9, max_steps=200, history=True)
    history, last = solution.history, int(solution.steps) - 1
    third, fourth = (solve(p.a, p.y, tol=0.0, max_steps=steps) for steps in (3, 4))
    assert history.change[3] == pytest.approx(error(third.mean, fourth.mean) ** 2)
    assert history.noise_var[3] == pytest.approx(fourth.noise_var) and fourth.steps == 4
    assert history.change.shape == (200,) and (history.change[last:] == history.change[last]).all()
    assert history.change[last] < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(6,), (2, 3), (42,), (2, 21), (21, 2)], ids=str)
def test_members_end_where_they_would_alone(shape):
    """A batch of over sixteen goes in chunks."""
    p = ref.problem()
    tols = np.array([1e-3, 1e-7, 1e-2, 1e-4, 0, 1e-3])  # the fifth runs out of steps
    tols = np.resize(tols, np.prod(shape))

    def solve(tol):
        return jaxsbl.sbl(p.a, p.y, p.v, solver=jaxsbl.Exact(), tol=tol, max_steps=200)

    each = jax.lax.map(solve, tols)
    batch = (jax.vmap(solve) if len(shape) == 1 else jax.vmap(jax.vmap(solve)))(tols.reshape(shape))
    assert each.steps[4] == 200 > each.steps[1] > each.steps[3]
    np.testing.assert_array_equal(batch.steps.ravel(), each.steps)
    np.testing.assert_array_equal(batch.status.ravel(), each.status)
    np.testing.assert_allclose(batch.mean.reshape(len(tols), -1), each.mean, atol=1e-10)


@pytest.mark.slow
def test_one_slow_member_does_not_keep_the_batch_working():
    p, products = ref.problem(400, 700, 40), []  # a smaller operator would be made dense

    class Counted(jaxsbl.operators.Operator):
        def __init__(self):
            self.shape, self.dtype = p.a.shape, p.a.dtype

        def matvec(self, x):
            def multiply(x):
                products.append(None)
                return p.a @ x

            return jax.pure_callback(multiply, jax.ShapeDtypeStruct(p.y.shape, x.dtype), x, vmap_method="sequential")

        def rmatvec(self, y):
            return y @ p.a

    @jax.jit
    @jax.vmap
    def steps(tol):
        options = dict(solver=jaxsbl.Rotated(), sparse=False, tol=tol, max_steps=200)
        return jaxsbl.sbl(Counted(), p.y, p.v, **options).steps

    def cost(tols):
        products.clear()
        return int(steps(np.array(tols)).sum()), len(products)

    (quick_steps, quick), (slow_steps, slow) = cost([1e-4] * 64), cost([0.0] + [1e-4] * 63)
    # Its chunk of sixteen works on, one product a member for each step, and the other three do not.
    assert slow - quick == 16 * (slow_steps - quick_steps) > 1600


@pytest.mark.parametrize("members", [None, 40])
def test_a_subsampled_transform_compiles_one_step_and_measures_no_spectrum(members):
    n = 4096

    def solve(rows, y):
        return jaxsbl.sbl(jaxsbl.operators.SubsampledFFT(n, rows, np.complex64), y, solver=jaxsbl.Rotated())

    rows, y = np.arange(n // 4), np.ones((*filter(None, [members]), n // 4), np.complex64)
    program = jax.jit(solve if members is None else jax.vmap(solve, (None, 0))).lower(rows, y).compile()
    step, columns, misfit, support = 2, 3, 1, 2
    assert program.as_text().count(" fft(") == step + columns + misfit + support


def count_equations(function):
    """Each distinct inner program counts once, as it is traced and compiled once."""
    program = jax.make_jaxpr(function)(np.ones((100, 200)), np.ones((4, 100)))
    return len({id(equation) for equation in [*ref.equations(program.jaxpr)]})


def test_the_default_traces_to_a_bounded_program():
    """Compilation follows these counts. Raise a bound only for work that is worth its seconds."""
    forward = count_equations(lambda a, ys: jaxsbl.sbl(a, ys[0]))
    gradient = count_equations(jax.grad(lambda a, ys: jax.vmap(lambda y: jaxsbl.sbl(a, y).mean)(ys).sum()))
    assert 1000 < forward < 11_300 and forward < gradient < 28_800
