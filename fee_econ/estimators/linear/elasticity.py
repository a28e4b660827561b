"""From a slope to a price elasticity, whichever way the model runs and wherever logs were taken."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fee_econ.errors import EstimationError, Message
from fee_econ.inference.anderson_rubin import ReducedForm
from fee_econ.inference.sets import ConfidenceSet
from fee_econ.panel import MarketPanel
from fee_econ.units import log_base, orientation, why_no_amount, words

_CLEAR = 0.99


def _size(panel: MarketPanel, name: str) -> float:
    """The change in a column that goes with a change of one in the natural log of its amount."""
    if base := log_base(panel, name):
        return 1 / math.log(base)
    return float(np.average(panel.values(name), weights=panel.row_weights))


def _orientation_by_fee(panel: MarketPanel, moments: ReducedForm | None) -> int:
    """1 if the fee clearly raises the outcome and lowers the treatment, -1 if the reverse."""
    if moments is None or not panel.instruments:
        return 0
    signs = []
    for effects, mix in ((moments.on_outcome, (1, 0)), (moments.on_treatment, (0, 1))):
        error = moments.covariance.std_error(moments.variance(*mix)[0, 0])
        low, high = moments.covariance.interval(effects[0], error, _CLEAR)
        signs.append(int(low > 0) - int(high < 0))
    return signs[0] if signs[0] == -signs[1] else 0


@dataclass(frozen=True)
class Conversion:
    """The elasticity is `factor` over the slope, or the slope over `factor` if `swapped`.

    `problem` says why there is none.
    """

    factor: float = math.nan
    swapped: bool = False
    problem: str | None = None

    @classmethod
    def of(cls, panel: MarketPanel, moments: ReducedForm | None) -> Conversion:
        """For a regression of the panel's price on its quantity, with this reduced form if any."""
        pair = (panel.price, panel.quantity)
        for name in pair:
            problem = None if log_base(panel, name) else why_no_amount(panel, name)
            if not problem and _size(panel, name) <= 0:
                problem = f"the mean of {name!r} is not positive"
            if problem:
                return cls(
                    problem=f"There is no elasticity, because {problem}. Give plain amounts"
                    + Message(
                        ", take logs in a formula with np.log(), or use ConstantElasticity.", "."
                    )
                )
        by_name, by_fee = orientation(panel), _orientation_by_fee(panel, moments)
        # An instrument that is not a fee, such as a discount, may well lower the price.
        telling = {"fee", "tax"} & {*words(panel.fee)} or any(log_base(panel, n) for n in pair)
        if (by_name < 0 < by_fee) or (not by_name and by_fee < 0 and telling):
            return cls(
                problem=f"There is no elasticity, because it is unclear which of {pair[0]!r} and "
                f"{pair[1]!r} is the price. Rename them 'price' and 'quantity'."
            )
        return cls(_size(panel, panel.price) / _size(panel, panel.quantity), by_name < 0)

    def require(self) -> None:
        """Raise an `EstimationError` if there is no elasticity."""
        if self.problem:
            raise EstimationError(self.problem)

    def of_slope(self, slope: float) -> float:
        """The elasticity at one slope."""
        self.require()
        if self.swapped:
            return slope / self.factor
        return self.factor / slope if slope else -math.inf

    def of_set(self, slopes: ConfidenceSet) -> ConfidenceSet:
        """The elasticities at a set of slopes."""
        self.require()
        if self.swapped:
            return slopes.scaled(1 / self.factor)
        return slopes.reciprocal().scaled(self.factor)
