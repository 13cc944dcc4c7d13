"""What a centile chart says of rows: its curves, their errors, z-scores and tables."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qmixed.analysis.estimate_tables import check_alpha
from qmixed.analysis.forecasting.centiles import centile_table
from qmixed.design.data.columns import as_column
from qmixed.design.data.frames import Table
from qmixed.design.data.kinds import Frame
from qmixed.design.expressions.dates import as_times
from qmixed.design.matrices.new_data import Encoded, encode
from qmixed.design.queries.back_transform import way_back
from qmixed.design.queries.grids import cells_of, read_at
from qmixed.exceptions import DataWarning, warn
from qmixed.fitted.chart import ChartRecord
from qmixed.inference.core.uncertainty import critical_value


def _encode(chart: ChartRecord, newdata: Frame | None, response: bool = False) -> Encoded:
    """Encode rows, with a warning for those outside the fitted ages. A smooth gives its own."""
    design = chart.design
    if newdata is None:
        return encode(design)
    table = Table(newdata, "newdata", design.data)
    encoded = encode(design, table, response=response)
    if not design.fixed.smooths and len(encoded.rows):
        ages = as_times(chart.age, table[chart.age][encoded.complete])
        low, high = as_times(chart.age, as_column(list(chart.ages)))
        if outside := int(np.sum((ages < low) | (ages > high))):
            warn(
                f"{outside} value(s) of {chart.age!r} lie outside the fitted range, "
                f"{chart.ages[0]} to {chart.ages[1]}. The chart is extrapolated there, and may be "
                "far from the truth.",
                DataWarning,
            )
    return encoded


def predict(
    chart: ChartRecord, newdata: Frame | None, taus: Sequence[float], back_transform: bool = False
) -> pd.DataFrame:
    encoded = _encode(chart, newdata)
    curves = chart.curves.quantiles(encoded.rows.X, np.array(taus))
    values = way_back(chart.design, back_transform)(
        np.column_stack(list(map(encoded.spread, curves)))
    )
    return pd.DataFrame(values, index=encoded.index.copy(), columns=pd.Index(taus, name="tau"))


def interval(
    chart: ChartRecord,
    newdata: Frame | None,
    taus: Sequence[float],
    alpha: float,
    back_transform: bool,
) -> dict[float, pd.DataFrame]:
    encoded = _encode(chart, newdata)
    multiplier = float(critical_value(check_alpha(alpha), chart.curves.df))
    back = way_back(chart.design, back_transform)
    tables = {}
    for tau in taus:
        centre, se, low, high = chart.curves.interval(encoded.rows.X, tau, multiplier)
        columns = {"prediction": back(centre), "se": se * back.slope(centre)}
        tables[tau] = encoded.frame(columns | {"lower": back(low), "upper": back(high)})
    return tables


def centile(chart: ChartRecord, newdata: Frame | None) -> pd.DataFrame:
    encoded = _encode(chart, newdata, response=True)
    return centile_table(encoded, chart.curves.scores(encoded.rows.X, encoded.rows.y))


def ages_across(chart: ChartRecord, count: int) -> pd.Series:
    """Return ages over the fitted range, evenly spaced on the chart's axis."""
    low, high = pd.Series(list(chart.ages))
    shares = np.linspace(0, 1, count) ** (1 / chart.axis_power)
    return pd.Series(low + (high - low) * shares).clip(low, high)


def _round_ages(chart: ChartRecord) -> list[Hashable]:
    ages = ages_across(chart, 11)
    if ages.dtype.kind != "f":
        return ages.tolist()
    low, high = ages.min(), ages.max()
    unit = 10 ** np.floor(np.log10((high - low) / 10))
    step = next(unit * size for size in (1, 2, 5, 10) if (high - low) / (unit * size) <= 20)
    return (step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)).round(12).tolist()


def table(
    chart: ChartRecord,
    at: Mapping[str, ArrayLike] | None,
    taus: Sequence[float],
    back_transform: bool,
) -> pd.DataFrame:
    given = read_at(chart.design, at)
    # Age changes fastest, so that each sex has a block of its own.
    settings = {name: given.get(name, values) for name, values in chart.covariates.items()}
    settings[chart.age] = given.get(chart.age) or _round_ages(chart)
    cells = pd.DataFrame(cells_of(settings))
    return predict(chart, cells, taus, back_transform).set_index([cells[name] for name in cells])
