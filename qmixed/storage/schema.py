"""The stored format: the name of each record in a file, and the keys that it has there.

These names never change. If a class is renamed, change the first entry of its line; if a field
is, write ``key=field``. A key that an older file lacks takes the field's default.
"""

from __future__ import annotations

from typing import NamedTuple

from qmixed.covariance import Pattern
from qmixed.design.data.columns import Labels
from qmixed.design.expressions.expression import Expression
from qmixed.design.matrices.design import Design, RandomPart
from qmixed.design.matrices.encoder import Encoder, Variable
from qmixed.design.matrices.grouping import Grouping
from qmixed.estimators import controls
from qmixed.estimators.chart.terms import Terms, WorkingScale
from qmixed.estimators.population.fit import PopulationEstimate
from qmixed.estimators.population.sample import Sample
from qmixed.estimators.problem import Estimate, Parameters, Settings, Smoothing, Start, Within
from qmixed.fitted.charts.reach import Reach
from qmixed.fitted.charts.record import ChartRecord
from qmixed.fitted.charts.values import Values
from qmixed.fitted.effects import EffectsRecord, Question
from qmixed.fitted.fit import Kept
from qmixed.fitted.notes import Aside, Measured, Names, Note
from qmixed.inference.core.uncertainty import Levels, Uncertainty
from qmixed.inference.prediction.centile_curves import CentileCurves
from qmixed.inference.prediction.curves import Curve
from qmixed.inference.prediction.scales import Scale
from qmixed.inference.prediction.sites import Sites
from qmixed.inference.prediction.steadiness import Steadiness
from qmixed.rows import Rows

_RECORDS: dict[str, tuple[type, str]] = {
    "Design": (
        Design,
        """formula rows response fixed offsets random scale by index data dropped notes clusters
        weights_kind rows_withheld response_span response_falls row_sources blanks_censored""",
    ),
    "Rows": (
        Rows,
        """y X offset Z codes W by clusters weights known_variance time censor_below censor_above
        censored width source""",
    ),
    "RandomPart": (RandomPart, "grouping encoders pattern Z"),
    "Encoder": (Encoder, "variables terms names kept estimable absorbed"),
    "Variable": (Variable, "expression suffixes levels coding"),
    "Expression": (Expression, "label source columns builtins functions state"),
    "Grouping": (Grouping, "parts levels combinations codes"),
    "Labels": (Labels, "codes levels declared contrast spelt ordered"),
    "Pattern": (Pattern, "blocks"),
    "Settings": (
        Settings,
        """estimator control tau effects errors smoothing correlation reml closed_form
        nK rule start start_tau seed n_jobs progress""",
    ),
    "Smoothing": (Smoothing, "ridge prior edf"),
    "Scale": (Scale, "transform point calibrations shares steadiness cov visits_differ"),
    "Steadiness": (Steadiness, "centre sd tails"),
    "Curve": (Curve, "x y"),
    "Chart": (
        ChartRecord,
        "design taus curves converged age ages axis_power covariates notes call "
        "values=stored_values reach",
    ),
    "CentileCurves": (
        CentileCurves,
        "scale terms coefficients cov df edf calibration calibration_sd bounds sites "
        "straight_beyond",
    ),
    "WorkingScale": (WorkingScale, "logarithmic origin unit"),
    "ChartTerms": (Terms, "parameter column shift size prior_ridge smooths site references"),
    "Sites": (Sites, "labels mean variance narrow_spread cov_given_sites"),
    "ChartValues": (Values, "step bounds edges given"),
    "ChartReach": (Reach, "knots usual limits gaps factors cells"),
    "Effects": (
        EffectsRecord,
        "question estimate df sample n_rows description notes se_kind se_description",
    ),
    "Question": (
        Question,
        "formula variable levels control taus time visits method response is_ratio logarithm group",
    ),
    "PopulationEstimate": (PopulationEstimate, "values cov rows effective_rows unmatched"),
    "Sample": (
        Sample,
        "Y arms X changed ridge covariates weights are_copies clusters limits is_measurement df",
    ),
    "Note": (Note, "template facts"),
    "Measured": (Measured, "low high"),
    "Names": (Names, "items"),
    "Aside": (Aside, "words"),
    "Levels": (Levels, "df spans metric shares"),
    "Start": (Start, "beta cov gamma theta_z"),
    "Estimate": (
        Estimate,
        "parameters converged record llf singular trouble caution smoothing within",
    ),
    "Within": (Within, "first_gamma estimate"),
    "Parameters": (
        Parameters,
        "beta cov gamma correlation location shape skew nugget noise_share traits effect_shape",
    ),
    "Uncertainty": (
        Uncertainty,
        "kind description df cov influence spread_scores replicates levels jumps doubt floor "
        "bridge widened",
    ),
    "LikelihoodControl": (controls.LikelihoodControl, "max_iter tol verbose"),
    "QuadratureControl": (
        controls.QuadratureControl,
        """method LP_tol_ll LP_tol_theta check_theta LP_step beta gamma reset_step LP_max_iter
        UP_tol UP_max_iter startQR verbose restarts""",
    ),
    "SAEMControl": (
        controls.SAEMControl,
        "draws max_iter cut sampler stopping tol_relative tol_standard_error verbose",
    ),
    "MCEMControl": (controls.MCEMControl, "draws growth max_draws max_iter tol verbose"),
    "SearchControl": (
        controls.SearchControl,
        """loop_tol_ll loop_tol_theta check_theta loop_step beta gamma reset_step loop_max_iter
        verbose smooth omicron""",
    ),
    "NoControl": (controls.NoControl, "verbose"),
    "JitterControl": (controls.JitterControl, "M zeta"),
}


# What a file holds of each fit beside its estimate: the key, and the cache that it fills.
FIT_KEYS = {"llf": Kept.TRUE_LLF, "errors": Kept.ERRORS, "scales": Kept.FORECAST_SCALES}
# What a report needs of the rows, for a file that does not hold them.
IN_PLACE_OF_ROWS = {
    "rows": Kept.EFFECTIVE_ROWS,
    "layout": Kept.LAYOUT,
    "scale": Kept.SCALE,
    "icc": Kept.ICC,
    "censored": Kept.CENSORED,
    "grams": Kept.SMOOTH_GRAMS,
}
# Such a file holds the note of each finding about a fit too. The fields are the checks' names.
_FINDINGS = """not_converged estimators_caution tied_responses zero_counts singularity
    dominant_rows tight_basis rule_error shortfall small_clusters spread_follows_level
    joint_differs blp_is_off many_solutions doubtful_errors marginal_is_off few_changers
    streaks_in_residuals missing_slope uneven_variance uneven_shape beyond_limit informative_visits
    piled_up smooth_misses_end unknown_limits restarting_times streak_or_level
    one_series few_beyond blended_effects"""


def _fields_by_key(keys: str) -> dict[str, str]:
    return {key.split("=")[0]: key.split("=")[-1] for key in keys.split()}


class Schema(NamedTuple):
    name: str
    kind: type
    fields: dict[str, str]  # by key in the file


BY_NAME = {
    name: Schema(name, kind, _fields_by_key(keys)) for name, (kind, keys) in _RECORDS.items()
}
BY_CLASS = {schema.kind: schema for schema in BY_NAME.values()}

FINDING_KEYS = _fields_by_key(_FINDINGS)
