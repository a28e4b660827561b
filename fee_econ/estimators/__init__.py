"""Estimators: each turns a panel into a fit."""
