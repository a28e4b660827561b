"""Straight-line demand: OLS, 2SLS and its kin, and doubly robust IV."""
