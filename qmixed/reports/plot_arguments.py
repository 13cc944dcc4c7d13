"""What the plots take. Matplotlib is named here for annotations only."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias

import pandas as pd

from qmixed.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class HasParams(Protocol):
    @property
    def params(self) -> pd.Series: ...


Target: TypeAlias = "Axes | Sequence[Axes] | Array"  # where to draw
# True for our mean model; otherwise a fit of the mean, or its coefficients by name.
MeanModel: TypeAlias = bool | Mapping[str, float] | pd.Series | HasParams | None
