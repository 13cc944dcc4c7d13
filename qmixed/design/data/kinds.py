"""The kinds of value that users give, as annotations name them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from qmixed.arrays import Array


class ForeignFrame(Protocol):
    """A Polars frame or an Arrow table."""

    @property
    def schema(self) -> Any: ...


Frame: TypeAlias = pd.DataFrame | pd.Series | ForeignFrame | Mapping[str, Any] | Array
# A column's name, an expression in columns, or a value for each row.
Vector: TypeAlias = str | pd.Series | ArrayLike
Weights: TypeAlias = Vector | Mapping[Any, float]  # or a weight for each cluster's label
Subset: TypeAlias = Vector | slice | Callable[..., Vector]
Names: TypeAlias = str | Sequence[str]  # one name or several
Values: TypeAlias = ArrayLike | pd.Series | Mapping[str, float]  # in order, or by name
# As in statsmodels: text, a list of texts, a dict, R alone, or (R, r).
Hypothesis: TypeAlias = Names | Mapping[str, float] | ArrayLike | tuple[ArrayLike, ArrayLike]
Level: TypeAlias = int | str  # of a prediction: 0, 1 or "marginal"

Covariances: TypeAlias = ArrayLike | pd.DataFrame | Mapping[Any, ArrayLike]  # or one by factor
Cell: TypeAlias = dict[str, Any]  # one value for each of some columns
