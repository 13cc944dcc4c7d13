"""Fixtures for the tests and the docstrings' examples."""

import matplotlib
import matplotlib.pyplot as plt
import pytest

from qmixed import datasets

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def orthodont():
    return datasets.load_orthodont()
