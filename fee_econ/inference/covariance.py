"""The four covariances, and the reference distribution that goes with each."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, get_args

import numpy as np
from scipy import stats

from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.errors import (
    DataError,
    Message,
    SettingError,
    require_choice,
    require_count,
    require_fraction,
    worded,
)
from fee_econ.inference.concentration import Concentration
from fee_econ.inference.reference import (
    HypothesisTest as HypothesisTest,
    Interval as Interval,
    Reference as Reference,
)
from fee_econ.inference.sandwich import smoothed, sums_by, two_way
from fee_econ.panel import MarketPanel

CovarianceKind: TypeAlias = Literal["classical", "robust", "cluster", "hac"]
COVARIANCES: tuple[str, ...] = get_args(CovarianceKind)
FEW_CLUSTERS = 30
FEW_DF = 10
# Two groups with shares of three to one. Anything more lopsided leaves nothing to compare with.
_LEAST_GROUPS = 1.6
# The textbook critical value stays unless it is this much too small, so that ordinary results
# equal those of other packages. A 5% test then rejects at most about 7.5% of the time.
_TOLERATED = 1.1
_LONG_LAGS = 0.1


def _count(groups: Ints) -> int:
    return int(groups.max()) + 1


@dataclass(frozen=True, eq=False)
class Covariance:
    """How errors may depend on each other, and how many parameters have been spent.

    ``"robust"`` is HC1. ``"cluster"`` has the usual G/(G-1) * (n-1)/(n-k) factor. With two
    cluster columns it is the sum of both less that of their pairs, and G is the smaller count.
    ``"hac"`` sums each period's scores and applies Bartlett weights, which is Newey–West for one
    market and Driscoll–Kraay for several. For a weighted fit, weight the scores.

    Call `for_regressors` before a test or an interval, so that it allows for a regressor that
    varies in few clusters, windows or rows.
    """

    kind: str
    n: int
    groups: Ints | None = None
    lags: int = 0
    n_params: int = 0
    second_groups: Ints | None = None
    n_singletons: int = 0
    effective_groups: float | None = None
    corrected: Reference | None = None

    @classmethod
    def for_panel(cls, panel: MarketPanel, kind: str, lags: int | None = None) -> Covariance:
        """The covariance `kind` for a panel's clusters or periods.

        The default `lags` follow the 1.3 √T rule of Lazarus, Lewis, Stock and Watson (2018).
        """
        require_choice("cov", kind, COVARIANCES)
        if lags is not None and kind != "hac":
            raise SettingError(f"lags applies to cov='hac' only; got cov={kind!r}.")
        if kind == "cluster":
            if panel.cluster is None:
                raise SettingError(
                    "Clustered errors need a cluster column. Name one with "
                    + Message("MarketPanel(cluster=...).", "--cluster.")
                )
            first, *second = (panel.codes(name) for name in panel.clusters)
            return cls(kind, len(panel), first, second_groups=second[0] if second else None)
        if kind == "hac":
            n_periods = int(panel.periods.max()) + 1
            if lags is None:
                lags = min(math.ceil(1.3 * math.sqrt(n_periods)), n_periods) - 1
            require_count("lags", lags, least=0)
            if lags >= n_periods:
                raise SettingError(f"lags must be below the {n_periods} periods; got {lags}.")
            return cls(kind, len(panel), panel.periods, lags)
        return cls(kind, len(panel))

    @property
    def groupings(self) -> list[Ints]:
        """Each row's cluster or period, once for each way of grouping the rows."""
        return [groups for groups in (self.groups, self.second_groups) if groups is not None]

    @property
    def n_groups(self) -> int:
        """The number of clusters (the smaller, of two) or periods; of rows, with neither."""
        return min(map(_count, self.groupings), default=self.n - self.n_singletons)

    @property
    def label(self) -> str:
        """The covariance in words."""
        counts = " and ".join(f"{_count(groups):,}" for groups in self.groupings)
        return {
            "classical": "classical",
            "robust": "robust",
            "cluster": f"clustered, {counts} clusters",
            "hac": f"HAC, {self.lags} lags",
        }[self.kind]

    def adjust_df(self, n_params: int) -> Covariance:
        """The same covariance once `n_params` more parameters are estimated."""
        return replace(self, n_params=self.n_params + n_params)

    def without(self, singletons: Bools) -> Covariance:
        """The same, not counting rows that are fitted exactly, nor clusters of such rows alone."""
        if not singletons.any():
            return self
        groupings: dict = {}
        if self.kind == "cluster":
            for name, groups in zip(("groups", "second_groups"), self.groupings, strict=False):
                # Their scores are zero, so they may join any cluster.
                joined = np.where(singletons, groups[np.argmin(singletons)], groups)
                groupings[name] = np.unique(joined, return_inverse=True)[1]
        return replace(self, n_singletons=int(singletons.sum()), **groupings)

    def for_regressors(self, regressors: Floats) -> Covariance:
        """The same, with critical values that suit where these regressors vary.

        `regressors` are those to be tested, or their instruments, net of the controls and times
        the square root of any weights. The most concentrated of them decides. Standard errors do
        not change, unless nothing can be inferred: see `allows_inference`.
        """
        usual = replace(self, effective_groups=None, corrected=None)
        regressors = regressors.reshape(self.n, -1)
        regressors = regressors[:, regressors.any(axis=0)]
        if self.kind == "classical" or not regressors.size:
            return usual
        regressors = regressors / np.linalg.norm(regressors, axis=0)
        own_parts = regressors @ np.linalg.pinv(regressors.T @ regressors, hermitian=True)
        groupings: list[Ints | None] = [*self.groupings] or [None]
        measured = [Concentration.measure(x, g, self.lags) for x in own_parts.T for g in groupings]
        count = min(each.count for each in measured)
        counted = replace(usual, effective_groups=count)
        if count < _LEAST_GROUPS or min(each.found for each in measured) < 1e-9:
            return replace(counted, corrected=Reference(math.inf, 1.0))
        worst = max(
            (Reference(1 / (each.found * self._group_factor), each.df) for each in measured),
            key=lambda reference: reference.critical(0.95),
        )
        tolerated = worst.critical(0.95) <= _TOLERATED**2 * usual.critical_f(0.95)
        if tolerated or (self.kind == "robust" and count >= FEW_DF):
            return counted
        return replace(counted, corrected=worst)

    @property
    def allows_inference(self) -> bool:
        """False if about one group holds the variation. Intervals are then the whole line."""
        return math.isfinite(self.reference().scale)

    @property
    def caveats(self) -> list[str]:
        """What a reader should know if few clusters, windows or rows carry the result."""
        unit, remedy = {
            "cluster": ("cluster", "Vary it in more clusters. If it changed many times within "
                        "that one, use {cov:hac}; for one lasting change, use {FeeChange}."),
            "hac": (f"window of {self.lags + 1:,} periods", "Use a record in which it changed "
                    "more often; for one lasting change with other markets, use {FeeChange}."),
        }.get(self.kind, ("row", "Look for an outlier, or vary it in more rows."))  # fmt: skip
        if not self.allows_inference:
            return [
                f"About one {unit} holds the variation that the estimate rests on, so chance "
                "cannot be told from an effect: there is no valid test or interval. "
                + worded(remedy)
            ]
        notes = []
        if self.lags > _LONG_LAGS * self.n_groups:
            notes.append(
                "The lags span over a tenth of the periods, as they must if the fee seldom changed "
                "or the record is short, so intervals may be too narrow."
            )
        if self.corrected:
            notes.append(
                f"In effect only {self.effective_groups:.1f} {unit.split()[0]}s hold the variation "
                "that the estimate rests on. Tests and intervals allow for that, so they are wider "
                "than the standard error suggests."
            )
        elif self.kind == "cluster" and self.n_groups < FEW_CLUSTERS:
            notes.append(f"With under {FEW_CLUSTERS} clusters, intervals may be too narrow.")
        return notes

    @property
    def _group_factor(self) -> float:
        return self.n_groups / max(self.n_groups - 1, 1) if self.kind == "cluster" else 1.0

    def require_groups(self, n_restrictions: int) -> None:
        """Raise a `DataError` if there are too few clusters or periods for a joint test."""
        if self.groups is not None and self.n_groups <= n_restrictions:
            unit = "clusters" if self.kind == "cluster" else "periods"
            raise DataError(
                worded(f"Too few {unit}: {{cov:{self.kind}}} needs at least {n_restrictions + 1} ")
                + worded(
                    f"here, and there are {self.n_groups}. Use finer {unit} or {{cov:robust}}."
                )
            )

    def of_sums(self, weights: Floats, residuals: Floats, *, centred: bool = False) -> Floats:
        """The covariance of ``weights.T @ errors``, stacked one column of errors after another.

        With the weights of an estimator, such as X (X'X)⁻¹, this is that estimator's covariance.
        `centred` takes the mean off the groups' scores, for residuals that were not fitted.
        """
        weights, residuals = weights.reshape(self.n, -1), residuals.reshape(self.n, -1)
        rows = self.n - self.n_singletons
        free = rows - self.n_params
        if self.kind == "classical":
            return np.kron(residuals.T @ residuals / free, weights.T @ weights)
        scores = (residuals[:, :, None] * weights[:, None, :]).reshape(self.n, -1)

        def long_run(groups: Ints | None) -> Floats:
            sums = sums_by(groups, scores)
            if centred and groups is not None:
                sums -= sums.mean(axis=0)
            products = sums.T @ smoothed(sums, self.lags)
            return (products + products.T) / 2

        total = long_run(self.groups)
        if self.groups is not None and self.second_groups is not None:
            pairs = self.groups * np.int64(_count(self.second_groups)) + self.second_groups
            both = long_run(np.unique(pairs, return_inverse=True)[1])
            total = two_way(total + long_run(self.second_groups), both)
        return total * (self._group_factor * (rows - (self.kind == "cluster")) / free)

    def std_error(self, variance: float) -> float:
        """The root of `variance`, or infinity where it would be an artefact."""
        return math.sqrt(max(variance, 0.0)) if self.allows_inference else math.inf

    def reference(self, n_restrictions: int = 1) -> Reference:
        """A Wald statistic over its restrictions is `scale` times an F with `df` below the line."""
        if self.corrected or self.kind == "cluster":
            scale, df = self.corrected or (1.0, self.n_groups - 1)
            # Hotelling's T².
            left = df + 1 - n_restrictions
            return Reference(scale * df / left, left) if left > 0.5 else Reference(math.inf, 1.0)
        if self.kind == "hac":
            # Sun's (2014) F approximation to the fixed-b limit for Bartlett weights.
            share = (self.lags + 1) / self.n_groups
            bias = share * (1 + (n_restrictions - 1) * 2 / 3)
            df = max(math.ceil(1.5 / share), n_restrictions)
            return Reference((math.exp(bias) + 1 + bias) / 2, df)
        return Reference(1.0, self.n_groups - self.n_params)

    def small_sample(self, n_restrictions: int = 1) -> Reference | None:
        """`reference`, if so few groups count that large-sample thresholds would mislead."""
        reference = self.reference(n_restrictions)
        return reference if self.corrected or reference.df < FEW_DF else None

    def critical_f(self, level: float, n_restrictions: int = 1) -> float:
        """The critical value of a Wald statistic divided by its number of restrictions."""
        require_fraction("level", level)
        return self.reference(n_restrictions).critical(level, n_restrictions)

    def p_value(self, f_statistic: float, n_restrictions: int = 1) -> float:
        """The p-value of a Wald statistic divided by its number of restrictions."""
        scale, df = self.reference(n_restrictions)
        if math.isinf(scale):
            return 1.0
        return float(stats.f.sf(f_statistic / scale, n_restrictions, df))

    def p_value_of(self, estimate: float, std_error: float) -> float:
        """The two-sided p-value of one estimate, against zero."""
        ratio = estimate / std_error if std_error else (math.inf if estimate else 0.0)
        return self.p_value(ratio**2)

    def interval(self, estimate: float, std_error: float, level: float = 0.95) -> Interval:
        """The Wald interval of one estimate."""
        critical = self.critical_f(level)
        margin = math.inf if math.isinf(critical) else math.sqrt(critical) * std_error
        return Interval(estimate - margin, estimate + margin)

    def test(self, name: str, null: str, f_statistic: float, n_restrictions: int) -> HypothesisTest:
        """An F statistic as a `HypothesisTest`."""
        scale, df = self.reference(n_restrictions)
        distribution = f"F({n_restrictions}, {df:.0f})"
        f_statistic = 0.0 if math.isinf(scale) else f_statistic
        p_value = self.p_value(f_statistic, n_restrictions)
        return HypothesisTest(name, null, float(f_statistic), distribution, p_value)


def wald_f(estimates: Floats, covariance: Floats) -> float:
    """The Wald statistic for all `estimates` being zero, divided by their number."""
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    if not errors.all():
        return math.inf if estimates[errors == 0].any() else 0.0
    ratios = estimates / errors
    precision = np.linalg.pinv(covariance / np.outer(errors, errors), hermitian=True)
    return float(ratios @ precision @ ratios) / len(estimates)


def regress(outcomes: Floats, regressors: Floats, covariance: Covariance) -> tuple[Floats, Floats]:
    """Least-squares coefficients, with no intercept, and their covariance.

    The coefficients of several outcomes are stacked. `covariance` must count the regressors.
    """
    regressors = regressors.reshape(len(regressors), -1)
    weights = regressors @ np.linalg.inv(regressors.T @ regressors)
    coefficients = weights.T @ outcomes
    residuals = outcomes - regressors @ coefficients
    return coefficients.T.ravel(), covariance.of_sums(weights, residuals)
