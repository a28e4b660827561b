"""`FeeResponse`: its settings, and the checks on a panel."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from fee_econ.arrays import Floats
from fee_econ.columns import as_names, refuse_rows
from fee_econ.display import number
from fee_econ.errors import DataError, EstimationError, SettingError, require_choice
from fee_econ.estimators import shares
from fee_econ.estimators.controls import FEE, partial_out, require_panel
from fee_econ.estimators.response.design import Choices
from fee_econ.estimators.response.drift import find_change
from fee_econ.estimators.response.effects import FoundEffects, find_effects
from fee_econ.estimators.response.likelihood import Outcome
from fee_econ.estimators.response.links import neighbour_pairs
from fee_econ.estimators.response.mean_slope import mean_slope, with_effects
from fee_econ.estimators.response.model import ResponseModel
from fee_econ.estimators.response.per_order import Amounts, relative_weights
from fee_econ.estimators.response.result import FeeResponseFit
from fee_econ.estimators.response.rows import exposure_of
from fee_econ.estimators.response.scores import ScoreTests
from fee_econ.estimators.response.shrinkage import LARGE, Hyperparameters
from fee_econ.estimators.response.terms import MAIN_SLOPE
from fee_econ.panel import MarketPanel
from fee_econ.units import require_amounts

SHAPES = ("auto", "proportional", "additive", "curved")
_MOST_TRIAL_ROWS, _TRIAL_MARKETS = 60_000, 30
_FEWEST_SPARE_ROWS = 2
_WEAK_F = 10
_NO_INFORMATION = 3.0


def orders_outcome(panel: MarketPanel) -> Outcome:
    """The panel's orders, checked, as what the model explains."""
    orders = panel.column(panel.quantity)
    refuse_rows(
        orders,
        orders < 0,
        "Orders cannot be negative. Give counts, not their logs or changes, and leave refunds out.",
    )
    require_amounts(panel)
    if not orders.any():
        raise DataError(f"Column {panel.quantity!r} is zero in every row, so nothing responds.")
    counts = panel.quantities
    truncated = panel.truncated and bool(((counts >= 1) & (counts == counts.round())).all())
    return Outcome(counts, exposure_of(panel), relative_weights(panel), truncated)


def exposed_rows(panel: MarketPanel) -> tuple[MarketPanel, list[str]]:
    """The rows in which an order was possible, and a note of the others."""
    possible = exposure_of(panel) > 0
    if possible.all():
        return panel, []
    return panel.take(possible), [f"{(~possible).sum():,} rows with no exposure were left out."]


def _control_function(panel: MarketPanel) -> tuple[Floats | None, list[str]]:
    """The part of the fee that its instruments do not explain, if it is not one of them."""
    if not panel.instruments or panel.fee in panel.instruments:
        return None, []
    net = partial_out(panel.replace(weights=None), "robust", None)
    fee, instruments = net.residuals[:, FEE], net.instruments
    rest = fee - instruments @ np.linalg.lstsq(instruments, fee)[0]
    if rest @ rest <= 1e-12 * (fee @ fee):
        return None, []
    notes = ["The instruments are taken to move orders only through the fee."]
    strength = ((fee @ fee) / (rest @ rest) - 1) * len(fee) / instruments.shape[1]
    if strength < _WEAK_F:
        notes += [
            f"The instruments hardly move the fee (F = {number(strength, 2)}), so the estimate "
            "leans toward the confounded one and its interval is too narrow."
        ]
    return rest, notes


class FeeResponse(BaseEstimator):
    r"""Learn how orders answer the posted fee: its shape, its segments and its carry-over.

    With :math:`d` the fee's distance from its market's mean, expected orders :math:`\mu` follow

    .. math::

        g(\mu_i / e_i) = \alpha_i + s_i d_i + b_i d_i^2 + k(d_i) + \rho\, c_i d_{i-1},

    where :math:`e` is the exposure and :math:`g` the logarithm or the identity, whichever fits
    better. The term :math:`\alpha` holds the controls and the effects of market, hour and weekday.
    The slope :math:`s` is a common one plus departures by segment. The bend :math:`b` and the kinks
    :math:`k` curve the response. :math:`c` is the number of orders that a unit of the previous
    period's fee lost, and :math:`\rho` the share of them that come back.

    Each group of departures has a normal prior whose spread is learned from the data (empirical
    Bayes), so a segment differs from the rest only as far as the evidence shows. The fit is by
    quasi-likelihood, with a variance that may be constant, like a count's, or like a shock's.
    If the fee is not among the panel's instruments, its first-stage residual is a control.
    Otherwise three more effects are looked for: of other markets' fees, of the fees of the last
    three days, and of a change in sensitivity. Each counts if it is more likely there than not.

    Parameters
    ----------
    vary_by
        What sensitivity may vary by: the panel's market, ``"hour"``, ``"weekday"`` and any of its
        features. By default, all of them that are known before a period begins.
    shape
        ``"auto"`` lets the data choose. ``"proportional"``: a unit of fee loses a share of orders.
        ``"additive"``: it loses a number, as in the paper's market. ``"curved"``: a share that
        changes with the fee.
    carry_over
        Allow for orders that are put off to the next period, or for up to three days.
    prior
        A mean and a standard deviation for the semi-elasticity, for a history too short to show it.
    cov, lags
        The covariance against which the model's own errors are checked, and widened if they fall
        short: ``"classical"``, ``"robust"``, ``"cluster"`` or ``"hac"``. By default, the widest of
        those that suit the panel.
    scale_weights
        Whether only the relative sizes of the panel's weights matter. If not, a row of weight 0.1
        holds a tenth of a row's information, as when old periods are discounted.
    least_spreads
        For segments that are known to differ, the least standard deviation of their sensitivities,
        as a share of the common one: ``{"hour": 0.3}``. Little data then does not make them alike.
    moves, neighbours
        Allow for orders that move to other markets. A table with two columns, and a row for each
        pair of markets that adjoin, makes that more precise.
    drift
        Allow for sensitivity that changed during the panel. Later periods then get the latest.

    References
    ----------
    Breslow and Clayton (1993), "Approximate Inference in Generalized Linear Mixed Models", *JASA*
    88. MacKay (1992), "Bayesian Interpolation", *Neural Computation* 4.

    Examples
    --------
    >>> import fee_econ as fe
    >>> world = fe.data.simulate_world("switchback")
    >>> low, high = fe.FeeResponse().fit(world.panel()).conf_int()
    >>> low < world.semi_elasticity() < high < 0
    True
    """

    def __init__(
        self,
        vary_by: str | Iterable[str] | None = None,
        *,
        shape: str = "auto",
        carry_over: bool = True,
        prior: tuple[float, float] | None = None,
        cov: str | None = None,
        lags: int | None = None,
        scale_weights: bool = True,
        least_spreads: Mapping[str, float] | None = None,
        moves: bool = True,
        neighbours: Any = None,
        drift: bool = True,
    ) -> None:
        self.vary_by = vary_by
        self.shape = shape
        self.carry_over = carry_over
        self.prior = prior
        self.cov = cov
        self.lags = lags
        self.scale_weights = scale_weights
        self.least_spreads = least_spreads
        self.moves = moves
        self.neighbours = neighbours
        self.drift = drift

    def _choices(self) -> Choices:
        require_choice("shape", self.shape, SHAPES)
        prior = self.prior
        if prior is not None and not (
            np.shape(prior) == (2,) and math.isfinite(prior[0]) and 0 < prior[1] < math.inf
        ):
            raise SettingError(
                f"prior must be a mean and a positive standard deviation; got {prior!r}."
            )
        vary_by = None if self.vary_by is None else as_names(self.vary_by)
        least = self.least_spreads or {}
        if not isinstance(least, Mapping) or not all(
            isinstance(share, Real) and 0 <= float(share) < math.inf for share in least.values()
        ):
            raise SettingError(
                f"least_spreads must give each name a share, as in {{'hour': 0.3}}; got {least!r}."
            )
        return Choices(vary_by, self.shape, bool(self.carry_over), prior, least_spreads=least)

    def fit(
        self, panel: MarketPanel, start: FeeResponseFit | Mapping[str, Any] | None = None
    ) -> FeeResponseFit:
        """Fit a panel whose fee is the posted one, and whose empty periods are rows.

        To save time, `start` lends its link and its first guesses. It is a fit of much the same
        history, or the ``hyperparameters`` of one.
        """
        require_panel(panel)
        choices, (panel, notes) = self._choices(), exposed_rows(panel)
        outcome, (control, of_instruments) = orders_outcome(panel), _control_function(panel)
        if panel.weights is not None and not self.scale_weights:
            outcome = replace(outcome, weights=panel.values(panel.weights))
        start = start.hyperparameters if isinstance(start, FeeResponseFit) else start
        guide = _trial(panel, choices) if start is None else Hyperparameters(**start)
        pairs = None if self.neighbours is None else neighbour_pairs(self.neighbours, panel)
        model, rows, terms = ResponseModel.fit(panel, outcome, choices, guide, control)
        effects = FoundEffects()
        if control is None and (self.drift or self.moves or self.carry_over):
            tests = ScoreTests(model, rows, terms, outcome)
            if self.drift and (change := find_change(tests)) is not None:
                changed, guide = replace(choices, change=change), model.hyperparameters
                model, rows, terms = ResponseModel.fit(panel, outcome, changed, guide)
                tests = ScoreTests(model, rows, terms, outcome)
            effects = find_effects(tests, self.moves, pairs, self.carry_over)
        slope = mean_slope(model, rows, terms, outcome, self.cov, self.lags)
        fitted = model.last.estimate
        if choices.prior is None and len(panel) - fitted.used < _FEWEST_SPARE_ROWS:
            raise EstimationError(
                f"Too few rows: {len(panel):,} for about {fitted.used:.0f} parameters. Supply a "
                "longer history, or fewer features."
            )
        if choices.prior is None and fitted.posterior.covariance(MAIN_SLOPE) > _NO_INFORMATION**2:
            raise EstimationError(
                f"The fee {panel.fee!r} hardly varies apart from the features, so its effect "
                "cannot be told from theirs. Remove any feature that the fee is worked out from, "
                "or vary the fee at random in a pilot."
            )
        notes += [*of_instruments, *slope.notes]
        if revealing := shares.revealing_features(panel):
            notes += [
                f"{shares.describe(revealing)}. If the fee changes who buys, they are outcomes and "
                "not controls: compare with a fit that leaves them out."
            ]
        if len(panel) > LARGE:
            fitted = replace(fitted, posterior=fitted.posterior.for_draws())
            model = replace(model, last=replace(model.last, estimate=fitted))
        amounts = Amounts(panel)
        estimate, error = with_effects(slope, model, amounts, panel, effects)
        return FeeResponseFit(
            panel, estimate, error, tuple(notes), model, amounts, slope.widen, effects
        )


def _trial(panel: MarketPanel, choices: Choices) -> Hyperparameters | None:
    """For a large panel, what some markets' latest rows show, which settles the link cheaply."""
    if len(panel) <= 2 * _MOST_TRIAL_ROWS:
        return None
    markets, periods = panel.markets, panel.periods
    # Each market costs time of its own, so take as few as give enough rows.
    every = max(min((markets.max() + 1) // _TRIAL_MARKETS, 2 * len(panel) // _MOST_TRIAL_ROWS), 1)
    rows = np.flatnonzero(markets % every == 0)
    latest = panel.take(np.sort(rows[np.argsort(periods[rows], kind="stable")[-_MOST_TRIAL_ROWS:]]))
    try:
        return ResponseModel.fit(latest, orders_outcome(latest), choices)[0].hyperparameters
    except (DataError, EstimationError):
        # These rows alone may lack what the whole has, such as a change of fee.
        return None
