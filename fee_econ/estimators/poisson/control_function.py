"""Instruments for a Poisson fit: the part of the fee that they do not explain becomes a control."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.errors import EstimationError
from fee_econ.estimators.fixed_effects import Effects
from fee_econ.estimators.gram import REDUNDANT, GramSolver, centre
from fee_econ.inference.anderson_rubin import ReducedForm
from fee_econ.inference.covariance import Covariance
from fee_econ.inference.strength import FirstStage


@dataclass(frozen=True, eq=False)
class ControlFunction:
    """The linear regression of the fee on the instruments, controls and effects.

    Every array is multiplied by the root of its row's weight. `basis` is orthonormal and spans the
    controls and then the `instruments`, which like the `fee` are net of controls and effects.
    """

    names: tuple[str, ...]
    roots: Floats
    basis: Floats
    instruments: Floats
    fee: Floats
    errors: Floats

    @classmethod
    def estimate(
        cls, names: tuple[str, ...], variables: Floats, weights: Floats, effects: Effects
    ) -> ControlFunction:
        """`variables` holds the controls, the instruments `names` and the fee, one to a row."""
        roots = np.sqrt(weights)
        variation = centre(variables.T)[1] * weights.mean()
        effects.remove(variables, weights)
        given, fee = variables[:-1] * roots, variables[-1] * roots
        kept = GramSolver.factorise(given @ given.T, variation[:-1]).kept
        for name in np.array(names)[~kept[-len(names) :]]:
            raise EstimationError(
                f"The instrument {str(name)!r} has no variation of its own in these rows: it is a "
                "combination of the controls, absorbed effects and other instruments. Remove it, "
                "or the control that determines it."
            )
        basis, triangle = np.linalg.qr(given[kept].T)
        controls, own = np.split(basis, [-len(names)], axis=1)
        fee = fee - controls @ (fee @ controls)
        errors = fee - own @ (fee @ own)
        if errors @ errors <= REDUNDANT * variation[-1]:
            errors[:] = 0
        instruments = own @ triangle[-len(names) :, -len(names) :]
        return cls(names, roots, basis, instruments, fee, errors)

    @property
    def residual(self) -> Floats:
        """The part of each row's fee that may follow demand."""
        return self.errors / self.roots

    def weights_on_errors(self, reach: Floats) -> Floats:
        """How `errors` enter estimates that move by ``reach @ change`` in the fitted fees."""
        return (reach / self.roots) @ self.basis @ self.basis.T

    def strength(self, outcome: Floats, covariance: Covariance) -> FirstStage:
        """How strongly the instruments move the fee. `outcome` is log orders, linearised."""
        outcome = outcome * self.roots
        controls = self.basis[:, : -len(self.names)]
        outcome -= controls @ (outcome @ controls)
        covariance = covariance.for_regressors(self.instruments)
        moments = ReducedForm.estimate(outcome, self.fee, self.instruments, covariance)
        stage = FirstStage.measure(moments, self.names, self.fee, self.fee - self.errors, None)
        return replace(stage, treatment="fee", outcome="log orders")
