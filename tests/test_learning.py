"""Fitting σ² and β by gradient, and the solver as a layer."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
import scipy.optimize

import jaxsbl
from jaxsbl import problems

P = ref.problem(40, 60, 10, 20, frames=6, beta=0.8)


def evidence_peak(solution):
    """The best σ² and β, and the loss there, after one EM update of the solution's γ."""
    beta, frames = float(solution.beta), P.y.shape[1]
    mean, variance, lag = ref.kronecker_posterior(P.a, P.y, np.array(solution.gamma), float(solution.noise_var), beta)
    inverse = np.linalg.inv(ref.toeplitz(beta, frames))  # tridiagonal
    gamma = (np.sum(mean @ inverse * mean, 1) + variance @ np.diag(inverse) + 2 * lag @ np.diag(inverse, 1)) / frames

    def cost(z):
        return -ref.log_density(P.a, P.y, gamma, np.exp(z[0]), np.tanh(z[1]))

    z = scipy.optimize.minimize(cost, [np.log(P.v), 1.0]).x
    return np.exp(z[0]), np.tanh(z[1]), cost(z) / P.y.size


@pytest.mark.slow
@pytest.mark.parametrize("loss, optimizer", [("evidence", optax.lbfgs()), ("moments", optax.adam(0.1))])
def test_the_fit_maximises_the_evidence(loss, optimizer):
    fit = jaxsbl.fit_hyperparameters(P.a, P.y, noise_var=10 * P.v, optimizer=optimizer, steps=200, loss=loss)
    noise_var, beta, least = evidence_peak(fit.solution)
    assert fit.noise_var == pytest.approx(noise_var, rel=0.01) and fit.beta == pytest.approx(beta, abs=0.005)
    assert fit.losses.shape == (200,) and fit.losses[-1] == pytest.approx(
        least, abs=1e-3 if loss == "evidence" else 0.1
    )
    assert fit.solution.converged and fit.solution.beta == fit.beta and fit.skipped == 0


@pytest.mark.slow
def test_pruning_does_not_pull_the_correlation_down_in_noise():
    y = np.stack([ref.measure(P.a, 8, 12, seed, frames=6, beta=0.9).y for seed in range(16)])
    fit = jaxsbl.fit_hyperparameters(P.a, y / y.std(axis=(1, 2), keepdims=True), batched=True)
    assert fit.beta == pytest.approx(0.9, abs=0.035)


@pytest.mark.slow
def test_the_moments_loss_agrees_with_em_in_noise():
    y = ref.measure(P.a, 8, 12, frames=6, beta=0.9).y
    fit = jaxsbl.fit_hyperparameters(P.a, y, loss="moments", steps=200)
    assert fit.beta == pytest.approx(float(jaxsbl.tsbl(P.a, y).beta), abs=0.01)


@pytest.mark.slow
def test_a_batch_shares_its_parameters_and_one_can_be_held():
    y = np.stack([ref.measure(P.a, 10, 20, seed, frames=6, beta=-0.6).y for seed in range(16)])
    fit = jaxsbl.fit_hyperparameters(P.a, y, noise_var=P.v, learn="beta", batched=True, steps=60)
    assert fit.beta == pytest.approx(-0.6, abs=0.1) and fit.noise_var == P.v and fit.solution.mean.shape == (16, 60, 6)


@pytest.mark.slow
def test_a_users_loss_reaches_its_minimum():
    p = ref.problem(40, 60, 10, 20)

    def held_out(solution):
        return jnp.sum((solution.mean - p.x) ** 2)

    fit = jaxsbl.fit_hyperparameters(p.a, p.y, noise_var=8 * p.v, loss=held_out, steps=60)
    first = held_out(jaxsbl.sbl(p.a, p.y, 8 * p.v))
    assert fit.losses[0] == pytest.approx(float(first), rel=0.02) and held_out(fit.solution) < 0.5 * first


@pytest.mark.slow
def test_failed_steps_are_counted_and_reported():
    with pytest.warns(jaxsbl.ConvergenceWarning, match="3 of 3 steps were skipped"):
        fit = jaxsbl.fit_hyperparameters(P.a, P.y[:, 0], noise_var=P.v, steps=3, loss=lambda s: jnp.nan * s.noise_var)
    assert fit.noise_var == P.v


def test_a_trained_sensing_matrix_beats_its_random_start(tmp_path):
    """Only the first third of the coefficients is ever active, and the matrix can learn that."""
    m, n, noise_var = 8, 24, 0.003

    def batch(key, size):
        signals, noise = jax.random.split(key)
        x = jax.vmap(lambda key: problems.sparse_signal(key, 8, 3))(jax.random.split(signals, size))
        return jnp.pad(x, ((0, 0), (0, 16))), noise_var**0.5 * jax.random.normal(noise, (size, m))

    def loss(layer, x, noise):
        return jnp.mean((jax.vmap(layer)(x @ layer.A.T + noise) - x) ** 2)

    def normalised(layer):
        return eqx.tree_at(lambda layer: layer.A, layer, layer.A * n**0.5 / jnp.linalg.norm(layer.A))

    options = dict(train_matrix=True, solver=jaxsbl.Exact("em"), gradient="unrolled", tol=0.0, max_steps=6)
    first = layer = normalised(jaxsbl.SBLLayer(problems.iid_matrix(jax.random.key(0), m, n), noise_var, **options))
    optimizer = optax.adam(0.02)
    state = optimizer.init(layer)

    @eqx.filter_jit
    def train(layer, state, key):
        gradient = eqx.filter_grad(loss)(layer, *batch(key, 16))
        with jax.numpy_dtype_promotion("standard"):  # optax needs it
            updates, state = optimizer.update(gradient, state)
        return normalised(eqx.apply_updates(layer, updates)), state

    for key in jax.random.split(jax.random.key(1), 100):
        layer, state = train(layer, state, key)
    score, held_out = eqx.filter_jit(loss), batch(jax.random.key(2), 200)
    assert score(layer, *held_out) < 0.3 * score(first, *held_out)

    eqx.tree_serialise_leaves(tmp_path / "layer.eqx", layer)
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(tmp_path / "layer.eqx", first), layer)


@pytest.mark.slow
def test_an_untrained_matrix_gets_no_gradient():
    layer = jaxsbl.SBLLayer(P.a, P.v, 0.5, tol=1e-24)

    def loss(layer):
        return jnp.sum((layer(P.y) - P.x) ** 2)

    def moved(h):
        return float(loss(eqx.tree_at(lambda layer: layer.artanh_beta, layer, layer.artanh_beta + h)))

    gradient = eqx.filter_jit(eqx.filter_grad(loss))(layer)
    assert not gradient.A.any() and gradient.artanh_beta == pytest.approx((moved(1e-5) - moved(-1e-5)) / 2e-5, rel=1e-4)


@pytest.mark.slow
def test_a_layer_can_average_over_supports():
    mean = jaxsbl.SBLLayer(P.a, P.v, 0.8, sparse=False)(P.y)
    assert mean.all() and ref.error(mean, jaxsbl.tsbl(P.a, P.y, P.v, 0.8, sparse=False).mean) < 1e-9


def test_a_saved_layer_holds_the_documented_arrays(tmp_path):
    """A, ln σ² and artanh β, in that order: files that users saved depend on it."""
    with open(tmp_path / "layer.eqx", "wb") as file:
        for array in (P.a, np.log(0.25), np.arctanh(0.5)):
            np.save(file, array)
    layer = eqx.tree_deserialise_leaves(tmp_path / "layer.eqx", jaxsbl.SBLLayer(0 * P.a, 1.0))
    assert (P.a == layer.A).all() and layer.noise_var == pytest.approx(0.25) and layer.beta == pytest.approx(0.5)


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [10, 90])
def test_the_default_start_finds_the_noise_level(snr_db):
    p = ref.problem(250, 500, 50, snr_db)
    assert jaxsbl.fit_hyperparameters(p.a, p.y).noise_var == pytest.approx(p.v, rel=0.4)


@pytest.mark.slow
def test_the_noise_level_does_not_sink_to_where_the_support_fits_the_noise():
    for seed in range(4):
        p = ref.problem(100, 200, 20, 10, seed)
        fit = jaxsbl.fit_hyperparameters(p.a, p.y, noise_var=p.v / 20, steps=150)
        assert 0.4 < fit.noise_var / p.v < 2 and fit.solution.noise_var == fit.noise_var


@pytest.mark.slow
def test_a_fit_that_has_not_settled_says_so():
    p = ref.problem(250, 500, 50, 90)
    with pytest.warns(jaxsbl.ConvergenceWarning, match="still moves"):
        jaxsbl.fit_hyperparameters(p.a, p.y, noise_var=1e7 * p.v)
