"""Fit the quartiles of the orthodontic growth data."""

from qmixed import datasets, lqmm

fits = lqmm(
    fixed="distance ~ age * Sex",
    random="~ age",
    group="Subject",
    tau=[0.25, 0.5, 0.75],
    data=datasets.load_orthodont(),
)
print(fits.summary())
print(fits.ranef().head())
print(fits.predict(level=1).head())
