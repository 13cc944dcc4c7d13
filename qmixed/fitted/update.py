"""Fit a model again, with some of its arguments changed."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from qmixed.design.data.frames import Table
from qmixed.design.data.scope import ANY_VARIABLE, Constants, squeezed
from qmixed.design.syntax.formula import check_text, split_absorbed, split_formula
from qmixed.design.syntax.revision import revise
from qmixed.estimators.registry import ESTIMATORS, methods_of
from qmixed.exceptions import ArgumentError, listed
from qmixed.fitted.call import FRONT_ENDS, INHERITED, Call, defaults_of
from qmixed.fitted.model import ModelRecord


def _for_other_method(model: ModelRecord, arguments: dict[str, Any], method: str) -> None:
    """Drop the options that belonged to the old estimator."""
    old = model.estimator
    new = ESTIMATORS.get(methods_of(old.family).get(str(method), ""))
    if new is None or new.control is not old.control:
        for name in ("control", "nK", "rule"):
            arguments.pop(name, None)
    elif isinstance(control := arguments.get("control"), dict):
        arguments["control"] = {key: value for key, value in control.items() if key != "method"}


def _revise_formula(
    model: ModelRecord, arguments: dict[str, Any], changes: dict[str, Any], key: str
) -> None:
    design = model.design
    columns = Table((arguments | changes)["data"]).names
    old = check_text(key, arguments[key], columns)
    bars = split_formula(key, design.formula).bars
    in_formula = bool(split_formula(key, old).bars)
    new = check_text("formula", changes.pop(key, ". ~ ."), columns)
    new, absorbed = split_absorbed(new)
    absorbed = absorbed or split_formula(key, old).absorbed
    if absorbed:
        formula, random, _ = revise(old, (), new, design.fixed.columns)
        arguments[key] = f"{' + '.join([formula, *random])} | {absorbed}"
        return
    formula, random, changed = revise(old, bars, new, design.fixed.columns)
    if in_formula and not changed and changes.keys() & {"random", "group"}:
        if len(bars) > 1:
            raise ArgumentError("The model has several random terms. Change them in `formula`.")
        arguments["random"] = f"~ {bars[0].effects}"
        if "|" not in str(changes.get("random")):
            arguments["group"] = bars[0].grouping
        arguments.setdefault("covariance", "pdDiag" if bars[0].double else "pdSymm")
    elif in_formula or changed:
        formula = " + ".join([formula, *random])
        for name in ("random", "group"):
            arguments.pop(name, None)
    arguments[key] = formula


def _restored(model: ModelRecord, call: Call, changes: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments, with the fitted rows in place of a frame that was not stored."""
    arguments = dict(call.arguments)
    design = model.design
    lost = set(call.withheld)
    if "data" in lost and "data" not in changes:
        arguments["data"] = design.frame()
        if design.weights is not None:
            arguments["weights"] = np.array(design.weights)
        lost -= {"data", "subset", "weights"}
    if "control" in lost:
        arguments["control"] = model.settings.control
    if "data" in changes:  # Values by row belong to the old rows.
        lost |= {
            name for name, value in arguments.items() if name != "data" and np.ndim(value) == 1
        }
    if lost := lost - changes.keys() - {"control"}:
        raise ArgumentError(
            f"update() needs {listed(sorted(lost))} again: values by row do not carry over to "
            "other data, and a stored fit holds only plain arguments. Give each, or None to do "
            "without."
        )
    return arguments


def _inherited(call: Call, changes: Mapping[str, Any]) -> Constants:
    """Return the fit's constants, but for variables that the user has now written again."""
    written = " ".join(squeezed(value) for value in changes.values() if isinstance(value, str))
    constants = {
        variable: dict(values)
        for variable, values in call.constants.items()
        if variable not in written
    }
    if unplaced := call.constants.get(ANY_VARIABLE):
        names = set(re.findall(r"[\w.]+", written))
        constants[ANY_VARIABLE] = {name: unplaced[name] for name in unplaced.keys() - names}
    return constants


def update(model: ModelRecord, formula: str | None, changes: dict[str, Any]) -> Any:
    if model.call is None:
        raise ArgumentError(
            "This fit's file does not hold its call, because it was saved with data=False or by "
            f"version 0.1. Call {model.estimator.family.front_end}() again."
        )
    front_end = model.estimator.family.front_end
    defaults = defaults_of(front_end)
    key = next(iter(defaults))
    changes = changes | ({} if formula is None else {key: formula})
    arguments = _restored(model, model.call, changes)
    constants = _inherited(model.call, changes)
    if changes.get("method", model.estimator.method) != model.estimator.method:
        _for_other_method(model, arguments, changes["method"])
    if model.estimator.joint and not changes.keys() & {"nK", "rule", "type"}:
        arguments["method"] = model.estimator.method  # even if what chose it is now taken away
    if model.estimator.fixed_levels and changes.get("type", "fixed") != "fixed":
        arguments.pop("random", None)  # The levels become random, however they were written.
        arguments.pop("group", None)
        arguments[key] = model.design.formula
    if changes.keys() & {key, "random", "group"}:
        _revise_formula(model, arguments, changes, key)
    arguments |= {"tau": model.tau} if "tau" in defaults else {}
    token = INHERITED.set(constants)
    try:
        return FRONT_ENDS[front_end](**(arguments | changes))
    finally:
        INHERITED.reset(token)
