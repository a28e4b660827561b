"""Experiments with random fees: their design, assignment and read-out."""
