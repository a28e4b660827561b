"""What every policy shares: the propose and observe cycle, bounds, the log and safe refits."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from fee_econ.arrays import Floats
from fee_econ.display import SIMULATED_NOTE, Summarised, Summary, number
from fee_econ.errors import DataError, EstimationError, FeeEconWarning, SettingError, require_count
from fee_econ.online.checks import (
    Context,
    as_context,
    per_round,
    require_not_negative,
    require_number,
)
from fee_econ.online.models.demand import (
    DemandClass,
    DemandModel,
    MLPDemand,
    RefitSample,
    TooEarlyError,
)
from fee_econ.online.models.rows import N_COLUMNS, RoundColumns
from fee_econ.online.policies.audit import RESERVED_NAMES, AuditLog, History, Refit
from fee_econ.online.policies.saving import (
    FORMAT_VERSION,
    KIND,
    MODEL_PREFIX,
    class_name,
    describe_settings,
)
from fee_econ.storage import PathLike, save_archive

_FEE_STREAM, _FIT_STREAM = 3, 4


@dataclass(eq=False, repr=False)
class Policy(Summarised):
    """The base of every policy. Settings are fixed when it is made; use `fresh` for others.

    Parameters
    ----------
    horizon
        The rounds that the policy expects to run. It keeps working beyond them.
    seed
        Fixes every random draw.
    min_fee, max_fee
        The fee range. No fee leaves it, exploration included. None lifts a limit.
    """

    horizon: int = 100_000
    seed: int = 0
    _: KW_ONLY
    min_fee: float | None = 0.0
    max_fee: float | None = None

    def __post_init__(self) -> None:
        require_count("horizon", self.horizon)
        require_count("seed", self.seed, least=0)
        for name in ("min_fee", "max_fee"):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name))
        self._low = -np.inf if self.min_fee is None else float(self.min_fee)
        self._high = np.inf if self.max_fee is None else float(self.max_fee)
        if self._low >= self._high:
            raise SettingError(
                f"min_fee ({self.min_fee}) must be below max_fee ({self.max_fee}). "
                "For a single fee, use FixedFee."
            )
        self._configure()
        self._rng = np.random.default_rng([self.seed, _FEE_STREAM])
        self._names: tuple[str, ...] | None = None
        self._history = History(np.empty((0, N_COLUMNS)))
        self._pending: Floats | None = None
        self._model: DemandModel | None = None
        self._refits: list[Refit] = []
        self._abandoned = 0
        self._simulated = False
        self._next_refit = self._schedule()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dataclass_fields__ and "_next_refit" in self.__dict__:
            raise SettingError(
                f"{name} cannot change once the policy is made. Use policy.fresh({name}=...)."
            )
        super().__setattr__(name, value)

    def _configure(self) -> None:
        """Check the subclass's settings."""

    def _schedule(self) -> int | None:
        """The number of rounds after which to refit next, if ever."""
        return None

    def _choose(self, context: Context, normal: Floats) -> tuple[Floats, Floats]:
        """The greedy fee and the perturbation of each round, given one normal draw a round."""
        raise NotImplementedError

    def _task(self) -> tuple[DemandClass, RefitSample]:
        """What to fit now, and to what."""
        raise NotImplementedError

    def _demand_class(self) -> DemandClass:
        raise NotImplementedError

    @property
    def _rows(self) -> RoundColumns:
        return RoundColumns.of(self._history.table)

    @property
    def _fit_seed(self) -> int:
        stream = np.random.SeedSequence([self.seed, _FIT_STREAM, len(self._refits)])
        return int(stream.generate_state(1)[0] >> 1)

    @property
    def rounds(self) -> int:
        """The rounds observed so far."""
        return self._history.size

    @property
    def rounds_until_refit(self) -> int | None:
        """The longest batch that does not delay the next refit. None if there will be none."""
        return None if self._next_refit is None else max(self._next_refit - self.rounds, 1)

    @property
    def model_version(self) -> int:
        """The number of successful refits."""
        return self._refits[-1].model_version if self._refits else 0

    @property
    def slope(self) -> float | None:
        """The current estimate of the demand slope. None before the first fit."""
        return None if self._model is None else self._model.slope

    @property
    def audit_log(self) -> AuditLog:
        """The record of every round observed so far."""
        return AuditLog(
            self._history.table,
            tuple(self._refits),
            self._names or (),
            self._abandoned,
            self._simulated,
        )

    def fresh(self, **changes: Any) -> Self:
        """A policy with these settings, or changed ones, that has seen nothing."""
        return replace(self, **changes)

    def propose(
        self, features: ArrayLike | None, supply_intercept: ArrayLike, supply_slope: ArrayLike
    ) -> Floats:
        """Set the fee of one round, or of a batch.

        The current model prices the whole batch. One longer than `rounds_until_refit` delays the
        refit until its outcomes come; short of that, batching changes nothing.

        Parameters
        ----------
        features
            Numbers known before the fee is set: one row a round, or a vector for one round. A
            DataFrame's columns are matched by name. None if there are no features.
        supply_intercept, supply_slope
            The sellers' curve in each round. One number serves the whole batch.

        Returns
        -------
        numpy.ndarray
            One fee a round, within the fee range.
        """
        context = as_context(features, supply_intercept, supply_slope, self._names)
        if self._names is None and (taken := set(context.names) & set(RESERVED_NAMES)):
            raise DataError(f"The audit log uses the name {min(taken)!r}. Rename that feature.")
        n, before = len(context.features), self._rng.bit_generator.state
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                greedy, drawn = self._choose(context, self._rng.standard_normal(n))
            if not (finite := np.isfinite(greedy + drawn)).all():
                raise DataError(
                    f"The model gives no finite fee for row {np.argmin(finite)}. "
                    "Check that round's features and supply curve."
                )
            if self._pending is not None:
                warnings.warn(
                    f"The last proposal ({len(self._pending):,} rounds) was never observed. "
                    "This one replaces it, and the audit log counts its rounds as abandoned.",
                    FeeEconWarning,
                    stacklevel=2,
                )
        except BaseException:
            self._rng.bit_generator.state = before
            raise
        greedy = np.clip(greedy, self._low, self._high)
        fee = np.clip(greedy + drawn, self._low, self._high)
        version, unknown = np.full(n, float(self.model_version)), np.zeros(n)
        supply = context.supply_intercept, context.supply_slope
        self._abandoned += 0 if self._pending is None else len(self._pending)
        self._pending = np.column_stack(
            RoundColumns(fee, greedy, drawn, version, *supply, unknown, unknown, context.features)
        )
        self._names = context.names
        return fee

    def observe(self, price: ArrayLike, quantity: ArrayLike) -> None:
        """Take the outcomes of the last proposal, and refit if one is due.

        Bad input raises a `DataError` and leaves the policy as it was. A refit that fails keeps
        the last good model, warns, and is noted in the audit log.

        Parameters
        ----------
        price
            What buyers paid for the last unit, fee included. With no sale, the supply intercept
            plus the fee.
        quantity
            Units sold, zero or more.
        """
        self._record(price, quantity)
        for refit in refit_due([self]):
            if refit.status == "failed":
                kept = f"model {refit.model_version}" if refit.model_version else "its opening fees"
                warnings.warn(
                    f"The refit after round {refit.round:,} failed, so the policy keeps {kept}. "
                    f"{refit.note}",
                    FeeEconWarning,
                    stacklevel=2,
                )

    def _record(self, price: ArrayLike, quantity: ArrayLike) -> None:
        if self._pending is None:
            raise DataError("There is no proposal awaiting outcomes. Call propose before observe.")
        prices = per_round("price", price, len(self._pending))
        quantities = per_round("quantity", quantity, len(self._pending))
        require_not_negative("quantity", quantities, "Report a round with no sale as zero.")
        rows = RoundColumns.of(self._pending)
        rows.price[:], rows.quantity[:] = prices, quantities
        self._history.append(self._pending)
        self._pending = None

    def _conclude(self, result: DemandModel | Exception) -> Refit:
        """Adopt a model that prices the latest rounds, or record why there is none."""
        if isinstance(result, DemandModel):
            latest = self._rows.take(slice(-256, None))
            try:
                fees = result.best_fee(
                    latest.features, latest.supply_intercept, latest.supply_slope
                )
                if not (np.isfinite(fees).all() and np.isfinite(result.slope)):
                    raise EstimationError("The fit diverged. Check the units and any outliers.")
            except Exception as error:
                result = error
        if isinstance(result, DemandModel):
            self._model = result
            refit = Refit(self.rounds, "fitted", self.model_version + 1, result.slope, result.note)
        else:
            status = "waiting" if isinstance(result, TooEarlyError) else "failed"
            kind = "" if isinstance(result, EstimationError) else f"{type(result).__name__}: "
            refit = Refit(self.rounds, status, self.model_version, self.slope, f"{kind}{result}")
        self._refits.append(refit)
        self._next_refit = self._schedule()
        return refit

    def save(self, path: PathLike) -> None:
        """Write the policy atomically, with its log and any open proposal. See `load_policy`."""
        model, model_arrays = (None, {}) if self._model is None else self._model.to_state()
        arrays = {MODEL_PREFIX + key: array for key, array in model_arrays.items()}
        arrays["log"] = self._history.table
        if self._pending is not None:
            arrays["pending"] = self._pending
        state = {
            "policy": class_name(self),
            "settings": describe_settings(self),
            "feature_names": self._names,
            "random_stream": self._rng.bit_generator.state,
            "refits": self._refits,
            "next_refit": None if self._next_refit is None else int(self._next_refit),
            "abandoned": self._abandoned,
            "simulated": self._simulated,
            "model": model,
        }
        save_archive(path, KIND, FORMAT_VERSION, state, arrays)

    def _details(self) -> list[tuple[str, str]]:
        return []

    def summary(self) -> Summary:
        """The state of the policy."""
        wait = self.rounds_until_refit
        rows = [
            ("Rounds observed", f"{self.rounds:,} of {self.horizon:,}"),
            ("Fee range", f"{number(self._low)} to {number(self._high)}"),
            ("Model version", str(self.model_version)),
            ("Demand slope", "not estimated" if self.slope is None else number(self.slope)),
            *self._details(),
            ("Next refit", "never" if wait is None else f"in {wait:,} rounds"),
        ]
        notes = [
            f"The last refit failed: {refit.note}" if refit.status == "failed" else refit.note
            for refit in self._refits[-1:]
            if refit.note
        ]
        if self._pending is not None:
            notes.append(f"A proposal of {len(self._pending):,} rounds awaits its outcomes.")
        return Summary(type(self).__name__, rows, notes + [SIMULATED_NOTE] * self._simulated)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """A context in which sums do not depend on the machine's threads, or on the worker."""
    return _thread_pools().limit(limits=1, user_api="blas")


def refit_due(policies: Iterable[Policy]) -> list[Refit]:
    """Refit each policy that is due. Networks of one shape are trained as one batch."""
    due = [p for p in policies if p._next_refit is not None and p.rounds >= p._next_refit]
    if not due:
        return []
    results: dict[Policy, DemandModel | Exception] = {}
    batches: dict[tuple[MLPDemand, tuple[int, ...]], dict[Policy, RefitSample]] = defaultdict(dict)
    # Overflow shows as a fit that is not finite, which _conclude refuses.
    with one_blas_thread(), np.errstate(all="ignore"):
        for policy in due:
            try:
                demand, sample = policy._task()
                if type(demand) is MLPDemand:
                    batches[demand, sample.rows.features.shape][policy] = sample
                else:
                    results[policy] = demand.fit(sample)
            except Exception as error:  # A learner may raise anything; pricing must go on.
                results[policy] = error
        for (network, _), samples in batches.items():
            try:
                models = network.fit_together(list(samples.values()))
                results.update(zip(samples, models, strict=True))
            except Exception as error:
                results.update(dict.fromkeys(samples, error))
        return [policy._conclude(results[policy]) for policy in due]
