"""SBL by EM (Wipf and Rao), and TMSBL (Zhang and Rao), on BLAS's symmetric and triangular routines."""

import numpy as np
from scipy.linalg import blas, cho_solve, cholesky, lapack

# TMSBL drops a column for good once its γ is below this. The non-zeros of x are taken to have a variance near 1.
PRUNED = 1e-3


def moments(a, frames, gamma, noise_var):
    """The posterior's mean and variances if the frames are independent, by a factorisation in the smaller size."""
    m, n = a.shape
    widths = np.sqrt(gamma)
    weighted = np.ascontiguousarray(a * widths).T
    gram = blas.dsyrk(1.0, weighted, trans=m <= n)
    root = cholesky(gram + noise_var * np.eye(len(gram)), check_finite=False), False
    if m <= n:
        mean = blas.dgemm(1.0, weighted, cho_solve(root, frames, check_finite=False))
        whitened = blas.dtrsm(1.0, root[0], weighted, side=1)
        kept = np.maximum(1 - np.einsum("nm,nm->n", whitened, whitened), 0)
    else:
        mean = cho_solve(root, blas.dgemm(1.0, weighted, frames), check_finite=False)
        kept = noise_var * np.sum(lapack.dtrtri(root[0])[0] ** 2, axis=1)
    return widths[:, None] * mean, gamma * kept


def dense_em(a, y, noise_var, tol=1e-10, max_steps=300):
    """EM-SBL, or M-SBL if y has frames. `tol` bounds the mean's squared relative change in a step."""
    a = np.asarray(a)
    frames = np.reshape(np.asarray(y), (len(y), -1))
    gamma = np.full(a.shape[1], np.mean(frames**2) * len(a) / np.sum(a**2))
    mean = 0
    for _ in range(max_steps):
        last = mean
        mean, variance = moments(a, frames, gamma, float(noise_var))
        gamma = np.mean(mean**2, axis=1) + variance
        if np.sum((mean - last) ** 2) < tol * np.sum(mean**2):
            break
    return mean.reshape(-1, *y.shape[1:])


def tmsbl(a, y, noise_var, tol=1e-10, max_steps=300):
    """M-SBL that measures each row of X by the frames' correlation matrix B, which it learns. `y` is (M, T).

    As in Zhang's own settings, B becomes the identity once M columns or fewer are left. We scale B to the trace of
    the identity, which at low SNR gives less error than the published unit Frobenius norm.
    """
    a = np.asarray(a)
    y = np.asarray(y)
    gamma = np.ones(a.shape[1])
    mean = np.zeros((a.shape[1], y.shape[1]))
    for _ in range(max_steps):
        live = np.flatnonzero(gamma > PRUNED)
        last = mean
        mean = np.zeros_like(mean)
        if not live.size:
            break
        rows, variance = moments(a[:, live], y, gamma[live], float(noise_var))
        b = rows.T @ (rows / gamma[live, None]) if len(live) > len(a) else np.eye(y.shape[1])
        inverse = np.linalg.pinv(b * len(b) / np.trace(b), hermitian=True)
        mean[live] = rows
        gamma[live] = np.mean(rows * (rows @ inverse), axis=1) + variance
        if np.sum((mean - last) ** 2) < tol * np.sum(mean**2):
            break
    return mean
