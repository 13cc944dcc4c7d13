"""Stored fits."""

import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from support import TESTS, clustered, ignoring_warnings, multilevel

from qmixed import FormulaError, StorageError, datasets, load, lqm, lqm_counts, lqmm, nlmm

pytestmark = pytest.mark.filterwarnings("ignore:.*Quadrature ended")

DATA = clustered()
DATED = DATA.assign(
    g=pd.to_datetime(DATA.g, unit="D").dt.tz_localize("Europe/Oslo"), f=pd.cut(DATA.k, 3)
)
MODELS = {
    "splines": (
        DATA,
        lambda d: lqmm(
            "y ~ ns(x, 3) + bs(k, 4) + C(f, Sum) + offset(b) + (1 | g)", data=d, tau=[0.3, 0.6]
        ),
    ),
    "state": (
        DATA,
        lambda d: lqmm(
            "y ~ poly(x, 2) + I(b - mean(b)) + cut(k, 3) + (1 | g)",
            data=d,
            scale_formula="scale(x)",
        ),
    ),
    "cr": (DATA, lambda d: lqm("y ~ 0 + cr(x, df=4) + I(f %in% c('a', 'b')):k", d, group="g")),
    "dates": (
        DATED.set_index(["g", "f"], drop=False),
        lambda d: lqmm("y ~ x + f + (1 | g)", data=d),
    ),
    "bootstrap": (
        DATA.set_index("f"),
        lambda d: lqmm("y ~ x + (1 | g)", data=d).with_se("bootstrap", R=9),
    ),
    "quadrature": (DATA, lambda d: lqmm("y ~ x + (1 | g)", data=d, nK=5, start={"scale": 1})),
    "joint": (DATA, lambda d: lqmm("y ~ 0 + x + (x | g)", data=d, method="joint", tau=[0.1, 0.9])),
    "saem": (DATA, lambda d: lqmm("y ~ x + (1 | g)", data=d, method="saem")),
    "crossed": (multilevel(), lambda d: lqmm("y ~ x + (x | school/seat) + (1 | item)", data=d)),
    "nlmm": (
        datasets.load_rats(),
        lambda d: nlmm(
            "y ~ time + (1 | id)",
            data=d,
            model="LN",
            covariance_by="trt",
            correlation="ar1",
            time="time",
        ),
    ),
    "counts": (datasets.load_epil(), lambda d: lqm_counts("y ~ trt", d, offset="log(base)", M=5)),
}


@pytest.mark.parametrize("name", MODELS)
def test_round_trip(name, tmp_path):
    data, make = MODELS[name]
    fit = make(data)
    fit.save(tmp_path / "fit")
    fresh, summary = pickle.dumps(fit), str(fit.summary())  # A summary fills the caches.
    for again in (load(tmp_path / "fit"), *map(pickle.loads, (fresh, pickle.dumps(fit)))):
        assert str(again.summary()) == summary
        level = int(hasattr(fit, "icc"))
        with ignoring_warnings():  # Without an intercept the quantiles cross, and say so.
            assert again.predict(data[::7], level).equals(fit.predict(data[::7], level))
        assert again.residuals(level).equals(fit.residuals(level))
        assert again.model.fit().params.equals(fit.params)


def test_format_1_keeps_opening():
    fits = load(TESTS / "reference" / "format-1.qmixed")
    new = {"age": [9.5], "Sex": ["Male"], "Subject": ["M03"]}
    assert fits.tau == [0.25, 0.75] and "Log scale" in str(fits.summary())
    np.testing.assert_allclose(
        fits.predict(new, level=1).iloc[0], [22.2869808, 24.5689425], atol=1e-6
    )
    np.testing.assert_allclose(fits.llf, [-206.851377, -205.6964143], atol=1e-6)
    np.testing.assert_allclose(fits.model.fit().params, fits.params, atol=1e-3)


def test_own_functions_are_named_not_stored(tmp_path):
    def cube(x):
        return x**3

    fit = lqm("y ~ cube(x)", DATA)
    fit.save(tmp_path / "fit")
    for bare in (load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert bare.predict().equals(fit.predict())
        with pytest.raises(FormulaError, match="functions="):
            bare.predict(DATA)
    assert load(tmp_path / "fit", {"cube": cube}).predict(DATA).equals(fit.predict(DATA))


@pytest.fixture
def stored(tmp_path):
    lqm("y ~ sqrt(k)", DATA).save(tmp_path / "fit")
    return tmp_path / "fit"


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old.encode() in members["fit.json"]
    members["fit.json"] = members["fit.json"].replace(old.encode(), new.encode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("source", ["open({!r}, 'w')", "_2.to_csv({!r})", "_2.values.tofile({!r})"])
def test_an_edited_formula_runs_no_code(stored, tmp_path, source):
    marker = tmp_path / "marker"
    rewrite(stored, '"_1(_2)"', json.dumps(source.format(str(marker))))
    with pytest.raises(FormulaError):
        load(stored).predict(DATA)
    assert not marker.exists()


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_truncated_file(stored, share):
    stored.write_bytes(stored.read_bytes()[: int(share * stored.stat().st_size)])
    with pytest.raises(StorageError, match="truncated"):
        load(stored)


def test_newer_or_absent_file(stored):
    rewrite(stored, '"format_version": 4', '"format_version": 5')
    with pytest.raises(StorageError, match="newer qmixed"):
        load(stored)
    with pytest.raises(StorageError, match="no file"):
        load(stored.with_name("other"))


def test_a_failed_save_leaves_the_old_file(stored, monkeypatch):
    def fail(*arguments, **options):
        raise OSError("disk full")

    before = stored.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match="disk full"):
        lqm("y ~ x", DATA).save(stored)
    assert stored.read_bytes() == before and list(stored.parent.iterdir()) == [stored]
