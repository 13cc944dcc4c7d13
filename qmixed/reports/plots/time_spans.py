"""Matplotlib has no axis for time spans, so they are drawn in days."""

from __future__ import annotations

import pandas as pd

from qmixed.design.data.columns import as_series
from qmixed.design.expressions.dates import DAY
from qmixed.design.matrices.design import Design
from qmixed.design.queries.grids import is_categorical


def on_axis(values: pd.Series) -> pd.Series:
    values = values.infer_objects()
    return values / DAY if values.dtype.kind == "m" else values


def axis_name(design: Design, x: str) -> str:
    is_span = as_series(design.data[x]).dtype.kind == "m" and not is_categorical(design, x)
    return f"{x} (days)" if is_span else x
