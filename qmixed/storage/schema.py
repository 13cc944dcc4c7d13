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
from qmixed.estimators.problem import Estimate, Parameters, Settings, Smoothing, Start
from qmixed.inference.core.uncertainty import Levels, Uncertainty
from qmixed.inference.prediction.forecaster import Curve, Scale

_RECORDS: dict[str, tuple[type, str]] = {
    "Design": (
        Design,
        """formula response y fixed X offsets offset random scale W by weights known_variance time
        index data dropped notes clusters weights_kind rows_withheld""",
    ),
    "RandomPart": (RandomPart, "grouping encoders pattern Z"),
    "Encoder": (Encoder, "variables terms names kept estimable"),
    "Variable": (Variable, "expression suffixes levels coding"),
    "Expression": (Expression, "label source columns builtins functions state"),
    "Grouping": (Grouping, "parts levels combinations codes"),
    "Labels": (Labels, "codes levels declared contrast spelt"),
    "Pattern": (Pattern, "blocks"),
    "Settings": (
        Settings,
        """estimator control tau effects errors smoothing correlation reml closed_form nK rule
        start start_tau seed n_jobs progress""",
    ),
    "Smoothing": (Smoothing, "ridge prior edf"),
    "Scale": (Scale, "transform point calibrations shares"),
    "Curve": (Curve, "x y"),
    "Levels": (Levels, "df spans metric shares"),
    "Start": (Start, "beta cov gamma theta_z"),
    "Estimate": (Estimate, "parameters converged record llf singular trouble caution smoothing"),
    "Parameters": (Parameters, "beta cov gamma correlation location shape skew"),
    "Uncertainty": (
        Uncertainty,
        "kind description df cov influence spread_scores replicates levels jumps doubt floor "
        "bridge",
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


class Schema(NamedTuple):
    name: str
    kind: type
    fields: dict[str, str]  # by key in the file


BY_NAME = {
    name: Schema(name, kind, {key.split("=")[0]: key.split("=")[-1] for key in keys.split()})
    for name, (kind, keys) in _RECORDS.items()
}
BY_CLASS = {schema.kind: schema for schema in BY_NAME.values()}
