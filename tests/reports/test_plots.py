"""Plots draw the numbers of the fit."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import clustered, multilevel

from qmixed import ArgumentError, datasets, lqm, lqm_counts, lqmm, nlmm


@pytest.fixture(scope="module")
def fits():
    return lqmm(
        "distance ~ age * Sex + (age | Subject)", data=datasets.load_orthodont(), tau=[0.75, 0.25]
    )


def test_coefficients(fits):
    ax = plt.subplots()[1]
    assert fits.plot("age", ax=ax) is ax
    np.testing.assert_allclose(
        ax.lines[0].get_xydata(), [[t, fits.params.loc["age", t]] for t in (0.25, 0.75)]
    )
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == fits.conf_int().loc["age"].max()


def test_curves(fits):
    boys = fits.plot_fit(level="marginal").axes[1].lines[0]
    np.testing.assert_allclose(
        boys.get_ydata(), fits[0.75].predict({"age": boys.get_xdata(), "Sex": "Male"}, "marginal")
    )
    child = fits.plot_fit(groups=["M05"]).axes[0]
    predicted = fits[0.75].predict({"age": 8, "Sex": "Male", "Subject": "M05"}, level=1)
    assert child.lines[0].get_ydata()[0] == pytest.approx(predicted.item())
    assert len(child.collections[0].get_offsets()) == 4


def test_caterpillar(fits):
    panel, effects = (
        fits[0.25].plot_ranef().axes[0],
        fits[0.25].ranef("posterior").Intercept.sort_values(),
    )
    np.testing.assert_allclose(panel.lines[0].get_xdata(), effects)
    assert [label.get_text() for label in panel.get_yticklabels()] == list(effects.index)


def test_calibration(fits):
    below = (fits[0.25].residuals("marginal") < 0).groupby(datasets.load_orthodont().age).mean()
    np.testing.assert_allclose(
        fits[0.25].plot_diagnostics().axes[0].lines[0].get_ydata().astype(float), below
    )


def test_trace_and_cut_point(fits):
    fit = lqmm("y ~ x + (1 | g)", data=clustered(), method="saem")
    path, cut = fit.plot_trace().axes[-1].lines
    assert path.get_ydata()[-1] == pytest.approx(fit.scale) and cut.get_xdata()[0] == 300
    with pytest.raises(ArgumentError, match="keeps no trace"):
        fits.plot_trace()


def test_forest():
    studies = {"y": [0.1, 0.5, 0.2, 0.9], "v": [0.01, 0.02, 0.01, 0.03], "name": list("wxyz")}
    fit = nlmm("y ~ 1", group="name", data=studies, known_variance="v", model="NN")
    panel = fit.plot_forest().axes[0]
    assert [label.get_text() for label in panel.get_yticklabels()] == [*"wxyz", "Pooled"]
    assert panel.patches[0].get_xy()[:, 0].max() == fit.conf_int().upper.item()


def test_one_axes_is_divided_and_a_list_is_used(fits):
    figure, axes = plt.subplots(2, 2)
    assert fits.plot(ax=axes) is axes and all(ax.lines for ax in axes.flat)
    figure, ax = plt.subplots()
    fits.plot_diagnostics(ax=ax)
    assert len(figure.axes) == 4 and ax.lines


ODD = clustered().assign(
    f=lambda d: d.f.map({"a": "$\\no_$", "b": "_<b>&", "c": "|"}),
    g=lambda d: "$^$" + d.g.astype(str),
)


@pytest.mark.parametrize(
    "make",
    [
        lambda: lqmm(
            "y ~ `$_x^$` * f + (1 | g)", data=ODD.rename(columns={"x": "$_x^$"}), tau=[0.3, 0.6]
        ),
        lambda: lqmm("y ~ f + (1 | g)", data=clustered(clusters=100)),
        lambda: lqmm("y ~ x + f + (x | g)", data=clustered(), method="joint", tau=[0.1, 0.9]),
        lambda: lqmm(
            "y ~ ns(x, 3) + (1 | school/seat) + (1 | item)", data=multilevel(), scale_formula="x"
        ),
        lambda: nlmm(
            "y ~ time + (time | id)", data=datasets.load_rats(), covariance_by="trt", model="LN"
        ),
        lambda: lqm("y ~ x + factor(k)", clustered(), tau=np.arange(1, 10) / 10),
        lambda: lqm_counts("y ~ lbase + trt", datasets.load_epil(), M=5),
    ],
)
def test_every_plot_draws_with_labelled_axes(make):
    fit = make()
    figures = [fit.plot(), fit.plot_fit(), fit.plot_diagnostics()]
    if fit.n_groups:
        figures += [fit.plot_ranef(), fit.plot_fit(level=1, groups=3)]
    for figure in figures:
        figure.canvas.draw()
        assert figure.axes[0].get_ylabel() and figure.axes[-1].get_xlabel()


def overlaps(texts):
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    return any(a.overlaps(b) for k, a in enumerate(boxes) for b in boxes[:k])


@pytest.mark.parametrize("taus", [[0.05, 0.25, 0.5, 0.9, 0.97], np.arange(1, 20) / 20])
@pytest.mark.parametrize("kind", ["plot", "plot_fit", "plot_ranef", "plot_diagnostics"])
def test_nothing_is_cut_off_or_overprinted(kind, taus):
    name = "days_from_the_first_visit_to_this_one"
    data = clustered(clusters=80).assign(**{name: lambda d: 4000 * d.x})
    fits = lqmm(f"y ~ {name} + ({name} | g)", data=data, tau=taus, method="joint")
    figure = getattr(fits, kind)()
    figure.canvas.draw()
    box = figure.get_tightbbox()
    assert min(box.x0, box.y0) >= 0 and np.all(box.max <= figure.get_size_inches())
    assert not any(overlaps(panel.get_xticklabels()) for panel in figure.axes)


def test_the_mean_model_is_a_reference_line(fits):
    mean = nlmm(
        "distance ~ age * Sex + (age | Subject)", data=datasets.load_orthodont(), model="NN"
    )
    for given in (True, mean, mean.params):
        (line,) = (
            curve
            for curve in fits.plot("age", mean=given).axes[0].lines
            if curve.get_label() == "Mean model"
        )
        assert line.get_ydata()[0] == pytest.approx(mean.params["age"], rel=1e-4)


def test_the_scale_and_the_variances_against_tau(fits):
    np.testing.assert_allclose(
        fits.plot("scale").axes[0].lines[0].get_ydata(), fits.scale.sort_index()
    )
    assert len(fits.plot("variances").axes) >= 2


def test_curves_pass_through_the_back_transform():
    fit = lqm("log(foodexp) ~ log(income)", datasets.load_engel())
    line = fit.plot_fit(back_transform=True).axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), np.exp(fit.predict({"income": line.get_xdata()})))


@pytest.mark.slow
@pytest.mark.parametrize("back_transform", [False, True])
def test_the_contrasts_that_are_drawn_are_those_of_the_table(back_transform):
    fits = lqmm("log(y) ~ time * trt + (time | id)", datasets.load_rats(), tau=[0.4, 0.6])
    options = {"control": "Control", "back_transform": back_transform}
    rows = fits.contrasts("trt", by="time", **options).pairwise
    panel = fits.plot_contrasts("trt", "time", **options).axes[1]
    expected = rows[(rows.tau == 0.6) & (rows.contrast == panel.get_title())]
    np.testing.assert_allclose(panel.lines[1].get_ydata(), expected.estimate)
    bars = np.array(panel.collections[1].get_segments())[..., 1]
    np.testing.assert_allclose(bars, expected[["conf_low", "conf_high"]])
    assert panel.get_yscale() == ("log" if back_transform else "linear")
    across = fits.plot_contrasts("trt", at={"time": 4}, **options).axes[1].lines[0]
    np.testing.assert_allclose(across.get_xydata()[1], [0.6, expected.estimate.iloc[-1]])


def test_arms_on_one_panel_with_their_bands():
    fit = lqmm("y ~ time * trt + (time | id)", datasets.load_rats())
    (panel,) = fit.plot_fit("time", "trt", bands=True, overlay=True).axes
    end = fit.predict_interval({"time": [4], "trt": ["Thyroxin"]}).iloc[0]
    assert panel.lines[2].get_label() == "trt = Thyroxin"
    assert panel.lines[2].get_ydata()[-1] == pytest.approx(end.prediction)
    assert panel.collections[-1].get_paths()[0].vertices[:, 1].max() == pytest.approx(end.upper)
    with pytest.raises(ArgumentError, match="`by`"):
        fit.update(". ~ time").plot_fit(overlay=True)
