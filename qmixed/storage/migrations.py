"""Bring the manifest of an older file to the present format, one version at a time."""

from __future__ import annotations

import ast
import re
from typing import Any

from qmixed.design.data.scope import ANY_VARIABLE
from qmixed.fitted.notes import quoted
from qmixed.storage.codec import encode


def _from_1(manifest: dict[str, Any]) -> None:
    design = manifest["design"]["fields"]
    settings = manifest["settings"]["fields"]
    settings["closed_form"] = settings["estimator"] != "ep"
    if isinstance(manifest["tau"], dict) and len(manifest["tau"]["parts"]) > 1:
        settings["start_tau"] = 0.5
    # Format 1 held the clusters of lqm() as a random part without effects.
    if settings["estimator"].startswith("lqm-") and design["random"]:
        design["clusters"] = design["random"].pop()["fields"]["grouping"]


def _constants_in(notes: list[str]) -> dict[str, Any]:
    """Format 2 held the constants from the caller's scope only in the summary's notes."""
    pairs = []
    for note in notes:
        match = re.fullmatch(r"Taken from the calling scope[^:]*: (\S+?)(?: = (.*))?\.", note, re.S)
        if match is None:
            continue
        name, shown = match.groups()
        try:
            value = encode(ast.literal_eval(shown), [])
        except (SyntaxError, ValueError, TypeError):  # It was too long to show, or an array.
            value = {"function": name}
        pairs.append([name, value])
    return {"value": "dict", "parts": [[ANY_VARIABLE, {"value": "dict", "parts": pairs}]]}


def _from_2(manifest: dict[str, Any]) -> None:
    """Gather the values by row in one record, and each fit's Gram matrices under one key."""
    design = manifest["design"]["fields"]
    names = ("y", "X", "offset", "W", "weights", "known_variance", "time")
    rows = {name: design.pop(name) for name in names}
    parts = [part["fields"] for part in design["random"]]
    rows["Z"] = {"value": "tuple", "parts": [part["Z"] for part in parts]}
    codes = [part["grouping"]["fields"]["codes"] for part in parts]
    rows["codes"] = {"value": "tuple", "parts": codes}
    for name in ("by", "clusters"):
        if design.get(name):
            rows[name] = design[name]["fields"]["codes"]
    design["rows"] = {"record": "Rows", "fields": rows}
    if "call" in manifest:
        manifest["call"]["parts"].append(_constants_in(design["notes"]))
    for fit in manifest["fits"]:
        keys = [key for key in fit if key.startswith("gram ")]
        if keys:
            grams = [[key.removeprefix("gram "), fit.pop(key)] for key in keys]
            fit["grams"] = {"value": "dict", "parts": grams}


def _from_3(manifest: dict[str, Any]) -> None:
    """Streaks become one of the errors' orders, and the words of findings become notes."""
    for fit in manifest["fits"]:
        for pair in fit.get("findings", {}).get("parts", []):
            pair[1] = encode(quoted(pair[1]), [])
        if errors := fit.get("errors"):
            errors["fields"]["widened"] = errors["fields"]["description"].endswith("for ties")
    if "settings" in manifest and manifest["settings"]["fields"].pop("streaks", False):
        manifest["settings"]["fields"]["correlation"] = "compounded"


MIGRATIONS = {1: _from_1, 2: _from_2, 3: _from_3}


def migrate(manifest: dict[str, Any]) -> None:
    while step := MIGRATIONS.get(manifest["format_version"]):
        step(manifest)
        manifest["format_version"] += 1
