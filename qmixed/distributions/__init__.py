"""The distributions of the models, in the style of ``scipy.stats``.

``scipy.stats`` is slow to import, so it is loaded when a distribution is first named.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qmixed.distributions.multivariate import multivariate_laplace
    from qmixed.distributions.univariate import (
        asymmetric_laplace,
        invvarAL,
        laplace_laplace,
        normal_laplace,
    )

__all__ = [
    "asymmetric_laplace",
    "invvarAL",
    "laplace_laplace",
    "multivariate_laplace",
    "normal_laplace",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "multivariate" if name == "multivariate_laplace" else "univariate"
    return getattr(import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return __all__
