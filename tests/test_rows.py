"""The record of values by row."""

from dataclasses import fields

import numpy as np
import pytest

from qmixed.rows import Rows


def filled(n=6):
    """Give every field values that tell the rows apart."""
    values = {}
    for k, field in enumerate(fields(Rows)):
        column = np.arange(n) + 100 * k
        if field.name in ("X", "W", "Z"):
            column = np.array([column, -column])
        values[field.name] = (column, column + 50) if field.name in ("Z", "codes") else column
    return Rows(**values)


@pytest.mark.parametrize("chosen", [np.array([4, 1, 1]), np.arange(6) % 2 == 0, slice(2, 5)])
def test_take_reaches_every_field(chosen):
    rows = filled()
    for name, values in vars(rows.take(chosen)).items():
        np.testing.assert_array_equal(values, np.array(getattr(rows, name))[..., chosen])


def test_concat_undoes_a_split():
    rows = filled()
    joined = rows.take(slice(2)).concat(rows.take(slice(2, None)))
    for name, values in vars(joined).items():
        np.testing.assert_array_equal(values, getattr(rows, name))


def test_concat_keeps_only_what_both_have():
    rows = filled()
    bare = Rows(rows.y, rows.X, rows.offset, rows.Z, rows.codes)
    assert rows.concat(bare).weights is None
    assert len(rows.concat(bare)) == 12
