"""A fit's rows and clusters, with what it says of each."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qmixed.analysis.estimate_tables import beside, by_factor
from qmixed.analysis.forecasting.forecasts import likely_values
from qmixed.analysis.prediction import predict, predict_each
from qmixed.check_loss import check_loss
from qmixed.design.data.frames import Table
from qmixed.design.data.kinds import Frame, Level
from qmixed.design.matrices.design import Design
from qmixed.design.matrices.new_data import encode
from qmixed.design.queries.back_transform import way_back
from qmixed.fitted.fit import Fit


def fitted_level(design: Design) -> int:
    """Return the level at which a row has its own cluster's effects, if there are any."""
    return int(bool(design.random))


def pseudo_r_squared(fit: Fit) -> float:
    """Return Koenker and Machado's R¹: the share of a constant quantile's loss that is removed."""
    design = fit.design
    tau = fit.tau
    fitted = predict(fit, level=fitted_level(design)).to_numpy()
    y = likely_values(fit) if design.response.bounding_calls else design.y
    errors = y - design.rows.within_limits(fitted)
    y = y if fit.estimator.counts else y - design.rows.offset
    constant = np.quantile(y, tau, method="inverted_cdf", weights=design.weights)
    loss, null = (
        np.average(check_loss(e, tau), weights=design.weights) for e in (errors, y - constant)
    )
    return float(1 - loss / null) if null else np.nan


def cluster_coefficients(fit: Fit, kind: str) -> pd.DataFrame | dict[str, pd.DataFrame]:
    design = fit.design
    frames = []
    fixed = pd.Series(fit.point.beta, index=design.fixed.names)
    for part, (mean, _) in zip(design.random, fit.effects(kind), strict=True):
        names = list(dict.fromkeys([*fixed.index, *part.names]))
        effects = pd.DataFrame(mean, index=part.grouping.labels(), columns=part.names)
        frames.append(
            effects.reindex(columns=names, fill_value=0.0) + fixed.reindex(names, fill_value=0.0)
        )
    return by_factor(design, frames)


def augment(
    fits: Sequence[Fit],
    newdata: Frame | None,
    level: Level | None,
    back_transform: bool,
    long: bool,
) -> pd.DataFrame:
    design = fits[0].design
    frame = design.frame() if newdata is None else Table(newdata, "newdata", design.data).frame()
    known = {*frame.columns, *frame.index.names}
    if level is None:
        grouped = all(known >= set(part.grouping.columns) for part in design.random)
        level = fitted_level(design) if grouped else 0
    added = {"fitted": predict_each(fits, newdata, level, back_transform=back_transform)}
    if level == 1:
        added["fixed"] = predict_each(fits, newdata, 0, back_transform=back_transform)
    if known >= set(design.response.columns.values()):
        encoded = encode(design, newdata, response=True)
        y = way_back(design, back_transform)(encoded.spread(encoded.rows.exact_y))
        added["resid"] = added["fitted"].rsub(y, axis=0)
    tables = []
    for fit in fits:
        columns = {"tau": np.full(len(frame), fit.tau)} if long else {}
        columns |= {name: table[fit.tau].to_numpy() for name, table in added.items()}
        tables.append(beside(frame, pd.DataFrame(columns)))
    return pd.concat(tables)
