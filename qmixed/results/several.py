"""Functions of several fits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from qmixed.analysis import cross_validation, model_comparison
from qmixed.analysis.questions import Imputations
from qmixed.design.data.kinds import Names
from qmixed.exceptions import ArgumentError, ArgumentTypeError
from qmixed.fitted.fit import with_default_errors
from qmixed.reports.effect_table import effect_table
from qmixed.reports.frames import shown
from qmixed.reports.lines import tau_label
from qmixed.reports.regression_table import Look, RegressionTable, headed, regression_table
from qmixed.results.base import Results
from qmixed.results.chart import Chart, chart_record
from qmixed.results.collection import ResultsCollection, records_of
from qmixed.results.contrasts import Contrasts
from qmixed.results.effects import QuantileEffects
from qmixed.results.estimates import record_of
from qmixed.results.pooled import PooledResults, imputations_of


def compare(*fits: Any, names: Sequence[str] | None = None) -> pd.DataFrame:
    """Compare fits of the same rows and quantile.

    Parameters
    ----------
    *fits : Results
        Two or more fits. Quadrature fits enter with their true log-likelihood, not the rule's.
    names : list of str, optional
        Labels for the rows.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, in the order given: ``n_params``, ``llf``, ``aic``, ``bic``, ``hqic``
        and ``rank`` by AIC. Where a smaller fit is nested in it, ``versus`` names the largest such
        one, and ``lr``, ``df`` and ``p_value`` give the likelihood ratio. A note below the table
        says how far that ratio can be trusted.

    Examples
    --------
    >>> from qmixed import compare, datasets, nlmm
    >>> sleep = datasets.load_sleepstudy()
    >>> fits = [nlmm("Reaction ~ Days + (1 | Subject)", data=sleep, model=m) for m in ("NN", "NL")]
    >>> compare(*fits)["rank"].to_dict()
    {'NN': 2, 'NL': 1}
    """
    if len(fits) == 1 and isinstance(fits[0], list | tuple):
        fits = tuple(fits[0])
    if len(fits) < 2 or not all(isinstance(fit, Results) for fit in fits):
        raise ArgumentTypeError(
            "compare() takes two or more fits at one tau; from a collection pick fits[tau]."
        )
    return shown(model_comparison.compare([record_of(fit) for fit in fits], names))


def _named(
    function: str,
    fits: Sequence[Any],
    names: Sequence[str] | None,
    kinds: Any = Results | ResultsCollection,
) -> dict[str, Any]:
    """Read fits given one by one, as a list, or as a dict by name."""
    if len(fits) == 1 and isinstance(fits[0], Mapping):
        names = names or list(fits[0])
        fits = list(fits[0].values())
    elif len(fits) == 1 and isinstance(fits[0], list | tuple):
        fits = fits[0]
    if not fits or not all(isinstance(fit, kinds) for fit in fits):
        raise ArgumentTypeError(
            f"{function}() takes fits, or collections of them; name its options."
        )
    names = [f"fit {k + 1}" for k in range(len(fits))] if names is None else list(map(str, names))
    if len(set(names)) != len(fits):
        raise ArgumentError(f"`names` must hold {len(fits)} different names, one for each fit.")
    return dict(zip(names, fits, strict=True))


def cross_validate(
    *fits: Any,
    holdout: str = "rows",
    folds: int | str = 5,
    time: str | None = None,
    seed: int = 0,
    names: Sequence[str] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Measure how well fits predict the quantiles of rows that they have not seen.

    This is the way to choose between models, since AIC rests on a working likelihood. Each model
    is refitted without each fold. A joint fit is scored on `forecast`; another mixed model on
    level 1 for held-out rows, and on "marginal" for held-out clusters.

    Parameters
    ----------
    *fits : Results, ResultsCollection or Chart
        Fits of the same rows, which get the same folds; or a list or dict of them. If their
        responses are different transforms of one column, they are scored on that column's scale.
    holdout : {"rows", "clusters", "future"}
        Whether the question is about new rows of known clusters, about new clusters, or about a new
        person's next row. "future" forecasts each row from that person's earlier rows alone.
    folds : int or str
        Their number, or a column that gives each row's fold.
    time : str, optional
        The column that orders the rows for "future"; by default the fits' own ``time``.
    seed : int
        It alone fixes the folds.
    names : list of str, optional
        Labels for the fits.
    n_jobs, progress : optional
        As in `lqmm`.

    Returns
    -------
    pandas.DataFrame
        A row for each fit and quantile: the mean check ``loss`` and the share ``below``, each with
        its standard error. With several fits, ``excess`` is the loss above the best one's.

    Examples
    --------
    >>> from qmixed import cross_validate, datasets, lqm, lqmm
    >>> sleep = datasets.load_sleepstudy()
    >>> pooled = lqm("Reaction ~ Days", sleep, tau=0.9)
    >>> mixed = lqmm("Reaction ~ Days + (Days | Subject)", data=sleep, tau=0.9, method="joint")
    >>> cross_validate({"pooled": pooled, "mixed": mixed}).sort_values("loss")["model"].tolist()
    ['mixed', 'pooled']
    """
    if fits and isinstance(fits[-1], str):
        holdout = fits[-1]
        fits = fits[:-1]
    named = _named("cross_validate", fits, names, Results | ResultsCollection | Chart)
    each = [
        chart_record(fit) if isinstance(fit, Chart) else records_of(fit) for fit in named.values()
    ]
    return shown(
        cross_validation.cross_validate(
            each, list(named), holdout, folds, time, seed, n_jobs, progress
        )
    )


def table(
    *fits: Any,
    names: Sequence[str] | None = None,
    terms: Names | None = None,
    labels: Mapping[str, str] | None = None,
    show: str | None = "se",
    statistics: Names | None = None,
    digits: int | None = None,
    stars: bool = False,
    alpha: float | None = None,
    exponentiate: bool = False,
    title: str = "",
) -> RegressionTable:
    """Make the regression table of a paper, with a column for each model and quantile.

    Parameters
    ----------
    *fits : Results, ResultsCollection or PooledResults
        Or a list of them, or a dict by name. In their place may stand the frames that ``slopes``
        and ``contrasts`` give; a whole `Contrasts` means its comparisons, and a `QuantileEffects`
        its effects.
    names : list of str, optional
        A heading for each fit given.
    terms : list of str, optional
        The coefficients or whole terms to show, in order; by default all.
    labels : dict, optional
        Other words for rows, such as ``{"Sex[T.Male]": "Boys"}``. They stay text in every format.
    show : {"se", "ci", "p", None}
        What stands below each estimate.
    statistics : list of str, optional
        The last rows, from "cov_re", "scale", "icc", "nobs", "n_groups", "llf", "aic", "bic",
        "prsquared", "tau", "method" and "se_kind". Likelihoods are the true ones, as in `compare`.
    digits : int, optional
        Decimal places; by default a row has enough for two digits of its standard errors.
    stars : bool
        Mark p-values below 0.05, 0.01 and 0.001.
    alpha : float, optional
        One minus the intervals' coverage; 0.05 by default. Frames keep the intervals they have.
    exponentiate : bool
        Give ratios for a logged response, as in `Results.tidy`.
    title : str, optional

    Returns
    -------
    RegressionTable
        With ``as_text``, ``as_html``, ``as_latex``, ``as_markdown`` and ``as_frame``.

    Examples
    --------
    >>> from qmixed import datasets, lqm, table
    >>> fits = lqm("foodexp ~ income", datasets.load_engel(), tau=[0.1, 0.9])
    >>> table(fits, terms="income", show="ci", statistics="nobs")  # doctest: +NORMALIZE_WHITESPACE
                 tau = 0.1       tau = 0.9
    ------  --------------  --------------
    income           0.402           0.686
            [0.322, 0.481]  [0.630, 0.742]
    ------  --------------  --------------
    Rows               235             235
    <BLANKLINE>
    Notes
    - 95% confidence intervals in brackets.
    """
    kinds = Results | ResultsCollection | PooledResults | Contrasts | pd.DataFrame
    given = _named("table", fits, names, kinds | QuantileEffects)
    given |= {
        name: value.tidy(0.05 if alpha is None else alpha)
        for name, value in given.items()
        if isinstance(value, QuantileEffects)
    }
    is_named = names is not None or isinstance(fits[0], Mapping)
    look = Look(show, digits, stars, 0.05 if alpha is None else alpha, exponentiate)
    frames = {
        name: value.pairwise if isinstance(value, Contrasts) else value
        for name, value in given.items()
        if isinstance(value, Contrasts | pd.DataFrame)
    }
    if not frames:
        each = {
            name: [(tau_label(column[0]), column) for column in _columns_of(fit)]
            for name, fit in given.items()
        }
        return regression_table(headed(each, is_named), terms, labels, statistics, look, title)
    if len(frames) < len(given) or statistics:
        raise ArgumentError(
            "A table of frames takes no fits beside them, and no `statistics`. Make two tables."
        )
    return effect_table(frames, is_named, terms, labels, look, alpha, title)


def _columns_of(fit: Results | ResultsCollection[Any] | PooledResults) -> Sequence[Imputations]:
    if isinstance(fit, PooledResults):
        return imputations_of(fit)
    return [(single,) for single in with_default_errors(records_of(fit))]
