import numpy as np
import pandas as pd
import pytest

from qmixed import DataError, DataWarning, centile_chart, lqm, lqmm, nlmm, quantile_effects


def ages(n, *codes):
    """Return a study in which the first rows of `age` hold the codes."""
    random = np.random.default_rng(0)
    g = np.arange(n) // 4
    data = pd.DataFrame({"g": g, "arm": g % 2, "age": random.uniform(20, 80, n).round(1)})
    data["y"] = 20 + 0.1 * data.age + random.normal(size=n)[g] + random.normal(size=n)
    data.loc[: len(codes) - 1, "age"] = list(codes)
    return data


@pytest.mark.parametrize("n", [200, 20_000])
@pytest.mark.parametrize(
    ("codes", "words"),
    [
        ([999], "1 row.* hold 999,"),
        ([-99] * 7, "7 row.* hold -99,"),
        ([997, 998, 999, 999], "4 row.* hold 999, 998, 997,"),
        ([5000] * 3, "3 row.* hold 5000,"),
        ([-99, -99, 999], "3 row.* hold 999, -99,"),
        ([-9999, 999], "2 row.* hold -9999, 999,"),
    ],
)
def test_codes_are_named_in_short_and_long_columns(n, codes, words):
    with pytest.warns(DataWarning, match=words):
        lqm("y ~ age", ages(n, *codes), fit=False)


@pytest.mark.parametrize("n", [200, 20_000])
@pytest.mark.parametrize("values", [[99, 99], [5000], [150] * 3, [-99]])
def test_a_near_or_lone_value_may_be_real(n, values):
    assert lqm("y ~ age", ages(n, *values)).nobs == n  # A warning would be an error.


def test_a_table_of_counts_is_read_as_its_rows():
    data = ages(200, 5000).assign(n=[6] + [1] * 199)
    with pytest.warns(DataWarning, match="6 row.* hold 5000,"):
        lqm("y ~ age", data, weights="n", weights_kind="frequency", fit=False)


@pytest.mark.filterwarnings("ignore::qmixed.ModelWarning")
@pytest.mark.parametrize(
    "call",
    [
        lambda data: lqmm("y ~ age + (1 | g)", data),
        lambda data: nlmm("y ~ age + (1 | g)", data),
        lambda data: quantile_effects("y ~ arm + age", data, "arm"),
    ],
)
def test_every_front_end_looks_for_codes(call):
    with pytest.warns(DataWarning, match="7 row.* of 'age' hold 999,"):
        call(ages(400, *[999] * 7))


def test_a_chart_names_the_code_that_makes_it_fail():
    with pytest.warns(DataWarning, match="of 'age' hold 999,"), pytest.raises(DataError):
        centile_chart("y ~ age", ages(400, *[999] * 7))
