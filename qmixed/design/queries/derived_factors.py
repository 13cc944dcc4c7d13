"""Factors that a formula derives, such as ``cut(x, 2)``, as columns that a question can set."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

from numpy.typing import ArrayLike

from qmixed.design.data.columns import Labels, as_labels
from qmixed.design.data.kinds import Names
from qmixed.design.data.scope import squeezed
from qmixed.design.expressions.translate import column_expression
from qmixed.design.matrices.design import Design
from qmixed.design.matrices.encoder import Variable
from qmixed.design.queries.grids import as_names


def _merges_values(design: Design, variable: Variable) -> bool:
    """Tell whether a factor's levels are anything but the values of one column."""
    name, *others = set(variable.expression.columns.values())
    if variable.levels is None:
        return False
    return bool(others) or len(as_labels(design.data[name]).in_use().levels) > len(variable.levels)


def derived_factor(design: Design, name: str, given_values: Collection[str] = ()) -> str | None:
    """Return the label of the derived factor that a name means, if it means one.

    A column means the factor if it enters through nothing else, and is not given values.
    """
    if not isinstance(name, str):
        return None
    variables = design.fixed.variables
    named = [variable for variable in variables if squeezed(variable.label) == squeezed(name)]
    if not named and name not in given_values:
        users = [variable for variable in variables if name in variable.expression.columns.values()]
        named = [user for user in users if set(user.expression.columns.values()) == {name}]
        named = named if len(users) == 1 else []
    return named[0].label if named and _merges_values(design, named[0]) else None


def with_factor_columns(design: Design, labels: Collection[str]) -> Design:
    """Return the design in which those factors are columns of the data, named by their labels."""
    if not labels:
        return design
    data = dict(design.data)
    variables = list(design.fixed.variables)
    for k, variable in enumerate(variables):
        if variable.label in labels and variable.levels is not None:
            codes = variable.codes(variable.expression.evaluate(design.data))
            data[variable.label] = Labels(codes, variable.levels, declared=True)
            variables[k] = replace(
                variable, expression=column_expression(variable.label).expression
            )
    return replace(design, data=data, fixed=replace(design.fixed, variables=variables))


class Asked(NamedTuple):
    """The variables of a question, with derived factors under their labels."""

    factors: list[str]
    by: list[str]
    at: Mapping[str, ArrayLike] | None
    derived: set[str]


def read_names(
    design: Design, factors: Names | None, by: Names | None, at: Mapping[str, ArrayLike] | None
) -> Asked:
    given = list(at) if isinstance(at, Mapping) else []
    names = [*as_names(factors), *as_names(by), *given]
    labels = {name: derived_factor(design, name, given) for name in names if isinstance(name, str)}

    def relabelled(name: str) -> str:
        return (labels[name] or name) if isinstance(name, str) else name

    if isinstance(at, Mapping):
        at = {relabelled(name): values for name, values in at.items()}
    return Asked(
        list(map(relabelled, as_names(factors))),
        list(map(relabelled, as_names(by))),
        at,
        set(filter(None, labels.values())),
    )
