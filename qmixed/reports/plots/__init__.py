"""Pictures. Matplotlib is optional and slow to import, so they are loaded on first use."""

from __future__ import annotations

from importlib.util import find_spec
from types import SimpleNamespace

from qmixed.exceptions import QmixedError


class MissingExtra(QmixedError, ImportError):
    pass


def load() -> SimpleNamespace:
    if find_spec("matplotlib") is None:
        raise MissingExtra("Plots need matplotlib. Install it, or qmixed's `plot` extra.")
    from qmixed.reports.plots.chart_checks import chart_diagnostics
    from qmixed.reports.plots.charts import chart_figure
    from qmixed.reports.plots.checks import diagnostics, traces
    from qmixed.reports.plots.coefficients import coefficients
    from qmixed.reports.plots.contrasts import contrast_figure
    from qmixed.reports.plots.curves import curves
    from qmixed.reports.plots.forecasts import forecast_band
    from qmixed.reports.plots.intervals import caterpillar, forest
    from qmixed.reports.plots.population import distributions_figure, effects_figure

    return SimpleNamespace(
        **{
            plot.__name__: plot
            for plot in (
                coefficients,
                contrast_figure,
                curves,
                caterpillar,
                diagnostics,
                traces,
                forest,
                forecast_band,
                chart_figure,
                chart_diagnostics,
                effects_figure,
                distributions_figure,
            )
        }
    )
