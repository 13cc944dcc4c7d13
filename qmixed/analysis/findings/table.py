"""The table of findings. A new one is a check and a line here; each is checked once a record."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from qmixed.analysis.findings import errors, estimates, omissions, quantiles, responses, support
from qmixed.design.data.kinds import Level
from qmixed.exceptions import ConvergenceWarning, ModelWarning, QmixedWarning, listed, warn
from qmixed.fitted.fit import Fit, whole_model
from qmixed.fitted.model import ModelRecord
from qmixed.parallel import serial_blas

Check: TypeAlias = Callable[..., str]  # of a model, a fit or a collection's fits


def _checked(check: Check, record: Fit | ModelRecord) -> str:
    if record.design.rows_withheld:  # What was found was stored with it.
        return record.findings.get(check.__name__, "")
    if check.__name__ not in record.findings:
        try:
            with serial_blas, np.errstate(all="ignore"):
                record.findings[check.__name__] = check(record)
        except np.linalg.LinAlgError:  # The fit is degenerate, and its errors say so.
            record.findings[check.__name__] = ""
    return record.findings[check.__name__]


@dataclass(frozen=True)
class Finding:
    check: Check
    about: str = "fit"  # what the check takes: a "model", a "fit", or the "fits" of a collection
    warning: type[QmixedWarning] | None = None  # given when the model is made or fitted
    brief: bool = False  # shown by repr() too
    announcement: str = "At tau = {taus}: {words}"
    heading: str = ""
    by_tau: bool = True  # False: it is about all the quantiles alike
    unless: tuple[Check, ...] = ()  # checks whose findings explain this one

    def words(self, record: Fit | ModelRecord) -> str:
        words = _checked(self.check, record)
        return "" if words and any(_checked(other, record) for other in self.unless) else words

    def by_words(self, fits: Sequence[Fit]) -> dict[str, list[float]]:
        """Return each distinct wording, with the quantiles that it applies to."""
        if self.about == "fits":
            return (
                {words: []}
                if len(fits) > 1 and len(fits[0].design.y) and (words := self.check(fits))
                else {}
            )
        if self.about == "model":
            model = fits[0].model if len(fits) == 1 else whole_model(fits)
            return {words: []} if (words := self.words(model)) else {}
        taus_by_words: dict[str, list[float]] = {}
        for fit in fits:
            if words := self.words(fit):
                taus_by_words.setdefault(words, []).append(fit.tau)
        return taus_by_words


_TIES = errors.tied_responses
_SPREAD = quantiles.spread_follows_level
FINDINGS = (
    Finding(
        estimates.not_converged,
        warning=ConvergenceWarning,
        brief=True,
        heading="NOT CONVERGED. ",
        announcement="The fit did not converge at tau = {taus}. {words}",
    ),
    Finding(estimates.estimators_caution, warning=ModelWarning, brief=True, unless=(_TIES,)),
    Finding(_TIES, warning=ModelWarning, brief=True),
    Finding(errors.zero_counts, warning=ModelWarning, brief=True),
    Finding(estimates.singularity, brief=True, unless=(_TIES,)),
    Finding(estimates.dominant_rows),
    Finding(estimates.smooth_misses_end),
    Finding(estimates.tight_basis),
    Finding(estimates.rule_error),
    Finding(estimates.shortfall, warning=ConvergenceWarning, unless=(estimates.not_converged,)),
    Finding(responses.piled_up, by_tau=False, unless=(_TIES,)),
    Finding(responses.beyond_limit),
    Finding(responses.informative_visits, by_tau=False),
    Finding(quantiles.small_clusters, warning=ModelWarning, unless=(_TIES,)),
    Finding(_SPREAD, by_tau=False, unless=(_TIES,)),
    Finding(quantiles.joint_differs, unless=(_TIES, _SPREAD)),
    Finding(omissions.streaks_in_residuals, by_tau=False, unless=(_TIES,)),
    Finding(omissions.missing_slope, by_tau=False, unless=(_TIES,)),
    Finding(omissions.uneven_variance, by_tau=False, unless=(_TIES,)),
    Finding(omissions.uneven_shape, by_tau=False, unless=(_TIES, _SPREAD)),
    Finding(quantiles.blp_is_off, unless=(_TIES,)),
    Finding(errors.many_solutions, unless=(_TIES,)),
    Finding(errors.doubtful_errors, unless=(_TIES,)),
    Finding(errors.few_changers, unless=(_TIES,)),
    Finding(errors.lone_cluster, "model"),
    Finding(support.curves_apart, "model"),
    Finding(support.few_clusters, "model", ModelWarning),
    Finding(support.thin_tails, "model", ModelWarning),
    Finding(support.single_rows, "model", ModelWarning),
    Finding(support.weights_as_copies, "model", ModelWarning),
    Finding(support.unidentified_covariance, "model", ModelWarning),
    Finding(estimates.crossed_quantiles, "fits"),
)
MARGINAL = Finding(quantiles.marginal_is_off, warning=ModelWarning)


def warn_of_model(model: ModelRecord) -> None:
    for finding in FINDINGS:
        if finding.about == "model" and finding.warning and (words := finding.words(model)):
            warn(words, finding.warning)


def warn_of_fits(fits: Sequence[Fit], findings: Sequence[Finding] = FINDINGS) -> None:
    """Warn once of each finding, however many quantiles it applies to."""
    for finding in findings:
        if finding.about == "fit" and finding.warning and (by_words := finding.by_words(fits)):
            (words, first), *others = by_words.items()
            text = finding.announcement.format(taus=listed(first), words=words)
            if others:
                taus = listed(tau for _, levels in others for tau in levels)
                text += f" Likewise at tau = {taus}; see summary()."
            warn(text, finding.warning)


def _worded(finding: Finding, fits: Sequence[Fit], condensed: bool) -> list[str]:
    wordings = list(finding.by_words(fits).items())
    notes = []
    for words, taus in wordings:
        note = finding.heading + words
        if finding.about == "fit" and len(fits) > 1 and (finding.by_tau or len(taus) < len(fits)):
            note = f"At tau = {listed(taus, 20)}: {note}"
        notes.append(note)
    if condensed and len(wordings) > 1:
        others = sorted(tau for _, taus in wordings[1:] for tau in taus)
        return [f"{notes[0]} Likewise at tau = {listed(others, 20)}."]
    return notes


def notes_of(
    fits: Sequence[Fit],
    brief: bool = False,
    about: Sequence[str] = ("model", "fit", "fits"),
    condensed: bool = False,
) -> list[str]:
    """Say each note once, with its quantiles; if ``condensed``, in its first wording only."""
    chosen = [entry for entry in FINDINGS if (entry.brief or not brief) and entry.about in about]
    notes = [note for finding in chosen for note in _worded(finding, fits, condensed)]
    return notes if brief else notes + fits[0].design.notes


def warn_of_level(fits: Sequence[Fit], level: Level | None) -> None:
    """Warn of what is wrong with predictions at a level, when they are asked for."""
    if isinstance(level, str) and level == "marginal":
        warn_of_fits(fits, [MARGINAL])


def warned_of(fit: Fit) -> bool:
    """Tell whether the fit has a finding that comes with a warning."""
    return any(
        finding.by_words([fit])
        for finding in FINDINGS
        if finding.warning and finding.about == "fit"
    )
