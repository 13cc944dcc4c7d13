"""Files of released formats open with the numbers that they had."""

import json
from dataclasses import fields

import numpy as np
import pytest
from support import TESTS, clustered, ignoring_warnings, multilevel

from qmixed import datasets, load
from qmixed.storage.schema import BY_NAME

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
                found = fit.predict(rows, int(hasattr(fit, "icc")))
                np.testing.assert_allclose(np.ravel(found)[:6], predicted, rtol=1e-9)
            for attribute, values in expected.items():
                np.testing.assert_allclose(np.ravel(getattr(fit, attribute)), values, rtol=1e-9)
        assert "Intercept" in str(first.summary()) or name == "lqm-group"


def test_the_schema_holds_every_field():
    for schema in BY_NAME.values():
        assert set(schema.fields.values()) == {field.name for field in fields(schema.kind)}
