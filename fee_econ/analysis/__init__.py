"""From a file to a decision: the analysis behind ``fee-econ analyze``."""
