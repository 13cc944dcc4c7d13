"""Bring the manifest of an older file to the present format, one version at a time."""

from __future__ import annotations

from typing import Any


def _from_1(manifest: dict[str, Any]) -> None:
    design, settings = manifest["design"]["fields"], manifest["settings"]["fields"]
    settings["closed_form"] = settings["estimator"] != "ep"
    if isinstance(manifest["tau"], dict) and len(manifest["tau"]["parts"]) > 1:
        settings["start_tau"] = 0.5
    # Format 1 held the clusters of lqm() as a random part without effects.
    if settings["estimator"].startswith("lqm-") and design["random"]:
        design["clusters"] = design["random"].pop()["fields"]["grouping"]


MIGRATIONS = {1: _from_1}


def migrate(manifest: dict[str, Any]) -> None:
    while step := MIGRATIONS.get(manifest["format_version"]):
        step(manifest)
        manifest["format_version"] += 1
