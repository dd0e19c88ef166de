"""Problems and answers in plain NumPy. Nothing here imports jaxsbl."""

from types import SimpleNamespace

import numpy as np
from jax.extend.core import jaxprs_in_params


def gaussian(rng, shape, complex_=False):
    if complex_:
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
    return rng.standard_normal(shape)


def toeplitz(beta, size):
    index = np.arange(size)
    return float(beta) ** np.abs(index[:, None] - index)


def measure(a, k, snr_db, seed=0, frames=None, beta=0.0, complex_=False):
    """k of a's columns, each with about the same energy, and noise."""
    rng = np.random.default_rng([seed, 1])
    x = np.zeros((a.shape[1], frames or 1), complex if complex_ else float)
    support = rng.choice(len(x), k, replace=False)
    x[support] = gaussian(rng, (k, frames or 1), complex_) @ np.linalg.cholesky(toeplitz(beta, frames or 1)).T
    x[support] /= np.linalg.norm(a[:, support], axis=0)[:, None]
    x = x if frames else x[:, 0]
    clean = a @ x
    v = np.mean(np.abs(clean) ** 2) * 10 ** (-snr_db / 10)
    return SimpleNamespace(a=a, x=x, v=v, y=clean + np.sqrt(v) * gaussian(rng, clean.shape, complex_), beta=beta)


def problem(m=30, n=60, k=5, snr_db=30, seed=0, rho=0.0, mean=0.0, complex_=False, **signal):
    """A Gaussian matrix with unit columns, whose neighbours have correlation rho."""
    a = gaussian(np.random.default_rng(seed), (m, n), complex_) @ np.linalg.cholesky(toeplitz(rho, n)).T + mean
    return measure(a / np.linalg.norm(a, axis=0), k, snr_db, seed, complex_=complex_, **signal)


def error(value, expected):
    return np.linalg.norm(np.asarray(value) - expected) / np.linalg.norm(expected)


def db(value, expected):
    return 20 * np.log10(error(value, expected) + 1e-300)


def kronecker_posterior(a, y, gamma, v, beta=0.0):
    """Mean, variance and lag-one covariance, from the joint Gaussian of all frames."""
    a, y, gamma, v, beta = map(np.asarray, (a, y, gamma, v, beta))
    frames = y.size // len(y)
    prior, big = np.kron(np.diag(gamma), toeplitz(beta, frames)), np.kron(a, np.eye(frames))
    gain = np.linalg.solve(big @ prior @ big.conj().T + v * np.eye(y.size), big @ prior).conj().T
    covariance = (prior - gain @ big @ prior).real
    shape = (a.shape[1], *y.shape[1:])
    lag = np.append(np.diag(covariance, 1), 0).reshape(-1, frames)[:, :-1]
    return (gain @ y.ravel()).reshape(shape), np.diag(covariance).reshape(shape), lag


def log_density(a, y, gamma, v, beta=0.0):
    covariance = np.kron((a * gamma) @ a.conj().T, toeplitz(beta, y.size // len(y))) + v * np.eye(y.size)
    deviance = np.linalg.slogdet(covariance)[1] + np.vdot(y, np.linalg.solve(covariance, y.ravel())).real
    if np.iscomplexobj(covariance) or np.iscomplexobj(y):
        return -deviance - y.size * np.log(np.pi)
    return -(deviance + y.size * np.log(2 * np.pi)) / 2


def least_squares_db(p):
    """The error of least squares on the true support."""
    support = np.any(p.x.reshape(len(p.x), -1) != 0, axis=1)
    return db(np.linalg.lstsq(p.a[:, support], p.y)[0], p.x[support])


def table_one(a, y, gamma, noise_var, theta, inner, outer, learn_noise):
    """GGAMP-SBL as the paper prints it. Yields x, τ_x, γ and σ² after each EM step."""
    S, x, s, tau_x = a**2, np.zeros(a.shape[1]), np.zeros(len(a)), gamma
    for _ in range(outer):
        for _ in range(inner):
            tau_p = 1 / (S @ tau_x)
            p = s + tau_p * (a @ x)
            tau_s = tau_p * (1 / noise_var) / (1 / noise_var + tau_p)
            s = (1 - theta) * s + theta * (p / tau_p - y) / (noise_var + 1 / tau_p)
            tau_r = 1 / (S.T @ tau_s)
            r = x - tau_r * (a.T @ s)
            tau_x = tau_r * gamma / (gamma + tau_r)
            x = (1 - theta) * x + theta * gamma / (gamma + tau_r) * r
        if learn_noise:
            noise_var = (np.sum((y - a @ x) ** 2) + noise_var * np.sum(1 - tau_x / gamma)) / len(y)
        gamma = x**2 + tau_x
        yield x, tau_x, gamma, noise_var


def table_two(a, y, gamma, noise_var, beta, theta, inner, outer):
    """GGAMP-TSBL frame by frame, with the corrections in docs/paper.md. Yields x, τ_x and γ."""
    (n,), T, S = gamma.shape, y.shape[1], a**2
    x, s, tau_x = np.zeros((T, n)), np.zeros((T, len(a))), np.tile(gamma, (T, 1))
    r, tau_r, eta, psi, th, phi = np.zeros((6, T, n))
    for _ in range(outer):
        for _ in range(inner):
            for t in range(T):
                tau_p = 1 / (S @ tau_x[t])
                p = s[t] + tau_p * (a @ x[t])
                tau_s = tau_p / noise_var / (1 / noise_var + tau_p)
                s[t] = (1 - theta) * s[t] + theta * (p / tau_p - y[:, t]) / (noise_var + 1 / tau_p)
                tau_r[t] = 1 / (S.T @ tau_s)
                r[t] = x[t] - tau_r[t] * (a.T @ s[t])
            eta[0], psi[0], th[-1], phi[-1] = 0, gamma, 0, np.inf
            filtered = np.zeros((T, n))
            for t in range(1, T):
                filtered[t - 1] = psi[t - 1] * tau_r[t - 1] / (psi[t - 1] + tau_r[t - 1])
                eta[t] = beta * (r[t - 1] / tau_r[t - 1] + eta[t - 1] / psi[t - 1]) * filtered[t - 1]
                psi[t] = beta**2 * filtered[t - 1] + (1 - beta**2) * gamma
            for t in reversed(range(T - 1)):
                joint = 1 / (1 / phi[t + 1] + 1 / tau_r[t + 1])
                th[t] = (r[t + 1] / tau_r[t + 1] + th[t + 1] / phi[t + 1]) * joint / beta
                phi[t] = (joint + (1 - beta**2) * gamma) / beta**2
            tau_x = 1 / (1 / tau_r + 1 / psi + 1 / phi)
            x = (1 - theta) * x + theta * (r / tau_r + eta / psi + th / phi) * tau_x
        power, cross = x**2 + tau_x, x[1:] * x[:-1] + beta * filtered[:-1] * tau_x[1:] / psi[1:]
        gamma = (power[0] + np.sum(power[1:] + beta**2 * power[:-1] - 2 * beta * cross, axis=0) / (1 - beta**2)) / T
        yield x.T, tau_x.T, gamma


def ggamp_limit(a, y, gamma, noise_var):
    """The mean at the stationary point near `gamma`, where γ = max(r² − τ_r, 0)."""
    tau_x = gamma
    for _ in range(3000):
        s = np.linalg.solve((a * gamma) @ a.T + noise_var * np.eye(len(y)), y)
        for _ in range(10):
            tau_r = 1 / (1 / (a**2 @ tau_x + noise_var) @ a**2)
            tau_x = tau_r * gamma / (gamma + tau_r)
        x, r = gamma * (s @ a), (gamma + tau_r) * (s @ a)
        gamma = 0.9 * gamma + 0.1 * np.maximum(r**2 - tau_r, 0)
    return x


def bumps(m, n, width):
    return np.exp(-0.5 * ((np.linspace(0, n, m)[:, None] - np.linspace(0, n, n)) / width) ** 2)


def fourier_frame(m, n):
    phases = 2 * np.pi * np.outer(np.arange(m // 2) + 0.5, np.arange(n)) / n
    return np.concatenate([np.cos(phases), np.sin(phases)])


def mixture_posterior(r, gammas, weights, v, beta):
    """P(x ≠ 0), mean and covariance over frames for each row of r = x + noise, by enumerating its γ."""
    frames, half = r.shape[1], 1 if np.iscomplexobj(r) else 0.5
    priors = [gamma * toeplitz(beta, frames) for gamma in gammas]
    inverses = np.array([np.linalg.inv(prior + v * np.eye(frames)) for prior in priors])
    deviances = np.einsum("ns,kst,nt->kn", r.conj(), inverses, r).real - np.linalg.slogdet(inverses)[1][:, None]
    odds = np.asarray(weights)[:, None] * np.exp(-half * (deviances - deviances.min(axis=0)))
    odds /= odds.sum(axis=0)
    gains = np.array(priors) @ inverses
    means = np.einsum("kst,nt->kns", gains, r)
    mean = np.einsum("kn,kns->ns", odds, means)
    spread = np.einsum("kn,kns,knt->nst", odds, means - mean, (means - mean).conj()).real
    return odds[1:].sum(axis=0), mean, spread + np.einsum("kn,kst->nst", odds, v * gains)


def equations(jaxpr, skipped=()):
    """Those of a traced program, and of all the programs within it, except branches for `skipped` platforms."""
    for equation in jaxpr.eqns:
        yield equation
        platforms = equation.params.get("branches_platforms")
        for number, inner in enumerate(jaxprs_in_params(equation.params)):
            if platforms is None or platforms[number] != skipped:
                yield from equations(inner, skipped)
