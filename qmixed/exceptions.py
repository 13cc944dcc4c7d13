"""Errors and warnings, and the helpers that word them."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Hashable, Iterable
from types import FrameType
from typing import Any

import numpy as np


class QmixedError(Exception):
    """Base class of every error that qmixed raises on purpose.

    Examples
    --------
    >>> import qmixed
    >>> try:
    ...     qmixed.lqm("y ~ x", {"y": [1, 2, 4], "x": [1, 2, 3]}, tau=50)
    ... except qmixed.QmixedError as error:
    ...     print(error)
    `tau` must lie strictly between 0 and 1, but is 50. For that percentile write 0.5.
    """


class ArgumentError(QmixedError, ValueError):
    """An argument has a value that cannot be used."""


class ArgumentTypeError(QmixedError, TypeError):
    """An argument is of the wrong kind."""


class FormulaError(QmixedError, ValueError):
    """A formula cannot be read or evaluated."""


class DataError(QmixedError, ValueError):
    """The data cannot support the model."""


class StorageError(QmixedError, ValueError):
    """A stored fit or a data set cannot be read."""


class QmixedWarning(UserWarning):
    """Base class of every warning that qmixed gives.

    Examples
    --------
    >>> import warnings, qmixed
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", qmixed.QmixedWarning)
    ...     fit = qmixed.lqm("foodexp ~ income", qmixed.datasets.load_engel())
    """


class ConvergenceWarning(QmixedWarning):
    """An optimisation or a bootstrap replicate did not end where it should."""


class DataWarning(QmixedWarning):
    """Rows were dropped, or the data look different from what was meant."""


class ModelWarning(QmixedWarning):
    """The model is probably not the one that was meant, or is poorly supported."""


_PACKAGE = os.path.dirname(__file__) + os.sep


def user_frame() -> tuple[FrameType, int]:
    """Return the nearest calling frame outside the package, and its distance from our caller."""
    frame = sys._getframe(1)
    depth = 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "functools"
    ):
        frame = frame.f_back
        depth = depth + 1
    return frame, depth


def warn(message: str, category: type[QmixedWarning]) -> None:
    """Warn at the user's own line, however deep the cause lies."""
    warnings.warn(message, category, stacklevel=user_frame()[1])


def suggest(name: object, known: Iterable[object]) -> str:
    """Return ' Did you mean ...?' with the nearest known name, or nothing."""
    folded = {str(item).casefold().strip(): item for item in known}
    near = difflib.get_close_matches(str(name).casefold().strip(), folded, n=1, cutoff=0.55)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def listed(values: Iterable[Any], most: int = 6) -> str:
    """Quote the first few values and count the others."""
    items = [value.item() if hasattr(value, "item") else value for value in values]
    shown = ", ".join(repr(item) for item in items[:most])
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")


def check_option(argument: str, value: Hashable, options: Iterable[Hashable]) -> None:
    """Refuse a value that is not among an argument's options."""
    options = list(options)
    value = value.item() if isinstance(value, np.generic) else value
    if not (isinstance(value, str | int | None) and value in options):
        raise ArgumentError(
            f"`{argument}` cannot be {value!r}; choose from {listed(options, 20)}."
            + suggest(value, options)
        )
