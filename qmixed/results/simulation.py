"""New responses from a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from qmixed.estimators.controls import check_count
from qmixed.exceptions import ArgumentError
from qmixed.inference.simulate import draw_effects, draw_errors
from qmixed.randomness import stream

if TYPE_CHECKING:
    from qmixed.results.base import Results


def simulate(fit: Results, nsim: int | None, seed: int, conditional: bool) -> Any:
    if fit.method == "jitter":
        raise ArgumentError(
            "A jittered fit describes one quantile and no law, so it cannot simulate."
        )
    random = stream(check_count("seed", seed, 0), "simulate")
    laws = (random, fit._problem, fit._settings, fit._estimate.parameters)
    centre = fit.predict(level=int(conditional and bool(fit._problem.factors)))
    draws = {}
    for k in range(1 if nsim is None else check_count("nsim", nsim)):
        noise = draw_errors(*laws) + (0 if conditional else draw_effects(*laws))
        draws[f"sim_{k + 1}"] = centre.to_numpy() + fit.model._arrangement.to_design(noise)
    table = pd.DataFrame(draws, index=centre.index)
    return table["sim_1"].rename(fit._design.response.label) if nsim is None else table
