"""What ``contrasts`` returns."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from qmixed.reports.frames import shown


@dataclass(frozen=True, eq=False, repr=False)
class Contrasts:
    """The result of ``contrasts``.

    Attributes
    ----------
    estimates : pandas.DataFrame
        The adjusted quantile at each level.
    pairwise : pandas.DataFrame
        Each level against each earlier one, or the control, with adjusted p-values and intervals.

    Examples
    --------
    >>> from qmixed import datasets, lqmm
    >>> fit = lqmm("y ~ time * trt + (time | id)", data=datasets.load_rats())
    >>> fit.contrasts("trt").pairwise["contrast"].tolist()
    ['Thiouracil - Control', 'Thyroxin - Control', 'Thyroxin - Thiouracil']
    """

    estimates: pd.DataFrame
    pairwise: pd.DataFrame

    def __repr__(self) -> str:
        return f"{self.estimates!r}\n\n{self.pairwise!r}"

    def _repr_html_(self) -> str:
        return shown(self.estimates).as_html() + shown(self.pairwise).as_html()
