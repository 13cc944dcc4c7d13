"""The record of a centile chart."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

from qmixed.design.matrices.design import Design
from qmixed.estimators.registry import ESTIMATORS, Estimator
from qmixed.fitted.call import Call
from qmixed.fitted.charts.reach import Reach
from qmixed.fitted.charts.values import Values
from qmixed.fitted.notes import Note
from qmixed.inference.prediction.centile_curves import CentileCurves


@dataclass(frozen=True, eq=False)
class ChartRecord:
    design: Design  # Its ``by`` groups the rows by site.
    taus: tuple[float, ...]
    curves: CentileCurves
    converged: bool
    age: str  # the column along which the curves run; empty for a reference interval
    ages: tuple[Hashable, Hashable]  # the least and the greatest
    axis_power: float
    # The other covariates: a factor's levels, or a measurement's middle value.
    covariates: dict[str, list[Hashable]]
    notes: list[str] = field(default_factory=list)
    call: Call | None = None
    findings: dict[str, Note | None] = field(default_factory=dict)  # by name, once checked
    # Older files lack these two.
    stored_values: Values | None = None
    reach: Reach | None = None

    @property
    def values(self) -> Values:
        return self.stored_values or Values(0.0, self.curves.bounds, self.curves.bounds)

    @property
    def estimator(self) -> Estimator:
        return ESTIMATORS["chart"]
