"""The arguments that give each row a value. Each fills the field of `Rows` that has its name."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from qmixed.arrays import Array
from qmixed.design.building.workspace import Workspace
from qmixed.design.data.text_checks import require_finite
from qmixed.design.expressions.dates import as_times


def _read_times(workspace: Workspace, text: str) -> Array:
    label = workspace.translations[text].expression.label
    times = as_times(label, workspace.value(text))
    require_finite([label], times[None], workspace.index)
    return times


class RowArgument(NamedTuple):
    read: Callable[[Workspace, str], Array]  # takes the variable's text, once the rows are chosen
    is_covariate: bool  # whether the '.' of a formula may take its column too


ROW_ARGUMENTS = {
    "known_variance": RowArgument(Workspace.numbers, is_covariate=False),
    "time": RowArgument(_read_times, is_covariate=True),
}


def register(workspace: Workspace, covariates: bool) -> dict[str, str]:
    """Register those of one kind that the call gave; return their variables' texts."""
    texts = {
        name: workspace.vector(name, values)
        for name, values in workspace.request.by_row.items()
        if ROW_ARGUMENTS[name].is_covariate == covariates
    }
    return {name: text for name, text in texts.items() if text is not None}


def read_arguments(workspace: Workspace, texts: Mapping[str, str]) -> dict[str, Array]:
    return {name: ROW_ARGUMENTS[name].read(workspace, text) for name, text in texts.items()}
