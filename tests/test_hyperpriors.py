import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import scipy.optimize
from reference import error

import jaxsbl
from jaxsbl.hyperpriors import Flat, Hyperprior, Laplace, StudentT


class LogNormal(Hyperprior):
    def log_density(self, gamma):
        return -((jnp.log(gamma) + 3) ** 2) / 8 - jnp.log(gamma)


@pytest.mark.parametrize(
    "prior", [Flat(), Laplace(3.0), StudentT(2.0, 0.1), LogNormal()], ids=lambda p: type(p).__name__
)
@pytest.mark.parametrize("weight", [0.5, 4.0])
def test_update_minimises_the_m_steps_objective(prior, weight):
    power = np.array([1e-6, 0.02, 1.0, 300.0])

    def objective(t, power):
        return weight * (power * np.exp(-t) + t) - float(prior.log_density(jnp.exp(t)))

    best = [np.exp(scipy.optimize.minimize_scalar(objective, (-1, 1), args=(value,)).x) for value in power]
    np.testing.assert_allclose(prior.update(jnp.asarray(power), weight), best, rtol=1e-5)


def test_a_hyperprior_acts_in_the_users_units():
    p = ref.problem()
    a, y, v, rate = p.a * np.linspace(0.5, 20, 60), 7 * p.y, 49 * p.v, 2.0
    solver = jaxsbl.Exact(hyperprior=Laplace(rate))
    before, after = (jaxsbl.sbl(a, y, v, solver=solver, tol=0.0, max_steps=steps) for steps in (3, 4))
    mean, variance, _ = ref.kronecker_posterior(a, y, np.array(before.gamma), v)
    assert error(after.gamma, (np.sqrt(1 + 4 * rate**2 * (mean**2 + variance)) - 1) / (2 * rate**2)) < 1e-9


def test_ggamp_takes_a_hyperprior_of_the_users_own():
    p = ref.problem()
    ours, dense = (
        jaxsbl.sbl(p.a, p.y, p.v, solver=kind(hyperprior=LogNormal())) for kind in (jaxsbl.GGAMP, jaxsbl.Exact)
    )
    assert error(ours.mean, dense.mean) < 0.05
    assert ours.gamma.min() > 1e-6  # a flat hyperprior would let it sink


def test_bad_settings():
    with pytest.raises(ValueError, match="rate must be positive"):
        Laplace(-1.0)
    with pytest.raises(ValueError, match="needs update='em'"):
        jaxsbl.Exact("mackay", hyperprior=Flat())
    with pytest.raises(ValueError, match="damping"):
        jaxsbl.GGAMP(1.5)
