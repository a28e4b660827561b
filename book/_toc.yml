format: jb-book
root: index
parts:
  - caption: The method
    chapters:
      - file: confounding
      - file: actions_as_instruments
      - file: weak_instruments
  - caption: Talabat
    chapters:
      - file: talabat_data
      - file: talabat_demand
      - file: talabat_counterfactual
  - caption: Deciding
    chapters:
      - file: fee_plans
      - file: pilots
  - caption: Learning online
    chapters:
      - file: online_learning
      - file: online_regret
      - file: online_phase_transition
      - file: online_ablation
  - caption: Deep IV and Lyft
    chapters:
      - file: deep_iv
      - file: lyft_data
      - file: lyft_counterfactual
  - caption: In practice
    chapters:
      - file: your_data
      - file: scorecard
      - file: benchmarks
      - file: bibliography
  - caption: Manual
    chapters:
      - file: manual/installing
      - file: manual/commands
      - file: manual/notebooks
      - file: manual/reading
      - file: manual/datasets
      - file: manual/estimating
      - file: manual/planning
      - file: manual/online
      - file: manual/deep_iv
      - file: manual/limits
      - file: manual/api
        sections:
          - file: manual/api/data
          - file: manual/api/linear
          - file: manual/api/deep_iv
          - file: manual/api/pricing
          - file: manual/api/online
          - file: manual/api/reports
      - file: manual/code
