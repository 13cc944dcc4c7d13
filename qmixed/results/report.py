"""The public home of `Summary`."""

from qmixed.reports.document import Summary

__all__ = ["Summary"]
