"""The check of a chart's fit: are its z-scores standard normal in every part of the data?"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from qmixed.analysis.charts.parts import Part, all_parts, fitted_law, fitted_scores, name_of
from qmixed.design.syntax.formula import spelt
from qmixed.fitted.charts.record import ChartRecord
from qmixed.fitted.notes import Note, note
from qmixed.inference.core.likeness import residual_correlation
from qmixed.inference.prediction.curves import even_shares

# The chance of a false note: over all parts and moments, and for the test of extra visits.
LEVEL = 0.025
VISITS_LEVEL = 0.005
# A moment that is off by less moves no curve by more than about a fifth of an SD.
LEAST_MISS = 0.15
ROWS_FOR_SKEW = 100
# A dip between humps counts if this many errors deep, and below this share of the lower hump.
DIP_Z = 3.5
DIP_SHARE = 0.85
_MISSES = (("too low", "too high"), ("too narrow", "too wide"), ("skewed left", "skewed right"))


class Miss(NamedTuple):
    z: float
    size: float
    moment: int
    part: Part


class Scores:
    """The rows' z, as three uncorrelated moments with mean 0 and variance 1 over all rows."""

    def __init__(self, chart: ChartRecord) -> None:
        design = chart.design
        self.design = design
        self.z = fitted_scores(chart)
        self.weights = np.ones(len(self.z)) if design.weights is None else design.weights
        z = self.z.clip(-2.5, 2.5)  # A few extreme rows must not speak for a part.
        roots = np.sqrt(self.weights / self.weights.sum())
        q, r = np.linalg.qr(np.vander(z, 4, increasing=True) * roots[:, None])
        self.moments = (q * np.sign(r.diagonal()) / roots[:, None]).T[1:]
        self.correlation = 0.0
        if design.clusters:
            self.correlation = residual_correlation(z, design.clusters.codes, None)

    def misses(self, part: Part) -> list[Miss]:
        weights = self.weights[part.rows]
        means = self.moments[:, part.rows] @ weights / weights.sum()
        alone = weights.sum() if self.design.weights_are_copies else weights @ weights
        together = alone
        if self.design.clusters:
            together = np.sum(np.bincount(self.design.clusters.codes[part.rows], weights) ** 2)
        shared = self.correlation ** np.arange(1, 4)
        errors = np.sqrt(shared * together + (1 - shared) * alone) / weights.sum()
        z = means / errors
        # A mean of squares is skewed, which Wilson and Hilferty's cube root mends.
        z[1] = 3 * (np.cbrt(max(1 + 2**0.5 * means[1], 0)) - 1) / (2**0.5 * errors[1])
        count = 3 if errors[2] ** -2 >= ROWS_FOR_SKEW else 2
        return [Miss(z[k], means[k], k, part) for k in range(count)]


def _smoothed(chart: ChartRecord) -> list[list[str]]:
    """Return the columns of each smooth term."""
    return [
        list(v.expression.columns.values())
        for v in chart.design.fixed.variables
        if v.expression.smooth
    ]


def _remedy(chart: ChartRecord, part: Part) -> str:
    smooths = _smoothed(chart)
    along, factor = spelt(part.along), spelt(part.factor)
    is_curved = any(columns[0] == part.along for columns in smooths)
    if part.along and part.factor and [part.along, part.factor] not in smooths:
        by = factor if isinstance(part.level, str | bytes | bool) else f"factor({factor})"
        return f"Give each {part.factor} a curve of its own, with s({along}, by={by})."
    if part.along and not is_curved:
        return f"The trend bends: write s({along})."
    if not part.along:
        return "Chart that level apart, with `subset`."
    return "A covariate may be missing, or the curves may jump there."


def _two_humps(chart: ChartRecord) -> bool:
    """Look for a dip in the histogram of distances from the median, in quartile ranges."""
    rows = chart.values.as_intervals(chart.design, chart.design.rows)
    low, middle, high = fitted_law(chart).quantile(ndtri([[0.25], [0.5], [0.75]]))
    # Ties are spread between their neighbours, since rounding would look like dips.
    values, place = np.unique(rows.y, return_inverse=True)
    edges = np.r_[values[0], (values[1:] + values[:-1]) / 2, values[-1]]
    shares = np.empty(len(place))
    shares[np.lexsort([middle, rows.y])] = even_shares(len(place))
    y = edges[place] + shares * np.diff(edges)[place]
    distances = (chart.curves.scale(y) - middle) / (high - low)
    if rows.censored is not None:
        distances = distances[rows.censored == 0]
    counts = np.convolve(np.histogram(distances, np.linspace(-3, 3, 49))[0], np.ones(3), "same")
    humps = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    return bool(
        ((humps - counts > DIP_Z * np.sqrt(humps + counts)) & (counts < DIP_SHARE * humps)).any()
    )


def _extra_visits(scores: Scores) -> Note | None:
    """Test whether people with more rows lie higher, lower or further out than the others."""
    people = scores.design.clusters
    if people is None or people.n_levels < 20 or not np.ptp(sizes := np.bincount(people.codes)):
        return None
    means = np.bincount(people.codes, scores.moments[0]) / sizes
    squares = np.bincount(people.codes, scores.moments[1]) / sizes
    for moment, of_person in enumerate((means, squares)):
        terms = (sizes / sizes.mean() - 1) * (of_person - of_person.mean())
        z = terms.sum() / np.linalg.norm(terms)
        is_clear = (abs(z) if moment == 0 else z) > -ndtri(VISITS_LEVEL / 2)
        if is_clear and abs(terms.mean()) > LEAST_MISS / 5:
            side = "low" if z < 0 else "high"
            return note(
                "Each {name} with {side} values tends to have extra visits, which pulls the curves "
                "that way at those ages. Keep only the visits that everybody was offered, with "
                "`subset`, or one row for each {name}.",
                name=people.name,
                side="extreme" if moment else side,
            )
    return None


def misfit(chart: ChartRecord) -> Note | None:
    scores = Scores(chart)
    misses = [miss for part in all_parts(chart) for miss in scores.misses(part)]
    limit = -ndtri(LEVEL / 2 / max(len(misses), 1))
    clear = [miss for miss in misses if abs(miss.z) > limit and abs(miss.size) > LEAST_MISS]
    # A bend in the common trend shows in every level too, so it is mended first.
    curved = [columns[0] for columns in _smoothed(chart)]
    bends = [miss for miss in clear if not miss.part.factor and miss.part.along not in curved]
    if not bends and _two_humps(chart):
        return note(
            "The values fall in two humps, which no single law describes, so the curves between "
            "them are rough. Add the covariate that separates the groups, or chart each apart."
        )
    if not clear:
        return _extra_visits(scores)
    worst = max(bends or clear, key=lambda miss: abs(miss.z))
    rows = worst.part.rows
    mean = np.average(scores.z[rows].clip(-5, 5), weights=scores.weights[rows])
    sd = np.sqrt(np.average((scores.z[rows].clip(-5, 5) - mean) ** 2, weights=scores.weights[rows]))
    visits = _extra_visits(scores)
    return note(
        "The chart fits worst at {part}: the z-scores there are {how} (mean {mean:.2f}, SD "
        "{sd:.2f}). {remedy} See plot_diagnostics().",
        part=name_of(chart, worst.part),
        how=_MISSES[worst.moment][int(worst.z > 0)],
        mean=mean,
        sd=sd,
        remedy=visits.words if visits else _remedy(chart, worst.part),
    )
