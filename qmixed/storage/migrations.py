"""Bring the manifest of an older file to the present format, one version at a time."""

from __future__ import annotations

from typing import Any


def _from_1(manifest: dict[str, Any]) -> None:
    design = manifest["design"]["fields"]
    settings = manifest["settings"]["fields"]
    settings["closed_form"] = settings["estimator"] != "ep"
    if isinstance(manifest["tau"], dict) and len(manifest["tau"]["parts"]) > 1:
        settings["start_tau"] = 0.5
    # Format 1 held the clusters of lqm() as a random part without effects.
    if settings["estimator"].startswith("lqm-") and design["random"]:
        design["clusters"] = design["random"].pop()["fields"]["grouping"]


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
    for fit in manifest["fits"]:
        keys = [key for key in fit if key.startswith("gram ")]
        if keys:
            grams = [[key.removeprefix("gram "), fit.pop(key)] for key in keys]
            fit["grams"] = {"value": "dict", "parts": grams}


MIGRATIONS = {1: _from_1, 2: _from_2}


def migrate(manifest: dict[str, Any]) -> None:
    while step := MIGRATIONS.get(manifest["format_version"]):
        step(manifest)
        manifest["format_version"] += 1
