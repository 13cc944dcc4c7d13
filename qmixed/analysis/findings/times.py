"""Findings about the rows' times, and about what serial errors can be told from."""

from __future__ import annotations

import numpy as np
from scipy.special import expit, logit

from qmixed.arrays import Array
from qmixed.check_loss import row_scores
from qmixed.design.data.columns import Labels
from qmixed.design.expressions.dates import as_times, is_time
from qmixed.design.expressions.expression import Expression
from qmixed.design.matrices.design import Design
from qmixed.design.syntax.formula import spelt
from qmixed.estimators.errors.orders import gaps_of, repeated_rows
from qmixed.estimators.errors.record import is_in_time
from qmixed.estimators.joint.coordinates import typical_record
from qmixed.fitted.fit import Fit
from qmixed.fitted.model import ModelRecord
from qmixed.fitted.notes import Note, measured, note

# With two sessions, half the rows repeat the time of another. A few double readings do not.
LEAST_REPEATING = 0.25
# Readings of one visit share its error. This correlation and z tell them from two sessions' rows.
ALIKE = 0.15
ALIKE_Z = 3.0
# A process whose correlation over a whole record may exceed this acts much as a level does.
LASTING = 0.6
# Of the signs of neighbouring residuals. Less inflates a trend's variance by under a fifth.
LEAST_SIGN_CORRELATION = 0.08
SERIES_Z = 3.0
# A block this many times as long as the errors' memory hides a twentieth of the variance. Fewer
# blocks than these would leave the test no power. See benchmarks/visits.py series.
MEMORIES_IN_A_BLOCK = 20
FEWEST_BLOCKS = 8


def _clock(design: Design) -> str:
    clock = design.row_sources.get("time")
    return clock.label if isinstance(clock, Expression) else "time"


def copied_rows(model: ModelRecord) -> Note | None:
    if not is_in_time(model.settings):
        return None
    copies = repeated_rows(model.problem.rows)
    if not copies.any():
        return None
    return note(
        "{count} row(s) repeat another exactly, in their {name}, {clock} and values. The errors' "
        "law counts each once, and the quantiles count them all. If a merge made these duplicates, "
        "find them with df.duplicated() and remove them with df.drop_duplicates().",
        count=int(copies.sum()),
        name=model.design.groupings[-1].name,
        clock=_clock(model.design),
    )


def _runs_again(design: Design) -> bool:
    """Tell whether a person's times, in the frame's order, rise for a while and then start over."""
    assert design.rows.time is not None
    order = np.argsort(design.rows.codes[-1], kind="stable")
    steps = np.diff(design.rows.time[order])[np.diff(design.rows.codes[-1][order]) == 0]
    # Shuffled rows fall as often as they rise.
    return bool(
        np.mean(steps > 0) > 0.65 and np.sum(steps < 0) >= design.groupings[-1].n_levels / 2
    )


def _share_a_visit(fit: Fit, seconds: Array) -> bool:
    """Tell whether rows at one time are more alike than any two rows of their person."""
    problem = fit.problem
    people = problem.factors[-1].codes
    r = problem.y - fit.point.centre @ problem.X
    sizes = np.bincount(people)[people]
    r -= np.bincount(people, r)[people] / sizes
    squares = r**2 * sizes / np.maximum(sizes - 1, 1)
    likeness = 1 - np.mean((r[seconds] - r[seconds - 1]) ** 2) / (2 * squares[seconds].mean())
    return bool(likeness > max(ALIKE, ALIKE_Z / np.sqrt(len(seconds))))


def restarting_times(fit: Fit) -> Note | None:
    if not fit.error_model.in_time:
        return None
    rows = fit.problem.rows
    seconds = np.flatnonzero((gaps_of(rows) == 0) & ~repeated_rows(rows))
    if len(seconds) < LEAST_REPEATING * len(rows):
        return None
    if _share_a_visit(fit, seconds) and not _runs_again(fit.design):
        return None
    return note(
        "{clock!r} repeats within a {name}, and rows at one time were taken as readings of one "
        "visit. If it restarts in each session, that weaves the sessions into one series and hides "
        "their serial correlation. Then write (1 | {name}/session), with your column of sessions.",
        clock=_clock(fit.design),
        name=fit.design.groupings[-1].name,
    )


def streak_or_level(fit: Fit) -> Note | None:
    """Find a serial process that may last as long as a person's record."""
    errors = fit.error_model
    if "noise_share" not in errors.named or not np.isfinite(fit.errors.cov).all():
        return None
    serial = errors.serial
    places = fit.point.places
    both = [places.correlation.start, places.noise_share.start]
    # The persistence is correlation/(1 − noise share).
    slope = np.array([1, serial.persistence]) / (1 - serial.noise_share)
    slope /= serial.persistence * (1 - serial.persistence)
    error = np.sqrt(slope @ fit.errors.cov[np.ix_(both, both)] @ slope)
    highest = expit(logit(serial.persistence) + 1.64 * error)
    if (1 - serial.noise_share) * highest ** typical_record(fit.problem) < LASTING:
        return None
    return note(
        "The serial correlation may outlast the record of each {name}, and then cannot be told "
        "from its level. So the outer quantiles of a typical {name} are uncertain, and may "
        "be too far apart. The median and forecasts hold. For the spread about each {name}'s own "
        "course, refit with time=None.",
        name=fit.design.groupings[-1].name,
    )


def _memory(signs: Array) -> float:
    """Return the number of neighbouring rows that are worth one independent row.

    It sums the autocorrelations until one is negative.
    """
    n = len(signs)
    power = np.abs(np.fft.rfft(signs, 2 * n)) ** 2
    correlations = np.fft.irfft(power)[1 : n // 4] / (signs @ signs)
    return float(1 + 2 * correlations[np.logical_and.accumulate(correlations > 0)].sum())


def _clocks(design: Design) -> list[tuple[str, Array]]:
    """Return the covariates that could order one series: nearly each row has its own value."""
    columns = [(name, design.data[name]) for name in design.fixed.columns]
    values = [
        (name, as_times(name, c)) for name, c in columns if is_time(c) or not isinstance(c, Labels)
    ]
    return [(name, x) for name, x in values if len(np.unique(x[:2000])) > 0.9 * len(x[:2000])]


def one_series(fit: Fit) -> Note | None:
    """Find residuals of independent rows that are alike along a covariate."""
    design = fit.design
    if not fit.estimator.family.plain_quantiles or design.clusters or design.n_rows < 40:
        return None
    fitted = design.rows.within_limits(fit.point.beta @ design.X + design.rows.offset)
    signs = row_scores(design.y - fitted, fit.tau)
    if fit.problem.censored is not None or not signs.std():
        return None
    for name, x in _clocks(design):
        order = np.lexsort([design.X.sum(axis=0), x])
        ordered = signs[order] - signs.mean()
        products = (ordered[1:] * ordered[:-1])[np.diff(x[order]) > 0]
        correlation = products.mean() / signs.var()
        # Where few rows lie beyond the quantile, the products' own scatter exceeds their theory's.
        error = max(products.std() / signs.var(), 1) / np.sqrt(len(products))
        if correlation > max(LEAST_SIGN_CORRELATION, SERIES_Z * error):
            blocks = len(x) / (MEMORIES_IN_A_BLOCK * _memory(ordered))
            along = f"as.numeric({spelt(name)})" if is_time(design.data[name]) else spelt(name)
            return note(
                "The residuals have serial correlation along {name} ({correlation:.2f} between "
                "neighbours' signs), so the standard errors are too small. If {name} is time, "
                "refit "
                'with blocks of it as clusters: group="cut({along}, {blocks})". Otherwise the '
                "curve may be too stiff: try s({along}).",
                name=name,
                along=along,
                correlation=measured(correlation),
                blocks=int(np.clip(blocks, FEWEST_BLOCKS, 50)),
            )
    return None
