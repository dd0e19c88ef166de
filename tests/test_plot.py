import jax
import numpy as np
import pytest
import reference as ref
from matplotlib import pyplot

import jaxsbl
from jaxsbl import plot

P = ref.problem()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.slow
def test_estimate_and_convergence_draw_the_solution():
    solution = jaxsbl.sbl(P.a, P.y, P.v, history=True)
    _, (left, right) = pyplot.subplots(1, 2)
    assert plot.estimate(solution, P.x, ax=left) is left and plot.convergence(solution, ax=right) is right
    tops = [segment[1, 1] for segment in left.containers[0].lines[2][0].get_segments()]
    np.testing.assert_allclose(tops, (solution.mean + 2 * np.sqrt(solution.variance))[solution.support])
    doubts = [segment[1, 1] for segment in left.containers[1].lines[2][0].get_segments()]
    np.testing.assert_allclose(doubts, 2 * np.sqrt(solution.variance)[~solution.support])
    np.testing.assert_array_equal(right.lines[0].get_ydata(), solution.history.change[: solution.steps])


def test_convergence_needs_a_history():
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(jaxsbl.sbl(P.a, P.y, P.v))


def test_sweep_draws_a_median_for_each_other_value():
    grid = {"slope": [1.0, 2.0, 3.0], "gain": [1.0, 10.0]}
    result = jaxsbl.sweep(
        lambda key, slope, gain: gain * slope * jax.random.uniform(key), jax.random.key(0), grid, 9, progress=False
    )
    ax = plot.sweep(result, "value", x="slope")
    assert [line.get_label() for line in ax.lines] == ["gain = 1.0", "gain = 10.0"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), np.median(result["value"][:, 1], axis=1))


@pytest.mark.parametrize("axis, drawn", [([3.0, 1.0, 2.0], [1, 2, 3]), ([1, 2, "auto"], ["1", "2", "auto"])])
def test_a_sweep_is_drawn_in_order_and_with_mixed_values(axis, drawn):
    result = jaxsbl.sweep(lambda key, v: 3.0 if isinstance(v, str) else 1.0 * v, jax.random.key(0), {"v": axis}, 2)
    (line,) = plot.sweep(result, "value").lines
    assert list(line.get_xdata()) == drawn and list(line.get_ydata()) == [1, 2, 3]


def test_inclusion_marks_the_sets():
    draws = np.array([[1.0, 0, 0, 2], [0, 3, 0, 2], [1, 0, 0, 2], [1, 0, 0, 2]])
    everything, first, second = plot.inclusion(draws, [np.array([3]), np.array([0, 1])]).lines
    assert everything.get_ydata().tolist() == [0.75, 0.25, 0, 1]
    assert first.get_xydata().tolist() == [[3, 1]] and second.get_xydata().tolist() == [[0, 0.75], [1, 0.25]]
    solution = jaxsbl.sbl(P.a, P.y, P.v, history=True)
    np.testing.assert_array_equal(plot.inclusion(solution).lines[0].get_ydata(), solution.inclusion)
