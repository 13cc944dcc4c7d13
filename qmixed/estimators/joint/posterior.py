"""What either way of integrating step 1's rows returns. All is in units of the law's σ."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from qmixed.arrays import Array
from qmixed.estimators.joint.site_terms import SiteTerms
from qmixed.estimators.likelihood.chunks import NormalModel
from qmixed.estimators.likelihood.integrator import Integral, Warm


class RowPosterior(Protocol):
    @property
    def integral(self) -> Integral: ...

    @property
    def law_scores(self) -> Array:
        """Each row's derivatives (3, n) by the law's shift, noise and κ."""

    @property
    def d_unit(self) -> Array | float:
        """What a row adds to the derivative by log σ of a measurement with its sites."""

    def other_gradient(self, weights: Array) -> Array:
        """Return the derivatives by the coordinates after the errors' shape."""

    def other_scores(self) -> Array:
        """Return each row's term (k, n) of them."""

    def effects(self) -> tuple[Array, Array]:
        """Return the posterior mean and variance of each row's a'v."""

    def effects_of_others(self) -> Array:
        """Return that mean without the row itself."""

    def carried(self) -> Array | None:
        """Return what each row is expected to take over from the serial process before it."""

    def given_effects(self) -> GivenEffects | None:
        """Return the law of each error given a'v and the other rows, unless it is the plain one."""

    def normal_model(self) -> NormalModel: ...


class GivenEffects(NamedTuple):
    """An error is centre + slope·z + N(0, variance) + unit·ε, where z is a'v standardised."""

    centre: Array
    slope: Array
    variance: Array
    unit: Array


class RowIntegrator(Protocol):
    def integrate(
        self,
        theta: Array,
        terms: SiteTerms,
        r: Array,
        A: Array,
        span: Array | None,
        tolerance: float,
        warm: Warm,
    ) -> RowPosterior: ...
