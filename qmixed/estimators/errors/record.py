"""The one record of a fit's errors. Whoever needs to know anything of them asks it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.errors.fitted_law import ErrorLaw
from qmixed.estimators.errors.laws import AsymmetricLaplace, Laplace, Law, Normal
from qmixed.estimators.errors.orders import Exchangeable, Order, Serial
from qmixed.estimators.problem import Parameters, Settings
from qmixed.rows import Rows


def _with_noise(point: Parameters, is_sum: bool = False) -> Serial:
    (correlation,), (noise,) = point.correlation, point.noise_share
    return Serial(correlation / (1 - noise), noise, point.traits.reshape(3, -1), is_sum=is_sum)


def _compounded(point: Parameters) -> Serial:
    """Read ρ₁^{nugget + (1 − nugget)·gap} as a process without noise and with longer gaps."""
    (correlation,), (nugget,) = point.correlation, point.nugget
    return Serial(correlation ** (1 - nugget), added_gap=nugget / (1 - nugget))


class OrderKind(NamedTuple):
    read: Callable[[Parameters], Order]
    parameters: tuple[str, ...] = ()  # its single numbers, which are fields of `Parameters`
    in_time: bool = False  # the rows' `time` is in typical gaps, and forecasts follow it
    replaced_by: str | None = None  # for an order that only stored fits have
    is_latent: bool = False  # the fit integrates over the process itself


# By `Settings.correlation`. The keys are written into stored fits, so they never change.
ORDERS = {
    None: OrderKind(lambda point: Order()),
    "exchangeable": OrderKind(lambda point: Exchangeable(*point.correlation), ("correlation",)),
    "ar1": OrderKind(lambda point: Serial(*point.correlation), ("correlation",)),
    "serial": OrderKind(_with_noise, ("correlation", "noise_share"), in_time=True),
    "latent": OrderKind(
        partial(_with_noise, is_sum=True), ("correlation", "noise_share"), True, is_latent=True
    ),
    "compounded": OrderKind(_compounded, ("correlation", "nugget"), True, replaced_by="serial"),
}
# By `Settings.errors`.
LAWS: dict[str, Callable[[Settings, Parameters], Law]] = {
    "asymmetric": lambda settings, point: AsymmetricLaplace(settings.tau),
    "normal": lambda settings, point: Normal(),
    "laplace": lambda settings, point: Laplace(),
    "fitted": lambda settings, point: ErrorLaw.of(point.shape),
}


def order_in_time(rows: Rows) -> str:
    """Choose the order of errors that follow the rows' `time`. A filter cannot pass a bound."""
    return "serial" if rows.span is None or not rows.span.any() else "latent"


def has_latent_parts(settings: Settings) -> bool:
    """Tell whether more is hidden than normal effects, so that no rule can refine EP's value."""
    return ORDERS[settings.correlation].is_latent or settings.effects == "fitted"


def for_refits(settings: Settings) -> Settings:
    """Return the settings under which other rows are fitted: a stored order gives way to ours."""
    order = ORDERS[settings.correlation].replaced_by
    return settings if order is None else replace(settings, correlation=order)


def is_in_time(settings: Settings) -> bool:
    """Tell whether errors follow the rows' `time`, before there is a fit to ask."""
    return ORDERS[settings.correlation].in_time


@dataclass(frozen=True, eq=False)
class Errors:
    """A row's error is exp(γ'w) times one from the ``law``, tied to the others by the ``order``."""

    law: Law
    log_spread: Array  # γ; empty where the variances are known
    order: Order
    in_time: bool
    is_bounded: bool  # some responses may be known only by their bounds
    named: dict[str, float]  # the order's parameters

    @classmethod
    def of(cls, settings: Settings, point: Parameters, rows: Rows) -> Errors:
        kind = ORDERS[settings.correlation]
        return cls(
            LAWS[settings.errors](settings, point),
            point.gamma,
            kind.read(point),
            kind.in_time,
            rows.censored is not None,
            {name: float(getattr(point, name)[0]) for name in kind.parameters},
        )

    @property
    def shown(self) -> dict[str, float]:
        """The order's parameters that users see."""
        return {name: value for name, value in self.named.items() if name != "nugget"}

    @property
    def fitted_law(self) -> ErrorLaw:
        """The law of the joint estimator's independent draws."""
        assert isinstance(self.law, ErrorLaw)
        return self.law

    @property
    def marginal_law(self) -> ErrorLaw:
        """The law of a whole error, which may be a sum of those draws."""
        share = self.order.tail_share
        return self.fitted_law if share == 1 else self.fitted_law.with_tails(share)

    @property
    def serial(self) -> Serial:
        assert isinstance(self.order, Serial)
        return self.order

    def scales(self, rows: Rows) -> Array:
        if rows.known_variance is not None:
            return np.sqrt(rows.known_variance)
        if rows.W is None:
            return np.full(len(rows), np.exp(self.log_spread[0]))
        return np.exp(self.log_spread @ rows.W)

    def draw(self, random: np.random.Generator, rows: Rows) -> Array:
        """Draw an error for each of the rows, which are sorted by cluster and time."""
        if isinstance(self.law, Laplace) and self.named:
            # Correlated Laplace errors are normal ones with one exponential variance a cluster.
            normal = self.order.draw(rows, partial(Normal().draw, random, len(rows)))
            variances = random.exponential(size=rows.codes[-1].max() + 1)[rows.codes[-1]]
            return self.scales(rows) * (normal * np.sqrt(variances))
        return self.scales(rows) * self.order.draw(rows, partial(self.law.draw, random, len(rows)))
