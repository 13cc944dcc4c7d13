"""The public home of the reports' classes."""

from qmixed.reports.document import Summary
from qmixed.reports.regression_table import RegressionTable

__all__ = ["RegressionTable", "Summary"]
