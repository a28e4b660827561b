"""The lower bound's hard instances, regret by dimension, and the cost of rounds with no sale."""

from __future__ import annotations

from benchmarks.online_options import fan_out
from benchmarks.recording import record
from fee_econ.online import effective_dimension
from fee_econ.online.studies import dimension_study, hard_instance_study, truncation_study


def main() -> None:
    options = fan_out(__doc__)
    results = {
        "hard_instances_regret_over_root_horizon": hard_instance_study(**options),
        "dimension": dimension_study(**options),
        "papers_network_dimension": effective_dimension(5, (10, 10))._asdict(),
        "truncation": truncation_study(**options),
    }
    record("online_bounds", results)


if __name__ == "__main__":
    main()
