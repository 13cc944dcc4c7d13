"""How the correlation of a cluster's residuals falls with the gap in time."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.estimators.problem import Problem
from qmixed.fitted.fit import Fit
from qmixed.inference.core.subsample import sample_of
from qmixed.inference.prediction.curves import even_shares
from qmixed.inference.prediction.effects import LinearPredictor
from qmixed.inference.prediction.simulate import draw_effects, draw_errors
from qmixed.randomness import stream

MOST_LAGS = 8
MOST_ROWS = 20_000


def _within_clusters(problem: Problem, fit: Fit) -> Array:
    """Return the standardised residuals about each cluster's own predicted line."""
    point = fit.point
    effects = LinearPredictor(problem, fit.settings, point).effects()
    r = problem.y - point.centre @ problem.X
    for factor, (mean, _) in zip(problem.factors, effects, strict=True):
        r = r - np.einsum("kj,jk->j", factor.Z, mean[factor.codes])
    r = r / problem.scales(point.gamma)
    return r / r.std()


def _as_seen(problem: Problem, values: Array) -> Array:
    """Blunt simulated values as the real ones were, which weakens their correlation alike."""
    rows = problem.rows
    values = rows.within_limits(values)
    if rows.censored is not None and rows.censor_below is None and rows.censor_above is None:
        for side, clip in ((-1, np.maximum), (1, np.minimum)):
            if (is_open := rows.censored == side).any():  # as many as were censored
                share = is_open.mean() if side < 0 else 1 - is_open.mean()
                values = clip(values, np.quantile(values, share))
    if rows.width is not None:
        values = values + rows.width * (even_shares(len(values)) - 0.5)
    return values


def correlation_by_gap(fit: Fit) -> pd.DataFrame:
    """Return the ``observed`` correlation at each ``gap``, and that ``expected`` under the model.

    Predicted effects take up a part of each streak, so residuals are less alike than errors. The
    expected values come from data simulated from the fit, treated in the same way.
    """
    problem = sample_of(fit.problem, MOST_ROWS)
    time = problem.rows.time
    assert time is not None
    codes = problem.factors[-1].codes
    lags = range(1, MOST_LAGS + 1)
    firsts = [np.flatnonzero(codes[lag:] == codes[:-lag]) for lag in lags]
    earlier = np.concatenate(firsts)
    later = np.concatenate([first + lag for first, lag in zip(firsts, lags, strict=True)])

    def products(rows: Problem) -> Array:
        r = _within_clusters(rows, fit)
        return r[earlier] * r[later]

    laws = stream(0, "simulate"), problem, fit.settings, fit.point
    centre = fit.point.centre @ problem.X
    simulated = [
        products(
            problem.with_response(
                _as_seen(problem, centre + draw_effects(*laws) + draw_errors(*laws))
            )
        )
        for _ in range(min(3 + MOST_ROWS // problem.n_rows, 50))
    ]
    gaps = pd.Series((time[later] - time[earlier]).round(6))
    bins = gaps if gaps.nunique() <= 12 else pd.qcut(gaps, 10, duplicates="drop")
    pairs = {
        "gap": gaps * fit.layout[1],
        "observed": products(problem),
        "expected": np.mean(simulated, axis=0),
    }
    return pd.DataFrame(pairs).groupby(bins, observed=True).mean().reset_index(drop=True)
