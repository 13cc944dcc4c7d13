"""The tests of one fit."""

from __future__ import annotations

import pandas as pd

from qmixed.analysis import hypothesis_tests
from qmixed.design.data.kinds import Hypothesis
from qmixed.reports.frames import shown
from qmixed.results.estimates import Estimates
from qmixed.results.testing import TTest, WaldTest


class Comparing(Estimates):
    """This part of `Results`."""

    def t_test(self, hypothesis: Hypothesis) -> TTest:
        """Test linear constraints one by one: text as in statsmodels, a matrix R, or (R, r).

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.t_test("age = 0.5, Intercept + Sex[T.Male] = 18").pvalue.shape
        (2,)
        """
        return TTest(*hypothesis_tests.t_test([self._fit], hypothesis))

    def wald_test(self, hypothesis: Hypothesis) -> WaldTest:
        """Test linear constraints jointly; they are written as in `t_test`.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.wald_test("age = 0, Sex[T.Male] = 0").df_num
        2
        """
        return WaldTest(*hypothesis_tests.wald_test([self._fit], hypothesis))

    def wald_test_terms(self, *, average: bool = False) -> pd.DataFrame:
        """Test each term of the formula, with all its columns together.

        Parameters
        ----------
        average : bool
            Test a main effect on average over the levels of the factors that it interacts with,
            and at the means of covariates ("type III"). By default it is tested where they are
            zero, which depends on the coding.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.wald_test_terms().index.tolist()
        ['Intercept', 'age', 'Sex']
        """
        return shown(hypothesis_tests.wald_test_terms([self._fit], average))

    def smooth_terms(self) -> pd.DataFrame:
        """Return each ``s()`` term's effective degrees of freedom, and a test that it is flat.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> lqm("foodexp ~ s(income)", datasets.load_engel()).smooth_terms().index.tolist()
        ['s(income)']
        """
        return shown(hypothesis_tests.smooth_terms([self._fit]))
