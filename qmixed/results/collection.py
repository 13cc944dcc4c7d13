"""The fits of one model at several quantiles."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import wraps
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qmixed.exceptions import ArgumentError, listed
from qmixed.results import plots, prediction, testing
from qmixed.results.base import Results, with_errors
from qmixed.results.bootstrap import BootstrapCollection
from qmixed.results.contrasts import Contrasts
from qmixed.results.estimates import DEFAULT_REPLICATES
from qmixed.results.report import Summary, noted
from qmixed.results.summary import glimpse, summarise
from qmixed.results.tables import along_tau

if TYPE_CHECKING:
    from qmixed.results.model import Model

_SHARED = ("method", "nobs", "n_dropped", "n_groups", "n_params", "se_kind")
_STACKED = (
    "params", "fe_params", "cov_re", "scale", "scale_params", "icc", "llf", "true_llf", "aic",
    "bic", "hqic", "converged", "singular", "ranef", "ranef_sd", "residuals", "predict_scale",
    "simulate", "spread_test",
)  # fmt: skip
_STACKED_ERRORS = (
    "bse", "tvalues", "pvalues", "df_resid", "conf_int", "cov_params", "predict_interval",
    "wald_test_terms",
)  # fmt: skip
_KEYED = ("optimization", "random_effects", "t_test", "wald_test")


class UnknownTau(ArgumentError, KeyError):
    __str__ = ValueError.__str__


@dataclass(frozen=True, eq=False, repr=False)
class ResultsCollection:
    """Fits at several quantiles. ``fits[0.25]`` is one, and iteration yields them in order.

    It has the attributes and methods of its fits. Numbers become a Series by tau, and Series and
    frames gain tau in their columns, so that ``fits.params[0.25]`` is ``fits[0.25].params``. Other
    values become a dict by tau, and those that all fits share, such as ``nobs``, stay as they are.

    Examples
    --------
    >>> from qmixed import datasets, lqm
    >>> fits = lqm("foodexp ~ income", datasets.load_engel(), tau=[0.1, 0.9])
    >>> fits.params.loc["income"].round(3).to_dict()
    {0.1: 0.402, 0.9: 0.686}
    """

    model: Model
    _fits: tuple[Results, ...]

    @property
    def tau(self) -> list[float]:
        """The quantile levels."""
        return [fit.tau for fit in self]

    def __len__(self) -> int:
        return len(self._fits)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __contains__(self, tau: Any) -> bool:
        return isinstance(tau, Real) and any(abs(own - float(tau)) < 1e-9 for own in self.tau)

    def __getitem__(self, tau: float) -> Any:
        if tau not in self:
            raise UnknownTau(
                f"There is no fit at tau = {tau!r}; the levels are {listed(self.tau, 20)}."
            )
        return min(self._fits, key=lambda fit: abs(fit.tau - tau))

    def _with_default_errors(self) -> tuple[Results, ...]:
        """Run the default bootstrap for all quantiles at once, with one bar and one warning."""
        if self.se_kind == "bootstrap" and (bare := [f for f in self if "errors" not in f._cache]):
            done = with_errors(bare, "bootstrap", DEFAULT_REPLICATES, None, None, None)
            for fit, own in zip(bare, done, strict=True):
                fit._cache["errors"] = own._uncertainty
        return self._fits

    def __getattr__(self, name: str) -> Any:
        if name not in (*_SHARED, *_STACKED, *_STACKED_ERRORS, *_KEYED):
            raise AttributeError(f"A collection of fits has no attribute {name!r}.")
        if name in _SHARED:
            return getattr(self._fits[0], name)
        fits = self._with_default_errors() if name in _STACKED_ERRORS else self._fits

        def combine(values: list[Any]) -> Any:
            return (
                dict(zip(self.tau, values, strict=True))
                if name in _KEYED
                else along_tau(values, self.tau)
            )

        found = [getattr(fit, name) for fit in fits]
        if not callable(found[0]):
            return combine(found)
        return wraps(found[0])(
            lambda *args, **kwargs: combine([own(*args, **kwargs) for own in found])
        )

    def __dir__(self) -> list[str]:
        names = (*_SHARED, *_STACKED, *_STACKED_ERRORS, *_KEYED)
        return [*super().__dir__(), *(name for name in names if hasattr(type(self._fits[0]), name))]

    def _rows(self, table: Callable[[Results], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat([table(fit) for fit in self], ignore_index=True)

    def with_se(
        self, kind: str, R: int | None = None, seed: int | None = None, *,
        n_jobs: int | None = None, progress: bool | None = None,
    ) -> ResultsCollection:  # fmt: skip
        """Return the fits with other standard errors; see `Results.with_se`."""
        return ResultsCollection(
            self.model, tuple(with_errors(self._fits, kind, R, seed, n_jobs, progress))
        )

    def bootstrap(
        self,
        R: int = 200,
        seed: int = 0,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> BootstrapCollection:
        """Bootstrap all quantiles on the same resamples; see `Results.bootstrap`."""
        return BootstrapCollection(
            self.with_se("bootstrap", R, seed, n_jobs=n_jobs, progress=progress)
        )

    def summary(
        self, R: int | None = None, seed: int | None = None, *, alpha: float = 0.05
    ) -> Summary:
        """Return one report for all quantiles; see `Results.summary`."""
        fits = self if R is None and seed is None else self.with_se("bootstrap", R, seed)
        return summarise(fits._with_default_errors(), alpha)

    def tidy(self, effects: str = "fixed", alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each quantile and coefficient; see `Results.tidy`."""
        self._with_default_errors()
        return self._rows(lambda fit: fit.tidy(effects, alpha))

    def glance(self) -> pd.DataFrame:
        """Return a row for each quantile; see `Results.glance`."""
        return self._rows(Results.glance)

    def contrasts(self, factor: str, by: Any = None, **options: Any) -> Contrasts:
        """Return `Results.contrasts` for each quantile, in tables with a ``tau`` column."""
        each = [fit.contrasts(factor, by, **options) for fit in self._with_default_errors()]

        def stack(name: str) -> pd.DataFrame:
            tables = [getattr(own, name) for own in each]
            joined = pd.concat(tables, keys=self.tau, names=["tau", None]).reset_index(
                "tau", allow_duplicates=True
            )
            return noted(joined.reset_index(drop=True), tables[0].attrs["note"])

        return Contrasts(stack("estimates"), stack("pairwise"))

    def predict(
        self, newdata: Any = None, level: int | str = 0, *, factors: Any = None, kind: str = "blp",
        rearrange: bool = False,
    ) -> pd.DataFrame:  # fmt: skip
        """Predict a column for each quantile; see `Results.predict`.

        With ``rearrange``, each row's values are sorted, so that the quantiles cannot cross.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fits = lqm("foodexp ~ income", datasets.load_engel(), tau=[0.25, 0.75])
        >>> fits.predict({"income": [0, 1000]}, rearrange=True).round().to_numpy().tolist()
        [[62.0, 95.0], [570.0, 706.0]]
        """
        used = prediction.chosen_factors(self._fits[0], level, factors)
        rows = prediction.encode(self._fits[0], newdata, level, used)
        linear = (prediction.linear_predictor(fit, rows, level, used, kind) for fit in self)
        values = np.column_stack(
            [
                rows.spread(prediction.response_scale(fit, x))
                for fit, x in zip(self, linear, strict=True)
            ]
        )
        if rearrange:
            values[:, np.argsort(self.tau)] = np.sort(values, axis=1)
        return pd.DataFrame(values, index=rows.index.copy(), columns=pd.Index(self.tau, name="tau"))

    def crossing(self, newdata: Any = None, level: int | str = 0) -> pd.DataFrame:
        """Count the rows where a quantile is predicted above the next, and give the largest gap.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fits = lqm("foodexp ~ income", datasets.load_engel(), tau=[0.25, 0.75])
        >>> fits.crossing({"income": [0, 1000]})["n_crossed"].tolist()
        [1]
        """
        taus = sorted(self.tau)
        return prediction.crossing_table(self.predict(newdata, level)[taus].to_numpy(), taus)

    def difference(self, tau_a: float, tau_b: float, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients at ``tau_b`` less those at ``tau_a``, with tests and intervals.

        The fits' joint covariance comes from the clusters' influence, or the shared bootstrap.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fits = lqm("foodexp ~ income", datasets.load_engel(), tau=[0.25, 0.75])
        >>> print(fits.difference(0.25, 0.75).loc["income", "estimate"].round(2))
        0.17
        """
        if self[tau_a] is self[tau_b]:
            raise ArgumentError("`tau_a` and `tau_b` must be different quantiles.")
        self._with_default_errors()
        return testing.difference(self[tau_a], self[tau_b], alpha)

    def test_equal(self, terms: Any = None) -> testing.WaldTest:
        """Test that the slopes, or the named ``terms``, are the same at every quantile.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fits = lqm("foodexp ~ income", datasets.load_engel(), tau=[0.25, 0.75])
        >>> fits.test_equal().pvalue < 0.001
        True
        """
        return testing.test_equal(self._with_default_errors(), terms)

    def plot(self, terms: Any = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw each coefficient against tau, with a pointwise band; see `Results.plot`."""
        return plots.load().coefficients(self._with_default_errors(), terms, alpha, ax)

    def plot_fit(
        self, x: str | None = None, by: str | None = None, *, level: int | str | None = None,
        groups: Any = None, ax: Any = None,
    ) -> Any:  # fmt: skip
        """Draw all quantile curves over the data; see `Results.plot_fit`."""
        return plots.load().curves(self._fits, x, by, level, groups, ax)

    def plot_diagnostics(self, x: str | None = None, *, ax: Any = None) -> Any:
        """Draw the diagnostics of all quantiles together; see `Results.plot_diagnostics`."""
        return plots.load().diagnostics(self._fits, x, ax)

    def plot_ranef(
        self, factor: str | None = None, *, kind: str = "posterior", ax: Any = None
    ) -> Any:
        """Draw the random effects at all quantiles; see `MixedResults.plot_ranef`."""
        return plots.load().caterpillar(self._fits, factor, kind, ax)

    def plot_trace(self, *, ax: Any = None) -> Any:
        """Draw the traces of all quantiles; see `MixedResults.plot_trace`."""
        return plots.load().traces(self._fits, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all the fits to one file; see `Results.save`."""
        from qmixed.results.storage import save

        save(self.model, self._fits, path)

    def __repr__(self) -> str:
        return glimpse(self._fits).as_text()

    def _repr_html_(self) -> str:
        return glimpse(self._fits).as_html()
