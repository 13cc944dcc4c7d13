"""The units of a column change nothing."""

import numpy as np
import pytest
from support import clustered, ignoring_warnings

from qmixed import cross_validate, lqm, lqm_counts, lqmm, nlmm

DATA = clustered(clusters=40, slope_sd=0).assign(
    pop=lambda d: 4 + d.x + d.b / 3, c=lambda d: np.round(np.exp(1.5 + d.y / 4))
)
RIGHT = "pop + I(pop^2) + I(pop^3) + f"


@pytest.mark.parametrize("unit", [1e7, 1e-6])
@pytest.mark.parametrize(
    ("front_end", "formula", "options"),
    [
        (lqm, f"y ~ {RIGHT}", {"tau": 0.31}),
        (lqm, f"round(y / 3) ~ {RIGHT}", {"tau": 0.31}),
        (lqm, f"y ~ {RIGHT} + s(b)", {"tau": 0.31, "group": "g"}),
        (lqm, f"y ~ {RIGHT} + factor(g)", {"tau": 0.31, "group": "g"}),
        (lqm_counts, f"c ~ {RIGHT}", {"M": 4, "tau": 0.31}),
        (lqmm, f"y ~ {RIGHT} + (1 | g)", {"scale_formula": "~ pop + I(pop^2)"}),
        (lqmm, f"y ~ {RIGHT} + (1 | g)", {"method": "joint"}),
        (lqmm, f"y ~ {RIGHT} + (1 | g) + (1 | k)", {}),
        (nlmm, f"y ~ {RIGHT} + (1 | g)", {"model": "NN", "reml": True}),
    ],
)
def test_raw_polynomials_of_large_numbers(front_end, formula, options, unit):
    with ignoring_warnings():
        plain, scaled = (
            front_end(formula, data=DATA.assign(pop=DATA["pop"] * size), **options)
            for size in (1, unit)
        )
        for question in (
            lambda fit: fit.predict_interval()[["prediction", "se"]],
            lambda fit: fit.wald_test_terms(average=True).pvalue,
            lambda fit: fit.wald_test("pop = 0, I(pop^2) = 0, I(pop^3) = 0").pvalue,
            lambda fit: cross_validate(fit, folds=2).loss,
            lambda fit: len(fit.summary().notes),
        ):
            np.testing.assert_allclose(question(scaled), question(plain), rtol=2e-3, atol=1e-4)
