"""New responses from a fit."""

from __future__ import annotations

import pandas as pd

from qmixed.analysis.prediction import predict
from qmixed.estimators.controls import check_count
from qmixed.estimators.joint.within import unit_levels
from qmixed.exceptions import ArgumentError
from qmixed.fitted.fit import Fit
from qmixed.inference.prediction.simulate import draw_effects, draw_errors
from qmixed.randomness import stream


def _centres(fit: Fit, conditional: bool) -> pd.Series:
    """Return the values from which the errors' law is measured."""
    centre = predict(fit, level=int(conditional and bool(fit.design.random)))
    centre += (fit.point.centre - fit.point.beta) @ fit.design.X
    if within := fit.estimate.within:  # The levels of a quantile hold the units' own widths too.
        point = within.estimate.parameters
        moves = unit_levels(*fit.inner, point.location) - unit_levels(*fit.inner, point.beta)
        centre += (moves - fit.point.centre[0] + fit.point.beta[0])[fit.design.rows.codes[0]]
    return centre


def simulate(fit: Fit, nsim: int | None, seed: int, conditional: bool) -> pd.Series | pd.DataFrame:
    if fit.estimator.counts:
        raise ArgumentError(
            "A jittered fit describes one quantile and no law, so it cannot simulate."
        )
    random = stream(check_count("seed", seed, 0), "simulate")
    laws = (random, fit.problem, fit.settings, fit.point)
    if within := fit.estimate.within:
        laws = (random, fit.inner[0].problem, fit.settings, within.estimate.parameters)
    conditional = conditional or fit.estimator.fixed_levels  # Those have no law to draw from.
    centre = _centres(fit, conditional)
    draws = {}
    for k in range(1 if nsim is None else check_count("nsim", nsim)):
        noise = draw_errors(*laws) + (0 if conditional else draw_effects(*laws))
        values = centre.to_numpy() + fit.model.arrangement.to_design(noise)
        draws[f"sim_{k + 1}"] = fit.design.rows.within_limits(values)
    table = pd.DataFrame(draws, index=centre.index)
    return table["sim_1"].rename(fit.design.response.label) if nsim is None else table
