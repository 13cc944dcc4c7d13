"""The public face of effects on a population's quantiles."""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar

import pandas as pd

from qmixed.analysis import population
from qmixed.analysis.estimate_tables import check_alpha
from qmixed.fitted.effects import EffectsRecord, with_effect_errors
from qmixed.hints import HintsAtNames
from qmixed.reports import plots
from qmixed.reports.document import Summary
from qmixed.reports.effects_summary import summarise_effects
from qmixed.reports.frames import shown
from qmixed.reports.plot_arguments import Target
from qmixed.results.testing import WaldTest
from qmixed.storage.archive import save_effects


class QuantileEffects(HintsAtNames):
    """What `quantile_effects` returns, and what `pool` makes of several.

    Examples
    --------
    >>> from qmixed import datasets, quantile_effects
    >>> pupils = datasets.load_mathachieve()
    >>> gap = quantile_effects("MathAch ~ Sex + SES", pupils, "Sex", tau=[0.1, 0.9])
    >>> gap.effects["contrast"].tolist()
    ['Male - Female', 'Male - Female']
    """

    _lacking: ClassVar[dict[str, str]] = {
        "update": "Call quantile_effects() again.",
        **dict.fromkeys(
            ("params", "bse", "conf_int", "contrasts"), "Read `effects` or `quantiles`."
        ),
        **dict.fromkeys(("predict", "forecast"), "For one person's quantiles use lqm() or lqmm()."),
    }

    def __init__(self, records: Sequence[EffectsRecord]) -> None:
        self._records = tuple(records)

    @property
    def tau(self) -> list[float]:
        """The quantile levels."""
        return list(self._records[0].question.taus)

    @property
    def nobs(self) -> int:
        """The number of rows that were used."""
        return self._records[0].n_rows

    @property
    def se_kind(self) -> str:
        """The kind of standard error: "sandwich" or "bootstrap"."""
        return self._records[0].se_kind

    @property
    def effects(self) -> pd.DataFrame:
        """A row for each τ, visit and level but the control, with the columns of `Results.tidy`."""
        return self.tidy()

    @property
    def quantiles(self) -> pd.DataFrame:
        """A row for each τ, visit and level: the quantile, had everybody had that level."""
        return shown(population.quantiles(self._records, 0.05))

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `effects`, with intervals of coverage 1 − ``alpha``.

        Examples
        --------
        >>> from qmixed import datasets, quantile_effects
        >>> pupils = datasets.load_mathachieve()
        >>> gap = quantile_effects("MathAch ~ Sex + SES", pupils, "Sex", tau=[0.1, 0.9])
        >>> len(gap.tidy(alpha=0.1))
        2
        """
        return shown(population.effects(self._records, alpha))

    def difference(self, tau_a: float, tau_b: float, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects at ``tau_b`` less those at ``tau_a``; of ratios, their ratio.

        Examples
        --------
        >>> from qmixed import datasets, quantile_effects
        >>> pupils = datasets.load_mathachieve()
        >>> gap = quantile_effects("MathAch ~ Sex + SES", pupils, "Sex", tau=[0.1, 0.9])
        >>> gap.difference(0.1, 0.9)["contrast"].item()
        'Male - Female'
        """
        return shown(population.difference(self._records, tau_a, tau_b, alpha))

    def test_equal(self, at: Hashable | None = None) -> WaldTest:
        """Test that the effects are the same at every quantile: at one visit ``at``, or at all.

        Examples
        --------
        >>> from qmixed import datasets, quantile_effects
        >>> pupils = datasets.load_mathachieve()
        >>> gap = quantile_effects("MathAch ~ Sex + SES", pupils, "Sex", tau=[0.1, 0.9])
        >>> gap.test_equal().df_num
        1
        """
        return WaldTest(*population.test_equal(self._records, at))

    def with_se(
        self,
        kind: str,
        R: int | None = None,
        seed: int = 0,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> QuantileEffects:
        """Return the same effects with other standard errors.

        Parameters
        ----------
        kind : {"sandwich", "bootstrap"}
            The bootstrap draws clusters or people, and fits every step again.
        R : int, optional
            Its replicates; 200 by default.
        seed, n_jobs, progress
            As in `lqmm`.

        Examples
        --------
        >>> from qmixed import datasets, quantile_effects
        >>> pupils = datasets.load_mathachieve()
        >>> gap = quantile_effects("MathAch ~ Sex + SES", pupils, "Sex", tau=[0.1, 0.9])
        >>> gap.with_se("bootstrap", R=10).se_kind
        'bootstrap'
        """
        options = kind, R, seed, n_jobs, progress
        return QuantileEffects([with_effect_errors(record, *options) for record in self._records])

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """Give the effects and the quantiles, and say what was estimated and what was assumed.

        Examples
        --------
        >>> from qmixed import datasets, quantile_effects
        >>> pupils = datasets.load_mathachieve()
        >>> gap = quantile_effects("MathAch ~ Sex + SES", pupils, "Sex", tau=[0.1, 0.9])
        >>> gap.summary().title
        "Effects on the population's quantiles"
        """
        return summarise_effects(self._records, check_alpha(alpha))

    def plot(self, *, alpha: float = 0.05, ax: Target | None = None) -> Any:
        """Draw each effect across tau, or along time with a line for each tau.

        Examples
        --------
        >>> from qmixed import datasets, quantile_effects
        >>> pupils = datasets.load_mathachieve()
        >>> gap = quantile_effects("MathAch ~ Sex + SES", pupils, "Sex", tau=[0.1, 0.9])
        >>> gap.plot().axes[0].get_title()
        'Male - Female'
        """
        return plots.load().effects_figure(self._records, alpha, ax)

    def plot_distributions(self, *, ax: Target | None = None) -> Any:
        """Draw each level's adjusted distribution function. An effect is a horizontal gap.

        Examples
        --------
        >>> from qmixed import datasets, quantile_effects
        >>> pupils = datasets.load_mathachieve()
        >>> gap = quantile_effects("MathAch ~ Sex + SES", pupils, "Sex", tau=[0.1, 0.9])
        >>> gap.plot_distributions().axes[0].get_xlabel()
        'MathAch'
        """
        return plots.load().distributions_figure(self._records, ax)

    def save(self, path: str | os.PathLike[str], *, data: bool = True) -> None:
        """Write the effects to a file for `qmixed.load`.

        Parameters
        ----------
        path : path
        data : bool
            Whether the file holds the rows, which `with_se` and `plot_distributions` need.

        Examples
        --------
        >>> from qmixed import datasets, quantile_effects
        >>> pupils = datasets.load_mathachieve()
        >>> gap = quantile_effects("MathAch ~ Sex + SES", pupils, "Sex", tau=[0.1, 0.9])
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     gap.save(folder + "/gap.qmixed", data=False)
        """
        save_effects(self._records, path, data)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def effect_records(effects: QuantileEffects) -> tuple[EffectsRecord, ...]:
    return effects._records
