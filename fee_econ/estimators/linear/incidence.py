"""Who bears a fee, and what that says about supply."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.display import Summarised, Summary, number
from fee_econ.estimators.controls import Design
from fee_econ.estimators.gram import REDUNDANT
from fee_econ.estimators.linear.fee_effect import fee_instruments, follows_price
from fee_econ.inference.anderson_rubin import ReducedForm
from fee_econ.inference.covariance import Covariance
from fee_econ.inference.sets import ConfidenceSet
from fee_econ.inference.strength import FirstStage
from fee_econ.panel import MarketPanel

_OVERSHIFTED = (
    "Buyers bear more than the whole fee. That points to sellers with market power, or to costs "
    "that rose with the fee."
)


@dataclass(frozen=True, repr=False, eq=False)
class Incidence(Summarised):
    """How a unit of fee is split between buyers, who pay the price, and sellers, who keep the rest.

    Attributes
    ----------
    pass_through, std_error
        The rise in the buyers' price for one unit more of fee: the share that buyers bear.
    supply_elasticity, supply_std_error
        Log quantity on the log of the sellers' price, with the fee as the instrument. None unless
        the fee strongly lowers the sellers' price; `notes` then says why.
    follows_price
        True if the fee is an instrument and yet the price clearly moves over twice as much.
    """

    pass_through: float
    std_error: float
    supply_elasticity: float | None
    supply_std_error: float | None
    follows_price: bool
    notes: tuple[str, ...]
    _on_price: ReducedForm
    _on_quantity: ReducedForm
    _supply: ReducedForm | None

    @classmethod
    def estimate(
        cls, panel: MarketPanel, log_quantity: Floats, covariance: Covariance
    ) -> Incidence | None:
        """The incidence, or None if the instruments do not move the fee."""
        kept = panel.prices - panel.paid_fees
        log_kept = np.log(kept) if (kept > 0).all() else np.zeros(len(panel))
        columns = [log_quantity, panel.prices, panel.paid_fees, panel.fees, log_kept]
        raw = np.column_stack([*columns, *map(panel.values, panel.instruments)])
        net = raw.copy()
        Design(panel).partial_out(net)
        net, instruments = fee_instruments(panel, net[:, :5], net[:, 5:])
        varies = net.var(axis=0) > REDUNDANT * raw[:, :5].var(axis=0) + 1e-24
        quantity, price, paid, posted, sellers = net.T
        if not varies[2:4].all():
            return None
        on_price = ReducedForm.estimate(price, paid, instruments, covariance)
        on_quantity = ReducedForm.estimate(quantity, posted, instruments, covariance)
        if not (on_price.on_treatment.any() and on_quantity.on_treatment.any()):
            return None
        overshifted = on_price.confidence_set(0.95).hull.low > 1 + 1e-9
        supply = None
        if varies[4]:
            supply = ReducedForm.estimate(quantity, sellers, instruments, covariance)
        problem = _supply_problem(supply, instruments, sellers, paid, overshifted)
        if (kept <= 0).any():
            problem = "the price less the fee is not always positive"
        elasticity, error = supply.ratio() if supply and not problem else (None, None)
        notes = [_OVERSHIFTED] * overshifted
        notes += [f"There is no supply elasticity, because {problem}."] if problem else []
        follows = panel.fee in panel.instruments and follows_price(*on_price.ratio(), covariance)
        return cls(
            *on_price.ratio(),
            elasticity,
            error,
            follows,
            tuple(notes),
            on_price,
            on_quantity,
            supply,
        )

    @property
    def buyers(self) -> float:
        """The share of the fee that buyers bear."""
        return self.pass_through

    @property
    def sellers(self) -> float:
        """The share of the fee that sellers bear. It is negative if their price rises with it."""
        return 1 - self.pass_through

    @property
    def semi_elasticity(self) -> float:
        """The change in log quantity for one unit more of posted fee, once prices have adjusted."""
        return self._on_quantity.ratio()[0]

    def confidence_set(self, level: float = 0.95) -> ConfidenceSet:
        """The Anderson–Rubin set for `pass_through`."""
        return self._on_price.confidence_set(level)

    def semi_elasticity_set(self, level: float = 0.95) -> ConfidenceSet:
        """The Anderson–Rubin set for `semi_elasticity`."""
        return self._on_quantity.confidence_set(level)

    def supply_set(self, level: float = 0.95) -> ConfidenceSet | None:
        """The Anderson–Rubin set for the supply elasticity; None if sellers' prices never vary.

        It holds however little they respond, and is then unbounded: supply may be flat.
        """
        return self._supply.confidence_set(level) if self._supply else None

    def summary(self) -> Summary:
        """The incidence in words and figures."""
        rows = [
            ("pass-through", f"{number(self.pass_through)} (s.e. {number(self.std_error)})"),
            ("95% set for pass-through", str(self.confidence_set())),
            ("who bears the fee", f"buyers {self.buyers:.0%}, sellers {self.sellers:.0%}"),
        ]
        if self.supply_elasticity is not None:
            text = f"{number(self.supply_elasticity)} (95% set {self.supply_set()})"
            rows.append(("supply elasticity", text))
        return Summary("Incidence of the fee", rows, self.notes)


def _supply_problem(
    supply: ReducedForm | None, instruments: Floats, sellers: Floats, fee: Floats, overshifted: bool
) -> str | None:
    """Why the fee traces no supply curve, given the sellers' log price net of controls."""
    if supply is None:
        return "sellers' prices did not move at all"
    fitted = instruments @ supply.on_treatment
    weak = FirstStage.measure(supply, [], sellers, fitted, None).is_weak
    if overshifted or (not weak and fitted @ fee > 0):
        return "sellers' prices rise with the fee, which no supply curve explains"
    return "the fee moves sellers' prices too little; supply may be flat" if weak else None
