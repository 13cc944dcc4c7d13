"""The table of findings. A new one is a check and a line here; each is checked once a record."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np

from qmixed.analysis.findings import (
    chart_fit,
    charts,
    columns,
    errors,
    estimates,
    omissions,
    population,
    quantiles,
    responses,
    support,
    times,
    units,
)
from qmixed.blas import serial_blas
from qmixed.design.data.kinds import Level
from qmixed.design.matrices.design import Design
from qmixed.exceptions import (
    ConvergenceWarning,
    DataWarning,
    ModelWarning,
    QmixedWarning,
    listed,
    warn,
)
from qmixed.fitted.charts.record import ChartRecord
from qmixed.fitted.effects import EffectsRecord
from qmixed.fitted.fit import Fit, whole_model
from qmixed.fitted.model import ModelRecord
from qmixed.fitted.notes import Note

Check: TypeAlias = Callable[..., Note | None]  # of a model, a fit, a collection's fits or a chart
# These are about the law of the clusters' effects, which fixed levels do not have.
_OF_RANDOM_EFFECTS: set[Check] = {
    quantiles.spread_follows_level,
    omissions.uneven_variance,
    times.streak_or_level,
    units.blended_effects,
}


def _checked(check: Check, record: Fit | ModelRecord | ChartRecord) -> Note | None:
    if record.estimator.fixed_levels and check in _OF_RANDOM_EFFECTS:
        return None
    if record.design.rows_withheld:  # What was found was stored with it.
        return record.findings.get(check.__name__)
    if check.__name__ not in record.findings:
        try:
            record.findings[check.__name__] = check(record)
        except np.linalg.LinAlgError:  # The fit is degenerate, and its errors say so.
            record.findings[check.__name__] = None
    return record.findings[check.__name__]


class Remark(NamedTuple):
    note: Note
    taus: list[float]  # none if it is about the model as a whole
    imputations: int  # in how many it was made


@dataclass(frozen=True)
class Finding:
    check: Check
    # What the check takes: a "model", a "fit", the "fits" of a collection, a "chart", or the
    # "effects" on a population.
    about: str = "fit"
    warning: type[QmixedWarning] | None = None  # given when the model is made or fitted
    brief: bool = False  # shown by repr() too
    announcement: str = "At tau = {taus}: {words}"
    heading: str = ""
    by_tau: bool = True  # False: it is about all the quantiles alike
    unless: tuple[Check, ...] = ()  # checks whose findings explain this one

    def of(self, record: Fit | ModelRecord | ChartRecord) -> Note | None:
        found = _checked(self.check, record)
        return None if found and any(_checked(other, record) for other in self.unless) else found

    def over(self, fits: Sequence[Fit]) -> list[tuple[Note, list[float]]]:
        """Return its notes on the fits of one model, each with the quantiles that it concerns."""
        if self.about == "fits":
            can_tell = len(fits) > 1 and not fits[0].design.rows_withheld
            said = [(self.check(fits) if can_tell else None, list[float]())]
        elif self.about == "model":
            said = [(self.of(fits[0].model if len(fits) == 1 else whole_model(fits)), [])]
        else:
            said = [(self.of(fit), [fit.tau]) for fit in fits]
        return [(note, taus) for note, taus in said if note]

    def remarks(self, by_imputation: Sequence[Sequence[Fit]]) -> list[Remark]:
        """Say each thing once. A model that was fitted to one data set is a list of one."""
        by_kind: dict[Hashable, list[tuple[Note, list[float], int]]] = {}
        for number, fits in enumerate(by_imputation):
            for note, taus in self.over(fits):
                by_kind.setdefault(note.kind, []).append((note, taus, number))
        remarks = []
        for alike in by_kind.values():
            notes, each_taus, numbers = zip(*alike, strict=True)
            levels = sorted(set(chain(*each_taus)))
            remarks.append(Remark(reduce(Note.merged, notes), levels, len(set(numbers))))
        return remarks


_TIES = errors.tied_responses
_SPREAD = quantiles.spread_follows_level
# Gravest first, as a summary gives them.
FINDINGS = (
    # The fit warns of these, since its numbers may be far off.
    Finding(
        estimates.not_converged,
        warning=ConvergenceWarning,
        brief=True,
        heading="NOT CONVERGED. ",
        announcement="The fit did not converge at tau = {taus}. {words}",
    ),
    Finding(estimates.shortfall, warning=ConvergenceWarning, unless=(estimates.not_converged,)),
    Finding(estimates.estimators_caution, warning=ModelWarning, brief=True, unless=(_TIES,)),
    Finding(_TIES, warning=ModelWarning, brief=True),
    Finding(errors.zero_counts, warning=ModelWarning, brief=True),
    Finding(responses.unknown_limits, warning=ModelWarning, by_tau=False),
    Finding(times.restarting_times, warning=ModelWarning, by_tau=False, announcement="{words}"),
    Finding(quantiles.small_clusters, warning=ModelWarning, unless=(_TIES,)),
    Finding(columns.coded_values, "model", DataWarning),
    Finding(support.single_rows, "model", ModelWarning),
    Finding(support.thin_tails, "model", ModelWarning),
    Finding(support.weights_as_copies, "model", ModelWarning),
    Finding(support.few_clusters, "model", ModelWarning),
    Finding(support.unidentified_covariance, "model", ModelWarning),
    # The estimates are probably biased.
    Finding(responses.piled_up, by_tau=False, unless=(_TIES,)),
    Finding(responses.informative_visits, by_tau=False),
    Finding(units.blended_effects, by_tau=False),
    Finding(units.unit_dummies, "model"),
    Finding(_SPREAD, by_tau=False, unless=(_TIES,)),
    Finding(quantiles.joint_differs, unless=(_TIES, _SPREAD)),
    Finding(omissions.missing_slope, by_tau=False, unless=(_TIES,)),
    Finding(omissions.streaks_in_residuals, by_tau=False, unless=(_TIES,)),
    Finding(omissions.uneven_shape, by_tau=False, unless=(_TIES, _SPREAD)),
    Finding(times.streak_or_level, by_tau=False, unless=(omissions.missing_slope,)),
    Finding(estimates.smooth_misses_end),
    Finding(estimates.tight_basis),
    Finding(estimates.rule_error),
    Finding(responses.beyond_limit),
    # Their errors are doubtful.
    Finding(errors.doubtful_errors, unless=(_TIES,)),
    Finding(times.one_series, unless=(_TIES,)),
    Finding(errors.few_beyond, unless=(_TIES,)),
    Finding(errors.few_changers, unless=(_TIES,)),
    Finding(errors.lone_cluster, "model"),
    # The rest needs care in reading.
    Finding(times.copied_rows, "model"),
    Finding(support.curves_apart, "model"),
    Finding(omissions.uneven_variance, by_tau=False, unless=(_TIES,)),
    Finding(estimates.dominant_rows),
    Finding(quantiles.blp_is_off, unless=(_TIES,)),
    Finding(estimates.crossed_quantiles, "fits"),
    Finding(estimates.singularity, brief=True, unless=(_TIES,)),
    Finding(errors.many_solutions, unless=(_TIES,)),
)
CHART_FINDINGS = (
    Finding(charts.chart_not_converged, "chart", ConvergenceWarning),
    Finding(columns.coded_values, "chart"),  # `warn_of_codes` has warned already.
    Finding(chart_fit.misfit, "chart"),
    Finding(charts.gap_in_ages, "chart"),
    Finding(charts.gross_values, "chart"),
    Finding(support.weights_as_copies, "chart", ModelWarning),
    Finding(charts.on_bounds, "chart"),
    Finding(charts.thin_centiles, "chart"),
)
EFFECT_FINDINGS = (
    Finding(population.unknown_quantiles, "effects", ModelWarning),
    Finding(population.no_overlap, "effects", ModelWarning),
    Finding(population.heavy_weights, "effects"),
    Finding(population.few_rows_beyond, "effects"),
    Finding(population.few_degrees, "effects"),
)
MARGINAL = Finding(quantiles.marginal_is_off, warning=ModelWarning)
_WARN_OF_MODEL = [finding for finding in FINDINGS if finding.warning and finding.about == "model"]
_WARN_OF_FIT = [finding for finding in FINDINGS if finding.warning and finding.about == "fit"]


def _check_and_warn(record: ModelRecord | ChartRecord, findings: Sequence[Finding]) -> list[str]:
    with serial_blas, np.errstate(all="ignore"):
        said = [(note.words, f.warning) for f in findings if (note := f.of(record))]
    for words, category in said:
        if category:
            warn(words, category)
    return [words for words, _ in said]


def warn_of_model(model: ModelRecord) -> None:
    _check_and_warn(model, _WARN_OF_MODEL)


def warn_of_codes(design: Design) -> None:
    """Warn before a chart is fitted, since a code such as 999 may make its fit fail."""
    if note := columns.codes_in(design):
        warn(note.words, DataWarning)


def check_chart(chart: ChartRecord) -> list[str]:
    """Give a new chart's warnings, and return all its notes."""
    return _check_and_warn(chart, CHART_FINDINGS)


def check_effects(record: EffectsRecord, designs: Sequence[Design]) -> list[str]:
    """Give the warnings of new effects and of the designs behind them, and return all the notes."""
    said: list[tuple[Note | None, type[QmixedWarning] | None]] = []
    for design in designs:
        said.append((columns.codes_in(design), DataWarning))
        said.append((support.copies_unconfirmed(design), ModelWarning))
    said += [(finding.check(record), finding.warning) for finding in EFFECT_FINDINGS]
    for note, category in said:
        if note and category:
            warn(note.words, category)
    return [note.words for note, _ in said if note]


def warn_of_fits(fits: Sequence[Fit], findings: Sequence[Finding] = _WARN_OF_FIT) -> None:
    """Warn once of each finding, however many quantiles it applies to."""
    with serial_blas, np.errstate(all="ignore"):
        found = [finding for finding in findings if any(map(finding.of, fits))]
        said = [(finding, finding.remarks([fits])) for finding in found]
    for finding, remarks in said:
        if finding.warning:
            first, *others = remarks
            text = finding.announcement.format(taus=listed(first.taus), words=first.note.words)
            if others:
                taus = [tau for remark in others for tau in remark.taus]
                text += f" Likewise at tau = {listed(taus)}; see summary()."
            warn(text, finding.warning)


def _note(finding: Finding, remark: Remark, n_taus: int, n_imputations: int) -> str:
    places = []
    if remark.imputations < n_imputations:
        places.append(f"in {remark.imputations} of {n_imputations} imputations")
    if remark.taus and n_taus > 1 and (finding.by_tau or len(remark.taus) < n_taus):
        places.append(f"at tau = {listed(remark.taus, 20)}")
    note = finding.heading + remark.note.words
    return f"{', '.join(places).capitalize()}: {note}" if places else note


def notes_over(
    by_imputation: Sequence[Sequence[Fit]],
    brief: bool = False,
    about: Sequence[str] = ("model", "fit", "fits"),
) -> list[str]:
    """Say each finding once, with the quantiles and the imputations that it concerns."""
    with serial_blas, np.errstate(all="ignore"):
        notes = [
            _note(finding, remark, len(by_imputation[0]), len(by_imputation))
            for finding in FINDINGS
            if (finding.brief or not brief) and finding.about in about
            for remark in finding.remarks(by_imputation)
        ]
    if not brief:
        notes += dict.fromkeys(note for fits in by_imputation for note in fits[0].design.notes)
    return notes


def notes_of(
    fits: Sequence[Fit], brief: bool = False, about: Sequence[str] = ("model", "fit", "fits")
) -> list[str]:
    return notes_over([fits], brief, about)


def warn_of_level(fits: Sequence[Fit], level: Level | None) -> None:
    """Warn of what is wrong with predictions at a level, when they are asked for."""
    if isinstance(level, str) and level == "marginal":
        warn_of_fits(fits, [MARGINAL])


def warned_of(fit: Fit) -> bool:
    """Tell whether the fit has a finding that comes with a warning."""
    with serial_blas, np.errstate(all="ignore"):
        return any(finding.over([fit]) for finding in _WARN_OF_FIT)
