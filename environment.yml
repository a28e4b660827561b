# From the root of the checkout: conda env create -f environment.yml && conda activate fee-econ
name: fee-econ
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --constraint constraints.txt
      - --editable .[dev]
