"""Findings about whether the data can support the model, made before it is fitted."""

from __future__ import annotations

from qmixed.codes import is_nested, level_sums
from qmixed.covariance import inverse_root
from qmixed.design.data.columns import as_labels
from qmixed.design.expressions.smooths import shared_range
from qmixed.design.matrices.design import Design
from qmixed.exceptions import listed
from qmixed.fitted.charts.record import ChartRecord
from qmixed.fitted.model import ModelRecord
from qmixed.fitted.notes import Note, note
from qmixed.inference.core.degrees_of_freedom import cluster_count
from qmixed.inference.core.uncertainty import stable_inverse


def few_clusters(model: ModelRecord) -> Note | None:
    problem = model.problem
    groupings = model.design.groupings
    # A crossed factor does not carry the standard errors alone, and studies bring their own.
    fewest = 5 if problem.crossed else 8
    if not groupings or problem.known_sd is not None:
        return None
    copied = cluster_count(problem) if problem.factors else 0
    if max(groupings[0].n_levels, copied) >= fewest:
        return None
    remedy = ""
    if len(groupings[0].parts) == 1:
        remedy = f" Consider factor({groupings[0].name}) as a fixed effect."
    return note(
        "{name!r} has only {count} clusters, so their variance and the errors of terms that vary "
        "between them are rough.{remedy}",
        name=groupings[0].name,
        count=groupings[0].n_levels,
        remedy=remedy,
    )


def thin_tails(model: ModelRecord) -> Note | None:
    fixed = model.design.fixed
    # A smooth term adapts to the rows that there are, so it counts as little more than a line.
    needed = max(len(fixed.plain_columns) + 2 * len(fixed.smooths), 3)
    rows = round(model.problem.effective_rows)
    thin = [tau for tau in model.taus if rows * min(tau, 1 - tau) < needed]
    if not thin or not model.estimator.family.takes_tau:
        return None
    return note(
        "At tau = {taus}, fewer than {needed} of the {rows} rows are expected beyond the "
        "quantile, too few to rely on. Use fewer terms, or a tau nearer 0.5.",
        taus=listed(thin),
        needed=needed,
        rows=rows,
    )


def single_rows(model: ModelRecord) -> Note | None:
    design = model.design
    if not design.random or design.has_known_variance:
        return None
    if (leaves := design.random[-1].grouping).n_levels < design.n_rows:
        return None
    return note(
        "Each level of {name!r} has one row only, so its random effects can be told from the "
        "errors by their assumed shape alone. Check the group column; for independent rows use "
        "lqm().",
        name=leaves.name,
    )


def weights_as_copies(model: ModelRecord | ChartRecord) -> Note | None:
    return copies_unconfirmed(model.design)


def copies_unconfirmed(design: Design) -> Note | None:
    if design.weights is None or design.weights_kind != "auto" or not design.weights_are_copies:
        return None
    if design.weights.max() == 1:
        return None
    return note(
        "The weights are whole numbers, so they are taken as frequencies: the {n_rows:,} rows "
        "count as {total:,.0f}. For survey or other sampling weights that makes the standard "
        'errors far too small; give weights_kind="sampling". To confirm that they count copies, '
        'give weights_kind="frequency".',
        n_rows=design.n_rows,
        total=design.weights.sum(),
    )


def unidentified_covariance(model: ModelRecord) -> Note | None:
    """Find a change of Ψ that moves no cluster's ZΨZ', and so no likelihood."""
    for part in model.design.random:
        basis = part.pattern.basis(published=True)
        first = part.Z[:, part.grouping.codes == 0]
        # One cluster whose columns are independent tells every entry of Ψ.
        if len(basis) < 2 or inverse_root(first @ first.T) is not None:
            continue
        Z = part.pattern.standardiser(part.Z).T @ part.Z
        q = len(part.Z)
        grams = level_sums(part.grouping.codes, Z[:, None] * Z).reshape(-1, q * q)
        moments = (grams.T @ grams).reshape(q, q, q, q).transpose(0, 2, 1, 3).reshape(q * q, -1)
        flat = basis.reshape(len(basis), -1)
        if (rank := stable_inverse(flat @ moments @ flat.T, 1e-11)[1]) == len(basis):
            continue
        name = part.grouping.name
        codes = part.grouping.codes
        constant = [
            variable.label
            for encoder in part.encoders
            for variable in encoder.variables
            if all(
                is_nested(codes, as_labels(model.design.data[c]).codes)
                for c in variable.expression.columns.values()
            )
        ]
        cause = (
            f"{constant[0]!r} never varies within a {name}, so it can have no random slope. Leave "
            "it out of the random term; for a variance at each of its levels write (0 + "
            f"factor({constant[0]}) || {name})."
            if constant
            else f"Some of the effects never meet within one {name}. Use '||', or fewer effects."
        )
        return note(
            "The data can identify only {rank} of the {count} variances and correlations of "
            "{name!r}, so those reported are one choice of many. {cause}",
            rank=rank,
            count=len(basis),
            name=name,
            cause=cause,
        )
    return None


def curves_apart(model: ModelRecord) -> Note | None:
    for variable in model.design.fixed.variables:
        if state := variable.expression.smooth:
            low, high = shared_range(state)
            if low > high:
                return note(
                    "The levels in {label} have no range in common, so the factor's "
                    "coefficients compare them at different values. Compare two levels where "
                    "both have rows, with contrasts(at=...).",
                    label=variable.label,
                )
    return None
