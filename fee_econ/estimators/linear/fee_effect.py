"""How much quantity falls when the fee rises: the number that a fee plan rests on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fee_econ import limits
from fee_econ.arrays import Floats
from fee_econ.display import number
from fee_econ.estimators.controls import FEE, PRICE, QUANTITY, Partialled
from fee_econ.inference.anderson_rubin import ReducedForm
from fee_econ.inference.covariance import Covariance, regress
from fee_econ.inference.sets import ConfidenceSet
from fee_econ.panel import MarketPanel

FOLLOWS_PRICE = (
    "The price moves more than twice as much as the fee. Unless they are in different units, the "
    "fee follows the price, as a percentage fee does, and is no valid instrument. If the posted "
    "rate has varied, use that as the instrument."
)


def follows_price(pass_through: float, std_error: float, covariance: Covariance) -> bool:
    """Whether the price clearly moves by more than any fee that is passed on could make it."""
    return covariance.interval(pass_through, std_error, 0.99).low > limits.MOST_PASS_THROUGH


def fee_instruments(
    panel: MarketPanel, variables: Floats, instruments: Floats
) -> tuple[Floats, Floats]:
    """`variables` and the instruments that show the fee's own effect on them.

    If the fee is an instrument, it is the only one, and the others are taken out as controls.
    """
    if panel.fee not in panel.instruments:
        return variables, instruments
    own = panel.instruments.index(panel.fee)
    both, others = np.column_stack([variables, instruments[:, own]]), np.delete(instruments, own, 1)
    if others.size:
        both -= others @ np.linalg.lstsq(others, both)[0]
    return both[:, :-1], both[:, -1:]


def _follows_price(net: Partialled) -> bool:
    if net.panel.fee not in net.panel.instruments:
        return False
    covariance = net.adjust_df(1)
    passed_on, variance = regress(net.residuals[:, PRICE], net.residuals[:, [FEE]], covariance)
    return follows_price(passed_on.item(), covariance.std_error(variance.item()), covariance)


@dataclass(frozen=True, eq=False, repr=False)
class FeeEffect:
    """The fall in quantity for one unit more of fee, k = 1 / (supply slope - demand slope).

    If the fee is an instrument, this is minus its first-stage coefficient. If it is not, as in a
    pilot whose random perturbation is the instrument, the instruments are used for the fee.
    `follows_price` is true if the fee is an instrument and yet the price clearly moves more than
    twice as much, as it does with a percentage fee. The estimate is then not to be trusted.
    """

    drop: float
    std_error: float
    moments: ReducedForm
    follows_price: bool

    @classmethod
    def estimate(cls, net: Partialled) -> FeeEffect | None:
        """The effect, or None where the fee has no variation that could show it."""
        panel = net.panel
        if not panel.instruments or net.redundant(panel.instruments) or net.redundant([panel.fee]):
            return None
        pair, instruments = fee_instruments(
            panel, net.residuals[:, [QUANTITY, FEE]], net.instruments
        )
        covariance = net.adjust_df(len(panel.instruments))
        moments = ReducedForm.estimate(-pair[:, 0], pair[:, 1], instruments, covariance)
        if not moments.on_treatment.any():
            return None
        return cls(*moments.ratio(), moments, _follows_price(net))

    def confidence_set(self, level: float = 0.95) -> ConfidenceSet:
        """The Anderson–Rubin set for `drop`: the usual interval if the fee is an instrument."""
        return self.moments.confidence_set(level)

    def __repr__(self) -> str:
        return f"{number(self.drop)} a unit of fee (s.e. {number(self.std_error)})"
