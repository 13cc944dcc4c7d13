"""Findings about where an estimator ended."""

import pytest
from support import clustered

from qmixed import (
    ModelWarning,
    lqmm,
)

FORMULA = "y ~ x + b + (1 | g)"
SURVEY = clustered(clusters=60, slope_sd=0).assign(w=lambda d: 500 + 40 * d.g, n=lambda d: d.k - 1)


def test_running_out_of_iterations_names_a_remedy_that_works():
    with pytest.warns(match="Raise control={'max_iter'"):
        assert not lqmm(FORMULA, data=SURVEY, control={"max_iter": 2}).converged
    assert lqmm(FORMULA, data=SURVEY, control={"max_iter": 50}).converged


def test_a_scale_that_collapses_in_a_rare_level_is_blamed_on_its_formula():
    data = clustered().assign(rare=lambda d: d.index == 7)
    with pytest.warns(ModelWarning, match="`scale_formula` with fewer terms"):
        fit = lqmm("y ~ x + rare + (1 | g)", data=data, scale_formula="~ x + rare")
    assert fit.update(scale_formula="~ x").predict_scale().min() > 0.1
