"""The tests, contrasts and slopes of one fit."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd
from numpy.typing import ArrayLike

from qmixed.analysis import hypothesis_tests
from qmixed.analysis.contrasts import Reference, contrasts
from qmixed.analysis.slopes import slopes
from qmixed.design.data.kinds import Hypothesis, Names
from qmixed.reports.document import shown
from qmixed.results.contrasts import Contrasts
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

    def contrasts(
        self,
        factor: Names,
        by: Names | None = None,
        *,
        at: Mapping[str, ArrayLike] | None = None,
        control: Reference | None = None,
        adjust: str | None = None,
        alpha: float = 0.05,
        back_transform: bool = False,
    ) -> Contrasts:
        """Return the adjusted quantile at each level of a factor, and comparisons between them.

        An adjusted quantile is the mean level-0 prediction with every row set to that level.

        Parameters
        ----------
        factor : str or list of str
            A variable of the fixed effects; or several, to compare all their combinations.
        by : str or list of str, optional
            Compare separately at each value of these.
        at : dict, optional
            Values at which to hold variables, such as ``{"age": [8, 14]}``.
        control : level or tuple of levels, optional
            Compare each other level with this one, and not all pairs.
        adjust : {"holm", "tukey", "dunnett", "bonferroni", "none"}, optional
            The adjustment within each set: by default "holm", and with a control "dunnett". That
            alone makes the first level the control.
        alpha : float
            One minus the intervals' coverage.
        back_transform : bool
            Report on the response's own scale. After ``log(y)``, and for counts, comparisons are
            ratios; after other transforms, ``log(y + 1)`` too, they are differences.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("log(y) ~ time * trt + (time | id)", data=datasets.load_rats())
        >>> compared = fit.contrasts("trt", at={"time": 4}, control="Control", back_transform=True)
        >>> compared.pairwise["contrast"].tolist()
        ['Thiouracil / Control', 'Thyroxin / Control']
        """
        tables = contrasts([self._fit], factor, by, at, control, adjust, alpha, back_transform)
        return Contrasts(*map(shown, tables))

    def slopes(
        self,
        variable: str,
        by: Names | None = None,
        *,
        at: Mapping[str, ArrayLike] | ArrayLike | None = None,
        alpha: float = 0.05,
        back_transform: bool = False,
    ) -> pd.DataFrame:
        """Return how much the level-0 quantile changes for each unit of a variable.

        It is the derivative through every term that holds the variable, averaged over the rows.

        Parameters
        ----------
        variable : str
            A numeric column of the fixed effects.
        by : str or list of str, optional
            Average separately over the rows at each value of these.
        at : dict, optional
            Values to give all rows first, such as ``{"age": [8, 14]}``; a list alone means values
            of ``variable``.
        alpha : float
            One minus the intervals' coverage.
        back_transform : bool
            The slope on the response's own scale, with errors by the delta method.

        Returns
        -------
        pandas.DataFrame
            The columns of `tidy`, and one for each variable of ``by`` and ``at``.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age * Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.slopes("age", by="Sex")[["Sex", "estimate"]].round(1).to_numpy().tolist()
        [['Female', 0.5], ['Male', 0.7]]
        """
        return shown(slopes([[self._fit]], variable, by, at, alpha, back_transform))
