"""The Bernoulli-Gaussian prior: x is standard Gaussian with probability `rate`, and otherwise zero."""

import jax
import jax.numpy as jnp


def _posterior(r, tau, rate):
    """Given r = x + noise of variance τ: the chance that x is not zero, and if so its mean and variance."""
    log_odds = jax.scipy.special.logit(rate) + (r**2 / (tau * (1 + tau)) - jnp.log1p(1 / tau)) / 2
    return jax.nn.sigmoid(log_odds), r / (1 + tau), tau / (1 + tau)


def denoised(r, tau, rate):
    """The posterior's mean and variance."""
    chance, slab, spread = _posterior(r, tau, rate)
    return chance * slab, chance * (spread + (1 - chance) * slab**2)


def divergence(r, tau, rate):
    """The Kullback-Leibler divergence of the posterior from the prior."""
    chance, slab, spread = _posterior(r, tau, rate)
    choice = jax.scipy.special.rel_entr(chance, rate) + jax.scipy.special.rel_entr(1 - chance, 1 - rate)
    return choice + chance * (slab**2 + spread - 1 - jnp.log(spread)) / 2
