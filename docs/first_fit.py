"""Fit the low, middle and high readings of the orthodontic growth data."""

from qmixed import datasets, lqmm

fits = lqmm(
    "distance ~ age * Sex + (age | Subject)",
    data=datasets.load_orthodont(),
    tau=[0.1, 0.5, 0.9],
    method="joint",
)
print(fits.summary())
print(fits.slopes("age", by="Sex").round(3))
