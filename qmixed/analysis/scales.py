"""The scale on which contrasts and slopes are reported."""

from __future__ import annotations

import math

from qmixed.design.queries.back_transform import Step, WayBack, way_back
from qmixed.exceptions import check_option
from qmixed.fitted.fit import Fit


def reported_scale(fit: Fit, back_transform: bool) -> tuple[WayBack, str]:
    """Return the way from the linear predictor, and the words for where it leads."""
    check_option("back_transform", back_transform, (True, False))
    if not fit.estimator.counts:
        back = way_back(fit.design, back_transform)
        return back, f"quantiles of {back.label or fit.design.response.label}"
    if back_transform:
        return WayBack((Step("exp", math.e),), ""), "quantiles of the jittered count, less tau,"
    return way_back(fit.design, False), "quantiles on the log scale"
