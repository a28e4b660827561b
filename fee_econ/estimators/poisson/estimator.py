"""`Poisson`: from a panel to the coefficients of log orders and their covariance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fee_econ.arrays import frozen
from fee_econ.encoding import FeatureEncoder
from fee_econ.errors import DataError, EstimationError, worded
from fee_econ.estimators.base import Regression
from fee_econ.estimators.controls import require_panel
from fee_econ.estimators.fixed_effects import Effects
from fee_econ.estimators.poisson.control_function import ControlFunction
from fee_econ.estimators.poisson.likelihood import SeparationError, maximise
from fee_econ.estimators.poisson.result import Influence, PoissonFit
from fee_econ.estimators.poisson.sample import PoissonSample, amounts
from fee_econ.inference.covariance import Covariance
from fee_econ.inference.persistence import covering
from fee_econ.panel import MarketPanel


class Poisson(Regression):
    """Poisson regression of orders on the fee, with the panel's controls and absorbed effects.

    The model is log E[orders] = b · fee + controls + effects + log exposure, and b is the
    semi-elasticity. Only this mean has to be right: orders need not follow a Poisson distribution,
    or be whole numbers, unless ``cov="classical"``.

    If the panel names instruments other than the fee, the fee is first regressed on them, the
    controls and the effects. The residual joins the controls (a control function), and the
    standard errors allow for both steps.

    Rows that cannot inform b are left out and counted in the result's ``ledger``: those alone in a
    group of an effect, those of a group with no orders, and empty ones that the controls predict
    perfectly (separation).

    Parameters
    ----------
    cov
        ``"classical"``, ``"robust"`` (HC1), ``"cluster"`` or ``"hac"``.
    lags
        The lags of ``"hac"``; by default about 1.3 √periods, or more if the fee persists.

    References
    ----------
    Santos Silva and Tenreyro (2006), The log of gravity, Review of Economics and Statistics 88(4).

    Correia, Guimarães and Zylkin (2020), Fast Poisson estimation with high-dimensional fixed
    effects, Stata Journal 20(1).

    Wooldridge (2015), Control function methods in applied econometrics, Journal of Human
    Resources 50(2).

    Examples
    --------
    >>> import fee_econ as fe
    >>> world = fe.data.simulate_world("switchback")
    >>> fit = Poisson("cluster").fit(world.panel())
    >>> abs(fit.semi_elasticity - world.semi_elasticity()) < 3 * fit.std_error
    True
    """

    def fit(self, panel: MarketPanel) -> PoissonFit:
        """Fit the panel and return the result."""
        require_panel(panel)
        sample = PoissonSample.of(panel)
        while True:
            try:
                return self._fit(panel, sample)
            except SeparationError as separation:
                sample = sample.without(
                    separation.rows, "empty and predicted perfectly (separated)"
                )

    def _fit(self, panel: MarketPanel, sample: PoissonSample) -> PoissonFit:
        used = panel if len(sample.rows) == len(panel) else panel.take(sample.rows)
        covariance = Covariance.for_panel(used, self.cov, self.lags)
        covariance.require_groups(max(len(used.instruments), 1))
        encoder, effects = FeatureEncoder.learn(used), Effects(sample.sets)
        names, weights = np.array(encoder.names, dtype=object), amounts(used, used.weights)
        regressors, first = np.vstack([encoder.transform(used).T, used.fees]), None
        if used.instruments and used.fee not in used.instruments:
            variables = np.vstack([regressors[:-1], *map(used.values, used.instruments), used.fees])
            first = ControlFunction.estimate(used.instruments, variables, weights, effects)
            regressors = np.vstack([regressors, first.residual])
        orders, exposure = sample.orders * weights, amounts(used, used.exposure) * weights
        optimum = maximise(orders, exposure, regressors, effects)

        is_control = optimum.kept[: len(names)]
        fee, n_terms = int(is_control.sum()), len(optimum.coefficients)
        if not optimum.kept[len(names)]:
            raise EstimationError(_no_variation(panel, sample))
        if first and first.errors.any() and not optimum.kept[-1]:
            raise EstimationError(
                f"The instruments {list(used.instruments)} do not move the fee at all. Use others, "
                + worded("or plan {an experiment}.")
            )
        free = len(used) - n_terms - effects.n_params()
        if free < 1:
            raise DataError(
                f"Too few rows: {len(used):,} for {len(used) - free:,} parameters. Supply more "
                "rows, or fewer controls and absorbed effects."
            )
        clusters = covariance.groupings if self.cov == "cluster" else []
        covariance = covariance.adjust_df(n_terms + effects.n_params(clusters))
        order = [fee, *range(fee), *range(fee + 1, n_terms)]
        roots = np.sqrt(optimum.means)
        loadings, pearson = optimum.bread[order] @ optimum.swept, orders / roots - roots
        loadings *= roots
        if self.lags is None:
            covariance = covering(covariance, used, loadings[:1].T)
        influence, strength = Influence(covariance, loadings, pearson), None
        if first:
            shift = optimum.coefficients[-1] * optimum.kept[-1]
            passed_on = first.weights_on_errors(shift * loadings * roots)
            influence = replace(influence, passed_on=passed_on, first_errors=first.errors)
            linearised = optimum.coefficients @ optimum.swept + pearson / roots
            strength = first.strength(linearised, covariance)
        variance, covariance = influence.of_terms([0])
        return PoissonFit(
            panel=panel,
            ledger=sample.ledger,
            terms=(used.fee, *names[is_control], f"residual of {used.fee}")[:n_terms],
            coefficients=frozen(optimum.coefficients[order]),
            std_error=covariance.std_error(variance.item()),
            covariance=covariance,
            dispersion=float(pearson @ pearson) / free,
            dropped_controls=tuple(names[~is_control]),
            first_stage=strength,
            _influence=influence,
        )


def _no_variation(panel: MarketPanel, sample: PoissonSample) -> str:
    left_out = len(panel) - len(sample.rows)
    rows = f", once {left_out:,} rows that are empty or alone in a group are left out"
    return (
        f"The fee {panel.fee!r} does not vary beyond the controls and absorbed effects"
        f"{rows if left_out else ''}, so its effect is unknown. Remove the control that "
        + worded("determines it, or plan {an experiment}.")
    )
