"""Files of released formats open with the numbers that they had."""

import json
import zipfile
from dataclasses import fields

import numpy as np
import pytest
from support import TESTS, children, clustered, ignoring_warnings, multilevel

from qmixed import datasets, load, lqmm
from qmixed.analysis.findings.table import FINDINGS, MARGINAL
from qmixed.storage.schema import BY_NAME, FINDING_KEYS

FOLDER = TESTS / "reference" / "format-1"
NUMBERS = json.loads((FOLDER / "numbers.json").read_text())
LEVELS = multilevel(schools=8, pupils=3, rows=3)
DATA = {
    "nested": LEVELS,
    "crossed": LEVELS,
    "nlmm": datasets.load_rats(),
    "counts": datasets.load_epil(),
}


@pytest.mark.parametrize("name", NUMBERS)
def test_format_1_of_every_kind(name, tmp_path):
    with ignoring_warnings():
        first = load(FOLDER / f"{name}.qmixed")
        first.save(tmp_path / "again")
        for fit in (first, load(tmp_path / "again")):
            expected = dict(NUMBERS[name])
            assert fit.model.formula == expected.pop("formula")
            assert (fit.n_groups, fit.se_kind) == (
                expected.pop("n_groups"),
                expected.pop("se_kind"),
            )
            if predicted := expected.pop("predict", None):
                rows = DATA.get(name, clustered(clusters=20, rows=4))[::20]
                predictions = fit.predict(rows, int(hasattr(fit, "icc")))
                np.testing.assert_allclose(np.ravel(predictions)[:6], predicted, rtol=1e-9)
            for attribute, values in expected.items():
                np.testing.assert_allclose(np.ravel(getattr(fit, attribute)), values, rtol=1e-9)
        assert "Intercept" in str(first.summary()) or name == "lqm-group"


SECOND = json.loads((TESTS / "reference" / "format-2" / "numbers.json").read_text())


@pytest.mark.parametrize("name", SECOND)
def test_format_2_of_every_new_kind(name):
    with ignoring_warnings():
        fits, expected = load(TESTS / "reference" / "format-2" / f"{name}.qmixed"), SECOND[name]
        reported = {
            "params": fits.params, "bse": fits.bse, "predict": fits.predict(LEVELS[::20]),
            "test_equal": fits.test_equal().pvalue,
        }  # fmt: skip
        if "forecast" in expected:
            reported["forecast"] = fits.forecast(LEVELS[::20], history=LEVELS[1::20])
        assert "Fixed effects" in str(fits.summary())
    for key, values in expected.items():
        np.testing.assert_allclose(np.ravel(reported[key]), values, rtol=1e-5, atol=1e-9)


THIRD = json.loads((TESTS / "reference" / "format-3" / "numbers.json").read_text())


@pytest.mark.parametrize("name", THIRD)
def test_format_3_of_every_new_kind(name):
    fit, expected = load(TESTS / "reference" / "format-3" / f"{name}.qmixed"), THIRD[name]
    rows = children(rows=400) if name.startswith("chart") else clustered(clusters=30, rows=5)
    with ignoring_warnings():
        reported = {"predict": fit.predict(rows[::40]), "se": fit.predict_interval(rows[::40]).se}
        if "forecast" in expected:
            patient = rows[:5].assign(g=-1)
            reported["forecast"] = fit.forecast(patient[4:], history=patient[:4])
        assert "Formula" in str(fit.summary())
    for key, values in expected.items():
        np.testing.assert_allclose(np.ravel(reported[key]), values, rtol=1e-5)


def test_the_schema_holds_every_field():
    for schema in BY_NAME.values():
        cached = {"findings"}  # A chart's file holds their words, as `notes`.
        assert set(schema.fields.values()) == {field.name for field in fields(schema.kind)} - cached


def test_a_file_has_the_declared_keys_and_not_the_names_of_caches(tmp_path):
    fit = lqmm("y ~ s(x) + (1 | g)", data=clustered(), method="joint")
    fit.save(tmp_path / "fit", data=False)
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        (stored,) = json.loads(archive.read("fit.json"))["fits"]
    declared = "estimate llf errors scales rows layout scale icc censored grams findings"
    assert set(stored) == set(declared.split())


def test_every_finding_about_a_fit_has_a_key_in_files():
    checks = {entry.check.__name__ for entry in (*FINDINGS, MARGINAL) if entry.about == "fit"}
    assert checks == set(FINDING_KEYS.values())


FOURTH = json.loads((TESTS / "reference" / "format-4" / "numbers.json").read_text())


@pytest.mark.parametrize("name", FOURTH)
def test_format_4_of_every_new_kind(name):
    fit = load(TESTS / "reference" / "format-4" / f"{name}.qmixed")
    rows = clustered(clusters=30, rows=5).assign(t=np.arange(150) % 5)
    with ignoring_warnings():
        if name.startswith("effects"):
            reported = fit.effects[["estimate", "std_error"]]
        elif name.startswith("sites"):
            reported = fit.adapt(rows[:20].assign(g=-1)).centile(rows[20:24].assign(g=-1)).z
        else:
            patient = rows[:5].assign(g=-1)
            reported = [*fit.bse, fit.forecast(patient[4:], history=patient[:4]).item()]
        assert "Formula" in str(fit.summary())
    np.testing.assert_allclose(np.ravel(reported), FOURTH[name], rtol=1e-5)
