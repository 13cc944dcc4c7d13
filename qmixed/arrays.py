"""The array types that annotations use."""

from typing import Any, TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
Selection: TypeAlias = Array | slice  # of rows: their positions, a mask or a run
Numbers = TypeVar("Numbers", float, Array)  # for a function that acts on each element
