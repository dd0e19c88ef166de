"""The tables for paper.py."""

import numpy as np
from common import OVERCONFIDENT, header, row
from paper_figures import STYLES, errors

from jaxsbl import Status

# A run has failed if it ends this far above the genie.
FAILED_DB = 20


def gaps(result, name):
    return errors(result, name) - result["genie"]


def summarise(results, families, many):
    """Over each family's levels: the median dB above the genie, the median seconds, and the share of failures."""
    for frames in (1, many):
        both = results[f"families-t{frames}"]
        methods = {name: result for name in STYLES for result in both if f"{name} seconds" in result.values}
        header(f"T = {frames}", *(STYLES[name]["label"] for name in methods))
        for i, k in np.ndindex(both[0].done.shape[:2]):
            cells = []
            for name, result in methods.items():
                gap = gaps(result, name)[i, k]
                seconds = result[f"{name} seconds"][i, k]
                failed = np.mean(gap > FAILED_DB)
                cells.append(
                    f"{np.median(gap):z.1f} dB, {np.median(seconds):.2g} s" + f", {failed:.0%}" * (failed > 0).item()
                )
            row(f"{list(families)[k]}, {both[0].grid['snr_db'][i]:g} dB", *cells)


def audit(results):
    """How often a wrong answer was marked converged, and how often a right one was not."""
    header("Method", "Runs", "Failed", "Of those, converged", "Converged and overconfident", "Flagged, but not failed")
    for name, label in {"ggamp": "`GGAMP()`", "default": "Default", "learned": "Default, σ² learned"}.items():
        contests = [both[0] for both in results.values() if f"{name} status" in both[0].values]
        failed = np.concatenate([gaps(result, name).ravel() for result in contests]) > FAILED_DB
        status, ratio = (
            np.concatenate([result[f"{name} {output}"].ravel() for result in contests])
            for output in ("status", "ratio")
        )
        converged = status == Status.CONVERGED
        counts = failed, failed & converged, converged & (ratio > OVERCONFIDENT), ~failed & ~converged
        row(label, len(failed), *map(np.sum, counts))
