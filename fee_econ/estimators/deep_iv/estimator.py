"""`DeepIV`: the settings, and the order in which the stages are trained."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.encoding import FeatureEncoder
from fee_econ.estimators.deep_iv import checks, inputs, splits
from fee_econ.estimators.deep_iv.demand import (
    NETWORK_SMOOTHING,
    DemandCurves,
    FoldPlan,
    pool,
    train_demand,
)
from fee_econ.estimators.deep_iv.embedding import PrincipalTraits
from fee_econ.estimators.deep_iv.first_stage import FeeCurves, QuantityDensity
from fee_econ.estimators.deep_iv.last_layer import LastLayer, fine_knots
from fee_econ.estimators.deep_iv.networks import Architecture
from fee_econ.estimators.deep_iv.orders import OrderSurfaces
from fee_econ.estimators.deep_iv.quantity import QuantityModel
from fee_econ.estimators.deep_iv.relevance import HeldOutTest
from fee_econ.estimators.deep_iv.result import DeepIVFit, elasticity
from fee_econ.estimators.deep_iv.scaling import FeatureScaler, Spline
from fee_econ.estimators.deep_iv.training import Trainer
from fee_econ.inference.covariance import Covariance
from fee_econ.inference.persistence import covering
from fee_econ.panel import MarketPanel
from fee_econ.units import why_no_amount


class _Defaults(NamedTuple):
    ensemble: int
    blocks: int
    learning_rate: float


class _FirstStage(NamedTuple):
    model: QuantityModel
    trainer: Trainer
    test: HeldOutTest
    cross_fit: FoldPlan | None
    groups: Ints


_DEFAULTS = {"mlp": _Defaults(6, 3, 0.02), "transformer": _Defaults(3, 2, 0.01)}


@dataclass(eq=False, repr=False)
class DeepIV(BaseEstimator):
    r"""Deep IV for the demand curve :math:`P = f(Q, x) + \epsilon`, with confidence intervals.

    The instruments :math:`z` are the panel's: the fee, other columns, or both. A first network
    learns the distribution :math:`F` of quantity given them and the features :math:`x`. A second
    learns the :math:`f` that solves

    .. math:: E[P \mid x, z] = \int f(q, x) \, dF(q \mid x, z),

    with the integral taken by quadrature. Its last layer is then refitted in closed form. With
    :math:`\phi(x)` the networks' last hidden layers and :math:`b(Q)` a spline basis,

    .. math:: f(Q, x) = \phi(x)^\top \Theta \, b(Q), \qquad
        \hat\Theta = \arg\min \tfrac12 m^\top \Omega^{-1} m
        + \sum_j \lambda_j \lVert \Theta_j \rVert^2,

    where :math:`m` holds the sums of :math:`P - f(Q, x)` times :math:`\phi(x) \, E[b(Q) \mid x, z]`
    and :math:`\Omega` is their variance. These moments have mean zero at the true curve whatever
    the confounding. The penalties :math:`\lambda_j`, on bends and on differences between rows, are
    chosen by the moments' marginal likelihood, which is a cumulative held-out score (Fong and
    Holmes, 2020). Intervals count sampling error and the bias of smoothing (Nychka, 1988).

    Parameters
    ----------
    backbone
        ``"mlp"``, or ``"transformer"``, which has a token for each of the panel's
        `control_groups` and is several times slower.
    ensemble
        Networks averaged in each stage. By default 6 MLPs or 3 transformers.
    orthogonal
        Use the cross-fitted second stage of DML-IV (Shao et al., 2024).
    folds
        The folds of that cross-fitting. There is then one first-stage network for each.
    width
        Units in an MLP layer; or the size of the transformer's embedding and of each head.
    blocks
        Hidden layers (3 by default), or attention blocks (2).
    heads
        Attention heads in a block.
    dropout
        The rate on hidden units, attention weights and residual branches.
    components
        Normals in the first stage's mixture.
    knots
        Knots of the networks' splines; the refitted last layer has four times as many. With 2,
        all curves are straight lines whose slope depends on x.
    smoothing
        ``"auto"`` chooses it from the data, and the fit reports the choice. A number is the
        networks' penalty on bends and on differences in slope between rows, and the curve is then
        theirs, without the refit. It is divided by the number of rows, so it fades as data grows.
    learning_rate, weight_decay
        Of AdamW. The default rate is 0.02 for an MLP and 0.01 for a transformer.
    batch_size
        By default a 24th of the training rows, between 32 and 1,024.
    max_epochs, patience
        Training ends after `max_epochs`, or once the median member has gone `patience` epochs
        without a better validation loss. Each member keeps its best weights.
    holdout
        The share of clusters (or periods, or rows) kept from the first stage to test the fee.
    cov
        The covariance of that test and of intervals: ``"robust"``, ``"cluster"``, ``"hac"`` or
        ``"classical"``. By default clustered if the panel has clusters, and else robust. With
        ``"hac"`` the latest rows are held out, and the lags grow with the fee's persistence.
    device
        Where to train. ``"auto"`` takes a CUDA GPU if there is one.
    progress
        Show progress bars on standard error. By default, only if that is a terminal.
    seed
        Fixes the splits, the starting weights, the batches and the dropout.

    References
    ----------
    Hartford, J., Lewis, G., Leyton-Brown, K. and Taddy, M. (2017). Deep IV: A flexible approach
    for counterfactual prediction. *ICML*.

    Shao, D., Soleymani, A., Quinzan, F. and Kwiatkowska, M. (2024). Learning decision policies
    with instrumental variables through double machine learning. *ICML*.

    Fong, E. and Holmes, C. C. (2020). On the marginal likelihood and cross-validation.
    *Biometrika* 107(2), 489-496.

    Nychka, D. (1988). Bayesian confidence intervals for smoothing splines. *Journal of the
    American Statistical Association* 83(404), 1134-1143.

    Examples
    --------
    >>> from fee_econ.estimators.deep_iv import simulate_hartford
    >>> fit = DeepIV(max_epochs=10).fit(simulate_hartford(2_000))
    >>> fit.first_stage.is_weak
    False
    """

    backbone: str = "mlp"
    _: KW_ONLY
    ensemble: int | None = None
    orthogonal: bool = False
    folds: int = 5
    width: int = 32
    blocks: int | None = None
    heads: int = 2
    dropout: float = 0.0
    components: int = 3
    knots: int = 5
    smoothing: float | Literal["auto"] = "auto"
    learning_rate: float | None = None
    weight_decay: float = 0.02
    batch_size: int | None = None
    max_epochs: int = 200
    patience: int = 10
    holdout: float = 0.2
    cov: str | None = None
    device: str = "auto"
    progress: bool | None = None
    seed: int = 0

    @classmethod
    def from_paper(cls, heads: int = 2, blocks: int = 2, **changes: object) -> DeepIV:
        """The transformer of Ai, Simchi-Levi and Zhu's Lyft study, with any other `changes`.

        One network a stage, with an embedding of 32, dropout of 0.1 and batches of 32. The paper
        gives no learning rate; 0.001 suits batches that small. The smoothing is fixed, so that the
        curve is the networks' own.
        """
        paper = cls("transformer", ensemble=1, width=32, heads=heads, blocks=blocks, dropout=0.1)
        training = {"batch_size": 32, "learning_rate": 0.001, "smoothing": NETWORK_SMOOTHING}
        return paper.set_params(**training | changes)

    def fit(self, panel: MarketPanel) -> DeepIVFit:
        """Train both stages on `panel`, and test the instruments on rows held out of the first."""
        model, trainer, test, cross_fit, groups = self._first_stage(panel)
        panel, first, features = inputs.with_prices_filled(panel), model._stage, trainer.features
        instruments, quantities = model._instruments(panel), panel.quantities
        split = self._split(groups, np.ones(len(panel), dtype=bool), trainer.rng)
        second = train_demand(
            trainer, split, panel, instruments, first, cross_fit, correct=not test.is_weak
        )
        embedding = PrincipalTraits.learn(features, first, second)
        rows, outputs = embedding(features, first, second), first.networks(features)
        curves = first.curves(outputs)
        lines = first.basis(instruments)[:, : first.basis.lines]
        surprises = lines - curves.usual[..., : first.basis.lines].mean(axis=0)
        covariance = self._covariance(panel, surprises)
        last, orders = None, None
        if not test.is_weak:
            basis = Spline.learn(quantities, fine_knots(self.knots))
            last = LastLayer.fit(
                panel,
                rows,
                basis=basis,
                expected=pool(first.expected_basis(outputs, instruments, basis), cross_fit),
                spreads=first.spreads(outputs, instruments),
                instruments=instruments,
                covariance=covariance,
            )
        plannable = test.predicts_quantity or (model._fee_is_instrument and test._is_just_noisy)
        if plannable and quantities.min() >= 0:
            orders = OrderSurfaces.fit(
                panel,
                rows,
                knots=self.knots,
                spreads=first.spreads(outputs, None),
                instruments=instruments,
                covariance=covariance,
            )
        given = None if self.smoothing == "auto" else float(self.smoothing)
        demand = DemandCurves(second, embedding, last, given)
        prices, slopes = demand.members(features, first, quantities)
        overall = float(elasticity(np.asarray(prices.mean()), (slopes * quantities).mean()))
        problem = why_no_amount(panel, panel.price) or why_no_amount(panel, panel.quantity)
        return DeepIVFit(
            slope=float(slopes.mean()),
            elasticity=np.nan if problem else overall,
            member_slopes=tuple(slopes.mean(axis=1).tolist()),
            n=len(panel),
            n_dropped=panel.n_dropped,
            first_stage=test,
            quantity_model=model,
            fee_support=inputs.central_range(panel.fees),
            quantity_support=inputs.central_range(quantities),
            _demand=demand,
            _orthogonal=bool(self.orthogonal),
            _fee_effect=float(curves.effects[..., 0].mean() / first.basis.splines[0].unit),
            _fee_explained=float(1 - surprises[:, 0].var() / lines[:, 0].var()),
            _orders=orders,
            _units_problem=problem,
        )

    def fit_quantity(self, panel: MarketPanel) -> QuantityModel:
        """Train only networks for quantity given the features and the fee, holding nothing out."""
        rng, groups = self._start(panel)
        rows = np.ones(len(panel), dtype=bool)
        checks.check_training_rows(panel, groups, rows, splits.VALIDATION_FOLDS)
        return self._train_quantity(panel, self._split(groups, rows, rng), rng, "Quantity stage")[0]

    def _first_stage(self, panel: MarketPanel) -> _FirstStage:
        rng, groups = self._start(panel)
        held = splits.hold_out(groups, self.holdout, rng, latest=self.cov == "hac")
        checks.check_held_out(groups, held)
        least_groups = max(splits.VALIDATION_FOLDS, 2 * self.folds * self.orthogonal)
        checks.check_training_rows(panel, groups, ~held, least_groups)
        cross_fit = None
        if self.orthogonal:
            folds = splits.assign_folds(groups, ~held, self.folds, rng)
            cross_fit = FoldPlan(folds, splits.cross_fitting_split(groups, folds, rng))
        split = cross_fit.split if cross_fit else self._split(groups, ~held, rng)
        model, trainer = self._train_quantity(panel, split, rng, "First stage")
        first, unseen = model._stage, panel.take(held)
        curves = FeeCurves(
            *(part[:, held] for part in first.curves(first.networks(trainer.features)))
        )
        basis, lines = first.basis(model._instruments(unseen)), first.basis.lines
        covariance = self._covariance(unseen, (basis - curves.usual.mean(axis=0))[:, :lines])
        test = HeldOutTest._run(curves, basis, unseen.quantities, covariance, lines)
        if model._other_instruments:
            names = " and ".join(map(repr, panel.instruments))
            test = replace(test, _subject=f"the combination of {names}" if lines > 1 else names)
        return _FirstStage(model, trainer, test, cross_fit, groups)

    def _covariance(self, panel: MarketPanel, surprises: Floats) -> Covariance:
        """The covariance, with any lags long enough for these surprises in the instruments."""
        kind = self.cov or ("robust" if panel.cluster is None else "cluster")
        return covering(Covariance.for_panel(panel, kind), panel, surprises)

    def _start(self, panel: MarketPanel) -> tuple[np.random.Generator, Ints]:
        checks.check_settings(self.get_params())
        checks.check_panel(panel)
        if self.cov is not None:
            # Refuses an unusable `cov` before the training, and not after it.
            Covariance.for_panel(panel, self.cov)
        by_period = panel.cluster is None or self.cov == "hac"
        groups = panel.periods if by_period else panel.codes(str(panel.cluster))
        return np.random.default_rng(self.seed), groups

    def _split(self, groups: Ints, rows: Bools, rng: np.random.Generator) -> splits.Split:
        members = self.ensemble or _DEFAULTS[self.backbone].ensemble
        return splits.rotating_split(groups, rows, members, rng)

    def _train_quantity(
        self, panel: MarketPanel, split: splits.Split, rng: np.random.Generator, label: str
    ) -> tuple[QuantityModel, Trainer]:
        defaults, encoder = _DEFAULTS[self.backbone], FeatureEncoder.learn(panel)
        matrix = encoder.transform(panel)
        scaler = FeatureScaler.learn(matrix[split.seen])
        sizes = {"width": self.width, "blocks": self.blocks or defaults.blocks, "heads": self.heads}
        trainer = Trainer(
            features=scaler(matrix),
            shape=partial(Architecture, self.backbone, inputs.tokens(panel, encoder), **sizes),
            dropout=self.dropout,
            learning_rate=self.learning_rate or defaults.learning_rate,
            weight_decay=self.weight_decay,
            batch_size=self.batch_size,
            max_epochs=self.max_epochs,
            patience=self.patience,
            smoothing=NETWORK_SMOOTHING if self.smoothing == "auto" else float(self.smoothing),
            device=checks.choose_device(self.device),
            progress=self.progress,
            rng=rng,
        )
        others = tuple(name for name in panel.instruments if name != panel.fee)
        has_fee = panel.fee in panel.instruments
        stage = QuantityDensity.train(
            trainer,
            split,
            np.column_stack([panel.values(name) for name in [panel.fee] * has_fee + [*others]]),
            panel.quantities,
            components=self.components,
            knots=self.knots,
            label=label,
        )
        return QuantityModel(encoder, scaler, stage, panel.simulated, has_fee, others), trainer
