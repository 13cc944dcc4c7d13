"""Forecasts forward in time, on real data, against nlme's lme with corCAR1.

python benchmarks/forward.py [plain] [steadiness | doubt | scales | calibration]

Clusters are dealt to five folds in turn.
"next" forecasts each held-out row from that cluster's earlier rows, and "far" the later half of
its rows from the first half. With "plain" the fits have no `time`. Any other word switches
that correction of the forecasts off.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import is_at_hand, read_data, reference

from qmixed import lqmm
from qmixed.check_loss import check_loss
from qmixed.inference.prediction import scales
from qmixed.inference.prediction.curves import IDENTITY
from qmixed.inference.prediction.steadiness import Steadiness


def own_point(problem, point):
    return point


WITHOUT = {
    "steadiness": {"_steadiness": lambda *_: Steadiness()},
    "doubt": {"_with_doubt": own_point, "_cov_beta": lambda *_: None},
    "scales": {"SHARES": (0.0,)},
    "calibration": {"calibration": lambda *_: IDENTITY},
}


def split(held: pd.DataFrame, group: str, horizon: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the rows to forecast and their histories, with a label for each forecast's record."""
    new = []
    past = []
    for label, rows in held.groupby(group, sort=False):
        for cut in range(1, len(rows)) if horizon == "next" else [(len(rows) + 1) // 2]:
            name = {group: f"{label} at {cut}"}
            new.append(rows.iloc[cut : cut + 1 if horizon == "next" else None].assign(**name))
            past.append(rows.iloc[:cut].assign(**name))
    return pd.concat(new), pd.concat(past)


def errors_of(model: dict, timed: bool) -> dict[str, np.ndarray]:
    data = read_data(model["data"])
    group = model["group"]
    fold = pd.factorize(data[group])[0] % 5
    formula = f"{model['fixed']} + ({model['random'].lstrip('~ ')} | {group})"
    options = {"time": model["time"]} if timed else {"method": "joint"}
    errors: dict[str, list[np.ndarray]] = {"next": [], "far": []}
    for k in range(5):
        fits = lqmm(formula, data=data[fold != k], tau=model["tau"], **options)
        held = data[fold == k].sort_values(model["time"], kind="stable")
        for horizon, each in errors.items():
            new, past = split(held, group, horizon)
            y = new.eval(model["fixed"].split("~")[0]).to_numpy()
            each.append(y[:, None] - fits.forecast(new, history=past).to_numpy())
    return {horizon: np.vstack(each) for horizon, each in errors.items()}


def main() -> None:
    warnings.simplefilter("ignore")
    for name in WITHOUT.keys() & sys.argv:
        vars(scales).update(WITHOUT[name])
    table = {}
    for model in reference("forward"):
        if not is_at_hand(model["data"]):
            continue
        row = {}
        for horizon, errors in errors_of(model, "plain" not in sys.argv).items():
            loss = check_loss(errors, np.array(model["tau"])).mean(axis=0)
            row[f"{horizon} loss"] = np.exp(np.log(loss / model[horizon]["loss"]["nlme"]).mean())
            row[f"{horizon} inside"] = np.mean((errors[:, 0] >= 0) & (errors[:, -1] <= 0))
        table[Path(model["data"]).stem] = row
    frame = pd.DataFrame(table).T
    frame.loc["all"] = np.where(
        frame.columns.str.contains("loss"), np.exp(np.log(frame).mean()), frame.mean()
    )
    print(frame.round(3))


if __name__ == "__main__":
    main()
