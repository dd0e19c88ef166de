"""Sources off the grid, against the Cramér-Rao bound and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import scipy.optimize

import jaxsbl
from jaxsbl import Status

TIMES, GRID = np.arange(32.0), np.arange(96) / 96
CYCLES = np.array([0.2031, 0.2031 + 1 / 32, 0.7117])


def tone(cycles, times=TIMES):
    angle = 2 * jnp.pi * times * cycles
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


def tones(cycles):
    return np.exp(2j * np.pi * np.outer(TIMES, cycles))


def test_a_batch_meets_the_bound_and_knows_it():
    rng, x, a = np.random.default_rng(0), np.array([1, 1j, -0.7]), tones(CYCLES)
    y = a @ x + 0.1 * ref.gaussian(rng, (200, 32), True)
    y[-2], y[-1] = 0.1 * ref.gaussian(rng, 32, True), np.nan
    found = jax.device_get(jax.vmap(lambda y: jaxsbl.gridless_sbl(tone, GRID, y))(y))
    assert found.status[-1] == Status.BAD_INPUT and np.isnan(found.positions[-1]).all()
    assert found.converged[:-1].all() and found.count[-2] == 0 and np.mean(right := found.count[:-2] == 3) > 0.97

    slopes = 2j * np.pi * TIMES[:, None] * a * x
    slopes -= a @ np.linalg.lstsq(a, slopes)[0]
    bound = np.diag(np.linalg.inv(2 / 0.01 * (slopes.conj().T @ slopes).real))
    positions, deviations, amplitudes = (
        part[:-2][right] for part in (found.positions, found.position_std, found.amplitudes)
    )
    np.testing.assert_allclose(np.mean((positions[:, :3] - CYCLES) ** 2, axis=0), bound, rtol=0.3)
    np.testing.assert_allclose(np.mean(deviations[:, :3] ** 2, axis=0), bound, rtol=0.1)
    np.testing.assert_allclose(amplitudes.mean(axis=0), np.pad(x, (0, 5)), atol=0.02)
    assert np.mean(found.noise_var[:-2]) == pytest.approx(0.01, rel=0.05) and not positions[:, 3:].any()


def test_data_without_noise_are_exact_and_too_many_sources_are_reported():
    found = jaxsbl.gridless_sbl(tone, GRID, 1e-30 * tones(CYCLES) @ [1, 2, 3], max_atoms=3)
    np.testing.assert_allclose(found.positions, CYCLES, atol=1e-9)
    assert jaxsbl.gridless_sbl(tone, GRID, np.zeros(32, complex), max_atoms=3).count == 0
    cycles = np.arange(1, 7) / 7.1
    y = tones(cycles) @ [1, 3, 1, 3, 3, 1] + 0.01 * ref.gaussian(np.random.default_rng(0), 32, True)
    with pytest.warns(jaxsbl.ConvergenceWarning, match="more sources than max_atoms"):
        found = jaxsbl.gridless_sbl(tone, GRID, y, max_atoms=3)
    assert found.status == Status.TOO_MANY_ATOMS and found.count == 3
    np.testing.assert_allclose(found.positions, cycles[[1, 3, 4]], atol=1e-4)


@pytest.mark.slow
def test_spots_in_a_plane_from_more_frames_than_pixels_in_float32():
    rng, side = np.random.default_rng(0), np.linspace(0, 1, 7, dtype=np.float32)
    pixels, places = np.stack(np.meshgrid(side, 100 * side), axis=2).reshape(-1, 2), np.array([[0.31, 62], [0.52, 43]])

    def spot(place):
        return jnp.exp(-jnp.sum(((pixels - place) / np.float32([0.25, 25])) ** 2, axis=1))

    x = rng.standard_normal((2, 80))
    y = np.exp(-np.sum(((pixels[:, None] - places) / [0.25, 25]) ** 2, axis=2)) @ x + 0.05 * rng.standard_normal(
        (49, 80)
    )
    found = jaxsbl.gridless_sbl(spot, pixels, y.astype(np.float32), 0.05**2, max_atoms=2)
    assert found.count == 2 and found.positions.dtype == np.float32 and ref.error(found.amplitudes, x) < 0.05
    assert (abs(np.asarray(found.positions) - places) < 3 * np.asarray(found.position_std)).all()
    assert (np.asarray(found.position_std) < [0.002, 0.2]).all()


@pytest.mark.slow
def test_many_equal_sources_and_an_offset_do_not_pass_for_noise():
    rng, times, grid = np.random.default_rng(0), np.arange(128.0), np.linspace(0.05, 3.1, 400)
    solve = jax.jit(lambda y: jaxsbl.gridless_sbl(lambda frequency: jnp.cos(frequency * times), grid, y))
    frequencies, noise = np.linspace(0.3, 2.9, 16), 0.05 * rng.standard_normal(128)
    found = solve(np.cos(np.outer(times, frequencies)).sum(axis=1) + noise)
    assert found.status == Status.TOO_MANY_ATOMS and found.count == 8
    assert abs(np.subtract.outer(np.asarray(found.positions), frequencies)).min(axis=1).max() < 0.01

    found = solve(np.cos(np.outer(times, frequencies[:3])).sum(axis=1) + 5 + noise)
    assert found.converged and found.count == 3 and found.noise_var.item() == pytest.approx(np.var(noise), rel=0.1)
    np.testing.assert_allclose(found.positions[:3], frequencies[:3], atol=3e-4)


@pytest.mark.slow
def test_the_origin_of_a_coordinate_changes_nothing():
    rng = np.random.default_rng(0)
    days, periods = rng.uniform(-500, 500, 100), np.array([75.1, 23.15])
    y = np.cos(2 * np.pi * days[:, None] / periods + [1, 2]) @ [3, 2] + rng.standard_normal(100)
    grid = np.array([(f, phase) for f in np.linspace(0.002, 0.06, 240) for phase in np.arange(4) * np.pi / 4])
    solve = jax.jit(lambda days: jaxsbl.gridless_sbl(lambda p: jnp.cos(2 * jnp.pi * p[0] * days + p[1]), grid, y))
    centred, julian = solve(days), solve(days + 2458000)
    assert julian.converged and julian.count == 2
    bound = np.sqrt(2 / 100) / (2 * np.pi * days.std() * np.array([3, 2]))
    assert (abs(julian.positions[:2, 0] - 1 / periods) < 3 * bound).all()
    assert (abs(julian.positions[:2, 0] - centred.positions[:2, 0]) < 0.01 * bound).all()
    np.testing.assert_allclose(julian.position_std[:2, 0], bound, rtol=0.25)


@pytest.mark.slow
def test_a_source_near_a_pole_keeps_its_azimuth():
    rng, angles = np.random.default_rng(0), np.arange(8) * np.pi / 4

    def steer(p):
        phase = 4 * jnp.cos(jnp.radians(p[1])) * jnp.cos(angles - jnp.radians(p[0]))
        return jax.lax.complex(jnp.cos(phase), jnp.sin(phase))

    y = np.outer(steer(np.array([40.0, 88])), ref.gaussian(rng, 50, True)) + 0.02 * ref.gaussian(rng, (8, 50), True)
    sky = np.array([(azimuth, elevation) for azimuth in range(0, 360, 12) for elevation in range(0, 91, 10)], float)
    found = jaxsbl.gridless_sbl(steer, sky, y)
    assert found.count == 1 and abs(found.positions[0, 0]) < 720
    assert ref.error(steer(found.positions[0]), steer(np.array([40.0, 88]))) < 0.005


@pytest.mark.slow
def test_pairs_of_columns_uneven_rows_and_a_trend_give_the_weighted_least_squares_fit():
    rng = np.random.default_rng(0)
    times, deviations = rng.uniform(0, 100, 80), rng.uniform(0.02, 0.5, 80)
    trend = np.c_[np.ones(80), times]

    def pair(frequency):
        return jnp.stack([jnp.cos(frequency * times), 10 * jnp.sin(frequency * times)], axis=1)

    def model(_, frequency, *weights):
        return np.c_[pair(frequency), trend] @ weights

    truth = 0.7312, 1, -0.2, 300, 0.1
    y = model(None, *truth) + deviations * rng.standard_normal(80)
    best, covariance = scipy.optimize.curve_fit(model, times, y, truth, deviations, absolute_sigma=True)
    found = jaxsbl.gridless_sbl(pair, np.linspace(0.1, 3, 200), y, deviations**2, always=trend)
    assert found.converged and found.count == 1 and found.amplitudes.shape == (8, 2)
    ours = np.r_[found.positions[0], found.amplitudes[0], found.always]
    assert (abs(ours - best) < 0.05 * np.sqrt(np.diag(covariance))).all()
    assert found.position_std[0].item() == pytest.approx(covariance[0, 0] ** 0.5, rel=0.02)


@pytest.mark.slow
def test_positions_have_derivatives_in_y_and_in_what_the_atom_closes_over():
    rng = np.random.default_rng(0)
    y, jitter = tones(CYCLES) @ [1, 1j, -0.7] + 0.1 * ref.gaussian(rng, 32, True), rng.standard_normal(32)

    def positions(steps):
        moved = y + jax.lax.complex(steps[0] * jitter, 0 * jitter)
        return jaxsbl.gridless_sbl(lambda cycles: tone(cycles, TIMES + steps[1] * jitter), GRID, moved).positions

    both = jax.jit(lambda steps: (positions(steps), jax.jacrev(positions)(steps)))
    differences = [(both(e)[0] - both(-e)[0]) / 2e-4 for e in 1e-4 * np.eye(2)]
    assert ref.error(both(np.zeros(2))[1], np.transpose(differences)) < 1e-4


MISTAKES = {
    r"atom returns shape \(32,\) for one position": (tone, GRID, np.ones(30)),
    "atom is NaN or infinite on the grid, first at point 0": (lambda p: jnp.log(p) * TIMES, GRID[:3], np.ones(32)),
    "grid must hold real positions": (tone, [], np.ones(32)),
    "grid has 1 NaN": (tone, [0, np.nan], np.ones(32)),
    "For a batch use jax.vmap": (tone, GRID, np.ones((32, 2, 2))),
    "max_atoms must be a whole number": (tone, GRID, np.ones(32), None, 0),
    "noise_var must be numbers or None": (tone, GRID, np.ones(32), "per-row"),
    "noise_var has shape": (tone, GRID, np.ones(32), np.ones(31)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(ValueError, match=message):
        jaxsbl.gridless_sbl(*MISTAKES[message])


@pytest.mark.parametrize("always, message", [(np.ones(31), "always has shape"), (np.ones((32, 2)), "dependent")])
def test_mistakes_in_the_columns_that_are_always_in_are_named(always, message):
    with pytest.raises(ValueError, match=message):
        jaxsbl.gridless_sbl(tone, GRID, np.ones(32), always=always)
