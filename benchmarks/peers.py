"""The default beside fastrvm, OMP and the Lasso. Each cell is seconds (NMSE in dB), as medians over the draws."""

import argparse
import functools
import warnings

import celer
import jax
import numpy as np
from cases import cases
from common import best_time, error_db, header, in_db, row
from fastrvm import _sparsebayes_bindings as sparse_bayes
from sklearn.linear_model import MultiTaskLasso, orthogonal_mp

import jaxsbl

# Up to this many entries, fastrvm also tries to learn the noise. At N = 4000 that takes minutes.
LEARNS_NOISE = 500_000


def frame_by_frame(solve):
    def each(a, y, noise_var, **options):
        return np.stack([solve(a, frame.copy(), noise_var, **options) for frame in y.T], axis=1)

    return each


@frame_by_frame
def fastrvm(a, y, noise_var, fixed):
    """The compiled core, with the noise `fixed` at 3σ² or learned. Its estimators would build a kernel matrix."""
    settings = sparse_bayes.Likelihood.Gaussian, 10000, False, False, False, True, fixed, (3 * noise_var) ** 0.5
    fit = sparse_bayes.SparseBayes(*settings).inference(a, y)
    mean = np.zeros(a.shape[1])
    mean[fit["relevant_idx"].ravel()] = fit["mean"].ravel()
    return mean


@frame_by_frame
def omp(a, y, noise_var):
    """It adds atoms until the residual has the energy of the noise."""
    return orthogonal_mp(a, y, tol=len(y) * noise_var)


def lasso(a, y, share, refit):
    """At a `share` of the least penalty that gives x = 0. With `refit`, least squares follows on the support."""
    options = dict(alpha=share * np.max(np.linalg.norm(a.T @ y, axis=1)) / len(a), fit_intercept=False)
    if y.shape[1] == 1:
        model = celer.Lasso(**options, max_epochs=2000).fit(a, y[:, 0])
    else:  # celer's own fails with today's scikit-learn
        model = MultiTaskLasso(**options, max_iter=2000).fit(a, y)
    x = np.atleast_2d(model.coef_).T
    return refitted(a, y, x) if refit else x


def refitted(a, y, x):
    support = x.any(axis=1)
    x = np.zeros_like(x)
    x[support] = np.linalg.lstsq(a[:, support], y, rcond=None)[0]
    return x


def tuned_lasso(a, y, error):
    """The Lasso at the settings with the least true error. The penalty falls until two steps have not helped."""
    tried = []
    for step in range(1, 16):
        x = lasso(a, y, 0.4**step, False)
        tried += [(error(x), step, False), (error(refitted(a, y, x)), step, True)]
        if min(tried)[1] <= step - 2 and min(tried)[0] < -1:
            break
    _, step, refit = min(tried)
    return lambda a, y, _: lasso(a, y, 0.4**step, refit)


def measured(ours, a, y, x, noise_var):
    """Each method's seconds and error. The peers get unit columns in the order that suits them, off the clock."""
    seconds, mean = best_time(functools.partial(ours, a, y, noise_var), 5, budget=1)
    norms = np.linalg.norm(a, axis=0)
    frames = np.reshape(np.array(y), (len(y), -1))
    unit = np.asfortranarray(a / norms)
    results = [(seconds, error_db(mean, x))]

    def error(estimate):
        return error_db((estimate / norms[:, None]).reshape(x.shape), x)

    fixed = True
    if a.size <= LEARNS_NOISE:
        fixed = min((True, False), key=lambda fixed: error(fastrvm(unit, frames, float(noise_var), fixed=fixed)))
    for peer in (functools.partial(fastrvm, fixed=fixed), omp, tuned_lasso(unit, frames, error)):
        seconds, estimate = best_time(functools.partial(peer, unit, frames, float(noise_var)), 3, budget=0.5)
        results.append((seconds, error(estimate)))
    return results


def cell(seconds, db, ours):
    """In bold, whatever beats the default: a shorter time, or over 0.5 dB less error."""
    time = f"{seconds:.2g}"
    error = in_db(db)
    return f"{f'**{time}**' if seconds < ours[0] else time} ({f'**{error}**' if db < ours[1] - 0.5 else error})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=3, help="of each problem; default: 3")
    parser.add_argument("words", nargs="*", default=[""], help="run only the problems whose names hold one of these")
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # the peers' complaints show in their errors
    header("Problem", "Default", "fastrvm", "OMP", "Lasso")
    for name, case in cases():
        if not any(word in name for word in args.words):
            continue
        ours = jax.jit(lambda *data: jaxsbl.tsbl(*data).mean)
        medians = np.median([measured(ours, *case(seed)) for seed in range(args.draws)], axis=0)
        row(name, *(cell(*median, medians[0]) for median in medians))
        jax.clear_caches()
