"""Functions of several fits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from qmixed.analysis import compare as comparison
from qmixed.exceptions import ArgumentTypeError
from qmixed.reports.document import shown
from qmixed.results.base import Results
from qmixed.results.estimates import record_of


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
    return shown(comparison.compare([record_of(fit) for fit in fits], names))
