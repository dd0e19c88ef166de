"""jaxsbl beside fastrvm, scikit-learn's ARDRegression and dense EM-SBL. Each cell is seconds (NMSE in dB)."""

import argparse
import time

import numpy as np
from common import best_time, dense_em, draw, error_db, header, peak_bytes, reset_peak, row, timed
from fastrvm import _sparsebayes_bindings as sparse_bayes
from sklearn.linear_model import ARDRegression
from threadpoolctl import threadpool_limits

import jaxsbl

CASES = [
    *({"n": n} for n in (250, 500, 1000, 2000, 4000, 8000)),
    {"n": 1000, "snr_db": 30.0},
    {"n": 1000, "frames": 4, "beta": 0.9},
]
# The slower methods run up to these sizes, unless --everything is given.
LARGEST = {"fastrvm": 2000, "ARDRegression": 1000, "Dense EM": 2000, "`GGAMP()`": 2000}


def fastrvm(a, y, noise_var):
    """The compiled core with the noise fixed; its estimator classes would build a kernel matrix first."""
    settings = sparse_bayes.Likelihood.Gaussian, 10000, False, False, False, True, True, noise_var**0.5
    fit, mean = sparse_bayes.SparseBayes(*settings).inference(a, y), np.zeros(a.shape[1])
    mean[fit["relevant_idx"].ravel()] = fit["mean"].ravel()
    return mean


def ard(a, y, noise_var):
    """Its defaults on one thread, which is ten times faster than on two. Pinning the noise level made it worse."""
    with threadpool_limits(1):
        return ARDRegression(fit_intercept=False).fit(a, y).coef_


def compare(case, everything):
    a, y, x, noise_var = draw(**case)
    n, beta, tol = case["n"], case.get("beta", 0.0), 1e-4 * 10 ** (-case.get("snr_db", 60) / 10)
    host, single = (np.array(a), np.array(y), 3 * float(noise_var)), (a.astype("f"), y.astype("f"))

    def ours(a, y, inflation=1, **options):
        return best_time(lambda: jaxsbl.tsbl(a, y, inflation * noise_var, beta, **options).mean, 7)

    def peer(solve, warm):
        return best_time(lambda: solve(*host), 2) if warm else timed(lambda: solve(*host))

    prepared = jaxsbl.prepare(a)
    results = {"Default": ours(a, y), "Prepared": ours(prepared, y), "Float32": ours(*single)}
    others = {
        "fastrvm": lambda: peer(fastrvm, n <= 2000),
        "ARDRegression": lambda: peer(ard, False),
        "Dense EM": lambda: peer(lambda *p: dense_em(*p, tol=tol), False),
        "`GGAMP()`": lambda: ours(a, y, 3, solver=jaxsbl.GGAMP(), tol=tol),
    }
    for name, run in others.items():
        possible = y.ndim == 1 or name in ("Dense EM", "`GGAMP()`")
        results[name] = run() if possible and (everything or n <= LARGEST[name]) else None
    cells = [
        "–" if result is None else f"{result[0]:.3g} ({error_db(result[1], x):.1f})" for result in results.values()
    ]
    lead = results["fastrvm"][0] / results["Default"][0] if results["fastrvm"] else "–"
    row(", ".join(f"{name}={value:g}" for name, value in case.items()), *cells, lead)


def first_call_and_memory():
    a, y, _, noise_var = draw(1000)
    seconds, _ = timed(lambda: jaxsbl.sbl(a, y, noise_var))
    print(f"First call at N = 1000, compilation included: {seconds:.1f} s")
    a, y, _, noise_var = draw(8000, "iid")
    y.block_until_ready()
    time.sleep(1)  # JAX frees the generator's buffers in the background
    before = reset_peak()
    timed(lambda: jaxsbl.sbl(a, y, noise_var))
    print(f"Peak memory at N = 8000, A itself included: {1 + (peak_bytes() - before) / a.nbytes:.1f} copies of A")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--everything", action="store_true", help="run the slow methods at every size, which takes hours"
    )
    everything = parser.parse_args().everything
    first_call_and_memory()
    header("Problem", "Default", "Prepared", "Float32", *LARGEST, "fastrvm / default")
    for case in CASES:
        compare(case, everything)
