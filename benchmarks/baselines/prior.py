"""The Bernoulli-Gaussian prior: x is standard Gaussian with probability `rate`, and otherwise zero."""

import jax
import jax.numpy as jnp


def _log_odds(r, tau, rate):
    """Of x not being zero, given r = x + noise of variance τ."""
    return jax.scipy.special.logit(rate) + (r**2 / (tau * (1 + tau)) - jnp.log1p(1 / tau)) / 2


def denoised(r, tau, rate):
    """The posterior's mean and variance."""
    chance, slab = jax.nn.sigmoid(_log_odds(r, tau, rate)), r / (1 + tau)
    return chance * slab, chance * (tau / (1 + tau) + (1 - chance) * slab**2)


def divergence(r, tau, rate):
    """The Kullback-Leibler divergence of the posterior from the prior."""
    chance, slab, spread = jax.nn.sigmoid(_log_odds(r, tau, rate)), r / (1 + tau), tau / (1 + tau)
    choice = jax.scipy.special.rel_entr(chance, rate) + jax.scipy.special.rel_entr(1 - chance, 1 - rate)
    return choice + chance * (slab**2 + spread - 1 - jnp.log(spread)) / 2
