"""Quantile regression for clustered and longitudinal data."""

import typing

from qmixed import datasets, distributions, hints
from qmixed.estimators.controls import (
    LikelihoodControl,
    MCEMControl,
    QuadratureControl,
    SAEMControl,
    SearchControl,
)
from qmixed.exceptions import (
    ArgumentError,
    ArgumentTypeError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    ModelWarning,
    QmixedError,
    QmixedWarning,
    StorageError,
)
from qmixed.frontends.chart import centile_chart
from qmixed.frontends.effects import quantile_effects
from qmixed.frontends.lqm import lqm, lqm_counts
from qmixed.frontends.lqmm import lqmm
from qmixed.frontends.nlmm import nlmm
from qmixed.results.base import Results
from qmixed.results.bootstrap import Bootstrap, BootstrapCollection
from qmixed.results.chart import Chart
from qmixed.results.collection import ResultsCollection
from qmixed.results.contrasts import Contrasts
from qmixed.results.effects import QuantileEffects
from qmixed.results.files import load
from qmixed.results.mixed import MixedResults
from qmixed.results.model import Model
from qmixed.results.pooled import PooledResults, pool
from qmixed.results.report import RegressionTable, Summary
from qmixed.results.several import compare, cross_validate, table
from qmixed.results.testing import ByTau, TTest, WaldTest
from qmixed.version import __version__

__all__ = [
    "ArgumentError",
    "ArgumentTypeError",
    "Bootstrap",
    "BootstrapCollection",
    "ByTau",
    "Chart",
    "Contrasts",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "LikelihoodControl",
    "MCEMControl",
    "MixedResults",
    "Model",
    "ModelWarning",
    "PooledResults",
    "QmixedError",
    "QmixedWarning",
    "QuadratureControl",
    "QuantileEffects",
    "RegressionTable",
    "Results",
    "ResultsCollection",
    "SAEMControl",
    "SearchControl",
    "StorageError",
    "Summary",
    "TTest",
    "WaldTest",
    "__version__",
    "centile_chart",
    "compare",
    "cross_validate",
    "datasets",
    "distributions",
    "load",
    "lqm",
    "lqm_counts",
    "lqmm",
    "nlmm",
    "pool",
    "quantile_effects",
    "table",
]

if not typing.TYPE_CHECKING:
    __getattr__ = hints.missing_from_package
