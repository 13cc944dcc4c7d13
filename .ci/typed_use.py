"""What a type checker sees of a user's script. `.ci/run` gives this file to mypy."""

from typing import assert_type

from qmixed import (
    Bootstrap,
    Chart,
    MixedResults,
    Model,
    Results,
    ResultsCollection,
    Summary,
    WaldTest,
    centile_chart,
    datasets,
    lqm,
    lqm_counts,
    lqmm,
    nlmm,
)

growth, formula = datasets.load_orthodont(), "distance ~ age + (1 | Subject)"
fit = assert_type(lqmm(formula, data=growth, tau=0.9, method="ep"), MixedResults)
fits = assert_type(lqmm(formula, data=growth, tau=[0.1, 0.9]), ResultsCollection[MixedResults])
assert_type(fits[0.1].llf, float)
assert_type(fits.nobs, int)
assert_type(fits.test_equal(), WaldTest)
assert_type(fits.with_se("information").summary(), Summary)
assert_type(fit.bootstrap(R=5), Bootstrap[MixedResults])
assert_type(fit.model.fit(), MixedResults)
assert_type(lqm("distance ~ age", growth, fit=False), Model[Results])
assert_type(lqm_counts("age ~ Sex", growth, tau=(0.5,)), ResultsCollection[Results])
assert_type(nlmm(formula, data=growth, model="NN"), MixedResults)
# mypy reports an ignore that is not needed, so these mistakes must be seen.
print(fits.parms)  # type: ignore[attr-defined]
lqm("distance ~ age", growth).ranef()  # type: ignore[attr-defined]
assert_type(lqmm(formula, growth), MixedResults)
assert_type(lqmm(formula=formula, data=growth, tau=[0.5]), ResultsCollection[MixedResults])
assert_type(centile_chart("distance ~ s(age)", growth), Chart)
