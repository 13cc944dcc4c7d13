"""A file holds only what the fit needs, and its parts must agree."""

import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from support import clustered

from qmixed import DataError, StorageError, load, lqm, lqmm

DATA = clustered(clusters=40).assign(
    g=lambda d: pd.Categorical("person" + d.g.astype(str).str.zfill(2))
)
NEW = pd.DataFrame({"x": [0.0, 1], "f": "a", "b": 0.5})


def rows_of(manifest):
    return manifest["design"]["fields"]["rows"]["fields"]


def content(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def test_people_left_out_are_not_stored(tmp_path):
    settings = {"centre": 1, "other": "SECRET"}  # noqa: F841
    age = {name: k for k, name in enumerate(DATA.g.unique())}  # noqa: F841
    data = DATA.set_index(["g", "k"], drop=False).rename_axis([None, None])
    fit = lqmm(
        "y ~ I(x - settings['centre']) + g.astype(str).map(age) + (1 | g)",
        data=data,
        subset=np.arange(150),
    )
    fit.save(tmp_path / "fit")
    text = content(tmp_path / "fit")["fit.json"]
    assert b"person29" in text and b"person3" not in text and b"SECRET" not in text
    assert b"SECRET" not in pickle.dumps(fit)
    assert load(tmp_path / "fit").predict(data[:150]).equals(fit.predict(data[:150]))


@pytest.mark.parametrize("method", ["auto", "joint"])
def test_without_data(tmp_path, method):
    fits = lqmm("y ~ s(x) + f + (1 | g)", data=DATA, tau=[0.2, 0.8], method=method)
    fits.save(tmp_path / "first", data=False)
    load(tmp_path / "first").save(tmp_path / "fit")
    members, bare = content(tmp_path / "fit"), load(tmp_path / "fit")
    assert not any(b"person" in member for member in members.values())
    for column in (DATA.y, DATA.x, fits[0.2].ranef().Intercept):
        assert (
            sum(
                value.tobytes() in member
                for value in column.to_numpy()
                for member in members.values()
            )
            <= 12
        )  # the knots
    assert str(bare.summary()) == str(fits.summary()) and bare.glance().equals(fits.glance())
    assert bare.predict_interval(NEW).equals(fits.predict_interval(NEW))
    assert bare.test_equal("f").pvalue == pytest.approx(fits.test_equal("f").pvalue)
    if method == "joint":
        history = DATA[:4].drop(columns="g")
        np.testing.assert_allclose(
            bare.forecast(NEW, history=history), fits.forecast(NEW, history=history)
        )
        assert bare.plot_forecast(history=history).axes
    for call in (
        bare.predict,
        bare.ranef,
        bare.bootstrap,
        bare.plot_fit,
        lambda: bare.contrasts("f"),
        bare.model.fit,
    ):
        with pytest.raises(DataError, match="data=False"):
            call()


def test_unit_dummies_cannot_be_stored_without_their_labels(tmp_path):
    with pytest.raises(StorageError, match="clusters' labels"):
        lqm("y ~ x + g", DATA, group="g").save(tmp_path / "fit", data=False)


@pytest.mark.parametrize(
    "edit",
    [
        lambda m: m.update(tau=5),
        lambda m: m["settings"]["fields"].update(estimator="newer"),
        lambda m: m["settings"]["fields"].update(estimator="saem"),
        lambda m: m["settings"]["fields"].update(errors="normal"),
        lambda m: m["design"]["fields"]["fixed"]["fields"]["names"].reverse(),
        lambda m: rows_of(m).update(X=rows_of(m)["y"]),
        lambda m: m["design"]["fields"]["random"][0]["fields"]["grouping"]["fields"]["levels"][
            0
        ].pop(),
        lambda m: m["fits"][0]["estimate"]["fields"]["parameters"]["fields"].update(
            beta=rows_of(m)["y"]
        ),
        lambda m: m["fits"].append(m["fits"][0]),
    ],
)
def test_parts_that_disagree(tmp_path, edit):
    lqmm("y ~ x + (1 | g)", data=DATA).save(tmp_path / "fit")
    members = content(tmp_path / "fit")
    edit(manifest := json.loads(members["fit.json"]))
    with zipfile.ZipFile(tmp_path / "fit", "w") as archive:
        for name, member in (members | {"fit.json": json.dumps(manifest)}).items():
            archive.writestr(name, member)
    with pytest.raises(StorageError):
        load(tmp_path / "fit")
