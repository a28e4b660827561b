"""The experiments of the book, at any size. Each returns plain figures and summary curves.

Every study passes its other keyword arguments, such as ``n_jobs``, ``cluster``, ``checkpoint`` and
``progress``, to `fee_econ.online.run_experiment`.
"""

from fee_econ.online.studies.ablation import ablation_study
from fee_econ.online.studies.bounds import dimension_study, hard_instance_study, truncation_study
from fee_econ.online.studies.comparison import side_by_side_study, stress_study
from fee_econ.online.studies.phase import phase_study
from fee_econ.online.studies.regret import regret_study

__all__ = [
    "ablation_study",
    "dimension_study",
    "hard_instance_study",
    "phase_study",
    "regret_study",
    "side_by_side_study",
    "stress_study",
    "truncation_study",
]
