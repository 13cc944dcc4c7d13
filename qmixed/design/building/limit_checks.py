"""Detection limits that cannot be meant as they were given."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.design.matrices.censoring import LIMITS, is_at_limit
from qmixed.design.syntax.formula import spelt
from qmixed.exceptions import ArgumentTypeError

FLAG_CODES = (-1, 0, 1, 2)
FEW_ROWS = 3
MOST_STEPS = 40  # A response with more distinct values than this is not coarse.


def flag_error(argument: str, response: str, flag: str, shown: str, code: str) -> ArgumentTypeError:
    side = argument.removeprefix("censor_")
    return ArgumentTypeError(
        f"`{argument}` must hold the limit itself, but holds {shown}, as a flag does. If the "
        f"flagged rows have their limit as their value, write censored({spelt(response)}, "
        f"{side}={spelt(flag)}{code}) on the left side, and leave `{argument}` out. If these are "
        "limits, leave the column missing where there is none, and type the limit for such a value."
    )


def flagged_code(argument: str, values: Array, limits: Array) -> float | None:
    """Return the code that marks the censored rows, if a column of limits is plainly a flag."""
    given = np.isfinite(limits)
    if (limits == limits[0]).all() or not np.isin(limits[given], FLAG_CODES).all():
        return None
    side = LIMITS[argument]
    codes = np.unique(limits[given])
    is_beyond = given & (side * values >= side * limits)
    if is_beyond.any() and is_at_limit(values, limits)[is_beyond].mean() > 0.5:
        return None  # Values were typed as their limits, which a flag would do only by chance.
    if 0 in codes and len(codes) > 1:
        return float(codes[codes != 0][0 if side < 0 else -1])
    for code in codes:
        marked = (limits == code) & ~np.isnan(values)
        if marked.any() and len(np.unique(values[marked])) <= FEW_ROWS:
            others_are_beyond = np.mean(side * values[~marked] >= side * code) > 0.5
            if others_are_beyond or not is_beyond[marked].any():
                return float(code)
    return None


def steps_at_limit(argument: str, name: str, values: Array, limits: Array) -> str:
    """Warn of a coarse response with rows both beyond its limit and on it, as titres have."""
    side = LIMITS[argument]
    at_limit = is_at_limit(values, limits)
    is_beyond = (side * values > side * limits) & ~at_limit
    if min(at_limit.sum(), is_beyond.sum()) < FEW_ROWS:
        return ""
    steps = np.unique(values[side * values <= side * limits])
    steps = steps[np.isfinite(steps)]
    if not 2 < len(steps) <= min(MOST_STEPS, len(values) / 4):
        return ""
    limit = float(np.median(limits[at_limit]))
    column = f"df[{name!r}]"
    ratios = steps[1:] / steps[:-1] if steps[0] > 0 else np.ones(1)
    if ratios.min() > 1.2 and np.allclose(np.median(ratios), ratios.min()):
        meaning = "A titre lies between its own step and the next"
        low, high = column, f"{ratios.min():g} * {column}"
        edge = limit if side < 0 else limit * ratios.min()
    else:
        half = np.diff(steps).min() / 2
        meaning = "Each value lies within half a step"
        low, high = f"{column} - {half:g}", f"{column} + {half:g}"
        edge = limit + side * half
    if side < 0:
        low, high = f"({low}).where({column} >= {limit:g})", f"({high}).clip(lower={edge:g})"
    else:
        low, high = f"({low}).clip(upper={edge:g})", f"({high}).where({column} <= {limit:g})"
    return (
        f"{name!r} has {is_beyond.sum()} values beyond its limit of {limit:g} and {at_limit.sum()} "
        f"exactly on it, and all were taken as censored. If {limit:g} is a measured step, that "
        f"exaggerates effects. {meaning}: make df['low'] = {low} and df['high'] = {high}, write "
        f'Surv(low, high, type="interval2") in place of {spelt(name)}, and leave `{argument}` out.'
    )
