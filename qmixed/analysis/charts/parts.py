"""The z-scores of a chart's own rows, and the parts of the data in which they are judged."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qmixed.analysis.charts.rows import read_rows
from qmixed.arrays import Array
from qmixed.codes import level_sums
from qmixed.design.data.columns import as_labels, as_series
from qmixed.design.expressions.dates import as_times
from qmixed.estimators.chart.law import Law
from qmixed.fitted.charts.record import ChartRecord
from qmixed.inference.prediction.curves import scores_within_bounds

FEWEST_IN_PART = 25
MOST_BANDS = 6
MOST_LEVELS = 12  # of a factor whose levels are cut into bands of age


class Part(NamedTuple):
    rows: Array
    along: str = ""  # the covariate of which it is a band
    factor: str = ""  # the factor of which it has one level
    level: Hashable = None


def fitted_law(chart: ChartRecord) -> Law:
    """Return the law of each fitted row, at its site's likeliest shifts."""
    encoded, sites = read_rows(chart, None)
    law = chart.curves.law(encoded.rows.X)
    return (
        law
        if chart.curves.sites is None or sites is None
        else chart.curves.sites.shifted(law, sites)
    )


def fitted_scores(chart: ChartRecord) -> Array:
    """Return each row's z. Those of coarse and censored rows are spread over their ranges."""
    curves = chart.curves
    law = fitted_law(chart)
    rows = chart.values.as_intervals(chart.design, chart.design.rows)
    return scores_within_bounds(
        lambda y: curves.calibration.inverse(law.score(curves.scale(y))), rows
    )


def band_name(values: pd.Series) -> str:
    ends = dict.fromkeys([values.min(), values.max()])
    return " to ".join(f"{end:.3g}" if isinstance(end, float) else str(end) for end in ends)


def name_of(chart: ChartRecord, part: Part) -> str:
    words = [f"{part.factor} = {part.level}"] if part.factor else []
    if part.along:
        words.append(
            f"{part.along} {band_name(as_series(chart.design.data[part.along][part.rows]))}"
        )
    return ", ".join(words) or "all rows"


def bands(chart: ChartRecord, whole: Part, along: str, count: int) -> list[Part]:
    """Cut a part into bands with about equal numbers of rows."""
    if not along or count < 2:
        return [whole]
    x = as_times(along, chart.design.data[along][whole.rows])
    band = np.searchsorted(np.quantile(x, np.arange(1, count) / count), x)
    return [whole._replace(rows=whole.rows[band == k], along=along) for k in np.unique(band)]


def levels(chart: ChartRecord, factor: str) -> list[Part]:
    labels = as_labels(chart.design.data[factor]).in_use()
    order = np.argsort(labels.codes, kind="stable")
    each = np.split(order, np.cumsum(np.bincount(labels.codes))[:-1])
    return [Part(rows, "", factor, level) for rows, level in zip(each, labels.levels, strict=True)]


def factors_of(chart: ChartRecord) -> list[str]:
    return [name for name, values in chart.covariates.items() if len(values) > 1]


def all_parts(chart: ChartRecord) -> list[Part]:
    """Return bands along each covariate, each level of each factor, and each level by age."""

    def cut(whole: Part, along: str) -> list[Part]:
        count = min(len(whole.rows) // FEWEST_IN_PART, MOST_BANDS)
        return bands(chart, whole, along, count) if along and count > 1 else []

    everyone = Part(np.arange(chart.design.n_rows))
    measurements = [name for name, values in chart.covariates.items() if len(values) == 1]
    parts = [part for name in (chart.age, *measurements) for part in cut(everyone, name)]
    for factor in factors_of(chart):
        of_factor = levels(chart, factor)
        parts += of_factor
        if len(of_factor) <= MOST_LEVELS:
            parts += [part for level in of_factor for part in cut(level, chart.age)]
    return [part for part in parts if len(part.rows) >= FEWEST_IN_PART]


def shares_below(chart: ChartRecord, z: Array, part: Part) -> tuple[Array, Array]:
    """Return the share of a part's rows below each curve, and its standard error."""
    design = chart.design
    taus = np.array(chart.taus)
    weights = np.ones(len(part.rows)) if design.weights is None else design.weights[part.rows]
    is_sample = design.clusters is not None or not design.weights_are_copies
    count = weights.sum() ** 2 / (weights @ weights) if is_sample else weights.sum()
    below = z[part.rows] < ndtri(taus)[:, None]
    shares = below @ weights / weights.sum()
    variances = taus * (1 - taus) / count
    if design.clusters is not None:
        sums = level_sums(design.clusters.codes[part.rows], weights * (below - shares[:, None]))
        of_clusters = np.sum(sums**2, axis=0) / weights.sum() ** 2
        variances *= np.maximum(of_clusters * count / np.maximum(shares * (1 - shares), 1e-9), 1)
    return shares, np.sqrt(variances)
