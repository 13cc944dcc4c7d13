"""The table of findings. A new one is a check and a line here; each is checked once a record."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from qmixed.analysis.findings import estimates, support
from qmixed.exceptions import ConvergenceWarning, ModelWarning, QmixedWarning, listed, warn
from qmixed.fitted.fit import Fit
from qmixed.fitted.model import ModelRecord
from qmixed.parallel import serial_blas


@dataclass(frozen=True)
class Finding:
    check: Callable[[Any], str]
    about: str = "fit"  # what the check takes: a "model", a "fit", or the "fits" of a collection
    warning: type[QmixedWarning] | None = None  # given when the model is made or fitted
    brief: bool = False  # shown by repr() too
    announcement: str = "At tau = {taus}: {words}"
    heading: str = ""

    def words(self, record: Fit | ModelRecord) -> str:
        name = self.check.__name__
        if name not in record.findings:
            with serial_blas:
                record.findings[name] = self.check(record)
        return record.findings[name]

    def by_words(self, fits: Sequence[Fit]) -> dict[str, list[float]]:
        """Return each distinct wording, with the quantiles that it applies to."""
        if self.about == "fits":
            return {words: []} if len(fits) > 1 and (words := self.check(fits)) else {}
        found: dict[str, list[float]] = {}
        for fit in fits:
            if words := self.words(fit if self.about == "fit" else fit.model):
                found.setdefault(words, []).append(fit.tau)
        return found


FINDINGS = (
    Finding(
        estimates.not_converged, warning=ConvergenceWarning, brief=True, heading="NOT CONVERGED. ",
        announcement="The fit did not converge at tau = {taus}. {words}",
    ),
    Finding(estimates.estimators_caution, warning=ModelWarning, brief=True),
    Finding(estimates.singularity, brief=True),
    Finding(estimates.dominant_rows),
    Finding(estimates.rule_error),
    Finding(estimates.shortfall),
    Finding(estimates.uneven_spread),
    Finding(support.few_clusters, "model", ModelWarning),
    Finding(support.thin_tails, "model", ModelWarning),
    Finding(support.single_rows, "model", ModelWarning),
    Finding(estimates.crossed_quantiles, "fits"),
)  # fmt: skip


def warn_of_model(model: ModelRecord) -> None:
    for finding in FINDINGS:
        if finding.about == "model" and finding.warning and (words := finding.words(model)):
            warn(words, finding.warning)


def warn_of_fits(fits: Sequence[Fit]) -> None:
    """Warn once of each finding, however many quantiles it applies to."""
    for finding in FINDINGS:
        if finding.about == "fit" and finding.warning and (found := finding.by_words(fits)):
            taus = listed(tau for own in found.values() for tau in own)
            warn(finding.announcement.format(taus=taus, words=next(iter(found))), finding.warning)


def notes_of(fits: Sequence[Fit], brief: bool = False) -> list[str]:
    """Say each note once, with the quantiles that it applies to."""
    notes = [
        f"At tau = {listed(taus, 20)}: " * (finding.about == "fit" and len(fits) > 1)
        + finding.heading
        + words
        for finding in FINDINGS
        if finding.brief or not brief
        for words, taus in finding.by_words(fits).items()
    ]
    return notes if brief else notes + fits[0].design.notes
