"""The replicates of a bootstrap, labelled."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qmixed.exceptions import check_option
from qmixed.inference.uncertainty import critical_value
from qmixed.results.tables import along_tau, check_alpha, is_positive, other_parameters

if TYPE_CHECKING:
    from qmixed.results.base import Results


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The result of ``bootstrap``. Its tables have a row for each replicate that succeeded.

    Examples
    --------
    >>> from qmixed import datasets, lqmm
    >>> fit = lqmm("distance ~ age + (1 | Subject)", data=datasets.load_orthodont())
    >>> boot = fit.bootstrap(R=50, seed=1)
    >>> boot.conf_int(kind="percentile", which="all").index.tolist()
    ['Intercept', 'age', 'var(Intercept)', 'scale']
    """

    results: Results
    """The fit with these replicates as its standard errors."""

    def _table(self, which: str, values: Any = None) -> pd.DataFrame:
        fit = self.results
        places = {name: ("fixed", k) for k, name in enumerate(fit._design.fixed.names)}
        # Lists, since a user's column may be called "scale" too.
        chosen = [
            (name, k, kind)
            for name, (kind, k) in [*places.items(), *other_parameters(fit).items()]
            if which in (kind, "all")
        ]
        values = fit._uncertainty.replicates if values is None else values
        columns = values[:, [k for _, k, _ in chosen]].copy()
        logged = [name == kind == "scale" for name, _, kind in chosen]
        columns[:, logged] = np.exp(columns[:, logged])
        table = pd.DataFrame(columns, columns=[name for name, _, _ in chosen]).rename_axis(
            "replicate"
        )
        return table[~np.isnan(values[:, 0])]

    @property
    def params(self) -> pd.DataFrame:
        """The fixed effects, replicates by terms."""
        return self._table("fixed")

    @property
    def cov_re(self) -> pd.DataFrame:
        """The variances and covariances of the random effects."""
        return self._table("random")

    @property
    def scale(self) -> Any:
        """The scale; a frame if there is a scale formula or an error correlation."""
        table = self._table("scale")
        return table["scale"] if list(table.columns) == ["scale"] else table

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return self.results.bse

    @property
    def n_failed(self) -> int:
        """How many replicates were rank-deficient or did not converge."""
        return int(np.isnan(np.asarray(self.results._uncertainty.replicates)[:, 0]).sum())

    def conf_int(self, alpha: float = 0.05, kind: str = "t", which: str = "fixed") -> pd.DataFrame:
        """Return intervals.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        kind : {"t", "percentile"}
            The estimate ± t·SE, cut at zero for variances and scale; or the replicates' quantiles.
        which : {"fixed", "random", "scale", "all"}
            The parameters.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``.
        """
        check_option("kind", kind, ("t", "percentile"))
        check_option("which", which, ("fixed", "random", "scale", "all"))
        table, alpha = self._table(which), check_alpha(alpha)
        if kind == "percentile":
            return pd.DataFrame(
                {"lower": table.quantile(alpha / 2), "upper": table.quantile(1 - alpha / 2)}
            )
        centre = self._table(which, self.results._estimate.parameters.flat()[None]).iloc[0]
        half = critical_value(alpha, len(table) - 1) * table.std()
        positive = [is_positive(name) for name in table.columns]
        floor = np.where(positive, 0, -np.inf)
        floor[: len(self.results._design.X) * (which in ("fixed", "all"))] = -np.inf
        return pd.DataFrame({"lower": np.maximum(centre - half, floor), "upper": centre + half})

    def predict_interval(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """Return ``predict_interval`` of the fit, from these replicates."""
        return self.results.predict_interval(*args, **kwargs)

    def __repr__(self) -> str:
        table = self.conf_int(kind="percentile", which="all")
        return f"{self.results._uncertainty.description}; 95% percentile intervals\n{table}"


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapCollection:
    """A `Bootstrap` for each quantile, on the same resamples. Its attributes gain a tau axis.

    Examples
    --------
    >>> from qmixed import datasets, lqm
    >>> boots = lqm("foodexp ~ income", datasets.load_engel(), tau=[0.25, 0.75]).bootstrap(R=20)
    >>> (boots[0.75].params - boots[0.25].params).shape
    (20, 2)
    """

    results: Any
    """The collection of fits with these replicates as its standard errors."""

    def __getitem__(self, tau: float) -> Bootstrap:
        return Bootstrap(self.results[tau])

    def __iter__(self) -> Any:
        return map(Bootstrap, self.results)

    def __len__(self) -> int:
        return len(self.results)

    def __getattr__(self, name: str) -> Any:
        if name not in ("params", "cov_re", "scale", "bse", "n_failed"):
            raise AttributeError(f"A bootstrap has no attribute {name!r}.")
        return along_tau([getattr(own, name) for own in self], self.results.tau)

    def conf_int(self, alpha: float = 0.05, kind: str = "t", which: str = "fixed") -> pd.DataFrame:
        """Return `Bootstrap.conf_int` for each quantile."""
        return along_tau([own.conf_int(alpha, kind, which) for own in self], self.results.tau)

    def predict_interval(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """Return ``predict_interval`` of the fits, from these replicates."""
        return self.results.predict_interval(*args, **kwargs)

    def __repr__(self) -> str:
        return "\n\n".join(f"tau = {own.results.tau:g}: {own!r}" for own in self)
