"""Learning the fee while charging it: policies, a simulated market and regret experiments."""

from fee_econ.online.aai import AAaI, AaI, act
from fee_econ.online.audit import AuditLog
from fee_econ.online.baselines import ExploreThenCommit, FixedFee, NaiveRegression
from fee_econ.online.buyers import Buyer, NoisyBuyer, ShadingBuyer, misreport_bound
from fee_econ.online.demand import MLPDemand
from fee_econ.online.experiment import Experiment, PowerLaw, run_experiment
from fee_econ.online.market import Market, Rounds
from fee_econ.online.policy import Policy
from fee_econ.online.pooled import PooledPolicy
from fee_econ.online.saving import load_policy
from fee_econ.online.simulation import Simulation, simulate
from fee_econ.online.theory import EffectiveDimension, HardInstances, effective_dimension

__all__ = [
    "AAaI",
    "AaI",
    "AuditLog",
    "Buyer",
    "EffectiveDimension",
    "Experiment",
    "ExploreThenCommit",
    "FixedFee",
    "HardInstances",
    "MLPDemand",
    "Market",
    "NaiveRegression",
    "NoisyBuyer",
    "Policy",
    "PooledPolicy",
    "PowerLaw",
    "Rounds",
    "ShadingBuyer",
    "Simulation",
    "act",
    "effective_dimension",
    "load_policy",
    "misreport_bound",
    "run_experiment",
    "simulate",
]
