from . import data as data, errors as errors, online as online
from .analysis.result import Analysis as Analysis
from .analysis.run import analyze as analyze
from .checks import Check as Check
from .data.datasets.lyft import load_lyft as load_lyft
from .data.datasets.talabat import load_talabat as load_talabat
from .data.orders.aggregation import aggregate as aggregate, read_panel as read_panel
from .data.reading.frames import read_table as read_table
from .data.reading.options import ReadOptions as ReadOptions
from .data.simulated.linear_market import simulate_market as simulate_market
from .estimators.deep_iv import DeepIV as DeepIV, DeepIVFit as DeepIVFit, load_fit as load_fit
from .estimators.linear.doubly_robust import DoublyRobustIV as DoublyRobustIV
from .estimators.linear.kclass import LIML as LIML, Fuller as Fuller, TwoSLS as TwoSLS
from .estimators.linear.mlp import TorchMLP as TorchMLP
from .estimators.linear.ols import OLS as OLS
from .estimators.linear.results import IVFit as IVFit, LinearFit as LinearFit
from .estimators.linear.validity import (
    placebo_leads as placebo_leads,
    specification_curve as specification_curve,
)
from .experiments.customers.assignment import assign_arms as assign_arms
from .experiments.customers.design import (
    CustomerDesign as CustomerDesign,
    design_customer_test as design_customer_test,
)
from .experiments.customers.readout import ArmReadout as ArmReadout
from .experiments.pilots.design import Pilot as Pilot, design_pilot as design_pilot
from .formula import iv as iv, panel_from_formula as panel_from_formula
from .inference.sets import ConfidenceSet as ConfidenceSet
from .ledger import Ledger as Ledger
from .online import (
    AAaI as AAaI,
    AaI as AaI,
    PooledPolicy as PooledPolicy,
    load_policy as load_policy,
)
from .panel import MarketPanel as MarketPanel
from .pricing.optimize import gain_by_band as gain_by_band, optimize_fees as optimize_fees
from .pricing.plan import FeePlan as FeePlan
from .pricing.supply import SupplyCurve as SupplyCurve
from .report.arm_plots import plot_arms as plot_arms, plot_weekly_gain as plot_weekly_gain
from .report.export import write_table as write_table
from .report.fit_plots import (
    plot_anderson_rubin as plot_anderson_rubin,
    plot_confidence_sets as plot_confidence_sets,
    plot_demand as plot_demand,
    plot_first_stage as plot_first_stage,
    plot_placebos as plot_placebos,
    plot_sensitivity as plot_sensitivity,
    plot_specification_curve as plot_specification_curve,
)
from .report.html import write_report as write_report
from .report.plan_plots import (
    plot_gain_by_band as plot_gain_by_band,
    plot_pilot as plot_pilot,
    plot_plan as plot_plan,
)
from .report.tables import compare as compare

__version__: str
from . import protocols as protocols
from .data.orders.description import describe_columns as describe_columns
from .data.orders.market_data import read_market as read_market
from .estimators.fee_change import (
    FeeChange as FeeChange,
    FeeChangeFit as FeeChangeFit,
    FeeHistory as FeeHistory,
    find_fee_changes as find_fee_changes,
)
from .estimators.linear.constant_elasticity import (
    ConstantElasticity as ConstantElasticity,
    ConstantElasticityFit as ConstantElasticityFit,
)
from .estimators.poisson import Poisson as Poisson, PoissonFit as PoissonFit
from .estimators.response import FeeResponse as FeeResponse, FeeResponseFit as FeeResponseFit
from .estimators.response.lasting import LastingLoss as LastingLoss
from .experiments.pilots.readout import PilotReadout as PilotReadout, read_pilot as read_pilot
from .online import ResponsePolicy as ResponsePolicy
from .pricing.ahead import plan_ahead as plan_ahead
from .pricing.frontier import Frontier as Frontier, fee_frontier as fee_frontier
from .pricing.future import future_rows as future_rows
from .pricing.objective import Objective as Objective
from .report.change_plots import plot_event_study as plot_event_study
from .report.people_plots import (
    plot_later_orders as plot_later_orders,
    plot_lost_orders as plot_lost_orders,
)
from .report.plan_plots import plot_frontier as plot_frontier, plot_schedule as plot_schedule
from .report.response_plots import (
    plot_order_curve as plot_order_curve,
    plot_response as plot_response,
    plot_sensitivity_by as plot_sensitivity_by,
)
