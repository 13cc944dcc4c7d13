"""Opening stored fits."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

from qmixed.fitted.charts.record import ChartRecord
from qmixed.results.chart import Chart
from qmixed.results.collection import present
from qmixed.results.effects import QuantileEffects
from qmixed.storage.archive import read


def load(
    path: str | os.PathLike[str], functions: Mapping[str, Callable[..., Any]] | None = None
) -> Any:
    """Read whatever ``save`` wrote. No code in the file is run.

    Parameters
    ----------
    path : path
        The file.
    functions : dict, optional
        Your own functions that the formula calls, by name. Only prediction on new data needs them.

    Returns
    -------
    Results, MixedResults, ResultsCollection, Chart or QuantileEffects

    Examples
    --------
    >>> import tempfile, qmixed
    >>> fit = qmixed.lqm("foodexp ~ ns(income, 3)", qmixed.datasets.load_engel())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(folder + "/engel.qmixed")
    ...     again = qmixed.load(folder + "/engel.qmixed")
    >>> again.predict({"income": [900]}).equals(fit.predict({"income": [900]}))
    True
    """
    stored = read(path, functions or {})
    if isinstance(stored, list):
        return QuantileEffects(stored)
    return Chart(stored) if isinstance(stored, ChartRecord) else present(*stored)
