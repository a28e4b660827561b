from .markets.buyers import (
    Buyer as Buyer,
    NoisyBuyer as NoisyBuyer,
    ShadingBuyer as ShadingBuyer,
    misreport_bound as misreport_bound,
)
from .markets.experiment import (
    Experiment as Experiment,
    PowerLaw as PowerLaw,
    run_experiment as run_experiment,
)
from .markets.market import Market as Market, Rounds as Rounds
from .markets.shop import ShopRun as ShopRun, simulate_shop as simulate_shop
from .markets.simulation import Simulation as Simulation, simulate as simulate
from .markets.theory import (
    EffectiveDimension as EffectiveDimension,
    HardInstances as HardInstances,
    effective_dimension as effective_dimension,
)
from .models.demand import MLPDemand as MLPDemand
from .models.history import Receipt as Receipt
from .policies.aai import AAaI as AAaI, AaI as AaI, act as act
from .policies.audit import AuditLog as AuditLog
from .policies.baselines import (
    ExploreThenCommit as ExploreThenCommit,
    FixedFee as FixedFee,
    NaiveRegression as NaiveRegression,
)
from .policies.loading import load_policy as load_policy
from .policies.policy import Policy as Policy
from .policies.pooled import PooledPolicy as PooledPolicy
from .policies.response.audit import Earnings as Earnings, ShopLog as ShopLog
from .policies.response.policy import ResponsePolicy as ResponsePolicy
