"""The default standard errors beside the cluster bootstrap's, on textbook models.

python benchmarks/real_errors.py [default] [joint]
"""

import warnings

import joblib
import numpy as np
from common import real_models, run_sections, show

from qmixed import QmixedError, lqmm

TAUS, REPLICATES = [0.1, 0.5, 0.9], 100


def ratios(name, formula, data, method):
    warnings.simplefilter("ignore")
    fits, rows = lqmm(formula, data=data, tau=TAUS, method=method, n_jobs=1, progress=False), []
    counts = fits.n_groups
    clusters = min(counts.values()) if isinstance(counts, dict) else counts
    try:
        boots = fits.with_se("bootstrap", R=REPLICATES)
    except QmixedError:
        return []
    for fit, boot in zip(fits, boots, strict=True):
        ratio, notes = fit.bse / boot.bse, " ".join(fit.summary().notes)
        told = "standard error of" in notes or "ties" in notes
        rows.append([name, clusters, fit.tau, ratio.min(), ratio.median(), ratio.max(), told])
    return rows


def compare(method):
    calls = (joblib.delayed(ratios)(*model, method) for model in real_models())
    rows = [row for model_rows in joblib.Parallel(n_jobs=-1)(calls) for row in model_rows]
    headers = ["Model", "Clusters", "τ", "Least", "Median", "Most", "Told"]
    show(f"Default errors over the bootstrap's, method={method!r}", rows, headers, ".2f")
    many = [row for row in rows if row[1] >= 20]
    outside = [row for row in many if row[3] < 0.5 or row[5] > 3]
    print(
        f"{len(many)} fits with 20 or more clusters: median ratio "
        f"{np.median([row[4] for row in many]):.2f}; {len(outside)} have a ratio outside 0.5 to 3, "
        f"of which {sum(row[6] for row in outside)} say so. "
        f"{sum(row[6] for row in many) - sum(row[6] for row in outside)} others have such a note."
    )


def default():
    compare("auto")


def joint():
    compare("joint")


if __name__ == "__main__":
    run_sections(default, joint)
