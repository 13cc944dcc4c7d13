"""What the tests of a fit return."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd

from qmixed.analysis.estimate_tables import describe_df, inference_table, noted, stack_rows
from qmixed.arrays import Array
from qmixed.reports.document import number, p_value
from qmixed.reports.frames import NotedFrame, shown


@dataclass(frozen=True, eq=False, repr=False)
class TTest:
    """Separate tests of linear constraints, with statsmodels' attribute names.

    Attributes
    ----------
    effect, sd, tvalue, pvalue : numpy.ndarray
        For each constraint: its left side, that one's standard error, t and the two-sided p.
    df_denom : float or numpy.ndarray
        The degrees of freedom; an array if the constraints differ in them.

    Examples
    --------
    >>> from qmixed import datasets, lqm
    >>> lqm("foodexp ~ income", datasets.load_engel()).t_test("income = 0.5").tvalue.round(2)
    array([2.13])
    """

    effect: Array
    sd: Array
    df_denom: Array | float
    _null: Array
    _labels: list[str]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, tests and intervals as a table."""
        table = inference_table(
            self.effect - self._null, self.sd, self.df_denom, alpha, self._labels
        )
        table[["estimate", "conf_low", "conf_high"]] += self._null[:, None]
        return table

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the intervals of the left sides."""
        return self.summary_frame(alpha)[["conf_low", "conf_high"]].to_numpy(copy=True)

    @property
    def tvalue(self) -> Array:
        return (self.effect - self._null) / self.sd

    statistic = tvalue

    @property
    def pvalue(self) -> Array:
        return self.summary_frame()["p_value"].to_numpy(copy=True)

    def _shown(self) -> NotedFrame:
        note = f"t tests with {describe_df(self.df_denom)} df, and 95% intervals."
        return shown(noted(self.summary_frame(), note))

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> str:
        return self._shown().as_html()


@dataclass(frozen=True, repr=False)
class WaldTest:
    """A joint F test.

    Attributes
    ----------
    hypothesis : str
    statistic, df_num, df_denom, pvalue : float
        ``fvalue`` is another name for ``statistic``.

    Examples
    --------
    >>> from qmixed import datasets, lqm
    >>> lqm("foodexp ~ income", datasets.load_engel()).wald_test("income = 0.5")
    Wald test of income = 0.5: F(1, 233) = 4.529, p = 0.0344
    """

    hypothesis: str
    statistic: float
    df_num: int
    df_denom: float
    pvalue: float

    @property
    def fvalue(self) -> float:
        return self.statistic

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the test as a table of one row. It has no interval, so ``alpha`` is idle."""
        names = "statistic", "df_num", "df_denom", "pvalue"
        return pd.DataFrame({name: getattr(self, name) for name in names}, [self.hypothesis])

    def __repr__(self) -> str:
        p = f"p = {p_value(self.pvalue)}".replace("= <", "< ")
        statistic = f"F({self.df_num}, {self.df_denom:g}) = {number(self.statistic)}"
        return f"Wald test of {self.hypothesis}: {statistic}, {p}"


Test = TypeVar("Test", TTest, WaldTest)


class ByTau(dict[float, Test]):
    """A dict of one test at several quantiles, which prints as one table.

    Examples
    --------
    >>> from qmixed import datasets, lqm
    >>> fits = lqm("foodexp ~ income", datasets.load_engel(), tau=[0.25, 0.75])
    >>> fits.t_test("income = 0.5").summary_frame()[["tau", "estimate"]].round(2)
        tau  estimate
    0  0.25      0.47
    1  0.75      0.64
    """

    @property
    def data(self) -> dict[float, Test]:
        """The tests as a plain dict."""
        return dict(self)

    # A mapping's methods take their arguments by name, and a dict's do not.
    def get(self, key: float, default: Any = None) -> Any:
        """Return the test at one quantile, or the default."""
        return super().get(key, default)

    def setdefault(self, key: float, default: Any = None) -> Any:
        """Return the test at one quantile, which becomes the default if there is none."""
        return super().setdefault(key, default)

    def pop(self, key: float, *given: Any, **named: Any) -> Any:
        """Remove the test at one quantile and return it, or return a ``default``."""
        return super().pop(key, *given, *named.values())

    def copy(self) -> ByTau[Test]:
        """Return a copy that prints as a table too."""
        return ByTau(self)

    def __or__(self, other: Mapping[Any, Any]) -> Any:
        return ByTau({**self, **other})

    def __ror__(self, other: Mapping[Any, Any]) -> Any:
        return ByTau({**other, **self})

    def _is_a_table(self) -> bool:
        """A user may have added other things, as to any dict."""
        kinds = {type(test) for test in self.values()}
        return kinds in ({TTest}, {WaldTest})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each quantile and hypothesis."""
        tables = [
            test.summary_frame(alpha).rename_axis("hypothesis").reset_index()
            for test in self.values()
        ]
        return shown(stack_rows(tables, list(self)))

    def __repr__(self) -> str:
        return repr(self.summary_frame()) if self._is_a_table() else super().__repr__()

    def _repr_html_(self) -> str | None:
        return shown(self.summary_frame()).as_html() if self._is_a_table() else None
