"""The paper's estimate of demand and its checks, each computed when it is first asked for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from fee_econ.analysis.notes import optional
from fee_econ.display import number
from fee_econ.errors import DataError, EstimationError, SettingError
from fee_econ.estimators.linear.kclass import LIML, Fuller, TwoSLS
from fee_econ.estimators.linear.ols import OLS
from fee_econ.estimators.linear.results import IVFit, LinearFit
from fee_econ.estimators.linear.validity import placebo_leads
from fee_econ.panel import MarketPanel

MAX_SEGMENTS = 300
_MOST_PRINTED_SEGMENTS = 12


def _learner(name: str) -> Any:
    if name == "linear":
        return None
    if name == "mlp":
        from fee_econ.estimators.linear.mlp import TorchMLP

        return TorchMLP()
    from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

    if name == "forest":
        return RandomForestRegressor(100, min_samples_leaf=5, max_features=0.5)
    return HistGradientBoostingRegressor(learning_rate=0.05, max_leaf_nodes=15)


def _lacks_hour_of_day(panel: MarketPanel) -> bool:
    if panel.time is None or (times := panel.column(panel.time)).dtype.kind != "M":
        return False
    controls = (*panel.features, *panel.absorb)
    return (
        times.dt.hour.nunique() > 2
        and panel.time not in controls
        and not any("hour" in str(name).casefold() for name in controls)
    )


class Econometrics:
    """The demand curve by IV, with the fees that orders paid. A part that fails is None."""

    def __init__(self, panel: MarketPanel, settings: Mapping[str, Any]) -> None:
        self.panel, self.level = panel, settings["level"]
        self._errors = {"cov": settings["cov"], "lags": settings["lags"]}
        self._failures: list[str] = []
        self.estimator: Any
        if settings["estimator"] == "dr":
            from fee_econ.estimators.linear.doubly_robust import DoublyRobustIV

            learner, seed = _learner(settings["learner"]), settings["seed"]
            self.estimator = DoublyRobustIV(learner, seed=seed, linear_start=True, **self._errors)
        else:
            kinds = {"2sls": TwoSLS, "liml": LIML, "fuller": Fuller}
            self.estimator = kinds[settings["estimator"]](**self._errors)

    @cached_property
    def fit(self) -> IVFit | None:
        """The IV fit on all rows."""
        with optional("IV estimate", self._failures):
            if not self.panel.instruments:
                raise EstimationError("the fee never changed.")
            return self.estimator.fit(self.panel)
        return None

    @cached_property
    def ols(self) -> LinearFit | None:
        """The naive fit on all rows."""
        with optional("OLS estimate", self._failures):
            return OLS(**self._errors).fit(self.panel)
        return None

    @cached_property
    def placebos(self) -> pd.DataFrame | None:
        """The result of `placebo_leads`."""
        if self.fit and self.panel.time is not None and self.panel.fee in self.panel.instruments:
            with optional("placebo test", self._failures):
                return placebo_leads(self.panel, **self._errors)
        return None

    @cached_property
    def segments(self) -> pd.DataFrame | None:
        """The IV slope within each market, or within the `MAX_SEGMENTS` busiest."""
        if (market := self.panel.market) is None or self.fit is None:
            return None
        by_label = pd.Series(self.panel.quantities).groupby(self.panel.column(market).to_numpy())
        busiest = by_label.sum().nlargest(MAX_SEGMENTS).sort_index().index
        if by_label.ngroups > MAX_SEGMENTS:
            self._failures.append(
                f"IV slopes are listed for the {MAX_SEGMENTS} busiest of {by_label.ngroups:,} "
                "segments."
            )
        rows = []
        with optional("estimates by segment", self._failures):
            for label in busiest:
                own = self.panel.take(by_label.indices[label])
                rows.append({"segment": str(label), "rows": len(own)} | self._segment(own))
        table = pd.DataFrame(rows)
        return table[[*table.columns.drop("remark"), "remark"]]

    def _segment(self, panel: MarketPanel) -> dict[str, Any]:
        from sklearn.base import clone

        estimator = self.estimator
        if estimator.cov == "cluster" and any(panel.codes(c).max() == 0 for c in panel.clusters):
            # A segment that is one cluster can be compared only with its own past.
            estimator = clone(estimator).set_params(cov="hac" if panel.time else "robust")
        own = [name for name in panel.absorb if name != panel.time]
        try:
            # One market's periods are its rows, so an effect for each would leave nothing.
            fit = estimator.fit(panel.replace(absorb=own) if panel.time in panel.absorb else panel)
        except (DataError, EstimationError, SettingError) as error:
            return {"remark": str(error)}
        remarks = ["weak instrument"] * fit.first_stage.is_weak
        remarks += ["no period effects"] * (panel.time in panel.absorb)
        return {
            "slope": fit.slope,
            "std_error": fit.std_error,
            "effective_f": fit.first_stage.effective_f,
            "anderson_rubin": str(fit.anderson_rubin(self.level)),
            "remark": "; ".join(remarks),
        }

    def figures(self) -> Iterator[tuple[str, str]]:
        """The main results, labelled."""
        if (fit := self.fit) is None:
            return
        error, stage = f"s.e. {number(fit.std_error)}, {fit.covariance.label}", fit.first_stage
        yield f"slope, {fit.method}", f"{number(fit.slope)} ({error})"
        if self.ols is not None:
            yield "slope, OLS", number(self.ols.slope)
        yield f"{100 * self.level:g}% Anderson–Rubin set", str(fit.anderson_rubin(self.level))
        yield "effective F", f"{number(stage.effective_f)}{' (weak)' * stage.is_weak}"
        few = fit.panel.markets.max() < _MOST_PRINTED_SEGMENTS
        if few and self.segments is not None and "slope" in self.segments:
            for row in self.segments.dropna(subset="slope").itertuples():
                yield f"slope, {row.segment}", f"{number(row.slope)} {row.remark}".strip()

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """The caveats of all the parts, and why any is missing."""
        fit, *_ = self.fit, self.ols, self.placebos, self.segments
        notes = [*fit.caveats] if fit else []
        if fit and _lacks_hour_of_day(self.panel):
            notes.append(
                "The hour of day is not a control of the IV estimate. If fees vary with it, they "
                "are no valid instrument there: add hour to --features."
            )
        return tuple(dict.fromkeys([*notes, *self._failures]))


class NoEconometrics(Econometrics):
    """For a test by customer, whose few arms are no points of a demand curve."""

    fit = ols = None
    notes = ()
