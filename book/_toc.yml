format: jb-book
root: index
parts:
  - caption: Start here
    chapters:
      - file: your_data
      - file: manual/installing
  - caption: Guide
    chapters:
      - file: manual/guide/first_decision
      - file: manual/guide/your_log
      - file: manual/guide/flawed_log
      - file: manual/guide/database
      - file: manual/guide/choose_fees
      - file: manual/guide/lasting_effect
      - file: manual/guide/fee_change
      - file: manual/guide/pilot
      - file: manual/guide/customer_test
      - file: manual/guide/policy
      - file: manual/guide/demand_curve
      - file: manual/guide/book
  - caption: The paper's method
    chapters:
      - file: confounding
      - file: actions_as_instruments
      - file: weak_instruments
  - caption: Deciding
    chapters:
      - file: real_markets
      - file: fee_plans
      - file: people
      - file: fee_changes
      - file: pilots
      - file: customer_tests
  - caption: Real data
    chapters:
      - file: talabat_data
      - file: talabat_demand
      - file: talabat_counterfactual
      - file: talabat_fee_change
      - file: cigarette_taxes
      - file: rand_experiment
  - caption: Learning online
    chapters:
      - file: online_learning
      - file: online_shop
      - file: online_regret
      - file: online_phase_transition
      - file: online_ablation
  - caption: Deep IV and Lyft
    chapters:
      - file: deep_iv
      - file: lyft_data
      - file: lyft_counterfactual
  - caption: The evidence
    chapters:
      - file: scorecard
      - file: benchmarks
      - file: bibliography
  - caption: Reference
    chapters:
      - file: manual/commands
      - file: manual/checks
      - file: manual/reading
      - file: manual/sales
      - file: manual/posted_fees
      - file: manual/formats
      - file: manual/response
      - file: manual/planning
      - file: manual/fee_changes
      - file: manual/pilots
      - file: manual/customer_tests
      - file: manual/online
      - file: manual/estimating
      - file: manual/deep_iv
      - file: manual/online_paper
      - file: manual/limits
      - file: manual/glossary
      - file: manual/datasets
      - file: manual/notebooks
      - file: manual/extending
      - file: manual/code
      - file: manual/api
        sections:
          - file: manual/api/reports
          - file: manual/api/data
          - file: manual/api/response
          - file: manual/api/pricing
          - file: manual/api/fee_changes
          - file: manual/api/online
          - file: manual/api/linear
          - file: manual/api/deep_iv
