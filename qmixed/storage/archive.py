"""Stored fits: a zip file of JSON and NumPy arrays. The manual describes the format."""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from qmixed.analysis.forecasting.histories import forecast_scales
from qmixed.arrays import Array
from qmixed.exceptions import StorageError, check_option
from qmixed.fitted.arrangement import arrange
from qmixed.fitted.call import Call
from qmixed.fitted.charts.record import ChartRecord
from qmixed.fitted.effects import EffectsRecord
from qmixed.fitted.fit import Fit, Kept, with_default_errors
from qmixed.fitted.model import ModelRecord
from qmixed.storage.anonymous import design_without_rows, without_rows
from qmixed.storage.checks import check_chart, check_effects, check_fit, check_model
from qmixed.storage.codec import decode, encode
from qmixed.storage.migrations import migrate
from qmixed.storage.replacing import replacing
from qmixed.storage.schema import FINDING_KEYS, FIT_KEYS, IN_PLACE_OF_ROWS
from qmixed.version import __version__

Stored: TypeAlias = tuple[ModelRecord, list[Fit]] | ChartRecord | list[EffectsRecord]
FORMAT = "qmixed-fit"
FORMAT_VERSION = 4
MANIFEST = "fit.json"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    ValueError,
    TypeError,
    AttributeError,
    NotImplementedError,
    RuntimeError,
    OSError,
)


def _content(fit: Fit, rows_withheld: bool) -> dict[str, Any]:
    """Return what a file holds of one fit, under the file's keys.

    The numbers are stored, so that a later release reports what this one did. A default bootstrap
    that has not run is left to run on first use.
    """
    cache = {**fit.cache, Kept.TRUE_LLF: fit.true_llf}
    keys = FIT_KEYS | IN_PLACE_OF_ROWS if rows_withheld else FIT_KEYS
    content = {"estimate": fit.estimate} | {key: cache.get(name) for key, name in keys.items()}
    if rows_withheld:
        content["findings"] = {
            key: fit.findings[name] for key, name in FINDING_KEYS.items() if name in fit.findings
        }
    return content


def _fit_of(model: ModelRecord, content: Mapping[str, Any]) -> Fit:
    """Undo `_content`."""
    keys = FIT_KEYS | IN_PLACE_OF_ROWS
    cache = {name: content[key] for key, name in keys.items() if content.get(key) is not None}
    findings = {FINDING_KEYS[key]: note for key, note in content.get("findings", {}).items()}
    return Fit(model, content["estimate"], cache, findings)


def save(model: ModelRecord, fits: Sequence[Fit], path: str | os.PathLike[str], data: bool) -> None:
    with_default_errors([fit for fit in fits if fit.se_kind != "bootstrap"])
    check_option("data", data, (True, False))
    for fit in fits:
        if fit.estimator.joint:
            forecast_scales(fit)
    if not data and not model.design.rows_withheld:
        model, fits = without_rows(model, fits)
    content: dict[str, Any] = {"design": model.design, "settings": model.settings, "tau": model.tau}
    if model.call:
        content["call"] = model.call.storable()
    each = [_content(fit, bool(model.design.rows_withheld)) for fit in fits]
    _write(content, each, Path(path).expanduser())


def save_chart(chart: ChartRecord, path: str | os.PathLike[str], data: bool) -> None:
    check_option("data", data, (True, False))
    if not data and not chart.design.rows_withheld:
        chart = replace(chart, design=design_without_rows(chart.design, chart.design.notes))
    _write({"chart": replace(chart, call=None)}, [], Path(path).expanduser())


def save_effects(
    records: Sequence[EffectsRecord], path: str | os.PathLike[str], data: bool
) -> None:
    check_option("data", data, (True, False))
    stored = [record if data else replace(record, sample=None) for record in records]
    _write({"effects": stored}, [], Path(path).expanduser())


def _write(content: Mapping[str, Any], fits: Sequence[Mapping[str, Any]], target: Path) -> None:
    arrays: list[Array] = []
    manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
    try:
        manifest |= {key: encode(value, arrays) for key, value in content.items()}
        manifest["fits"] = [
            {key: encode(value, arrays) for key, value in fit.items()} for fit in fits
        ]
    except TypeError as error:
        raise StorageError(
            f"A label cannot be stored: {error}. Convert labels to text, and refit."
        ) from error
    with (
        replacing(target) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(MANIFEST, json.dumps(manifest, allow_nan=False))
        for k, array in enumerate(arrays):
            with archive.open(f"arrays/{k}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _read(archive: zipfile.ZipFile, name: str, functions: Mapping[str, Any]) -> Stored:
    manifest = json.loads(archive.read(MANIFEST))
    if manifest["format"] != FORMAT:
        raise ValueError("another format")
    if manifest["format_version"] > FORMAT_VERSION:
        raise StorageError(
            f"{name} has format version {manifest['format_version']}, from a newer qmixed; this "
            f"one ({__version__}) reads up to version {FORMAT_VERSION}. Upgrade qmixed."
        )
    if damaged := archive.testzip():
        raise ValueError(f"{damaged} fails its checksum")
    migrate(manifest)

    @cache  # An array that two records shared is one array again.
    def array(k: int) -> Array:
        with archive.open(f"arrays/{k}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    if "effects" in manifest:
        records = decode(manifest["effects"], array, functions)
        check_effects(records)
        return records
    if "chart" in manifest:
        chart = decode(manifest["chart"], array, functions)
        check_chart(chart)
        return chart
    design, settings, tau = (
        decode(manifest[key], array, functions) for key in ("design", "settings", "tau")
    )
    check_model(design, settings, tau)
    arranged = None if design.rows_withheld else arrange(design, settings)
    call = Call(*decode(manifest["call"], array, functions)) if "call" in manifest else None
    model = ModelRecord(design, settings, tau, arranged, call=call)
    fits = []
    for level, stored in zip(model.taus, manifest["fits"], strict=True):
        content = {key: decode(value, array, functions) for key, value in stored.items()}
        fits.append(_fit_of(model.at(level), content))
        check_fit(fits[-1])
    return model, fits


def read(path: str | os.PathLike[str], functions: Mapping[str, Any]) -> Stored:
    source = Path(path).expanduser()
    if not source.is_file():
        raise StorageError(f"There is no file {str(source)!r}. Check `path`.")
    with open(source, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive, source.name, functions)
        except StorageError:
            raise
        except _DAMAGE as error:
            raise StorageError(
                f"{source.name} is truncated, damaged or not a qmixed fit ({error}). Restore it "
                "from a copy, or save the fit again."
            ) from error
